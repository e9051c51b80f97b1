"""Rectilinear grids that cover the whole space."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_count
from safe_envs.support.limits import MAX_GRID_DIMENSION
from shield.core.proof import Record
from shield.core.records import stored_array, stored_list

_CHUNK = 2**18
_FURTHEST_GOAL = 1000  # In widths of the domain.
# By dimension, the sides that get an edge on one axis: each adds a whole slice of cells.
_MOST_SIDES, _MOST_SIDES_BEYOND = {1: 4096, 2: 256}, 64


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells between `edges`, which on each axis rise from -inf to inf.

    A cell is proven as a closed box. `locate` puts a point on an edge in the cell above it.
    """

    edges: tuple[Floats, ...]

    def __post_init__(self) -> None:
        for edges in self.edges:
            ends = edges.ndim == 1 and len(edges) >= 4 and edges[0] == -edges[-1] == -np.inf
            if not (ends and (edges[1:] > edges[:-1]).all()):
                raise InputError("a grid's edges must rise strictly: its cells are too small")

    @classmethod
    def uniform(cls, problem: Problem, cells: Sequence[int]) -> Grid:
        """Equal cells over the domain, but for edges moved onto those of the task's sets."""
        domain = problem.domain
        axes = zip(domain.low, domain.high, cells, strict=True)
        return cls.fitted(problem, [np.linspace(low, high, n + 1) for low, high, n in axes])

    @classmethod
    def fitted(cls, problem: Problem, edges: Sequence[Floats]) -> Grid:
        """The grid with these finite edges, fitted to the goals, obstacles and safe set."""
        task, domain = problem.task, problem.domain

        def size(box: Box) -> float:
            return float(
                np.prod((domain.nearest(box.high) - domain.nearest(box.low)) / domain.radius)
            )

        largest_first = (
            sorted((each.bounding_box for each in sets), key=size, reverse=True)
            for sets in (task.goal, task.obstacles)
        )
        boxes = [task.safe.bounding_box, *itertools.chain(*largest_first)]
        sides = np.array([side for box in boxes for side in (box.low, box.high)])
        # A far side is brought in: padding grows with the grid, and would swamp its cells.
        width = 2 * domain.radius
        reach = Box(domain.low - _FURTHEST_GOAL * width, domain.high + _FURTHEST_GOAL * width)
        nearest_goals = [reach.nearest(goal.nearest(domain.centre)) for goal in task.goal_boxes]
        kept = np.array([domain.low, domain.high, *nearest_goals])
        near = Box(kept.min(axis=0) - width, kept.max(axis=0) + width)
        sides = np.where(np.isfinite(sides), near.nearest(boxes[0].nearest(sides)), sides)
        most = _MOST_SIDES.get(len(edges), _MOST_SIDES_BEYOND)
        return cls(tuple(_snapped(own, sides[:, axis], most) for axis, own in enumerate(edges)))

    def record(self) -> list[Record]:
        return [{"edges": edges} for edges in self.edges]

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> Grid:
        """The grid in `record["axes"]`."""
        axes, anywhere = stored_list(record, "axes"), (-np.inf, np.inf)
        if len(axes) != dimension:
            raise InputError(f"the grid has {len(axes)} axes, expected {dimension}")
        as_count(dimension, "the grid's dimension", most=MAX_GRID_DIMENSION)
        return cls(tuple(stored_array(a, "edges", np.float64, (None,), anywhere) for a in axes))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Cells on each axis, with the two unbounded ones."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> list[int]:
        """Bounded cells on each axis."""
        return [count - 2 for count in self.shape]

    @property
    def bounded(self) -> Bools:
        """The flat mask of the bounded cells."""
        return np.pad(np.ones(self.cells, dtype=np.bool_), 1).ravel()

    @property
    def typical_cell(self) -> Floats:
        """The median width of a cell on each axis."""
        return np.array([np.median(np.diff(edges[1:-1])) for edges in self.edges])

    def extent(self, problem: Problem) -> Floats:
        """The largest magnitude of each entry of `[x, u, 1]`, in the bounded cells."""
        states = [np.abs(edges[1:-1]).max() for edges in self.edges]
        return np.concatenate([states, problem.system.inputs.bounding_box.extent, [1.0]])

    def locate(self, states: Floats) -> Ints:
        """The flat index of each state's cell."""
        index = [_index(edges, states[:, axis]) for axis, edges in enumerate(self.edges)]
        return np.asarray(np.ravel_multi_index(index, self.shape))

    def corners(self, flat: Ints) -> tuple[Floats, Floats]:
        """The low and high corners of cells, one to a row."""
        pairs = list(zip(self.edges, np.unravel_index(flat, self.shape), strict=True))
        low = np.stack([edges[index] for edges, index in pairs], axis=-1)
        return low, np.stack([edges[index + 1] for edges, index in pairs], axis=-1)

    def classify(self, task: Task) -> tuple[Bools, Bools]:
        """Flat masks of the cells that lie in a goal, and of the other bounded safe ones."""
        safe, goal = np.empty(self.shape, dtype=np.bool_), np.zeros(self.shape, dtype=np.bool_)
        for start in range(0, self.size, _CHUNK):
            cells = np.arange(start, min(start + _CHUNK, self.size))
            safe.flat[cells] = task.safe.contains_boxes(*self.corners(cells))
        for obstacle in task.obstacles:
            near = self._between(obstacle.bounding_box, partly=True)
            if isinstance(obstacle, Box):
                safe[near] = False
                continue
            for cells in self._chunks(near):
                safe.flat[cells[obstacle.overlaps_boxes(*self.corners(cells))]] = False
        for each in task.goal:
            near = self._between(each.bounding_box, partly=False)
            if isinstance(each, Box):
                goal[near] = True
                continue
            for cells in self._chunks(near):
                goal.flat[cells[each.contains_boxes(*self.corners(cells))]] = True
        return (safe & goal).ravel(), (safe & ~goal).ravel() & self.bounded

    def _chunks(self, block: tuple[slice, ...]) -> list[Ints]:
        """The flat indices of a block of cells, some at a time."""
        cells = np.ravel_multi_index(tuple(np.ogrid[block]), self.shape).ravel()
        return np.array_split(cells, len(cells) // _CHUNK + 1)

    def _between(self, box: Box, partly: bool) -> tuple[slice, ...]:
        """The cells that lie in `box` or, if `partly`, that meet its interior."""
        spans = []
        for edges, low, high in zip(self.edges, box.low, box.high, strict=True):
            first = edges.searchsorted(low, "right") - 1 if partly else edges.searchsorted(low)
            stop = edges.searchsorted(high) if partly else edges.searchsorted(high, "right") - 1
            spans.append(slice(first, stop))
        return tuple(spans)

    def covering(self, values: Any, box: Box) -> tuple[slice, ...]:
        """Closed cells that cover `box`. Where it is flat on an edge, those on the better side."""
        choices = []
        for edges, low, high in zip(self.edges, box.low, box.high, strict=True):
            first, last = _index(edges, low), _index(edges, high)
            choices.append([slice(first, last + 1)])
            if high == edges[last]:
                below = slice(min(first, last - 1), last)
                choices[-1] = [below] if low < high else [*choices[-1], below]
        cells = values.reshape(self.shape)
        return max(itertools.product(*choices), key=lambda spans: cells[spans].min())

    def lowest(self, values: Any, box: Box) -> Any:
        """The least of the flat `values` on the cells that cover `box`."""
        return values.reshape(self.shape)[self.covering(values, box)].min()

    def mean(self, values: Any, box: Box) -> float:
        """The flat `values` averaged over `box` by volume."""
        total = values.reshape(self.shape)
        for edges, low, high in zip(self.edges, box.low, box.high, strict=True):
            total = np.tensordot(np.diff(np.clip(edges, low, high)) / (high - low), total, axes=1)
        return float(total)


def strides(shape: Sequence[int]) -> Ints:
    """How far apart neighbours on each axis lie in a flat array."""
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], dtype=np.int64)


def _index(edges: Floats, points: Any) -> Any:
    return np.searchsorted(edges[1:-1], points, side="right")


def _snapped(edges: Floats, sides: Floats, most: int) -> Floats:
    """`edges` with the first `most` of `sides`, each in place of the nearest that may move."""
    sides = np.array([*dict.fromkeys(sides[np.isfinite(sides)].tolist())][:most])
    keep = np.ones(len(edges), dtype=np.bool_)
    for side in sides:
        nearest = int(np.abs(edges - side).argmin())
        if 0 < nearest < len(edges) - 1:
            keep[nearest] = False
    return np.unique(np.concatenate([[-np.inf], edges[keep], sides, [np.inf]]))
