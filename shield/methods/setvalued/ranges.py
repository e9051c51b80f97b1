"""The least value in a box of cells, compiled.

A table holds, for each choice of a level `l` on each axis, the minimum over the `2^l` cells from
each cell on. A box of any size is then covered by a few overlapping entries.
"""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Ints, Ints32
from shield.core.cells import STRIDE
from shield.core.compiled import inner, leading_zeros, lean_kernel, subroutine

# Columns of `levels`, one row for each axis. `layout` is that of a `CellIndex`.
TOP_LEVEL, LEVEL_STRIDE = 0, 1
# Rows of the scratch array `span`, one column for each axis. The last two count work.
FIRST, LAST, AT, STEP, BOXES, READS = range(6)


@inner
def level_of(first: int, last: int) -> int:
    return 63 - leading_zeros(last - first + 1)


@inner
def least_of_four(table: Ints32, entry: int, one: int, other: int) -> int:
    """Of an entry, and of those that lie either or both of two jumps beyond it."""
    return min(
        min(table[np.uint64(entry)], table[np.uint64(entry + one)]),
        min(table[np.uint64(entry + other)], table[np.uint64(entry + one + other)]),
    )


@subroutine
def least(table: Ints32, layout: Ints, levels: Ints, span: Ints) -> int:
    """The minimum over the cells from `span[FIRST]` to `span[LAST]`, which it overwrites."""
    dimension, entry = len(layout), 0
    for axis in range(dimension):
        level = min(level_of(span[FIRST, axis], span[LAST, axis]), levels[axis, TOP_LEVEL])
        span[STEP, axis] = 1 << level
        span[LAST, axis] += 1 - (1 << level)
        span[AT, axis] = span[FIRST, axis]
        entry += level * levels[axis, LEVEL_STRIDE] + span[FIRST, axis] * layout[axis, STRIDE]
    lowest, reads = table[entry], 1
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
            lowest, reads = min(lowest, table[np.uint64(entry)]), reads + 1
            axis = dimension - 1
    span[READS, 0] += reads
    return lowest


@lean_kernel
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
