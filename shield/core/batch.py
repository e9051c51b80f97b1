"""The arrays in which the shield, its guard and its monitor work out a step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.task import Task
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.compiled import lean_kernel
from shield.core.observer import EstimatedTask

# Bits of what `admit` returns.
BAD_STATE, BAD_INPUT = 1, 2


class Batch(NamedTuple):
    """One row for each episode. Kernels are bound to these arrays: write them in place only."""

    x: Floats  # The caller's states, inputs and choice of rows, as they were given.
    u: Floats
    mask: Bools
    states: Floats  # Finite.
    inputs: Floats  # Admissible; first as proposed, then as decided.
    pending: Bools  # The row needs a certified input on this step.
    changed: Bools
    steps: Ints
    ended: Bools  # Nothing is proven any more, so the guard leaves the row alone.
    before: Floats  # The last step's [x, u, 1].
    unwatched: Bools  # The monitor has yet to see where that step led.
    relief: Floats  # With an observer: how far its error is known to be below the tables' bound.
    hazards: Floats  # (rows, count, axes): their centres now. An absent one's is infinite.

    @classmethod
    def of(cls, problem: Problem, count: int) -> Batch:
        n, m = problem.system.state_dimension, problem.system.input_dimension
        x, u, states, inputs = (np.zeros((count, size)) for size in (n, m, n, m))
        mask, pending, changed, ended, unwatched = np.zeros((5, count), dtype=np.bool_)
        steps, before = np.zeros(count, dtype=np.int64), np.ones((count, n + m + 1))
        flags, relief = (pending, changed), np.zeros((count, n * (problem.sensor is not None)))
        hazards = problem.task.hazards
        centres = np.full((count, *(hazards.shape if hazards else (0, 0))), np.inf)
        return cls(
            x, u, mask, states, inputs, *flags, steps, ended, before, unwatched, relief, centres
        )

    @classmethod
    def at(cls, problem: Problem, states: Floats, steps: Ints | int) -> Batch:
        batch = cls.of(problem, len(states))
        batch.states[...], batch.steps[...] = states, steps
        return batch

    def end_decided(self, task: Task | EstimatedTask) -> None:
        """End the pending rows whose task has succeeded or failed."""
        decided = self.pending & np.logical_or(*task.outcome(self.states, self.steps))
        self.ended[decided], self.pending[decided] = True, False


@lean_kernel
def admit(batch: Batch, low: Floats, high: Floats) -> int:
    """Copy the caller's arrays, with finite states and with inputs between `low` and `high`."""
    found = 0
    for row in range(len(batch.x)):
        batch.pending[row], batch.changed[row] = batch.mask[row] and not batch.ended[row], False
        for axis in range(batch.x.shape[1]):
            is_finite = np.isfinite(batch.x[row, axis])
            batch.states[row, axis] = batch.x[row, axis] if is_finite else 0.0
            if batch.pending[row] and not is_finite:
                found |= BAD_STATE
        for axis in range(batch.u.shape[1]):
            value = batch.u[row, axis]
            if np.isfinite(value):
                batch.inputs[row, axis] = min(max(value, low[axis]), high[axis])
            else:
                batch.inputs[row, axis] = low[axis] / 2 + high[axis] / 2
                found |= BAD_INPUT
            batch.changed[row] |= batch.mask[row] and batch.inputs[row, axis] != value
    return found


@lean_kernel
def advance(batch: Batch, horizon: int, ends: bool, is_over: Bools) -> int:
    """Note the step that each pending row takes, and move its clock.

    Returns how many rows of the mask were not pending.
    """
    size, left = batch.states.shape[1], 0
    for row in range(len(batch.states)):
        if not batch.pending[row]:
            left += batch.mask[row]
            continue
        batch.unwatched[row] = not batch.ended[row]
        # The clock stops at the last step, which is the last that a proof can be asked about.
        if batch.steps[row] + 1 < horizon:
            batch.steps[row] += 1
        elif ends:
            batch.ended[row] = is_over[row] = True
        for axis in range(size):
            batch.before[row, axis] = batch.states[row, axis]
        for axis in range(batch.inputs.shape[1]):
            batch.before[row, size + axis] = batch.inputs[row, axis]
    return left
