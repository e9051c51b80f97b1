"""Running a proof's observer on a batch, and watching its innovations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import Binding, bind_arguments, lean_kernel
from shield.core.observer import Observer
from shield.runtime.monitor import READING_ERROR


class EstimatorState(NamedTuple):
    readings: Floats
    innovations: Floats
    first: Floats  # The estimate until a step is taken.
    ages: Ints  # Steps since the reset, for as long as the observer's tables tell them apart.
    spare: Floats  # (rows, steps back, channels): how far the model's error was below its largest.


class Estimator(Binding):
    """`update` writes to `batch.x` the estimates that the readings give after the last step, and
    may be called again. `note_step` must follow each decision, once it is in `batch.before`."""

    def __init__(self, observer: Observer, batch: Batch) -> None:
        self.observer, self._batch, count = observer, batch, len(batch.x)
        readings, innovations = np.zeros((2, count, len(observer.C)))
        back, _, channels = observer.model_error.memory.shape
        ages, spare = np.zeros(count, dtype=np.int64), np.zeros((count, back, channels))
        self.state = EstimatorState(readings, innovations, np.zeros_like(batch.x), ages, spare)
        self._bind()

    def _bind(self) -> None:
        self.update = bind_arguments(_estimate, self.observer, self._batch, self.state)
        self.note_step = bind_arguments(_note_step, self.observer, self._batch, self.state)

    def start(self, rows: Bools) -> None:
        batch, own = self._batch, self.state
        own.first[rows] = batch.x[rows] = self.observer.first_estimates(own.readings[rows])
        own.ages[rows] = own.spare[rows] = batch.relief[rows] = 0


class InnovationMonitor(Binding):
    """`Monitor`, for a shield with an observer: an innovation beyond its bound is an alarm."""

    def __init__(self, estimator: Estimator, rate: float, batch: Batch, alarm: Bools) -> None:
        observer = estimator.observer
        # Limits `c` times as wide are passed by Gaussian noise with at most `risk ** (c * c)`.
        risk = np.clip(observer.risk, 1e-300, 0.5)
        limits = observer.innovations * max(np.sqrt(np.log(rate) / np.log(risk)), 1.0)
        self._arguments = limits, estimator.state, batch, alarm
        self._bind()

    def _bind(self) -> None:
        self.update = bind_arguments(_watch, *self._arguments)

    def forget(self) -> None:
        """It keeps no evidence."""


@lean_kernel
def _estimate(observer: Observer, batch: Batch, own: EstimatorState) -> None:
    readings, innovations, first, ages, _ = own
    count, size = observer.C.shape
    for row in range(len(readings)):
        estimate = batch.x[row]
        for axis in range(size):
            total = 0.0
            for column in range(observer.nominal.shape[1]):
                total += observer.nominal[axis, column] * batch.before[row, column]
            estimate[axis] = total if ages[row] else first[row, axis]
        for entry in range(count):
            total = readings[row, entry] - observer.offset[entry]
            for axis in range(size):
                total -= observer.C[entry, axis] * estimate[axis]
            # Zero times the innovation, so that a reading that is NaN still shows.
            innovations[row, entry] = total if ages[row] else 0.0 * total
        for axis in range(size):
            for entry in range(count):
                estimate[axis] += observer.gain[axis, entry] * innovations[row, entry]


@lean_kernel
def _note_step(observer: Observer, batch: Batch, own: EstimatorState) -> None:
    """Bound the model's error on the step just decided, and from that the next step's relief."""
    model, (back, size, channels) = observer.model_error, observer.model_error.memory.shape
    for row in range(len(own.ages)):
        if not batch.mask[row]:
            continue
        errors = observer.errors[min(own.ages[row], len(observer.errors) - 1)]
        own.ages[row] = min(own.ages[row] + 1, len(observer.errors))
        if back == 0:
            continue
        spare, relief = own.spare[row], batch.relief[row]
        for channel in range(channels):
            for step in range(back - 1, 0, -1):
                spare[step, channel] = spare[step - 1, channel]
            spare[0, channel] = model.largest[channel]
        for index in range(len(model.rows)):
            value, doubt = -model.origin[index], 0.0
            for column in range(model.rows.shape[1]):
                value += model.rows[index, column] * batch.before[row, column]
            for axis in range(size):
                doubt += abs(model.rows[index, axis]) * (errors[axis] - relief[axis])
            for channel in range(channels):
                spare[0, channel] -= model.weights[channel, index] * (abs(value) + doubt)
        for axis in range(size):
            relief[axis] = 0.0
            for step in range(back):
                for channel in range(channels):
                    relief[axis] += model.memory[step, axis, channel] * max(
                        spare[step, channel], 0.0
                    )


@lean_kernel
def _watch(limits: Floats, own: EstimatorState, batch: Batch, alarm: Bools) -> int:
    raised = 0
    for row in range(len(alarm)):
        if not (batch.unwatched[row] and batch.mask[row]):
            continue
        batch.unwatched[row] = False
        age = min(own.ages[row], len(limits) - 1)
        for entry in range(limits.shape[1]):
            # Readings may have passed through float32.
            limit = limits[age, entry] + READING_ERROR * abs(own.readings[row, entry])
            if abs(own.innovations[row, entry]) > limit and not alarm[row]:
                alarm[row] = True
                raised += 1
    return raised
