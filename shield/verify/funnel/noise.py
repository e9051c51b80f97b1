"""How far weighted sums of the noise reach, from the stored summary of the samples."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import norm

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.proof import Record

_SLOPES = np.sqrt(2.0) ** np.arange(-22, 13)
_HULL_SHARE = 0.9  # Of the risk, in files of version 2.
_TRIALS = 24


def noise_centre(problem: Problem, noise: Record) -> Floats:
    return _gaussian(problem).mean if noise["kind"] == "gaussian" else np.array(noise["centre"])


def claim_risks(problem: Problem, noise: Record, answers: Floats, bounds: Floats) -> Floats:
    """What each bound leaves for one side of one row, at one step and for one age of a plan."""
    horizon, (lags, rows, _), sensor = problem.task.horizon, answers.shape, problem.readout
    unseen = 0.0 if noise["kind"] == "gaussian" else _unseen(problem, noise)
    pairs = horizon * lags if problem.task.endless else horizon * (horizon + 1) / 2
    claims = 2 * rows * pairs
    if sensor and sensor.is_noisy:
        claims = 2 * claims + 2 * len(sensor.C)
    return np.asarray((1 - bounds + math.expm1(horizon * math.log1p(-unseen))) / claims)


def gaussian_margins(answers: Floats, risks: Floats) -> Floats:
    """As `noise_margins`, for answers to independent standard normals."""
    variances = np.square(answers).sum(axis=2).cumsum(axis=0)
    margins = np.zeros((len(risks), len(answers) + 1, 2, answers.shape[1]))
    for rung, risk in enumerate(risks):
        quantile = max(norm.isf(risk), 0.0) if variances.any() else 0.0
        margins[rung, 1:] = quantile * np.sqrt(variances)[:, None]
    return margins


def noise_margins(problem: Problem, noise: Record, answers: Floats, risks: Floats) -> Floats:
    """(risks, lags, side, rows), for the sums over the lags before each."""
    rows = answers.shape[1]
    margins = np.zeros((len(risks), len(answers) + 1, 2, rows))
    if (risks < 0).any():
        return margins + np.inf
    if noise["kind"] == "gaussian":
        return gaussian_margins(answers @ _gaussian(problem).factor, risks)
    moments = _log_moments(noise)
    for row in range(rows):
        for side, sign in enumerate((-1, 1)):
            margins[:, 1:, side, row] = _chernoff(
                noise, moments, sign * answers[:, row] @ noise["factor"], risks
            )
    return margins


def _gaussian(problem: Problem) -> Gaussian:
    if problem.noise.gaussian is None:
        raise InputError("they take the noise for a Gaussian, which it is not")
    return problem.noise.gaussian


def _hull_risk(noise: Record) -> float:
    risk = float(noise.get("hull_risk", _HULL_SHARE * noise["risk"]))
    if not 0 <= risk < noise["risk"]:
        raise InputError("their ellipsoid's risk is not a part of their whole risk")
    return risk


def _unseen(problem: Problem, noise: Record) -> float:
    if not noise["is_bounded"]:
        return float(1 - _hull_risk(noise) ** (1 / (noise["count"] + 1)))
    stated = problem.noise.bound
    if stated is None:
        raise InputError("they rest on a bound on the noise that the problem does not state")
    reach = np.maximum(stated.high - noise["centre"], noise["centre"] - stated.low)
    if (
        not np.square(np.abs(np.linalg.inv(noise["factor"])) @ reach / noise["semi_axes"]).sum()
        <= 1
    ):
        raise InputError("their ellipsoid does not hold the stated bound on the noise")
    return 0.0


def _log_moments(noise: Record) -> Floats:
    """(direction, sign, slope): bounds on `log E exp(slope · sign · direction·y / its reach)`."""
    histograms, count = noise["histograms"], noise["count"]
    axes = np.eye(len(noise["centre"]))
    if (
        count < 2
        or (histograms < -1e-6).any()
        or not np.allclose(histograms.sum(axis=1), count, rtol=1e-9, atol=0)
        or not np.array_equal(noise["directions"][: len(axes)], axes)
    ):
        raise InputError("their histograms do not hold the samples that they claim")
    moments = np.empty((len(histograms), 2, len(_SLOPES)))
    log_odds = math.log(2 * moments.size / (noise["risk"] - _hull_risk(noise)))
    for side, sign in enumerate((-1, 1)):
        for index, slope in enumerate(_SLOPES):
            values = np.exp(sign * slope * np.linspace(-1, 1, histograms.shape[1]))
            mean = histograms @ values / count
            variance = (histograms * np.square(values - mean[:, None])).sum(axis=1) / (count - 1)
            highest = mean + np.sqrt(2 * np.maximum(variance, 0) * log_odds / count)
            highest += 7 * np.ptp(values) * log_odds / (3 * (count - 1))
            moments[:, side, index] = np.clip(np.log(highest), 0, slope)
    return moments


def _chernoff(noise: Record, moments: Floats, weights: Floats, risks: Floats) -> Floats:
    """(risks, lags): above this, `Σ_{j<=lag} weights[j]·y_j` is at most that likely."""
    directions, lengths = noise["directions"], np.linalg.norm(weights, axis=1)
    sure = np.linalg.norm(weights * noise["semi_axes"], axis=1).cumsum()
    if not lengths.any():
        return np.zeros((len(risks), len(weights)))
    trials = np.geomspace(0.5 / np.linalg.norm(lengths), 8 / lengths.max(), _TRIALS)
    nearest = np.abs(weights @ directions.T).argmax(axis=1)
    along = (weights * directions[nearest]).sum(axis=1)
    rest = weights - along[:, None] * directions[nearest]
    parts = [(nearest, along), *((0 * nearest + a, rest[:, a]) for a in range(rest.shape[1]))]
    total = np.maximum(sum(np.abs(size) for _, size in parts), 1e-300)
    knots, logs = np.append(0.0, _SLOPES), np.zeros((len(weights), len(trials)))
    for which, size in parts:
        reach = np.linalg.norm(directions[which] * noise["semi_axes"], axis=1)
        slopes = np.outer(total * reach, trials)
        known = np.column_stack([np.zeros(len(size)), moments[which, (size > 0).astype(int)]])
        left = np.minimum(np.searchsorted(knots, slopes, side="right") - 1, len(knots) - 1)
        rises = np.column_stack([np.diff(known) / np.diff(knots), np.ones(len(size))])
        chords = np.take_along_axis(known, left, 1) + np.take_along_axis(rises, left, 1) * (
            slopes - knots[left]
        )
        logs += (np.abs(size) / total)[:, None] * chords
    with np.errstate(divide="ignore"):
        found = ((logs.cumsum(axis=0) - np.log(risks)[:, None, None]) / trials).min(axis=2)
    return np.minimum(found, sure)


def summarises(record: Record, rows: Floats) -> bool:
    """Whether each ellipsoid holds the rows after the pilot's, and its histograms are theirs."""
    rows = rows[np.random.default_rng(0).permutation(len(rows))]
    for noise in record["witnesses"]["noise"]:
        dropped = int(not noise["is_bounded"])  # The furthest row sets the ellipsoid's size.
        own = rows[len(rows) - noise["count"] - dropped :]
        whitened = np.linalg.solve(noise["factor"], (own - noise["centre"]).T).T
        sizes = np.linalg.norm(whitened / noise["semi_axes"], axis=1)
        if not sizes.max() <= 1:
            return False
        whitened = np.delete(whitened, [sizes.argmax()] * dropped, axis=0)
        for direction, stored in zip(noise["directions"], noise["histograms"], strict=True):
            heights = whitened @ direction / np.linalg.norm(direction * noise["semi_axes"])
            below, part = np.divmod((heights + 1) / 2 * (len(stored) - 1), 1)
            counts = sum(
                np.bincount(below.astype(np.int64) + step, weights, len(stored) + 1)
                for step, weights in enumerate((1 - part, part))
            )
            if not np.allclose(np.asarray(counts)[:-1], stored, rtol=1e-6, atol=1e-3):
                return False
    return True
