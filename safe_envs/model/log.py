"""Steps that a plant was seen to take."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.log_checks import checked
from safe_envs.model.log_checks.setting import Setting
from safe_envs.model.periodic import shortest
from safe_envs.model.periodic_sets import periodic_task
from safe_envs.model.plants.system import System, per_row
from safe_envs.model.problem import Problem
from safe_envs.model.sets import require_set
from safe_envs.model.task import Task
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_floats, require_shape
from safe_envs.support.opening import within
from safe_envs.tables.steps import Steps


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """Steps of one plant under any controller, one to a row, in the order that they happened.

    Keep every step: leaving some out for where they led biases what is learnt.

    Args:
        states: (steps, n), in physical units.
        inputs: (steps, m), as they were applied.
        successors: (steps, n), where each step led.
    """

    states: Floats
    inputs: Floats
    successors: Floats
    rows: Ints | None = None  # Of the file, counting its samples from 1.
    steps: Steps = field(init=False)  # The same, with what a file says of them.
    _task: Task | None = None  # That it was read for.
    _warned: tuple[str, ...] = ()  # Of these, when it was read.

    def __init__(self, states: ArrayLike, inputs: ArrayLike, successors: ArrayLike) -> None:
        for name, given in (("states", states), ("inputs", inputs), ("successors", successors)):
            array = as_floats(given, f"the log's {name}")
            array = array[:, None] if array.ndim == 1 else array
            if array.ndim != 2 or array.size == 0:
                raise InputError(f"the log's {name} have shape {array.shape}: give a row a step")
            object.__setattr__(self, name, array)
        require_shape(self.inputs, (len(self), self.inputs.shape[1]), "the log's inputs")
        require_shape(self.successors, self.states.shape, "the log's successors")
        object.__setattr__(self, "steps", Steps(self.states, self.inputs, self.successors))

    @classmethod
    def of(cls, steps: Steps, task: Task | None = None, warned: Sequence[str] = ()) -> Log:
        log = cls(*steps[:3])
        steps = Steps(log.states, log.inputs, log.successors, *steps[3:])
        vars(log).update(rows=steps.rows, steps=steps, _task=task, _warned=tuple(warned))
        return log

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        problem: Problem,
        *,
        columns: Sequence[str | int] | None = None,
        episode: str | int | None = None,
        time: str | int | None = None,
        decimal: str | None = None,
    ) -> Log:
        """Read delimited text, or an `.xlsx`, `.mat`, `.npy` or `.npz` file.

        A row holds a state and the input applied there, and the next row its successor. No step is
        made across a change of episode, a gap in time or a missing value. A warning counts the
        rows that are left out.

        Args:
            path: The file.
            problem: Names the states and the inputs. The log is checked against it.
            columns: The states and then the inputs, by heading or by position from 0.
            episode: The column that names the episode, if its heading does not say so.
            time: Likewise the clock.
            decimal: "." or ",", for a file that leaves its decimal mark in doubt.
        """
        from safe_envs.tables.log_file import read_steps

        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, as safe_envs.load gives, got {problem!r}")
        names = problem.state_names, problem.input_names
        steps, notes = read_steps(path, *names, columns, episode, time, decimal)
        with within(os.fspath(path)):
            steps, _, doubts = checked(steps, Setting.of(problem))
        for note in (*notes, *doubts):
            warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=2)
        return cls.of(steps, problem.task, doubts)

    def checked(self, setting: Setting, category: type[Warning] = UserWarning) -> Log:
        """The steps to learn from. It warns the caller's caller of anything new that is amiss."""
        return self._checked(setting, category)[0]

    def _checked(self, setting: Setting, category: type[Warning]) -> tuple[Log, Ints]:
        steps, places, doubts = checked(self.steps, setting)
        for doubt in (each for each in doubts if each not in self._warned):
            warnings.warn(doubt, category, stacklevel=4)
        return self if steps is self.steps else self.of(steps, setting.task, doubts), places

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"Log(steps={len(self)}, states={self.states.shape[1]})"

    def place_of(self, step: int) -> str:
        return self.steps.place_of(step)

    def idle(self) -> Bools:
        """The rows that stand still, at a state that no step leads to or from."""
        return self.steps.is_lone()

    def residuals(self, system: System, point: Floats) -> Floats:
        """Each successor less the plant's step at `point`; on a periodic axis, the short way."""
        coefficients = system.plant.coefficients(point[None])[0]
        moved = system.plant.step(system.wrap(self.states), self.inputs, coefficients)
        return shortest(self.successors - moved, system.periods)

    def noise(self, system: System, parameters: Any, disturbance: Any, task: Any) -> Floats:
        """The rows of `SampleTable.from_log`, which documents the arguments."""
        if not isinstance(system, System):
            raise InputError(f"system must be a System, got {type(system).__name__}")
        if task is not None:
            if not isinstance(task, Task):
                raise InputError(f"task must be a Task, got {type(task).__name__}")
            require_set(task.safe, "safe", system.state_dimension)
            task = periodic_task(task, system.periods) if system.periods else task
        given = {} if parameters is None else parameters
        point = system.pin(system.nominal_point[None], given)[0]
        missing = [each.name for each in system.parameters if each.name not in given]
        if missing or (system.vertex_count > 1 and not given):
            raise InputError(
                f"parameters must give {', '.join(missing) or 'vertex or weights'}: the error of "
                "a guess would pass for noise"
            )
        if system.lacks_function:
            raise InputError("a file has left out the system's function: use the original system")
        if disturbance is None and system.disturbance.bounding_box.radius.any():
            raise InputError(
                "disturbance must give its value while the log was made, or it would pass for "
                "noise and cancel part of its own range. If it is independent from step to step, "
                "leave it out of the system"
            )
        push = system.disturbance.centre if disturbance is None else disturbance
        log, places = self._checked(Setting.of_system(system, task or self._task), UserWarning)
        pushes = per_row(push, self.states.shape, "disturbance")[places]
        return np.asarray(log.residuals(system, point) - pushes)


def require_log(log: Any) -> Log:
    if not isinstance(log, Log):
        raise InputError(f"log must be a safe_envs.Log, got {type(log).__name__}")
    return log
