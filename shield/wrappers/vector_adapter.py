"""How the shield reads a vector of this project's envs: `adapters.OwnEnv`, on batches."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from safe_envs.envs.single import spaces_of
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError
from shield.certification.certificate import require_certificate_for
from shield.runtime.shield import Shield
from shield.wrappers import stack


class VectorAdapter:
    """Reads the states from the info, and checks that the envs do what the shield assumes."""

    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any], shield: Shield) -> None:
        self._env, self._shield, self._problem = env, shield, shield.certificate.problem
        if not (problems := problems_of(env)):
            raise InputError(
                "VectorShieldWrapper takes this project's envs: wrap another library's in "
                "ShieldWrapper before vectorising them"
            )
        for problem in problems:
            require_certificate_for(problem, shield.certificate)
        if env.single_action_space != spaces_of(self._problem)[1]:
            raise InputError(stack.ACTIONS_CHANGED)
        stack.require_time(self._problem, min(_each(env, stack.TIME_LIMIT), default=np.inf))
        self._seen = "state" if self._problem.sensor is None else "reading"  # A key of the info.
        self._steps, self._was_reset = np.zeros(env.num_envs, dtype=np.int64), False

    def after_reset(self, info: dict[str, Any], rows: Bools) -> Floats:
        self._steps[rows], self._was_reset = 0, True
        _require_clock(info, self._steps, rows)
        return np.array(entry(info, self._seen))

    def before_step(self, states: Floats) -> None:
        """A second reset, made below the shield, would not show on the envs' clocks."""
        if self._was_reset:
            self._was_reset, now = False, np.vstack(_each(self._env, self._seen))
            if not np.array_equal(now, states, equal_nan=True):
                raise InputError(stack.CLOCK_CHANGED)
        self._steps += 1

    def after_step(self, info: dict[str, Any], inputs: Floats, starting: Bools) -> Floats:
        self._steps[starting] = 0
        _require_clock(info, self._steps, True)
        self._require_applied(info, inputs, ~starting)
        return np.array(entry(info, self._seen))

    def last_states(self, final_info: dict[str, Any], inputs: Floats, ended: Bools) -> Floats:
        """Of episodes that were reset in the step that ended them. Call it before `after_step`."""
        _require_clock(final_info, self._steps, ended)
        self._require_applied(final_info, inputs, ended)
        return np.asarray(final_info[self._seen])

    def hazards(self, info: dict[str, Any]) -> Floats | None:
        return entry(info, "hazards") if self._problem.task.hazards else None

    def validity(self, info: dict[str, Any], ended: Bools | None) -> Any:
        is_valid = entry(info, "in_range")
        if ended is not None and np.count_nonzero(ended):
            outcome = self._problem.task.outcome(np.asfortranarray(info["state"]), self._steps)
            early = ended & ~np.logical_or(*outcome)
            if hazards := self._problem.task.hazards:
                early &= ~hazards.harms(info["state"], info["hazards"])
            if early.any():
                self._shield.warn_once(stack.ENDED_EARLY, stack.ENDED_EARLY)
                is_valid = is_valid & ~early
        return is_valid

    def _require_applied(self, info: dict[str, Any], inputs: Floats, rows: Bools) -> None:
        if count := np.count_nonzero(rows):
            applied = entry(info, "input")
            applied = applied if count == len(rows) else np.where(rows[:, None], applied, inputs)
            stack.require_applied(self._problem, np.asarray(applied), inputs)


def problems_of(env: gym.vector.VectorEnv[Any, Any, Any]) -> list[Problem]:
    """One problem for a native vector env, each env's for a generic one, and none if not ours."""
    found = _each(env, "problem")
    return found if all(isinstance(each, Problem) for each in found) else []


def _each(env: Any, name: str) -> list[Any]:
    """A native vector env's attribute, or each sub-env's. Nothing, unless all of them have it."""
    env = env.unwrapped
    if hasattr(env, "call"):
        return list(env.call(name)) if all(env.call("has_wrapper_attr", name)) else []
    return [getattr(env, name)] if hasattr(env, name) else []


def _require_clock(info: dict[str, Any], expected: Ints, rows: Bools | bool) -> None:
    entry(info, "state")
    if np.count_nonzero((entry(info, "elapsed") != expected) & rows):
        raise InputError(stack.CLOCK_CHANGED)


def entry(info: Any, key: str) -> Any:
    if not isinstance(info, dict) or key not in info:
        raise InputError(
            f"the shield needs info[{key!r}] as the envs give it: put DictInfoToList, or any other "
            "wrapper that changes the info, outside the shield"
        )
    return info[key]
