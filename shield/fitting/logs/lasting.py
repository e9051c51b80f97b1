"""How much of a model's held-out error is not noise. An agent can steer to that part, and stay.

Each function gives a size for each reading, from residuals with a row for each step.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from safe_envs.support.arrays import Floats, Ints

_EDGES = (0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98)
_FEWEST_IN_BIN, _MOST_NEIGHBOURS = 10, 5000
_CHANCE = 2.0  # Standard errors that are taken off a mean.


def slow_part(residuals: Floats, stretches: Ints, horizon: int) -> Floats:
    """The largest mean over any window of one stretch, less what noise would give."""
    sums = np.vstack([np.zeros(residuals.shape[1]), residuals.cumsum(axis=0)])
    deviation, found, width = residuals.std(axis=0), np.zeros(residuals.shape[1]), 16
    while width <= max(horizon, 16):
        starts = np.flatnonzero(
            stretches[width - 1 :] == stretches[: max(len(stretches) - width + 1, 0)]
        )
        if not len(starts):
            break
        means = abs(sums[starts + width] - sums[starts]).max(axis=0) / width
        chance = np.sqrt(2 * np.log(1 + len(starts) / width) / width) * deviation
        found, width = np.maximum(found, means - chance), 2 * width
    return found


def part_by_range(residuals: Floats, signals: Floats) -> Floats:
    """The largest mean within some range of one signal, as friction gives for the speed."""
    deviation, found = residuals.std(axis=0), np.zeros(residuals.shape[1])
    for signal in signals.T:
        bins = np.quantile(signal, _EDGES).searchsorted(signal)
        counts = np.bincount(bins)[:, None]
        sums = np.column_stack([np.bincount(bins, own) for own in residuals.T])
        sums, counts = (each[counts[:, 0] >= _FEWEST_IN_BIN] for each in (sums, counts))
        excess = abs(sums) / counts - _CHANCE * deviation / np.sqrt(counts)
        found = np.maximum(found, excess.max(axis=0, initial=0))
    return found


def part_by_neighbours(residuals: Floats, points: Floats, folds: Ints) -> Floats:
    """What the state explains in any way: steps of different folds that start alike err alike.

    Their correlation is the share of the variance that is explained. As it nears 1, all of the
    worst error is.
    """
    halves = [np.flatnonzero(folds % 2 == side) for side in (0, 1)]
    own, other = (rows[:: len(rows) // _MOST_NEIGHBOURS + 1] for rows in halves)
    scale = points.std(axis=0) + 1e-300
    nearest = other[KDTree(points[other] / scale).query(points[own] / scale)[1]]
    first, second = residuals[own], residuals[nearest]
    lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0) + 1e-300
    share = (first * second).sum(axis=0) / lengths - 1.5 * _CHANCE / len(np.unique(nearest)) ** 0.5
    return np.asarray(np.maximum(share, 0) * abs(residuals).max(axis=0))
