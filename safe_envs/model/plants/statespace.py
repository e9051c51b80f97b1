"""The matrices of python-control's and SciPy's state-space models. Neither library is imported."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_floats, require_shape


def read_models(models: Any, dt: Any) -> tuple[list[Floats], list[Floats], float | None, bool]:
    """Each model's `A` and `B`, the length of a step if known, and whether time is continuous."""
    each = list(models) if isinstance(models, list | tuple) else [models]
    if not each:
        raise InputError("models is empty: give a StateSpace, or a list of them")
    for model in each:
        if not all(hasattr(model, name) for name in ("A", "B", "dt")):
            raise InputError(
                f"models must be a StateSpace or a list of them, got {type(model).__name__}: "
                "convert it with control.ss(model) or model.to_ss(), which fix what its states are"
            )
    if dt is not None and (
        isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf
    ):
        raise InputError(f"dt must be a positive number, got {dt!r}")
    A, B = ([as_floats(getattr(model, name), name) for model in each] for name in "AB")
    for index in range(1, len(each)):
        require_shape(A[index], A[0].shape, f"models[{index}].A")
        require_shape(B[index], B[0].shape, f"models[{index}].B")
    _require_same_outputs(each)
    periods = [_period(model) for model in each]
    if all(period == 0 for period in periods):
        if dt is None:
            raise InputError("the model is in continuous time: give dt, the length of a step")
        return A, B, float(dt), True
    if 0 in periods:
        raise InputError("the models mix continuous and discrete time")
    stated = [period for period in (*periods, dt) if period is not None]
    if stated and not math.isclose(min(stated), max(stated), rel_tol=1e-9):
        raise InputError(
            f"the sampling periods differ, from {min(stated):g} to {max(stated):g}: models in "
            "discrete time must share one, and need no dt"
        )
    return A, B, float(stated[0]) if stated else None, False


def _require_same_outputs(models: list[Any]) -> None:
    """Only then do their states mean the same, and `A` and `B` hold all that tells them apart."""
    for name in "CD":
        first, *others = (np.asarray(getattr(model, name, 0.0), np.float64) for model in models)
        for index, own in enumerate(others, 1):
            if own.shape != first.shape or not np.allclose(own, first, rtol=1e-9, atol=0):
                raise InputError(
                    f"models[{index}].{name} differs from models[0].{name}, and only A and B are "
                    "used, so that difference would be lost. A realisation of a transfer function "
                    "often has its gain in C: write all models on the same states, with it in B"
                )


def _period(model: Any) -> float | None:
    """0 in continuous time; None in discrete time with no period stated."""
    if model.dt is not None:
        return None if model.dt is True else float(model.dt)
    # To SciPy None means continuous time, and to python-control either.
    if hasattr(model, "isdtime"):
        raise InputError("the model's timebase is None: make it with dt=0, dt=True or its period")
    return 0.0
