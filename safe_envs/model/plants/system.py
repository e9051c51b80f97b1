"""The plant: `x' = A x + B u + offset + disturbance + noise`, with `(A, B, offset)` uncertain."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.plants.parametric import parametric_factor
from safe_envs.model.plants.uncertainty import Factor, Parameter
from safe_envs.model.sets import Box, ConvexSet, require_set
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape, unknown
from safe_envs.support.limits import MAX_INPUTS, MAX_STATES, MAX_VERTICES, require_memory


class System:
    """Linear dynamics whose matrices lie anywhere in the hull of some vertices.

    Args:
        A: One (n, n) matrix, or one for each vertex.
        B: One (n, m) matrix, or one for each vertex.
        inputs: The admissible inputs.
        offset: One constant term of length n, or one for each vertex.
        disturbance: A set that holds an unknown additive term.
    """

    factors: tuple[Factor, ...]
    inputs: ConvexSet
    disturbance: ConvexSet
    gap: Floats  # How far each true entry of [A | B | offset] may lie from the vertices' hull.
    _exact: Callable[[Floats], Floats] | None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        inputs: ConvexSet,
        offset: ArrayLike | None = None,
        disturbance: ConvexSet | None = None,
    ) -> None:
        self._assemble([Factor(_stack_vertices(A, B, offset))], inputs, disturbance, None, None)

    @classmethod
    def from_parameters(
        cls,
        function: Callable[..., Any],
        ranges: Mapping[str, tuple[float, float]],
        inputs: ConvexSet,
        *,
        nominal: Mapping[str, float] | None = None,
        dt: float | None = None,
        disturbance: ConvexSet | None = None,
    ) -> System:
        """Build a system from a function of named parameters.

        Where the matrices leave the hull of the corners' matrices, the gap is bounded by interval
        arithmetic and certificates add it to the disturbance.

        Args:
            function: Takes each parameter by name; returns `(A, B)` or `(A, B, offset)`.
            ranges: `(low, high)` for each parameter.
            inputs: The admissible inputs.
            nominal: The best guess of any parameter; by default the middle of its range.
            dt: If given, the function is in continuous time and inputs are held for `dt`.
            disturbance: A set that holds an unknown additive term of the discrete-time step.
        """
        factor, gap, exact = parametric_factor(function, ranges, nominal or {}, dt)
        return cls.from_factors([factor], inputs, disturbance, gap, exact if gap.any() else None)

    @classmethod
    def from_factors(
        cls,
        factors: Sequence[Factor],
        inputs: ConvexSet,
        disturbance: ConvexSet | None = None,
        gap: Floats | None = None,
        exact: Callable[[Floats], Floats] | None = None,
    ) -> System:
        system = cls.__new__(cls)
        system._assemble(factors, inputs, disturbance, gap, exact)
        return system

    def _assemble(
        self,
        factors: Sequence[Factor],
        inputs: ConvexSet,
        disturbance: ConvexSet | None,
        gap: Floats | None,
        exact: Callable[[Floats], Floats] | None,
    ) -> None:
        states, columns = factors[0].vertices.shape[1:]
        as_count(states, "the number of states", most=MAX_STATES)
        as_count(columns - states - 1, "the number of inputs", most=MAX_INPUTS)
        for factor in factors:
            count = as_count(len(factor.vertices), "the number of vertices", most=MAX_VERTICES)
            require_shape(factor.vertices, (count, states, columns), "a factor")
        if disturbance is None:
            disturbance = Box(np.zeros(states), np.zeros(states))
        require_set(inputs, "inputs", columns - states - 1, bounded=True)
        require_set(disturbance, "disturbance", states, bounded=True)
        gap = as_floats(np.zeros((states, columns)) if gap is None else gap, "gap")
        require_shape(gap, (states, columns), "gap")
        if (gap < 0).any():
            raise InputError("gap must not be negative")
        vars(self).update(
            factors=tuple(factors), inputs=inputs, disturbance=disturbance, gap=gap, _exact=exact
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a System is immutable: certificates depend on it")

    @property
    def state_dimension(self) -> int:
        return self.disturbance.dimension

    @property
    def input_dimension(self) -> int:
        return self.inputs.dimension

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for factor in self.factors for parameter in factor.parameters)

    @property
    def vertex_count(self) -> int:
        return math.prod(len(factor.vertices) for factor in self.factors)

    @cached_property
    def vertices(self) -> Floats:
        """`[A | B | offset]` at every vertex. Code for large systems works on `factors`."""
        count = as_count(self.vertex_count, "the number of vertices", most=MAX_VERTICES)
        require_memory(16 * count * self.gap.size, "listing the vertices", "use fewer parameters")
        total = self.factors[0].vertices
        for factor in self.factors[1:]:
            total = (total[:, None] + factor.vertices).reshape(-1, *self.gap.shape)
        return as_floats(total, "the matrices")

    def split(self, blocks: Floats) -> tuple[Floats, Floats, Floats]:
        """`(A, B, offset)` from `[A | B | offset]`, batched or not."""
        states = self.state_dimension
        return blocks[..., :states], blocks[..., states:-1], blocks[..., -1]

    # A point is a vector that fixes the matrices: the factors' own points, end to end.

    @property
    def nominal_point(self) -> Floats:
        return np.concatenate([factor.nominal for factor in self.factors])

    def sample_points(self, rng: np.random.Generator, count: int, corners: bool = False) -> Floats:
        return np.hstack([factor.sample(rng, count, corners) for factor in self.factors])

    def covers(self, points: Floats) -> Bools:
        """Whether each point is within the ranges that certificates assume."""
        covered = [factor.covers(points[:, span]) for factor, span in self._spans()]
        return np.asarray(np.all(covered, axis=0))

    def matrices(self, points: Floats) -> Floats:
        """`[A | B | offset]` at each point, which may lie outside the ranges."""
        if self._exact is not None:
            return self._exact(points)
        return np.asarray(sum(factor.matrices(points[:, span]) for factor, span in self._spans()))

    def describe(self, points: Floats) -> dict[str, Floats]:
        """Points by name, as `pin` takes them."""
        if not self.parameters:
            return {"weights": points.copy()}
        return {name: points[..., column].copy() for name, column in self._columns.items()}

    def pin(self, points: Floats, values: Mapping[str, Any]) -> Floats:
        """`points` with the named parameters replaced, by one value or one for each row.

        A system given by its vertices has `vertex` (an index) and `weights` in place of names.
        """
        if not isinstance(values, Mapping):
            raise InputError(f"parameters must map names to values, got {values!r}")
        pinned = points.copy()
        known = list(self._columns) or ["vertex", "weights"]
        for name, value in values.items():
            if name not in known:
                raise unknown("parameter", name, known)
            if self.parameters:
                pinned[:, self._columns[name]] = per_row(value, (len(points),), name)
            elif name == "vertex":
                index = per_row(value, (len(points),), name)
                pinned[:] = np.arange(points.shape[1]) == index[:, None]
                if not pinned.any(axis=1).all():
                    raise InputError(f"vertex must be a whole number below {points.shape[1]}")
            else:
                pinned[:] = per_row(value, points.shape, name)
                if np.abs(pinned.sum(axis=1) - 1).max() > 1e-12:
                    raise InputError("weights must add up to 1")
        return pinned

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {
            parameter.name: span.start + column
            for factor, span in self._spans()
            for column, parameter in enumerate(factor.parameters)
        }

    def _spans(self) -> Iterator[tuple[Factor, slice]]:
        start = 0
        for factor in self.factors:
            yield factor, slice(start, start + factor.size)
            start += factor.size


def successors(matrices: Floats, states: Floats, inputs: Floats, additive: Floats) -> Floats:
    """One step of the dynamics for a batch; `additive` is the disturbance plus the noise."""
    stacked = np.concatenate((states, inputs), axis=1)
    moved: Floats = np.einsum("bij,bj->bi", matrices[:, :, :-1], stacked)
    return moved + matrices[:, :, -1] + additive


def per_row(value: Any, shape: tuple[int, ...], field: str) -> Floats:
    """`value` for every row of a batch, given once or for each row."""
    array = as_floats(value, field)
    if array.shape not in (shape, shape[1:]):
        raise InputError(f"{field} has shape {array.shape}, expected {shape[1:]} or {shape}")
    return np.broadcast_to(array, shape)


def _stack_vertices(A: ArrayLike, B: ArrayLike, offset: ArrayLike | None) -> Floats:
    A, B = as_floats(A, "A"), as_floats(B, "B")
    if A.ndim not in (2, 3) or A.size == 0 or A.shape[-1] != A.shape[-2]:
        raise InputError(f"A has shape {A.shape}, expected (n, n) or (vertices, n, n)")
    states = A.shape[-1]
    if B.ndim not in (2, 3) or B.size == 0 or B.shape[-2] != states:
        raise InputError(
            f"B has shape {B.shape}, expected ({states}, m) or (vertices, {states}, m) since A has "
            f"shape {A.shape}"
        )
    offset = as_floats(np.zeros(states) if offset is None else offset, "offset")
    if offset.ndim not in (1, 2) or offset.size == 0 or offset.shape[-1] != states:
        raise InputError(
            f"offset has shape {offset.shape}, expected ({states},) or (vertices, {states})"
        )
    parts = [part.reshape(-1, states, part.shape[-1]) for part in (A, B, offset[..., None])]
    count = max(len(part) for part in parts)
    if any(len(part) not in (1, count) for part in parts):
        raise InputError(
            f"A, B and offset list different numbers of vertices: their shapes are {A.shape}, "
            f"{B.shape} and {offset.shape}"
        )
    as_count(count, "the number of vertices", most=MAX_VERTICES)
    require_memory(16 * count * states * (states + B.shape[-1]), "the system", "use fewer vertices")
    return np.concatenate([np.broadcast_to(p, (count, *p.shape[1:])) for p in parts], axis=2)
