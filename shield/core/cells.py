"""Finding a state's cell in compiled code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints, Ints32
from shield.core.compiled import inner, lean_kernel
from shield.core.grid import Grid, strides

STRIDE, CELLS = 0, 1
_BUCKETS_PER_CELL = 2


class CellIndex(NamedTuple):
    """A grid as kernels take it, with a row for each axis."""

    edges: Floats  # NaN stands for the last, which no point reaches.
    buckets: Ints32  # For equal parts of the bounded cells, a cell at or before all of the part.
    scales: Floats  # Buckets to a unit of the state.
    layout: Ints  # STRIDE and CELLS.

    @classmethod
    def of(cls, grid: Grid) -> CellIndex:
        count = _BUCKETS_PER_CELL * max(grid.shape)
        padded = np.full((len(grid.shape), max(grid.shape) + 1), np.nan)
        buckets = np.empty((len(grid.shape), count), dtype=np.int32)
        scales = (count - 1) / np.array([edges[-2] - edges[1] for edges in grid.edges])
        for axis, edges in enumerate(grid.edges):
            padded[axis, : len(edges) - 1] = edges[:-1]
            # An edge in an earlier bucket is below every point of this one: rounding is monotone.
            positions = np.minimum((edges[1:-1] - edges[1]) * scales[axis], count - 1)
            buckets[axis] = np.searchsorted(np.floor(positions), np.arange(count), side="left")
        return cls(padded, buckets, scales, np.stack([strides(grid.shape), grid.shape], axis=1))


@inner
def locate(grid: CellIndex, axis: int, x: float) -> int:
    """The cell of `x` on one axis. A point on an edge is in the cell above."""
    position = (x - grid.edges[axis, 1]) * grid.scales[axis]
    last = grid.buckets.shape[1] - 1.0
    position = position if position > 0.0 else 0.0
    cell = np.int64(grid.buckets[axis, np.uint32(position if position < last else last)])
    cell += x >= grid.edges[axis, np.uint64(cell + 1)]
    while x >= grid.edges[axis, np.uint64(cell + 1)]:
        cell += 1
    return int(cell)


@inner
def best_cell(grid: CellIndex, values: Floats | Ints32, state: Floats) -> int:
    """The state's cell. Cells are proven closed, so on an edge the one of more value will do."""
    above = on_edges = 0
    for axis in range(len(state)):
        at = locate(grid, axis, state[axis])
        above += at * grid.layout[axis, STRIDE]
        if at > 0 and state[axis] == grid.edges[axis, at]:
            on_edges |= 1 << axis
    best, lowered = above, on_edges
    while lowered:
        cell = above
        for axis in range(len(state)):
            cell -= (lowered >> axis & 1) * grid.layout[axis, STRIDE]
        if values[cell] > values[best]:
            best = cell
        lowered = (lowered - 1) & on_edges  # The next subset of those axes.
    return best


@lean_kernel
def values_at(
    grid: CellIndex,
    table: Floats | Ints32,
    unit: float,
    states: Floats,
    steps: Ints,
    result: Floats,
) -> Floats:
    """`Proof.values` in `result`, from multiples of `unit` with a row for each step."""
    for row in range(len(states)):
        values = table[steps[row]]
        result[row] = unit * values[best_cell(grid, values, states[row])]
    return result
