"""Certificates for envs that we have no model of."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safe_envs.files.problem_record import task_record
from safe_envs.model.sets import Box
from safe_envs.model.simulator import Simulator
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError
from shield.certification.cache import cached
from shield.certification.certificate import Certificate
from shield.fitting.simulators import certified
from shield.fitting.simulators.probing import Probe

_POLE_UP = Task(
    1000,
    Box([-np.inf, -0.2, -np.inf, -np.inf], [np.inf, 0.2, np.inf, np.inf]),
    Box([-0.01] * 4, [0.01] * 4),
)
# What these envs ask themselves, from their own starts.
TASKS = {"InvertedPendulum-v4": _POLE_UP, "InvertedPendulum-v5": _POLE_UP}
_STEPS_TO_TOUCH = 100


def certificate_for(
    simulator: Simulator, env: gym.Env[Any, Any], task: Task, options: Mapping[str, Any]
) -> Certificate:
    """From the cache, if the env's source and 2,500 of its steps are as they were."""
    if not isinstance(task, Task):
        raise InputError(f"task must be a Task, got {type(task).__name__}")
    probe = Probe(simulator, task, None, np.random.default_rng(0))
    survey = probe.survey()
    sources = [_source(kind) for kind in type(env.unwrapped).__mro__]
    key = [simulator.name, sources, survey.successors, task_record(task), dict(options)]
    return cached(key, lambda: certified(probe, survey, options))


def contacts_of(simulator: Simulator, env: gym.Env[Any, Any]) -> str:
    """A sentence on what comes to touch in a short run from a start, if anything does."""
    env.action_space.seed(0)
    env.reset(seed=0)
    seen = [simulator.contacts()]
    for _ in range(_STEPS_TO_TOUCH):
        is_over = any(env.step(env.action_space.sample())[2:4])
        seen.append(simulator.contacts())
        if is_over:
            break
    names = sorted(set.union(*seen) - set.intersection(*seen))
    return (
        f". But its contacts ({', '.join(names[:4])}) come and go, which no fitted model follows"
        * bool(names)
    )


def _source(kind: type) -> str:
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(kind)
    return kind.__qualname__
