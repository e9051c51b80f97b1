"""Sampled noise: a pilot share of the samples whitens it, and the others give its hull."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats

LEAST_SAMPLES = 8
_PILOT_SHARE, _LEAST_PILOT = 0.05, 500


@dataclass(frozen=True, eq=False)
class Pilot:
    """The noise is `centre + factor y`. `extent` is how far the pilot's `y` reach on each axis."""

    centre: Floats
    factor: Floats
    extent: Floats
    others: Floats

    @classmethod
    def of(cls, samples: Floats, scale: Floats) -> Pilot:
        # A fixed shuffle, since the first rows of a sorted table are not typical.
        order = np.random.default_rng(0).permutation(len(samples))
        count = max(int(_PILOT_SHARE * len(samples)), min(_LEAST_PILOT, len(samples) // 2), 1)
        own, others = samples[order[:count]], samples[order[count:]]
        centre = own.mean(axis=0)
        spread = np.maximum(own.std(axis=0), 1e-7 * scale)
        scaled = (own - centre) / spread
        variances, axes = np.linalg.eigh(scaled.T @ scaled / count)
        root = (axes * np.sqrt(np.maximum(variances, 1e-6))) @ axes.T
        whitening = np.linalg.inv(root)
        extent = np.maximum(np.abs(scaled @ whitening).max(axis=0), 1.0)
        return cls(centre, spread[:, None] * root, extent, (others - centre) / spread @ whitening)

    def semi_axes_around(self, bound: Box) -> Floats:
        """Of an ellipsoid of `y` that holds the box. They are not finite if the box is not."""
        reach = np.maximum(np.abs(bound.low - self.centre), np.abs(bound.high - self.centre))
        sides = np.maximum(np.abs(np.linalg.inv(self.factor)) @ reach, 1e-9)
        return np.asarray(np.sqrt(sides * sides.sum()))

    def hull(self) -> tuple[Floats, Floats]:
        """The semi-axes of the ellipsoid of `y` through the largest of `others`, and the rest of
        them, which are independent draws from the noise within it."""
        sizes = np.linalg.norm(self.others / self.extent, axis=1)
        semi_axes = self.extent * max(sizes.max(initial=0.0), 1e-9)
        return semi_axes, np.delete(self.others, sizes.argmax(), axis=0)


def mass_beyond_hull(inside: int, risk: float) -> float:
    """The most that may lie outside a hull with so many samples inside, but for `risk`."""
    return float(-np.expm1(np.log(risk) / (inside + 1))) * (1 + 1e-9)
