"""Stable-baselines3 models, built from settings and filled from plain arrays.

Nothing here unpickles: a model is rebuilt and given its weights, so that a run opens under other
versions of Python and the libraries.
"""

from __future__ import annotations

import contextlib
import io
import random
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecEnv

from agents.training.settings import Settings
from safe_envs.support.errors import InputError
from safe_envs.support.limits import require_memory

_CLASSES: dict[str, Any] = {
    "ppo": PPO,
    "sac": SAC,
    "td3": TD3,
    "maskable-ppo": MaskablePPO,
    "dqn": DQN,
}
_REPLAY_FIELDS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_generators_in_use = threading.RLock()


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Borrow the global random generators, which stable-baselines3 uses, and compute on one thread.

    So a result depends neither on the number of cores nor on runs in other threads, and the
    caller's own random numbers are not disturbed.
    """
    with _generators_in_use, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)


def build(settings: Settings, envs: VecEnv, seed: int) -> Any:
    options = dict(settings.hyperparameters)
    policy = {name: options.pop(name) for name in ("net_arch", "log_std_init") if name in options}
    if "ent_coef_init" in options:
        options["ent_coef"] = f"auto_{options.pop('ent_coef_init')!r}"
    if "action_noise" in options:
        deviation = np.full(envs.action_space.shape or (), options["action_noise"])
        options["action_noise"] = NormalActionNoise(0 * deviation, deviation)
    if settings.algorithm == "dqn":
        options["train_freq"] = 1
    if settings.tunes_penalty and "n_steps" in options:
        # At a constant rate the policy keeps swinging across the edge of what the shield allows.
        rate = options["learning_rate"]
        # Of the share that is left. With NumPy's function the model opens without this package.
        options["learning_rate"] = partial(np.interp, xp=[0.01, 0.5], fp=[0.02 * rate, rate])
    kept = options.get("buffer_size") or options["n_steps"] * envs.num_envs
    require_memory(
        4 * kept * (3 * np.prod(envs.observation_space.shape or ()) + 8),
        f"a buffer of {kept:,} steps",
        "lower buffer_size, n_steps or envs",
    )
    return _CLASSES[settings.algorithm](
        "MlpPolicy", envs, seed=seed, device="cpu", policy_kwargs=policy, **options
    )


def require_finite(model: Any) -> None:
    # Weights past 1e18 overflow float32 as soon as two are multiplied.
    if not all((each.abs() < 1e18).all() for each in model.policy.parameters()):
        raise InputError(
            f"training diverged by step {model.num_timesteps:,}: lower learning_rate or penalty"
        ) from None


def model_bytes(model: Any) -> bytes:
    """The model in stable-baselines3's own format."""
    file = io.BytesIO()
    model.save(file)
    return file.getvalue()


def fill(model: Any, saved: bytes, source: str) -> None:
    """Give `model` the weights and optimiser state from `model_bytes`."""
    try:
        _, parameters, variables = load_from_zip_file(
            io.BytesIO(saved), load_data=False, device="cpu"
        )
        model.set_parameters(parameters, exact_match=True, device="cpu")
        if isinstance(model, SAC) and model.log_ent_coef is not None:
            model.log_ent_coef.data.copy_((variables or {})["log_ent_coef"].data)
    except Exception as error:  # Torch reports a damaged file in many ways.
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{source}: damaged, or not this run's model: {reason}") from None


def replay_bytes(model: Any) -> bytes | None:
    """The filled part of an off-policy model's replay buffer."""
    buffer = getattr(model, "replay_buffer", None)
    if buffer is None:
        return None
    oldest_first = np.roll(np.arange(buffer.size()), -buffer.pos)
    file = io.BytesIO()
    np.savez(file, **{name: getattr(buffer, name)[oldest_first] for name in _REPLAY_FIELDS})
    return file.getvalue()


def fill_replay(model: Any, saved: bytes, source: str) -> None:
    buffer = model.replay_buffer
    try:
        with np.load(io.BytesIO(saved), allow_pickle=False) as arrays:
            size = len(arrays["rewards"])
            for name in _REPLAY_FIELDS:
                # Earlier runs have no timeouts, since our own envs never truncate.
                if name != "timeouts" or name in arrays:
                    getattr(buffer, name)[:size] = arrays[name]
    except Exception as error:
        raise InputError(f"{source}: damaged, or not this run's replay buffer: {error}") from None
    buffer.pos, buffer.full = size % buffer.buffer_size, size == buffer.buffer_size
