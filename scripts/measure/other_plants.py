"""Plants that no setting was tuned on: awkward units, 2 to 12 states, long horizons, and mazes."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import safe_envs
from safe_envs import Box, Problem, System, Task
from safe_envs.benchmarks.textbook import about_zero, independent


def regulation(
    system: System, horizon: int, safe: Box, start: float, noise: list[float]
) -> Problem:
    """The start box is the share `start` of the safe set, and `noise` is in shares of it too."""
    initial = Box(safe.centre - start * safe.radius, safe.centre + start * safe.radius)
    return Problem(system, independent(*safe.radius * noise), Task(horizon, safe, initial))


def levitation() -> Problem:
    """A ball under a magnet: metres in thousandths, and a current in thousands of mA."""

    def rates(pull: Any, coil: Any) -> Any:
        return [[0, 1, 0], [1960 * pull, 0, -0.0196 * pull], [0, 0, -100 / coil]], [
            0,
            0,
            1e4 / coil,
        ]

    ranges = {"pull": (0.9, 1.1), "coil": (0.9, 1.1)}
    system = System.from_parameters(rates, ranges, about_zero(24), dt=5e-4)
    return regulation(system, 5000, about_zero(4e-3, 0.3, 1000), 0.1, [2e-4, 1e-3, 1e-3])


def pressure() -> Problem:
    """A vessel near 100,000 Pa, behind a valve whose opening is in thousandths."""

    def rates(flow: Any, lag: Any) -> Any:
        return [[-0.01, 4e5 * flow], [0, -1 / lag]], [0, 1 / lag], [1e3 - 2e3 * flow, 0]

    ranges = {"flow": (0.8, 1.2), "lag": (0.3, 0.5)}
    system = System.from_parameters(rates, ranges, Box([0], [0.01]), dt=0.01)
    return regulation(system, 5000, Box([95e3, -1e-3], [105e3, 0.011]), 0.3, [1e-3, 1e-3])


def crane() -> Problem:
    """A trolley in millimetres, with a load on a rope of uncertain length."""

    def rates(rope: Any) -> Any:
        A = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -9.81 / rope, -0.01]]
        return A, [0, 1000, 0, -1 / rope]

    system = System.from_parameters(rates, {"rope": (4, 6)}, about_zero(1), dt=0.01)
    return regulation(
        system, 3000, about_zero(8000, 2000, 0.15, 0.3), 0.15, [1e-4, 5e-4, 2e-4, 1e-3]
    )


def beam() -> Problem:
    """A ball on a beam: four integrators in a row."""

    def rates(roll: Any, inertia: Any) -> Any:
        return [[0, 1, 0, 0], [0, 0, -roll, 0], [0, 0, 0, 1], [0, 0, 0, 0]], [0, 0, 0, 1 / inertia]

    ranges = {"roll": (5.5, 7.5), "inertia": (0.015, 0.025)}
    system = System.from_parameters(rates, ranges, about_zero(0.5), dt=0.005)
    return regulation(system, 2000, about_zero(0.5, 1, 0.3, 3), 0.15, [2e-4, 1e-3, 2e-4, 1e-3])


def satellite() -> Problem:
    """Relative orbital motion in the plane, with thrusts of thousandths of a m/s²."""
    rate = 1.1e-3

    def rates(thrust: Any) -> Any:
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [3 * rate**2, 0, 0, 2 * rate], [0, 0, -2 * rate, 0]]
        return A, [[0, 0], [0, 0], [thrust, 0], [0, thrust]]

    system = System.from_parameters(rates, {"thrust": (0.7, 1.3)}, about_zero(5e-3, 5e-3), dt=1)
    return regulation(system, 5000, about_zero(1000, 3000, 2, 2), 0.2, [1e-5, 1e-5, 3e-4, 3e-4])


def chain() -> Problem:
    """Four masses on undamped springs, pushed at the two ends."""

    def rates(spring: Any, mass: Any) -> Any:
        ties = np.eye(4, k=1) + np.eye(4, k=-1) - np.diag([1, 2, 2, 1])
        A = np.eye(8, k=4).tolist()
        for row, column in itertools.product(range(4), repeat=2):
            A[4 + row][column] = float(ties[row, column]) * spring / mass
        return A, [[0, 0]] * 4 + [[1 / mass, 0], [0, 0], [0, 0], [0, 1 / mass]]

    ranges = {"spring": (1.9, 2.1), "mass": (0.95, 1.05)}
    system = System.from_parameters(rates, ranges, about_zero(3, 3), dt=0.05)
    return regulation(system, 1000, about_zero(*[2] * 8), 0.1, [2e-4] * 4 + [1e-3] * 4)


def quadrotor_in_space() -> Problem:
    """Twelve states: position, attitude and their rates, with four uncertain parameters."""

    def rates(mass: Any, roll: Any, pitch: Any, yaw: Any) -> Any:
        A, B, hover = np.eye(12, k=6).tolist(), np.zeros((12, 4)).tolist(), 9.81
        A[6][4], A[7][3] = hover / mass, -hover / mass
        B[8][0], B[9][1], B[10][2], B[11][3] = 1 / mass, 1 / roll, 1 / pitch, 1 / yaw
        return A, B, [0] * 8 + [hover / mass - 9.81] + [0] * 3

    ranges = {
        "mass": (0.9, 1.1),
        "roll": (8e-3, 0.012),
        "pitch": (8e-3, 0.012),
        "yaw": (0.016, 0.024),
    }
    system = System.from_parameters(rates, ranges, about_zero(6, 0.3, 0.3, 0.1), dt=0.01)
    safe = about_zero(2, 2, 1, 0.4, 0.4, 1, 3, 3, 2, 4, 4, 2)
    return regulation(system, 2000, safe, 0.1, [2e-4] * 6 + [1e-3] * 6)


PLANTS: tuple[Callable[[], Problem], ...] = (
    pressure,
    levitation,
    crane,
    beam,
    satellite,
    chain,
    quadrotor_in_space,
)


def maze(seed: int, size: int = 4, *, is_closed: bool = False) -> Problem:
    """`robot` in a random maze of `size` by `size` rooms, with just one way between any two."""
    rng, width, wall = np.random.default_rng(seed), 10 / size, 0.2
    rooms = list(itertools.product(range(size), repeat=2))
    pairs = [
        (a, b)
        for a, b in itertools.combinations(rooms, 2)
        if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1
    ]
    group, walls = {room: room for room in rooms}, []
    for index in rng.permutation(len(pairs)):
        one, other = pairs[index]
        if group[one] != group[other] and not (is_closed and other == rooms[-1]):
            group = {room: group[one] if g == group[other] else g for room, g in group.items()}
        else:
            low, high = width * np.array(other) - wall, width * (np.array(one) + 1) + wall
            walls.append(Box([*low, -np.inf, -np.inf], [*high, np.inf, np.inf]))
    robot, first, last = safe_envs.load("robot"), width / 2, 10 - width / 2
    task = Task(
        horizon=40 * size**2,
        safe=robot.task.safe,
        initial=Box([first - 0.25] * 2 + [-0.1] * 2, [first + 0.25] * 2 + [0.1] * 2),
        goal=[Box([last - 0.5] * 2 + [-2] * 2, [last + 0.5] * 2 + [2] * 2)],
        obstacles=walls,
    )
    return replace(robot, task=task, name=f"maze {seed}")
