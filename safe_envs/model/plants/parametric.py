"""From a function of named parameters to vertices, with a proven bound on what they miss.

Multilinear interpolation between the corners of a box stays in the corners' hull, and misses a
function `f` by at most the sum over coordinates of `width² / 8 · max |∂²f|`. Each parameter's
coordinate is the parameter or its inverse, whichever makes that smaller.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_envs.model.plants.advice import PURITY, explained
from safe_envs.model.plants.calling import leniently
from safe_envs.model.plants.curvature import JETS, Jet, reciprocal
from safe_envs.model.plants.intervals import differs, enclose
from safe_envs.model.plants.tape import Tape
from safe_envs.model.plants.tracing import Recorder
from safe_envs.model.plants.uncertainty import Factor, Parameter, corners_of
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_floats, require_shape

_PIECES = 4  # Interval bounds are tighter on pieces of a range than on all of it.


@dataclass(frozen=True)
class ParametricMatrices:
    """The true `[A | B | offset]` at any parameter values, after a zero-order hold if `dt`.

    It keeps a tape, and not the user's function, whose globals and closures may change later.
    """

    tape: Tape
    states: int
    names: tuple[str, ...]
    dt: float | None

    @classmethod
    def of(
        cls, function: Callable[..., Any], parameters: Sequence[Parameter], dt: float | None
    ) -> ParametricMatrices:
        names = tuple(parameter.name for parameter in parameters)
        try:
            inspect.signature(function).bind(**dict.fromkeys(names))
        except TypeError as error:
            raise InputError(
                f"the function must take just the parameters in ranges: {error}"
            ) from None

        def block(values: Sequence[Any]) -> Any:
            return _joined(function(**dict(zip(names, values, strict=True))))

        corners, recorder = corners_of(tuple(parameters)), Recorder(len(names))
        try:
            stated = as_floats([block(corner) for corner in corners.tolist()], "the matrices")
        except ArithmeticError as error:
            raise InputError(
                f"the function fails at an end of a parameter's range: {error}"
            ) from None
        try:
            tape = recorder.tape(leniently(lambda: block(recorder.variables)).ravel())
        except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise _unbounded(names[0], explained(error)) from None
        for node, sources in zip(tape.nodes, tape.sources[tape.variables :], strict=True):
            if node.operation not in JETS:
                raise _unbounded(names[min(sources)], f"it takes {node.operation}")
        if differs(tape, corners, stated.reshape(len(corners), -1)).any():
            raise InputError(
                f"the function gives other matrices on numbers than as traced. {PURITY}"
            )
        return cls(tape, stated.shape[1], names, dt)

    def __call__(self, points: Floats) -> Floats:
        blocks = self.tape.at(points).reshape(len(points), self.states, -1)
        return held(as_floats(blocks, "the matrices"), self.dt)


def _joined(result: Any) -> Any:
    """A function's `(A, B)` or `(A, B, offset)` as one array of objects."""
    if not isinstance(result, tuple | list) or len(result) not in (2, 3):
        raise InputError("the function must return (A, B) or (A, B, offset)")
    A, B, *rest = (np.asarray(part, dtype=object) for part in result)
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise InputError(f"A has shape {A.shape}, expected a square matrix")
    B = B[:, None] if B.ndim == 1 else B
    require_shape(B, (len(A), B.shape[-1] if B.ndim else 1), "B")
    offset = rest[0] if rest else np.zeros(len(A))
    require_shape(offset, (len(A),), "offset")
    return np.hstack([A, B, offset[:, None]])


def held(blocks: Floats, dt: float | None) -> Floats:
    """Matrices in continuous time, after a zero-order hold. With no `dt` they are as they are."""
    if dt is None:
        return blocks
    from scipy.linalg import expm

    return np.asarray(expm(_squared(blocks) * dt)[:, : blocks.shape[1]])


