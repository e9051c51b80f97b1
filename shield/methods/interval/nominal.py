"""The nominal model, which defines the actions, and how far the true plant strays from it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.grid import Grid
from shield.core.method import Unsuited
from shield.core.proof import ROUNDING


def nominal_model(system: System, parameters: Mapping[str, Any] | None) -> Floats:
    """`[A | B | offset]` at the named parameters, with the disturbance's centre in the offset."""
    point = system.pin(system.nominal_point[None], {} if parameters is None else parameters)
    if not system.covers(point).all():
        raise InputError(f"nominal must lie within the parameters' ranges, got {parameters!r}")
    model = np.array(system.matrices(point)[0])
    model[:, -1] += system.disturbance.bounding_box.centre
    if _is_singular(system.split(model)[0]):
        raise Unsuited(
            "the nominal A is singular, which the interval method does not allow: choose other "
            "nominal parameters"
        )
    return model


def _is_singular(A: Floats) -> bool:
    from scipy.linalg import matrix_balance

    # Balanced first, so that the units of the states do not matter.
    return bool(np.linalg.matrix_rank(matrix_balance(A)[0]) < len(A))


def epistemic_error(problem: Problem, nominal: Floats, low: Floats, high: Floats) -> Floats:
    """For each cell, a box around `x' - x̂' - η` over all parameters, inputs and disturbances.

    Like every array of boxes here, the result has shape (count, 2, n): low, then high.
    """
    system, disturbance = problem.system, problem.disturbance_box
    centre, radius = (low + high) / 2, (high - low) / 2
    least, most = np.full_like(low, np.inf), np.full_like(low, -np.inf)
    for A, B, offset in zip(*system.split(system.vertices - nominal), strict=True):
        middle, spread = centre @ A.T + offset, radius @ np.abs(A).T
        np.minimum(least, middle - spread - system.inputs.support(-B), out=least)
        np.maximum(most, middle + spread + system.inputs.support(B), out=most)
    return np.stack([least + disturbance.low, most + disturbance.high], axis=1)


def magnitude(problem: Problem, nominal: Floats, grid: Grid) -> Floats:
    """On each axis, more than the sizes of a successor's terms can add up to, noise aside."""
    extent = grid.extent(problem)
    largest = np.abs(problem.system.vertices).max(axis=0) + np.abs(nominal)
    return largest @ extent + extent[: len(nominal)] + problem.disturbance_box.extent


def rounding_margin(problem: Problem, nominal: Floats, grid: Grid) -> Floats:
    """On each axis, far more than float64 can lose while it computes a successor."""
    return ROUNDING * magnitude(problem, nominal, grid)


def grown(boxes: Floats, margin: Floats) -> Floats:
    return boxes + np.stack([-margin, margin])
