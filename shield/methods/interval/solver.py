"""The method from end to end."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, as_probability
from shield.methods.interval.abstraction import abstract
from shield.methods.interval.intervals import transitions
from shield.methods.interval.iteration import value_iteration
from shield.methods.interval.merging import as_radius, merge
from shield.methods.interval.proof import MAX_SAMPLES, IntervalProof


def solve(
    problem: Problem,
    samples: Floats,
    risk: float,
    *,
    cells: Any = None,
    nominal: Mapping[str, Any] | None = None,
    targets: Any = None,
    merge_radius: float | None = None,
) -> IntervalProof:
    """Build the interval MDP and solve it.

    Args:
        problem: What to certify.
        samples: Independent noise samples, one to a row.
        risk: The probability, over the samples, that any interval may be wrong.
        cells: Cells on each axis; by default the problem's first partition.
        nominal: The nominal model's parameters by name, such as `{"mass": 0.9}`.
        targets: Half-widths (one number, or one for each axis) of a target about every cell's
            centre; or a `Box`; or a list of such half-widths and Boxes.
        merge_radius: Only samples this close are merged; 0 for none. By default a small share of
            a cell on each axis.
    """
    rows, dimension = as_floats(samples, "samples"), problem.system.state_dimension
    if rows.ndim != 2 or rows.shape[1] != dimension:
        raise InputError(f"samples has shape {rows.shape}, expected (N, {dimension})")
    as_count(len(rows), "the number of samples", most=MAX_SAMPLES)
    risk, radius = as_probability(risk, "risk", closed=False), as_radius(merge_radius)

    abstraction = abstract(problem, cells, nominal, targets, np.ptp(rows, axis=0))
    noise = merge(rows, radius, abstraction.grid)
    model = transitions(abstraction, noise, risk)
    uses = np.bincount(abstraction.enabled, minlength=len(abstraction.targets))
    size = int(uses @ np.diff(model.starts))
    return IntervalProof(abstraction, noise, risk, value_iteration(abstraction, model), size)
