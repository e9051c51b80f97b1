"""Boxes whose mass is known exactly, for Gaussian noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import as_count
from shield.core.proof import ROUNDING, Record
from shield.core.records import stored_fields
from shield.methods.setvalued.cuts import CutPlan

_REACH = 6.0  # In standard deviations; 2e-9 of the mass lies beyond it on each axis.
_BLOCKS, _FIRST_SLAB, _GROWTH = 2**27, 16, 3.0
_LAYOUT = {
    "mean": "finite n",
    "factor": "finite n rank",
    "z_low": "finite pieces rank",
    "z_high": "finite pieces rank",
}


@dataclass(frozen=True, eq=False)
class GaussianPieces:
    """The noise `mean + factor @ z`, with the standard normal `z` cut into disjoint boxes."""

    mean: Floats
    factor: Floats
    z_low: Floats
    z_high: Floats
    count, risk = 0, 0.0  # It rests on no sample.

    @classmethod
    def cut(cls, noise: Gaussian, halvings: int) -> GaussianPieces:
        factor, significant = _factor(noise)
        plan = CutPlan(_BLOCKS, significant, halvings, _FIRST_SLAB, _GROWTH)
        low = np.full((len(plan.blocks), factor.shape[1]), -_REACH)
        high = -low
        for index, (node, axis, below) in enumerate(plan.cuts):
            lower, upper = 2 * index + 1, 2 * index + 2
            start, stop = ndtr(low[node, axis]), ndtr(high[node, axis])
            at = ndtri(start + (stop - start) * below / plan.blocks[node])
            low[[lower, upper]], high[[lower, upper]] = low[node], high[node]
            high[lower, axis] = low[upper, axis] = np.clip(at, low[node, axis], high[node, axis])
        is_leaf = ~np.isin(np.arange(len(low)), plan.parents)
        return cls(np.array(noise.mean), factor, low[is_leaf], high[is_leaf])

    @classmethod
    def along(cls, noise: Gaussian, axis: int, width: float, extent: float) -> GaussianPieces:
        """One axis of independent noise, cut at the multiples of `width`, on a grid this big."""
        only = np.arange(noise.dimension) == axis
        mean, deviation = noise.mean[axis], noise.deviation[axis]
        first, last = np.round((mean + _REACH * deviation * np.array([-1, 1])) / width)
        steps = np.arange(first, last)[:, None]
        # Giving up a sliver at each end keeps a padded piece from touching one more cell.
        sliver = min(4 * ROUNDING * (extent + abs(mean) + _REACH * deviation) / width, 1e-6)
        low, high = (((steps + end) * width - mean) / deviation for end in (sliver, 1 - sliver))
        return cls(only * mean, (only * deviation)[:, None], low, high)

    @classmethod
    def nothing(cls, dimension: int) -> GaussianPieces:
        none = np.zeros((1, 0))
        return cls(np.zeros(dimension), np.zeros((dimension, 0)), none, none)

    @property
    def low(self) -> Floats:
        return self._side(self.z_low, self.z_high, -1)

    @property
    def high(self) -> Floats:
        return self._side(self.z_high, self.z_low, 1)

    def _side(self, same: Floats, opposite: Floats, sign: int) -> Floats:
        side = same @ np.maximum(self.factor, 0).T + opposite @ np.minimum(self.factor, 0).T
        rounding = ROUNDING * (np.abs(self.mean) + _REACH * np.abs(self.factor).sum(axis=1))
        return np.asarray(self.mean + side + sign * rounding)

    def masses(self) -> Floats:
        return np.asarray(np.maximum(ndtr(self.z_high) - ndtr(self.z_low) - 1e-14, 0).prod(axis=1))

    def record(self) -> Record:
        return {"kind": "gaussian", **{name: getattr(self, name) for name in _LAYOUT}}

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> GaussianPieces:
        pieces = cls(**stored_fields(record, _LAYOUT, {"n": dimension}))
        as_count(len(pieces.z_low), "the number of pieces")
        return pieces


def _factor(noise: Gaussian) -> tuple[Floats, list[int]]:
    """A factor of the covariance with no zero column, and the columns that are worth cutting."""
    deviation = noise.deviation
    factor = noise.factor
    scaled = factor / np.where(deviation > 0, deviation, 1.0)[:, None]
    _, spreads, axes = np.linalg.svd(scaled[deviation > 0])
    if not noise.is_independent and spreads.min() < 0.2:
        # Nearly flat noise is covered far better along its own axes.
        factor, scaled = factor @ axes.T, scaled @ axes.T
    used = factor.any(axis=0)
    sizes = np.abs(scaled[:, used]).max(axis=0, initial=0.0)
    return np.ascontiguousarray(factor[:, used]), np.flatnonzero(sizes > 1e-3).tolist()
