"""Whether one set of noise samples reaches further than another."""

from __future__ import annotations

import numpy as np
from scipy.special import betainccinv, betaincinv

from safe_envs.support.arrays import Floats

_FALSE_ALARMS = 1e-5
_NEGLIGIBLE = 1.1  # A ratio of two tails' masses.
_MOST_MIXED = 8  # Up to so many columns, their sums and differences are compared too.


def wider(first: Floats, second: Floats) -> str | None:
    """Where a tail of `first` is clearly heavier than that of `second`, if anywhere."""
    size, count = first.shape[1], len(second)
    scales = np.abs(first - np.median(first, axis=0)).mean(axis=0)
    scales = np.where(scales > 0, scales, 1.0)
    directions = {f"column {axis}": row for axis, row in enumerate(np.eye(size))}
    units = np.diag(1 / scales)
    for one, other in zip(*np.triu_indices(size if size <= _MOST_MIXED else 0, 1), strict=True):
        directions[f"the sum of columns {one} and {other}"] = units[one] + units[other]
        directions[f"the difference of columns {one} and {other}"] = units[one] - units[other]
    ranks = 2 ** np.arange(max(count // 3, 1).bit_length())
    level = _FALSE_ALARMS / (4 * len(directions) * len(ranks))
    most = betainccinv(ranks, count + 1 - ranks, level)
    for name, direction in directions.items():
        # A log's rounding moves a sample by up to half a step, and arithmetic by far less.
        axes = np.flatnonzero(direction)
        slack = sum(
            abs(direction[at]) * (_step(second[:, at]) / 2 + 1e-6 * scales[at]) for at in axes
        )
        heights = [np.sort(rows[:, axes] @ direction[axes]) for rows in (first, second)]
        for side, (own, others) in (("high", heights), ("low", [-each[::-1] for each in heights])):
            beyond = len(own) - np.searchsorted(own, others[-ranks] + slack, side="right")
            least = np.nan_to_num(betaincinv(beyond, len(own) + 1 - beyond, level)) * (beyond > 0)
            if (least > _NEGLIGIBLE * most).any():
                at = (least / most).argmax()
                return (
                    f"{name} is beyond one {side} level in {beyond[at] / len(own):.2%} of the "
                    f"draws, against {ranks[at] / count:.2%}"
                )
    return None


def _step(values: Floats) -> float:
    distinct = np.unique(values[:2000])
    return float(np.median(np.diff(distinct))) if 4 < len(distinct) < len(values[:2000]) else 0.0
