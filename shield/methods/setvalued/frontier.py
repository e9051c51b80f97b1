"""Which cells of a reach task are within a step of a rise in value. No bound rests on this."""

from __future__ import annotations

import itertools

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.grid import Grid, strides

_CHUNK = 2**13


class Frontier:
    """Keeps, for each cell, the box of cells that any input and any `noise` may take it to."""

    def __init__(self, problem: Problem, grid: Grid, noise: Floats) -> None:
        system, self._shape = problem.system, grid.shape
        box, added = system.inputs.bounding_box, problem.disturbance_box
        ends = np.zeros((2, grid.size, len(grid.shape)))
        for cells in np.array_split(np.flatnonzero(grid.bounded), grid.size // _CHUNK + 1):
            inputs = np.tile(box.low, (len(cells), 1)), np.tile(box.high, (len(cells), 1))
            ends[:, cells] = system.plant.enclose(grid.corners(cells), inputs)
        low = np.fmax(ends[0] + added.low + noise[0], -np.inf).T
        high = np.fmin(ends[1] + added.high + noise[1], np.inf).T
        for axis, start, end in system.periods:
            wraps = (low[axis] < start) | (high[axis] > end)
            low[axis, wraps], high[axis, wraps] = start, end
        steps = strides([count + 1 for count in grid.shape])
        self._sides = [
            (step * edges[1:-1].searchsorted(a), step * (edges[1:-1].searchsorted(b, "right") + 1))
            for edges, step, a, b in zip(grid.edges, steps, low, high, strict=True)
        ]

    def near(self, is_marked: Bools, cells: Ints) -> Ints:
        """Those of `cells` whose box holds a marked cell, by a table of running sums."""
        sums = np.pad(is_marked.reshape(self._shape), (1, 0)).astype(np.int32)
        for axis in range(sums.ndim):
            sums.cumsum(axis, out=sums)
        count = np.zeros(len(cells), dtype=np.int32)
        signed = [((-1, first[cells]), (1, after[cells])) for first, after in self._sides]
        for corner in itertools.product(*signed):
            signs, places = zip(*corner, strict=True)
            count += int(np.prod(signs)) * sums.take(sum(places))
        return cells[count > 0]
