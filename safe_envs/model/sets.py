"""Closed convex sets. Every method takes a batch along the leading axes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.boxes import Box, box_support
from safe_envs.model.inequalities import LinearProgram
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count, as_floats
from safe_envs.support.limits import MAX_POLYTOPE_DIMENSION, MAX_POLYTOPE_VERTICES, MAX_VERTICES

_ROUNDING = 4e-15
_EXTREME_POINTS, _REJECTIONS = 128, 32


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
        return Inequalities(H, h)

    def record(self) -> dict[str, Floats]:
        return {"vertices": self.vertices}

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
        return self.bounding_box.is_bounded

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
        rounding = _ROUNDING * (np.abs(normals) @ self.bounding_box.extent)
        return normals, self.support(normals) + rounding

    def contains(self, points: Floats) -> Bools:
        normals, offsets = self.halfspaces
        with np.errstate(invalid="ignore"):
            within_faces = (points @ normals.T <= offsets).all(axis=-1)
        return np.asarray(within_faces & self.bounding_box.contains(points))

    def contains_boxes(self, low: Floats, high: Floats) -> Bools:
        inside = self.bounding_box.contains_boxes(low, high)
        for normal, offset in zip(*self.halfspaces, strict=True):
            inside = inside & (box_support(normal, low, high) <= offset)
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
                overlaps = overlaps & ~(-box_support(-normal, low, high) >= offset)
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


class Inequalities(Polytope):
    """The points with `H @ x <= h`. Vertices are found only for code that asks."""

    _program: LinearProgram
    is_flat = False

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        vars(self)["_program"] = LinearProgram(H, h)

    def __repr__(self) -> str:
        H, h = self.halfspaces
        return f"Polytope.from_inequalities({H.tolist()}, {h.tolist()})"

    def record(self) -> dict[str, Floats]:
        return dict(zip("Hh", self.halfspaces, strict=True))

    @property
    def halfspaces(self) -> tuple[Floats, Floats]:
        """`(H, h)` as given, but for rows of zeros."""
        return self._program.rows

    _interior = halfspaces

    @property
    def dimension(self) -> int:
        return self._program.dimension

    @cached_property
    def bounding_box(self) -> Box:
        return self._program.bounding_box()

    @cached_property
    def _scale(self) -> Floats:
        radius = self.bounding_box.radius
        return np.where(np.isfinite(radius), radius, self._program.units)

    @cached_property
    def centre(self) -> Floats:
        """The analytic centre, by damped Newton steps; of an unbounded set, some inner point."""
        (H, h), point = self.halfspaces, self._program.inner
        for _ in range(200 if self.is_bounded else 0):
            rows = H * self._scale / (h - H @ point)[:, None]
            step = np.linalg.lstsq(rows, -np.ones(len(h)))[0]
            decrement = float(np.linalg.norm(rows @ step))
            point = point + self._scale * step / (1 + decrement)
            if decrement < 1e-9:
                break
        return point

    @property
    def why_no_vertices(self) -> str | None:
        size, faces = self.dimension, len(self.halfspaces[1])
        if not self.is_bounded:
            return "is an unbounded polytope"
        if size > MAX_POLYTOPE_DIMENSION:
            return f"is given by inequalities in more than {MAX_POLYTOPE_DIMENSION} dimensions"
        # McMullen's upper bound theorem.
        if 2 * math.comb(faces - (size + 1) // 2, size // 2) > MAX_VERTICES:
            return f"has {faces:,} inequalities, and so perhaps over {MAX_VERTICES:,} vertices"
        return None

    @cached_property
    def vertices(self) -> Floats:  # type: ignore[override]
        """Each is within the set, and within rounding of a true vertex."""
        from scipy.spatial import HalfspaceIntersection, QhullError

        if reason := self.why_no_vertices:
            raise InputError(f"vertices are needed of a set that {reason}")
        (H, h), box = self.halfspaces, self.bounding_box
        if self.dimension == 1:
            return self._pulled_in(np.array([box.low, box.high]))
        faces = np.column_stack(
            [H * self._scale / (h - H @ self.centre)[:, None], -np.ones(len(h))]
        )
        try:
            corners = HalfspaceIntersection(faces, np.zeros(self.dimension)).intersections
        except QhullError:
            raise InputError("the polytope is too nearly flat to find its vertices") from None
        distinct = np.unique(corners.round(13) + 0.0, axis=0, return_index=True)[1]
        return self._pulled_in(self.centre + self._scale * corners[distinct])

    @cached_property
    def extreme_points(self) -> Floats:
        """The vertices or, where those cannot be listed, a fixed sample of them."""
        if not (self.is_bounded and self.why_no_vertices):
            return self.vertices
        half = np.random.default_rng(0).normal(size=(_EXTREME_POINTS // 2, self.dimension))
        found = self._program.farthest(np.vstack([half, -half]) / self._scale)
        return self._pulled_in(np.unique(found, axis=0))

    def _pulled_in(self, points: Floats) -> Floats:
        """Moved towards the centre, until no order of summation puts them outside."""
        (H, h), away = self.halfspaces, points - self.centre
        sizes = np.maximum(np.abs(points), np.abs(self.centre)) @ np.abs(H).T
        room = h - H @ self.centre - _ROUNDING * sizes
        shares = (room / np.maximum(away @ H.T, room)).min(axis=-1, keepdims=True)
        return np.asarray(self.centre + shares * away)

    def contains(self, points: Floats) -> Bools:
        H, h = self.halfspaces
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray((points @ H.T <= h).all(axis=-1) & self.bounding_box.contains(points))

    def support(self, directions: Floats) -> Floats:
        """The maximum of `direction @ x` over the set, rounded up."""
        extent = self.bounding_box.extent
        if self.why_no_vertices:
            rows = directions.reshape(-1, self.dimension)
            each = [self._program.highest(row, extent) for row in rows]
            return np.reshape(each, directions.shape[:-1])
        highest = super().support(directions) + self._vertex_error * np.abs(directions) @ extent
        return np.minimum(highest, self.bounding_box.support(directions))

    @cached_property
    def _vertex_error(self) -> float:
        """How far `_pulled_in` may have moved a vertex, as a share of the extent."""
        H, h = self.halfspaces
        sizes = np.abs(H) @ self.bounding_box.extent
        return float(1e-13 + 8 * _ROUNDING * (sizes / (h - H @ self.centre)).max())

    def nearest(self, points: Floats) -> Floats:
        """Euclidean projection, with each axis scaled by the bounding box."""
        from scipy.optimize import nnls

        H, h = self.halfspaces
        lengths = np.linalg.norm(H * self._scale, axis=1)
        normals = H * self._scale / lengths[:, None]
        result = np.array(points, dtype=np.float64).reshape(-1, self.dimension)
        outside = np.flatnonzero(~self.contains(result))
        # From further away, the subtraction below would leave no digit of the answer.
        away = (result[outside] - self.centre) / self._scale
        furthest = np.abs(away).max(axis=1, keepdims=True)
        result[outside] = self.centre + self._scale * away * np.minimum(1e6 / furthest, 1.0)
        last_axis = np.append(np.zeros(self.dimension), 1.0)
        for row in outside:
            # Least-distance programming (Lawson and Hanson).
            excess = (H @ result[row] - h) / lengths
            if (most := excess.max()) > 0:
                columns = np.vstack([-normals.T, excess / most])
                residual = columns @ nnls(columns, last_axis)[0] - last_axis
                result[row] -= self._scale * most * residual[:-1] / residual[-1]
        result[outside] = self._pulled_in(result[outside])
        return result.reshape(np.shape(points))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Uniform, or nearly so where the set fills little of its bounding box."""
        if not self.is_bounded:
            raise InputError("an unbounded polytope cannot be sampled")
        points, missing = np.tile(self.centre, (count, 1)), np.arange(count)
        for _ in range(_REJECTIONS):
            drawn = self.bounding_box.sample(rng, len(missing))
            inside = self.contains(drawn)
            points[missing[inside]], missing = drawn[inside], missing[~inside]
            if not len(missing):
                return points
        (H, h), walkers = self.halfspaces, points[missing]
        for _ in range(10 * self.dimension):
            # Hit and run: to a random point of a random chord.
            directions = self._scale * rng.normal(size=walkers.shape)
            rates = directions @ H.T / np.maximum(h - walkers @ H.T, 1e-300)
            moves = rng.uniform(1 / rates.min(axis=1), 1 / rates.max(axis=1))
            walkers += moves[:, None] * directions
        points[missing] = self._pulled_in(walkers)
        return points

    def clipped(self, box: Box) -> Inequalities | None:
        """The part within `box`, or None if that has no interior."""
        (H, h), (sides, limits) = self.halfspaces, box.halfspaces
        try:
            return Inequalities(np.vstack([H, sides]), np.concatenate([h, limits]))
        except InputError:
            return None

    def shadow(self, axes: tuple[int, ...]) -> Floats:
        """Points whose hull is the projection of a bounded set on two axes, for pictures."""
        if not self.why_no_vertices:
            return super().shadow(axes)
        turns = np.linspace(0, 2 * np.pi, 48, endpoint=False) + 0.01
        directions = np.zeros((len(turns), self.dimension))
        directions[:, list(axes)] = np.column_stack([np.cos(turns), np.sin(turns)])
        return self._program.farthest(directions / self._scale)[:, list(axes)]


ConvexSet = Box | Polytope


def require_set(value: object, field: str, dimension: int, *, bounded: bool = False) -> None:
    if not isinstance(value, Box | Polytope):
        raise InputError(f"{field} must be a Box or a Polytope, got {type(value).__name__}")
    if value.dimension != dimension:
        raise InputError(f"{field} has shape ({value.dimension},), expected ({dimension},)")
    if bounded and not value.is_bounded:
        raise InputError(f"{field} must be bounded")


def require_box(value: object, field: str, dimension: int, *, bounded: bool = False) -> None:
    if not isinstance(value, Box):
        raise InputError(f"{field} must be a Box, got {type(value).__name__}")
    require_set(value, field, dimension, bounded=bounded)


def vertex_refusal(method: str, **sets: object) -> str | None:
    """Why a method that works on the vertices of these sets cannot, or None if it can."""
    for name, region in sets.items():
        if isinstance(region, Polytope) and (reason := region.why_no_vertices):
            return f"the {method} method needs the vertices of the {name} set, which {reason}"
    return None
