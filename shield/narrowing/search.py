"""Discarding the parameters that a log contradicts. `docs/logs.md` has the proof."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.narrowing.noise import NoiseFacts
from shield.narrowing.residuals import Affine, Readings, Residuals

# The variance of the sums, in units of the original ranges, near which the bands are tightest.
_TUNING = 30.0
_JOINT_SHARE, _SINGLE_SHARE, _OUTLIER_SHARE = 0.45, 0.45, 0.09  # The rest is for `NoiseFacts.sure`.
_PROGRESS = 0.8  # A box that shrinks to this share of a side is tried again.
_CURVED = 0.2  # A box is halved if its curvature widens a band by this share.
_MOST_TRIES, _FEWEST_TRIES, _ROWS_TO_TRY = 200, 4, 400_000
_THINNEST = 1e-9  # As a share of a parameter's size.


@dataclass(frozen=True, eq=False)
class Evidence:
    """The first steps of a log. `weights`, (steps, n, parameters), owe nothing to later noise."""

    readings: Readings
    weights: Floats
    noise: NoiseFacts
    risk: float

    def hull(self, residuals: Residuals, box: Box) -> Box | None:
        """Of the parameters in `box` that may be true; None if none may."""
        waiting, kept = deque([box]), list[Box]()
        for _ in range(min(max(_ROWS_TO_TRY // len(self.weights), _FEWEST_TRIES), _MOST_TRIES)):
            if not waiting:
                break
            before = waiting.popleft()
            low, high, is_curved = self._contracted(residuals(self.readings, before))
            if (low > high).any():
                continue
            thinnest = _THINNEST * before.extent
            after = Box(
                before.nearest(before.centre + before.radius * low - thinnest),
                before.nearest(before.centre + before.radius * high + thinnest),
            )
            if (after.radius < _PROGRESS * before.radius).any():
                waiting.append(after)
            elif is_curved and (after.radius > 4 * thinnest).all():
                waiting += _halves(after, int(np.argmax(after.radius / box.radius)))
            else:
                kept.append(after)
        if not (left := [*kept, *waiting]):
            return None
        return Box(np.min([b.low for b in left], axis=0), np.max([b.high for b in left], axis=0))

    def _contracted(self, steps: Affine) -> tuple[Floats, Floats, bool]:
        """Bounds on `d`, from [-1, 1], and whether halving the box might tighten them."""
        noise, weights = self.noise, self.weights
        clipped = steps.clipped(noise.clip) if noise.clip else steps
        flat = weights.reshape(-1, weights.shape[2])
        slope = flat.T @ clipped.slope.reshape(flat.shape)
        # Any combinations of the sums will do. These leave about one parameter in each.
        mixes = np.vstack([np.linalg.pinv(slope, rcond=1e-12), np.eye(len(slope))])
        mixed = flat @ mixes.T
        value = (clipped.value - noise.centre).ravel() @ mixed
        offset = noise.centre_error @ abs(self._totals @ mixes.T)
        np.abs(mixed, out=mixed)
        curvature_error = clipped.curvature_error.ravel() @ mixed
        band = self._bands(mixes) + offset + clipped.bounded_error.ravel() @ mixed
        lows, highs = _solved(value, mixes @ slope, (band + curvature_error) * (1 + 1e-9))
        low, high = lows.max(axis=0), highs.min(axis=0)
        for limits, outliers in (
            (noise.sure, 0),
            (noise.usual, noise.outliers(len(weights), _OUTLIER_SHARE * self.risk)),
        ):
            own = _within(steps, limits, outliers)
            low, high = np.maximum(low, own[0]), np.minimum(high, own[1])
        return low, high, bool((curvature_error > _CURVED * band).any())

    def _bands(self, mixes: Floats) -> Floats:
        """Bounds on each combination of the martingales, at all times: two normal mixtures."""
        variance, count = self._variance, mixes.shape[1]
        growth = np.linalg.slogdet(variance / _TUNING)[1]
        joint = np.einsum("ij,jk,ik->i", mixes, variance, mixes) * (
            growth - 2 * math.log(_JOINT_SHARE * self.risk)
        )
        own = np.diag(variance)
        single = own * (np.log(own / _TUNING) - 2 * math.log(_SINGLE_SHARE * self.risk / count))
        return np.asarray(np.minimum(np.sqrt(joint), abs(mixes) @ np.sqrt(single)))

    @cached_property
    def _variance(self) -> Floats:
        spread = np.tensordot(self.weights, self.noise.proxy @ self.weights, ((0, 1), (0, 1)))
        return np.asarray(spread + np.diag(_TUNING + 1e-9 * np.diag(spread)))

    @cached_property
    def _totals(self) -> Floats:
        return np.asarray(self.weights.sum(axis=0))


def _within(steps: Affine, limits: Box, outliers: int) -> tuple[Floats, Floats]:
    """Bounds on `d`, if the noise of all steps but `outliers` is within `limits`."""
    count = steps.slope.shape[2]
    low, high = (np.clip(side, -1e90, 1e90) for side in (limits.low, limits.high))
    slack, reach = steps.curvature_error + steps.bounded_error, abs(steps.slope).sum(axis=2)
    least, most = steps.value - slack - high, steps.value + slack - low
    rows = np.flatnonzero(((least > -reach) | (most < reach)).any(axis=1))
    if len(rows) <= outliers:
        return -np.ones(count), np.ones(count)
    # `slope @ d` lies between these; beyond its reach they say no more than at twice that.
    limit = 2 * reach[rows] + 1e-200
    least, most = (np.clip(each[rows], -limit, limit) for each in (least, most))
    lows, highs = _solved((least + most) / 2, steps.slope[rows], (most - least) / 2)
    return (
        -np.partition(-lows.max(axis=1), outliers, axis=0)[outliers],
        np.partition(highs.min(axis=1), outliers, axis=0)[outliers],
    )


def _solved(value: Floats, slope: Floats, band: Floats) -> tuple[Floats, Floats]:
    """For each `|value - slope @ d| <= band`, bounds on each entry of `d` in [-1, 1]."""
    size = abs(slope)
    total = (band + size.sum(axis=-1))[..., None]
    room, signed = total - size + 1e-12 * total, np.copysign(1.0, slope) * value[..., None]
    with np.errstate(all="ignore"):
        low, high = (signed - room) / size, (signed + room) / size
    return np.fmax(low, -1.0), np.fmin(high, 1.0)


def _halves(box: Box, axis: int) -> list[Box]:
    is_cut = np.arange(box.dimension) == axis
    return [
        Box(box.low, np.where(is_cut, box.centre, box.high)),
        Box(np.where(is_cut, box.centre, box.low), box.high),
    ]
