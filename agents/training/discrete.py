"""Discrete actions, masked by the shield."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from agents.training.settings import MAX_CHOICES
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count, as_floats
from shield.core.lattice import input_lattice
from shield.runtime.shield import Shield
from shield.wrappers.single import ShieldWrapper
from shield.wrappers.vector import VectorShieldWrapper
from shield.wrappers.vector_adapter import problems_of


class DiscreteActions(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Choose among fixed actions, with `action_masks()` for MaskablePPO.

    Over a `ShieldWrapper` there is one more choice, the last: the certified action of the moment.
    It is always allowed, so the mask is never empty. A choice that the mask forbids is corrected by
    the shield like any other action.

    Args:
        env: One of our envs, or any env under a `ShieldWrapper`.
        choices: At most this many actions, evenly spread over the inputs, or the actions
            themselves, one to a row. By default 21 for one input and up to 243 for more.
    """

    def __init__(self, env: gym.Env[Any, Any], choices: int | ArrayLike | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, choices=choices)
        gym.Wrapper.__init__(self, env)
        self._guard = _shield_wrapper(env)
        self.actions = _table_for(env, env.action_space, choices)
        self.action_space = gym.spaces.Discrete(len(self.actions) + (self._guard is not None))

    def action_masks(self) -> Bools:
        """Which choices the shield would pass unchanged."""
        if self._guard is None:
            return np.ones(len(self.actions), dtype=np.bool_)
        try:
            return np.append(self._guard.allowed(self.actions), True)
        except gym.error.ResetNeeded:
            # A vector env asks between episodes too, for an action that it then ignores.
            return np.ones(len(self.actions) + 1, dtype=np.bool_)

    def step(self, action: Any) -> Any:
        choice = _read_choices(action, (), self.action_space)
        if choice == len(self.actions):
            return self.env.step(self._guard.certified_action())
        return self.env.step(self.actions[choice].copy())


class VectorDiscreteActions(gym.vector.VectorWrapper):
    """`DiscreteActions` for our vector envs, bare or under a `VectorShieldWrapper`."""

    def __init__(
        self, envs: gym.vector.VectorEnv[Any, Any, Any], choices: int | ArrayLike | None = None
    ) -> None:
        super().__init__(envs)
        self._guard = _shield_wrapper(envs)
        self.actions = _table_for(envs, envs.single_action_space, choices)
        count = len(self.actions) + (self._guard is not None)
        self.single_action_space = gym.spaces.Discrete(count)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def action_masks(self) -> Bools:
        """Which choices the shield would pass unchanged, a row for each env."""
        if self._guard is None:
            return np.ones((self.num_envs, len(self.actions)), dtype=np.bool_)
        return allowed_choices(self._guard.shield, self._guard.state, self.actions)

    def step(self, actions: Any) -> Any:
        choices = _read_choices(actions, (self.num_envs,), self.single_action_space)
        chosen = self.actions.take(choices, axis=0, mode="clip")
        certified = choices == len(self.actions)
        if certified.any():
            guard = self._guard.shield
            inputs = guard.certified_input(self._guard.state)[certified]
            chosen[certified] = guard.certificate.problem.actions_from(inputs)
        return self.env.step(chosen)


class Unmasked(gym.vector.VectorWrapper):
    """For MaskablePPO on discrete actions with no shield."""

    def action_masks(self) -> Bools:
        return np.ones((self.num_envs, self.single_action_space.n), dtype=np.bool_)  # type: ignore[attr-defined]


def action_table(problem: Problem, most: Any) -> Any:
    """Float32 actions, evenly spread over the problem's inputs."""
    if most is None:
        most = 21 if problem.system.input_dimension == 1 else 243
    most = as_count(most, "choices", least=2, most=MAX_CHOICES)
    inputs = input_lattice(problem.system.inputs, most)
    kept = np.linspace(0, len(inputs) - 1, min(most, len(inputs))).round().astype(np.int64)
    return problem.actions_from(inputs[kept])


def allowed_choices(shield: Shield, states: Floats, table: Any) -> Bools:
    """The masks for a batch: the table's actions, then the certified one."""
    inputs = shield.certificate.problem.inputs_from(table.astype(np.float64))
    return np.column_stack([shield.margins(states, inputs) >= 0, np.ones(len(states), np.bool_)])


def _shield_wrapper(env: Any) -> Any:
    while env is not env.unwrapped:
        if isinstance(env, ShieldWrapper | VectorShieldWrapper):
            return env
        changes = isinstance(env, gym.ActionWrapper | gym.vector.VectorActionWrapper)
        if changes and _shield_wrapper(env.env) is not None:
            raise InputError(
                f"{type(env).__name__} changes actions on their way to the shield, so the masks "
                "would be wrong: put the discrete actions directly over the shield"
            )
        env = env.env
    return None


def _table_for(env: Any, space: Any, choices: Any) -> Any:
    if not isinstance(space, gym.spaces.Box):
        raise InputError(f"the env's actions must be continuous, got {space}")
    if choices is None or np.isscalar(choices):
        problems = problems_of(env) if isinstance(env, gym.vector.VectorEnv) else []
        problem = problems[0] if problems else getattr(env.unwrapped, "problem", None)
        if not isinstance(problem, Problem):
            raise InputError("for an env that is not ours, choices must list the actions")
        return action_table(problem, choices)
    table = as_floats(choices, "choices")
    table = table[:, None] if table.ndim == 1 else table
    if table.shape[1:] != space.shape or not len(table):
        raise InputError(f"choices has shape {table.shape}, expected (count, {space.shape[0]})")
    table = table.astype(space.dtype)
    if ((table < space.low) | (table > space.high)).any():
        raise InputError(f"choices must lie in the env's action space, {space}")
    return table


def _read_choices(actions: Any, shape: tuple[int, ...], space: Any) -> Any:
    choices = np.asarray(actions)
    fits = choices.dtype.kind in "iu" and choices.shape in (shape, (*shape, 1))
    if not fits or ((choices < 0) | (choices >= space.n)).any():
        each = f" for each of {shape[0]} envs" if shape else ""
        raise InputError(
            f"the action must be a whole number from 0 to {space.n - 1}{each}, got {actions!r}"
        )
    return choices.reshape(shape)
