"""What a step pays, besides the +1 of success and the -1 of failure."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_floats

RewardFunction = Callable[[Floats, Floats, Floats], ArrayLike]

_TOTAL_TRACKING = 10.0


class Tracking:
    """The pay for being near the reference after some steps.

    It is never negative, and success collects the steps that are left in full. So neither
    failing early nor putting off the goal pays.
    """

    def __init__(self, reference: Box, domain: Box, horizon: int) -> None:
        self._reference, self._widths, self._horizon = reference, 2 * domain.radius, horizon
        sides = np.column_stack([reference.low, reference.high, self._widths])
        limited = np.flatnonzero(np.isfinite(sides[:, :2]).any(axis=1)).tolist()
        self._axes = [(axis, *sides[axis].tolist()) for axis in limited]
        self._count = max(len(limited), 1)

    @classmethod
    def of(cls, problem: Problem) -> Tracking | None:
        reference = problem.reference
        return None if reference is None else cls(reference, problem.domain, problem.task.horizon)

    def of_batch(self, states: Floats, steps: Ints, succeeded: Bools) -> Floats:
        with np.errstate(all="ignore"):
            gaps = (states - self._reference.nearest(states)) / self._widths
            distance = np.sqrt(np.square(gaps).sum(axis=1) / self._count)
        return np.asarray(self._pay(np.fmax(1 - distance, 0.0), steps, succeeded))

    def of_one(self, state: list[float], steps: int, succeeded: bool) -> float:
        total = 0.0 if all(map(math.isfinite, state)) else math.inf
        for axis, low, high, width in self._axes:
            value = state[axis]
            gap = (low - value if value < low else value - high if value > high else 0.0) / width
            total += gap * gap
        distance = math.sqrt(total / self._count)
        return float(self._pay(1 - distance if distance < 1 else 0.0, steps, succeeded))

    def _pay(self, nearness: Any, steps: Any, succeeded: Any) -> Any:
        horizon = self._horizon
        return (nearness * nearness + succeeded * (horizon - steps)) * (_TOTAL_TRACKING / horizon)


def checked_reward(function: RewardFunction | None) -> RewardFunction | None:
    if function is not None and not callable(function):
        raise InputError("reward must be a function of (states, inputs, successors)")
    return function


def own_rewards(
    function: RewardFunction, states: Floats, inputs: Floats, successors: Floats
) -> Floats:
    """The user's function on a batch. It gets copies, so that it cannot move the plant."""
    rewards = as_floats(function(states.copy(), inputs.copy(), successors.copy()), "the reward")
    if rewards.shape not in ((len(states),), (len(states), 1)):
        raise InputError(
            f"the reward has shape {rewards.shape}, expected ({len(states)},): the function gets "
            "batches, and returns a number for each row"
        )
    return rewards.reshape(-1)
