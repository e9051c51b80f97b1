"""The noise that each logged step needs, as a function of the parameters within a box."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safe_envs.model.log import Log
from safe_envs.model.log_checks.rounding import FLOAT32, rounding_of
from safe_envs.model.periodic import shortest
from safe_envs.model.plants import intervals
from safe_envs.model.plants.calculus import jacobian
from safe_envs.model.plants.formula import FormulaPlant
from safe_envs.model.plants.linear import LinearPlant
from safe_envs.model.plants.system import System
from safe_envs.model.plants.tape import Tape
from safe_envs.model.plants.uncertainty import corners_of
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats

_CHUNK = 2**14
UNKNOWN = 1e100  # Stands for an infinite slack, which a weight of 0 must cancel.


class Affine(NamedTuple):
    """At `box.centre + box.radius * d`, a step's noise is `value - slope @ d`, up to the slacks.

    Arrays are (steps, n), and `slope` (steps, n, parameters).
    """

    value: Floats
    slope: Floats
    curvature_error: Floats  # The slack that a smaller box would shrink.
    bounded_error: Floats  # The slack that it would not: the disturbance and errors of reading.

    def clipped(self, clip: Box) -> Affine:
        """The same for the noise clipped to a box. Clipping moves no two points further apart."""
        reach = abs(self.slope).sum(axis=2) + self.curvature_error
        low, high = self.value - reach, self.value + reach
        inner = clip.nearest(low), clip.nearest(high)
        share = np.divide(inner[1] - inner[0], high - low, out=0 * low, where=high > low)
        # What the chord misses is piecewise linear, so it is extreme at an end or a kink.
        points = (low, high, *(np.clip(each, low, high) for each in inner))
        misses = [clip.nearest(each) - share * each for each in points]
        least, most = np.min(misses, axis=0), np.max(misses, axis=0)
        value = share * self.value + (least + most) / 2
        curvature_error = share * self.curvature_error + (most - least) / 2
        return Affine(value, share[..., None] * self.slope, curvature_error, self.bounded_error)


@dataclass(frozen=True, eq=False)
class Readings:
    """A log as intervals: the true values lie within the errors of these."""

    starts: Floats  # [x, u]
    start_errors: Floats
    successors: Floats  # Less the disturbance's centre.
    successor_errors: Floats  # With its radius.

    @classmethod
    def of(cls, log: Log, problem: Problem) -> Readings:
        system, size = problem.system, log.states.shape[1]
        sensor = problem.sensor_box or Box(*np.zeros((2, size)))
        push = system.disturbance.bounding_box
        starts = np.hstack([system.wrap(log.states - sensor.centre), log.inputs])
        cast = FLOAT32 * system.inputs.bounding_box.extent  # An action is scaled to this range.
        inputs = rounding_of(log.inputs, are_chosen=True) + cast
        errors = np.hstack([rounding_of(log.states) + sensor.radius, inputs])
        successors = log.successors - sensor.centre - push.centre
        later = rounding_of(log.successors) + sensor.radius + push.radius * (1 + FLOAT32)
        return cls(starts, errors, successors, later)

    def part(self, rows: slice) -> Readings:
        return Readings(*(array[rows] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Residuals:
    """Call with readings and a box within the system's ranges."""

    system: System

    def __call__(self, readings: Readings, box: Box) -> Affine:
        plant = self.system.plant
        if isinstance(plant, FormulaPlant):
            chunks = (slice(at, at + _CHUNK) for at in range(0, len(readings.starts), _CHUNK))
            parts = [self._of_formulas(plant, readings.part(rows), box) for rows in chunks]
            step = Affine(*map(np.concatenate, zip(*parts, strict=True)))
        else:
            step = _of_matrices(self.system.linear, readings, box)
        value, curvature_error = (
            shortest(readings.successors - step.value, self.system.periods),
            step.curvature_error,
        )
        bounded_error = step.bounded_error + readings.successor_errors + FLOAT32 * abs(step.value)
        for axis, low, high in self.system.periods:
            # The noise counts the short way round. Where it may lie on either side of half a turn,
            # all that is known is that it is within half a turn.
            reach = (
                abs(step.slope[:, axis]).sum(axis=1)
                + curvature_error[:, axis]
                + bounded_error[:, axis]
            )
            is_split = abs(value[:, axis]) + reach >= (high - low) / 2
            value[is_split, axis] = step.slope[is_split, axis] = bounded_error[is_split, axis] = 0
            curvature_error[is_split, axis] = (high - low) / 2
        return Affine(value, step.slope, curvature_error, bounded_error)

    def _of_formulas(self, plant: FormulaPlant, readings: Readings, box: Box) -> Affine:
        """The mean-value form in the parameters or, where a jump may lie, a plain interval."""
        starts, errors = readings.starts, readings.start_errors

        def over(tape: Tape, low: Floats, high: Floats) -> tuple[Floats, Floats]:
            sides = (starts - errors, low), (starts + errors, high)
            ends = (np.hstack([own, np.tile(side, (len(own), 1))]) for own, side in sides)
            bottom, top = intervals.enclose(tape, *ends)
            return bottom / 2 + top / 2, top / 2 - bottom / 2

        value, bounded_error = over(plant.tape, box.centre, box.centre)
        slope, doubt = (
            each.reshape(*value.shape, -1) * box.radius
            for each in over(
                jacobian(plant.tape, range(starts.shape[1], plant.tape.variables)),
                box.low,
                box.high,
            )
        )
        curvature_error = doubt.sum(axis=2)
        if (rough := np.isnan(curvature_error + bounded_error)).any():
            middle, reach = over(plant.tape, box.low, box.high)
            value[rough], curvature_error[rough] = middle[rough], reach[rough]
            slope[rough] = bounded_error[rough] = 0
        return Affine(np.nan_to_num(value), slope, np.fmin(curvature_error, UNKNOWN), bounded_error)


