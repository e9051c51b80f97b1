"""A plant that can only be run."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model import mujoco_envs
from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.plants.uncertainty import parameters_from
from safe_envs.model.sets import Box, Polytope
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError

Reader = Callable[[Any], ArrayLike]
Writer = Callable[[Any, Floats], object]

_LONGEST_EPISODE = 1000  # So that what an env draws at reset shows, though it has no time limit.


class Simulator:
    """A plant's step as a black box, for `fit`.

    Args:
        step: `step(x, u, **parameters)` returns the next state, from plain numbers, by any means.
            It may draw noise, but may depend on nothing else.
        inputs: The admissible inputs: a `Box`, a `Polytope` or `Choices`.
        ranges: `(low, high)` for each uncertain parameter.
        constant: The names of the parameters that do not change within an episode, or True.
        periodic: `(low, high)` for each axis that wraps round, such as an angle.
        state_names: Shown in messages and on axes.
    """

    name = "simulator"
    stops: Box | None = None  # Where the plant is known to meet hard stops.

    def __init__(
        self,
        step: Callable[..., ArrayLike],
        inputs: InputSet,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        *,
        constant: bool | str | Collection[str] = False,
        periodic: Mapping[int, tuple[float, float]] | None = None,
        state_names: Sequence[str] = (),
    ) -> None:
        if not (callable(step) and isinstance(inputs, Box | Polytope | Choices)):
            raise InputError("a Simulator takes a function step(x, u), then the inputs' set")
        if not inputs.bounding_box.is_bounded:
            raise InputError("a simulator's inputs must be bounded")
        self.step, self.inputs, self.constant, self.periodic = step, inputs, constant, periodic
        self.parameters = parameters_from({} if ranges is None else ranges, {})
        self.state_names = tuple(state_names)

    @classmethod
    def from_env(
        cls, env: gym.Env[Any, Any], *, state: Reader | None = None, set_state: Writer | None = None
    ) -> Simulator:
        """The step of a Gymnasium env, which fitting will reset and move about.

        Box actions are the inputs, and discrete ones become `Choices` of their numbers.

        Args:
            env: With Box or Discrete actions.
            state: `state(unwrapped)` reads all of its state. By default that is MuJoCo's `qpos`
                and `qvel`, or else the attribute `state`.
            set_state: `set_state(unwrapped, x)` writes it.
        """
        return _EnvSimulator(env, state, set_state)

    def contacts(self) -> set[str]:
        """What is known to touch after the last step."""
        return set()

    def run(self, points: Floats, size: int) -> Floats:
        """The successor of each row `[x; u; parameters]`, where `x` has `size` entries."""
        names, found = [each.name for each in self.parameters], np.empty((len(points), size))
        end = size + self.inputs.dimension
        for row, point in enumerate(points):
            x, u, values = point[:size].copy(), point[size:end].copy(), point[end:].tolist()
            try:
                result = self.step(x, u, **dict(zip(names, values, strict=True)))
                result = np.asarray(result, dtype=np.float64).ravel()
            except InputError:
                raise
            except Exception as error:
                place = self._place(point, size)
                raise InputError(f"the simulator fails {place}: {error!r:.200}") from error
            if len(result) != size:
                raise InputError(f"the simulator returns {len(result)} values for {size} states")
            found[row] = result
        for point in points[~np.isfinite(found).all(axis=1)][:1]:
            raise InputError(
                f"the simulator gives NaN or infinity {self._place(point, size)}: keep the safe "
                "set clear of that"
            )
        return found

    def _place(self, point: Floats, size: int) -> str:
        return f"at x = {point[:size]}, u = {point[size : size + self.inputs.dimension]}"


class _EnvSimulator(Simulator):
    def __init__(self, env: Any, state: Reader | None, set_state: Writer | None) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(f"from_env takes one Gymnasium env, got {type(env).__name__}")
        self._env, self._unwrapped, self._steps, self._is_over = env, env.unwrapped, 0, False
        env.reset(seed=0)
        self._read, self._write = accessors(env.unwrapped, state, set_state)
        self._size = np.size(self._read(env.unwrapped))
        super().__init__(self._step, _inputs_of(env.action_space))
        self.name = env.spec.id if env.spec else type(env.unwrapped).__name__
        if self._read is mujoco_envs.read:
            self.state_names, self.stops = mujoco_envs.axes_of(env.unwrapped)

    def contacts(self) -> set[str]:
        own = self._unwrapped
        return mujoco_envs.contacts(own) if mujoco_envs.is_mujoco(own) else set()

    def _step(self, x: ArrayLike, u: ArrayLike) -> Floats:
        x, space = np.array(x, dtype=np.float64), self._env.action_space
        if x.size != self._size:
            raise InputError(f"the env's state has {self._size} entries, and the task {x.size}")
        if self._is_over:
            self._env.reset()
            self._steps = 0
        self._write(self._unwrapped, x)
        action = np.asarray(u).astype(space.dtype).reshape(space.shape)
        terminated, truncated = self._env.step(action[()])[2:4]
        self._steps += 1
        self._is_over = terminated or truncated or self._steps >= _LONGEST_EPISODE
        return np.array(self._read(self._unwrapped), dtype=np.float64)


def accessors(unwrapped: Any, state: Any, set_state: Any) -> tuple[Reader, Writer]:
    """The functions that read and write an env's state: those given, or its own."""
    if callable(state) and callable(set_state):
        return state, set_state
    if state is not None or set_state is not None:
        raise InputError("state and set_state go together: state(env), and set_state(env, x)")
    if mujoco_envs.is_mujoco(unwrapped):
        return mujoco_envs.read, mujoco_envs.write
    if hasattr(unwrapped, "state"):
        return _read_attribute, _write_attribute
    raise InputError(
        f"the state of {type(unwrapped).__name__} cannot be found: give state(env), which reads "
        "it from the unwrapped env, and set_state(env, x), which writes it"
    )


def _read_attribute(unwrapped: Any) -> Floats:
    return np.array(unwrapped.state, dtype=np.float64, ndmin=1)


def _write_attribute(unwrapped: Any, x: Floats) -> None:
    unwrapped.state = x


def _inputs_of(space: Any) -> InputSet:
    if isinstance(space, gym.spaces.Discrete):
        return Choices(space.start + np.arange(space.n, dtype=np.float64)[:, None])
    if not (isinstance(space, gym.spaces.Box) and space.low.ndim == 1 and space.is_bounded()):
        raise InputError(f"the env's actions must be Discrete or a bounded flat Box, got {space}")
    return Box(space.low.astype(np.float64), space.high.astype(np.float64))