def parametric_factor(
    matrices: ParametricMatrices, given: Sequence[Parameter]
) -> tuple[Factor, Floats]:
    """The corners' matrices, and an entrywise bound on the gap to their hull."""
    parameters, vertices = list(given), matrices(corners_of(tuple(given)))
    gap = np.zeros(vertices.shape[1:])
    for index, parameter in enumerate(parameters):
        choices = (False,) if parameter.low <= 0 <= parameter.high else (False, True)
        options = [replace(parameter, reciprocal=choice) for choice in choices]
        gaps = [_gap_along(matrices, parameters, index, option) for option in options]
        best = int(np.argmin([each.sum() for each in gaps]))
        parameters[index] = options[best]
        gap += gaps[best]
    if not np.isfinite(gap).all():
        raise InputError("the matrices vary too fast to be bounded: narrow the ranges or lower dt")
    return Factor(vertices, tuple(parameters)), _round_up(gap)


def _unbounded(name: str, cause: str) -> InputError:
    return InputError(
        f"cannot bound the matrices between the ends of {name!r} ({cause}). Use only + - * / ** "
        "and NumPy's smooth functions on parameters, such as sqrt, exp, log and sin, and give dt= "
        "in place of your own expm; or give the vertices to System yourself"
    )


def _gap_along(
    matrices: ParametricMatrices, parameters: list[Parameter], index: int, varied: Parameter
) -> Floats:
    tape, states, dt = matrices.tape, matrices.states, matrices.dt
    recorder = Recorder(len(parameters))
    arguments = [
        Jet(value) if parameter.low <= 0 <= parameter.high else reciprocal(reciprocal(Jet(value)))
        for value, parameter in zip(recorder.variables, parameters, strict=True)
    ]
    coordinate = Jet(recorder.variables[index], 1.0)
    arguments[index] = reciprocal(coordinate) if varied.reciprocal else coordinate
    jets = recorder.tape([part for jet in tape.run(JETS, arguments) for part in jet[:3]])
    ends = (varied.low, varied.high)
    start, stop = sorted(1 / end for end in ends) if varied.reciprocal else ends
    cuts = np.linspace(start, stop, _PIECES + 1)
    low, high = np.tile(
        [[[p.low for p in parameters]], [[p.high for p in parameters]]], (_PIECES, 1)
    )
    low[:, index], high[:, index] = cuts[:-1], cuts[1:]
    bounds = np.stack(enclose(jets, low, high), axis=1).reshape(_PIECES, 2, states, -1, 3)
    if np.isnan(bounds).any():
        raise _unbounded(varied.name, "a division by zero, or a root or logarithm out of range")
    curvatures = [_curvature(piece, dt) for piece in bounds]
    return np.asarray((stop - start) ** 2 / 8 * np.max(curvatures, axis=0))


def _curvature(bounds: Floats, dt: float | None) -> Floats:
    """An entrywise bound on the second derivative of the discrete-time matrices.

    `bounds` has the axes (side, row, column, order of the derivative).
    """
    value, first, second = np.moveaxis(np.abs(bounds).max(axis=0), -1, 0)
    if dt is None:
        return second
    from scipy.linalg import expm

    # The exponential of [[X, X', X''/2], [0, X, X'], [0, 0, X]] has half the second derivative
    # of exp(X) in its corner. Magnitudes off the diagonal and upper ends on it dominate that.
    np.fill_diagonal(value, bounds[1, :, :, 0].diagonal())
    value, first, (states, size) = _squared(value), _squared(first), second.shape
    zero = np.zeros_like(value)
    triangle = [[value, first, _squared(second) / 2], [zero, value, first], [zero, zero, value]]
    return np.asarray(2 * np.abs(expm(dt * np.block(triangle))[:states, 2 * size :]))


def _squared(blocks: Floats) -> Floats:
    """Add rows of zeros: the input and the constant 1 stand still during a hold."""
    states, size = blocks.shape[-2:]
    return np.concatenate([blocks, np.zeros((*blocks.shape[:-2], size - states, size))], axis=-2)


def _round_up(gap: Floats) -> Floats:
    """To 12 bits, which covers rounding in the bound and makes it the same on every machine."""
    mantissa, exponent = np.frexp(gap * 1.0001)
    return np.asarray(np.ldexp(np.ceil(mantissa * 4096) / 4096, exponent))