def _of_matrices(plant: LinearPlant, readings: Readings, box: Box) -> Affine:
    """A multilinear function is furthest from an affine one at a corner."""
    middle, slopes, curvature_error = 0 * plant.gap, list[Floats](), 0 * plant.gap
    at = 0
    for factor in plant.factors:
        ends = zip(factor.parameters, box.low[at:], box.high[at:], strict=False)
        own = tuple(replace(p, low=low, high=high, nominal=low) for p, low, high in ends)
        at += len(own)
        points = corners_of(own)
        corners = factor.mixed(points) if own else factor.vertices
        mean, signs = corners.mean(axis=0), np.where(points > points[0], 1.0, -1.0)
        slope = np.tensordot(signs.T, corners, 1) / len(corners)
        middle, slopes = middle + mean, [*slopes, *slope]
        curvature_error = curvature_error + abs(corners - mean - np.tensordot(signs, slope, 1)).max(
            axis=0
        )
        for each, own_slope in zip(own, slope, strict=True):
            if each.reciprocal:  # The matrices follow 1/α, which leaves its chord by this share.
                near, far = np.sqrt(np.abs([each.low, each.high]))
                curvature_error = curvature_error + 2 * abs(own_slope) * abs(far - near) / (
                    far + near
                )
    starts = np.column_stack([readings.starts, np.ones(len(readings.starts))])
    stacked = np.stack(slopes, axis=2)
    largest = abs(middle) + abs(stacked).sum(axis=2) + curvature_error + plant.gap
    bounded_error = (
        abs(starts) @ (plant.gap + 1e-11 * largest).T + readings.start_errors @ largest[:, :-1].T
    )
    return Affine(
        starts @ middle.T,
        np.tensordot(starts, stacked, (1, 1)),
        abs(starts) @ curvature_error.T,
        bounded_error,
    )
