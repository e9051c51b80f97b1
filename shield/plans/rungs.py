"""The ladder of bounds that a method of plans may promise."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats

# Margins grow only with the root of the risk's logarithm, so a few rungs lose little.
_BOUNDS = (0.5, 0.8, 0.9, 0.95, 0.99, 0.999, 0.999999)
_ENDLESS_BOUNDS = (1 - 1e-9, 1 - 1e-12)  # A machine runs for millions of stretches.


def lost_to_unseen(unseen: float, horizon: int) -> float:
    """`1 - (1 - unseen)^horizon`: the chance that some step's noise lies beyond the samples."""
    return float(-np.expm1(horizon * np.log1p(-unseen))) if unseen < 1 else 1.0


def ladder(lost: float, endless: bool = False) -> Floats:
    """The bounds below 1, rising, if noise beyond the samples takes `lost` from any of them."""
    bounds = {*_BOUNDS, *(np.floor((1 - lost * share) * 1e6) / 1e6 for share in (1.02, 1.3, 2, 3))}
    bounds |= {*_ENDLESS_BOUNDS} if endless else set()
    highest = 1 - lost * 1.001 - 1e-12 * (not endless)
    return np.array(sorted(bound for bound in bounds if 0 < bound < highest))
