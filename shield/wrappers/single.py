"""The shield around one Gymnasium env."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_envs.envs.single import PlantEnv, read_actions
from safe_envs.model.matching import difference
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_floats, require_shape
from safe_envs.support.portable import Portable
from shield.certification.certificate import Certificate
from shield.core.proof import INPUT_ROUNDING
from shield.runtime.shield import FALSE_ALARM_RATE, Shield

_ACTIONS_CHANGED = "a wrapper changes the actions below the shield: put it outside the shield"


class ShieldWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Any agent in this env succeeds with at least the promised probability.

    `info["shield"]` holds, on reset too:

    - `promise`: `probability`, or the start's bound if that is lower.
    - `slack`: the probability that the agent may still gamble with.
    - `intervened`, `correction`: whether the action was replaced, and how far it moved, as a share
      of the action range. `penalty` is what that took off the reward.
    - `alarm`: this episode's transitions do not fit the model.
    - `valid`: nothing is known to break the promise's assumptions.

    Another library's env needs `state`. Its actions are taken as physical inputs. Its episode is
    truncated once the task is decided, at the latest at the horizon, since no later step is
    covered: `info["shield"]["truncated"]` is then True.

    Args:
        env: An env with Box actions.
        certificate: For the env's problem.
        probability: The promise to keep.
        state: Reads the physical state from the unwrapped env.
        problem: The model of another library's env, to check the certificate against.
        penalty: Taken off the reward for a correction across the whole action range.
        observe_slack: Append the slack, as a share of `1 - probability`, to the observation.
        false_alarm_rate: See `Shield`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        certificate: Certificate,
        probability: float = 0.95,
        *,
        state: Callable[[Any], ArrayLike] | None = None,
        problem: Problem | None = None,
        penalty: float = 0.0,
        observe_slack: bool = False,
        false_alarm_rate: float | None = FALSE_ALARM_RATE,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise InputError("ShieldWrapper takes one env; a vector env needs VectorShieldWrapper")
        if state is not None and not callable(state):
            raise InputError("state must be a function that takes the unwrapped env")
        self._read_state = None if state is None else Portable(state)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            certificate=certificate,
            probability=probability,
            state=self._read_state,
            problem=problem,
            penalty=penalty,
            observe_slack=observe_slack,
            false_alarm_rate=false_alarm_rate,
        )
        gym.Wrapper.__init__(self, env)
        self.shield = Shield(certificate, probability, false_alarm_rate=false_alarm_rate)
        self._problem, self._penalty = certificate.problem, checked_penalty(penalty)
        self._is_ours = isinstance(env.unwrapped, PlantEnv)
        if problem is not None:
            require_match(certificate, problem)
        if isinstance(env.unwrapped, PlantEnv):
            require_match(certificate, env.unwrapped.problem)
            require_own_actions(env.action_space, env.unwrapped.action_space)
        else:
            self._check_foreign()
        self._observes_slack = observe_slack
        if observe_slack:
            self.observation_space = with_slack(env.observation_space)
        self._state: Floats | None = None
        self._start: Floats
        self._steps = 0

    def _check_foreign(self) -> None:
        if self._read_state is None:
            raise InputError("another library's env needs state=, a function that reads its state")
        space, inputs = self.env.action_space, self._problem.system.inputs.bounding_box
        if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
            raise InputError(f"the env's actions must be a Box of float32 or float64, got {space}")
        require_shape(space.low, (inputs.dimension,), "the env's action space")
        low, high = inputs.low.astype(space.dtype), inputs.high.astype(space.dtype)
        if (low < space.low).any() or (high > space.high).any():
            raise InputError(
                f"the problem's inputs, {inputs.low} to {inputs.high}, go beyond the env's "
                f"actions, {space.low} to {space.high}: the env could not apply them"
            )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._state = None
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self.shield.forget_evidence()
        self._state, self._steps = self._physical(), 0
        self.shield.reset(self._state)
        self._start = self._state
        return self._observation(observation), self._info(info, False, 0.0)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        state, problem = self._running_state(), self._problem
        given = read_actions(action, (problem.system.input_dimension,))
        proposed = inputs_for(problem, given) if self._is_ours else given
        inputs, intervened = self.shield.filter(state, proposed)
        # The shield has moved on, so a step that raises cannot be tried again.
        self._state = None
        applied = given if self._is_ours and not intervened else self._action_for(inputs)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        if self._is_ours and info.get("input", inputs).tobytes() != inputs.tobytes():
            require_applied(problem, info["input"], inputs)
        state = self._physical()
        self.shield.observe(state)
        correction = float(corrections(problem, proposed, inputs)) if intervened else 0.0
        info = self._info(info, intervened, correction)
        if not self._is_ours:
            truncated = self._end_if_decided(state, terminated or truncated, info) or truncated
        if not (terminated or truncated):
            self._state = state
        if correction and self._penalty:
            reward = float(reward) - self._penalty * correction
        return self._observation(observation), reward, terminated, truncated, info

    def allowed(self, actions: ArrayLike) -> Bools:
        """Which of `actions`, one to a row, the next `step` would let through."""
        given = as_floats(actions, "actions")
        require_shape(given, (*given.shape[:1], self._problem.system.input_dimension), "actions")
        inputs = self._problem.inputs_from(given) if self._is_ours else given
        return self.shield.margins(self._running_state(), inputs) >= 0

    def certified_action(self) -> Any:
        """The certified controller's action for the next `step`."""
        return self._action_for(self.shield.certified_input(self._running_state()))

    def _end_if_decided(self, state: Floats, has_ended: bool, info: dict[str, Any]) -> bool:
        task, self._steps = self._problem.task, self._steps + 1
        succeeded, failed = task.outcome(self._start, 0)
        # A start can decide the task already, and the shield then guards no step.
        if not (succeeded or failed):
            succeeded, failed = task.outcome(state, self._steps)
        if succeeded or failed:
            info.setdefault("is_success", bool(succeeded))
            if not has_ended:
                info["shield"]["truncated"] = True
                self.shield.warn_once(
                    "truncated",
                    "the shield truncates episodes once the task is decided, at the latest after "
                    f"{self._problem.task.horizon} steps: the certificate covers no later step",
                )
        return bool(info["shield"]["truncated"])

    def _running_state(self) -> Floats:
        if self._state is None:
            raise gym.error.ResetNeeded("no episode is running: call reset()")
        # Read again, in case the caller has set the env's state since.
        return self._state if self._is_ours else self._physical()

    def _physical(self) -> Floats:
        env: Any = self.env.unwrapped
        if self._read_state is None:
            return env.state  # type: ignore[no-any-return]
        state = np.array(as_floats(self._read_state(env), "the state"), ndmin=1)
        require_shape(state, (self._problem.system.state_dimension,), "what state= returns")
        return state

    def _action_for(self, inputs: Floats) -> Any:
        if self._is_ours:
            return self._problem.actions_from(inputs)
        return inputs.astype(self.env.action_space.dtype)

    def _observation(self, observation: Any) -> Any:
        if not self._observes_slack:
            return observation
        return np.append(observation, slack_share(self.shield)).astype(observation.dtype)

    def _info(self, info: dict[str, Any], intervened: bool, correction: float) -> dict[str, Any]:
        in_range = not self._is_ours or bool(info.get("in_range", True))
        own = shield_info(self.shield, intervened, correction, self._penalty, in_range)
        if not self._is_ours:
            own["truncated"] = False
        return {**info, "shield": own}


