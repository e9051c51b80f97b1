"""The wrappers between a shield and its env, and what they must not do.

A proof is about one input for each step of the plant, until the task is decided.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.proof import INPUT_ROUNDING

Transition = tuple[Any, Any, bool, bool, dict[str, Any]]

ACTIONS_CHANGED = "a wrapper changes the actions below the shield: put it outside the shield"
CLOCK_CHANGED = (
    "the env did not take exactly one step for each of the shield's: put a wrapper that repeats "
    "actions, skips frames, steps on reset or resets by itself outside the shield, and step and "
    "reset the env only through the shield"
)
UNLESS_MODELLED = (
    "The promise holds only if your model includes that wrapper, which the shield cannot tell, so "
    "no episode is marked valid. If it does, hide the wrapper within a gymnasium.Env of your own"
)
ENDED_EARLY = (
    "an episode was ended below the shield before its task was decided, so the promise does not "
    "hold: remove that time limit or end condition, or make it part of the task"
)
# Where Gymnasium's `TimeLimit` keeps its limit. Its spec tells it only for a registered env.
TIME_LIMIT = "_max_episode_steps"
# By name, so that stable-baselines3 need not be imported.
_RECORDERS = {"Monitor", "RecordEpisodeStatistics", "RecordVideo"}


class Tap(gym.Wrapper[Any, Any, Any, Any]):
    """Notes what passes it. It changes nothing, unless a shield sets `finish` for a step."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.elapsed, self.last_input = 0, np.zeros(0)
        self.finish: Callable[[Transition], Transition] | None = None

    @property
    def spec(self) -> Any:  # type: ignore[override]
        """A shield that is made from the spec puts in its own taps."""
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.elapsed = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Transition:
        self.elapsed, self.last_input = self.elapsed + 1, np.array(action)
        result = self.env.step(action)
        return result if self.finish is None else self.finish(result)


def wrappers_of(env: Any) -> Iterator[Any]:
    """From the outside in."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def tap_below(wrapper: Any) -> Tap:
    if not isinstance(wrapper, Tap) and not isinstance(wrapper.env, Tap):
        wrapper.env = Tap(wrapper.env)
    return wrapper if isinstance(wrapper, Tap) else wrapper.env  # type: ignore[no-any-return]


def is_recorder(wrapper: Any) -> bool:
    """Whether it keeps records by episode, and so must see each one end."""
    return any(kind.__name__ in _RECORDERS for kind in type(wrapper).__mro__)


def time_limit_of(env: gym.Env[Any, Any]) -> float:
    return min((vars(each).get(TIME_LIMIT) or np.inf for each in wrappers_of(env)), default=np.inf)


def require_time(problem: Problem, limit: float) -> None:
    if limit < problem.task.horizon:
        raise InputError(
            f"a time limit of {limit} steps below the shield cuts short a task of "
            f"{problem.task.horizon}: raise max_episode_steps, or certify a horizon of {limit}"
        )


def why_unfit(inputs: Box, space: Any) -> str | None:
    """Why an action space cannot take these inputs as they are, or None."""
    if not isinstance(space, gym.spaces.Box) or space.dtype not in (np.float32, np.float64):
        return f"the env's actions must be a Box of float32 or float64, or Discrete, got {space}"
    if space.shape != inputs.low.shape:
        return f"the env's action space has shape {space.shape}, expected {inputs.low.shape}"
    low, high = inputs.low.astype(space.dtype), inputs.high.astype(space.dtype)
    if (low < space.low).any() or (high > space.high).any():
        return (
            f"the problem's inputs, {inputs.low} to {inputs.high}, go beyond the env's actions, "
            f"{space.low} to {space.high}: the env could not apply them"
        )
    return None


def spans(inputs: Box, space: Any) -> bool:
    """Whether the inputs are the whole of an action space."""
    return not why_unfit(inputs, space) and np.allclose(
        [inputs.low, inputs.high], [space.low, space.high], atol=0
    )


def require_applied(problem: Problem, applied: Floats, certified: Floats) -> None:
    covered = INPUT_ROUNDING * problem.system.inputs.bounding_box.extent
    if applied.size != certified.size or applied.size != np.count_nonzero(
        np.abs(applied.reshape(certified.shape) - certified) <= covered
    ):
        raise InputError(ACTIONS_CHANGED)
