"""A linear plant that can make every step of a formula plant, within a box of `z = [x; u]`.

Going from an origin `o` to `z` one axis at a time gives `f(z) = f(o) + Σ_j s_j (z_j - o_j)`. The
slope `s_j` is the mean of `∂f/∂z_j` along leg `j`, where earlier axes stand at `z` and later ones
at `o`. Each slope is enclosed about a fit that is multilinear in the parameters, so the error
vanishes at the origin. A row that has no such slopes, as across a jump, gets a plain remainder.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_envs.model.plants.calculus import plus, slopes_of, tightened, times, values_of
from safe_envs.model.plants.intervals import enclose
from safe_envs.model.plants.linear import CoverPlant
from safe_envs.model.plants.tape import POINTS, Tape
from safe_envs.model.plants.tracing import Recorder
from safe_envs.model.plants.uncertainty import Factor, Parameter, corners_of
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError

_GROUP = 4  # Parameters to a factor. Products across factors go into the error.
_FIT_POINTS = 512
_WORK, _FEWEST_BOXES, MOST_BOXES, _MOST_PIECES = 2e7, 64, 8192, 256  # Work is boxes times nodes.
_ROUGH = 4.0  # A row takes a plain remainder if its slopes' error gets this many times larger.


class Uncoverable(InputError):
    """The formulas may be undefined somewhere in the region."""


@dataclass(frozen=True, eq=False)
class LinearCover:
    """`f(z, p)` lies within `radius |[z - origin; 1]|` of `fit(p) [z - origin; 1]`.

    Attributes:
        fit: The sum of these factors, each multilinear in its own parameters.
        rough: The rows whose error is all in the last column.
        pieces: For each of `residuals`, how many pieces each variable's range is cut into.
    """

    tape: Tape
    region: Box
    origin: Floats
    fit: tuple[Factor, ...]
    radius: Floats
    rough: Bools
    pieces: Ints

    @classmethod
    def of(
        cls,
        tape: Tape,
        parameters: Sequence[Parameter],
        states: Box,
        inputs: Box,
        origin: Floats | None = None,
    ) -> LinearCover:
        region = Box([*states.low, *inputs.low], [*states.high, *inputs.high])
        origin = region.centre if origin is None else region.nearest(origin)
        size, fit = region.dimension, _fit(tape, parameters, region, origin)
        rows, pieces = len(tape.outputs), np.ones((size + 2, tape.variables), dtype=np.int64)
        cover = cls(tape, region, origin, fit, np.zeros(0), np.zeros(rows, dtype=np.bool_), pieces)
        ranges = []
        for column, tight in enumerate(map(tightened, cover.residuals())):
            pieces[column] = cover._allot(column, tight)
            ranges.append(cover._range(column, tight))
        low, high = np.transpose(ranges, (1, 2, 0))
        if np.isnan(low[:, -1]).any():
            raise Uncoverable(
                f"formula {np.isnan(low[:, -1]).argmax()} may be undefined for states from "
                f"{states.low} to {states.high}, so it has no linear cover there"
            )
        middle, radius = low / 2 + high / 2, high / 2 - low / 2
        reach = np.append(np.maximum(region.high - origin, origin - region.low), 1.0)
        rough = ~(radius[:, :-1] @ reach <= _ROUGH * radius[:, -1])
        for each in (middle, radius):
            each[rough] = np.outer(each[rough, -1], np.arange(size + 2) == size)
        fit = (replace(fit[0], vertices=fit[0].vertices + middle[:, :-1]), *fit[1:])
        # Room for rounding, so that other arithmetic can confirm the result.
        sizes = sum(np.abs(factor.vertices).max(axis=0) for factor in fit)
        extent = np.append(np.where(region.extent > 0, region.extent, 1.0), 1.0)
        room = np.where((sizes > 0) | (radius[:, :-1] > 0), (sizes @ extent)[:, None] / extent, 0.0)
        return replace(cover, fit=fit, radius=1.000001 * radius[:, :-1] + 1e-10 * room, rough=rough)

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for factor in self.fit for parameter in factor.parameters]

    def residuals(self) -> list[Tape]:
        """What the fit misses: of each leg's derivative, of `f(origin)`, and of `f` itself."""
        recorder, size = Recorder(self.tape.variables), self.region.dimension
        z, parameters = recorder.variables[:size], recorder.variables[size:]
        positions = iter(map(_position, self.parameters, parameters))
        fit: Any = 0.0
        for factor in self.fit:
            mixed = factor.vertices.astype(object)
            for position in itertools.islice(positions, len(factor.parameters)):
                low, high = np.split(mixed, 2)
                mixed = _PLUS(low, _TIMES(_PLUS(high, -low), np.array(position, dtype=object)))
            fit = _PLUS(fit, mixed[0])
        origin, found = self.origin.tolist(), []
        for leg in range(size):
            slopes = slopes_of(self.tape, [*z[: leg + 1], *origin[leg + 1 :], *parameters], leg)
            found.append(_PLUS(np.array(slopes, dtype=object), -fit[:, leg]))
        found.append(np.array(values_of(self.tape, [*origin, *parameters]), object) - fit[:, -1])
        whole = np.array(values_of(self.tape, recorder.variables), dtype=object) - fit[:, -1]
        for axis in range(size):
            whole = _PLUS(whole, -_TIMES(fit[:, axis], np.array(z[axis] - origin[axis], object)))
        return [recorder.tape(list(each)) for each in (*found, whole)]

    def plant(self) -> CoverPlant:
        def unshifted(blocks: Floats) -> Floats:
            offsets = blocks[..., -1] - blocks[..., :-1] @ self.origin
            return np.concatenate([blocks[..., :-1], offsets[..., None]], axis=-1)

        factors = [replace(each, vertices=unshifted(each.vertices)) for each in self.fit]
        return CoverPlant(tuple(factors), self.radius, origin=self.origin)

    def _sides(self) -> tuple[Floats, Floats]:
        low, high = ([getattr(p, side) for p in self.parameters] for side in ("low", "high"))
        return np.append(self.region.low, low), np.append(self.region.high, high)

    def _allot(self, column: int, residual: Tape) -> Ints:
        """Pieces go, by doubling, to the variables that widen the intervals most."""
        low, high = self._sides()
        point, alone = low + 0.85 * (high - low), np.eye(len(low), dtype=np.bool_)
        least, most = enclose(residual, np.where(alone, low, point), np.where(alone, high, point))
        shares = (most - least) / self.region.radius[: least.shape[1]]
        widths = np.nan_to_num(shares, nan=np.nanmax(shares, initial=1e-9)).max(axis=1)
        used = list(frozenset().union(*(residual.sources[slot] for slot in residual.outputs)))
        weights, pieces = np.zeros(len(low)), np.ones(len(low), dtype=np.int64)
        weights[used] = widths[used] + 0.01 * widths.max() + 1e-300
        if column < self.region.dimension and column in used:
            pieces[column], weights[column] = 8, 4 * weights[column]
        boxes = np.clip(_WORK / (len(residual.nodes) + 1), _FEWEST_BOXES, MOST_BOXES)
        while 2 * pieces.prod() <= boxes and weights.any():
            variable = (weights / pieces).argmax()
            pieces[variable] *= 2
            weights[variable] *= pieces[variable] < _MOST_PIECES
        return pieces

    def _range(self, column: int, tape: Tape) -> tuple[Floats, Floats]:
        """Of a residual over all its boxes; for a leg, of its means from the origin outwards."""
        counts, (low, high) = self.pieces[column], self._sides()
        cuts = [np.linspace(a, b, count + 1) for a, b, count in zip(low, high, counts, strict=True)]
        is_leg = column < self.region.dimension and counts[column] > 1
        if is_leg:
            stops = [low[column], self.origin[column], high[column]]
            cuts[column] = np.interp(np.linspace(0, 2, counts[column] + 1), [0, 1, 2], stops)
        index = np.array(list(itertools.product(*map(range, counts)))).T
        lows, highs = (
            np.array([c[i + side] for c, i in zip(cuts, index, strict=True)]).T for side in (0, 1)
        )
        ends = np.array(enclose(tape, lows, highs))
        if is_leg:
            legs = ends.reshape(2, counts[:column].prod(), counts[column], -1, ends.shape[-1])
            below, above = np.split(legs, 2, axis=2)
            sums = np.concatenate([below[:, :, ::-1], above], axis=1).cumsum(axis=2)
            ends = (sums / np.arange(1, sums.shape[2] + 1)[:, None, None]).reshape(ends.shape)
        return ends[0].min(axis=0), ends[1].max(axis=0)

    def record(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("origin", "radius", "rough", "pieces")}
        fit = [factor.record() for factor in self.fit]
        return {"low": self.region.low, "high": self.region.high, "fit": fit, **arrays}


