"""Whether each rung's ellipsoid and box are wide enough for its bound."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.core.proof import Record

SPARE = 1 + 5e-5  # Each stored ellipsoid must suffice when divided by this, as it is for the flows.


def check_noise(problem: Problem, record: Record) -> Iterator[str]:
    noise, horizon, stated = record["noise"], problem.task.horizon, problem.noise.bound
    claims, is_exact = horizon * (horizon + 1), record["witnesses"]["samples"] == "exact"
    if not (np.diff(noise["bounds"]) > 0).all():
        yield "the rungs' bounds do not rise"
    sizes = np.trace(noise["shapes"], axis1=1, axis2=2)[noise["bounds"] < 1]
    if (np.diff(sizes) < 0).any():
        yield "a higher rung has a smaller ellipsoid than a lower one"
    for bound, centre, radius, shape in zip(*noise.values(), strict=True):
        if is_exact:
            failure = claims * _gaussian_failure(problem, centre, radius, shape / SPARE)
        elif bound == 1:
            is_held = stated and (centre - radius <= stated.low).all()
            failure = 0.0 if is_held and stated and (stated.high <= centre + radius).all() else 1.0
        else:
            failure = _sampled_failure(record, horizon, claims, centre, radius, shape / SPARE)
        if bound and not failure <= 1 - bound:
            yield f"at the rung {bound}, the noise leaves its sets with a chance of {failure:.3g}"


def _multiple(shape: Floats, of: Floats) -> float:
    """The factor between two matrices, or 0 if they are not proportional."""
    factor = float(np.trace(shape) / np.trace(of))
    return factor if np.allclose(shape, factor * of, rtol=1e-12, atol=0.0) else 0.0


def _gaussian_failure(problem: Problem, centre: Floats, radius: Floats, shape: Floats) -> float:
    law = problem.noise.gaussian
    if law is None or not (abs(centre - law.mean) <= radius).all():
        return 1.0
    if not law.covariance.any():
        return float(shape.any())
    # A sum through the closed loop spreads over all the states, however few the noise enters.
    return float(chdtrc(law.dimension, _multiple(shape, law.covariance)))


def _sampled_failure(
    record: Record, horizon: int, claims: int, centre: Floats, radius: Floats, shape: Floats
) -> float:
    own, n = record["witnesses"], len(centre)
    factor, variance, reach = own["factor"], own["variance"], own["reach"]
    missed = abs(own["centre"] + factor @ own["mean"] - centre) + abs(factor) @ own["error"]
    furthest = own["semi_axes"].max() + np.linalg.norm(abs(own["mean"]) + own["error"])
    is_paid = own["risk"] + own["hull_risk"] <= record["risk"] * (1 + 1e-12)
    if not ((missed <= radius).all() and furthest <= reach and is_paid):
        return 1.0
    # Bennett's bound on the log moment, over the square of its argument.
    slopes, variance = np.geomspace(1e-3, 1e3, 4000) / reach, min(variance, reach**2)
    rare = variance / (variance + reach**2)
    logs = np.logaddexp(
        math.log(rare) + slopes * reach, math.log1p(-rare) - slopes * variance / reach
    )
    square = _multiple(shape, factor @ factor.T) / (2 * logs / slopes**2).max()
    if not square > n:
        return 1.0
    odds = (math.sqrt(2 * square - n) - math.sqrt(n)) ** 2 / 4
    inside = own["hull_risk"] ** (horizon / (own["count"] + 1))
    return float(1 - inside + claims * math.exp(-odds))


def summarises(record: Record, rows: Floats) -> bool:
    """Whether the ellipsoid holds the rows after the pilot's, and the moments are theirs."""
    own, (count, n) = record["witnesses"], (record["witnesses"]["count"], rows.shape[1])
    rows = rows[np.random.default_rng(0).permutation(len(rows))][len(rows) - count - 1 :]
    whitened = np.linalg.solve(own["factor"], (rows - own["centre"]).T).T
    sizes, radius = np.linalg.norm(whitened / own["semi_axes"], axis=1), own["semi_axes"].max()
    whitened = np.delete(whitened, sizes.argmax(), axis=0)
    odds = math.log(2 * n * (n + 3) / own["risk"])

    def error(values: Floats, width: float) -> Floats:
        spread = np.sqrt(2 * odds * values.var(axis=0, ddof=1) / count)
        return np.asarray(spread + 7 * odds * width / (3 * (count - 1)))

    errors = np.array([error(whitened * column[:, None], radius**2) for column in whitened.T])
    variance = np.linalg.norm(whitened, 2) ** 2 / count + np.linalg.norm(errors, 2)
    missed = abs(whitened.mean(axis=0) - own["mean"]) + error(whitened, 2 * radius)
    slack = 1 + 1e-6
    return bool(
        sizes.max() <= slack
        and variance <= slack * own["variance"]
        and (missed <= slack * own["error"]).all()
    )
