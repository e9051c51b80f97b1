"""Plants from the control textbooks: sampled fast, run for long, and not stable by themselves."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, Polytope
from safe_envs.model.task import Task

Range = tuple[float, float]


def balance(cart: Range = (0.9, 1.1), length: Range = (0.45, 0.55)) -> Problem:
    """Keep a pole upright on a cart, linearised, for 500 steps of 20 ms."""

    def rates(cart: Any, length: Any) -> tuple[Any, Any]:
        pole, gravity, total = 0.1, 9.8, cart + 0.1
        swing = 1 / (4 / 3 - pole / total)
        # The pole's reaction on the cart does not depend on its length.
        reaction = pole * swing / total
        A = [
            [0, 1, 0, 0],
            [0, 0, -reaction * gravity, 0],
            [0, 0, 0, 1],
            [0, 0, gravity * swing / length, 0],
        ]
        return A, [[0], [(1 + reaction) / total], [0], [-swing / total / length]]

    system = System.from_parameters(
        rates, {"cart": cart, "length": length}, about_zero(10), dt=0.02
    )
    task = Task(500, about_zero(2.4, 3, 0.21, 2), about_zero(0.05, 0.05, 0.05, 0.05))
    names = ("position (m)", "speed (m/s)", "angle (rad)", "rate (rad/s)")
    noise = independent(5e-4, 5e-3, 5e-4, 5e-3)
    return Problem(
        system, noise, task, reference=towards(4, {0: 2.4}), name="balance", state_names=names
    )


def lane(front: Range = (136e3, 184e3), rear: Range = (136e3, 184e3)) -> Problem:
    """Keep a car in its lane at 20 m/s for 500 steps of 20 ms, on tyres of uncertain stiffness."""

    def rates(front: Any, rear: Any) -> tuple[Any, Any]:
        mass, inertia, a, b, speed = 1573, 2873, 1.1, 1.58, 20
        grip, turn, damping = front + rear, b * rear - a * front, a * a * front + b * b * rear
        A = [
            [0, 1, 0, 0],
            [0, -grip / (mass * speed), grip / mass, turn / (mass * speed)],
            [0, 0, 0, 1],
            [0, turn / (inertia * speed), -turn / inertia, -damping / (inertia * speed)],
        ]
        return A, [[0], [front / mass], [0], [a * front / inertia]]

    system = System.from_parameters(rates, {"front": front, "rear": rear}, about_zero(0.1), dt=0.02)
    task = Task(500, about_zero(0.9, 2, 0.15, 0.6), about_zero(0.2, 0.2, 0.02, 0.05))
    names = ("offset (m)", "drift (m/s)", "heading (rad)", "yaw rate (rad/s)")
    noise = independent(1e-3, 0.01, 2e-4, 3e-3)
    return Problem(
        system, noise, task, reference=towards(4, {0: 0.9}), name="lane", state_names=names
    )


def cruise(lag: Range = (0.4, 0.6), gain: Range = (0.9, 1.1)) -> Problem:
    """Follow a car at a safe gap for 300 steps of 0.1 s, with an uncertain drive."""

    def rates(lag: Any, gain: Any) -> tuple[Any, Any]:
        return [[0, -1, 0], [0, 0, 1], [0, 0, -1 / lag]], [[0], [0], [gain / lag]]

    system = System.from_parameters(
        rates,
        {"lag": lag, "gain": gain},
        Box([-3], [2]),
        dt=0.1,
        disturbance=about_zero(0.05, 0, 0),
    )
    sides, limits = Box([20, -5, -3.5], [70, 5, 2.5]).halfspaces
    # The gap must be at least 25 m more than the closing speed.
    safe = Polytope.from_inequalities([*sides, [-1, 1, 0]], [*limits, -25])
    task = Task(300, safe, Box([35, -1, -0.3], [45, 1, 0.3]))
    names = ("gap (m)", "closing speed (m/s)", "acceleration (m/s²)")
    return Problem(
        system,
        independent(0.02, 0.01, 0.02),
        task,
        reference=towards(3, {0: 20}),
        name="cruise",
        state_names=names,
    )


def quadrotor(mass: Range = (0.45, 0.55), inertia: Range = (0.002, 0.003)) -> Problem:
    """Keep a planar quadrotor near hover for 500 steps of 20 ms."""

    def rates(mass: Any, inertia: Any) -> tuple[Any, Any, Any]:
        gravity, hover = 9.81, 0.5 * 9.81
        A = np.eye(6, k=3).tolist()
        A[3][2] = -hover / mass
        B = [[0, 0]] * 4 + [[1 / mass, 0], [0, 1 / inertia]]
        return A, B, [0, 0, 0, 0, hover / mass - gravity, 0]

    ranges = {"mass": mass, "inertia": inertia}
    system = System.from_parameters(rates, ranges, about_zero(3, 0.1), dt=0.02)
    task = Task(500, about_zero(1, 1, 0.4, 2, 2, 4), about_zero(0.2, 0.2, 0.05, 0.1, 0.1, 0.1))
    names = ("x (m)", "z (m)", "tilt (rad)", "x rate (m/s)", "z rate (m/s)", "tilt rate (rad/s)")
    noise = independent(5e-4, 5e-4, 5e-4, 5e-3, 5e-3, 0.01)
    return Problem(
        system,
        noise,
        task,
        reference=towards(6, {0: 1, 1: 1}),
        name="quadrotor",
        state_names=names,
    )


def towards(states: int, values: dict[int, float]) -> Box:
    """A reference on some axes. Each lies at or past the edge, to pull against safety."""
    return Box(*([values.get(axis, side) for axis in range(states)] for side in (-np.inf, np.inf)))


def about_zero(*radius: float) -> Box:
    return Box(-np.array(radius), radius)


def independent(*deviations: float) -> Gaussian:
    return Gaussian(np.diag(np.square(deviations)))
