"""Gymnasium's own envs as agents meet them: their observations, rewards and ends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safe_envs.benchmarks.classic_control import GYMNASIUM_MODELS, read_state
from safe_envs.envs.episodes import Episodes, Step
from safe_envs.model.matching import difference
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints


def is_gymnasiums(problem: Problem) -> bool:
    """Whether this is the unchanged model of the env whose id is its name."""
    model = GYMNASIUM_MODELS.get(problem.name)
    return model is not None and not difference(model.build(), problem, also=("cost", "start box"))


def observations_of(name: str, states: Floats) -> Any:
    if name == "Pendulum-v1":
        states = np.column_stack([np.cos(states[:, 0]), np.sin(states[:, 0]), states[:, 1]])
    elif name == "Acrobot-v1":
        waves = [wave(states[:, joint]) for joint in (0, 1) for wave in (np.cos, np.sin)]
        states = np.column_stack([*waves, states[:, 2:]])
    return states.astype(np.float32)


def rewards_of(name: str, states: Floats, inputs: Floats, reached: Bools) -> Floats:
    """What the env pays for a step from `states`; `reached` is whether that ends at the goal."""
    if name == "Pendulum-v1":
        return np.asarray(-(np.square(states) @ [1, 0.1] + 0.001 * inputs[:, 0] ** 2))
    if name == "MountainCarContinuous-v0":
        return np.asarray(100 * reached - 0.1 * inputs[:, 0] ** 2)
    if name == "Acrobot-v1":
        return np.zeros(len(states)) + reached - 1
    return np.full(len(states), 1.0 if name == "CartPole-v1" else -1.0)


class Judged(gym.Wrapper[Any, Any, Any, Any]):
    """Adds `is_success` to the last step's info, by the env's own end wherever it has one."""

    def __init__(self, env: gym.Env[Any, Any], problem: Problem) -> None:
        super().__init__(env)
        self._problem, self._steps, self._has_left = problem, 0, False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._steps, self._has_left = 0, False
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        task, self._steps = self._problem.task, self._steps + 1
        if task.hold_from is not None and self._steps >= task.hold_from:
            state = self._problem.system.wrap(read_state(self.unwrapped))
            self._has_left |= not task.is_goal(state, state)
        if terminated or truncated:
            verdict = terminated if task.ends_at_goal else not (terminated or self._has_left)
            info = {**info, "is_success": bool(verdict)}
        return observation, reward, terminated, truncated, info


class RealEpisodes(Episodes):
    """Episodes of the env itself, from its own starts."""

    def __init__(self, problem: Problem, count: int) -> None:
        super().__init__(problem, count)
        self._envs = [
            Judged(gym.make(problem.name, disable_env_checker=True), problem) for _ in range(count)
        ]
        self._running = np.zeros(count, dtype=np.bool_)

    def start(
        self,
        rng: np.random.Generator,
        rows: Ints | None = None,
        pins: Mapping[str, Any] | None = None,
    ) -> None:
        for env, seed in zip(self._envs, rng.integers(2**32, size=len(self._envs)), strict=True):
            env.reset(seed=int(seed))
        self.steps[:], self._running[:] = 0, True
        self._read()

    def advance(self, inputs: Floats) -> Step:
        problem, count = self.problem, len(inputs)
        actions = problem.actions_from(inputs) if problem.is_discrete else inputs.astype(np.float32)
        rewards, succeeded, moving = (
            np.zeros(count),
            np.zeros(count, np.bool_),
            self._running.copy(),
        )
        for row in np.flatnonzero(moving).tolist():
            _, rewards[row], terminated, truncated, info = self._envs[row].step(actions[row])
            if terminated or truncated:
                self._running[row], succeeded[row] = False, info["is_success"]
        self.steps += moving
        self._read()
        return Step(rewards, succeeded, moving & ~self._running & ~succeeded)

    def _read(self) -> None:
        states = np.array([env.unwrapped.state for env in self._envs], dtype=np.float64)  # type: ignore[attr-defined]
        self.states[...] = self.problem.system.wrap(states)


class ModelEpisodes(Episodes):
    """Episodes of the env's model, whose parameters can be chosen, with the env's rewards."""

    def start(
        self,
        rng: np.random.Generator,
        rows: Ints | None = None,
        pins: Mapping[str, Any] | None = None,
    ) -> None:
        super().start(rng, rows, pins)
        self._has_failed = np.zeros(len(self.states), dtype=np.bool_)

    def advance(self, inputs: Floats) -> Step:
        states, task = self.states.copy(), self.problem.task
        _, succeeded, failed = super().advance(inputs)
        if task.hold_from is not None:
            # The env runs on after a failure, and to stop would spare the agent its costs.
            self._has_failed |= failed
            self._decided = self.steps >= task.horizon
            succeeded, failed = self._decided & ~self._has_failed, self._decided & self._has_failed
        return Step(rewards_of(self.problem.name, states, inputs, succeeded), succeeded, failed)
