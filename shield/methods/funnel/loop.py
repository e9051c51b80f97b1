"""The linear system that a plan's error obeys.

Its state is `e = x - z`. Under an observer it is `[e; ε]`, with `ε = x - x̂`:

    e' = (A + B F) e - B F ε + w          ε' = (I - L C)(A ε + w) - L v'

for all that pushes the plant, `w`, and the error `v'` of the next reading. A plan begins at the
estimate, so that `e = ε` at its lag 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.proof import ROUNDING
from shield.methods.funnel.model import ErrorModel


class ErrorLoop(NamedTuple):
    rows: Floats  # The model's rows and then, under an observer, the axes of `ε`.
    step: Floats
    scale: Floats
    plant: Floats  # How `w` enters. The rest have one direction to a column, too.
    reading: Floats
    start: Floats  # How `ε` enters at lag 0.
    channels: Floats
    pushes: Floats  # Beside the problem's disturbance, each column times [-1, 1].

    @classmethod
    def of(cls, model: ErrorModel, gain: Floats) -> ErrorLoop:
        A, B, L, scale = model.A, model.B, model.observer_gain, model.problem.domain.radius
        n, rows, sensor = len(A), model.rows.under(gain), model.problem.readout
        identity, zeros = np.eye(n), np.zeros((n, n))
        if sensor is None:
            none = zeros[:, :0]
            return cls(
                rows, A + B @ gain, scale, identity, none, none, model.channels, model.pushes
            )
        assert L is not None
        kept = identity - L @ sensor.C
        plant, reading = np.vstack([identity, kept]), np.vstack([0 * L, -L])
        # The observer knows the input that was decided, so rounding it leaves `ε` alone.
        known = np.vstack([identity, zeros])
        unknown, rounding = np.split(model.channels, [model.active.sum()], axis=1)
        floating = 3 * model.drift_allowed
        arithmetic = floating + np.abs(L) @ (
            np.abs(sensor.C) @ floating + 3 * ROUNDING * np.abs(sensor.offset)
        )
        pushes = plant @ model.pushes, known @ model.dust, reading * sensor.error.radius
        return cls(
            np.block([[rows, -model.rows.matrix[:, n:] @ gain], [zeros, identity]]),
            np.block([[A + B @ gain, -B @ gain], [zeros, kept @ A]]),
            np.tile(scale, 2),
            plant,
            reading,
            np.vstack([identity, identity]),
            np.hstack([plant @ unknown, known @ rounding]),
            np.hstack([*pushes, np.vstack([zeros, np.diag(arithmetic)])]),
        )

    @property
    def own_rows(self) -> int:
        """How many of the rows are the model's."""
        return len(self.rows) - self.start.shape[1]

    @property
    def axes(self) -> list[int]:
        """The rows that are the loop's own coordinates."""
        return [*range(self.plant.shape[1]), *range(self.own_rows, len(self.rows))]
