"""Nearby noise samples as one box with a weight, which makes counting cheaper."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, as_floats
from shield.core.grid import Grid

# By default a merged box is no wider than these shares of a cell and of the noise's deviation.
_SHARE_OF_CELL = 1 / 16
_SHARE_OF_DEVIATION = 1 / 8


class Merged(NamedTuple):
    boxes: Floats
    weights: Ints


def as_radius(radius: Any) -> float | None:
    if radius is None:
        return None
    value = as_floats(radius, "merge_radius")
    if value.ndim or value < 0:
        raise InputError(f"merge_radius must be one number, 0 or more, got {radius!r}")
    return float(value)


def merge(samples: Floats, radius: float | None, grid: Grid) -> Merged:
    """Merge samples that share a bin, and so lie within `radius` of each other.

    A box holds its samples, so it only makes counts more cautious, however the bins were chosen.
    """
    cell = grid.typical_cell
    if radius is None:
        sides = np.fmin(_SHARE_OF_CELL * cell, _SHARE_OF_DEVIATION * samples.std(axis=0))
    else:
        sides = np.full(samples.shape[1], radius / math.sqrt(samples.shape[1]))
    with np.errstate(all="ignore"):
        bins = np.floor(samples / sides) * sides
        # With no width to a bin, only equal samples merge.
        bins = np.where(np.isfinite(bins).all(axis=0), bins, samples)
        # Counting is fastest when neighbours follow one another.
        order = np.lexsort([*bins.T, *np.floor(bins / (_SHARE_OF_CELL * cell)).T])
    bins, rows = bins[order], samples[order]
    firsts = np.flatnonzero(np.append(True, (bins[1:] != bins[:-1]).any(axis=1)))
    boxes = np.stack([np.minimum.reduceat(rows, firsts), np.maximum.reduceat(rows, firsts)], axis=1)
    return Merged(boxes, np.diff(np.append(firsts, len(rows))))
