"""A problem, a grid and a cover, laid out as the arrays that the kernels read."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.grid import Grid
from shield.core.proof import INPUT_ROUNDING, ROUNDING
from shield.methods.setvalued.cover import Cover
from shield.methods.setvalued.ranges import fill_table

_BUCKETS_PER_CELL = 2
# Past this size a table gets fewer levels, and a wide box takes more reads.
_TABLE_ENTRIES = 2**26


class Model:
    """`tables` is how many range-minimum tables will be held at once."""

    def __init__(self, problem: Problem, grid: Grid, cover: Cover, tables: int) -> None:
        self.vertices = np.array(problem.system.vertices)
        hull = [[cover.low.min(axis=0), cover.high.max(axis=0)]]
        self.boxes = np.concatenate([hull, np.stack([cover.low, cover.high], axis=1)])
        self.masses = np.append(cover.masses.sum(), cover.masses)
        self._size = grid.size
        pad = _padding(problem, grid)
        disturbance = problem.disturbance_box
        edges, buckets, origin, scale = _lookup(grid)
        frame = np.stack([origin, scale, disturbance.low - pad, disturbance.high + pad], axis=1)
        widest = _successor_width(problem, grid) + self.boxes[0, 1] - self.boxes[0, 0]
        levels = _levels(grid, widest, _TABLE_ENTRIES // tables)
        self.table_size = grid.size * math.prod(levels)
        columns = [
            _strides(grid.shape),
            grid.shape,
            np.subtract(levels, 1),
            _strides(levels) * grid.size,
        ]
        self.index = (edges, buckets, frame, np.stack(columns, axis=1).astype(np.int64))

    def fill(self, table: Any, values: Any) -> int:
        """Make `table` answer range minima of `values`, and return the largest of them."""
        table[: self._size] = values
        fill_table(table, self.index[3])
        return int(values.max())


def _strides(shape: Any) -> Any:
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])


def _extent(problem: Problem, grid: Grid) -> Floats:
    """The largest magnitude of each entry of `[x, u, 1]`."""
    states = [np.abs(edges[1:-1]).max() for edges in grid.edges]
    return np.concatenate([states, problem.system.inputs.bounding_box.extent, [1.0]])


def _padding(problem: Problem, grid: Grid) -> Floats:
    system, extent = problem.system, _extent(problem, grid)
    size, magnitudes = system.state_dimension, np.abs(system.vertices).max(axis=0)
    with np.errstate(over="ignore"):
        summed = 4 * (magnitudes @ extent + problem.disturbance_box.extent + extent[:size])
    if not np.isfinite(summed).all():
        raise InputError("successors overflow floating point: rescale the system")
    cast = (magnitudes + system.gap)[:, size:-1] @ extent[size:-1]
    return np.asarray(ROUNDING * summed / 4 + INPUT_ROUNDING * cast)


def _successor_width(problem: Problem, grid: Grid) -> Floats:
    """About how wide `H(cell, u)` gets. Only speed depends on it."""
    vertices = problem.system.vertices
    spread = np.ptp(vertices, axis=0) @ _extent(problem, grid)
    cell = np.array([np.diff(edges[1:-1]).max() for edges in grid.edges])
    own = np.abs(vertices[:, :, : len(cell)]).max(axis=0) @ cell
    return np.asarray(spread + own + 2 * problem.disturbance_box.radius)


def _levels(grid: Grid, widest: Floats, entries: int) -> list[int]:
    """How many levels a table has on each axis."""
    levels = []
    for edges, width in zip(grid.edges, widest, strict=True):
        covered = np.searchsorted(edges, edges[1:-1] + width) - np.arange(len(edges) - 2)
        levels.append(int(min(covered.max() + 1, len(edges) - 1)).bit_length())
    while grid.size * math.prod(levels) > entries and max(levels) > 1:
        levels[int(np.argmax(levels))] -= 1
    return levels


def _lookup(grid: Grid) -> tuple[Floats, Any, Floats, Floats]:
    count = _BUCKETS_PER_CELL * max(grid.shape)
    padded = np.full((len(grid.shape), max(grid.shape) + 1), np.nan)
    buckets = np.empty((len(grid.shape), count), dtype=np.int32)
    origin = np.array([edges[1] for edges in grid.edges])
    scale = (count - 1) / (np.array([edges[-2] for edges in grid.edges]) - origin)
    for axis, edges in enumerate(grid.edges):
        padded[axis, : len(edges) - 1] = edges[:-1]
        # An edge in an earlier bucket is below every point of this one, since rounding is monotone.
        positions = np.minimum(((edges[1:-1] - origin[axis]) * scale[axis]), count - 1)
        buckets[axis] = np.searchsorted(np.floor(positions), np.arange(count), side="left")
    return padded, buckets, origin, scale
