"""A penalty on the shield's corrections that suits any size of reward."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_envs.support.errors import InputError

_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 1.0, 0.25, 6.0
_TARGET_RATE = 0.002
_STEPS_PER_UPDATE, _LARGEST_UPDATE = 2048, 0.16


class TunedPenalty(VecEnvWrapper):
    """Takes `weight` times the mean size of a reward off each step that the shield corrects.

    The weight is a Lagrange multiplier: it grows while more than 0.2% of the steps are corrected,
    and shrinks otherwise. A small correction costs as much as a large one, since an agent that
    needs either is not safe alone. `info["shield"]["penalty"]` includes what is taken.

    Args:
        venv: A stable-baselines3 `VecEnv` of shielded envs.
    """

    def __init__(self, venv: VecEnv) -> None:
        if not isinstance(venv, VecEnv):
            raise InputError(f"TunedPenalty takes a stable-baselines3 VecEnv, got {venv!r}")
        super().__init__(venv)
        self.weight = _FIRST_WEIGHT
        self._steps, self._reward_sizes = 0, 0.0
        self._recent_steps = self._recent_corrections = 0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        if any("shield" not in info for info in infos):
            raise InputError('TunedPenalty needs shielded envs: there is no info["shield"]')
        corrected = [row for row, info in enumerate(infos) if info["shield"]["correction"] > 0]
        self._steps += len(rewards)
        self._reward_sizes += float(np.abs(rewards).sum())
        price, rewards = self.weight * self._reward_sizes / self._steps, rewards.copy()
        for row in corrected:
            rewards[row] -= price
            infos[row]["shield"]["penalty"] += price
        self._tune(len(rewards), len(corrected))
        return observations, rewards, dones, infos

    def _tune(self, steps: int, corrections: int) -> None:
        self._recent_steps += steps
        self._recent_corrections += corrections
        if self._recent_steps >= _STEPS_PER_UPDATE:
            excess = self._recent_corrections / self._recent_steps / _TARGET_RATE - 1
            weight = self.weight * math.exp(_LARGEST_UPDATE * min(excess, 1.0))
            self.weight = min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT)
            self._recent_steps = self._recent_corrections = 0
