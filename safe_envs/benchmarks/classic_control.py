"""Models of Gymnasium's own envs, written from their equations.

Each is about the unwrapped env's `state`. Its disturbance covers what the env computes in float32.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats

_POLE_LIMIT = 12 * 2 * np.pi / 360
_WALL, _TOP, _FASTEST = -1.2, 0.6, 0.07
_ROUNDING = 1e-6  # Some ten float32 roundings of a number near 1.
_JOINT_SPEEDS, _ACROBOT_ROUNDING = (4 * np.pi, 9 * np.pi), 1e-9
_MASS = (0.9, 1.1)
_NUMBERS = float, int, np.number


@dataclass(frozen=True)
class GymnasiumModel:
    """What it takes to put an unchanged env under the shield of its model.

    Attributes:
        build: The problem. With `Choices`, input `i` is the env's action `i`; otherwise the
            inputs are the env's actions.
        assumed: For each attribute of the unwrapped env, its value or its `(low, high)`.
        has_arrived: Whether the unwrapped env is at its own goal, to rounding. It may stop there
            before the model's goal is reached.
    """

    build: Callable[[], Problem]
    assumed: Mapping[str, Any]
    has_arrived: Callable[[Any], Any] = field(default=lambda env: False)

    def mismatch(self, env: Any) -> str | None:
        """Why the model does not hold for an unwrapped env, or None."""
        for name, wanted in self.assumed.items():
            found = getattr(env, name, None)
            if isinstance(found, np.ndarray):
                found = found.item() if found.size == 1 else found.tolist()
            if isinstance(wanted, tuple):
                if not (isinstance(found, _NUMBERS) and wanted[0] <= found <= wanted[1]):
                    return (
                        f"its {name} is {found!r}, outside the model's {wanted[0]} to {wanted[1]}"
                    )
            elif found != wanted:
                return f"its {name} is {found!r}, and the model's is {wanted!r}"
        return None


def read_state(env: Any) -> Floats:
    """Of any of these envs, unwrapped. The shield wraps the angles."""
    return np.array(env.state, dtype=np.float64)


def cart_pole() -> Problem:
    """Keep the pole up and the cart on its track for 500 steps, at speeds of at most 3."""

    def step(x: Any, u: Any) -> list[Any]:
        _, speed, angle, rate = x
        sin, cos = np.sin(angle), np.cos(angle)
        push = (u[0] + 0.05 * rate**2 * sin) / 1.1
        swing = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        rates = speed, push - 0.05 * swing * cos / 1.1, rate, swing
        return [value + 0.02 * change for value, change in zip(x, rates, strict=True)]

    system = System.from_function(step, 4, {}, Choices([-10, 10]), disturbance=_within([1e-12] * 4))
    task = Task(500, safe=_within([2.4, 3, _POLE_LIMIT, 3]), initial=_within([0.05] * 4))
    return _problem("CartPole-v1", system, task, ("position", "speed", "angle", "rate"))


def mountain_car() -> Problem:
    """Reach the flag within 200 steps."""
    return _climb("MountainCar-v0", Choices([-1, 0, 1]), 0.001, 0.5, 200)


def mountain_car_continuous() -> Problem:
    """Reach the flag within 999 steps."""
    return _climb("MountainCarContinuous-v0", Box([-1], [1]), 0.0015, 0.45, 999)


def _climb(name: str, inputs: InputSet, power: float, flag: float, horizon: int) -> Problem:
    def step(x: Any, u: Any, wall: Any) -> list[Any]:
        speed = np.clip(x[1] + power * u[0] - 0.0025 * np.cos(3 * x[0]), -_FASTEST, _FASTEST)
        is_stopped = (x[0] + speed <= wall) & (speed < 0)
        return [np.clip(x[0] + speed, _WALL, _TOP), np.where(is_stopped, 0, speed)]

    # Rounding can decide whether the car stops, which no small disturbance would cover.
    ranges = {"wall": (_WALL - _ROUNDING, _WALL + _ROUNDING)}
    rounding = _within([_ROUNDING, _ROUNDING * _FASTEST])
    system = System.from_function(step, 2, ranges, inputs, disturbance=rounding)
    task = Task(
        horizon,
        safe=Box([_WALL, -_FASTEST] + 2 * rounding.low, [_TOP, _FASTEST] + 2 * rounding.high),
        initial=Box([-0.6, 0], [-0.4, 0]),
        goal=[Box([flag, 0], [np.inf, np.inf])],
    )
    return _problem(name, system, task, ("position", "speed"))


def _is_at_flag(env: Any) -> Any:
    return read_state(env)[0] >= env.goal_position - _ROUNDING


def pendulum() -> Problem:
    """Be within 0.3 rad of upright from step 100 to step 200, for a mass within ±10%."""

    def step(x: Any, u: Any, mass: Any) -> list[Any]:
        speed = np.clip(x[1] + (15 * np.sin(x[0]) + 3 / mass * u[0]) * 0.05, -8, 8)
        return [x[0] + 0.05 * speed, speed]

    rounding, turn = _within([_ROUNDING] * 2), {0: (-np.pi, np.pi)}
    system = System.from_function(
        step, 2, {"mass": _MASS}, _within([2]), disturbance=rounding, periodic=turn
    )
    safe, upright = _within([np.pi, 8 + 2 * _ROUNDING]), _within([0.3, np.inf])
    task = Task(200, safe, _within([np.pi, 1]), [upright], hold_from=100)
    return _problem("Pendulum-v1", system, task, ("angle", "speed"))


def acrobot() -> Problem:
    """Swing the tip one link's length above the pivot within 500 steps."""

    def rates(x: Any, torque: Any) -> Any:
        first, second, swing, fold = x
        sway, bend = 0.5 * np.sin(second), 0.5 * np.cos(second)
        a, b, c = 3.5 + 2 * bend, 1.25 + bend, 1.25  # The mass matrix.
        tip = 4.9 * np.sin(first + second)
        p = sway * fold * (2 * swing + fold) - 14.7 * np.sin(first) - tip
        q, det = torque - sway * swing**2 - tip, 2.8125 - bend**2
        return np.array([swing, fold, (c * p - b * q) / det, (a * q - b * p) / det])

    def step(x: Any, u: Any) -> list[Any]:
        slopes = [rates(x, u[0])]
        for stride in (0.1, 0.1, 0.2):
            slopes.append(rates(x + stride * slopes[-1], u[0]))
        moved = x + 0.2 / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        speeds = zip(moved[2:], _JOINT_SPEEDS, strict=True)
        return [*moved[:2], *(np.clip(speed, -most, most) for speed, most in speeds)]

    rounding, turns = _within([_ACROBOT_ROUNDING] * 4), dict.fromkeys((0, 1), (-np.pi, np.pi))
    system = System.from_function(
        step, 4, {}, Choices([-1, 0, 1]), disturbance=rounding, periodic=turns
    )
    safe = _within([np.pi, np.pi, *(most + _ROUNDING for most in _JOINT_SPEEDS)])
    # The env wants a height above 1, and a Region includes its boundary.
    goal = Region(lambda x: 1 + 1e-12 - _tip_height(x), _within([np.inf] * 4))
    task = Task(500, safe, _within([float(np.float32(0.1))] * 4), [goal])
    names = ("first angle", "second angle", "first speed", "second speed")
    # A torque along the second joint's motion feeds energy in.
    return replace(
        _problem("Acrobot-v1", system, task, names), backup=lambda x: np.where(x[3] < 0, -1.0, 1.0)
    )


