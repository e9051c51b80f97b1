"""The control program as the paper states it, in cvxpy."""

from __future__ import annotations

import threading

import numpy as np

from safe_envs.model.plants.system import System
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats


class ControlProgram:
    """minimise `|A x + B u + offset - centre of T|` over `u` in U, subject to landing in T."""

    def __init__(self, system: System, nominal: Floats) -> None:
        import cvxpy as cp

        A, B, offset = system.split(nominal)
        self._inputs, self._lock = system.inputs, threading.Lock()
        self._state, self._target = cp.Parameter(len(A)), cp.Parameter((2, len(A)))
        self._input = cp.Variable(system.input_dimension)
        landing = A @ self._state + B @ self._input + offset
        low, high = self._target[0], self._target[1]
        constraints = [low <= landing, landing <= high]
        if isinstance(self._inputs, Box):
            constraints += [self._inputs.low <= self._input, self._input <= self._inputs.high]
        else:
            weights = cp.Variable(len(self._inputs.vertices), nonneg=True)
            constraints += [self._input == self._inputs.vertices.T @ weights, cp.sum(weights) == 1]
        distance = cp.sum_squares(landing - (low + high) / 2)
        self._program = cp.Problem(cp.Minimize(distance), constraints)

    def solve(self, state: Floats, target: Floats) -> Floats | None:
        """The best input for a target of shape (2, n), or None if the solver finds none."""
        import cvxpy as cp

        with self._lock:
            self._state.value, self._target.value = state, target
            try:
                self._program.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return None
            found = self._input.value
        return None if found is None else self._inputs.nearest(np.asarray(found))
