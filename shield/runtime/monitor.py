"""A test, valid at every step, of whether transitions fit the certified model and noise.

What is left of a transition after the most helpful parameter and disturbance must be noise. A
residual in a tail of probability `p` scores `1 / p`, weighted so that a step's score has mean at
most 1. The Shiryaev-Roberts sum `R <- (R + 1) · score` then gains at most 1 a step on average, so
alarms at `R >= horizon / rate` come at most `rate` times in `horizon` steps, on average.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import Binding, bound, kernel
from shield.core.noise_quantiles import NoiseQuantiles
from shield.core.proof import cast_margin

_QUIET_SCORE = 0.5  # The rest of the mean of 1 is shared by the tails.
# Readings may have passed through float32.
_READING_ERROR = 2.0**-21


class Test(NamedTuple):
    rows: Floats  # See `_distinct_rows`.
    runs: Ints
    limits: Floats  # (side, axis, level): how far the noise reaches.
    scores: Floats
    threshold: float


class Monitor(Binding):
    """Watches a batch. Evidence carries over from one episode to the next.

    `update` judges the steps from `before` to `x`, in the rows of `mask` that are `unwatched`. It
    sets their `alarm`, and returns how many it raised.
    """

    def __init__(
        self, problem: Problem, noise: NoiseQuantiles, rate: float, batch: Batch, alarm: Bools
    ) -> None:
        system, disturbance = problem.system, problem.disturbance_box
        factors = system.plant.linear_cover(problem.domain, system.inputs.bounding_box).factors
        cast = cast_margin(problem, np.sum([abs(f.vertices).max(axis=0) for f in factors], axis=0))
        below, above = (cast - disturbance.low)[:, None], (cast + disturbance.high)[:, None]
        faces = 2 * system.state_dimension
        scores = np.cumsum((1 - _QUIET_SCORE) / (faces * len(noise.levels) * noise.levels))
        limits = np.stack([below - noise.low, above + noise.high])
        self._test = Test(*_distinct_rows(factors), limits, scores, problem.task.horizon / rate)
        self._batch, self._alarm, self._evidence = batch, alarm, np.zeros(len(alarm))
        self._bind()

    def _bind(self) -> None:
        self.update = bound(_update, self._test, self._batch, self._evidence, self._alarm)

    def forget(self) -> None:
        self._evidence[:] = 0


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


@kernel
def _update(test: Test, batch: Batch, evidence: Floats, alarm: Bools) -> int:
    rows, runs, limits, scores, threshold = test
    states, before = batch.x, batch.before
    raised = 0
    for row in range(len(states)):
        if not (batch.unwatched[row] and batch.mask[row]):
            continue
        batch.unwatched[row] = False
        if alarm[row]:
            continue
        score, run = _QUIET_SCORE, 0
        for axis in range(states.shape[1]):
            state = states[row, axis]
            under, over = -state - _READING_ERROR * abs(state), state - _READING_ERROR * abs(state)
            while run < len(runs) and runs[run, 0] == axis:
                low, high = np.inf, -np.inf
                for vertex in range(runs[run, 1], runs[run, 2]):
                    total = size = 0.0
                    for column in range(rows.shape[1]):
                        term = rows[vertex, column] * before[row, column]
                        total += term
                        size += abs(term)
                    low = min(low, total - _READING_ERROR * size)
                    high = max(high, total + _READING_ERROR * size)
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
