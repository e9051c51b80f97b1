"""Plants that no linear model describes well, on their true equations."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.benchmarks.textbook import Range, about_zero, independent, towards
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task

_GRAVITY = 9.81


def segway(mass: Range = (9, 11), length: Range = (0.45, 0.55)) -> Problem:
    """Keep a body upright on two wheels for 1,000 steps of 10 ms. One motor acts on both."""

    def rates(x: Any, u: Any, mass: Any, length: Any) -> Any:
        _, speed, angle, rate = x
        a, b, c = mass + 3.0, mass * length * np.cos(angle), 4 / 3 * mass * length**2
        push = u[0] / 0.1 + mass * length * rate**2 * np.sin(angle)
        turn, det = mass * _GRAVITY * length * np.sin(angle) - u[0], a * c - b**2
        return [speed, (c * push - b * turn) / det, rate, (a * turn - b * push) / det]

    ranges, safe = {"mass": mass, "length": length}, about_zero(2, 3, 0.4, 3)
    return Problem(
        System.from_function(rates, 4, ranges, about_zero(10), dt=0.01, constant=True),
        independent(*safe.radius * [1e-4, 5e-4, 2e-4, 5e-4]),
        Task(1000, safe, _middle(safe, 0.05)),
        reference=towards(4, {0: 2}),
        name="segway",
        state_names=("position (m)", "speed (m/s)", "angle (rad)", "rate (rad/s)"),
    )


def arm(load: Range = (0.9, 1.1)) -> Problem:
    """Hold two links out against gravity for 500 steps of 10 ms, with an uncertain load."""

    def rates(x: Any, u: Any, load: Any) -> Any:
        one, two, first, second = x
        bend, sway = load * 0.25 * np.cos(two), load * 0.25 * np.sin(two)
        a, b, c = 0.25 + 0.5 * load + 2 * bend, 0.25 * load + bend, 0.25 * load
        upper = (1 + load) * _GRAVITY * 0.5 * np.cos(one)
        tip = load * _GRAVITY * 0.5 * np.cos(one + two)
        p = u[0] + sway * second * (2 * first + second) - upper - tip
        q, det = u[1] - sway * first**2 - tip, a * c - b**2
        return [first, second, (c * p - b * q) / det, (a * q - b * p) / det]

    safe = Box([-0.8, 0.2, -3, -3], [0.8, 1.8, 3, 3])
    return Problem(
        System.from_function(rates, 4, {"load": load}, about_zero(30, 15), dt=0.01, constant=True),
        independent(*safe.radius * [2e-4, 2e-4, 1e-3, 1e-3]),
        Task(500, safe, _middle(safe, 0.1)),
        reference=towards(4, {0: 0.8, 1: 0.2}),
        name="arm",
        state_names=(
            "shoulder (rad)",
            "elbow (rad)",
            "shoulder rate (rad/s)",
            "elbow rate (rad/s)",
        ),
    )


def following(lead: Range = (-4, 2)) -> Problem:
    """Stay 2 m behind a car that may brake at any time, for 600 steps of 0.1 s."""

    def step(x: Any, u: Any, lead: Any) -> Any:
        gap, own, ahead = x
        speeds = np.clip(own + 0.1 * u[0], 0, 30), np.clip(ahead + 0.1 * lead, 0, 30)
        return [gap + 0.1 * (ahead - own), *speeds]

    safe = Box([2, -np.inf, -np.inf], [np.inf] * 3)
    return Problem(
        System.from_function(step, 3, {"lead": lead}, Box([-7], [2])),
        independent(0, 0, 0),
        Task(600, safe, Box([30, 15, 15], [50, 20, 20])),
        grid=Box([2, 0, 0], [100, 30, 30]),
        reference=towards(3, {0: 2}),
        backup=lambda x: [-7.0],
        name="following",
        state_names=("gap (m)", "speed (m/s)", "lead's speed (m/s)"),
    )


def _middle(box: Box, share: float) -> Box:
    return Box(box.centre - share * box.radius, box.centre + share * box.radius)
