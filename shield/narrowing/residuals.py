"""The noise that each logged step needs, as a function of the parameters within a box."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safe_envs.model.log import Log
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
from safe_envs.support.arrays import Bools, Floats

_FLOAT32 = 2.0**-23  # Logs often pass through it, and this covers our own rounding too.
_FEW_LEVELS = 8  # A column with no more values than this may hold settings, not rounded readings.
_CHUNK = 2**14
UNKNOWN = 1e100  # Stands for an infinite slack, which a weight of 0 must cancel.


class Affine(NamedTuple):
    """At `box.centre + box.radius * d`, a step's noise is `value - slope @ d`, up to the slacks.

    Arrays are (steps, n), and `slope` (steps, n, parameters).
    """

    value: Floats
    slope: Floats
    bend: Floats  # The slack that a smaller box would shrink.
    blur: Floats  # The slack that it would not: the disturbance and errors of reading.

    def clipped(self, clip: Box) -> Affine:
        """The same for the noise clipped to a box. Clipping moves no two points further apart."""
        reach = abs(self.slope).sum(axis=2) + self.bend
        low, high = self.value - reach, self.value + reach
        inner = clip.nearest(low), clip.nearest(high)
        share = np.divide(inner[1] - inner[0], high - low, out=0 * low, where=high > low)
        # What the chord misses is piecewise linear, so it is extreme at an end or a kink.
        points = (low, high, *(np.clip(each, low, high) for each in inner))
        misses = [clip.nearest(each) - share * each for each in points]
        least, most = np.min(misses, axis=0), np.max(misses, axis=0)
        value = share * self.value + (least + most) / 2
        bend = share * self.bend + (most - least) / 2
        return Affine(value, share[..., None] * self.slope, bend, self.blur)


@dataclass(frozen=True, eq=False)
class Readings:
    """A log as intervals: the true values lie within the errors of these."""

    starts: Floats  # [x, u]
    start_errors: Floats
    successors: Floats  # Less the disturbance's centre.
    successor_errors: Floats  # With its radius.
    is_idle: Bools  # Such a row says nothing.

    @classmethod
    def of(cls, log: Log, problem: Problem) -> Readings:
        system, size = problem.system, log.states.shape[1]
        sensor, push = problem.sensor or Box(*np.zeros((2, size))), system.disturbance.bounding_box
        starts = np.hstack([system.wrap(log.states - sensor.centre), log.inputs])
        cast = _FLOAT32 * system.inputs.bounding_box.extent  # An action is scaled to this range.
        inputs = rounding_of(log.inputs, are_chosen=True) + cast
        errors = np.hstack([rounding_of(log.states) + sensor.radius, inputs])
        successors = log.successors - sensor.centre - push.centre
        later = rounding_of(log.successors) + sensor.radius + push.radius * (1 + _FLOAT32)
        later[is_idle := log.idle()] = UNKNOWN
        return cls(starts, errors, successors, later, is_idle)

    def part(self, rows: slice) -> Readings:
        return Readings(*(array[rows] for array in vars(self).values()))


def rounding_of(values: Floats, are_chosen: bool = False) -> Floats:
    """How far rounding may have moved each value, judged by the digits that its column keeps."""
    errors = _FLOAT32 * abs(values)
    for column, whole in enumerate(values.T):
        levels: Floats = np.unique(whole)
        some, is_few = abs(levels[:: len(levels) // 256 + 1]), len(levels) <= _FEW_LEVELS
        if len(levels) == 1 or (is_few and are_chosen) or not len(some := some[some > 1e-200]):
            continue
        # Either the number of decimals is fixed, or that of significant digits.
        for is_fixed in (True, False):
            leading = _leading(some.max() if is_fixed else some)
            units = some / leading * 10.0 ** np.arange(8)[:, None]
            is_whole = abs(units - np.rint(units)) < np.clip(_FLOAT32 * units, 1e-6, 0.01)
            for digits in np.flatnonzero(is_whole.all(axis=1))[:1]:
                # A signal that hovers is rounded to neighbours.
                if is_few and np.diff(levels).min() > 1.5 * leading.max() / 10.0**digits:
                    continue
                own = leading if is_fixed else _leading(abs(whole))
                errors[:, column] = np.maximum(errors[:, column], 0.5001 * own / 10.0**digits)
    return errors


def _leading(values: Floats) -> Floats:
    return np.asarray(10.0 ** np.floor(np.log10(np.maximum(values, 1e-300))))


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
        value, bend = shortest(readings.successors - step.value, self.system.periods), step.bend
        blur = step.blur + readings.successor_errors + _FLOAT32 * abs(step.value)
        for axis, low, high in self.system.periods:
            # Where the step may go far round, the turn that it ended in is not known.
            reach = abs(step.slope[:, axis]).sum(axis=1) + bend[:, axis] + blur[:, axis]
            bend[reach > (high - low) / 4, axis] = UNKNOWN
        return Affine(value, step.slope, bend, blur)

    def _of_formulas(self, plant: FormulaPlant, readings: Readings, box: Box) -> Affine:
        """The mean-value form in the parameters or, where a jump may lie, a plain interval."""
        starts, errors = readings.starts, readings.start_errors

        def over(tape: Tape, low: Floats, high: Floats) -> tuple[Floats, Floats]:
            sides = (starts - errors, low), (starts + errors, high)
            ends = (np.hstack([own, np.tile(side, (len(own), 1))]) for own, side in sides)
            bottom, top = intervals.enclose(tape, *ends)
            return bottom / 2 + top / 2, top / 2 - bottom / 2

        value, blur = over(plant.tape, box.centre, box.centre)
        slope, doubt = (
            each.reshape(*value.shape, -1) * box.radius
            for each in over(
                jacobian(plant.tape, range(starts.shape[1], plant.tape.variables)),
                box.low,
                box.high,
            )
        )
        bend = doubt.sum(axis=2)
        if (rough := np.isnan(bend + blur)).any():
            middle, reach = over(plant.tape, box.low, box.high)
            value[rough], bend[rough] = middle[rough], reach[rough]
            slope[rough] = blur[rough] = 0
        return Affine(np.nan_to_num(value), slope, np.fmin(bend, UNKNOWN), blur)


def _of_matrices(plant: LinearPlant, readings: Readings, box: Box) -> Affine:
    """A multilinear function is furthest from an affine one at a corner."""
    middle, slopes, bend = 0 * plant.gap, list[Floats](), 0 * plant.gap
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
        bend = bend + abs(corners - mean - np.tensordot(signs, slope, 1)).max(axis=0)
        for each, own_slope in zip(own, slope, strict=True):
            if each.reciprocal:  # The matrices follow 1/α, which leaves its chord by this share.
                near, far = np.sqrt(np.abs([each.low, each.high]))
                bend = bend + 2 * abs(own_slope) * abs(far - near) / (far + near)
    starts = np.column_stack([readings.starts, np.ones(len(readings.starts))])
    stacked = np.stack(slopes, axis=2)
    largest = abs(middle) + abs(stacked).sum(axis=2) + bend + plant.gap
    blur = abs(starts) @ (plant.gap + 1e-11 * largest).T + readings.start_errors @ largest[:, :-1].T
    return Affine(
        starts @ middle.T, np.tensordot(starts, stacked, (1, 1)), abs(starts) @ bend.T, blur
    )