_PLUS, _TIMES = np.frompyfunc(plus, 2, 1), np.frompyfunc(times, 2, 1)


def _position(parameter: Parameter, value: Any) -> Any:
    """0 at the low end of the range, and 1 at the high one."""
    low, high = parameter.low, parameter.high
    if parameter.reciprocal:
        return (1 / value - 1 / low) / (1 / high - 1 / low)
    return (value - low) / (high - low)


def _fit(
    tape: Tape, parameters: Sequence[Parameter], region: Box, origin: Floats
) -> tuple[Factor, ...]:
    """Least-squares slopes and `f(origin)`, at the parameters' corners. Any fit would be sound."""
    points, size = region.sample(np.random.default_rng(0), _FIT_POINTS), region.dimension
    stops = np.where(np.tri(size + 1, size, -1, dtype=np.bool_)[:, None], points, origin)
    legs, centre = (points - origin).T, np.array([p.low / 2 + p.high / 2 for p in parameters])

    def fitted(values: Floats, first: int = 0) -> Floats:
        own = np.concatenate([centre[:first], values, centre[first + len(values) :]])
        outputs = tape.run(POINTS, [*stops.transpose(2, 0, 1), *own])
        f = np.nan_to_num(
            [each + np.zeros(stops.shape[:2]) for each in outputs], posinf=0, neginf=0
        )
        slopes = (np.diff(f, axis=1) * legs).sum(axis=2) / (np.square(legs).sum(axis=1) + 1e-300)
        return np.column_stack([slopes, f[:, 0, 0]])

    def straighter(index: int, parameter: Parameter) -> Parameter:
        """The parameter or its inverse, whichever the fit is more nearly affine in."""
        if parameter.low <= 0 <= parameter.high:
            return parameter
        low, high = (fitted(np.array([end]), index) for end in (parameter.low, parameter.high))
        options = [replace(parameter, reciprocal=choice) for choice in (False, True)]
        misses = [low + _position(each, centre[index]) * (high - low) - middle for each in options]
        sizes = [np.abs(miss) @ np.append(region.radius, 1.0) for miss in misses]
        return options[int(np.argmin([(s / region.radius[: len(s)]).sum() for s in sizes]))]

    middle, factors = fitted(centre), []
    for first in range(0, max(len(parameters), 1), _GROUP):
        group = tuple(
            straighter(i, p) for i, p in enumerate(parameters[first : first + _GROUP], first)
        )
        vertices = np.array([fitted(corner, first) for corner in corners_of(group)])
        factors.append(Factor(vertices - middle if first else vertices, group))
    return tuple(factors)
