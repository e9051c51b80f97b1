"""Closed convex sets. Every method takes a batch along the leading axes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.support.arrays import Bools, Floats, loop_order
from safe_envs.support.errors import InputError, as_count, as_floats
from safe_envs.support.limits import MAX_POLYTOPE_DIMENSION, MAX_POLYTOPE_VERTICES, MAX_VERTICES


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
        return _box_support(directions, self.low, self.high)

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


@dataclass(frozen=True, eq=False, init=False)
class Polytope:
    """The convex hull of `vertices`, one to a row. It may be flat."""

    vertices: Floats

    def __init__(self, vertices: ArrayLike) -> None:
        points = as_floats(vertices, "vertices")
        if points.ndim != 2 or points.size == 0:
            raise InputError(f"vertices has shape {points.shape}, expected (count, dimension)")
        size = as_count(points.shape[1], "a polytope's dimension", most=MAX_POLYTOPE_DIMENSION)
        as_count(len(points), "a polytope's number of vertices", most=MAX_POLYTOPE_VERTICES[size])
        object.__setattr__(self, "vertices", points)

    @staticmethod
    def from_inequalities(H: ArrayLike, h: ArrayLike) -> Polytope:
        """The points with `H @ x <= h`, in any dimension. It may be unbounded, but not flat."""
        from safe_envs.model.inequalities import Inequalities

        return Inequalities(H, h)

    @property
    def why_no_vertices(self) -> str | None:
        """What the set is, if its vertices cannot be listed."""
        return None

    @property
    def extreme_points(self) -> Floats:
        """Vertices for searches, which can do with some of them."""
        return self.vertices

    def shadow(self, axes: tuple[int, ...]) -> Floats:
        """Points whose hull is the projection on some axes."""
        return self.vertices[:, list(axes)]

    @property
    def dimension(self) -> int:
        return int(self.vertices.shape[1])

    @cached_property
    def bounding_box(self) -> Box:
        return Box(self.vertices.min(axis=0), self.vertices.max(axis=0))

    @property
    def is_bounded(self) -> bool:
        return True

    @property
    def is_flat(self) -> bool:
        return bool(self._hull[1].shape[1] < self.dimension) or self.bounding_box.is_flat

    @cached_property
    def centre(self) -> Floats:
        return np.asarray(self.vertices.mean(axis=0))

    @cached_property
    def _scale(self) -> Floats:
        radius = self.bounding_box.radius
        return np.where(radius > 0, radius, 1.0)

    @cached_property
    def _hull(self) -> tuple[Floats, Floats, Floats]:
        """Outward normals, the facets as simplices, and the volume of the cone over each."""
        from scipy.spatial import ConvexHull, QhullError

        scaled = (self.vertices - self.centre) / self._scale
        spreads, axes = np.linalg.svd(scaled, full_matrices=len(scaled) < self.dimension)[1:]
        rank = int((spreads > 1e-10).sum())
        along, across = axes[:rank], axes[rank:]
        flat = scaled @ along.T
        if rank == 0:
            normals, facets, volumes = along, np.zeros((1, 1), dtype=np.int64), np.ones(1)
        else:
            if rank == 1:
                normals = np.vstack([along, -along])
                facets = np.array([[flat.argmax()], [flat.argmin()]])
            else:
                try:
                    hull = ConvexHull(flat)
                except QhullError:
                    raise InputError("vertices are too nearly flat to find their hull") from None
                distinct = np.unique(hull.equations.round(12), axis=0, return_index=True)[1]
                normals, facets = hull.equations[distinct, :-1] @ along, hull.simplices
            volumes = np.abs(np.linalg.det(flat[facets]))
        normals = np.vstack([normals, across, -across]) / self._scale
        return normals, self.vertices[facets], volumes

    @cached_property
    def halfspaces(self) -> tuple[Floats, Floats]:
        """`(normals, offsets)` with `normals @ x <= offsets` on the set."""
        normals = self._hull[0]
        # Rounding must not put a vertex outside its own hull.
        rounding = 4e-15 * (np.abs(normals) @ self.bounding_box.extent)
        return normals, self.support(normals) + rounding

    def contains(self, points: Floats) -> Bools:
        normals, offsets = self.halfspaces
        with np.errstate(invalid="ignore"):
            within_faces = (points @ normals.T <= offsets).all(axis=-1)
        return np.asarray(within_faces & self.bounding_box.contains(points))

    def contains_boxes(self, low: Floats, high: Floats) -> Bools:
        inside = self.bounding_box.contains_boxes(low, high)
        for normal, offset in zip(*self.halfspaces, strict=True):
            inside = inside & (_box_support(normal, low, high) <= offset)
        return inside

    @cached_property
    def _interior(self) -> tuple[Floats, Floats]:
        """`halfspaces`, rounded inwards: no point of the boundary is strictly within them."""
        normals, offsets = self.halfspaces
        return normals, 2 * self.support(normals) - offsets

    def overlaps_boxes(self, low: Floats, high: Floats) -> Bools:
        """Whether each closed box may meet the interior: no face parts them. Exact for points."""
        overlaps = self.bounding_box.overlaps_boxes(low, high)
        with np.errstate(invalid="ignore"):
            for normal, offset in zip(*self._interior, strict=True):
                overlaps = overlaps & ~(-_box_support(-normal, low, high) >= offset)
        return overlaps

    def support(self, directions: Floats) -> Floats:
        """The maximum of `direction @ x` over the set."""
        return np.asarray((directions @ self.vertices.T).max(axis=-1))

    def nearest(self, points: Floats) -> Floats:
        """Euclidean projection, with each axis scaled by the bounding box."""
        from scipy.optimize import nnls

        result = np.array(points, dtype=np.float64).reshape(-1, self.dimension)
        last_axis = np.append(np.zeros(self.dimension), 1.0)
        for row in np.flatnonzero(~self.contains(result)):
            # Normalised, these weights give the hull's point of least norm (Lawson and Hanson).
            offsets = (self.vertices - result[row]) / self._scale
            offsets /= max(np.abs(offsets).max(), 1e-300)
            weights = nnls(np.vstack([offsets.T, np.ones(len(offsets))]), last_axis)[0]
            result[row] = self.bounding_box.nearest(weights @ self.vertices / weights.sum())
        return result.reshape(np.shape(points))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        _, facets, volumes = self._hull
        chosen = facets[rng.choice(len(facets), size=count, p=volumes / volumes.sum())]
        weights = rng.dirichlet(np.ones(facets.shape[1] + 1), size=count)
        points = np.einsum("bv,bvn->bn", weights[:, 1:], chosen) + weights[:, :1] * self.centre
        return self.bounding_box.nearest(points)

    def sample_corners(self, rng: np.random.Generator, count: int) -> Floats:
        return self.extreme_points[rng.integers(len(self.extreme_points), size=count)]


ConvexSet = Box | Polytope


def require_set(value: object, field: str, dimension: int, *, bounded: bool = False) -> None:
    if not isinstance(value, Box | Polytope):
        raise InputError(f"{field} must be a Box or a Polytope, got {type(value).__name__}")
    if value.dimension != dimension:
        raise InputError(f"{field} has shape ({value.dimension},), expected ({dimension},)")
    if bounded and not value.is_bounded:
        raise InputError(f"{field} must be bounded")


def vertex_refusal(method: str, **sets: object) -> str | None:
    """Why a method that works on the vertices of these sets cannot, or None if it can."""
    for name, region in sets.items():
        if isinstance(region, Polytope) and (reason := region.why_no_vertices):
            return f"the {method} method needs the vertices of the {name} set, which {reason}"
    return None


def _box_support(directions: Floats, low: Floats, high: Floats) -> Floats:
    # A zero weight on an infinite side counts as 0, not NaN.
    sides = np.where(directions > 0, high, np.where(directions < 0, low, 0.0))
    return np.asarray((directions * sides).sum(axis=-1))
