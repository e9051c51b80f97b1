"""What a step pays, besides the +1 of success and the -1 of failure."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_floats

RewardFunction = Callable[[Floats, Floats, Floats], ArrayLike]

_TOTAL_TRACKING = 10.0


def tracking(problem: Problem, states: Floats, steps: Ints, succeeded: Bools) -> Floats:
    """The pay for being near the reference after `steps`.

    It is never negative, and success collects the steps that are left in full. So neither
    failing early nor putting off the goal pays.
    """
    reference, horizon = problem.reference, problem.task.horizon
    assert reference is not None
    limited = np.isfinite(reference.low) | np.isfinite(reference.high)
    with np.errstate(all="ignore"):
        gaps = (states - reference.nearest(states)) / (2 * problem.domain.radius)
        distance = np.sqrt(np.square(gaps).sum(axis=1) / max(np.count_nonzero(limited), 1))
    closeness = np.square(np.fmax(1 - distance, 0.0))
    return np.asarray((closeness + succeeded * (horizon - steps)) * (_TOTAL_TRACKING / horizon))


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
