"""A Gymnasium vector env behind stable-baselines3's own interface."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from safe_envs.support.arrays import Bools
from safe_envs.support.errors import InputError, as_count


class NativeVecEnv(VecEnv):
    """One of our vector envs, shielded or not, as a stable-baselines3 `VecEnv`.

    It steps all episodes in one array, where `DummyVecEnv` loops over envs. The envs share one
    seed, one dict of reset options and their attributes. `VecMonitor` adds episode statistics.

    Args:
        envs: Made with `autoreset_mode="SameStep"`, as stable-baselines3 resets that way.
        stagger: Truncate the envs' first episodes at times spread over this many steps. Under a
            shield no episode fails early, so all would else stay in step, and each short rollout
            would show one moment of the task. `info["staggered"]` marks these ends.
    """

    def __init__(self, envs: gym.vector.VectorEnv[Any, Any, Any], *, stagger: int = 0) -> None:
        if not isinstance(envs, gym.vector.VectorEnv):
            raise InputError(f"NativeVecEnv takes a vector env from gym.make_vec, got {envs!r}")
        if envs.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise InputError('NativeVecEnv needs an env made with autoreset_mode="SameStep"')
        self.envs = envs
        self._actions: Any = None
        self._stagger = as_count(stagger, "stagger", least=0)
        self._steps_to_cut = np.zeros(envs.num_envs, dtype=np.int64)  # 0: none is to come.
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        if isinstance(options, list):
            raise InputError("give one dict of options; a pin in it may hold a value for each env")
        super().set_options(options)

    def reset(self) -> Any:
        observations, info = self.envs.reset(seed=self._seeds[0], options=self._options[0] or None)
        self._reset_seeds()
        self._reset_options()
        self._steps_to_cut = np.arange(self.num_envs) * self._stagger // self.num_envs
        self.reset_infos = _by_env(info, np.ones(self.num_envs, dtype=np.bool_))
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        dones = terminated | truncated
        own = {key: value for key, value in info.items() if key not in ("final_obs", "final_info")}
        infos = _by_env(own, np.ones_like(dones))
        if dones.any():
            finals = _by_env(info["final_info"], dones)
            for row, final in zip(np.flatnonzero(dones).tolist(), finals, strict=True):
                self.reset_infos[row], infos[row] = infos[row], final
                final["terminal_observation"] = info["final_obs"][row]
        for each, cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            each["TimeLimit.truncated"] = cut_short
        if self._steps_to_cut.any():
            observations = self._cut_due_episodes(observations, dones, infos)
        return observations, rewards.astype(np.float32), dones, infos

    def _cut_due_episodes(self, observations: Any, dones: Bools, infos: list[Any]) -> Any:
        """Marks them in `dones` and `infos`, and returns the observations after their resets."""
        due = (self._steps_to_cut == 1) & ~dones
        self._steps_to_cut = np.maximum(self._steps_to_cut - 1, 0) * ~dones
        if not due.any():
            return observations
        observations = observations.copy()
        starts, info = self.envs.reset(options={"reset_mask": due.copy()})
        for row, own in zip(np.flatnonzero(due).tolist(), _by_env(info, due), strict=True):
            infos[row] |= {"TimeLimit.truncated": True, "staggered": True}
            infos[row]["terminal_observation"] = observations[row].copy()
            observations[row], dones[row], self.reset_infos[row] = starts[row], True, own
        return observations

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Any:
        return self.envs.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The attribute that all envs share, or each env's own `state` or `parameters`."""
        rows, generic = self._get_indices(indices), self._generic_owner(attr_name)
        if generic is not None:
            values = generic.call("get_wrapper_attr", attr_name)
            return [values[row] for row in rows]
        if attr_name in ("action_space", "observation_space"):
            attr_name = f"single_{attr_name}"
        value = getattr(self._owner(attr_name), attr_name)
        if attr_name == "state":
            return [value[row] for row in rows]
        if attr_name == "parameters":
            return [{name: each[row].tolist() for name, each in value.items()} for row in rows]
        return [value for _ in rows]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices, f"set {attr_name}")
        if (generic := self._generic_owner(attr_name)) is not None:
            generic.set_attr(attr_name, [value] * self.num_envs)
        else:
            setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method once. Each env gets its row of `action_masks`, else the whole result."""
        if method_name.endswith("_wrapper_attr"):
            return getattr(self, f"_{method_name}")(indices, *args, **kwargs)  # type: ignore[no-any-return]
        if (generic := self._generic_owner(method_name)) is not None:
            self._require_all(indices, f"call {method_name}")
            return list(generic.call(method_name, *args, **kwargs))
        method = getattr(self._owner(method_name), method_name)
        if method_name == "action_masks":
            masks = method(*args, **kwargs)
            return [masks[row] for row in self._get_indices(indices)]
        self._require_all(indices, f"call {method_name}")
        return [method(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        wrapped = any(isinstance(layer, wrapper_class) for layer in self._layers())
        return [wrapped for _ in self._get_indices(indices)]

    def _get_wrapper_attr(self, indices: VecEnvIndices, name: str) -> list[Any]:
        return self.get_attr(name, indices)

    def _has_wrapper_attr(self, indices: VecEnvIndices, name: str) -> list[bool]:
        return [self.has_attr(name) for _ in self._get_indices(indices)]

    def _set_wrapper_attr(
        self, indices: VecEnvIndices, name: str, value: Any, *, force: bool = True
    ) -> list[bool]:
        if is_set := force or self.has_attr(name):
            self.set_attr(name, value, indices)
        return [is_set for _ in self._get_indices(indices)]

    def _generic_owner(self, name: str) -> Any:
        """Gymnasium's sync or async vector env, if only the envs within it have this attribute."""
        inner: Any = self.envs.unwrapped
        is_within = hasattr(inner, "call") and not hasattr(self._owner(name), name)
        return inner if is_within and all(inner.call("has_wrapper_attr", name)) else None

    def _require_all(self, indices: VecEnvIndices, what: str) -> None:
        if list(self._get_indices(indices)) != list(range(self.num_envs)):
            raise InputError(f"cannot {what} for only some envs: they are one object")

    def _owner(self, name: str) -> Any:
        return next((layer for layer in self._layers() if hasattr(layer, name)), self.envs)

    def _layers(self) -> Iterator[Any]:
        layer = self.envs
        while isinstance(layer, gym.vector.VectorWrapper):
            yield layer
            layer = layer.env
        yield layer


def _by_env(info: dict[str, Any], rows: Bools) -> list[dict[str, Any]]:
    """Gymnasium's dict of masked arrays as one dict for each of the chosen rows."""
    infos: list[dict[str, Any]] = [{} for _ in range(np.count_nonzero(rows))]
    for key, value in info.items():
        if key.startswith("_"):
            continue
        if isinstance(value, dict):
            column = _by_env(value, rows)
        else:
            column = value[rows].tolist() if value.ndim == 1 else list(value[rows])
        present = info.get(f"_{key}", rows)[rows].tolist()
        for each, entry, has in zip(infos, column, present, strict=True):
            if has:
                each[key] = entry
    return infos
