"""The least value in a box of cells, compiled.

A table holds, for each choice of a level `l` on each axis, the minimum over the `2^l` cells from
each cell on. A box of any size is then covered by a few overlapping entries.
"""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Ints, Ints32
from shield.core.cells import STRIDE
from shield.core.compiled import inner, kernel, leading_zeros

# Columns of `levels`, one row for each axis. `layout` is that of a `CellIndex`.
TOP_LEVEL, LEVEL_STRIDE = 0, 1
# Rows of the scratch array `span`, one column for each axis.
FIRST, LAST, AT, STEP = range(4)


@inner
def _level(first: int, last: int) -> int:
    return 63 - leading_zeros(last - first + 1)


@inner
def least_in_plane(
    table: Ints32, layout: Ints, levels: Ints, span: Ints, ends: tuple[int, int, int, int]
) -> int:
    """`least` for two axes, unrolled."""
    top, bottom, left, right = ends
    down, across = _level(top, bottom), _level(left, right)
    if down > levels[0, TOP_LEVEL] or across > levels[1, TOP_LEVEL]:
        span[FIRST, 0], span[LAST, 0], span[FIRST, 1], span[LAST, 1] = ends
        return least(table, layout, levels, span)
    base = down * levels[0, LEVEL_STRIDE] + across * levels[1, LEVEL_STRIDE]
    upper = base + top * layout[0, STRIDE]
    lower = base + (bottom + 1 - (1 << down)) * layout[0, STRIDE]
    right += 1 - (1 << across)
    return min(
        min(table[np.uint64(upper + left)], table[np.uint64(upper + right)]),
        min(table[np.uint64(lower + left)], table[np.uint64(lower + right)]),
    )


@inner
def least(table: Ints32, layout: Ints, levels: Ints, span: Ints) -> int:
    """The minimum over the cells from `span[FIRST]` to `span[LAST]`, which it overwrites."""
    dimension, entry = len(layout), 0
    for axis in range(dimension):
        level = min(_level(span[FIRST, axis], span[LAST, axis]), levels[axis, TOP_LEVEL])
        span[STEP, axis] = 1 << level
        span[LAST, axis] += 1 - (1 << level)
        span[AT, axis] = span[FIRST, axis]
        entry += level * levels[axis, LEVEL_STRIDE] + span[FIRST, axis] * layout[axis, STRIDE]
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
    return lowest


@kernel
def fill_table(table: Ints32, layout: Ints, levels: Ints) -> None:
    """Fill the higher levels from level 0, at the start of `table`.

    Entries whose window runs off an axis hold nothing useful, and are never read.
    """
    for axis in range(len(layout) - 1, -1, -1):
        length = levels[axis, LEVEL_STRIDE]
        for level in range(levels[axis, TOP_LEVEL]):
            shift = layout[axis, STRIDE] << level
            below = table[level * length : (level + 1) * length]
            shifted = below[shift:]
            above = table[(level + 1) * length : (level + 2) * length]
            for entry in range(len(shifted)):
                above[entry] = min(below[entry], shifted[entry])
