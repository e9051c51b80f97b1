"""Running a proof's observer on a batch, and watching its innovations."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Bools, Floats
from shield.core.batch import Batch
from shield.core.compiled import Binding, bind_arguments, lean_kernel
from shield.core.observer import Observer
from shield.runtime.monitor import READING_ERROR


class Estimator(Binding):
    """`update` writes to `batch.x` the estimates that `readings` give after the last step.

    It may be called again for the same step. Until a row has `moved`, its estimate is the first.
    """

    def __init__(self, observer: Observer, batch: Batch) -> None:
        self.observer, self._batch = observer, batch
        self.readings, self.innovations = np.zeros((2, len(batch.x), len(observer.C)))
        self.moved = np.zeros(len(batch.x), dtype=np.bool_)
        self._first = np.zeros_like(batch.x)
        self._bind()

    def _bind(self) -> None:
        arrays = self.readings, self._first, self.moved, self.innovations
        self.update = bind_arguments(_estimate, self.observer, self._batch, *arrays)

    def start(self, rows: Bools) -> None:
        self._first[rows] = self._batch.x[rows] = self.observer.first_estimates(self.readings[rows])
        self.moved[rows] = False


class InnovationMonitor(Binding):
    """`Monitor`, for a shield with an observer: an innovation beyond its bound is an alarm."""

    def __init__(self, estimator: Estimator, rate: float, batch: Batch, alarm: Bools) -> None:
        observer = estimator.observer
        # Limits `c` times as wide are passed by Gaussian noise with at most `risk ** (c * c)`.
        risk = np.clip(observer.risk, 1e-300, 0.5)
        limits = observer.innovations * max(np.sqrt(np.log(rate) / np.log(risk)), 1.0)
        self._arguments = limits, estimator.readings, estimator.innovations, batch, alarm
        self._bind()

    def _bind(self) -> None:
        self.update = bind_arguments(_watch, *self._arguments)

    def forget(self) -> None:
        """It keeps no evidence."""


@lean_kernel
def _estimate(
    observer: Observer, batch: Batch, readings: Floats, first: Floats, moved: Bools, news: Floats
) -> None:
    count, size = observer.C.shape
    for row in range(len(readings)):
        estimate = batch.x[row]
        for axis in range(size):
            total = 0.0
            for column in range(observer.nominal.shape[1]):
                total += observer.nominal[axis, column] * batch.before[row, column]
            estimate[axis] = total if moved[row] else first[row, axis]
        for entry in range(count):
            total = readings[row, entry] - observer.offset[entry]
            for axis in range(size):
                total -= observer.C[entry, axis] * estimate[axis]
            # Zero times the innovation, so that a reading that is NaN still shows.
            news[row, entry] = total if moved[row] else 0.0 * total
        for axis in range(size):
            for entry in range(count):
                estimate[axis] += observer.gain[axis, entry] * news[row, entry]


@lean_kernel
def _watch(
    limits: Floats, readings: Floats, innovations: Floats, batch: Batch, alarm: Bools
) -> int:
    raised = 0
    for row in range(len(alarm)):
        if not (batch.unwatched[row] and batch.mask[row]):
            continue
        batch.unwatched[row] = False
        age = min(batch.steps[row], len(limits) - 1)
        for entry in range(limits.shape[1]):
            # Readings may have passed through float32.
            limit = limits[age, entry] + READING_ERROR * abs(readings[row, entry])
            if abs(innovations[row, entry]) > limit and not alarm[row]:
                alarm[row] = True
                raised += 1
    return raised
