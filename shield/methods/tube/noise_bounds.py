"""Upper bounds on the tail of the noise along given directions.

All noise outside one box counts as failure, with probability at most `leak` a step. A `Law`
bounds what is left: `survival(y) >= P(the noise is in the box, and direction · noise > y)`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainccinv, ndtr

from safe_envs.model.noise import Gaussian
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.proof import ROUNDING, Record
from shield.core.work import in_parallel

RANKS = 400
_BOX_SHARE = 0.25  # Of the risk.
_DEVIATIONS = 8.0  # A known Gaussian's box reaches this far.
_MOMENT_SAMPLES = 10_000
_BLOCK = 2**21  # Projections held at once by each thread.


class Law(NamedTuple):
    survival: Callable[[Floats], Floats]
    low: float  # Nothing is gained by resolving the law below this.
    high: float  # Here `survival` is as low as it gets.


class SampledNoise:
    """Bounds from order statistics, which hold together along `directions` directions."""

    def __init__(self, samples: Floats, risk: float, directions: int) -> None:
        count, size = samples.shape
        self._columns = np.ascontiguousarray(samples.T)
        self.box = Box(self._columns.min(axis=1), self._columns.max(axis=1))
        self.risk, self.leak = risk, leak(samples.shape, risk)
        self._directions = directions
        # Counted from the top, and about evenly spaced in units of their own sampling error.
        spaced = np.sin(np.linspace(0, np.pi / 2, RANKS)) ** 2
        self._ranks = np.unique(np.round(1 + (count - 1) * spaced).astype(np.int64))
        each = (1 - _BOX_SHARE) * risk / (directions * len(self._ranks))
        self._levels = _mass_bound(self._ranks, count, each)
        self._axes, self._quantiles = np.zeros((0, size)), np.zeros((0, len(self._ranks)))

    def moments(self) -> tuple[Floats, Floats]:
        """A rough mean and covariance, for choosing plans only."""
        head = self._columns[:, :_MOMENT_SAMPLES]
        head = np.clip(head, *np.quantile(head, [0.001, 0.999], axis=1, keepdims=True))
        return head.mean(axis=1), np.atleast_2d(np.cov(head, bias=True))

    def measure(self, directions: Floats) -> Ints:
        """Take the order statistics along each direction. Returns its `source` for `law`."""
        lengths = np.abs(directions).max(axis=1, keepdims=True)
        units = directions / np.where(lengths > 0, lengths, 1.0)
        self._axes, sources = np.unique(units + 0.0, axis=0, return_inverse=True)
        self._quantiles = np.empty((len(self._axes), len(self._ranks)))
        count = self._columns.shape[1]
        in_parallel(self._sort, len(self._axes), max(_BLOCK // count, 1))
        return sources.reshape(-1)

    def _sort(self, start: int, stop: int) -> None:
        axes = self._axes[start:stop]
        extents = np.abs(axes) @ self.box.extent
        scales = np.where(extents > 1e-290, extents, 1.0)[:, None]
        # Rounding keeps the order, and single precision sorts twice as fast.
        projections = ((axes / scales) @ self._columns).astype(np.float32)
        projections.sort(axis=1)
        found = np.nextafter(projections[:, -self._ranks], np.float32(np.inf))
        self._quantiles[start:stop] = scales * found + ROUNDING * extents[:, None]

    def law(self, direction: Floats, source: int) -> Law:
        rounding = ROUNDING * np.abs(direction) @ self.box.extent
        top = float(self.box.support(direction) + rounding)
        rising = np.abs(direction).max() * self._quantiles[source, ::-1] + rounding
        levels = np.append(1.0, self._levels[::-1])

        def survival(heights: Floats) -> Floats:
            return np.where(heights >= top, 0.0, levels[rising.searchsorted(heights, "right")])

        return Law(survival, min(rising[0], top), top)

    def record(self) -> Record:
        return {
            "samples": self._columns.shape[1],
            "low": self.box.low,
            "high": self.box.high,
            "directions": self._directions,
            "ranks": self._ranks,
            "levels": self._levels,
            "axes": self._axes,
            "quantiles": self._quantiles,
        }


class GaussianNoise:
    """The tails of a Gaussian that is known exactly."""

    def __init__(self, noise: Gaussian) -> None:
        self._noise, self.risk = noise, 0.0
        radius = _DEVIATIONS * noise.deviation + ROUNDING * np.abs(noise.mean)
        self.box = Box(noise.mean - radius, noise.mean + radius)
        self.leak = float(4 * noise.dimension * ndtr(-_DEVIATIONS))

    def moments(self) -> tuple[Floats, Floats]:
        return self._noise.mean, self._noise.covariance

    def measure(self, directions: Floats) -> Ints:
        return np.zeros(len(directions), dtype=np.int64)

    def law(self, direction: Floats, source: int) -> Law:
        noise = self._noise
        mean = float(direction @ noise.mean + ROUNDING * np.abs(direction) @ self.box.extent)
        widest = float(np.abs(direction) @ noise.deviation)
        if widest == 0:
            return Law(lambda heights: np.where(heights < mean, 1.0, 0.0), mean, mean)
        share = float(np.square(direction / widest @ noise.factor).sum())
        # Along a singular direction the variance is known only up to rounding, on either side.
        narrow, wide = (
            max(widest * max(share + error, 0.0) ** 0.5, 1e-300) for error in (-1e-13, 1e-13)
        )

        def survival(heights: Floats) -> Floats:
            return ndtr((mean - heights) / np.where(heights < mean, narrow, wide))

        return Law(survival, mean - 5 * wide, mean + _DEVIATIONS * wide)

    def record(self) -> Record:
        return {
            "samples": "exact",
            "low": self.box.low,
            "high": self.box.high,
            "mean": self._noise.mean,
            "covariance": self._noise.covariance,
        }


NoiseBounds = SampledNoise | GaussianNoise


def leak(shape: tuple[int, ...], risk: float) -> float:
    """The mass outside the samples' bounding box: at most that of `2 n` of Tukey's blocks."""
    count, size = shape
    return 1.0 if count < 2 * size else float(_mass_bound(2 * size, count, _BOX_SHARE * risk))


def _mass_bound(blocks: Any, count: int, risk: float) -> Floats:
    """What `blocks` of the `count + 1` blocks hold at most, except with probability `risk`."""
    bound = betainccinv(blocks, count + 1 - blocks, risk * (1 - 1e-6))
    return np.asarray(np.fmin(bound * (1 + ROUNDING), 1.0))
