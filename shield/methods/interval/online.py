"""Q and π at given states: one kernel each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints, Ints32
from shield.core.cells import CellIndex, best_cell
from shield.core.compiled import inner, kernel
from shield.methods.interval.steering import Whitened, steer_one, steer_several


class Actions(NamedTuple):
    """A solved `Abstraction`."""

    grid: CellIndex
    table: Floats  # V for each step and cell.
    starts: Ints
    enabled: Ints32
    values: Floats  # For each step and action.
    nominal: Floats
    accepted: Floats  # The targets, grown by the tolerance.


@kernel
def q_values(own: Actions, states: Floats, steps: Ints, inputs: Floats, enough: Floats) -> Floats:
    """Q: the best value among the cell's actions whose target holds the nominal successor."""
    grid, table, starts, enabled, action_values, nominal, accepted = own
    drift, landing = np.empty(len(nominal)), np.empty(len(nominal))
    result = np.zeros(inputs.shape[:2])
    for row in range(len(states)):
        cell = best_cell(grid, table[steps[row]], states[row])
        values = action_values[steps[row]]
        _drift(nominal, states[row], drift)
        for column in range(inputs.shape[1]):
            _land(nominal, drift, inputs[row, column], landing)
            best = 0.0
            for pair in range(starts[cell], starts[cell + 1]):
                action = enabled[pair]
                if _holds(accepted, action, landing):
                    best = max(best, values[action])
            result[row, column] = best
            if len(enough) and best >= enough[row]:
                break
    return result


@kernel
def control(
    own: Actions,
    aimed: Floats,
    program: Whitened,
    states: Floats,
    steps: Ints,
    result: Floats,
    actions: Ints,
) -> int:
    """π, with the action that it takes or -1. Returns how many inputs miss their target."""
    grid, table, starts, enabled, action_values, nominal, accepted = own
    n, m = len(nominal), result.shape[1]
    B, frame, drift, landing = nominal[:, n : n + m], program.frame, np.empty(n), np.empty(n)
    scratch = np.empty(len(program.faces)), np.empty((2 * m + 3, m)), np.empty(m, dtype=np.int64)
    missed = 0
    for row in range(len(states)):
        cell = best_cell(grid, table[steps[row]], states[row])
        values = action_values[steps[row]]
        action, best = -1, 0.0
        for pair in range(starts[cell], starts[cell + 1]):
            if values[enabled[pair]] > best:
                action, best = enabled[pair], values[enabled[pair]]
        actions[row] = action
        if action < 0:
            for j in range(m):
                result[row, j] = frame[0, j] / 2 + frame[1, j] / 2
            continue
        _drift(nominal, states[row], drift)
        if m == 1:
            steer_one(drift, aimed[action], B, frame, result[row])
        else:
            steer_several(drift, aimed[action], B, program, result[row], scratch)
        _land(nominal, drift, result[row], landing)
        missed += not _holds(accepted, action, landing)
    return missed


@inner
def _drift(nominal: Floats, state: Floats, drift: Floats) -> None:
    for axis in range(len(drift)):
        total = nominal[axis, nominal.shape[1] - 1]
        for j in range(len(state)):
            total += nominal[axis, j] * state[j]
        drift[axis] = total


@inner
def _land(nominal: Floats, drift: Floats, applied: Floats, landing: Floats) -> None:
    for axis in range(len(drift)):
        total = drift[axis]
        for j in range(len(applied)):
            total += nominal[axis, len(drift) + j] * applied[j]
        landing[axis] = total


@inner
def _holds(boxes: Floats, index: int, point: Floats) -> bool:
    axis = 0
    while axis < len(point) and boxes[index, 0, axis] <= point[axis] <= boxes[index, 1, axis]:
        axis += 1
    return bool(axis == len(point))
