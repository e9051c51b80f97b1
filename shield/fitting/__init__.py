"""Fitting a model to a simulator or a log, and finding a region where it can be certified."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.log import Log
from safe_envs.model.sets import Box, Polytope
from safe_envs.model.simulator import Simulator
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError, as_count
from shield.certification.certificate import Certificate
from shield.fitting.logs import from_log
from shield.fitting.simulators import from_simulator


def certified_fit(
    source: Any,
    task: Task,
    inputs: InputSet | None = None,
    every: int = 1,
    lags: int | None = None,
    seed: int = 0,
    reading: Mapping[str, Any] | None = None,
) -> Certificate:
    """The certificate of what `safe_envs.fit` returns. `reading` says how to read a file."""
    if not isinstance(source, Simulator | Log | str | os.PathLike):
        raise InputError(
            f"fit takes a Simulator, a Log or a log's path, got {type(source).__name__}: an env "
            "goes in Simulator.from_env, and a function in Simulator"
        )
    if not isinstance(task, Task):
        raise InputError(f"task must be a Task, got {type(task).__name__}")
    if not isinstance(inputs, Box | Polytope | Choices | None):
        raise InputError(f"inputs must be a Box, a Polytope or Choices, got {inputs!r:.60}")
    every, rng = as_count(every, "every"), np.random.default_rng(as_count(seed, "seed", least=0))
    given = {name: value for name, value in (reading or {}).items() if value is not None}
    for name in given if isinstance(source, Simulator | Log) else ():
        raise InputError(f"{name} is for a log file")
    if not isinstance(source, Simulator):
        return from_log(source, task, inputs, every, lags, rng, given)
    if every != 1 or lags is not None:
        raise InputError("every and lags are for a log: a simulator's step is the model's")
    return from_simulator(source, task, inputs, rng)