def _tip_height(x: Any) -> Any:
    return -np.cos(x[0]) - np.cos(x[0] + x[1])


def _within(limits: list[float]) -> Box:
    return Box(np.negative(limits), limits)


def _problem(name: str, system: System, task: Task, names: tuple[str, ...]) -> Problem:
    return Problem(
        system, Gaussian(np.zeros((len(names),) * 2)), task, name=name, state_names=names
    )


_TRACK = {"min_position": _WALL, "max_position": _TOP, "max_speed": _FASTEST, "goal_velocity": 0}
GYMNASIUM_MODELS = {
    "CartPole-v1": GymnasiumModel(
        cart_pole,
        {
            **{"gravity": 9.8, "masspole": 0.1, "total_mass": 1.1, "length": 0.5, "tau": 0.02},
            **{"polemass_length": 0.05, "force_mag": 10.0, "kinematics_integrator": "euler"},
            **{"x_threshold": (2.4, np.inf), "theta_threshold_radians": (_POLE_LIMIT, np.inf)},
        },
    ),
    "MountainCar-v0": GymnasiumModel(
        mountain_car,
        _TRACK | {"force": 0.001, "gravity": 0.0025, "goal_position": (_WALL, 0.5)},
        _is_at_flag,
    ),
    "MountainCarContinuous-v0": GymnasiumModel(
        mountain_car_continuous,
        _TRACK
        | {"power": 0.0015, "min_action": -1, "max_action": 1, "goal_position": (_WALL, 0.45)},
        _is_at_flag,
    ),
    "Pendulum-v1": GymnasiumModel(
        pendulum, {"g": 10.0, "m": _MASS, "l": 1.0, "dt": 0.05, "max_speed": 8, "max_torque": 2.0}
    ),
    "Acrobot-v1": GymnasiumModel(
        acrobot,
        {
            **dict.fromkeys(("LINK_LENGTH_1", "LINK_MASS_1", "LINK_MASS_2", "LINK_MOI"), 1.0),
            **dict.fromkeys(("LINK_COM_POS_1", "LINK_COM_POS_2"), 0.5),
            **dict(zip(("MAX_VEL_1", "MAX_VEL_2"), _JOINT_SPEEDS, strict=True)),
            **{
                "dt": 0.2,
                "AVAIL_TORQUE": [-1, 0, 1],
                "torque_noise_max": 0,
                "book_or_nips": "book",
            },
        },
        lambda env: _tip_height(read_state(env)) >= 1 - _ROUNDING,
    ),
}
