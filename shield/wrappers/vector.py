"""The shield around a vector env."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from safe_envs.envs.single import read_actions
from safe_envs.envs.vector import masked
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate
from shield.runtime.explanation import Explanation
from shield.runtime.shield import FALSE_ALARM_RATE, Shield
from shield.wrappers.actions import inputs_for, masks_of
from shield.wrappers.extras import Extras
from shield.wrappers.single import (
    checked_penalty,
    corrections,
    input_widths,
    shield_info,
    show_funnels,
)
from shield.wrappers.vector_adapter import VectorAdapter, entry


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
        observe_estimate: bool = False,
        false_alarm_rate: float | None = FALSE_ALARM_RATE,
    ) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            raise InputError("VectorShieldWrapper takes a vector env; one env needs ShieldWrapper")
        super().__init__(env)
        self.shield = Shield(certificate, probability, false_alarm_rate=false_alarm_rate)
        self._adapter = VectorAdapter(env, self.shield)
        self._problem, self._penalty = certificate.problem, checked_penalty(penalty)
        show_funnels(env, self.shield)
        own_mode = getattr(env.unwrapped, "autoreset_mode", None)
        self._mode = AutoresetMode(own_mode or env.metadata["autoreset_mode"])
        self._extras = Extras(self._problem, observe_estimate, observe_slack)
        if self._extras.count:
            self.single_observation_space = self._extras.space(env.single_observation_space)
            self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._states: Floats | None = None
        self._ended = np.zeros(self.num_envs, dtype=np.bool_)
        self._everyone = np.ones(self.num_envs, dtype=np.bool_)
        self._widths = input_widths(self._problem)

    @property
    def state(self) -> Floats:
        """A copy of the physical states, one to a row; with a sensor, of its readings."""
        if self._states is None:
            raise gym.error.ResetNeeded("an env has no episode running: call reset()")
        return self._states.copy()

    def action_masks(self) -> Bools:
        """Which discrete actions would pass unchanged, a row for each env. No row is empty."""
        return masks_of(self.shield, self.state, ~self._ended)

    def explain(self, actions: Any) -> list[Explanation]:
        """`Shield.explain`, for the next `step`."""
        given = read_actions(actions, (self.num_envs, self._problem.action_size))
        return list(self.shield.explain(self.state, inputs_for(self._problem, given), ~self._ended))

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")
        if self._states is None and mask is not None and not np.all(mask):
            raise gym.error.ResetNeeded("reset all envs once before resetting some")
        states, self._states = self._states, None
        observations, info = self.env.reset(seed=seed, options=options and dict(options))
        if seed is not None:
            self.shield.forget_evidence()
        chosen = np.ones_like(self._ended) if mask is None else np.array(mask)
        starts, hazards = self._adapter.after_reset(info, chosen), self._adapter.hazards(info)
        if states is None or chosen.all():
            self.shield.reset(states := starts, hazards=hazards)
        else:
            states[chosen] = starts[chosen]
            self.shield.reset(states, chosen, hazards=hazards)
        self._states = states
        self._ended = self._ended & ~chosen
        self._report(info, chosen, np.zeros_like(chosen), np.zeros(self.num_envs), None)
        return self._observations(observations), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        problem, shield, resetting = self._problem, self.shield, self._ended
        if self._states is None or (self._mode is AutoresetMode.DISABLED and resetting.any()):
            raise gym.error.ResetNeeded("an env has no episode running: call reset()")
        self._adapter.before_step(self._states)
        given = read_actions(actions, (self.num_envs, problem.action_size))
        proposed = inputs_for(problem, given)
        inputs, intervened = shield.filter(self._states, proposed, ~resetting)
        # The shield has moved on, so a step that raises cannot be tried again.
        self._states = None
        applied, correction = given.copy(), np.zeros(self.num_envs)
        if problem.is_discrete:
            applied = problem.actions_from(inputs)
        elif len(rows := (intervened | resetting).nonzero()[0]):
            applied[rows] = problem.actions_from(inputs.take(rows, axis=0))
        if len(rows := intervened.nonzero()[0]):
            correction[rows] = corrections(
                self._widths, proposed.take(rows, 0), inputs.take(rows, 0)
            )
        observations, rewards, terminated, truncated, info = self.env.step(applied)
        ended, everyone = terminated | truncated, self._everyone
        if self._mode is AutoresetMode.SAME_STEP and ended.any():
            self._close_episodes(info, ended, inputs, intervened, correction)
            starting, self._ended = ended, np.zeros_like(ended)
        else:
            starting, self._ended = resetting, ended
        going = ~starting
        self._states = self._adapter.after_step(info, inputs, starting)
        hazards = self._adapter.hazards(info)
        if np.count_nonzero(starting):
            intervened = intervened & going
            shield.reset(self._states, starting, hazards=hazards)
        shield.observe(self._states, hazards=hazards)
        self._report(info, everyone, intervened, correction * going, self._ended)
        rewards = rewards - self._penalty * correction if self._penalty else rewards
        return self._observations(observations), rewards, terminated, truncated, info

    def _close_episodes(
        self,
        info: dict[str, Any],
        ended: Bools,
        inputs: Floats,
        intervened: Bools,
        correction: Floats,
    ) -> None:
        last = entry(info, "final_info")
        states = self._adapter.last_states(last, inputs, ended)
        self.shield.observe(states, ended, hazards=self._adapter.hazards(last))
        self._report(last, ended, intervened, correction, ended)
        if self._extras.count:
            extras, final = self._extras.of(self.shield), info["final_obs"]
            for row in ended.nonzero()[0]:
                final[row] = np.append(final[row], extras[row]).astype(final[row].dtype)

    def _report(
        self,
        info: dict[str, Any],
        rows: Bools,
        intervened: Bools,
        correction: Floats,
        ended: Bools | None,
    ) -> None:
        is_valid = self._adapter.validity(info, ended)
        own = shield_info(self.shield, intervened, correction, self._penalty, is_valid)
        info |= masked({"shield": masked(own, rows)}, rows)

    def _observations(self, observations: Any) -> Any:
        return self._extras.added(self.shield, observations) if self._extras.count else observations
