"""A test, valid at every step, of whether transitions fit the certified model and noise.

What is left of a transition after the most helpful parameter and disturbance must be noise. A
residual in a tail of probability `p` scores `1 / p`, weighted so that a step's score has mean at
most 1. The Shiryaev-Roberts sum `R <- (R + 1) · score` then gains at most 1 a step on average, so
alarms at `R >= horizon / rate` come at most `rate` times in `horizon` steps, on average.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import Binding, bind_arguments, inner, lean_kernel
from shield.core.enclosure import HIGH, LOW, Enclosure, enclose_under, start_from
from shield.core.noise_quantiles import NoiseQuantiles
from shield.core.proof import cast_margin

_QUIET_SCORE = 0.5  # The rest of the mean of 1 is shared by the tails.
_LAST_SHARE = 1e-9
# Readings may have passed through float32.
READING_ERROR = 2.0**-21


class MonitorTables(NamedTuple):
    rows: Floats  # See `_distinct_rows`.
    runs: Ints
    limits: Floats  # (side, axis, level): how far the noise reaches.
    scores: Floats
    threshold: float
    reach: Floats  # Work space for a formula plant's enclosure.
    work: Floats


class Monitor(Binding):
    """Watches a batch. Evidence carries over from one episode to the next.

    `update` judges the steps from `before` to `x`, in the rows of `mask` that are `unwatched`. It
    sets their `alarm`, and returns how many it raised.
    """

    def __init__(
        self, problem: Problem, noise: NoiseQuantiles, rate: float, batch: Batch, alarm: Bools
    ) -> None:
        system, disturbance = problem.system, problem.disturbance_box
        self._enclosure = Enclosure.of(problem)
        if self._enclosure is None:
            sizes = np.sum([abs(factor.vertices).max(axis=0) for factor in system.factors], axis=0)
            cast, rows, room = cast_margin(problem, sizes), _distinct_rows(system.factors), (0, 0)
        else:
            cast, room = np.zeros(system.state_dimension), self._enclosure.room
            rows = np.zeros((0, 0)), np.zeros((0, 3), dtype=np.int64)
        space = np.zeros((2, system.state_dimension)), np.zeros((2, *room))
        below, above = (cast - disturbance.low)[:, None], (cast + disturbance.high)[:, None]
        threshold = problem.task.horizon / rate
        low, high, scores = _levels(noise, problem.noise.gaussian, threshold)
        limits = np.stack([below - low, above + high])
        self._tables = MonitorTables(*rows, limits, scores, threshold, *space)
        self._batch, self._alarm, self._evidence = batch, alarm, np.zeros(len(alarm))
        self._bind()

    def _bind(self) -> None:
        self.update = bind_arguments(
            _update, self._tables, self._enclosure, self._batch, self._evidence, self._alarm
        )

    def forget(self) -> None:
        self._evidence[:] = 0


def _levels(
    noise: NoiseQuantiles, law: Gaussian | None, threshold: float
) -> tuple[Floats, Floats, Floats]:
    """How far the noise reaches at each level, below and above, and the score for passing it.

    A Gaussian has a last level that alarms at once. With no noise, that is any step off the model.
    """
    faces, share = 2 * len(noise.low), 1 - _QUIET_SCORE - _LAST_SHARE
    scores = np.cumsum(share / (faces * len(noise.levels) * noise.levels))
    if law is None:
        return noise.low, noise.high, scores
    reach = -ndtri(_LAST_SHARE / (faces * threshold)) * law.deviation
    low = np.column_stack([noise.low, np.minimum(law.mean - reach, noise.low[:, -1])])
    high = np.column_stack([noise.high, np.maximum(law.mean + reach, noise.high[:, -1])])
    return low, high, np.append(scores, scores[-1] + threshold)


def _distinct_rows(factors: tuple[Factor, ...]) -> tuple[Floats, Ints]:
    """The rows that each factor can add to each axis, and `(axis, start, stop)` for each run."""
    rows, runs, start = [], [], 0
    for axis in range(factors[0].vertices.shape[1]):
        for factor in factors:
            if factor.vertices[:, axis].any() or factor is factors[0]:
                rows.append(np.unique(factor.vertices[:, axis], axis=0))
                runs.append((axis, start, start + len(rows[-1])))
                start += len(rows[-1])
    return np.vstack(rows), np.array(runs)


@inner
def _enclose_step(
    tables: MonitorTables, enclosure: Enclosure, before: Floats, state: Floats
) -> None:
    """Write to `reach` where the step could lead, on a periodic axis in the turn of `state`."""
    reach, size = tables.reach, len(state)
    for axis in range(size):
        error = READING_ERROR * abs(before[axis])
        reach[LOW, axis], reach[HIGH, axis] = before[axis] - error, before[axis] + error
    start_from(enclosure, reach, tables.work)
    is_defined = enclose_under(enclosure, before[size:-1], tables.work, reach)
    for axis in range(size):
        low, high = (reach[LOW, axis], reach[HIGH, axis]) if is_defined else (-np.inf, np.inf)
        turn, shift = enclosure.periods[HIGH, axis] - enclosure.periods[LOW, axis], 0.0
        if is_defined and turn < np.inf:
            middle = (low + high + tables.limits[HIGH, axis, 0] - tables.limits[LOW, axis, 0]) / 2
            shift = turn * np.rint((state[axis] - middle) / turn)
        error = READING_ERROR * (max(-low, high) + (turn if turn < np.inf else 0.0))
        reach[LOW, axis], reach[HIGH, axis] = low + shift - error, high + shift + error


@lean_kernel
def _update(
    tables: MonitorTables, enclosure: Enclosure | None, batch: Batch, evidence: Floats, alarm: Bools
) -> int:
    rows, runs, limits, scores, threshold, reach, _ = tables
    states, before = batch.x, batch.before
    raised = 0
    for row in range(len(states)):
        if not (batch.unwatched[row] and batch.mask[row]):
            continue
        batch.unwatched[row] = False
        if alarm[row]:
            continue
        if enclosure is not None:
            _enclose_step(tables, enclosure, before[row], states[row])
        score, run = _QUIET_SCORE, 0
        for axis in range(states.shape[1]):
            state = states[row, axis]
            under, over = -state - READING_ERROR * abs(state), state - READING_ERROR * abs(state)
            if enclosure is not None:
                under, over = under + reach[LOW, axis], over - reach[HIGH, axis]
            while run < len(runs) and runs[run, 0] == axis:
                low, high = np.inf, -np.inf
                for vertex in range(runs[run, 1], runs[run, 2]):
                    total = size = 0.0
                    for column in range(rows.shape[1]):
                        term = rows[vertex, column] * before[row, column]
                        total += term
                        size += abs(term)
                    low = min(low, total - READING_ERROR * size)
                    high = max(high, total + READING_ERROR * size)
                under, over, run = under + low, over - high, run + 1
            for side in range(2):
                excess, level = over if side else under, 0
                while level < len(scores) and excess > limits[side, axis, level]:
                    level += 1
                if level:
                    score += scores[level - 1]
        evidence[row] = (evidence[row] + 1) * score
        if evidence[row] >= threshold:
            alarm[row], evidence[row] = True, 0.0
            raised += 1
    return raised
