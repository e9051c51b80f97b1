"""NumPy's other functions, written with the operations of a tape.

They run on stand-ins as a user's function does, so their intervals and slopes follow from those of
the operations. Each form is chosen to be defined, and smooth, wherever the function is.
"""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_envs.model.plants.advice import Untraceable

_TINY = 1e-150  # Keeps a divisor above 0. Squares of smaller numbers underflow anyway.
_MOST_FOR_COFACTORS = 4


def _arcsin(a: Any) -> Any:
    return 2 * np.arctan(a / (1 + np.sqrt((1 - a) * (1 + a))))


def _arcsinh(a: Any) -> Any:
    # For a large negative number the first form alone would cancel.
    root = np.sqrt(1 + a**2)
    return np.where(a > -100, np.log(root + a), -np.log(root - a))


def _arctan2(y: Any, x: Any) -> Any:
    """By half angles, measured from the positive axis up to about ±135° and then from the other."""
    radius = np.hypot(x, y)
    near, far = (2 * np.arctan(y / np.maximum(radius + side, _TINY)) for side in (x, -x))
    return np.where(x + 0.7 * radius < 0, np.where(y < 0, -math.pi, math.pi) - far, near)


def _logaddexp(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log(1 + np.exp(-abs(a - b)))


# Functions of single numbers, by NumPy's names.
ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "sinh": lambda a: (np.exp(a) - np.exp(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "arcsin": _arcsin,
    "arccos": lambda a: math.pi / 2 - _arcsin(a),
    "arctan2": _arctan2,
    "arcsinh": _arcsinh,
    "arccosh": lambda a: np.log(a + np.sqrt((a - 1) * (a + 1))),
    "arctanh": lambda a: (np.log(1 + a) - np.log(1 - a)) / 2,
    "exp2": lambda a: np.exp(math.log(2) * a),
    "expm1": lambda a: np.exp(a) - 1,
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "log1p": lambda a: np.log(1 + a),
    "logaddexp": _logaddexp,
    "expit": lambda a: (1 + np.tanh(a / 2)) / 2,
    "cbrt": lambda a: np.sign(a) * abs(a) ** (1 / 3),
    "copysign": lambda a, b: np.where(b < 0, -abs(a), abs(a)),
    "signbit": lambda a: a < 0,
    "heaviside": lambda a, at_zero: np.where(a > 0, 1.0, np.where(a < 0, 0.0, at_zero)),
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}


def _is_known(*values: Any) -> bool:
    return all(isinstance(each, numbers.Real | np.bool_) for each in values)


def _times(a: Any, b: Any) -> Any:
    return 0.0 if any(_is_known(each) and each == 0 for each in (a, b)) else a * b


def _entrywise(function: Callable[..., Any], *arrays: Any) -> Any:
    given = (np.asarray(each, dtype=object) for each in arrays)
    return np.frompyfunc(function, len(arrays), 1)(*given)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """A sum of ramps, which has kinks but no jump unless the table has one."""
    knots, levels = (np.asarray(each, dtype=object).tolist() for each in (xp, fp))
    if period is not None:
        raise Untraceable("np.interp takes no period here: give the angle as a periodic axis")
    if np.ndim(xp) != 1 or np.shape(xp) != np.shape(fp) or not knots:
        raise Untraceable("np.interp needs xp and fp to be lists of one length")
    if any(_is_known(a, b) and a > b for a, b in itertools.pairwise(knots)):
        raise Untraceable("np.interp needs xp to increase")

    def at(point: Any) -> Any:
        value = levels[0]
        for (start, low), (stop, high) in itertools.pairwise(zip(knots, levels, strict=True)):
            if _is_known(start, stop) and start == stop:
                value = value + (point >= start) * (high - low)
            else:
                run = np.clip(point, start, stop) - start
                value = value + _times((high - low) / (stop - start), run)
        value = value if left is None else _select([point < knots[0]], [left], value)
        return value if right is None else _select([point > knots[-1]], [right], value)

    return _entrywise(at, x)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if len(condlist) != len(choicelist):
        raise Untraceable("np.select needs as many choices as conditions")

    def first_that_holds(value: Any, *pairs: Any) -> Any:
        for test, choice in zip(pairs[-2::-2], pairs[::-2], strict=True):
            if _is_known(test):
                value = choice if test else value
            else:
                # SymPy's default is NaN. A tape holds no such constant, but may be undefined.
                is_nan = _is_known(value) and math.isnan(value)
                value = np.where(test, choice, np.log(test - 2) if is_nan else value)
        return value

    return _entrywise(
        first_that_holds, default, *itertools.chain(*zip(condlist, choicelist, strict=True))
    )


def _piecewise(x: Any, condlist: Any, funclist: Any, *given: Any, **named: Any) -> Any:
    """Here the last condition that holds counts, and a spare function is the default."""
    tests = [condlist] if np.ndim(condlist) == np.ndim(x) else list(condlist)
    values = [each(x, *given, **named) if callable(each) else each for each in funclist]
    return _select(tests[::-1], values[: len(tests)][::-1], *values[len(tests) :])


def _square(a: Any) -> Any:
    matrix = np.asarray(a, dtype=object)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise Untraceable(f"it needs one square matrix, and has shape {matrix.shape}")
    return matrix


def _det(a: Any) -> Any:
    matrix = _square(a)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        """Of the last rows and these columns."""
        total = 0.0 if columns else 1.0
        for at, column in enumerate(columns):
            entry = matrix[-len(columns), column]
            if not (_is_known(entry) and entry == 0):
                rest = columns[:at] + columns[at + 1 :]
                term = _times(entry, minor(rest)) if rest else entry
                total = term if at == 0 else total - term if at % 2 else total + term
        return total

    return minor(tuple(range(len(matrix))))


def _solve(a: Any, b: Any, **_: Any) -> Any:
    """By Cramer's rule, which needs no pivot, or for a large matrix by elimination."""
    matrix, sides = _square(a), np.asarray(b, dtype=object)
    if sides.ndim not in (1, 2) or len(sides) != len(matrix):
        raise Untraceable(f"it solves a matrix of shape {matrix.shape} for one of {sides.shape}")
    if _is_known(*matrix.flat):
        return np.linalg.inv(matrix.astype(np.float64)) @ sides
    columns, size = sides.reshape(len(sides), -1), len(matrix)
    if size > _MOST_FOR_COFACTORS:
        return _eliminated(np.hstack([matrix, columns])).reshape(sides.shape)
    replaced = [
        [_det(np.where(np.arange(size) == row, side[:, None], matrix)) for side in columns.T]
        for row in range(size)
    ]
    return _entrywise(np.divide, replaced, _det(matrix)).reshape(sides.shape)


def _eliminated(rows: Any) -> Any:
    """Solves `[matrix | sides]`. Pivots are taken in order, which suits a mass matrix."""
    size = len(rows)
    for at in range(size):
        usable = (r for r in range(at, size) if not (_is_known(rows[r, at]) and rows[r, at] == 0))
        if (pivot := next(usable, None)) is None:
            raise Untraceable("the matrix is singular")
        rows[[at, pivot]] = rows[[pivot, at]]
        rest = slice(at + 1, None)
        rows[at, rest] = _entrywise(_times, rows[at, rest], 1 / rows[at, at])
        rows[rest, rest] -= _entrywise(_times, rows[rest, at, None], rows[at, rest])
    for at in reversed(range(size)):
        rows[:at, size:] -= _entrywise(_times, rows[:at, at, None], rows[at, size:])
    return rows[:, size:]


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_vector = np.ndim(x) == 1 or isinstance(axis, numbers.Integral)
    if ord not in (None, "fro") and not (is_vector and ord > 0):
        raise Untraceable("of norms, only those of vectors and Frobenius's can be traced")
    if ord == math.inf:
        return np.max(np.abs(x), axis=axis, keepdims=keepdims)
    if ord in (None, "fro", 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    return np.sum(np.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _sort(a: Any, axis: int | None = -1) -> Any:
    """By exchanges of neighbours, whose order does not depend on the values."""
    array = np.array(a, dtype=object).ravel() if axis is None else np.array(a, dtype=object)
    rows = np.moveaxis(array, axis or 0, 0)
    for sweep in range(len(rows)):
        left, right = rows[sweep % 2 : -1 : 2], rows[sweep % 2 + 1 :: 2]
        left[...], right[...] = (_entrywise(pick, left, right) for pick in (np.minimum, np.maximum))
    return array


def _median(a: Any, axis: int | None = None) -> Any:
    rows = np.moveaxis(_sort(a, axis), axis or 0, 0)
    return (rows[(len(rows) - 1) // 2] + rows[len(rows) // 2]) / 2


# Functions of arrays, by their names in NumPy and SciPy.
ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "interp": _interp,
    "select": _select,
    "piecewise": _piecewise,
    "det": _det,
    "solve": _solve,
    "inv": lambda a, **_: _solve(a, np.eye(len(a))),
    "norm": _norm,
    "sort": _sort,
    "median": _median,
}
