"""Taking the expectation over wide noise once for each cell, not once for each cell and input.

`G(cell) = Σ_f m_f · min { V(c) : c meets cell + W_f }` is at most `E[V(y + noise)]` at every `y` in
the cell, and so is the like bound by `halves`. On an even grid a box is one shift for all cells, so
this runs on vector instructions. It rounds to cells twice, and pays where the noise spans many.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints, Ints32
from safe_envs.support.limits import require_memory
from shield.core.compiled import inner, kernel
from shield.core.grid import Grid, strides
from shield.core.proof import ROUNDING
from shield.core.work import in_parallel
from shield.methods.setvalued.halves import SplitShares
from shield.methods.setvalued.noise_boxes import MASS_BITS, NoiseBoxes

_MOST = 2**MASS_BITS - 1


class _Rows(NamedTuple):
    """The bounded cells, in rows along the last axis."""

    tables: Ints32
    starts: Ints  # Where each row lies in the first table.
    corners: Ints  # See `_windows`.
    result: Ints32


class Smoothing:
    """Call with V to get G for a sum of independent terms of noise, or V itself for none."""

    def __init__(self, grid: Grid, terms: Sequence[NoiseBoxes | SplitShares]) -> None:
        self._terms = [[_Smoother(grid, term)] for term in terms]
        for ways, term in zip(self._terms, terms, strict=True):
            ways += [_Smoother(grid, term.beside)] if isinstance(term, SplitShares) else []

    def __bool__(self) -> bool:
        return bool(self._terms)

    @property
    def work(self) -> float:
        """Of one call: see `Budget`."""
        return sum(smoother.work for ways in self._terms for smoother in ways)

    def __call__(self, values: Ints32) -> Ints32:
        for ways in self._terms:
            values = np.max([smoother(values) for smoother in ways], axis=0)
        return values


class _Smoother:
    """Call with V to get G, both flat. G is 0 on the unbounded cells.

    V is padded with copies of those cells. One table of window minima is made for each size of
    window that a box needs, and a box's minimum is the least of a few shifted windows.
    """

    def __init__(self, grid: Grid, cover: NoiseBoxes | SplitShares) -> None:
        if isinstance(cover, NoiseBoxes):
            low, high = cover.low, cover.high
            self._kernel = functools.partial(_add_boxes, cover.masses)
        else:
            tree, order = cover.source, cover.order()
            is_leaf = tree.is_leaf[order]
            low, high = tree.low[order[is_leaf]], tree.high[order[is_leaf]]
            depth = int(np.cumsum(2 * is_leaf - 1).max())
            self._kernel = functools.partial(_join_halves, is_leaf, cover.shares[order], depth)
        self._shape = grid.shape
        sides = zip(grid.edges, low.T, high.T, strict=True)
        first, last = np.stack([_shifts(*each) for each in sides], axis=2)
        before, after = np.maximum(-first.min(axis=0), 0), np.maximum(last.max(axis=0), 0)
        self._margins = np.stack([before, after], axis=1)
        padded = (before + grid.shape + after).tolist()
        levels = np.frexp(last - first + 1)[1].astype(np.int64) - 1
        sizes, table = np.unique(levels, axis=0, return_inverse=True)
        self._levels = list(map(tuple, sizes.tolist()))
        needed = 4 * math.prod(padded) * (len(padded) + 2 + len(sizes))
        require_memory(needed, "smoothing over this noise", "use fewer cells")
        self._strides = strides(padded)
        rows = np.indices([*grid.cells[:-1], 1]).reshape(len(padded), -1).T
        self._starts = (rows + 1 + before) @ self._strides
        shifts = self._windows(np.stack([first, last + 1 - (1 << levels)]))
        self._corners = np.ascontiguousarray(shifts + table.reshape(-1, 1) * math.prod(padded))
        self.work = 1e5 + needed / 4 + self._corners.size * len(rows) * (grid.shape[-1] + 30) / 5

    def _windows(self, ends: Ints) -> Ints:
        """For each box, the flat shifts of the windows that cover it, in fours."""
        axes = np.arange(len(self._shape))
        picks = [(0, 1) if (ends[0, :, axis] != ends[1, :, axis]).any() else (0,) for axis in axes]
        shifts = [self._strides @ ends[list(pick), :, axes] for pick in itertools.product(*picks)]
        return np.transpose(shifts * max(4 // len(shifts), 1))

    def __call__(self, values: Ints32) -> Ints32:
        padded = np.pad(values.reshape(self._shape), self._margins, "edge").ravel()
        tables = np.empty((len(self._levels), len(padded)), dtype=np.int32)
        self._fill(tables, padded, ())
        bounded = np.empty((len(self._starts), self._shape[-1] - 2), dtype=np.int32)
        rows = _Rows(tables.ravel(), self._starts, self._corners, bounded)
        chunk = max(2**23 // (bounded.shape[1] * len(self._corners)), 1)
        in_parallel(functools.partial(self._kernel, rows), len(bounded), chunk)
        return np.pad(bounded.reshape([count - 2 for count in self._shape]), 1).ravel()

    def _fill(self, tables: Ints32, minima: Ints32, level: tuple[int, ...]) -> None:
        """`minima` has windows of `2^level` cells on the first axes, and of one on the rest."""
        axis = len(level)
        if axis == len(self._shape):
            tables[self._levels.index(level), : len(minima)] = minima
            return
        wanted = {each[axis] for each in self._levels if each[:axis] == level}
        for own in range(max(wanted) + 1):
            if own:
                shift = int(self._strides[axis]) << (own - 1)
                minima = np.minimum(minima[:-shift], minima[shift:])
            if own in wanted:
                self._fill(tables, minima, (*level, own))


def _shifts(edges: Floats, low: Floats, high: Floats) -> Ints:
    """For each box, the least and most cells that it moves any bounded cell by, on one axis."""
    finite, count = edges[1:-1], len(edges) - 3
    pad, cell = ROUNDING * np.abs(finite).max(), np.arange(1, count + 1)
    shifts = np.zeros((2, len(low)), dtype=np.int64)
    for box in np.flatnonzero((low != 0) | (high != 0)):
        first = np.searchsorted(finite, finite[:-1] + (low[box] - pad), side="right")
        last = np.searchsorted(finite, finite[1:] + (high[box] + pad), side="right")
        # The unbounded cells repeat for ever, so a range may start or end anywhere within them.
        least = (first - cell).min(where=first <= count, initial=count)
        most = (last - cell).max(where=last > 0, initial=-count)
        shifts[:, box] = min(least, most), max(least, most)
    return shifts


@inner
def _box_minima(tables: Ints32, start: int, corners: Ints, lowest: Ints32) -> None:
    """One box's minimum, for each cell of the row at `start`."""
    for corner in range(0, len(corners), 4):
        a, b = tables[start + corners[corner] :], tables[start + corners[corner + 1] :]
        c, d = tables[start + corners[corner + 2] :], tables[start + corners[corner + 3] :]
        if corner == 0:
            for cell in range(len(lowest)):
                lowest[cell] = min(min(a[cell], b[cell]), min(c[cell], d[cell]))
        else:
            for cell in range(len(lowest)):
                lowest[cell] = min(min(min(a[cell], b[cell]), min(c[cell], d[cell])), lowest[cell])


