"""Sets and range minima, written again so that a fault in a solver's version cannot hide."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, QhullError

from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, ConvexSet, Inequalities
from safe_envs.support.arrays import Bools, Floats, Ints

# What float64 rounding can move, as a share of the magnitudes involved.
ROUNDING = 1e-13
_TABLE_ENTRIES = 2**26


def sides(region: InputSet) -> tuple[Floats, Floats]:
    if isinstance(region, Box):
        return region.low, region.high
    if isinstance(region, Inequalities):
        return region.bounding_box.low, region.bounding_box.high
    return region.vertices.min(axis=0), region.vertices.max(axis=0)


def extent(region: InputSet) -> Floats:
    return np.asarray(np.abs(sides(region)).max(axis=0))


def cast_gains(problem: Problem, matrices: Floats) -> Floats:
    """What an input's cast is multiplied by. It may leave the inputs' box, so the gap counts too.

    The allowance for a cast is 8 times its size, so the larger of the two covers their sum.
    """
    return problem.system.split(np.maximum(np.abs(matrices), problem.system.gap))[1]


def additive_box(problem: Problem) -> tuple[Floats, Floats]:
    """Holds the disturbance, plus the gap between the true matrices and the vertices' hull."""
    system = problem.system
    ends = np.hstack([sides(problem.task.safe.bounding_box), sides(system.inputs)])
    sizes = np.append(np.abs(ends - system.linear.gap_origin).max(axis=0), 1.0)
    error = np.array([row[row > 0] @ sizes[row > 0] for row in system.gap])
    low, high = sides(system.disturbance)
    return low - error, high + error


def boxes_within(region: ConvexSet, low: Floats, high: Floats) -> Bools:
    """Whether each closed box, one to a row, lies in `region`."""
    least, most = sides(region)
    inside = np.asarray(((low >= least) & (high <= most)).all(axis=1))
    if isinstance(region, Box) or region.dimension == 1:
        return inside
    if isinstance(region, Inequalities):
        for normal, offset in zip(*region.halfspaces, strict=True):
            inside &= _lowest(-normal, low, high) >= -offset
        return inside
    try:
        faces = ConvexHull((region.vertices - least) / (most - least)).equations
    except QhullError:
        return np.zeros_like(inside)
    low, high = ((side[inside] - least) / (most - least) for side in (low, high))
    slack = ROUNDING * (extent(region) / (most - least)).sum()
    within = np.ones(len(low), dtype=np.bool_)
    for *normal, offset in faces:
        within &= high @ np.maximum(normal, 0) + low @ np.minimum(normal, 0) + offset <= slack
    inside[inside] = within
    return inside


def boxes_clear_of(obstacle: ConvexSet, low: Floats, high: Floats) -> Bools:
    """Whether some face parts each closed box from the interior of `obstacle`."""
    least, most = sides(obstacle)
    clear = np.asarray(((high <= least) | (low >= most)).any(axis=1))
    if isinstance(obstacle, Inequalities):
        normals, offsets = obstacle.halfspaces
    elif isinstance(obstacle, Box) or obstacle.dimension == 1:
        return clear
    else:
        hull = ConvexHull((obstacle.vertices - least) / (most - least))
        normals = hull.equations[:, :-1] / (most - least)
        highest = (normals @ obstacle.vertices.T).max(axis=1)
        offsets = highest - ROUNDING * np.abs(normals) @ extent(obstacle)
    for normal, offset in zip(normals, offsets, strict=True):
        clear |= _lowest(normal, low, high) >= offset
    return clear


def _lowest(normal: Floats, low: Floats, high: Floats) -> Floats:
    """The minimum of `normal @ x` on each box, given the benefit of the rounding."""
    used = normal != 0
    terms = np.where(normal > 0, low, high)[:, used] * normal[used]
    return np.asarray((terms * (1 + ROUNDING * np.sign(terms))).sum(axis=1))


