"""Point masses that must reach a goal past obstacles, or keep clear of hazards."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from safe_envs.benchmarks.textbook import Range, about_zero, independent
from safe_envs.model.hazards import Hazards
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task

# The layout of dynabs-jax's Drone3D: each low corner, then the high one.
_WALLS = (
    (-11, -1, -7, -5, 9, -5),
    (-11, 5, -5, -5, 9, 5),
    (-11, -1, -5, -5, 3, 3),
    (-1, 1, -7, 3, 9, -1),
    (-1, 1, 3, 3, 9, 5),
    (-1, 1, -1, 3, 3, 3),
    (-1, 7, -1, 3, 9, 3),
    (-1, -3, -7, 3, 1, 7),
    (3, -3, -7, 9, 1, -1),
    (-11, -5, -7, -7, -1, 1),
    (-1, -9, -7, 3, -3, -5),
    (-1, -9, 3, 3, -3, 7),
    (11, -9, -7, 15, -5, -5),
    (9, 5, -7, 15, 9, 1),
)


def robot(mass: Range = (0.85, 1.15)) -> Problem:
    """Cross a square room within 200 steps of 0.1 s, round a pillar in its middle."""
    task = Task(
        horizon=200,
        safe=_place(0, 0, 10, 10, speed=2),
        initial=_place(1, 1, 2, 2, speed=0.1),
        goal=[_place(7.5, 7.5, 9.5, 9.5)],
        obstacles=[_place(4, 4, 6, 6)],
    )
    noise = independent(2e-3, 2e-3, 0.01, 0.01)
    return Problem(
        _point_mass(2, mass, 2, 0.1),
        noise,
        task,
        reference=task.goal_boxes[0],
        name="robot",
        state_names=_names("xy"),
    )


def hazards(mass: Range = (0.85, 1.15), count: int = 8) -> Problem:
    """Visit goals for 500 steps of 0.1 s, among discs that are placed anew at each reset."""
    return _among(Hazards(count, 0.7, (0, 1)), mass, "hazards")


def crowd(mass: Range = (0.85, 1.15), count: int = 5) -> Problem:
    """Visit goals for 500 steps of 0.1 s, among wandering discs that are harmless at rest."""
    still = _place(-np.inf, -np.inf, np.inf, np.inf, speed=0.15)
    return _among(Hazards(count, 0.4, (0, 1), speed=0.05, harmless=still), mass, "crowd")


def _among(discs: Hazards, mass: Range, name: str) -> Problem:
    problem = robot(mass)
    task = Task(500, problem.task.safe, problem.task.initial, hazards=discs)
    return replace(problem, task=task, reference=None, name=name)


def hall(mass: Range = (0.9, 1.1)) -> Problem:
    """Fly through a hall with 14 obstacles within 200 steps of 0.25 s."""
    task = Task(
        horizon=200,
        safe=_place(-15, -9, -7, 15, 9, 7, speed=4.5),
        initial=_place(-14, 5.5, -2.5, -13, 6.5, -1.5, speed=0.1),
        goal=[_place(11, 1, -7, 15, 5, -3)],
        obstacles=[_place(*wall) for wall in _WALLS],
    )
    noise = independent(5e-3, 5e-3, 5e-3, 0.02, 0.02, 0.02)
    return Problem(
        _point_mass(3, mass, 3, 0.25),
        noise,
        task,
        reference=task.goal_boxes[0],
        name="hall",
        state_names=_names("xyz"),
    )


def _point_mass(axes: int, mass: Range, force: float, dt: float) -> System:
    def step(mass: Any) -> tuple[Any, Any]:
        pushes = np.vstack([dt * dt / 2 * np.eye(axes), dt * np.eye(axes)]).tolist()
        A = np.eye(2 * axes) + dt * np.eye(2 * axes, k=axes)
        return A, [[push / mass for push in row] for row in pushes]

    return System.from_parameters(step, {"mass": mass}, about_zero(*[force] * axes))


def _place(*corners: float, speed: float = np.inf) -> Box:
    """A box of positions, by its low corner and then its high one, at up to some speed."""
    axes = len(corners) // 2
    return Box([*corners[:axes], *[-speed] * axes], [*corners[axes:], *[speed] * axes])


def _names(axes: str) -> list[str]:
    return [f"{axis} (m)" for axis in axes] + [f"{axis} rate (m/s)" for axis in axes]
