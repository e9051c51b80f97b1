"""Any plant as one tape, for methods that work on its equations."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.plants.calculus import plus, times
from safe_envs.model.plants.tape import MAX_OPERATIONS, Tape
from safe_envs.model.plants.tracing import Recorder
from safe_envs.model.plants.uncertainty import WEIGHTS, Factor
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import as_count

_MOST_MIXED_VERTICES = 8
_ROUNDING = 1e-14  # Terms that add up to less than this share of an entry are rounding errors.


class StepTape(NamedTuple):
    """The next state, before disturbance, noise and wrapping, over `[x; u; p]`.

    Every step of the plant is, to rounding, the tape's at some `p` between `low` and `high`. Where
    `is_constant`, one value of that entry serves for a whole episode.
    """

    tape: Tape
    low: Floats
    high: Floats
    nominal: Floats
    is_constant: Bools


class _Coordinate(NamedTuple):
    """An entry of a linear plant's `p`. It ranges from -1 to 1."""

    nominal: float
    is_constant: bool


def linear_step_tape(
    factors: Sequence[Factor], gap: Floats, origin: Floats, constant: Collection[str]
) -> StepTape:
    """`p` holds each factor's coordinates, then one for each row that has a gap."""
    mixes = [_Corners(f) if f.parameters else _mix_of(f) for f in factors]
    gap = gap + sum(mix.left_out for mix in mixes)
    terms = np.count_nonzero(gap) + sum(np.count_nonzero(mix.blocks) for mix in mixes)
    as_count(terms, "the number of terms in the plant's matrices", least=0, most=MAX_OPERATIONS)
    own = [mix.coordinates(constant) for mix in mixes]
    gapped = np.flatnonzero(gap.any(axis=1))
    coordinates = [each for some in own for each in some] + [_Coordinate(0.0, False)] * len(gapped)
    recorder = Recorder(len(origin) + len(coordinates))
    point, unused = recorder.variables[: len(origin)], iter(recorder.variables[len(origin) :])
    rows: list[Any] = [0.0] * len(gap)
    for mix, some in zip(mixes, own, strict=True):
        images = [[_dot(row, [*point, 1.0]) for row in block] for block in mix.blocks]
        at = [next(unused) for _ in some]
        rows = [
            plus(row, mix.combined(list(each), at))
            for row, *each in zip(rows, *images, strict=True)
        ]
    distances = [abs(plus(z, -centre)) for z, centre in zip(point, origin.tolist(), strict=True)]
    for row, share in zip(gapped, unused, strict=True):
        rows[row] = plus(rows[row], share * _dot(gap[row], [*distances, 1.0]))
    tape, ones = recorder.tape(rows), np.ones(len(coordinates))
    tape.require_usable()
    nominal, is_constant = np.reshape(coordinates, (-1, 2)).T
    return StepTape(tape, -ones, ones, nominal.copy(), is_constant.astype(np.bool_))


def _dot(numbers: Floats, values: Sequence[Any]) -> Any:
    total = 0.0
    for index in np.flatnonzero(numbers).tolist():
        total = plus(total, times(float(numbers[index]), values[index]))
    return total


class _Corners:
    """Multilinear interpolation between corners: a block for each product of coordinates."""

    def __init__(self, factor: Factor) -> None:
        self._parameters, shape = factor.parameters, factor.vertices.shape
        blocks = factor.vertices.reshape(*[2] * len(self._parameters), *shape[1:])
        for axis in range(len(self._parameters)):
            low, high = np.moveaxis(blocks, axis, 0)
            blocks = np.stack([(high + low) / 2, (high - low) / 2], axis=axis)
        blocks, rounding = blocks.reshape(shape), _ROUNDING * abs(factor.vertices).max(axis=0)
        is_tiny = abs(blocks) <= rounding
        dropped = abs(blocks * is_tiny).sum(axis=0)
        self.blocks, self.left_out = blocks * ~is_tiny, dropped * (dropped > rounding)

    def coordinates(self, constant: Collection[str]) -> list[_Coordinate]:
        return [
            _Coordinate(2 * p.position(np.array(p.nominal)).item() - 1, p.name in constant)
            for p in self._parameters
        ]

    def combined(self, images: list[Any], at: list[Any]) -> Any:
        for coordinate in reversed(at):
            pairs = zip(images[::2], images[1::2], strict=True)
            images = [plus(mean, times(coordinate, slope)) for mean, slope in pairs]
        return images[0]


class _Hull:
    """Exactly the vertices' hull: each coordinate moves the mix so far towards the next vertex."""

    left_out = 0.0

    def __init__(self, factor: Factor) -> None:
        first, *others = factor.vertices
        self.blocks = np.array([first, *(vertex - first for vertex in others)])

    def coordinates(self, constant: Collection[str]) -> list[_Coordinate]:
        counts = range(2, len(self.blocks) + 1)
        return [_Coordinate(2 / count - 1, WEIGHTS in constant) for count in counts]

    def combined(self, images: list[Any], at: list[Any]) -> Any:
        moved = 0.0
        for image, coordinate in zip(images[1:], at, strict=True):
            moved = plus(times((1 - coordinate) / 2, moved), times((1 + coordinate) / 2, image))
        return plus(images[0], moved)


class _Entries:
    """A box around many vertices: each entry that varies has a coordinate."""

    left_out = 0.0

    def __init__(self, factor: Factor) -> None:
        low, high = factor.vertices.min(axis=0), factor.vertices.max(axis=0)
        varying = np.argwhere(low < high)
        as_count(len(varying), "the number of entries that vary between vertices", least=0, most=64)
        self.blocks = np.zeros((1 + len(varying), *low.shape))
        self.blocks[0] = (low + high) / 2
        self.blocks[1 + np.arange(len(varying)), *varying.T] = (high - low)[low < high] / 2

    def coordinates(self, constant: Collection[str]) -> list[_Coordinate]:
        return [_Coordinate(0.0, WEIGHTS in constant)] * (len(self.blocks) - 1)

    def combined(self, images: list[Any], at: list[Any]) -> Any:
        total = images[0]
        for image, coordinate in zip(images[1:], at, strict=True):
            total = plus(total, times(coordinate, image))
        return total


def _mix_of(factor: Factor) -> _Hull | _Entries:
    return (_Hull if len(factor.vertices) <= _MOST_MIXED_VERTICES else _Entries)(factor)
