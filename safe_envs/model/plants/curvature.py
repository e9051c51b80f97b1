"""The first two derivatives of a tape along one parameter, or along its inverse.

Stored certificates are matched by the gap that these rules give, so they must not be tightened.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from safe_envs.model.plants.calculus import plus, times
from safe_envs.model.plants.tape import Algebra
from safe_envs.model.plants.tracing import Expression, apply, power


class Jet(NamedTuple):
    """A quantity and its first two derivatives, each an expression or a plain number.

    `inverse`, where known, is the jet of its reciprocal. It keeps `1 / (2 * mass)` exactly affine
    in the coordinate `1 / mass`.
    """

    value: Any
    slope: Any = 0.0
    curvature: Any = 0.0
    inverse: Any = None


def reciprocal(a: Jet) -> Jet:
    inverse: Jet = _raised(a, -1.0) if a.inverse is None else a.inverse
    return inverse._replace(inverse=a._replace(inverse=None))


def _constant(number: float) -> Jet:
    return Jet(number, inverse=Jet(1 / number) if number else None)


def _chain(a: Jet, value: Any, first: Any, second: Any) -> Jet:
    curvature = plus(times(second, power(a.slope, 2)), times(first, a.curvature))
    return Jet(value, times(first, a.slope), curvature)


def _raised(a: Jet, k: float) -> Jet:
    return _chain(
        a, power(a.value, k), k * power(a.value, k - 1), k * (k - 1) * power(a.value, k - 2)
    )


def _power(a: Jet, k: float) -> Jet:
    return _power(reciprocal(a), -k) if k < 0 else a if k == 1 else _raised(a, k)


def _add(a: Jet, b: Jet) -> Jet:
    return Jet(a.value + b.value, plus(a.slope, b.slope), plus(a.curvature, b.curvature))


def _multiply(a: Jet, b: Jet) -> Jet:
    slope = plus(times(a.slope, b.value), times(a.value, b.slope))
    ends = plus(times(a.curvature, b.value), times(a.value, b.curvature))
    inverse = a.inverse and b.inverse and _multiply(a.inverse, b.inverse)
    return Jet(a.value * b.value, slope, plus(ends, times(2.0, times(a.slope, b.slope))), inverse)


def _wave(a: Jet, quarters: int) -> Jet:
    """`sin(a + quarters · π / 2)`. It moves from its value at the middle no faster than `a`."""
    middle = apply("middle", a.value) if isinstance(a.value, Expression) else a.value
    waves = (apply("sin", middle + (quarters + turn) * math.pi / 2) for turn in range(3))
    return _chain(a, *(apply("min", apply("max", w + (a.value - middle), -1), 1) for w in waves))


def _tanh(a: Jet) -> Jet:
    value = apply("tanh", a.value)
    return _chain(a, value, 1 - power(value, 2), -2 * value * (1 - power(value, 2)))


def _atan(a: Jet) -> Jet:
    slope = power(1 + power(a.value, 2), -1)
    return _chain(a, apply("atan", a.value), slope, -2 * a.value * power(slope, 2))


JETS: Algebra = {
    "constant": _constant,
    "add": _add,
    "subtract": lambda a, b: _add(a, _multiply(b, _constant(-1.0))),
    "multiply": _multiply,
    "divide": lambda a, b: _multiply(a, reciprocal(b)),
    "negate": lambda a: _multiply(a, _constant(-1.0)),
    "power": _power,
    "sqrt": lambda a: _raised(a, 0.5),
    "exp": lambda a: _chain(a, *[apply("exp", a.value)] * 3),
    "log": lambda a: _chain(a, apply("log", a.value), power(a.value, -1), -power(a.value, -2)),
    "tanh": _tanh,
    "atan": _atan,
    "sin": lambda a: _wave(a, 0),
    "cos": lambda a: _wave(a, 1),
    "tan": lambda a: _multiply(_wave(a, 0), reciprocal(_wave(a, 1))),
}
