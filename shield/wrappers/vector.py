"""The shield around a vector env."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from safe_envs.envs.single import read_actions, spaces_of
from safe_envs.envs.vector import masked
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate, require_certificate_for
from shield.runtime.shield import FALSE_ALARM_RATE, Shield
from shield.wrappers.adapters import inputs_for, require_applied, require_own_actions
from shield.wrappers.single import (
    checked_penalty,
    corrections,
    shield_info,
    slack_share,
    with_slack,
)


class VectorShieldWrapper(gym.vector.VectorWrapper):
    """`ShieldWrapper`, which documents the arguments, for a vector of this project's envs.

    It works in every autoreset mode. `info["shield"]` holds arrays; in same-step mode an episode's
    last values are under `info["final_info"]`. For other libraries' envs, wrap each one in
    `ShieldWrapper` before vectorising.
    """

    def __init__(
        self,
        env: gym.vector.VectorEnv[Any, Any, Any],
        certificate: Certificate,
        probability: float = 0.95,
        *,
        penalty: float = 0.0,
        observe_slack: bool = False,
        false_alarm_rate: float | None = FALSE_ALARM_RATE,
    ) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            raise InputError("VectorShieldWrapper takes a vector env; one env needs ShieldWrapper")
        super().__init__(env)
        self.shield = Shield(certificate, probability, false_alarm_rate=false_alarm_rate)
        for problem in _problems_of(env.unwrapped):
            require_certificate_for(problem, certificate)
        self._problem, self._penalty = certificate.problem, checked_penalty(penalty)
        require_own_actions(env.single_action_space, spaces_of(self._problem)[1])
        own_mode = getattr(env.unwrapped, "autoreset_mode", None)
        self._mode = AutoresetMode(own_mode or env.metadata["autoreset_mode"])
        self._observes_slack = observe_slack
        if observe_slack:
            self.single_observation_space = with_slack(env.single_observation_space)
            self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._states: Floats | None = None
        self._ended = np.zeros(self.num_envs, dtype=np.bool_)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")
        if self._states is None and mask is not None and not np.all(mask):
            raise gym.error.ResetNeeded("reset all envs once before resetting some")
        observations, info = self.env.reset(seed=seed, options=options and dict(options))
        if seed is not None:
            self.shield.forget_evidence()
        chosen = np.ones_like(self._ended) if mask is None else np.array(mask)
        if self._states is None or chosen.all():
            self._states = np.array(info["state"])
            self.shield.reset(self._states)
        else:
            self._states[chosen] = info["state"][chosen]
            self.shield.reset(self._states, chosen)
        self._ended = self._ended & ~chosen
        self._report(info, chosen, np.zeros_like(chosen), np.zeros(self.num_envs))
        return self._observations(observations), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        problem, guard, resetting = self._problem, self.shield, self._ended
        if self._states is None or (self._mode is AutoresetMode.DISABLED and resetting.any()):
            raise gym.error.ResetNeeded("an env has no episode running: call reset()")
        given = read_actions(actions, (self.num_envs, problem.system.input_dimension))
        proposed = inputs_for(problem, given)
        inputs, intervened = guard.filter(self._states, proposed, ~resetting)
        # The shield has moved on, so a step that raises cannot be tried again.
        self._states = None
        applied, correction = given.copy(), np.zeros(self.num_envs)
        rows = (intervened | resetting).nonzero()[0]
        applied[rows] = problem.actions_from(inputs[rows])
        correction[rows] = corrections(problem, proposed[rows], inputs[rows]) * intervened[rows]
        observations, rewards, terminated, truncated, info = self.env.step(applied)
        for own in (info, info.get("final_info", {})):
            if "input" in own:
                require_applied(
                    problem, np.where(own["_input"][:, None], own["input"], inputs), inputs
                )
        self._states, ended = np.array(info["state"]), terminated | truncated
        if self._mode is AutoresetMode.SAME_STEP and ended.any():
            self._close_episodes(info, ended, intervened, correction)
            starting, self._ended = ended, np.zeros_like(ended)
        else:
            starting, self._ended = resetting, ended
        if starting.any():
            guard.reset(self._states, starting)
        guard.observe(self._states)
        self._report(info, np.ones_like(ended), intervened & ~starting, correction * ~starting)
        rewards = rewards - self._penalty * correction if self._penalty else rewards
        return self._observations(observations), rewards, terminated, truncated, info

    def _close_episodes(
        self, info: dict[str, Any], ended: Bools, intervened: Bools, correction: Floats
    ) -> None:
        self.shield.observe(info["final_info"]["state"], ended)
        self._report(info["final_info"], ended, intervened, correction)
        if self._observes_slack:
            shares, final = slack_share(self.shield), info["final_obs"]
            for row in ended.nonzero()[0]:
                final[row] = np.append(final[row], shares[row]).astype(final[row].dtype)

    def _report(
        self, info: dict[str, Any], rows: Bools, intervened: Bools, correction: Floats
    ) -> None:
        own = shield_info(self.shield, intervened, correction, self._penalty, info["in_range"])
        info |= masked({"shield": masked(own, rows)}, rows)

    def _observations(self, observations: Any) -> Any:
        if not self._observes_slack:
            return observations
        return np.column_stack([observations, slack_share(self.shield)]).astype(observations.dtype)


def _problems_of(env: Any) -> list[Problem]:
    """One problem for a native vector env; each env's for Gymnasium's generic ones."""
    if hasattr(env, "problem"):
        return [env.problem]
    if hasattr(env, "call") and all(env.call("has_wrapper_attr", "problem")):
        return list(env.call("problem"))
    raise InputError(
        "VectorShieldWrapper takes this project's envs: wrap another library's in ShieldWrapper "
        "before vectorising them"
    )
