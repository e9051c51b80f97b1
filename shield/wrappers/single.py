"""The shield around one Gymnasium env."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_envs.envs.single import read_actions
from safe_envs.envs.trails import Trails
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_floats, require_shape
from safe_envs.support.portable import Portable
from shield.certification.certificate import Certificate, require_certificate_for
from shield.runtime.explanation import Explanation
from shield.runtime.shield import FALSE_ALARM_RATE, Shield
from shield.wrappers.actions import masks_of
from shield.wrappers.adapters import StateReader, adapter_for
from shield.wrappers.extras import Extras
from shield.wrappers.stack import Transition

_TELLING_CUTS = 10


class ShieldWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Any agent in this env succeeds with at least the promised probability.

    `info["shield"]` holds, on reset too:

    - `promise`: `probability`, or the start's bound if that is lower.
    - `status`: "guarding", "succeeded" or "unproven", as `Shield.status`.
    - `slack`: the probability that the agent may still gamble with.
    - `intervened`, `correction`: whether the action was replaced, and how far it moved, as a share
      of the action range. `penalty` is what that took off the reward.
    - `alarm`: this episode's transitions do not fit the model.
    - `valid`: nothing is known to break the promise's assumptions.
    - `measured`: only if the model is fitted, so that its error is measured and not proven.

    Another library's env needs `state`, unless `shield.make` knows it or the problem has a sensor,
    whose readings are then the env's observations. Its actions are taken as physical inputs or, if
    they are discrete, as the problem's `Choices` in order. Its episode is truncated once the task
    is decided, at the latest at the horizon, since no later step is covered:
    `info["shield"]["truncated"]` is then True. Under an endless task, an episode that was truncated
    may be stepped on.

    Wrappers that change actions, repeat steps or reset by themselves go outside the shield.

    Args:
        env: One of this project's envs, or another with Box or Discrete actions.
        certificate: For the env's problem.
        probability: The promise to keep.
        state: Reads the physical state from the unwrapped env.
        hazards: Reads the centres of the task's hazards from another library's unwrapped env.
        problem: The model of another library's env, to check the certificate against.
        penalty: Taken off the reward for a correction across the whole action range.
        observe_slack: Append the slack, as a share of `1 - probability`, to the observation.
        observe_estimate: Append, before that, the shield's estimate of the state, with the
            problem's domain scaled to [-1, 1].
        false_alarm_rate: See `Shield`.
        reset_options: Defaults for the options of every reset, a vector env's own included.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        certificate: Certificate,
        probability: float = 0.95,
        *,
        state: StateReader | None = None,
        hazards: StateReader | None = None,
        problem: Problem | None = None,
        penalty: float = 0.0,
        observe_slack: bool = False,
        observe_estimate: bool = False,
        false_alarm_rate: float | None = FALSE_ALARM_RATE,
        reset_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise InputError("ShieldWrapper takes one env; a vector env needs VectorShieldWrapper")
        for name, function in (("state", state), ("hazards", hazards)):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function that takes the unwrapped env")
        if not isinstance(reset_options, Mapping | None):
            raise InputError(f"reset_options must be a dict, got {reset_options!r}")
        self._reset_options = dict(reset_options or {})
        reader, hazards = (None if each is None else Portable(each) for each in (state, hazards))
        gym.utils.RecordConstructorArgs.__init__(
            self,
            certificate=certificate,
            probability=probability,
            state=reader,
            hazards=hazards,
            problem=problem,
            penalty=penalty,
            observe_slack=observe_slack,
            observe_estimate=observe_estimate,
            false_alarm_rate=false_alarm_rate,
            reset_options=self._reset_options,
        )
        gym.Wrapper.__init__(self, env)
        self.shield = Shield(certificate, probability, false_alarm_rate=false_alarm_rate)
        self._problem, self._penalty = certificate.problem, checked_penalty(penalty)
        if problem is not None:
            if not isinstance(problem, Problem):
                raise InputError(f"problem must be a Problem, got {type(problem).__name__}")
            require_certificate_for(problem, certificate)
        self._widths = input_widths(self._problem).tolist()
        self._adapter = adapter_for(env, self.shield, reader, hazards)
        show_funnels(env, self.shield)
        self._extras = Extras(self._problem, observe_estimate, observe_slack)
        if self._extras.count:
            self.observation_space = self._extras.space(env.observation_space)
        self._is_running = False
        self._longest = self._cuts = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._note_length()
        self._is_running = False
        if self._reset_options and isinstance(options, Mapping | None):
            options = {**self._reset_options, **(options or {})}
        if seed is not None:
            self.shield.forget_evidence()
        observation, info = self._adapter.reset(seed, options)
        self._is_running = True
        return self._observation(observation), self._info(info, False, 0.0)

    def step(self, action: Any) -> Transition:
        state, problem, adapter = self._running_state(), self._problem, self._adapter
        given = read_actions(action, (adapter.action_size,))
        proposed = adapter.proposal_for(given)
        inputs, intervened = self.shield.filter(state, proposed, hazards=adapter.hazards())
        # The shield has moved on, so a step that raises cannot be tried again.
        self._is_running = False
        result = adapter.step(inputs, None if intervened or problem.is_discrete else given)
        observation, reward, terminated, truncated, info = result
        self.shield.observe(adapter.state, hazards=adapter.hazards())
        self._is_running = not (terminated or (truncated and not problem.task.endless))
        correction = self._correction(proposed, inputs) if intervened else 0.0
        info = self._info(info, intervened, correction)
        if correction and self._penalty:
            reward = float(reward) - self._penalty * correction
        return self._observation(observation), reward, terminated, truncated, info

    def _correction(self, proposed: Any, applied: Floats) -> float:
        """`corrections` for one input."""
        largest = 0.0
        for old, new, width in zip(proposed, applied.tolist(), self._widths, strict=True):
            largest = max(largest, abs(new - old) / width if abs(new - old) < width else 1.0)
        return float(largest)

    def allowed(self, actions: ArrayLike) -> Bools:
        """Which of `actions`, one to a row, the next `step` would let through."""
        given = as_floats(actions, "actions")
        given = given[:, None] if self._problem.is_discrete and given.ndim == 1 else given
        require_shape(given, (*given.shape[:1], self._adapter.action_size), "actions")
        return self.shield.margins(self._running_state(), self._adapter.inputs_for(given)) >= 0

    def explain(self, action: Any) -> Explanation:
        """Whether the next `step` would let `action` through and, if not, why. Nothing moves."""
        proposed = self._adapter.proposal_for(read_actions(action, (self._adapter.action_size,)))
        return self.shield.explain(self._running_state(), proposed)  # type: ignore[no-any-return]

    def action_masks(self) -> Bools:
        """Which discrete actions the next `step` would let through. There is always one."""
        if not self._is_running and isinstance(self.action_space, gym.spaces.Discrete):
            # A vector env asks between episodes too, for an action that it then ignores.
            return np.ones(self.action_space.n, dtype=np.bool_)
        return masks_of(self.shield, self._running_state())

    def certified_action(self) -> Any:
        """The certified controller's action for the next `step`."""
        return self._adapter.action_for(self.shield.certified_input(self._running_state()))

    def _note_length(self) -> None:
        """A time limit outside the shield shows only as resets, always at the longest length."""
        steps = self._adapter.steps
        if steps > self._longest:
            self._longest, self._cuts = steps, 0
        self._cuts += self._is_running and steps == self._longest > 1
        if self._cuts == _TELLING_CUTS and self._problem.task.goal:
            self.shield.warn_once(
                "cut",
                f"episodes keep being reset after {steps} steps, but the promise is to reach the "
                f"goal within {self._problem.task.horizon}: raise the time limit outside the "
                f"shield, or certify a horizon of {steps}",
            )

    def _running_state(self) -> Floats:
        if not self._is_running:
            raise gym.error.ResetNeeded(
                "no episode is running: call reset(), or put Autoreset outside the shield"
            )
        return self._adapter.current_state()

    def _observation(self, observation: Any) -> Any:
        return self._extras.added(self.shield, observation) if self._extras.count else observation

    def _info(self, info: dict[str, Any], intervened: bool, correction: float) -> dict[str, Any]:
        own = shield_info(
            self.shield, intervened, correction, self._penalty, self._adapter.is_valid
        )
        own.update(self._adapter.facts)
        return {**info, "shield": own}


