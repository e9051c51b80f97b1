"""What the noise adds to a set at each rung: a drift, a box and an ellipsoid."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.proof import Evidence, Record
from shield.core.request import Hull
from shield.plans import rungs
from shield.plans.pilot import LEAST_SAMPLES, Pilot, mass_beyond_hull

_PADDING = 1 + 1e-4


class NoiseRungs(NamedTuple):
    bounds: Floats
    centres: Floats  # (rungs, n)
    radii: Floats  # (rungs, n): of a box about the centre, which is taken as a disturbance.
    shapes: Floats  # (rungs, n, n): a covariance, times the square of the claims' radius.


def noise_rungs(
    problem: Problem, evidence: Evidence, risk: float, hull: Hull
) -> tuple[NoiseRungs, float, Record]:
    """The rungs; the risk that the samples misled; and what `verify` needs to know of them."""
    if isinstance(evidence, Gaussian):
        return gaussian_rungs(problem, evidence), 0.0, {"samples": "exact"}
    if len(evidence) < LEAST_SAMPLES:
        raise InputError(f"the flowpipe method needs {LEAST_SAMPLES} noise samples or more")
    pilot, n = Pilot.of(evidence, hull.scale), evidence.shape[1]
    semi_axes, inside = pilot.hull()
    moments = _Moments.of(inside, float(semi_axes.max()) * (1 + 1e-6), risk)
    lost = rungs.lost_to_unseen(mass_beyond_hull(len(inside), hull.risk), problem.task.horizon)
    bounds = rungs.ladder(lost, problem.task.endless)
    # The bound of Hsu, Kakade and Zhang on the norm of a sub-Gaussian vector.
    odds = -np.log(_risk_of_each(problem, bounds, lost))
    squares = moments.proxy * (n + 2 * np.sqrt(n * odds) + 2 * odds)
    centre, radius = pilot.centre + pilot.factor @ moments.mean, abs(pilot.factor) @ moments.error
    rows = [
        (bound, centre, _PADDING * radius, _PADDING * square * pilot.factor @ pilot.factor.T)
        for bound, square in zip(bounds, squares, strict=True)
    ]
    if (stated := problem.noise.bound) and stated.is_bounded:
        rows.append((1.0, stated.centre, _PADDING * stated.radius, np.zeros((n, n))))
    # With too few samples for any promise, the plans still serve as a best effort.
    rows = rows or [(0.0, centre, np.zeros(n), np.zeros((n, n)))]
    witnesses = {
        "samples": len(evidence),
        "centre": pilot.centre,
        "factor": pilot.factor,
        "semi_axes": semi_axes,
        "count": len(inside),
        "risk": risk,
        "hull_risk": hull.risk,
        **moments._asdict(),
    }
    return NoiseRungs(*map(np.array, zip(*rows, strict=True))), risk + hull.risk, witnesses


def gaussian_rungs(problem: Problem, noise: Gaussian) -> NoiseRungs:
    bounds, squares = np.ones(1), np.zeros(1)
    if noise.covariance.any():
        bounds = rungs.ladder(0.0, problem.task.endless)
        # A sum through the closed loop spreads over all the states, however few the noise enters.
        squares = chdtri(noise.dimension, _risk_of_each(problem, bounds, 0.0))
    centres = np.tile(noise.mean, (len(bounds), 1))
    return NoiseRungs(
        bounds, centres, 0 * centres, _PADDING * squares[:, None, None] * noise.covariance
    )


def _risk_of_each(problem: Problem, bounds: Floats, lost: float) -> Floats:
    """Each step has a claim about its own noise, and one for each step at which a flow began."""
    horizon = problem.task.horizon
    return (1 - bounds - lost) * (1 - 1e-6) / (horizon * (horizon + 1))


class _Moments(NamedTuple):
    """Of the whitened noise within the hull, but for a risk."""

    mean: Floats
    error: Floats  # Of the mean, on each axis.
    variance: float  # In any direction.
    reach: float  # From the true mean.

    @classmethod
    def of(cls, samples: Floats, radius: float, risk: float) -> _Moments:
        count, n = samples.shape
        odds = math.log(2 * n * (n + 3) / risk)

        def error(means: Floats, mean_squares: Floats, width: float) -> Floats:
            """The empirical Bernstein bound of Maurer and Pontil."""
            spread = np.sqrt(2 * odds * np.maximum(mean_squares - means**2, 0.0) / (count - 1))
            return np.asarray(spread + 7 * odds * width / (3 * (count - 1)))

        mean, second, squares = samples.mean(axis=0), samples.T @ samples / count, samples**2
        mean_error = error(mean, np.diag(second), 2 * radius)
        second_error = error(second, squares.T @ squares / count, radius**2)
        variance = np.linalg.eigvalsh(second)[-1] + np.linalg.norm(second_error, 2)
        return cls(
            mean, mean_error, variance, radius + float(np.linalg.norm(abs(mean) + mean_error))
        )

    @property
    def proxy(self) -> float:
        """A sub-Gaussian variance. By Bennett's lemma the worst law has two points, and for that
        Kearns and Saul give the least."""
        ratio = self.variance / self.reach**2
        if ratio > 0.999:
            return self.reach**2
        return self.reach**2 * (1 - ratio**2) / (-2 * math.log(ratio))
