"""A problem, a grid and a cover, laid out as the arrays that the kernels read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints, Ints32
from safe_envs.support.errors import InputError
from shield.core.cells import CellIndex
from shield.core.enclosure import Enclosure
from shield.core.grid import Grid, strides
from shield.core.proof import ROUNDING, cast_margin
from shield.methods.setvalued.budget import BOX_WORK, enclosing_work
from shield.methods.setvalued.formulas import padded_disturbance, successor_widths
from shield.methods.setvalued.noise_boxes import NoiseBoxes
from shield.methods.setvalued.ranges import LEVEL_STRIDE, TOP_LEVEL, fill_table

# Past this size a table gets fewer levels, and a wide box takes more reads.
_TABLE_ENTRIES = 2**26
_SPARE_LEVELS = 4  # That the solver may lose, beyond two on each axis.


class Model(NamedTuple):
    grid: CellIndex
    levels: Ints  # Of a table of range minima: see `ranges`.
    vertices: Floats  # Empty for a formula plant, which has the `enclosure` instead.
    enclosure: Enclosure | None
    room: tuple[int, int]  # The shape of each side's work space.
    added: Floats  # The low and high sides of the disturbance, padded for rounding.
    boxes: Floats  # Of the noise. The first holds all the others, and has their total mass.
    masses: Ints

    @classmethod
    def of(
        cls,
        problem: Problem,
        grid: Grid,
        cover: NoiseBoxes,
        splits: tuple[int, ...],
        tables: int,
        is_for_solving: bool = False,
    ) -> Model:
        """`tables` is how many tables will be held at once."""
        hull = [[cover.low.min(axis=0), cover.high.max(axis=0)]]
        boxes = np.concatenate([hull, np.stack([cover.low, cover.high], axis=1)])
        disturbance, enclosure = problem.disturbance_box, Enclosure.of(problem, splits)
        if enclosure is None:
            vertices, pad = np.array(problem.system.vertices), _padding(problem, grid)
            added = np.array([disturbance.low - pad, disturbance.high + pad])
            width, room = _successor_width(problem, grid), vertices.shape[:2]
        else:
            vertices, room = np.zeros((0, 0, 0)), enclosure.room
            added = padded_disturbance(problem, grid, boxes[0].any(axis=0))
            width = successor_widths(problem, grid.typical_cell, splits).max(axis=0)
            width += 2 * disturbance.radius
        widest = width + boxes[0, 1] - boxes[0, 0]
        levels, lost = _levels(grid, widest, _TABLE_ENTRIES // tables)
        if is_for_solving and lost > 2 * len(levels) + _SPARE_LEVELS:
            raise InputError(
                f"a grid of {' x '.join(map(str, grid.cells))} cells would take hours, since one "
                "step spreads a state over so many of them: use fewer cells"
            )
        return cls(
            CellIndex.of(grid),
            np.stack([np.subtract(levels, 1), strides(levels) * grid.size], axis=1),
            vertices,
            enclosure,
            room,
            added,
            boxes,
            np.append(cover.masses.sum(), cover.masses),
        )

    @property
    def table_size(self) -> int:
        return int((self.levels[0, TOP_LEVEL] + 1) * self.levels[0, LEVEL_STRIDE])

    @property
    def prices(self) -> Ints:
        """The work for a cell, an input tried, a box of noise and a table entry read alone."""
        vertices, states, columns = self.vertices.shape
        each = 30 + 2 * vertices * states**2, 15 + vertices * states * (columns - states)
        cell, tried = each if self.enclosure is None else enclosing_work(self.enclosure)
        return np.array([cell, tried, BOX_WORK * len(self.levels), 8])

    def fill(self, table: Ints32, values: Ints32) -> int:
        """Make `table` answer range minima of `values`, and return the largest of them."""
        table[: len(values)] = values
        fill_table(table, self.grid.layout, self.levels)
        return int(values.max())


def _padding(problem: Problem, grid: Grid) -> Floats:
    system, extent = problem.system, grid.extent(problem)
    size, magnitudes = system.state_dimension, np.abs(system.vertices).max(axis=0)
    with np.errstate(over="ignore"):
        summed = 4 * (magnitudes @ extent + problem.disturbance_box.extent + extent[:size])
    if not np.isfinite(summed).all():
        raise InputError("successors overflow floating point: rescale the system")
    return ROUNDING * summed / 4 + cast_margin(problem, magnitudes)


def _successor_width(problem: Problem, grid: Grid) -> Floats:
    """About how wide `H(cell, u)` gets. Only speed depends on it."""
    vertices = problem.system.vertices
    spread = np.ptp(vertices, axis=0) @ grid.extent(problem)
    cell = np.array([np.diff(edges[1:-1]).max() for edges in grid.edges])
    own = np.abs(vertices[:, :, : len(cell)]).max(axis=0) @ cell
    return np.asarray(spread + own + 2 * problem.disturbance_box.radius)


def _levels(grid: Grid, widest: Floats, entries: int) -> tuple[list[int], int]:
    """How many levels a table has on each axis, and how many had to be left out."""
    levels = []
    for edges, width in zip(grid.edges, widest, strict=True):
        covered = np.searchsorted(edges, edges[1:-1] + width) - np.arange(len(edges) - 2)
        levels.append(int(min(covered.max() + 1, len(edges) - 1)).bit_length())
    # Each level that is left out doubles the reads for the widest boxes, so the axes take turns.
    lost = [0] * len(levels)
    while grid.size * math.prod(levels) > entries and max(levels) > 1:
        axis = min(range(len(levels)), key=lambda at: (levels[at] == 1, lost[at], -levels[at]))
        levels[axis], lost[axis] = levels[axis] - 1, lost[axis] + 1
    return levels, sum(lost)
