"""Choosing gains by quick estimates of the margins that they leave. No proof rests on this file."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from safe_envs.support.arrays import Floats
from shield.core.regulator import spaced_responses
from shield.methods.funnel.check import HIGH, LOW
from shield.methods.funnel.loop import ErrorLoop
from shield.methods.funnel.model import ErrorModel, lookahead
from shield.methods.funnel.noise import TuningNoise
from shield.methods.funnel.observers import estimated_start, first_errors

_POWER = 6  # Of the norm that stands in for the worst row.


@dataclass(frozen=True, eq=False)
class Estimator:
    """Estimates for a plan that stays about `point`, a state with its input."""

    model: ErrorModel
    tail: TuningNoise
    point: Floats

    @cached_property
    def room(self) -> Floats:
        """From the point to each row's nearer limit; infinite for a row with none."""
        rows, task = self.model.rows, self.model.problem.task
        values, widths = rows.matrix @ self.point, np.abs(rows.matrix) @ self.model.regulator.scale
        room = np.minimum(values - rows.limits[LOW], rows.limits[HIGH] - values)
        room = np.where(np.isfinite(room), np.clip(room, 0.05 * widths, 4 * widths), np.inf)
        if task.goal:
            n = task.safe.dimension
            room[:n] = np.minimum(
                room[:n], np.max([goal.radius for goal in task.convex.goal], axis=0)
            )
        if hazards := task.hazards:
            axes, n = list(hazards.axes), task.safe.dimension
            room[axes] = np.minimum(room[axes], hazards.radius)
            if box := hazards.harmless:
                room[:n] = np.minimum(room[:n], (box.high - box.low) / 2 + 1e-9 * widths[:n])
        return room

    def _pushes(self, loop: ErrorLoop) -> Floats:
        model, known = self.model, np.eye(*loop.plant.shape)
        box = model.problem.system.disturbance.bounding_box
        every = np.hstack([loop.pushes, loop.plant * box.radius, known @ model.B * model.rounding])
        sizes = np.abs(every / loop.scale[:, None]).max(axis=0)
        return every[:, sizes > 1e-4 * sizes.max()]

    def margins(self, gain: Floats, activity: float) -> Floats:
        """Each row's lasting margin, while the plan uses the share `activity` of every range."""
        model, horizon = self.model, self.model.problem.task.horizon
        rows, errors, sensor = model.rows, ErrorLoop.of(model, gain), model.problem.readout
        lags, spans = spaced_responses(errors.rows, errors.step, lookahead(model.problem))
        flat, shape, own = lags.reshape(-1, lags.shape[2]), (len(lags), -1), errors.own_rows

        def summed(answers: Floats) -> Floats:
            return np.asarray((spans @ answers.reshape(shape)).reshape(lags.shape[1], -1))

        quantile = -ndtri(0.01 / (len(rows.matrix) * horizon * (horizon + 1)))
        factor = errors.plant @ self.tail.noise.factor
        if sensor:
            factor = np.hstack([factor, errors.reading @ sensor.noise.factor])
        margins = quantile * np.sqrt(summed(np.square(flat @ factor)).sum(axis=1))
        margins += summed(np.abs(flat @ self._pushes(errors))).sum(axis=1)
        if self.tail.jumps.any():
            jumps = errors.plant @ self.tail.jumps
            margins += np.sqrt(np.square(lags @ jumps).sum(axis=2).max(axis=0))
        answers = summed(np.abs(flat @ errors.channels)) if len(model.weights) else flat[:0].T
        if sensor:
            # The estimate's error passes, and so counts for less than a margin that lasts.
            estimate = margins[own:] + (answers[own:] @ model.largest_errors if answers.size else 0)
            passing = np.abs(lags[:, :own] @ errors.start) @ np.maximum(estimate, self._first_error)
            margins, answers = margins[:own] + 0.5 * passing.max(axis=0), answers[:own]
        if not len(model.weights):
            return np.asarray(margins)
        sizes = np.abs(rows.matrix @ self.point - rows.origin) + margins
        sizes += activity * np.linalg.norm(rows.matrix * model.regulator.scale, axis=1)
        # A truncated series in place of the fixed point, which a loop that is too strong has not.
        loop, total = model.weights @ answers, model.weights @ sizes
        for _ in range(4):
            total, loop = np.minimum(total + loop @ total, 1e30), np.minimum(loop @ loop, 1e30)
        return np.asarray(margins + answers @ total)

    @cached_property
    def _first_error(self) -> Floats:
        return np.asarray(first_errors(self.model.problem, np.array([1e-9]))[0][0])

    def usage(self, gain: Floats, activity: float, state_weight: float) -> float:
        """The logarithm of about the largest share of its room that a row's margin takes."""
        shares = self.margins(gain, activity) / self.room
        shares[: len(self.model.nominal)] *= state_weight
        return _log_norm(shares)

    def start_usage(self, gain: Floats, margins: Floats) -> float:
        """Likewise for the peaks of the linear response from the start box, beside `margins`."""
        model, start = self.model, estimated_start(self.model.problem, 1e-9)
        horizon = lookahead(model.problem)
        lags, _ = spaced_responses(model.rows.under(gain), model.A + model.B @ gain, horizon)
        peaks = np.abs(lags[1:] if len(lags) > 1 else lags) @ start.radius
        first = np.abs(lags[0]) @ start.radius
        first[: start.dimension] = 0
        shares = (np.maximum(peaks.max(axis=0), first) + 0.5 * margins) / self.room
        return _log_norm(np.append(shares, 4 * (peaks[len(peaks) * 3 // 4] / self.room).max()))


def _log_norm(shares: Floats) -> float:
    largest = shares.max() + 1e-300
    return float(np.log(largest) + np.log(((shares / largest) ** _POWER).sum() + 1e-300) / _POWER)
