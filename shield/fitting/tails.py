"""Noise whose tails are assumed, since a few thousand samples say little of a long horizon."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.support.arrays import Floats

_TAIL = 0.05  # The share of the samples on each side that the Gaussian must reach beyond.
_BEYOND = 1.1


def wider_gaussian(samples: Floats, widening: float) -> Gaussian:
    """With the samples' correlations, `widening` times their deviation, and wider tails."""
    count = len(samples)
    moments = samples.T @ samples / count
    ranks = np.arange(max(int(_TAIL * count), 1))
    normal = -ndtri((ranks + 0.5) / count)[:, None]
    ordered = np.sort(samples, axis=0)
    needed = (np.maximum(-ordered[ranks], ordered[-1 - ranks]) / normal).max(axis=0)
    deviation = np.sqrt(np.diag(moments))
    scale = np.maximum(_BEYOND * needed / (deviation + 1e-300), widening)
    return Gaussian(moments * np.outer(scale, scale))


def premise(count: int) -> str:
    """Lighter tails alone would prove nothing: a wide noise may carry a state to a goal."""
    return f"the true noise does no more harm than a Gaussian that is wider than all {count:,} seen"
