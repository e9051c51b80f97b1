"""What a log is checked against."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.periodic import Period, wrapped
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Setting:
    """As much of a problem as is known. It needs no dynamics."""

    states: int
    inputs: InputSet
    task: Task | None = None
    dt: float | None = None
    periods: tuple[Period, ...] = ()
    sensor: Box | None = None
    is_linear: bool = False

    @classmethod
    def of_system(cls, system: System, task: Task | None) -> Setting:
        size, dt = system.state_dimension, system.plant.dt
        return cls(size, system.inputs, task, dt, system.periods, None, system.is_linear)

    @classmethod
    def of(cls, problem: Problem) -> Setting:
        return replace(cls.of_system(problem.system, problem.task), sensor=problem.sensor_box)

    def may_end(self, readings: Floats, reach: Floats | float = 0.0) -> Bools:
        """Whether a state within `reach` of each reading may end an episode, at any step."""
        task, readings = self.task, wrapped(readings, self.periods)
        assert task is not None
        sensor = self.sensor or Box(*np.zeros((2, self.states)))
        low, high = readings - sensor.high - reach, readings - sensor.low + reach
        ends = ~task.is_safe(low, high)
        if task.hold_from == 0:
            ends |= ~task.is_goal(low, high)
        # With its corners swapped, a box lies within each goal that it overlaps.
        return ends | task.is_goal(high, low) if task.ends_at_goal else ends
