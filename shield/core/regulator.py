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
    """`A` and `B` are in units of `scale`, which has an entry for each state and each input.

    They may be stacks of matrices, and then so are the results.
    """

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
        n = self.A.shape[-1]
        weights = np.ones(len(self.scale)) if log_weights is None else np.exp(log_weights)
        transposed, identity = self.B.swapaxes(-1, -2), np.eye(n)
        power, reach, cost = self.A, (self.B / weights[n:]) @ transposed, np.diag(weights[:n])
        for _ in range(self.horizon.bit_length() + 2):
            solved = _solve(identity + reach @ cost, np.concatenate([power, reach], axis=-1))
            turned = power.swapaxes(-1, -2)
            cost = cost + turned @ cost @ solved[..., :n]
            reach, power = reach + power @ solved[..., n:] @ turned, power @ solved[..., :n]
            if not 1e-5 < np.abs(power).max() < 1e8:
                break
        pull = transposed @ cost
        gain = -_solve(np.diag(weights[n:]) + pull @ self.B, pull @ self.A)
        return np.ascontiguousarray(self.scale[n:, None] * gain / self.scale[:n]), cost


def _solve(matrix: Floats, right: Floats) -> Floats:
    """LAPACK alone is quicker on one small matrix, and raises nothing for a singular one."""
    if matrix.ndim == 2:
        return np.asarray(dgesv(matrix, right)[2])
    try:
        return np.asarray(np.linalg.solve(matrix, right))
    except np.linalg.LinAlgError:
        return np.array([_solve(*pair) for pair in zip(matrix, right, strict=True)])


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
