"""The linear plant `x' = [A | B | offset] [x; u; 1]`, with uncertain matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.plants.plant import Bounds
from safe_envs.model.plants.uncertainty import Factor, some_of, spans_of
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape
from safe_envs.support.limits import MAX_VERTICES, require_memory


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """A `Plant` whose coefficients are its matrices: the sum of one from each factor's hull."""

    factors: tuple[Factor, ...]
    gap: Floats  # How far each true entry may lie from the vertices' hull.
    exact: Callable[[Floats], Floats] | None = None  # The true matrices, where there is a gap.
    # The `[x; u]` that the gap's effect grows from. Only a cover, which files do not hold, has one.
    gap_origin: Floats | float = 0.0

    def __post_init__(self) -> None:
        shape = self.factors[0].vertices.shape[1:]
        for factor in self.factors:
            count = as_count(len(factor.vertices), "the number of vertices", most=MAX_VERTICES)
            require_shape(factor.vertices, (count, *shape), "a factor")
        require_shape(self.gap, shape, "gap")
        if (self.gap < 0).any():
            raise InputError("gap must not be negative")

    @cached_property
    def vertices(self) -> Floats:
        count = math.prod(len(factor.vertices) for factor in self.factors)
        as_count(count, "the number of vertices", most=MAX_VERTICES)
        require_memory(16 * count * self.gap.size, "listing the vertices", "use fewer parameters")
        total = self.factors[0].vertices
        for factor in self.factors[1:]:
            total = (total[:, None] + factor.vertices).reshape(-1, *self.gap.shape)
        return as_floats(total, "the matrices")

    def gap_reach(self, low: Floats, high: Floats) -> Floats:
        """What the gap's columns are multiplied by, at most, on boxes of `[x; u]`."""
        reach = np.maximum(high - self.gap_origin, self.gap_origin - low)
        return np.concatenate([reach, np.ones_like(reach[..., :1])], axis=-1)

    def coefficients(self, points: Floats) -> Floats:
        if self.exact is not None:
            return self.exact(points)
        return np.asarray(sum(f.mixed(points[:, span]) for f, span in spans_of(self.factors)))

    def candidates(self, factor: Factor) -> Floats:
        return np.array([factor.corner(index) for index in some_of(len(factor.vertices))])

    def step(self, states: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        stacked = np.concatenate((states, inputs), axis=1)
        moved: Floats = np.einsum("...ij,...j->...i", coefficients[..., :-1], stacked)
        return moved + coefficients[..., -1]

    def step_one(self, state: list[float], inputs: list[float], coefficients: Floats) -> Floats:
        return coefficients.dot([*state, *inputs, 1.0])  # type: ignore[no-any-return]

    def enclose(self, states: Bounds, inputs: Bounds) -> Bounds:
        low, high = (np.c_[x, u, np.ones(len(x))].T for x, u in zip(states, inputs, strict=True))
        centre, radius, size = (low + high) / 2, (high - low) / 2, np.maximum(-low, high)
        above = below = self.gap @ self.gap_reach(low[:-1].T, high[:-1].T).T
        for factor in self.factors:
            middle, reach = factor.vertices @ centre, abs(factor.vertices) @ (radius + 1e-12 * size)
            above, below = above + (reach + middle).max(0), below + (reach - middle).max(0)
        return -below.T, above.T

    def linearised(self, state: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        return coefficients

    def linear_cover(self, states: Box, inputs: Box) -> LinearPlant:
        return self

    def record(self) -> dict[str, Any]:
        if np.any(self.gap_origin):
            raise InputError("a linear cover cannot be stored alone: store its formula plant")
        return {"factors": [factor.record() for factor in self.factors], "gap": self.gap}
