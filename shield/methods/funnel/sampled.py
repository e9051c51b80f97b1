"""Chernoff bounds on sums of noise that is known from samples.

A pilot share of the samples gives a centre, a whitening and the shape of an ellipsoid. The largest
of the others gives the ellipsoid's size, and the rest bound `E exp(θ u·y)` inside it, for the
whitened noise `y`, a dictionary of directions `u` and a ladder of `θ`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import kernel
from shield.core.proof import Record
from shield.core.work import in_parallel
from shield.methods.funnel.noise import TuningNoise
from shield.methods.funnel.responses import Responses
from shield.plans.pilot import Pilot, mass_beyond_hull

_BINS = 256
_MOST_DIRECTIONS = 768
_NEARNESS = 0.04  # How far a direction may lie from the dictionary, relative to its weight.
_SLOPES = 2.0 ** (np.arange(-22, 13) / 2)  # θ times the reach along the direction.
_TRIALS = 24  # Values of θ tried for each sum.


def tuning_noise(pilot: Pilot) -> TuningNoise:
    jumps = pilot.factor * 3 * np.maximum(pilot.extent - 3, 0.0)
    return TuningNoise(Gaussian(pilot.factor @ pilot.factor.T, pilot.centre), jumps)


@dataclass(frozen=True, eq=False)
class SampledTail:
    """`histograms[i]` shares each sample's `directions[i]·y` between two grid points."""

    centre: Floats
    factor: Floats
    semi_axes: Floats
    directions: Floats
    histograms: Floats
    count: int  # In each histogram.
    risk: float  # That the bounds on the moments fail.
    hull_risk: float  # That more than `unseen` lies outside the ellipsoid.
    is_bounded: bool

    @classmethod
    def of(
        cls, pilot: Pilot, responses: Responses, risk: float, hull_risk: float, bound: Box | None
    ) -> SampledTail:
        """With `bound`, the ellipsoid is one that holds it, and no noise is unseen."""
        semi_axes, samples = (
            (pilot.semi_axes_around(bound), pilot.others) if bound else pilot.hull()
        )
        semi_axes = semi_axes * (1 + 1e-6)
        directions = _dictionary(responses.lags @ pilot.factor)
        histograms = np.zeros((len(directions), _BINS + 1))
        scaled = directions / np.linalg.norm(directions * semi_axes, axis=1, keepdims=True)
        columns = np.ascontiguousarray(samples.T)

        def count(start: int, stop: int) -> None:
            _share_out(columns, scaled[start:stop], histograms[start:stop])

        in_parallel(count, len(directions), 64)
        fields = (
            directions,
            histograms,
            len(samples),
            risk,
            0.0 if bound else hull_risk,
            bool(bound),
        )
        return cls(pilot.centre, pilot.factor, semi_axes, *fields)

    @property
    def unseen(self) -> float:
        return 0.0 if self.is_bounded else mass_beyond_hull(self.count, self.hull_risk)

    @cached_property
    def _log_moments(self) -> Floats:
        """(side, directions, slopes), by the empirical Bernstein bound of Maurer and Pontil."""
        growth = np.exp(np.outer(np.linspace(-1, 1, _BINS + 1), _SLOPES))
        count = max(self.count, 2)
        shares = np.stack([self.histograms[:, ::-1], self.histograms]) / count
        claims = shares[..., 0].size * len(_SLOPES)
        log_odds = np.log(2 * claims / self.risk)
        means = shares @ growth
        variances = np.maximum(shares @ np.square(growth - 1) - np.square(means - 1), 0.0)
        highest = means + np.sqrt(2 * log_odds * variances / (count - 1))
        highest += 7 * log_odds * (growth[-1] - growth[0]) / (3 * (count - 1))
        return np.asarray(np.clip(np.log(highest), 0.0, _SLOPES))

    def margins(self, responses: Responses, risks: Floats) -> Floats:
        lags, size = responses.lags @ self.factor, len(self.centre)
        reaches = np.linalg.norm(self.directions * self.semi_axes, axis=1)
        sure = np.linalg.norm(lags * self.semi_axes, axis=2).cumsum(axis=0)
        margins = np.zeros((len(risks), len(lags) + 2, 2, lags.shape[1]))
        with np.errstate(divide="ignore"):
            log_odds = -np.log(risks)
        for row in np.flatnonzero(sure[-1]):
            nearest = np.abs(lags[:, row] @ self.directions.T).argmax(axis=1)
            along = np.einsum("jn,jn->j", lags[:, row], self.directions[nearest])
            # Each lag's direction is a mix of its nearest and of the axes (Hölder's inequality).
            sizes = np.column_stack(
                [along, lags[:, row] - along[:, None] * self.directions[nearest]]
            )
            which = np.column_stack([nearest, np.tile(np.arange(size), (len(lags), 1))])
            lengths = np.linalg.norm(lags[:, row], axis=1)
            least, most = 0.5 / np.linalg.norm(lengths), 8 / lengths.max()
            trials = np.geomspace(least, most, _TRIALS)
            for side, sign in enumerate((-1, 1)):
                sums = _summed(sign * sizes, which, reaches, self._log_moments, _SLOPES, trials)
                found = ((sums + log_odds[:, None, None]) / trials).min(axis=2)
                margins[:, 1:-1, side, row] = np.minimum(found, sure[:, row])
        margins[:, -1] = margins[:, -2] + responses.beyond(np.abs(self.factor) @ self.semi_axes)
        return margins

    def record(self) -> Record:
        return {
            "kind": "samples",
            "centre": self.centre,
            "factor": self.factor,
            "semi_axes": self.semi_axes,
            "directions": self.directions,
            "histograms": self.histograms,
            "count": self.count,
            "risk": self.risk + self.hull_risk,
            "hull_risk": self.hull_risk,
            "is_bounded": self.is_bounded,
        }


