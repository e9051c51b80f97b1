"""The funnel of a kept plan as boxes, for pictures."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.compiled import lean_kernel
from shield.methods.funnel import check
from shield.methods.funnel.check import HIGH, LOW, Funnel, Scratch
from shield.methods.funnel.planner import Planner
from shield.plans.backup import NO_REST, BackupPlans


def outline(planner: Planner, kept: BackupPlans, row: int) -> Floats:
    """What is left of the row's funnel, (steps, side, n)."""
    scratch, last = planner.scratch(), int(kept.last[row])
    boxes = np.empty((max(last + 1, 0), 2, len(planner.funnel.nominal)))
    scratch.plan[: len(boxes)] = kept.plans[row, : len(boxes)]
    scratch.estimate[:] = planner.funnel.estimate_errors[kept.rung[row], -1]
    _fill(planner.funnel, scratch, int(kept.rung[row]), boxes)
    # Where a plan comes to rest, its last point is the resting point and not a step of its own.
    return boxes[kept.lag[row] : len(boxes) - (kept.rest[row] != NO_REST)]


@lean_kernel
def _fill(funnel: Funnel, scratch: Scratch, rung: int, boxes: Floats) -> None:
    for lag in range(len(boxes)):
        check.fill_error_bounds(funnel, scratch, rung, lag)
        check.evaluate_rows(funnel, scratch, lag)
        for axis in range(boxes.shape[2]):
            boxes[lag, LOW, axis] = scratch.values[axis] - scratch.spread[LOW, axis]
            boxes[lag, HIGH, axis] = scratch.values[axis] + scratch.spread[HIGH, axis]
        if lag + 1 < len(boxes):
            check.record_model_error(funnel, scratch, lag)
