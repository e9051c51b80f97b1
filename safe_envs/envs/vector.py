"""Many envs in one array."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from safe_envs.envs.draws import merge_pins
from safe_envs.envs.episodes import Episodes
from safe_envs.envs.rewards import RewardFunction
from safe_envs.envs.single import NOT_FINITE, problem_for_env, read_actions, spaces_of
from safe_envs.envs.trails import RENDER_METADATA, Trails
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count, unknown


class PlantVectorEnv(gym.vector.VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `PlantEnv`, which documents the other arguments.

    A reset's pins take one value or one for each env, and hold through autoresets until the next
    reset of all envs. `options["reset_mask"]` resets only some. For a given seed the envs share
    the sequence of episodes that one `PlantEnv` would run.

    Args:
        num_envs: How many.
        autoreset_mode: Any of Gymnasium's three modes.
    """

    def __init__(
        self,
        num_envs: int = 1,
        problem: Problem | str | os.PathLike[str] | None = None,
        render_mode: str | None = None,
        sampling: str = "uniform",
        parameters: Mapping[str, Any] | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        reward: RewardFunction | None = None,
        **arguments: Any,
    ) -> None:
        self.num_envs = as_count(num_envs, "num_envs")
        self.problem = problem_for_env(problem, render_mode, parameters, arguments)
        try:
            self._mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = (mode.value for mode in AutoresetMode)
            raise unknown("autoreset_mode", autoreset_mode, modes) from None
        self.metadata = {**RENDER_METADATA, "autoreset_mode": self._mode}
        self.render_mode = render_mode
        self._episodes = Episodes(self.problem, self.num_envs, sampling, reward)
        self.single_observation_space, self.single_action_space = spaces_of(self.problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._fixed = parameters
        self._pins: Any = None
        self._started = False
        self._ended = np.zeros(self.num_envs, dtype=np.bool_)
        self._elapsed = np.zeros(self.num_envs, dtype=np.int64)
        self.trails = Trails(self.problem, render_mode, self.num_envs, self._episodes.layouts)

    @property
    def state(self) -> Floats:
        """A copy of the physical states, one to a row."""
        return self._episodes.states.copy()

    @property
    def reading(self) -> Floats:
        """The states as the sensor gave them, or the states themselves if there is none."""
        return self._episodes.readings.copy()

    @property
    def parameters(self) -> dict[str, Floats]:
        """The running episodes' true parameters, for analysis."""
        return self.problem.system.describe(self._episodes.points)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            super().reset(seed=as_count(seed, "seed", least=0))
            self._episodes.forget_draws()
        own = dict(options or {})
        mask = own.pop("reset_mask", None)
        chosen = np.ones(self.num_envs, dtype=np.bool_) if mask is None else np.array(mask)
        if chosen.dtype != np.bool_ or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must hold {self.num_envs} booleans")
        if not (self._started or chosen.all()):
            raise gym.error.ResetNeeded("reset all envs once before resetting some")
        pins = merge_pins(self._fixed, own) if mask is None or own else self._pins
        self._restart(chosen, pins or merge_pins(self._fixed, None))
        if mask is None:
            self._pins = pins
        self._started = True
        self._show(chosen)
        return self._episodes.observe(), masked(self._state_info(), chosen)

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        resetting = self._ended
        any_resetting = np.count_nonzero(resetting) > 0
        if not self._started or (any_resetting and self._mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("an env has no episode running: call reset()")
        actions = read_actions(actions, (self.num_envs, self.problem.action_size))
        if any_resetting:
            actions = np.where(resetting[:, None], 0.0, actions)
        if not np.isfinite(actions).all():
            raise InputError(NOT_FINITE)
        inputs = self.problem.inputs_from(actions)
        step = self._episodes.advance(inputs)
        self._elapsed += 1
        moved = ~resetting
        succeeded, failed = step.succeeded & moved, step.failed & moved
        ended = succeeded | failed
        self._ended = ended.copy()
        if any_resetting:
            self._restart(resetting, self._pins)
        everyone = moved | resetting
        info = masked({"cost": failed.astype(np.float64), "input": inputs}, moved)
        info |= masked(self._state_info(), everyone)
        if np.count_nonzero(ended):
            info |= masked({"is_success": succeeded}, ended)
            if self._mode is AutoresetMode.SAME_STEP:
                info = self._reset_in_step(ended, info)
        self._show(everyone)
        truncated = succeeded if self.problem.task.endless else ~everyone
        return self._episodes.observe(), step.rewards * moved, ended ^ truncated, truncated, info

    def _reset_in_step(self, ended: Bools, info: dict[str, Any]) -> dict[str, Any]:
        observations = self._episodes.observe()
        final = np.full(self.num_envs, None, dtype=object)
        for row in np.flatnonzero(ended):
            final[row] = observations[row]
        values = {key: value for key, value in info.items() if not key.startswith("_")}
        self._restart(ended, self._pins)
        return (
            masked({key: values[key].copy() for key in ("cost", "input")}, ~ended)
            | masked(self._state_info(), np.ones_like(ended))
            | masked({"final_obs": final, "final_info": masked(values, ended)}, ended)
        )

    def _restart(self, chosen: Bools, pins: Any) -> None:
        rows = np.flatnonzero(chosen)
        if len(rows):
            self._episodes.start(self.np_random, rows, pins)
            self._elapsed[rows] = 0
        self._ended = self._ended & ~chosen

    def _state_info(self) -> dict[str, Any]:
        elapsed, in_range = self._elapsed.copy(), self._episodes.in_range.copy()
        sensed = {} if self.problem.sensor is None else {"reading": self.reading}
        layout = self._episodes.layouts.info() if self._episodes.layouts else {}
        return {"state": self.state, "elapsed": elapsed, "in_range": in_range, **sensed, **layout}

    def _show(self, chosen: Bools) -> None:
        if self.render_mode is not None:
            episodes, fps = self._episodes, self.metadata["render_fps"]
            self.trails.extend(np.flatnonzero(chosen), episodes.states, episodes.steps, fps)

    def render(self) -> Any:
        return self.trails.frames(self.metadata["render_fps"])

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "trails"):
            self.trails.close()


def masked(values: dict[str, Any], mask: Bools) -> dict[str, Any]:
    """Gymnasium's vector info: beside each key, `_key` says which envs have it."""
    result = values.copy()
    for key in values:
        result["_" + key] = mask.copy()
    return result
