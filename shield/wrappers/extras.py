"""What a wrapper adds to the observations: the shield's estimate of the state, and its slack."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from safe_envs.model.problem import OBSERVATION_LIMIT, Problem, scaled_to
from safe_envs.support.errors import InputError
from shield.runtime.shield import Shield


class Extras:
    def __init__(self, problem: Problem, estimate: bool, slack: bool) -> None:
        self._domain, self._slack = problem.domain, bool(slack)
        self._states = problem.domain.dimension * bool(estimate)
        self.count = self._states + self._slack

    def space(self, space: gym.Space[Any]) -> gym.spaces.Box:
        if (
            not isinstance(space, gym.spaces.Box)
            or space.low.ndim != 1
            or space.low.dtype.kind != "f"
        ):
            option = "observe_slack" if self._slack else "observe_estimate"
            raise InputError(
                f"{option} needs observations that are a vector of floats, got {space}"
            )
        counts, dtype = [self._states, self._slack], space.low.dtype.type
        low = np.append(space.low, np.repeat([-OBSERVATION_LIMIT, 0], counts))
        high = np.append(space.high, np.repeat([OBSERVATION_LIMIT, 1], counts))
        return gym.spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)

    def of(self, shield: Shield) -> Any:
        """For one episode or a batch."""
        parts = [scaled_to(self._domain, shield.estimate)] if self._states else []
        if self._slack:
            parts.append(slack_share(shield)[..., None])
        return np.concatenate(parts, axis=-1)

    def added(self, shield: Shield, observations: Any) -> Any:
        return np.concatenate([observations, self.of(shield)], axis=-1).astype(observations.dtype)


def slack_share(shield: Shield) -> Any:
    """The slack over `1 - probability`, at most 1."""
    return np.minimum(shield.slack / max(1 - shield.probability, 1e-12), 1.0)
