"""Finitely many inputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.sets import Box, ConvexSet, require_set
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape

MAX_POINTS = 1024


@dataclass(frozen=True, eq=False, init=False)
class Choices:
    """Finitely many inputs, one to a row, or a flat list for one input. Action `i` is row `i`."""

    points: Floats

    def __init__(self, points: ArrayLike) -> None:
        rows = as_floats(points, "choices")
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or rows.size == 0:
            raise InputError(f"choices has shape {rows.shape}, expected (count, inputs)")
        as_count(len(rows), "the number of choices", most=MAX_POINTS)
        if len(np.unique(rows + 0.0, axis=0)) < len(rows):
            raise InputError("choices lists an input twice")
        object.__setattr__(self, "points", rows)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def vertices(self) -> Floats:
        return self.points

    extreme_points = vertices

    @cached_property
    def bounding_box(self) -> Box:
        return Box(self.points.min(axis=0), self.points.max(axis=0))

    @cached_property
    def centre(self) -> Floats:
        """The most central choice."""
        return self.nearest(self.bounding_box.centre)

    @cached_property
    def by_axis(self) -> tuple[Floats, Floats]:
        """Each input's values, in rows padded with their last; and half of their widest gap."""
        axes = [np.unique(column) for column in self.points.T]
        most = max(map(len, axes))
        values = np.array([np.pad(axis, (0, most - len(axis)), mode="edge") for axis in axes])
        return values, np.diff(values).max(axis=1, initial=0.0) / 2

    @property
    def halfspaces(self) -> tuple[Floats, Floats]:
        """Of the bounding box, for searches that round afterwards."""
        return self.bounding_box.halfspaces

    def support(self, directions: Floats) -> Floats:
        return np.asarray((directions @ self.points.T).max(axis=-1))

    def index(self, points: Floats) -> Ints:
        """Of the nearest choice, with each axis scaled by the bounding box."""
        box = self.bounding_box
        offsets = np.abs(box.nearest(points)[..., None, :] - self.points)
        offsets /= np.where(box.radius > 0, box.radius, 1.0)
        return np.hypot.reduce(offsets, axis=-1).argmin(axis=-1)

    def nearest(self, points: Floats) -> Floats:
        return self.points.take(self.index(points), axis=0)

    def contains(self, points: Floats) -> Bools:
        return np.asarray((points[..., None, :] == self.points).all(axis=-1).any(axis=-1))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.points[rng.integers(len(self.points), size=count)]

    sample_corners = sample

    def record(self) -> dict[str, Floats]:
        return {"choices": self.points}

    def chosen(self, actions: Floats) -> Floats:
        """The inputs for `actions`, each an index in a row of its own."""
        index = actions[..., 0]
        fits = (index >= 0) & (index < len(self.points)) & (index == np.floor(index))
        if not fits.all():
            raise InputError(
                f"the action must be a whole number from 0 to {len(self.points) - 1}, got "
                f"{index[~fits].flat[0]:g}"
            )
        return self.points.take(index.astype(np.int64), axis=0)


InputSet = ConvexSet | Choices


def require_inputs(inputs: object, dimension: int) -> None:
    if isinstance(inputs, Choices):
        require_shape(inputs.points[0], (dimension,), "each of the choices")
    else:
        require_set(inputs, "inputs", dimension, bounded=True)
