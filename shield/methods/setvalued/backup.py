"""Compiled `Q_k(S, u) = Σ_f m_f · min { V_{k+1}(cell) : cell meets H(S, u) + W_f }`.

Cells and single states go through the same operations in the same order. Rounding is monotone,
so a state's Q is never below its cell's.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from shield.core.compiled import inner, kernel
from shield.methods.setvalued.cover import MASS_BITS, ONE
from shield.methods.setvalued.ranges import (
    ADD_HIGH,
    ADD_LOW,
    CELLS,
    FIRST,
    LAST,
    STRIDE,
    least,
    least_in_plane,
    locate,
)

LOW, HIGH = 0, 1


@inner
def _drift(vertices: Any, region: Any, drift: Any) -> None:
    """The box around `A_i S + c_i` for each vertex, where `S` is the box `region`."""
    dimension = vertices.shape[1]
    for vertex in range(len(vertices)):
        for axis in range(dimension):
            low = high = vertices[vertex, axis, vertices.shape[2] - 1]
            for column in range(dimension):
                weight = vertices[vertex, axis, column]
                one, other = weight * region[LOW, column], weight * region[HIGH, column]
                low += min(one, other)
                high += max(one, other)
            drift[LOW, vertex, axis], drift[HIGH, vertex, axis] = low, high


@inner
def _successors(vertices: Any, frame: Any, drift: Any, u: Any, reach: Any) -> None:
    """`H(S, u)`, with the disturbance and the padding."""
    dimension = vertices.shape[1]
    for axis in range(dimension):
        low, high = np.inf, -np.inf
        for vertex in range(len(vertices)):
            push = 0.0
            for column in range(len(u)):
                push += vertices[vertex, axis, dimension + column] * u[column]
            low = min(low, drift[LOW, vertex, axis] + push)
            high = max(high, drift[HIGH, vertex, axis] + push)
        reach[LOW, axis] = low + frame[axis, ADD_LOW]
        reach[HIGH, axis] = high + frame[axis, ADD_HIGH]


@inner
def _worst(index: Any, table: Any, reach: Any, boxes: Any, box: int, span: Any) -> Any:
    """The least value that `reach` plus one noise box can land on."""
    edges, buckets, frame, layout = index
    if len(layout) == 2:
        return least_in_plane(
            table,
            layout,
            span,
            locate(edges, buckets, frame, 0, reach[LOW, 0] + boxes[box, LOW, 0]),
            locate(edges, buckets, frame, 0, reach[HIGH, 0] + boxes[box, HIGH, 0]),
            locate(edges, buckets, frame, 1, reach[LOW, 1] + boxes[box, LOW, 1]),
            locate(edges, buckets, frame, 1, reach[HIGH, 1] + boxes[box, HIGH, 1]),
        )
    for axis in range(len(layout)):
        low, high = (
            reach[LOW, axis] + boxes[box, LOW, axis],
            reach[HIGH, axis] + boxes[box, HIGH, axis],
        )
        span[FIRST, axis] = locate(edges, buckets, frame, axis, low)
        span[LAST, axis] = locate(edges, buckets, frame, axis, high)
    return least(table, layout, span)


@inner
def _expectation(
    index: Any, table: Any, top: int, reach: Any, boxes: Any, masses: Any, need: int, span: Any
) -> Any:
    """Q, or 0 as soon as it cannot reach `need`. No value in `table` is above `top`.

    Box 0 holds all the others and has their total mass; it settles flat regions in one read.
    """
    total = masses[0] * top
    for box in range(len(boxes)):
        worst = _worst(index, table, reach, boxes, box, span)
        if box == 0:
            if worst == top or len(boxes) == 2:
                return (masses[0] * worst) >> MASS_BITS
        else:
            total -= masses[box] * (top - worst)
            if total >> MASS_BITS < need:
                return 0
    return total >> MASS_BITS


@kernel
def _scratch(vertices: Any) -> Any:
    """Work space, from one allocation: for a single state, allocating is most of the cost."""
    count, dimension = vertices.shape[:2]
    space = np.empty((8 + 2 * count, dimension))
    return space[:2], space[2:4], space[8:].reshape(2, count, dimension), space[4:8].view(np.int64)


@kernel
def back_up(
    index: Any,
    vertices: Any,
    boxes: Any,
    masses: Any,
    table: Any,
    top: int,
    enough: int,
    menu: Any,
    cells: Any,
    values: Any,
    policy: Any,
) -> None:
    """Write the best Q found for each of `cells` to `values`, and its input to `policy`.

    The search starts from what `policy` holds and from the last cell's choice. It tries the coarse
    inputs now and then, or if those are worthless, and climbs among neighbours up to `enough`.
    """
    edges, _, frame, layout = index
    inputs, coarse, neighbours, period = menu
    dimension = len(layout)
    region, reach, drift, span = _scratch(vertices)
    tried = np.full(len(inputs), -1, dtype=np.int64)
    queue = np.empty(2 + len(coarse) + neighbours.shape[1], dtype=np.int64)
    choice = np.int64(policy[cells[0]])
    for cell in cells:
        for axis in range(dimension):
            at = cell // layout[axis, STRIDE] % layout[axis, CELLS]
            region[LOW, axis], region[HIGH, axis] = edges[axis, at], edges[axis, at + 1]
        _drift(vertices, region, drift)
        queue[0], queue[1] = policy[cell], choice
        queued, best, choice, centre, is_swept = 2, 0, queue[0], -1, False
        while best < enough:
            for slot in range(queued):
                candidate = queue[slot]
                if tried[candidate] != cell and best < enough:
                    tried[candidate] = cell
                    _successors(vertices, frame, drift, inputs[candidate], reach)
                    value = _expectation(index, table, top, reach, boxes, masses, best + 1, span)
                    if value > best:
                        best, choice = value, candidate
            if not is_swept and (best == 0 or cell % period == 0):
                following, is_swept = coarse, True
            elif choice != centre:
                following, centre = neighbours[choice], choice
            else:
                break
            queued = len(following)
            for slot in range(queued):
                queue[slot] = following[slot]
        values[cell], policy[cell] = best, choice


@kernel
def q_at_states(
    edges: Any,
    buckets: Any,
    frame: Any,
    layout: Any,
    vertices: Any,
    boxes: Any,
    masses: Any,
    tables: Any,
    tops: Any,
    states: Any,
    steps: Any,
    inputs: Any,
    enough: Any,
) -> Any:
    """`Proof.q_values`. An empty `enough` asks for every entry."""
    index, dimension = (edges, buckets, frame, layout), len(layout)
    region, reach, drift, span = _scratch(vertices)
    result = np.zeros(inputs.shape[:2])
    for row in range(len(states)):
        is_inside = True
        for axis in range(dimension):
            x = region[LOW, axis] = region[HIGH, axis] = states[row, axis]
            is_inside &= edges[axis, 1] <= x <= edges[axis, layout[axis, CELLS] - 1]
        # The padding covers rounding only for states within the grid.
        if not is_inside:
            continue
        _drift(vertices, region, drift)
        need = int(np.ceil(min(max(enough[row], 0.0), 2.0) * ONE)) if len(enough) else 0
        table, top = tables[steps[row]], tops[steps[row]]
        for column in range(inputs.shape[1]):
            _successors(vertices, frame, drift, inputs[row, column], reach)
            value = _expectation(index, table, top, reach, boxes, masses, need, span)
            result[row, column] = value / ONE
            if len(enough) and value >= need:
                break
    return result
