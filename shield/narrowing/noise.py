"""What narrowing needs to know of the noise. It all holds unless samples mislead."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betainccinv, ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.model.periodic import Period
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError

FEWEST_SAMPLES = 100
_MOST_PILOT_ROWS = 500
_RARE = 1e-4  # How often a Gaussian leaves its usual box.
_NEVER = 10.0  # Standard deviations: passed once in 6e22 draws.


@dataclass(frozen=True, eq=False)
class NoiseFacts:
    """With `ψ` the noise clipped to `clip`, and any vector `g`:

        |E ψ - centre| <= centre_error,    E exp(g·(ψ - E ψ)) <= exp(g' proxy g / 2).

    A step's noise leaves `usual` with probability at most `rate`, and never leaves `sure`.
    """

    centre: Floats
    centre_error: Floats
    covariance: Floats  # A guess, for weights.
    proxy: Floats
    clip: Box | None
    usual: Box
    rate: float
    sure: Box

    def outliers(self, steps: int, risk: float) -> int:
        """At most this many steps leave `usual`, as the log grows (Ville's inequality)."""
        return int((math.e - 1) * self.rate * steps - math.log(risk))


def of_gaussian(noise: Gaussian) -> NoiseFacts:
    mean, covariance = noise.mean, noise.covariance
    usual, sure = (
        Box(mean - reach * noise.deviation, mean + reach * noise.deviation)
        for reach in (-ndtri(_RARE / (2 * noise.dimension)), _NEVER)
    )
    return NoiseFacts(mean, 0 * mean, covariance, covariance, None, usual, _RARE, sure)


def survives_wrapping(noise: Gaussian, periods: Sequence[Period]) -> bool:
    """Whether `of_gaussian` holds too of the noise taken the short way round.

    It does if the noise stays within half a turn. It also does on a centred axis that is
    independent of the others, since wrapping is odd and makes nothing larger.
    """
    return all(
        abs(noise.mean[axis]) + _NEVER * noise.deviation[axis] < (high - low) / 2
        or (noise.mean[axis] == 0 and np.count_nonzero(noise.covariance[axis]) == 1)
        for axis, low, high in periods
    )


def wrapped_bound(bound: Box | None, periods: Sequence[Period]) -> Box | None:
    """A bound on the noise taken the short way round."""
    if bound is None:
        return None
    low, high = np.array(bound.low), np.array(bound.high)
    for axis, start, end in periods:
        if bound.extent[axis] >= (half := (end - start) / 2):
            low[axis], high[axis] = -half, half
    return Box(low, high)


def of_samples(rows: Floats, bound: Box | None, bounded_error: Floats, risk: float) -> NoiseFacts:
    """A pilot share of the rows fixes the boxes and the scales, and the rest prove the facts.

    `bounded_error` is about how far a residual may be from the noise: the clip leaves room for it.
    """
    if len(rows) < FEWEST_SAMPLES:
        raise InputError(f"narrowing needs {FEWEST_SAMPLES} noise samples of its own")
    pilot, rest = np.split(rows, [min(len(rows) // 4, _MOST_PILOT_ROWS)])
    count, size = rest.shape
    usual = Box(pilot.min(axis=0), pilot.max(axis=0))
    clip = Box(usual.low - 2 * bounded_error, usual.high + 2 * bounded_error)
    middle, scale = pilot.mean(axis=0), np.hypot(pilot.std(axis=0), bounded_error)
    scaled = (clip.nearest(rest) - middle) / scale
    reach = np.maximum(clip.high - middle, middle - clip.low) / scale
    # In any direction the second moment is at most `variance`: a lower tail of squares.
    room = reach @ reach * math.log(3 / risk) / (2 * count)
    largest = np.linalg.eigvalsh(scaled.T @ scaled / count)[-1]
    variance = (math.sqrt(max(largest, 0) + room) + math.sqrt(room)) ** 2
    level = math.log(6 * size / risk) / count  # Bernstein's inequality, on each side of each axis.
    error = math.sqrt(2 * variance * level) + 4 / 3 * reach * level
    centre = scaled.mean(axis=0)
    spread = sub_gaussian(variance, float(np.linalg.norm(reach + abs(centre) + error)))
    outside = int(np.count_nonzero(~usual.contains(rest)))
    rate = float(betainccinv(outside + 1, count - outside, risk / 3)) if outside < count else 1.0
    return NoiseFacts(
        middle + scale * centre,
        scale * error,
        np.diag(pilot.var(axis=0)),
        np.diag(spread * scale**2),
        clip,
        usual,
        rate,
        bound or Box(np.full(size, -np.inf), np.full(size, np.inf)),
    )


def sub_gaussian(variance: float, reach: float) -> float:
    """A variance proxy of any centred variable with at most this variance and magnitude.

    The worst such variable takes two values (Bennett), and Kearns and Saul give its proxy.
    """
    ratio = variance / reach**2
    return reach**2 * (1.0 if ratio > 0.9 else (1 - ratio**2) / (2 * -math.log(ratio)))
