"""A shielded env in one line."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import gymnasium as gym
import numpy as np

from safe_envs.benchmarks.catalogue import BUILT_IN, env_id, load
from safe_envs.benchmarks.classic_control import GYMNASIUM_MODELS
from safe_envs.envs.single import PlantEnv
from safe_envs.model.problem import Problem
from safe_envs.model.simulator import Reader, Simulator, Writer, accessors
from safe_envs.model.task import Task
from safe_envs.support.arrays import Bools
from safe_envs.support.errors import InputError, as_count, as_probability
from shield.certification.cache import cached_certificate
from shield.certification.certificate import Certificate
from shield.wrappers.adapters import require_model_fits
from shield.wrappers.single import ShieldWrapper
from shield.wrappers.vector import VectorShieldWrapper
from shield.wrappers.vector_adapter import problems_of

_FOR_CERTIFY = (
    "method",
    "cells",
    "samples",
    "confidence",
    "target",
    "time_limit",
    "memory_limit",
    "backup",
)
_FOR_SHIELD = ("penalty", "observe_slack", "observe_estimate", "false_alarm_rate")
_FOR_VECTOR = ("vectorization_mode", "vector_kwargs", "autoreset_mode", "wrappers")


def make(
    id: str,
    *,
    probability: float | None = None,
    certificate: Certificate | None = None,
    task: Task | None = None,
    state: Reader | None = None,
    set_state: Writer | None = None,
    **arguments: Any,
) -> ShieldWrapper:
    """`gym.make`, under a shield. The first call certifies, and later ones read the cache.

    Args:
        id: One of our envs, or "CartPole-v1", "MountainCar-v0", "MountainCarContinuous-v0",
            "Pendulum-v1" or "Acrobot-v1". Any other env gets a fitted model, whose error is
            measured and not proven.
        probability: The promise: by default 1 for those five and for a fitted model that allows it,
            and else 0.95.
        certificate: To use in place of the cache's.
        task: What to fit a model for, on the env's state. "InvertedPendulum-v5" has its own.
        state: Reads that state, as for `Simulator.from_env`.
        set_state: Writes it.
        **arguments: `method`, `cells`, `samples`, `confidence`, `target`, `time_limit`,
            `memory_limit` and `backup` go to `certify`; `penalty`, `observe_slack`,
            `observe_estimate`, `false_alarm_rate` and `reset_options` to the wrapper; and the rest
            to Gymnasium.
    """
    name, promise = _read(id, probability)
    fitting = task, state, set_state
    if shielded := _fitted(name, probability, certificate, *fitting, arguments):
        with _made(gym.make, name, arguments) as env:
            return shielded(env)
    certified = _certifier(certificate, arguments)
    options = _take(arguments, (*_FOR_SHIELD, "reset_options"))
    with _made(gym.make, name, arguments) as env:
        if name in GYMNASIUM_MODELS:
            require_model_fits(name, env.unwrapped)
        problem = load(name) if name in GYMNASIUM_MODELS else cast(PlantEnv, env.unwrapped).problem
        return ShieldWrapper(env, certified(problem), promise, **options)


def make_vec(
    id: str,
    num_envs: int = 1,
    *,
    probability: float | None = None,
    certificate: Certificate | None = None,
    **arguments: Any,
) -> gym.vector.VectorEnv[Any, Any, Any]:
    """`gym.make_vec`, under a shield. `make` documents the arguments.

    Our envs are stepped and shielded in one array. Others are each shielded by themselves.
    """
    name, promise = _read(id, probability)
    num_envs = as_count(num_envs, "num_envs")
    task, state, set_state = (arguments.pop(key, None) for key in ("task", "state", "set_state"))
    vector = _take(arguments, _FOR_VECTOR)
    if fitted := _fitted(name, probability, certificate, task, state, set_state, arguments):
        return vector_of(name, fitted, num_envs=num_envs, **vector, **arguments)
    certified, options = _certifier(certificate, arguments), _take(arguments, _FOR_SHIELD)
    arguments |= {**vector, "num_envs": num_envs}
    if name in GYMNASIUM_MODELS:
        options |= _take(arguments, ["reset_options"])
        shielded = functools.partial(
            ShieldWrapper, certificate=certified(load(name)), probability=promise, **options
        )
        return vector_of(name, shielded, **arguments)
    if "reset_options" in arguments:
        raise InputError(
            "our vector envs take no reset_options: pin parameters=, or give reset(options=...)"
        )
    with _made(gym.make_vec, name, arguments) as envs:
        if not (problems := problems_of(envs)):
            raise _no_model(name)
        return VectorShieldWrapper(envs, certified(problems[0]), promise, **options)


def _fitted(
    name: str,
    probability: float | None,
    certificate: Certificate | None,
    task: Task | None,
    state: Reader | None,
    set_state: Writer | None,
    arguments: dict[str, Any],
) -> Callable[[Any], ShieldWrapper] | None:
    """What shields this env under a fitted model. None if it has a stated one."""
    is_asked = any(each is not None for each in (task, state, set_state))
    if not is_asked and (name in GYMNASIUM_MODELS or _is_ours(name)):
        return None
    own = _take(arguments, _FOR_CERTIFY)
    options = _take(arguments, (*_FOR_SHIELD, "reset_options"))
    if certificate is not None and (own or task):
        raise InputError(f"{', '.join(own) or 'task'} cannot change the certificate that was given")
    # Fitting moves its env about, so it gets one of its own.
    unseen = {key: each for key, each in arguments.items() if key != "render_mode"}
    with _made(gym.make, name, unseen) as env, contextlib.closing(env):
        if isinstance(env.unwrapped, PlantEnv):
            if is_asked:
                raise InputError(f"{name} has a model: a task of your own goes in its problem")
            arguments |= own | options
            return None
        certificate = certificate or _certificate_by_fit(name, env, task, state, set_state, own)
        if not isinstance(certificate, Certificate):
            raise InputError(f"certificate must come from certify or load, got {certificate!r}")
        if state is None and certificate.problem.sensor is None:
            env.reset(seed=0)
            state = accessors(env.unwrapped, None, None)[0]
    if probability is None:
        probability = 1.0 if certificate.summary()["start_bound"] == 1 else 0.95
    return functools.partial(
        ShieldWrapper, certificate=certificate, probability=probability, state=state, **options
    )


def _is_ours(name: str) -> bool:
    return name.rpartition(":")[2].startswith("safe_envs/")


def _certificate_by_fit(
    name: str, env: Any, task: Task | None, state: Any, set_state: Any, options: dict[str, Any]
) -> Certificate:
    from shield.fitting.envs import TASKS, certificate_for, contacts_of

    task = task or (TASKS.get(name) if state is None else None)
    try:
        simulator = Simulator.from_env(env, state=state, set_state=set_state)
    except InputError as error:
        raise error if task else _no_model(name) from None
    if task is None:
        raise InputError(f"{_no_model(name)}{contacts_of(simulator, env)}")
    return certificate_for(simulator, env, task, options)


class EachMasked(gym.vector.VectorWrapper):
    """A sync or async vector env, with the `action_masks()` of the envs within it."""

    env: Any

    def call(self, name: str, *arguments: Any, **named: Any) -> tuple[Any, ...]:
        return tuple(self.env.call(name, *arguments, **named))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return tuple(self.env.get_attr(name))

    def set_attr(self, name: str, values: Any) -> None:
        self.env.set_attr(name, values)

    def action_masks(self) -> Bools:
        return np.array(self.call("action_masks"))


def vector_of(name: str, outermost: Callable[[Any], Any], **arguments: Any) -> EachMasked:
    """Copies of one of Gymnasium's envs, each in a wrapper. `autoreset_mode` is as for ours."""
    mode = arguments.pop("vectorization_mode", None) or "sync"
    if getattr(mode, "value", mode) not in ("sync", "async"):
        raise InputError(f'{name} is shielded env by env: vectorization_mode is "sync" or "async"')
    vector = {
        **(arguments.pop("vector_kwargs", None) or {}),
        **_take(arguments, ["autoreset_mode"]),
    }
    wrappers = [*(arguments.pop("wrappers", None) or ()), outermost]
    envs: Any = gym.make_vec(
        name, vectorization_mode=mode, vector_kwargs=vector, wrappers=wrappers, **arguments
    )
    # Gymnasium writes the mode into metadata that all envs of a class share.
    envs.metadata = dict(envs.metadata)
    return EachMasked(envs)


