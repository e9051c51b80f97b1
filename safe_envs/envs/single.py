"""The Gymnasium environment."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safe_envs.benchmarks.catalogue import load
from safe_envs.envs.draws import merge_pins
from safe_envs.envs.episode import ActionMap, Episode
from safe_envs.envs.layouts import observed_size
from safe_envs.envs.rewards import RewardFunction
from safe_envs.envs.trails import RENDER_METADATA, Trails
from safe_envs.model.choices import Choices
from safe_envs.model.problem import OBSERVATION_LIMIT, Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, unknown

NOT_FINITE = "the action is NaN or infinite (a shield would replace it)"


class PlantEnv(gym.Env[Any, Any]):
    """A problem as an environment.

    Action: float32 in [-1, 1], mapped affinely onto the inputs' bounding box, then to the nearest
    admissible input. With `Choices`, the index of one.

    Observation: the state, with the problem's domain scaled to [-1, 1] and clipped at ±10; then
    the share of the horizon that is left. The parameters are never observed. With a sensor, its
    reading stands for the state, and is `info["reading"]`.

    Reward: +1 on success, -1 on failure, less the problem's running cost, plus its pay for being
    near its reference.

    Start: each reset draws the parameters, a constant disturbance and the state. The options
    `parameters`, `disturbance` and `state` pin them; `info["in_range"]` is False if that takes
    the first two outside what certificates assume. A narrowed problem is one plant: unless
    pinned or drawn from the "corners", its parameters stay at their nominal values.

    End: `terminated` on success or failure, the deadline included. A start that is already in the
    goal, or unsafe, ends on the first step without moving.

    An endless task has no time left to observe, and no +1. It is `truncated` after each `horizon`
    steps; stepping on with no reset continues the same episode.

    Hazards are drawn at each reset, clear of the start, unless the option `hazards` pins their
    centres; `info["hazards"]` has them. If they may move they wander. With no goal and no
    reference, the agent is paid to visit a disc, which is then drawn anew: 1 for reaching it, and 1
    for each half-width of the domain that it comes nearer. `info` has its centre as `goal`, and
    `goals_reached`. The observation ends with the disc and then the hazards, nearest first, as
    seen from the state.

    Info: `cost` (1.0 on the step that fails), `input` (as applied), `state` (physical),
    `elapsed` (steps since the reset), `in_range` and, on the last step, `is_success`.

    Args:
        problem: A `Problem`, a built-in name or the path of a TOML file.
        render_mode: "rgb_array" or "human".
        sampling: Draw parameters and disturbance "uniform"ly or from the "corners".
        parameters: Values to pin in every episode.
        reward: `function(states, inputs, successors)` on batches, in physical units. Its result
            is added to the ±1, in place of the running cost and the reference's pay.
        **arguments: Passed to a built-in problem, such as `rooms=20`.
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        problem: Problem | str | os.PathLike[str] | None = None,
        render_mode: str | None = None,
        sampling: str = "uniform",
        parameters: Mapping[str, Any] | None = None,
        reward: RewardFunction | None = None,
        **arguments: Any,
    ) -> None:
        self.problem = problem_for_env(problem, render_mode, parameters, arguments)
        self.render_mode = render_mode
        self.observation_space, self.action_space = spaces_of(self.problem)
        self._episode = Episode(self.problem, sampling, reward)
        self._actions, self._action_shape = ActionMap(self.problem), (self.problem.action_size,)
        self._fixed = parameters
        # What has reached the env itself, which a shield checks whatever wrappers lie between.
        self.running, self.elapsed = False, 0
        self.last_input: list[float] = self.problem.system.inputs.centre.tolist()
        layout = self._episode.layout
        self.trails = Trails(self.problem, render_mode, 1, layout.batch if layout else None)

    @property
    def state(self) -> Floats:
        """A copy of the physical state."""
        return np.array(self._episode.state)

    @property
    def reading(self) -> Floats:
        """The state as the sensor gave it, or the state itself if there is none."""
        return np.array(self._episode.reading)

    @property
    def hazards(self) -> Floats | None:
        """A copy of their centres, or None if the task has no hazards."""
        layout = self._episode.layout
        return layout.batch.centres[0].copy() if layout else None

    @property
    def in_range(self) -> bool:
        return self._episode.in_range

    @property
    def parameters(self) -> dict[str, Any]:
        """This episode's true parameters, for analysis."""
        named = self.problem.system.describe(self._episode.point)
        return {name: value.tolist() for name, value in named.items()}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            self._episode.forget_draws()
        self._episode.start(self.np_random, merge_pins(self._fixed, options))
        self.running, self.elapsed = True, 0
        return self._episode.observe(), self._show({})

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self.running:
            raise gym.error.ResetNeeded("no episode is running: call reset()")
        episode, given = self._episode, read_actions(action, self._action_shape).tolist()
        if not all(map(math.isfinite, given)):
            raise InputError(NOT_FINITE)
        inputs = self._actions.inputs_from(given)
        if episode.succeeded and self.problem.task.endless:
            episode.carry_on(self.np_random)
        reward = episode.advance(inputs)
        self.elapsed, self.last_input = self.elapsed + 1, inputs
        info: dict[str, Any] = {"cost": float(episode.failed), "input": np.array(inputs)}
        terminated = truncated = False
        if episode.succeeded or episode.failed:
            truncated = episode.succeeded and self.problem.task.endless
            self.running, terminated, info["is_success"] = (
                truncated,
                not truncated,
                episode.succeeded,
            )
        return episode.observe(), reward, terminated, truncated, self._show(info)

    def _show(self, info: dict[str, Any]) -> dict[str, Any]:
        episode = self._episode
        info["state"] = state = np.array(episode.state)
        info["elapsed"], info["in_range"] = self.elapsed, episode.in_range
        if self.problem.sensor is not None:
            info["reading"] = self.reading
        if episode.layout:
            info |= episode.layout.info()
        if self.render_mode is not None:
            steps = np.array([episode.steps])
            self.trails.extend([0], state[None], steps, self.metadata["render_fps"])
        return info

    def render(self) -> Any:
        frames = self.trails.frames(self.metadata["render_fps"])
        return frames and frames[0]

    def close(self) -> None:
        self.trails.close()


