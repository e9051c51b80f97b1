"""A car that steers round obstacles: `Dubins_small` of dynabs-jax."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task

_STEERING = 0.85


def dubins(steering: tuple[float, float] = (_STEERING, _STEERING)) -> Problem:
    """Drive round a wall to a goal within 30 steps, with noise on the heading."""

    def step(x: Any, u: Any, steering: Any = steering[0]) -> list[Any]:
        return [x[0] + u[1] * np.cos(x[2]), x[1] + u[1] * np.sin(x[2]), x[2] + steering * u[0]]

    ranges = {} if steering[0] == steering[1] else {"steering": steering}
    inputs = Box([-np.pi / 2, -3], [np.pi / 2, 3])
    system = System.from_function(step, 3, ranges, inputs, periodic={2: (-np.pi, np.pi)})
    task = Task(
        horizon=30,
        safe=_at_any_heading([-10, -10], [10, 10]),
        initial=Box([-7.75, -7.75, -0.25], [-7.25, -7.25, 0.25]),
        goal=[_at_any_heading([-10, 5], [-5, 10])],
        obstacles=[_at_any_heading([-10, -1], [-1, 1]), _at_any_heading([-1, -5], [1, 5])],
    )
    noise = Gaussian(np.diag([0, 0, 0.1**2]))
    return Problem(system, noise, task, name="dubins", state_names=("x", "y", "heading"))


def _at_any_heading(low: list[float], high: list[float]) -> Box:
    return Box([*low, -np.inf], [*high, np.inf])
