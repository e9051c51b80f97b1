"""The linear plant `x' = [A | B | offset] [x; u; 1]`, with uncertain matrices."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.plants.intervals import Bounds
from safe_envs.model.plants.parametric import ParametricMatrices, parametric_factor
from safe_envs.model.plants.step_tape import StepTape, linear_step_tape
from safe_envs.model.plants.uncertainty import Factor, Parameter, corners_of, some_of, spans_of
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, are_close
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape
from safe_envs.support.limits import MAX_VERTICES, require_memory


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """A `Plant` whose coefficients are its matrices: the sum of one from each factor's hull."""

    factors: tuple[Factor, ...]
    gap: Floats  # How far each true entry may lie from the vertices' hull.
    exact: ParametricMatrices | None = None  # The true matrices, where there is a gap.
    dt: float | None = None
    assumption, version, is_cover = None, 1, False

    def __post_init__(self) -> None:
        shape = self.factors[0].vertices.shape[1:]
        for factor in self.factors:
            count = as_count(len(factor.vertices), "the number of vertices", most=MAX_VERTICES)
            require_shape(factor.vertices, (count, *shape), "a factor")
        object.__setattr__(self, "gap", as_floats(self.gap, "gap"))
        require_shape(self.gap, shape, "gap")
        if (self.gap < 0).any():
            raise InputError("gap must not be negative")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for factor in self.factors for parameter in factor.parameters)

    @property
    def lacks_function(self) -> bool:
        return bool(self.gap.any()) and self.exact is None

    @property
    def gap_origin(self) -> Floats:
        """The `[x; u]` from which the gap's effect grows."""
        return np.zeros(self.gap.shape[1] - 1)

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

    def doubt(self, starts: Box, domain: Box, inputs: Box) -> None:
        """A hold is exact, however long it is."""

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

    def step_tape(self, constant: Collection[str]) -> StepTape:
        return linear_step_tape(self.factors, self.gap, self.gap_origin, constant)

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

    def model_error(self, states: Box, inputs: Box) -> Floats:
        reach = self.gap_reach(
            np.append(states.low, inputs.low), np.append(states.high, inputs.high)
        )
        return np.asarray((self.gap * np.where(self.gap > 0, reach, 0.0)).sum(axis=1))

    def reading_effect(self, states: Box, inputs: Box, errors: Box) -> Bounds:
        size = states.dimension
        high = self.gap[:, :size] @ errors.extent
        low = -high
        for factor in self.factors:
            low = low - errors.support(factor.vertices[:, :, :size]).max(axis=0)
            high = high + errors.support(-factor.vertices[:, :, :size]).max(axis=0)
        return low, high

    def fixed_at(self, coefficients: Floats, push: Floats) -> tuple[LinearPlant, Floats]:
        block = np.column_stack([coefficients[:, :-1], coefficients[:, -1] + push])
        return LinearPlant((Factor(block[None]),), 0 * self.gap, dt=self.dt), np.zeros_like(push)

    def restricted(self, parameters: Sequence[Parameter]) -> LinearPlant:
        if self.exact is not None:
            # The gap to the corners' hull falls with the square of the ranges.
            factor, gap = parametric_factor(self.exact, parameters)
            return replace(self, factors=(factor,), gap=gap)
        left, factors = iter(parameters), []
        for factor in self.factors:
            own = tuple(next(left) for _ in factor.parameters)
            factors.append(Factor(factor.mixed(corners_of(own)), own) if own else factor)
        return replace(self, factors=tuple(factors))

    def matches(self, other: object) -> bool:
        return isinstance(other, LinearPlant) and are_close(
            *([p.gap, p.gap_origin, *(f.vertices for f in p.factors)] for p in (self, other))
        )

    def record(self) -> dict[str, Any]:
        factors = [factor.record() for factor in self.factors]
        return {"factors": factors, "gap": self.gap, **({"dt": self.dt} if self.dt else {})}


@dataclass(frozen=True, eq=False)
class CoverPlant(LinearPlant):
    """A linear plant that covers a formula plant. Its gap holds the curvature about `origin`."""

    origin: Floats = field(kw_only=True)
    is_cover = True

    @property
    def gap_origin(self) -> Floats:
        return self.origin

    def record(self) -> dict[str, Any]:
        raise InputError("a linear cover cannot be stored alone: store its formula plant")
