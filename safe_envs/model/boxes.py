"""Boxes. Every method takes a batch along the leading axes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.support.arrays import Bools, Floats, loop_order
from safe_envs.support.errors import InputError, as_count, as_floats
from safe_envs.support.limits import MAX_VERTICES


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """The points with `low <= x <= high`. Sides may be infinite."""

    low: Floats
    high: Floats

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        low = np.atleast_1d(as_floats(low, "low", allow_infinite=True))
        high = np.atleast_1d(as_floats(high, "high", allow_infinite=True))
        if low.ndim != 1 or low.size == 0 or low.shape != high.shape:
            raise InputError(
                f"low and high must be vectors of one length, got shapes {low.shape} and "
                f"{high.shape}"
            )
        empty = (low > high) | (low == np.inf) | (high == -np.inf)
        if empty.any():
            axis = int(empty.argmax())
            raise InputError(f"the box is empty on axis {axis}: low {low[axis]}, high {high[axis]}")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)

    @property
    def dimension(self) -> int:
        return len(self.low)

    @property
    def bounding_box(self) -> Box:
        return self

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.extent).all())

    @property
    def is_flat(self) -> bool:
        return not (self.low < self.high).all()

    @cached_property
    def centre(self) -> Floats:
        return self.low / 2 + self.high / 2

    @cached_property
    def radius(self) -> Floats:
        return self.high / 2 - self.low / 2

    @cached_property
    def extent(self) -> Floats:
        """The largest magnitude on each axis."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def vertices(self) -> Floats:
        sides = [sorted({low, high}) for low, high in zip(self.low, self.high, strict=True)]
        as_count(2 ** int((self.low < self.high).sum()), "the box's corners", most=MAX_VERTICES)
        return np.array(list(itertools.product(*sides)))

    @cached_property
    def halfspaces(self) -> tuple[Floats, Floats]:
        """`(normals, offsets)` of the finite faces, `normals @ x <= offsets`."""
        identity = np.eye(self.dimension)
        offsets = np.concatenate([self.high, -self.low])
        finite = np.isfinite(offsets)
        return np.vstack([identity, -identity])[finite], offsets[finite]

    def contains(self, points: Floats) -> Bools:
        return self.contains_boxes(points, points)

    def contains_boxes(self, low: Floats, high: Floats) -> Bools:
        return np.logical_and.reduce((low >= self.low) & (high <= self.high), axis=-1)

    def overlaps_boxes(self, low: Floats, high: Floats) -> Bools:
        """Whether each closed box meets the interior of this one."""
        return np.logical_and.reduce((high > self.low) & (low < self.high), axis=-1)

    def support(self, directions: Floats) -> Floats:
        """The maximum of `direction @ x` over the set."""
        return box_support(directions, self.low, self.high)

    def nearest(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.low), self.high)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        shares = np.asarray(rng.random((count, self.dimension)), order=loop_order(self.dimension))
        return np.ascontiguousarray(self.nearest(self.low + 2 * self.radius * shares))

    def sample_corners(self, rng: np.random.Generator, count: int) -> Floats:
        return np.where(rng.random((count, self.dimension)) < 0.5, self.low, self.high)

    def select(self, axes: ArrayLike) -> Box:
        """The projection onto some axes."""
        index = np.asarray(axes, dtype=np.int64)
        return Box(self.low[index], self.high[index])

    def record(self) -> dict[str, Floats]:
        return {"low": self.low, "high": self.high}


def box_support(directions: Floats, low: Floats, high: Floats) -> Floats:
    # A zero weight on an infinite side counts as 0, not NaN.
    sides = np.where(directions > 0, high, np.where(directions < 0, low, 0.0))
    return np.asarray((directions * sides).sum(axis=-1))
