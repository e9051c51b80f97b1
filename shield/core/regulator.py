"""LQR gains and quick responses, for the searches. No proof rests on this file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats

_LAGS_TO_A_STRIDE = 16
_HUGE = 1e60


@dataclass(frozen=True, eq=False)
class Regulator:
    """`A` and `B` are in units of `scale`, which has an entry for each state and each input."""

    A: Floats
    B: Floats
    scale: Floats
    horizon: int

    @classmethod
    def of(cls, problem: Problem, A: Floats, B: Floats) -> Regulator:
        states, inputs = problem.domain.radius, problem.system.inputs.bounding_box.radius
        scale = np.concatenate([states, np.where(inputs > 0, inputs, 1.0)])
        unit = states[:, None]
        return cls(A * states / unit, B * inputs / unit, scale, problem.task.horizon)

    def gain(self, log_weights: Floats | None = None) -> Floats:
        return self.solve(log_weights)[0]

    def solve(self, log_weights: Floats | None = None) -> tuple[Floats, Floats]:
        """The physical gain and the scaled cost to go, for a weight on each state and input.

        The horizon doubles up to a few times the task's, so an unstabilisable plant is no error.
        """
        n = len(self.A)
        weights = np.ones(len(self.scale)) if log_weights is None else np.exp(log_weights)
        power, reach, cost = self.A, (self.B / weights[n:]) @ self.B.T, np.diag(weights[:n])
        identity = np.eye(n)
        for _ in range(self.horizon.bit_length() + 2):
            solved = dgesv(identity + reach @ cost, np.hstack([power, reach]))[2]
            cost = cost + power.T @ cost @ solved[:, :n]
            reach, power = reach + power @ solved[:, n:] @ power.T, power @ solved[:, :n]
            if not 1e-5 < np.abs(power).max() < 1e8:
                break
        pull = self.B.T @ cost
        gain = -dgesv(np.diag(weights[n:]) + pull @ self.B, pull @ self.A)[2]
        return np.ascontiguousarray(self.scale[n:, None] * gain / self.scale[:n]), cost


def spaced_responses(rows: Floats, closed_loop: Floats, horizon: int) -> tuple[Floats, Floats]:
    """`rows Φ^j` at ever sparser lags `j` below the horizon, and how many lags each stands for."""
    dense, power = rows[None], closed_loop
    while len(dense) < 2 * _LAGS_TO_A_STRIDE:
        dense, power = np.concatenate([dense, dense @ power]), power @ power
    found, stride = [dense], 1
    while stride * len(dense) < horizon and np.abs(power).max() < _HUGE:
        later = dense[::2] @ power
        dense, power, stride = np.concatenate([dense[::2], later]), power @ power, 2 * stride
        found.append(later)
    strides = np.concatenate([np.full(len(each), 2.0**i) for i, each in enumerate(found)])
    spans = np.clip(horizon - (strides.cumsum() - strides), 0, strides)
    return np.concatenate(found)[spans > 0], spans[spans > 0]
