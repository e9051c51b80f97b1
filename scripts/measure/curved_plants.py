"""Nonlinear textbook plants, each as a user would first write it down."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_envs import Box, Problem, System
from safe_envs.benchmarks.curved import arm, segway
from safe_envs.benchmarks.textbook import about_zero
from scripts.measure.other_plants import regulation

G = 9.81


def furuta() -> Problem:
    """A pendulum, upright on the end of a turning arm."""

    def rates(x: Any, u: Any, mass: Any) -> Any:
        _, turn, angle, rate = x
        arm, pole, sin, cos = 0.2, 0.15, np.sin(angle), np.cos(angle)
        c, b = 4 / 3 * mass * pole**2, mass * arm * pole * cos
        a = 0.004 + mass * arm**2 + c * sin**2
        first = u[0] - 2 * c * sin * cos * turn * rate + mass * arm * pole * sin * rate**2
        second, det = c * sin * cos * turn**2 + mass * G * pole * sin, a * c - b**2
        return [turn, (c * first - b * second) / det, rate, (a * second - b * first) / det]

    system = System.from_function(rates, 4, {"mass": (0.11, 0.13)}, about_zero(0.5), dt=0.005)
    return regulation(
        system.with_constant(True),
        1000,
        about_zero(1.5, 8, 0.35, 8),
        0.05,
        [1e-4, 5e-4, 2e-4, 5e-4],
    )


def magnet() -> Problem:
    """A ball that hangs below a coil, by a pull that falls with the square of the distance."""

    def rates(x: Any, u: Any, mass: Any) -> Any:
        gap, speed, current = x
        return [speed, G - 6.5e-5 / mass * (current / gap) ** 2, (u[0] - 11 * current) / 0.41]

    system = System.from_function(rates, 3, {"mass": (0.065, 0.071)}, Box([0], [24]), dt=1e-3)
    safe = Box([0.006, -0.3, 0.2], [0.014, 0.3, 1.8])
    return regulation(system.with_constant(True), 1000, safe, 0.03, [2e-4, 5e-4, 5e-4])


def tanks() -> Problem:
    """Four tanks that drain as the root of their levels, filled crosswise by two pumps."""

    def rates(x: Any, u: Any, outlet: Any) -> Any:
        out = outlet * np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * x)
        inflow = [2.33 * u[0] + out[2], 2.01 * u[1] + out[3], 1.34 * u[1], 1.0 * u[0]]
        return (np.array(inflow) - out) / [28, 32, 28, 32]

    system = System.from_function(rates, 4, {"outlet": (0.95, 1.05)}, Box([0, 0], [6, 6]), dt=1)
    return regulation(
        system.with_constant(True), 500, Box([5, 5, 0.2, 0.2], [20, 20, 3.4, 2.8]), 0.1, [2e-3] * 4
    )


def planar_quadrotor() -> Problem:
    """Six states, with the true sines of its tilt."""

    def rates(x: Any, u: Any, mass: Any, inertia: Any) -> Any:
        lift = (u[0] + u[1]) / mass
        spin = 0.2 * (u[1] - u[0]) / inertia
        return [x[3], x[4], x[5], -lift * np.sin(x[2]), lift * np.cos(x[2]) - G, spin]

    ranges = {"mass": (0.9, 1.1), "inertia": (0.018, 0.022)}
    system = System.from_function(rates, 6, ranges, Box([0, 0], [10, 10]), dt=0.02)
    return regulation(
        system.with_constant(True),
        500,
        about_zero(2, 2, 0.8, 3, 3, 5),
        0.05,
        [2e-4] * 3 + [1e-3] * 3,
    )


def attitude() -> Problem:
    """A rigid body's Euler angles and rates, under three torques."""

    def rates(x: Any, u: Any, inertia: Any) -> Any:
        roll, pitch, _, p, q, r = x
        across = q * np.sin(roll) + r * np.cos(roll)
        angles = [p + across * np.tan(pitch), q * np.cos(roll) - r * np.sin(roll)]
        spins = [(u[0] - 3 * q * r) / inertia, (u[1] + 5 * p * r) / 12, (u[2] - 2 * p * q) / 15]
        return [*angles, across / np.cos(pitch), *spins]

    system = System.from_function(rates, 6, {"inertia": (9, 11)}, about_zero(1, 1, 1), dt=0.1)
    return regulation(
        system.with_constant(True),
        600,
        about_zero(*[0.6] * 3, *[0.2] * 3),
        0.1,
        [2e-4] * 3 + [1e-3] * 3,
    )


def reactor() -> Problem:
    """A stirred tank with an exothermic reaction, about its unstable steady state."""

    def rates(x: Any, u: Any, transfer: Any) -> Any:
        reaction = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - reaction, 350 - x[1] + 209 * reaction + transfer * (u[0] - x[1])]

    system = System.from_function(rates, 2, {"transfer": (2, 2.2)}, Box([270], [330]), dt=0.02)
    return regulation(
        system.with_constant(True), 500, Box([0.3, 335], [0.7, 365]), 0.1, [1e-3, 2e-3]
    )


def bicycle() -> Problem:
    """A car's offset, heading, speed and steering angle on a straight road."""

    def rates(x: Any, u: Any, base: Any) -> Any:
        _, heading, speed, steer = x
        return [speed * np.sin(heading), speed * np.tan(steer) / base, u[0], u[1]]

    system = System.from_function(rates, 4, {"base": (2.5, 2.9)}, about_zero(3, 0.5), dt=0.05)
    safe = Box([-1.75, -0.4, 5, -0.4], [1.75, 0.4, 15, 0.4])
    return regulation(system.with_constant(True), 400, safe, 0.1, [1e-3, 1e-3, 2e-3, 1e-3])


def ball_on_beam() -> Problem:
    """With the ball's weight on the beam, and the pull outwards as it turns."""

    def rates(x: Any, u: Any, mass: Any) -> Any:
        place, speed, tilt, rate = x
        torque = u[0] - mass * place * (2 * speed * rate + G * np.cos(tilt))
        roll = 5 / 7 * (place * rate**2 - G * np.sin(tilt))
        return [speed, roll, rate, torque / (0.02 + mass * place**2)]

    system = System.from_function(rates, 4, {"mass": (0.045, 0.055)}, about_zero(1), dt=0.01)
    return regulation(
        system.with_constant(True), 1000, about_zero(0.5, 1, 0.4, 3), 0.1, [2e-4, 1e-3, 2e-4, 1e-3]
    )


CURVED: tuple[Callable[[], Problem], ...] = (
    reactor,
    magnet,
    segway,
    furuta,
    arm,
    tanks,
    bicycle,
    ball_on_beam,
    planar_quadrotor,
    attitude,
)
