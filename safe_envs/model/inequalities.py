"""Linear programs over `H x <= h`, in any units."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.boxes import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape
from safe_envs.support.limits import (
    MAX_INEQUALITIES,
    MAX_STATES,
)

_FLAT = 1e-9
_SOLVED, _UNBOUNDED = 0, (2, 3, 4)  # The set has points, so "infeasible" means unbounded too.
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class LinearProgram:
    """The constraints `H @ x <= h`, as `rows`. They leave an interior, which holds `inner`."""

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
        self.rows = as_floats(normals[kept], "H"), as_floats(offsets[kept], "h")
        self.dimension = int(normals.shape[1])
        self.inner = self._deepest_point()

    @property
    def units(self) -> Floats:
        """A typical size on each axis."""
        return self._balanced[2]

    @cached_property
    def _balanced(self) -> tuple[Floats, Floats, Floats]:
        """`(G, g, units)`: the set is `G @ (x / units) <= g`, in numbers that a solver can take."""
        table = np.column_stack(self.rows)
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

    def highest(self, direction: Floats, extent: Floats | None) -> float:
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

    def bounding_box(self) -> Box:
        """Exact where a row limits one axis alone, and otherwise a little too large."""
        (H, h), size = self.rows, self.dimension
        sides = np.vstack([np.eye(size), -np.eye(size)])
        is_plain = np.count_nonzero(H, axis=1) == 1
        limits = np.full(2 * size, np.inf)
        for row, offset in zip(H[is_plain], h[is_plain], strict=True):
            side, factor = int((sides @ row).argmax()), np.abs(row).max()
            limit = offset if factor == 1 else np.nextafter(offset / factor, np.inf)
            limits[side] = min(limits[side], limit)
        coupled = np.tile(H[~is_plain].any(axis=0), 2)
        found = limits.copy()
        found[coupled] = [self.highest(side, None) for side in sides[coupled]]
        extent = 2 * np.abs(found).reshape(2, size).max(axis=0)
        for side in np.flatnonzero(coupled & np.isfinite(found)).tolist():
            # Rounding up to a coarse step gives the same box whatever the solver's last digits.
            axis = side % size
            scale = extent[axis] if np.isfinite(extent[axis]) else self.units[axis]
            step = 2.0 ** np.floor(np.log2(max(scale, abs(found[side])) * 1e-10))
            limit = step * np.ceil(self.highest(sides[side], extent) / step + 0.5)
            limits[side] = min(limits[side], limit)
        return Box(-limits[size:], limits[:size])

    def farthest(self, directions: Floats) -> Floats:
        """A point of a bounded set that lies farthest along each direction."""
        G, g, units = self._balanced
        found = [_maximise(each / np.abs(each).max(), G, g).x for each in directions * units]
        return np.asarray(found * units)


def _maximise(direction: Floats, G: Floats, g: ArrayLike) -> Any:
    from scipy.optimize import linprog

    return linprog(-direction, G, g, bounds=(None, None), options=_TOLERANCES)