def points_within(region: InputSet, points: Floats) -> Bools:
    """Whether each point is in `region`, which may be flat."""
    if isinstance(region, Choices):
        listed = set(map(tuple, region.points.tolist()))
        return np.array([tuple(point) in listed for point in points.tolist()], dtype=np.bool_)
    least, most = sides(region)
    inside = np.asarray(((points >= least) & (points <= most)).all(axis=1))
    if isinstance(region, Box):
        return inside
    if isinstance(region, Inequalities):
        return boxes_within(region, points, points)
    scale = np.where(most > least, most - least, 1.0)
    slack = 1e-9 + ROUNDING * (extent(region) / scale).sum()
    for row in np.flatnonzero(inside):
        mixing = np.vstack(
            [((region.vertices - points[row]) / scale).T, [1] * len(region.vertices)]
        )
        inside[row] = nnls(mixing, np.append(np.zeros(len(scale)), 1.0))[1] <= slack
    return inside


class RangeMinima:
    """The least entry of an array within boxes of indices, from minima over doubling windows."""

    def __init__(self, values: Any, longest: Sequence[int]) -> None:
        self._levels = [int(length).bit_length() for length in longest]
        turns = itertools.cycle(np.argsort(self._levels)[::-1])
        while values.size * math.prod(self._levels) > _TABLE_ENTRIES and max(self._levels) > 1:
            cut = next(turns)
            self._levels[cut] = max(self._levels[cut] - 1, 1)
        table, dimension = values, values.ndim
        for axis in reversed(range(dimension)):
            layers, along = [table], axis - dimension
            for level in range(1, self._levels[axis]):
                ahead = np.arange(values.shape[axis]) + 2 ** (level - 1)
                layers.append(np.minimum(layers[-1], layers[-1].take(ahead, along, mode="clip")))
            table = np.stack(layers)
        self._table = table.ravel()
        strides = [math.prod(table.shape[axis + 1 :]) for axis in range(table.ndim)]
        self._level_strides, self._strides = strides[:dimension], strides[dimension:]

    def windows(self, axis: int, first: Ints, last: Ints) -> list[Ints]:
        """Offsets of windows that together cover `first` to `last` on one axis, and no more."""
        length = last - first + 1
        level = np.minimum(np.frexp(length)[1] - 1, self._levels[axis] - 1).astype(np.int64)
        width = 1 << level
        return [
            level * self._level_strides[axis]
            + np.minimum(first + tile * width, last + 1 - width) * self._strides[axis]
            for tile in range(int((-(-length // width)).max()))
        ]

    def least(self, windows: Sequence[list[Ints]]) -> Any:
        """The minima over boxes, given by their `windows` on each axis, which broadcast."""
        reads = (self._table.take(sum(rest, one)) for one, *rest in itertools.product(*windows))
        lowest = next(reads)
        for read in reads:
            np.minimum(lowest, read, out=lowest)
        return lowest


def are_covered(low: Floats, high: Floats, boxes: Floats) -> bool:
    """Cuts the box along the sides of others, until each piece lies in one of them or in none."""
    pending = [(low, high, boxes)]
    while pending:
        low, high, boxes = pending.pop()
        if ((boxes[:, 0] <= low) & (high <= boxes[:, 1])).all(axis=1).any():
            continue
        boxes = boxes[(((boxes[:, 0] < high) & (low < boxes[:, 1])) | (low == high)).all(axis=1)]
        cuts = np.argwhere((low < boxes) & (boxes < high))
        if not len(cuts):
            return False
        sides, axes = boxes[tuple(cuts.T)], cuts[:, 2]
        best = np.abs((sides - low[axes]) / (high - low)[axes] - 0.5).argmin()
        on_axis = np.arange(len(low)) == axes[best]
        pending.append((low, np.where(on_axis, sides[best], high), boxes))
        pending.append((np.where(on_axis, sides[best], low), high, boxes))
    return True
