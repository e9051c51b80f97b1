"""Compiled look-ups: a point's cell, and the least value in a box of cells.

A table holds, for each choice of a level `l` on each axis, the minimum over the `2^l` cells from
each cell on. A box of any size is then covered by a few overlapping entries.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from shield.core.compiled import inner, kernel, leading_zeros
from shield.methods.setvalued.cover import ONE

# Columns of `frame`, one row for each axis.
ORIGIN, SCALE, ADD_LOW, ADD_HIGH = range(4)
# Columns of `layout`, one row for each axis.
STRIDE, CELLS, TOP_LEVEL, LEVEL_STRIDE = range(4)
# Rows of the scratch array `span`, one column for each axis.
FIRST, LAST, AT, STEP = range(4)


@inner
def locate(edges: Any, buckets: Any, frame: Any, axis: int, x: float) -> int:
    """The cell of `x` on one axis. A bucket names a cell at or before it; NaN ends the edges."""
    position = (x - frame[axis, ORIGIN]) * frame[axis, SCALE]
    last = buckets.shape[1] - 1.0
    position = position if position > 0.0 else 0.0
    cell = np.int64(buckets[axis, np.uint32(position if position < last else last)])
    cell += x >= edges[axis, np.uint64(cell + 1)]
    while x >= edges[axis, np.uint64(cell + 1)]:
        cell += 1
    return cell  # type: ignore[return-value]


@inner
def _level(first: int, last: int) -> int:
    return 63 - leading_zeros(last - first + 1)


@inner
def least_in_plane(
    table: Any, layout: Any, span: Any, top: int, bottom: int, left: int, right: int
) -> int:
    """`least` for two axes, unrolled."""
    down, across = _level(top, bottom), _level(left, right)
    if down > layout[0, TOP_LEVEL] or across > layout[1, TOP_LEVEL]:
        span[FIRST, 0], span[LAST, 0], span[FIRST, 1], span[LAST, 1] = top, bottom, left, right
        return least(table, layout, span)  # type: ignore[no-any-return]
    base = down * layout[0, LEVEL_STRIDE] + across * layout[1, LEVEL_STRIDE]
    upper = base + top * layout[0, STRIDE]
    lower = base + (bottom + 1 - (1 << down)) * layout[0, STRIDE]
    right += 1 - (1 << across)
    return min(  # type: ignore[no-any-return]
        min(table[np.uint64(upper + left)], table[np.uint64(upper + right)]),
        min(table[np.uint64(lower + left)], table[np.uint64(lower + right)]),
    )


@inner
def least(table: Any, layout: Any, span: Any) -> int:
    """The minimum over the cells from `span[FIRST]` to `span[LAST]`, which it overwrites."""
    dimension, entry = len(layout), 0
    for axis in range(dimension):
        level = min(_level(span[FIRST, axis], span[LAST, axis]), layout[axis, TOP_LEVEL])
        span[STEP, axis] = 1 << level
        span[LAST, axis] += 1 - (1 << level)
        span[AT, axis] = span[FIRST, axis]
        entry += level * layout[axis, LEVEL_STRIDE] + span[FIRST, axis] * layout[axis, STRIDE]
    lowest = table[entry]
    axis = dimension - 1
    while axis >= 0:
        at = span[AT, axis]
        is_done = at == span[LAST, axis]
        span[AT, axis] = (
            span[FIRST, axis] if is_done else min(at + span[STEP, axis], span[LAST, axis])
        )
        entry += (span[AT, axis] - at) * layout[axis, STRIDE]
        if is_done:
            axis -= 1
        else:
            lowest = min(lowest, table[np.uint64(entry)])
            axis = dimension - 1
    return lowest  # type: ignore[no-any-return]


@kernel
def fill_table(table: Any, layout: Any) -> None:
    """Fill the higher levels from level 0, at the start of `table`.

    Entries whose window runs off an axis hold nothing useful, and are never read.
    """
    for axis in range(len(layout) - 1, -1, -1):
        length = layout[axis, LEVEL_STRIDE]
        for level in range(layout[axis, TOP_LEVEL]):
            shift = layout[axis, STRIDE] << level
            below = table[level * length : (level + 1) * length]
            shifted = below[shift:]
            above = table[(level + 1) * length : (level + 2) * length]
            for entry in range(len(shifted)):
                above[entry] = min(below[entry], shifted[entry])


@inner
def _best_cell(index: Any, values: Any, state: Any) -> Any:
    """The state's cell. Cells are proven closed, so on an edge the better one will do."""
    edges, buckets, frame, layout = index
    above = on_edges = 0
    for axis in range(len(layout)):
        at = locate(edges, buckets, frame, axis, state[axis])
        above += at * layout[axis, STRIDE]
        if at > 0 and state[axis] == edges[axis, at]:
            on_edges |= 1 << axis
    best, lowered = above, on_edges
    while lowered:
        cell = above
        for axis in range(len(layout)):
            cell -= (lowered >> axis & 1) * layout[axis, STRIDE]
        if values[cell] > values[best]:
            best = cell
        lowered = (lowered - 1) & on_edges
    return best


@kernel
def values_at(
    edges: Any, buckets: Any, frame: Any, layout: Any, values: Any, states: Any, steps: Any
) -> Any:
    """`Proof.values`."""
    result = np.empty(len(states))
    for row in range(len(states)):
        own = values[steps[row]]
        result[row] = own[_best_cell((edges, buckets, frame, layout), own, states[row])] / ONE
    return result


@kernel
def controls_at(index: Any, values: Any, policy: Any, inputs: Any, states: Any, steps: Any) -> Any:
    """`Proof.controls`."""
    result = np.empty((len(states), inputs.shape[1]))
    for row in range(len(states)):
        choice = policy[steps[row], _best_cell(index, values[steps[row]], states[row])]
        for axis in range(inputs.shape[1]):
            result[row, axis] = inputs[choice, axis]
    return result
