"""Polytopes that are given by inequalities. Vertices are found only for code that asks."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.sets import Box, Polytope
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape
from safe_envs.support.limits import (
    MAX_INEQUALITIES,
    MAX_POLYTOPE_DIMENSION,
    MAX_STATES,
    MAX_VERTICES,
)

_ROUNDING = 4e-15
_FLAT = 1e-9
_EXTREME_POINTS = 128
_REJECTIONS = 32
_SOLVED, _UNBOUNDED = 0, (2, 3, 4)  # The set has points, so "infeasible" means unbounded too.
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Inequalities(Polytope):
    """The points with `H @ x <= h`, from `Polytope.from_inequalities`. It has an interior."""

    _rows: tuple[Floats, Floats]
    _inner: Floats

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        normals, offsets = np.atleast_2d(as_floats(H, "H")), np.atleast_1d(as_floats(h, "h"))
        if normals.ndim != 2 or normals.size == 0:
            raise InputError(f"H has shape {normals.shape}, expected (count, dimension)")
        offsets = offsets[:, 0] if offsets.shape[1:] == (1,) else offsets
        require_shape(offsets, normals.shape[:1], "h")
        as_count(normals.shape[1], "a polytope's dimension", most=MAX_STATES)
        as_count(len(normals), "a polytope's number of inequalities", most=MAX_INEQUALITIES)
        kept = normals.any(axis=1)
        if (offsets[~kept] < 0).any():
            raise InputError("the polytope is empty: a row of H is zero, and its h is negative")
        if not kept.any():
            raise InputError("every row of H is zero: for all of space use a Box of infinite sides")
        vars(self)["_rows"] = as_floats(normals[kept], "H"), as_floats(offsets[kept], "h")
        vars(self)["_inner"] = self._deepest_point()

    def __repr__(self) -> str:
        return f"Polytope.from_inequalities({self._rows[0].tolist()}, {self._rows[1].tolist()})"

    @property
    def halfspaces(self) -> tuple[Floats, Floats]:
        """`(H, h)` as given, but for rows of zeros."""
        return self._rows

    @property
    def dimension(self) -> int:
        return int(self._rows[0].shape[1])

    @property
    def is_bounded(self) -> bool:
        return self.bounding_box.is_bounded

    @property
    def is_flat(self) -> bool:
        return False

    @cached_property
    def _balanced(self) -> tuple[Floats, Floats, Floats]:
        """`(G, g, units)`: the set is `G @ (x / units) <= g`, in numbers that a solver can take."""
        table = np.column_stack(self._rows)
        units = np.ones(table.shape[1])
        for _ in range(40):
            table = table / np.sqrt(np.abs(table).max(axis=1, keepdims=True))
            largest = np.abs(table).max(axis=0)
            factors = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
            table, units = table * factors, units * factors
        table /= np.hypot.reduce(np.abs(table[:, :-1]), axis=1, keepdims=True)
        return table[:, :-1], table[:, -1], units[:-1] / units[-1]

    def _deepest_point(self) -> Floats:
        with np.errstate(all="ignore"):
            G, g, units = self._balanced
        if not all(np.isfinite(each).all() for each in (G, g, units)):
            raise InputError("H and h differ too much in size: change the units")
        radius = np.append(np.zeros(self.dimension), 1.0)
        ball = _maximise(
            radius, np.vstack([np.column_stack([G, np.ones(len(G))]), radius]), [*g, 1]
        )
        if ball.status != _SOLVED or ball.x[-1] < -_FLAT:
            raise InputError("the polytope is empty: no point meets all of H x <= h")
        point = ball.x[:-1]
        if not (g - G @ point > _FLAT * (np.abs(G) @ np.abs(point))).all():
            raise InputError(
                "the polytope is flat: no point meets all of H x < h. Give a flat set by its "
                "vertices, or as a Box"
            )
        return np.asarray(point * units)

    def _highest(self, direction: Floats, extent: Floats | None) -> float:
        """The maximum of `direction @ x`: given the set's `extent`, a bound by weak duality."""
        G, g, units = self._balanced
        size = np.abs(direction * units).max() or 1.0
        wanted = direction * units / size
        result = _maximise(wanted, G, g)
        if result.status in _UNBOUNDED:
            return math.inf
        weights = np.maximum(-result.ineqlin.marginals, 0.0)
        if extent is None:
            return float(size * (weights @ g))
        missed, bounded = np.abs(wanted - weights @ G), np.isfinite(extent)
        if (missed[~bounded] > 1e-12).any():
            return math.inf
        error = missed[bounded] @ (extent / units)[bounded] + 1e-13 * (weights @ np.abs(g))
        return float(size * (weights @ g + error))

    @cached_property
    def bounding_box(self) -> Box:
        """Exact where a row limits one axis alone, and otherwise a little too large."""
        (H, h), size = self._rows, self.dimension
        sides = np.vstack([np.eye(size), -np.eye(size)])
        is_plain = np.count_nonzero(H, axis=1) == 1
        limits = np.full(2 * size, np.inf)
        for row, offset in zip(H[is_plain], h[is_plain], strict=True):
            side, factor = int((sides @ row).argmax()), np.abs(row).max()
            limit = offset if factor == 1 else np.nextafter(offset / factor, np.inf)
            limits[side] = min(limits[side], limit)
        coupled = np.tile(H[~is_plain].any(axis=0), 2)
        found = limits.copy()
        found[coupled] = [self._highest(side, None) for side in sides[coupled]]
        extent = 2 * np.abs(found).reshape(2, size).max(axis=0)
        for side in np.flatnonzero(coupled & np.isfinite(found)).tolist():
            # Rounding up to a coarse step gives the same box whatever the solver's last digits.
            axis = side % size
            scale = extent[axis] if np.isfinite(extent[axis]) else self._balanced[2][axis]
            step = 2.0 ** np.floor(np.log2(max(scale, abs(found[side])) * 1e-10))
            limit = step * np.ceil(self._highest(sides[side], extent) / step + 0.5)
            limits[side] = min(limits[side], limit)
        return Box(-limits[size:], limits[:size])

    @cached_property
    def _scale(self) -> Floats:
        radius = self.bounding_box.radius
        return np.where(np.isfinite(radius), radius, self._balanced[2])

    @cached_property
    def centre(self) -> Floats:
        """The analytic centre, by damped Newton steps; of an unbounded set, some inner point."""
        (H, h), point = self._rows, self._inner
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
        size, faces = self.dimension, len(self._rows[1])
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
        (H, h), box = self._rows, self.bounding_box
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
        G, g, units = self._balanced
        half = np.random.default_rng(0).normal(size=(_EXTREME_POINTS // 2, self.dimension))
        directions = np.vstack([half, -half]) * units / self._scale
        found = [_maximise(each / np.abs(each).max(), G, g).x for each in directions]
        return self._pulled_in(np.unique(found, axis=0) * units)

    def _pulled_in(self, points: Floats) -> Floats:
        """Moved towards the centre, until no order of summation puts them outside."""
        (H, h), away = self._rows, points - self.centre
        sizes = np.maximum(np.abs(points), np.abs(self.centre)) @ np.abs(H).T
        room = h - H @ self.centre - _ROUNDING * sizes
        shares = (room / np.maximum(away @ H.T, room)).min(axis=-1, keepdims=True)
        return np.asarray(self.centre + shares * away)

    def contains(self, points: Floats) -> Bools:
        H, h = self._rows
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray((points @ H.T <= h).all(axis=-1) & self.bounding_box.contains(points))

    @property
    def _interior(self) -> tuple[Floats, Floats]:
        return self._rows

    def support(self, directions: Floats) -> Floats:
        """The maximum of `direction @ x` over the set, rounded up."""
        extent = self.bounding_box.extent
        if self.why_no_vertices:
            each = [self._highest(row, extent) for row in directions.reshape(-1, self.dimension)]
            return np.reshape(each, directions.shape[:-1])
        highest = super().support(directions) + self._vertex_error * np.abs(directions) @ extent
        return np.minimum(highest, self.bounding_box.support(directions))

    @cached_property
    def _vertex_error(self) -> float:
        """How far `_pulled_in` may have moved a vertex, as a share of the extent."""
        H, h = self._rows
        sizes = np.abs(H) @ self.bounding_box.extent
        return float(1e-13 + 8 * _ROUNDING * (sizes / (h - H @ self.centre)).max())

    def nearest(self, points: Floats) -> Floats:
        """Euclidean projection, with each axis scaled by the bounding box."""
        from scipy.optimize import nnls

        H, h = self._rows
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
        (H, h), walkers = self._rows, points[missing]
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
        (H, h), (sides, limits) = self._rows, box.halfspaces
        try:
            return Inequalities(np.vstack([H, sides]), np.concatenate([h, limits]))
        except InputError:
            return None

    def shadow(self, axes: tuple[int, ...]) -> Floats:
        """Points whose hull is the projection of a bounded set on two axes, for pictures."""
        if not self.why_no_vertices:
            return super().shadow(axes)
        G, g, units = self._balanced
        turns = np.linspace(0, 2 * np.pi, 48, endpoint=False) + 0.01
        directions = np.zeros((len(turns), self.dimension))
        directions[:, list(axes)] = np.column_stack([np.cos(turns), np.sin(turns)])
        found = [_maximise(each * units / self._scale, G, g).x for each in directions]
        return np.asarray((np.array(found) * units)[:, list(axes)])


def _maximise(direction: Floats, G: Floats, g: ArrayLike) -> Any:
    from scipy.optimize import linprog

    return linprog(-direction, G, g, bounds=(None, None), options=_TOLERANCES)
