"""How the shield reads and drives one env. A new kind of env is a new adapter here."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_envs.envs.single import PlantEnv
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_floats, require_shape
from shield.certification.certificate import require_certificate_for
from shield.core.proof import INPUT_ROUNDING
from shield.runtime.shield import Shield

StateReader = Callable[[Any], ArrayLike]
Transition = tuple[Any, Any, bool, bool, dict[str, Any]]
_ACTIONS_CHANGED = "a wrapper changes the actions below the shield: put it outside the shield"


class Adapter(ABC):
    """`state` is where the last reset or step led. `facts` are added to `info["shield"]`."""

    state: Floats

    def __init__(self, env: gym.Env[Any, Any], shield: Shield, reader: StateReader | None) -> None:
        self._env, self._shield, self._reader = env, shield, reader
        self._problem = shield.certificate.problem
        self.facts: dict[str, Any] = {}
        self._check()

    @abstractmethod
    def _check(self) -> None:
        """Refuse an env that cannot be what the certificate is about."""

    @abstractmethod
    def inputs_for(self, actions: Floats) -> Floats: ...

    @abstractmethod
    def action_for(self, inputs: Floats) -> Any: ...

    @abstractmethod
    def step(self, inputs: Floats, unchanged: Floats | None) -> Transition:
        """Apply `inputs`. `unchanged` is the agent's action, if the shield let it pass."""

    def start(self) -> None:
        self.state = self.read()
        self._shield.reset(self.state)

    def read(self) -> Floats:
        env: Any = self._env.unwrapped
        if self._reader is None:
            return env.state  # type: ignore[no-any-return]
        state = np.array(as_floats(self._reader(env), "the state"), ndmin=1)
        require_shape(state, (self._problem.system.state_dimension,), "what state= returns")
        return state


def adapter_for(env: gym.Env[Any, Any], shield: Shield, reader: StateReader | None) -> Adapter:
    return (OwnEnv if isinstance(env.unwrapped, PlantEnv) else ForeignEnv)(env, shield, reader)


class OwnEnv(Adapter):
    """One of this project's envs, which knows its problem and ends its own episodes."""

    def _check(self) -> None:
        own: Any = self._env.unwrapped
        require_certificate_for(own.problem, self._shield.certificate)
        require_own_actions(self._env.action_space, own.action_space)

    def inputs_for(self, actions: Floats) -> Floats:
        return inputs_for(self._problem, actions)

    def action_for(self, inputs: Floats) -> Any:
        return self._problem.actions_from(inputs)

    def step(self, inputs: Floats, unchanged: Floats | None) -> Transition:
        result = self._env.step(self.action_for(inputs) if unchanged is None else unchanged)
        if result[4].get("input", inputs).tobytes() != inputs.tobytes():
            require_applied(self._problem, result[4]["input"], inputs)
        self.state = self.read()
        return result


class ForeignEnv(Adapter):
    """Another library's env. Its actions are physical inputs, and it knows nothing of the task."""

    def _check(self) -> None:
        if self._reader is None:
            raise InputError("another library's env needs state=, a function that reads its state")
        space, inputs = self._env.action_space, self._problem.system.inputs.bounding_box
        if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
            raise InputError(f"the env's actions must be a Box of float32 or float64, got {space}")
        require_shape(space.low, (inputs.dimension,), "the env's action space")
        low, high = inputs.low.astype(space.dtype), inputs.high.astype(space.dtype)
        if (low < space.low).any() or (high > space.high).any():
            raise InputError(
                f"the problem's inputs, {inputs.low} to {inputs.high}, go beyond the env's "
                f"actions, {space.low} to {space.high}: the env could not apply them"
            )

    def inputs_for(self, actions: Floats) -> Floats:
        return actions

    def action_for(self, inputs: Floats) -> Any:
        return inputs.astype(self._env.action_space.dtype)

    def start(self) -> None:
        super().start()
        self._steps, self.facts["truncated"] = 0, False
        self._outcome = self._problem.task.outcome(self.state, 0)

    def step(self, inputs: Floats, unchanged: Floats | None) -> Transition:
        observation, reward, terminated, truncated, info = self._env.step(self.action_for(inputs))
        self.state, self._steps, task = self.read(), self._steps + 1, self._problem.task
        # A start can decide the task already, and the shield then guards no step.
        if not any(self._outcome):
            self._outcome = task.outcome(self.state, self._steps)
        if any(self._outcome):
            info = {"is_success": bool(self._outcome[0]), **info}
            if not (terminated or truncated):
                self.facts["truncated"] = truncated = True
                self._shield.warn_once(
                    "truncated",
                    "the shield truncates episodes once the task is decided, at the latest after "
                    f"{task.horizon} steps: the certificate covers no later step",
                )
        return observation, reward, terminated, truncated, info


def require_own_actions(space: gym.Space[Any], own: gym.Space[Any]) -> None:
    if space != own:
        raise InputError(_ACTIONS_CHANGED)


def require_applied(problem: Problem, applied: Floats, certified: Floats) -> None:
    covered = INPUT_ROUNDING * problem.system.inputs.bounding_box.extent
    if (np.abs(applied - certified) > covered).any():
        raise InputError(_ACTIONS_CHANGED)


def inputs_for(problem: Problem, actions: Floats) -> Floats:
    """What our envs apply for `actions`; NaN for an action that is not finite."""
    if math.isfinite(np.vdot(actions, actions)):
        return problem.inputs_from(actions)
    finite = np.isfinite(actions)
    return np.where(finite, problem.inputs_from(np.where(finite, actions, 0.0)), np.nan)
