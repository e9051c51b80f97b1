"""A model of a log's next reading, and a bound on its error."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from shield.fitting import tails
from shield.fitting.logs import lasting
from shield.fitting.logs.held_out import HeldOut, folds_of
from shield.fitting.logs.lags import Lags, Series
from shield.fitting.polynomials import (
    Polynomials,
    Size,
    Term,
    columns_of,
    factors_for,
    linear_terms,
)

WIDENING, _NOISE_WIDENING, _STANDARD_ERRORS = 1.5, 1.5, 2.0
_CURVED_TERMS, _SELECTED_ON, _WORTH_CURVING = 4, 5000, 0.85
_LEAST_FREEDOM = 0.01  # Of an input's deviation: what the state must leave unexplained.
_ROLLOUTS, _ROLLOUT_STEPS, _AVERAGED = 200, 60, 8
_STEPS_AHEAD, _QUANTILE = 20, 6.0
_LONGEST, _FAR = 2000, 1e30


class Model:
    """The change of each reading, from the state of `Lags` and the input.

    Attributes:
        residuals: Of each step, by a fit that left out its fold.
    """

    def __init__(
        self, series: Series, rows: Ints, lags: Lags, terms: list[Term] | None = None
    ) -> None:
        self.series, self.rows, self.lags = series, rows, lags
        self.points, self.changes = series.points(rows, lags), series.changes[rows]
        self.seen = Box(self.points.min(axis=0), self.points.max(axis=0))
        self._folds, self._factors = folds_of(series.runs[rows]), factors_for(self.seen)
        self._terms = terms or linear_terms(self._factors)
        columns = columns_of(self._factors, self._terms, self.points)
        weights = np.linalg.lstsq(columns, self.changes)[0].T
        self.polynomials = Polynomials(self._factors, [self._terms] * len(weights), list(weights))
        self._held_out = HeldOut(columns, self.changes, self._folds)
        self.residuals = self._held_out.residuals()
        self.typical_error = np.sqrt(np.square(self.residuals).mean(axis=0))
        self.noise = tails.wider_gaussian(self.residuals, _NOISE_WIDENING)

    @property
    def channels(self) -> Floats:
        """(state, reading): an error enters the reading, and its latest change."""
        size = self.changes.shape[1]
        return self._advanced(np.zeros((self.points.shape[1], size)), np.eye(size))

    @property
    def matrix(self) -> Floats:
        """`[A | B | offset]` of a linear model."""
        count = self.points.shape[1]
        return self._advanced(np.eye(count, count + 1), self.polynomials.matrix(count))

    def _advanced(self, point: Floats, change: Floats) -> Floats:
        """`Lags.advanced`, with a row for each entry of `[state; input]` and of the change."""
        state, inputs = np.split(point, [-self.series.inputs.shape[1]])
        return np.array(self.lags.advanced(list(state), list(inputs), list(change)))

    def margins(self, horizon: int, rng: np.random.Generator) -> Floats:
        """About how far a linear model's errors can take each reading, some steps ahead."""
        answer, matrix = self.channels, self.matrix
        count, size = answer.shape
        region, inputs = map(self.seen.select, np.split(np.arange(self.seen.dimension), [count]))
        errors, covariance = self.errors(region, inputs, horizon, rng)
        bound = np.linalg.norm(list(errors.values()), axis=0)
        drift, variance = np.zeros((2, size))
        for _ in range(min(horizon, _STEPS_AHEAD)):
            drift = drift + abs(answer[:size]) @ bound
            variance = variance + np.diag(answer[:size] @ covariance @ answer[:size].T)
            answer = matrix[:, :count] @ answer
        return np.asarray(drift + _QUANTILE * np.sqrt(variance) + 1e-6 * region.radius[:size])

    def curved(self) -> Model | None:
        """With a few curved terms, if they lower the held-out error."""
        some = np.flatnonzero(self._folds % 2 == 0)
        some = some[:: len(some) // _SELECTED_ON + 1]
        exact, most = (
            1e-6 * abs(self.changes).max(axis=0),
            Size(len(self._terms) + _CURVED_TERMS, 3),
        )
        found = Polynomials.selected(
            self._factors, self.points[some], self.changes[some], exact, most
        )
        if not (added := sorted({term for own in found.terms for term in own if len(term) > 1})):
            return None
        model = Model(self.series, self.rows, self.lags, [*self._terms, *added])
        gains = (model.typical_error + exact) / (self.typical_error + exact + 1e-300)
        return model if gains.min() < _WORTH_CURVING and gains.prod() < 1 else None

    def require_free_inputs(self, names: Sequence[str]) -> None:
        """An input that the rest of a row determines cannot show an effect of its own."""
        points = self.points - self.points.mean(axis=0)
        points /= points.std(axis=0) + 1e-300
        gram = points.T @ points / len(points)
        for axis, name in enumerate(names, len(gram) - len(names)):
            others = np.arange(len(gram)) != axis
            weights = np.linalg.lstsq(gram[others][:, others], gram[others, axis], 1e-12)[0]
            if not self.seen.radius[axis]:
                fault = "never moves"
            elif 1 - weights @ gram[others, axis] < _LEAST_FREEDOM**2:
                fault = "moves only with the readings, its own past or the other inputs"
            else:
                continue
            raise InputError(
                f"the input {name!r} {fault}, so the log cannot show its effect: log a run in "
                "which random steps, a tenth of its range or more, are added to it"
            )

    def errors(
        self, region: Box, inputs: InputSet, horizon: int, rng: np.random.Generator
    ) -> tuple[dict[str, Floats], Floats]:
        """The lasting errors by their causes, whose squares add up; and the noise's covariance.

        The coefficients' uncertainty is judged where an agent can steer. It lasts as far as it
        survives averaging over a few steps, and the noise must be wide enough for the rest.
        """
        stretches = np.cumsum(np.append(0, np.diff(self.rows) != 1)) + self.series.runs[self.rows]
        explained = np.maximum(
            lasting.part_by_range(
                self.residuals, self.lags.lasting_signals(self.points, self.changes.shape[1])
            ),
            lasting.part_by_neighbours(self.residuals, self.points, self._folds),
        )
        slow = lasting.slow_part(self.residuals, stretches, horizon)
        values, means = map(self._held_out.standard_errors, self._steered(region, inputs, rng))
        sudden, doubt = np.quantile(values, 0.95, axis=0), np.quantile(means, 0.99, axis=0)
        needed = self.typical_error**2 + (_STANDARD_ERRORS * sudden) ** 2
        return {
            "what the state explains": WIDENING * explained * (explained >= slow),
            "drift, and differences between runs": WIDENING * slow * (explained < slow),
            "the coefficients' uncertainty": _STANDARD_ERRORS * doubt,
        }, self.noise.covariance + np.diag(np.maximum(needed - self.noise.deviation**2, 0))

    def reach(self, within: Box, inputs: InputSet, horizon: int, rng: np.random.Generator) -> Box:
        """The readings that extreme inputs bring the model to, from logged ones in a box."""
        starts = self.points[within.contains(self.points[:, : within.dimension])]
        found = [starts]
        with np.errstate(all="ignore"):
            found += itertools.islice(self._rollouts(starts, inputs, rng), min(horizon, _LONGEST))
        readings = np.vstack(found)[:, : within.dimension]
        is_finite = (abs(readings) < _FAR).all()
        ends = (
            np.quantile(readings, [0, 1], axis=0)
            if is_finite
            else np.outer([-1, 1], _FAR + 0 * within.low)
        )
        return Box(*ends)

    def _steered(
        self, region: Box, inputs: InputSet, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The terms' values, and their running means, along rollouts while they are in `region`."""
        rollouts = self._rollouts(self.points, inputs, rng, self.residuals)
        mean = columns_of(self._factors, self._terms, next(rollouts))
        values, means, is_within = [mean], [mean], np.ones(_ROLLOUTS, dtype=np.bool_)
        with np.errstate(all="ignore"):
            for points in itertools.islice(rollouts, _ROLLOUT_STEPS):
                is_within &= region.contains(points[:, : region.dimension])
                columns = columns_of(self._factors, self._terms, points)
                mean = mean + (columns - mean) / _AVERAGED
                values.append(columns[is_within])
                means.append(mean[is_within])
        return np.vstack(values), np.vstack(means)

    def _rollouts(
        self,
        starts: Floats,
        inputs: InputSet,
        rng: np.random.Generator,
        noise: Floats | None = None,
    ) -> Iterator[Floats]:
        """The points at each step, from some of `starts`, under extreme inputs held at random."""
        width, points = inputs.dimension, rng.choice(starts, _ROLLOUTS)
        extremes = inputs.nearest(inputs.bounding_box.sample_corners(rng, _ROLLOUTS))
        holds, is_changed = rng.choice([1, 4, 16, 64, np.inf], (_ROLLOUTS, 1)), np.array(True)
        while True:
            yield points
            applied, change = points[:, -width:], self.polynomials(points)
            change += 0 if noise is None else rng.choice(noise, _ROLLOUTS)
            state = self._advanced(points.T, change.T)
            applied = np.where(is_changed, rng.permutation(extremes), applied)
            points, is_changed = (
                np.column_stack([*state, applied]),
                rng.random(holds.shape) < 1 / holds,
            )