def shield_info(
    shield: Shield, intervened: Any, correction: Any, penalty: float, is_valid: Any
) -> dict[str, Any]:
    """`info["shield"]`: plain numbers for one env, and arrays for many."""
    alarm = shield.alarm
    return {
        "promise": shield.first_promise,
        "status": shield.status,
        "slack": shield.slack,
        "intervened": intervened,
        "correction": correction,
        "penalty": penalty * correction,
        "alarm": alarm,
        # `^ True` negates a bool and an array of them alike.
        "valid": is_valid & (alarm ^ True) & (shield.certificate.robust and not shield.is_doubted),
    }


def show_funnels(env: Any, shield: Shield) -> None:
    """Let one of this project's envs render what the shield keeps in reserve."""
    if isinstance(trails := getattr(env.unwrapped, "trails", None), Trails):
        trails.funnel_of = functools.partial(_funnel_of, shield)


def _funnel_of(shield: Shield, row: int) -> Floats:
    return shield.guard.funnel(row) if hasattr(shield, "guard") else np.empty(0)


def checked_penalty(penalty: Any) -> float:
    if not isinstance(penalty, numbers.Real) or not 0 <= float(penalty) < math.inf:
        raise InputError(f"penalty must be a number of at least 0, got {penalty!r}")
    return float(penalty)


def input_widths(problem: Problem) -> Floats:
    return np.maximum(2 * problem.system.inputs.bounding_box.radius, 1e-300)


def corrections(widths: Floats, proposed: Floats, applied: Floats) -> Any:
    """The largest move of any input as a share of its range; 1 for a proposal that is NaN."""
    return (np.fmin(np.abs(applied - proposed), widths) / widths).max(axis=-1)