def problem_for_env(
    problem: Problem | str | os.PathLike[str] | None,
    render_mode: str | None,
    parameters: Mapping[str, Any] | None,
    arguments: dict[str, Any],
) -> Problem:
    """Load the problem, and check the constructor's other arguments against it."""
    if problem is None:
        raise InputError("this env needs problem=: a Problem, a built-in name or a TOML file")
    if render_mode is not None and render_mode not in RENDER_METADATA["render_modes"]:
        raise unknown("render_mode", render_mode, RENDER_METADATA["render_modes"])
    loaded = load(problem, **arguments)
    if parameters is not None:
        loaded.system.pin(loaded.system.nominal_point[None], parameters)
    return loaded


def spaces_of(problem: Problem) -> tuple[gym.spaces.Box, gym.Space[Any]]:
    """The observation space and the action space of one env."""
    limit = np.full(problem.reading_domain.dimension, OBSERVATION_LIMIT)
    sides = (-limit, limit) if problem.task.endless else (np.r_[-limit, 0], np.r_[limit, 1])
    layout = np.full(observed_size(problem), OBSERVATION_LIMIT)
    low, high = np.hstack([sides, [-layout, layout]]).astype(np.float32)
    if isinstance(problem.system.inputs, Choices):
        return gym.spaces.Box(low, high), gym.spaces.Discrete(len(problem.system.inputs.points))
    return gym.spaces.Box(low, high), gym.spaces.Box(-1, 1, (problem.system.input_dimension,))


def read_actions(actions: Any, shape: tuple[int, ...]) -> Floats:
    """Actions as float64. The last axis may be left out where there is one input."""
    try:
        array = np.asarray(actions, np.float64)
    except OverflowError:
        raise InputError("the action is too large for a float") from None
    except (TypeError, ValueError):
        raise InputError(f"the action must be an array of numbers, got {actions!r}") from None
    if array.shape == shape:
        return array
    if (*array.shape, 1) == shape:
        return array[..., None]
    raise InputError(f"the action has shape {array.shape}, expected {shape}")
