"""The check of a plan against hazards, which is the same for every method of plans."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.model.hazards import Hazards
from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, short_loops

DISTANCE_PADDING = 1 + 1e-9  # For rounding.
_SPEED_PADDING = 1 + 1e-6  # So a move of exactly the stated speed is within it, however rounded.


class HazardLimits(NamedTuple):
    """`Hazards`, as kernels read them. They come from the task, and are never stored."""

    axes: Ints
    harmless: Floats  # (side, n), or no columns if no state is.
    radius: float
    speed: float

    @classmethod
    def of(cls, hazards: Hazards | None) -> HazardLimits:
        if hazards is None:
            return cls(np.zeros(0, dtype=np.int64), np.zeros((2, 0)), 0.0, 0.0)
        box, axes = hazards.harmless, np.array(hazards.axes, dtype=np.int64)
        harmless = np.zeros((2, 0)) if box is None else np.array([box.low, box.high])
        return cls(axes, harmless, hazards.radius, _SPEED_PADDING * hazards.speed)


NO_HAZARDS = HazardLimits.of(None)


@inner
def count_present(centres: Floats) -> int:
    """How many rows it takes to hold all that are not absent. With 0 the task has no hazards."""
    count = len(centres)
    while count and np.isinf(centres[count - 1, 0]):
        count -= 1
    return count


@short_loops
def hazard_met(limits: HazardLimits, centres: Floats, ranges: Floats, steps: int) -> int:
    """The first hazard that may harm a state within `ranges`, (side, n), at any time up to `steps`
    after it was at its centre; or -1."""
    is_harmless = limits.harmless.shape[1] > 0
    for axis in range(limits.harmless.shape[1]):
        is_harmless &= limits.harmless[0, axis] <= ranges[0, axis]
        is_harmless &= ranges[1, axis] <= limits.harmless[1, axis]
    if is_harmless:
        return -1
    reach = DISTANCE_PADDING * (limits.radius + steps * limits.speed)
    for hazard in range(len(centres)):
        square = 0.0
        for column in range(len(limits.axes)):
            axis, centre = limits.axes[column], centres[hazard, column]
            gap = max(ranges[0, axis] - centre, centre - ranges[1, axis], 0.0)
            square += gap * gap
        if not square >= reach * reach:
            return hazard
    return -1