def _read(id: Any, probability: float | None) -> tuple[str, float]:
    if not isinstance(id, str):
        raise InputError(
            f'id must be text, got {id!r}: a Problem goes in make("safe_envs/Custom-v0", problem=…)'
        )
    default = 1.0 if id in GYMNASIUM_MODELS else 0.95
    promise = default if probability is None else as_probability(probability, "probability")
    return env_id(id) if id in BUILT_IN else id, promise


def _take(arguments: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: arguments.pop(name) for name in names if name in arguments}


def _certifier(given: Certificate | None, arguments: dict[str, Any]) -> Callable[[Problem], Any]:
    options = _take(arguments, _FOR_CERTIFY)
    if given is not None and options:
        raise InputError(f"{', '.join(options)} cannot change the certificate that was given")
    # As part of the problem a backup is a tape, which the cache can tell from another.
    backup = options.pop("backup", None)
    return lambda problem: (
        given
        if given is not None
        else cached_certificate(problem if backup is None else problem.with_backup(backup), options)
    )


@contextlib.contextmanager
def _made(maker: Any, name: str, arguments: dict[str, Any]) -> Iterator[Any]:
    """The env, which is closed if the block fails."""
    try:
        env = maker(name, **arguments)
    except (gym.error.Error, ImportError) as error:
        if name in GYMNASIUM_MODELS or (name in gym.registry and name.startswith("safe_envs/")):
            raise
        raise InputError(f"{_no_model(name)}. Gymnasium cannot make it: {error}") from error
    try:
        yield env
    except BaseException:
        env.close()
        raise


def _no_model(name: str) -> InputError:
    known = ", ".join([*GYMNASIUM_MODELS, *map(env_id, (*BUILT_IN, "custom"))])
    return InputError(
        f"there is no model of {name!r}, and a shield needs one: give task= to fit it, or see the "
        f"manual's docs/own-plant.md to write it (known: {known})"
    )