@kernel
def _add_boxes(masses: Ints, rows: _Rows, first: int, last: int) -> None:
    tables, starts, corners, result = rows
    length = result.shape[1]
    lowest, total = np.empty(length, dtype=np.int32), np.empty(length, dtype=np.int64)
    for row in range(first, last):
        total[:] = 0
        for box in range(len(masses)):
            _box_minima(tables, starts[row], corners[box], lowest)
            mass = masses[box]
            for cell in range(length):
                total[cell] += mass * lowest[cell]
        for cell in range(length):
            result[row, cell] = total[cell] >> MASS_BITS


@kernel
def _join_halves(
    is_leaf: Bools, shares: Ints, depth: int, rows: _Rows, first: int, last: int
) -> None:
    """Nodes come after their halves, so a stack holds the bounds that wait to be joined."""
    tables, starts, corners, result = rows
    length = result.shape[1]
    stack, weights = np.empty((depth, length), dtype=np.int32), np.empty(depth, dtype=np.int64)
    for row in range(first, last):
        top, box = -1, 0
        for node in range(len(shares)):
            if is_leaf[node]:
                top += 1
                _box_minima(tables, starts[row], corners[box], stack[top])
                box += 1
            else:
                top -= 1
                lower, upper = stack[top], stack[top + 1]
                # Factors of 32 bits multiply several times faster.
                a, b = np.uint32(min(weights[top], _MOST)), np.uint32(min(weights[top + 1], _MOST))
                for cell in range(length):
                    one, other = lower[cell], upper[cell]
                    least, share = np.int32(min(one, other)), a if one > other else b
                    gain = np.uint64(share) * np.uint64(np.uint32(max(one, other) - least))
                    lower[cell] = least + np.int32(gain >> np.uint64(MASS_BITS))
            weights[top] = shares[node]
        for cell in range(length):
            result[row, cell] = weights[0] * stack[0, cell] >> MASS_BITS
