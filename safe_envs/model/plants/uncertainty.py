"""Uncertain matrices. A vertex is the block `[A | B | offset]`, of shape (n, n + m + 1)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape, unknown

MAX_PARAMETERS = 12
WEIGHTS = "weights"  # What stands for the parameters of a system that is given by its vertices.


@dataclass(frozen=True)
class Parameter:
    """A physical parameter. With `reciprocal`, the matrices are affine in its inverse."""

    name: str
    low: float
    high: float
    nominal: float
    reciprocal: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"a parameter's name must be text, got {self.name!r}")
        as_floats([self.low, self.high, self.nominal], f"parameter {self.name!r}")
        if not (self.low < self.high and self.low <= self.nominal <= self.high):
            raise InputError(
                f"parameter {self.name!r} needs low < high and a nominal value between them, got "
                f"({self.low}, {self.high}) and {self.nominal}"
            )
        if self.reciprocal and self.low <= 0 <= self.high:
            raise InputError(f"parameter {self.name!r} divides, so its range must not hold 0")

    def record(self) -> dict[str, Any]:
        numbers = {name: float(getattr(self, name)) for name in ("low", "high", "nominal")}
        return {"name": self.name, **numbers, "reciprocal": self.reciprocal}

    def position(self, values: Floats) -> Floats:
        """The weight of the `high` end: 0 at `low` and 1 at `high`."""
        if not self.reciprocal:
            return (values - self.low) / (self.high - self.low)
        if not values.all():
            raise InputError(f"parameter {self.name!r} cannot be 0")
        return (1 / values - 1 / self.low) / (1 / self.high - 1 / self.low)


@dataclass(frozen=True, eq=False)
class Factor:
    """One independent source of uncertainty; a system's matrices are the sum of its factors.

    With `parameters`, the vertices are their corners (the last one varying fastest) and a point
    is given by their values. Without, a point is given by a weight for each vertex.
    """

    vertices: Floats
    parameters: tuple[Parameter, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "vertices", as_floats(self.vertices, "the matrices"))
        if self.parameters and len(self.vertices) != 2 ** len(self.parameters):
            raise InputError("there must be one vertex for each corner of the parameters")

    @property
    def size(self) -> int:
        """How many numbers give a point."""
        return len(self.parameters) or len(self.vertices)

    @cached_property
    def mean(self) -> Floats:
        """Of the vertices. An entry that they share keeps its value to the last bit."""
        first = self.vertices[0]
        return np.where((self.vertices != first).any(axis=0), self.vertices.mean(axis=0), first)

    @cached_property
    def _ranges(self) -> Box:
        return Box([p.low for p in self.parameters], [p.high for p in self.parameters])

    @property
    def nominal(self) -> Floats:
        if self.parameters:
            return np.array([parameter.nominal for parameter in self.parameters])
        return np.full(self.size, 1 / self.size)

    def corner(self, index: int) -> Floats:
        """The point whose matrices are vertex `index`."""
        if self.parameters:
            return corners_of(self.parameters)[index]
        return (np.arange(self.size) == index).astype(np.float64)

    def sample(self, rng: np.random.Generator, count: int, corners: bool) -> Floats:
        if self.parameters:
            return (self._ranges.sample_corners if corners else self._ranges.sample)(rng, count)
        if corners:
            chosen = rng.integers(self.size, size=(count, 1))
            return (np.arange(self.size) == chosen).astype(np.float64)
        return rng.dirichlet(np.ones(self.size), size=count)

    def covers(self, points: Floats) -> Bools:
        if self.parameters:
            return self._ranges.contains(points)
        return np.asarray((points >= 0).all(axis=1))

    def mixed(self, points: Floats) -> Floats:
        """The mix of the vertices that each point stands for."""
        weights = np.ones((len(points), 1)) if self.parameters else points
        for column, parameter in enumerate(self.parameters):
            high = weights * parameter.position(points[:, column, None])
            weights = np.stack([weights - high, high], axis=2).reshape(len(points), -1)
        # Unlike a BLAS product, einsum gives a row the same bits whatever the batch's size.
        return np.asarray(np.einsum("bv,v...->b...", weights, self.vertices))

    def record(self) -> dict[str, Any]:
        parameters = [parameter.record() for parameter in self.parameters]
        return {"vertices": self.vertices, "parameters": parameters}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Factor:
        return cls(record["vertices"], tuple(Parameter(**each) for each in record["parameters"]))


def parameters_from(ranges: Any, nominal: Any) -> list[Parameter]:
    """From a user's `(low, high)` and best guess by name."""
    if not (isinstance(ranges, Mapping) and isinstance(nominal, Mapping)):
        raise InputError("ranges must be a dict of (low, high) by name, and nominal a dict too")
    as_count(len(ranges), "the number of parameters", least=0, most=MAX_PARAMETERS)
    for name in nominal.keys() - ranges.keys():
        raise unknown("parameter", name, ranges)
    parameters = []
    for name, pair in ranges.items():
        ends = as_floats(pair, f"the range of {name!r}")
        require_shape(ends, (2,), f"the range of {name!r}")
        low, high = ends.tolist()
        guess = as_floats(nominal.get(name, (low + high) / 2), f"parameter {name!r}")
        require_shape(guess, (), f"the nominal value of {name!r}")
        parameters.append(Parameter(name, low, high, guess.item()))
    return parameters


def spans_of(factors: Sequence[Factor]) -> list[tuple[Factor, slice]]:
    """Each factor with its place in a point: the factors' own points, end to end."""
    ends = itertools.accumulate(factor.size for factor in factors)
    return [(f, slice(end - f.size, end)) for f, end in zip(factors, ends, strict=True)]


def some_of(count: int, most: int = 32) -> Ints:
    """Indices of all options or, where there are many, of a fixed sample with both ends."""
    if count <= most:
        return np.arange(count)
    inner = np.random.default_rng(0).choice(count - 2, most - 2, replace=False) + 1
    return np.concatenate([[0], np.sort(inner), [count - 1]])


def corners_of(parameters: tuple[Parameter, ...]) -> Floats:
    return np.array(list(itertools.product(*((p.low, p.high) for p in parameters))), dtype=float)
