"""The funnel of a kept plan as boxes, for pictures."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.compiled import lean_kernel
from shield.methods.funnel import check
from shield.methods.funnel.check import HIGH, LOW, Funnel, Work
from shield.methods.funnel.kernels import Kept, scratch_for
from shield.methods.funnel.plans import Planner


def outline(planner: Planner, kept: Kept, row: int) -> Floats:
    """What is left of the row's funnel, (steps, side, n)."""
    work, last = scratch_for(planner).work, int(kept.last[row])
    boxes = np.empty((max(last + 1, 0), 2, len(planner.funnel.nominal)))
    work.plan[: len(boxes)] = kept.plans[row, : len(boxes)]
    _fill(planner.funnel, work, int(kept.rung[row]), boxes)
    # Where a plan comes to rest, its last point is the resting point and not a step of its own.
    return boxes[kept.lag[row] : len(boxes) - (kept.rest[row] >= 0)]


@lean_kernel
def _fill(funnel: Funnel, work: Work, rung: int, boxes: Floats) -> None:
    for lag in range(len(boxes)):
        check.widen(funnel, work, rung, lag)
        check.measure(funnel, work, lag)
        for axis in range(boxes.shape[2]):
            boxes[lag, LOW, axis] = work.values[axis] - work.spread[LOW, axis]
            boxes[lag, HIGH, axis] = work.values[axis] + work.spread[HIGH, axis]
        if lag + 1 < len(boxes):
            check.remember(funnel, work, lag)
