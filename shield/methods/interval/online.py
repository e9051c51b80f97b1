"""V, Q and π at given states: one kernel each."""

from __future__ import annotations

from typing import Any

import numpy as np

from shield.core.compiled import inner, kernel
from shield.methods.interval.steering import steer_one, steer_several


@kernel
def look_up(states: Any, steps: Any, edges: Any, shape: Any, table: Any, result: Any) -> None:
    for row in range(len(states)):
        result[row] = table[steps[row], _locate(states[row], edges, shape, table[steps[row]])]


@kernel
def best_holding(
    states: Any,
    steps: Any,
    inputs: Any,
    enough: Any,
    edges: Any,
    shape: Any,
    table: Any,
    starts: Any,
    enabled: Any,
    action_values: Any,
    nominal: Any,
    accepted: Any,
    result: Any,
) -> None:
    """Q: the best value among the cell's actions whose target holds the nominal successor."""
    drift, landing = np.empty(len(shape)), np.empty(len(shape))
    for row in range(len(states)):
        cell = _locate(states[row], edges, shape, table[steps[row]])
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


@kernel
def control(
    states: Any,
    steps: Any,
    edges: Any,
    shape: Any,
    table: Any,
    starts: Any,
    enabled: Any,
    action_values: Any,
    nominal: Any,
    accepted: Any,
    aimed: Any,
    frame: Any,
    normals: Any,
    faces: Any,
    result: Any,
    actions: Any,
) -> int:
    """π, with the action that it takes or -1. Returns how many inputs miss their target."""
    n, m = len(shape), result.shape[1]
    B = nominal[:, n : n + m]
    drift, landing, limits = np.empty(n), np.empty(n), np.empty(len(faces))
    work, active = np.empty((2 * m + 3, m)), np.empty(m, dtype=np.int64)
    missed = 0
    for row in range(len(states)):
        cell = _locate(states[row], edges, shape, table[steps[row]])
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
            steer_several(
                drift, aimed[action], B, frame, normals, faces, result[row], limits, work, active
            )
        _land(nominal, drift, result[row], landing)
        missed += not _holds(accepted, action, landing)
    return missed


@inner
def _locate(state: Any, edges: Any, shape: Any, values: Any) -> int:
    """The state's cell. Cells are proven as closed boxes, so on an edge the best one serves."""
    cell = on_edges = 0
    for axis in range(len(shape)):
        low, high = 0, shape[axis]
        while high - low > 1:
            middle = (low + high) >> 1
            if edges[axis, middle] <= state[axis]:
                low = middle
            else:
                high = middle
        cell = cell * shape[axis] + low
        on_edges |= int(low > 0 and edges[axis, low] == state[axis]) << axis
    best, below = cell, on_edges
    while below:
        other, stride = cell, 1
        for axis in range(len(shape) - 1, -1, -1):
            other -= stride * ((below >> axis) & 1)
            stride *= shape[axis]
        if values[other] > values[best]:
            best = other
        below = (below - 1) & on_edges  # The next subset of those axes.
    return best


@inner
def _drift(nominal: Any, state: Any, drift: Any) -> None:
    for axis in range(len(drift)):
        total = nominal[axis, nominal.shape[1] - 1]
        for j in range(len(state)):
            total += nominal[axis, j] * state[j]
        drift[axis] = total


@inner
def _land(nominal: Any, drift: Any, applied: Any, landing: Any) -> None:
    for axis in range(len(drift)):
        total = drift[axis]
        for j in range(len(applied)):
            total += nominal[axis, len(drift) + j] * applied[j]
        landing[axis] = total


@inner
def _holds(boxes: Any, index: int, point: Any) -> bool:
    axis = 0
    while axis < len(point) and boxes[index, 0, axis] <= point[axis] <= boxes[index, 1, axis]:
        axis += 1
    return bool(axis == len(point))
