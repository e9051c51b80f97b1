"""From a function of named parameters to vertices, with a proven bound on what they miss.

Multilinear interpolation between the corners of a box stays in the corners' hull, and misses a
function `f` by at most the sum over coordinates of `width² / 8 · max |∂²f|`. Each parameter's
coordinate is the parameter or its inverse, whichever makes that smaller.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_envs.model.plants.curvature import JETS, Jet, reciprocal
from safe_envs.model.plants.intervals import enclose
from safe_envs.model.plants.tape import Tape
from safe_envs.model.plants.tracing import Recorder, explained
from safe_envs.model.plants.uncertainty import Factor, Parameter, corners_of, parameters_from
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape
from safe_envs.support.portable import Portable

_PIECES = 4  # Interval bounds are tighter on pieces of a range than on all of it.


@dataclass(frozen=True)
class ParametricMatrices:
    """The true `[A | B | offset]` at any parameter values, after a zero-order hold if `dt`."""

    function: Portable
    names: tuple[str, ...]
    dt: float | None

    def block(self, values: Sequence[Any]) -> Any:
        """The function's result as one array of objects, before any hold."""
        result = self.function(**dict(zip(self.names, values, strict=True)))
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

    def __call__(self, points: Floats) -> Floats:
        blocks = as_floats([self.block(point) for point in points.tolist()], "the matrices")
        if self.dt is None:
            return blocks
        from scipy.linalg import expm

        return np.asarray(expm(_squared(blocks) * self.dt)[:, : blocks.shape[1]])


def parametric_factor(
    function: Callable[..., Any],
    ranges: Mapping[str, tuple[float, float]],
    nominal: Mapping[str, float],
    dt: float | None,
) -> tuple[Factor, Floats, ParametricMatrices]:
    """The corners' matrices, an entrywise bound on the gap to their hull, and the true matrices."""
    if not callable(function):
        raise InputError("from_parameters takes a function, then a dict of (low, high) by name")
    parameters = parameters_from(ranges, nominal)
    as_count(len(parameters), "the number of parameters")
    require_step(dt)
    try:
        inspect.signature(function).bind(**ranges)
    except TypeError as error:
        raise InputError(f"the function must take just the parameters in ranges: {error}") from None
    matrices = ParametricMatrices(Portable(function), tuple(ranges), dt)
    try:
        vertices = matrices(corners_of(tuple(parameters)))
    except ArithmeticError as error:
        raise InputError(f"the function fails at an end of a parameter's range: {error}") from None
    gap = np.zeros(vertices.shape[1:])
    tape = _traced(matrices)
    for index, parameter in enumerate(parameters):
        options = [parameter]
        if not parameter.low <= 0 <= parameter.high:
            options.append(replace(parameter, reciprocal=True))
        gaps = [_gap_along(tape, len(gap), dt, parameters, index, option) for option in options]
        best = int(np.argmin([each.sum() for each in gaps]))
        parameters[index] = options[best]
        gap += gaps[best]
    if not np.isfinite(gap).all():
        raise InputError("the matrices vary too fast to be bounded: narrow the ranges or lower dt")
    return Factor(vertices, tuple(parameters)), _round_up(gap), matrices


def require_step(dt: Any) -> None:
    if dt is not None and not (as_floats(dt, "dt").ndim == 0 and dt > 0):
        raise InputError(f"dt must be a positive number, got {dt!r}")


def _unbounded(name: str, cause: str) -> InputError:
    return InputError(
        f"cannot bound the matrices between the ends of {name!r} ({cause}). Use only + - * / ** "
        "and NumPy's sqrt, exp, log, sin, cos and tan on parameters, in nested lists, and give dt= "
        "in place of your own expm; or give the vertices to System yourself"
    )


def _traced(matrices: ParametricMatrices) -> Tape:
    recorder = Recorder(len(matrices.names))
    try:
        tape = recorder.tape(matrices.block(recorder.variables).ravel())
    except (TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise _unbounded(matrices.names[0], explained(error)) from None
    for node, sources in zip(tape.nodes, tape.sources[tape.variables :], strict=True):
        if node.operation not in JETS:
            raise _unbounded(matrices.names[min(sources)], f"it takes {node.operation}")
    return tape


def _gap_along(
    tape: Tape,
    states: int,
    dt: float | None,
    parameters: list[Parameter],
    index: int,
    varied: Parameter,
) -> Floats:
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