def _dictionary(lags: Floats) -> Floats:
    """The axes, then unit vectors until every lag's direction is near one, up to its sign."""
    lengths = np.linalg.norm(lags, axis=2)
    typical = np.square(lengths).sum(axis=0) / np.maximum(lengths.sum(axis=0), 1e-300)
    weights = np.maximum(np.maximum(lengths, 0.5 * typical), 1e-300)
    stride = len(lags) // 2048 + 1
    chosen = np.union1d(np.arange(min(len(lags), 128)), np.arange(0, len(lags), stride))
    points = (lags / weights[..., None])[chosen].reshape(-1, lags.shape[2])
    points = points[np.linalg.norm(points, axis=1) > _NEARNESS]
    found, squares = list(np.eye(lags.shape[2])), np.square(points).sum(axis=1)
    misses = squares - np.square(points).max(axis=1)
    while len(found) < _MOST_DIRECTIONS and misses.max(initial=0.0) > _NEARNESS**2:
        worst = points[misses.argmax()]
        found.append(worst / np.linalg.norm(worst))
        misses = np.minimum(misses, squares - np.square(points @ found[-1]))
    return np.array(found)


@kernel
def _share_out(columns: Floats, directions: Floats, histograms: Floats) -> None:
    """Sharing a point out keeps its mean, so the mean of a convex function can only rise."""
    places = np.empty(1024)
    for first in range(0, columns.shape[1], len(places)):
        count = min(len(places), columns.shape[1] - first)
        for index in range(len(directions)):
            places[:] = _BINS / 2
            for axis in range(len(columns)):
                weight, values = directions[index, axis] * _BINS / 2, columns[axis, first:]
                for sample in range(count):
                    places[sample] += weight * values[sample]
            for sample in range(count):
                below = min(max(int(places[sample]), 0), _BINS - 1)
                histograms[index, below] += below + 1 - places[sample]
                histograms[index, below + 1] += places[sample] - below


@kernel
def _summed(
    sizes: Floats, which: Ints, reaches: Floats, log_moments: Floats, slopes: Floats, trials: Floats
) -> Floats:
    """For each `θ`, the running sum over lags of a bound on `log E exp(θ Σ sizes · u[which]·y)`.

    A log moment is convex in `θ`, so it lies below its chords. It rises no faster than the reach.
    """
    sums = np.zeros((len(sizes), len(trials)))
    for lag in range(len(sizes)):
        total = np.abs(sizes[lag]).sum()
        if lag:
            sums[lag] = sums[lag - 1]
        for part in range(sizes.shape[1]):
            if sizes[lag, part] == 0:
                continue
            known, above = log_moments[int(sizes[lag, part] > 0), which[lag, part]], 0
            for trial in range(len(trials)):
                slope = trials[trial] * total * reaches[which[lag, part]]
                while above < len(slopes) and slopes[above] < slope:
                    above += 1
                left, value = (slopes[above - 1], known[above - 1]) if above else (0.0, 0.0)
                rise = (
                    (known[above] - value) / (slopes[above] - left) if above < len(slopes) else 1.0
                )
                sums[lag, trial] += abs(sizes[lag, part]) / total * (value + rise * (slope - left))
    return sums