def shield_info(
    guard: Shield, intervened: Any, correction: Any, penalty: float, in_range: Any
) -> dict[str, Any]:
    """`info["shield"]`: plain numbers for one env, and arrays for many."""
    alarm = guard.alarm
    return {
        "promise": guard.promise,
        "slack": guard.slack,
        "intervened": intervened,
        "correction": correction,
        "penalty": penalty * correction,
        "alarm": alarm,
        # `^ True` negates a bool and an array of them alike.
        "valid": in_range & (alarm ^ True) & guard.certificate.robust,
    }


def require_match(certificate: Certificate, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {type(problem).__name__}")
    if what := difference(certificate.problem, problem):
        raise InputError(
            f"the certificate is for another problem ({certificate.problem.name!r}, not "
            f"{problem.name!r}): they differ in their {what}"
        )


def require_own_actions(space: gym.Space[Any], own: gym.Space[Any]) -> None:
    if space != own:
        raise InputError(_ACTIONS_CHANGED)


def require_applied(problem: Problem, applied: Floats, certified: Floats) -> None:
    covered = INPUT_ROUNDING * problem.system.inputs.bounding_box.extent
    if (np.abs(applied - certified) > covered).any():
        raise InputError(_ACTIONS_CHANGED)


def checked_penalty(penalty: Any) -> float:
    if not isinstance(penalty, numbers.Real) or not 0 <= float(penalty) < math.inf:
        raise InputError(f"penalty must be a number of at least 0, got {penalty!r}")
    return float(penalty)


def inputs_for(problem: Problem, actions: Floats) -> Floats:
    """What our envs apply for `actions`; NaN for an action that is not finite."""
    if math.isfinite(np.vdot(actions, actions)):
        return problem.inputs_from(actions)
    finite = np.isfinite(actions)
    return np.where(finite, problem.inputs_from(np.where(finite, actions, 0.0)), np.nan)


def corrections(problem: Problem, proposed: Floats, applied: Floats) -> Any:
    """The largest move of any input as a share of its range; 1 for a proposal that is NaN."""
    width = np.maximum(2 * problem.system.inputs.bounding_box.radius, 1e-300)
    return (np.fmin(np.abs(applied - proposed), width) / width).max(axis=-1)


def with_slack(space: gym.Space[Any]) -> gym.spaces.Box:
    if not isinstance(space, gym.spaces.Box) or space.low.ndim != 1 or space.low.dtype.kind != "f":
        raise InputError(
            f"observe_slack needs observations that are a vector of floats, got {space}"
        )
    dtype = space.low.dtype.type
    return gym.spaces.Box(
        np.append(space.low, dtype(0)), np.append(space.high, dtype(1)), dtype=dtype
    )


def slack_share(guard: Shield) -> Any:
    """What `observe_slack` appends: the slack over `1 - probability`, at most 1."""
    return np.minimum(guard.slack / max(1 - guard.probability, 1e-12), 1.0)
