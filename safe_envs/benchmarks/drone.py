"""A drone of uncertain mass on a line, from Badings et al. (AAAI 2023)."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Partition, Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task

_THRUST = Box([-5], [5])


def drone(mass: tuple[float, float] = (0.75, 1.25), friction: float = 0.1) -> Problem:
    """Reach position 8 within 12 steps, at a speed of at most 10."""
    system = System.from_parameters(
        lambda mass: _matrices(mass, 0.0, friction), {"mass": mass}, _THRUST
    )
    return _problem("drone", system)


def drone_spring(
    mass: tuple[float, float] = (0.9, 1.1),
    spring: tuple[float, float] = (0.4, 0.6),
    friction: float = 0.1,
) -> Problem:
    """The drone, pulled back by a spring of uncertain stiffness."""
    system = System.from_parameters(
        lambda mass, spring: _matrices(mass, spring, friction),
        {"mass": mass, "spring": spring},
        _THRUST,
    )
    return _problem("drone-spring", system)


def _matrices(mass: Any, spring: Any, friction: float) -> tuple[Any, Any]:
    return [[1, 1], [-spring / mass, 1 - friction / mass]], [[1 / (2 * mass)], [1 / mass]]


def _problem(name: str, system: System) -> Problem:
    task = Task(
        horizon=12,
        safe=Box([-np.inf, -10], [np.inf, 10]),
        initial=Box([-8, -3], [0, 3]),
        goal=[Box([8, -10], [np.inf, 10])],
    )
    return Problem(
        system,
        Gaussian(1e-7 * np.eye(2)),
        task,
        grid=Box([-10, -10], [14, 10]),
        cells=(144, 120),
        name=name,
        state_names=("position", "velocity"),
        partitions=[Partition((24, 20), (1.2, 1.2), (Box([9.5, -6], [12.5, 6]),))],
    )
