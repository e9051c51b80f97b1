"""Interval arithmetic on arrays, rounded outwards. NaN stands for "may be undefined".

An interval is a pair `(low, high)`. Each result holds the exact value, and the floating-point one,
for any operands within theirs.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_envs.model.plants.tape import Algebra, Tape
from safe_envs.support.arrays import Bools, Floats

Interval = tuple[Any, Any]
Bounds = tuple[Floats, Floats]  # The low and high corners of boxes, one box to a row.

# Eight ulps, since NumPy's functions are not correctly rounded. Being relative, it keeps 0 exact.
_OUTWARDS = 2.0**-49
# What `meet` allows for the rounding in a simulated step, which its second operand leaves out.
_SIMULATION = 1e-12
_AGREEMENT = 1e-6  # Between a function and its tape. It covers float32, and sums in another order.


def _hull(*values: Any) -> Interval:
    low, high = functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)
    return _rounded(low, high)


def _rounded(low: Any, high: Any) -> Interval:
    spoilt = 0 * (high - low)  # NaN if either end has overflowed.
    return low - abs(low) * _OUTWARDS + spoilt, high + abs(high) * _OUTWARDS + spoilt


def _unless(undefined: Any, interval: Interval) -> Interval:
    return np.where(undefined, np.nan, interval[0]), np.where(undefined, np.nan, interval[1])


def _rising(function: Callable[[Any], Any]) -> Callable[[Interval], Interval]:
    return lambda a: _rounded(function(a[0]), function(a[1]))


def _holds(a: Interval, point: float, period: float) -> Any:
    """Whether `a` may hold `point` plus a multiple of `period`."""
    doubt = 4e-15 * (1 + np.maximum(abs(a[0]), abs(a[1])))
    return np.floor((a[1] - point) / period + doubt) >= (a[0] - point) / period - doubt


def _wave(function: Callable[[Any], Any], crest: float, a: Interval) -> Interval:
    low, high = _hull(function(a[0]), function(a[1]))
    low = np.where(_holds(a, crest + math.pi, math.tau), -1.0, np.maximum(low, -1.0))
    return low, np.where(_holds(a, crest, math.tau), 1.0, np.minimum(high, 1.0))


def _abs(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _power(a: Interval, exponent: float) -> Interval:
    a = _abs(a) if exponent % 2 == 0 else a
    ends = _hull(np.power(a[0], exponent), np.power(a[1], exponent))
    return _unless((a[0] <= 0) & (a[1] >= 0), ends) if exponent < 0 else ends


def _divide(a: Interval, b: Interval) -> Interval:
    return _unless((b[0] <= 0) & (b[1] >= 0), _hull(*(np.divide(x, y) for x in a for y in b)))


def _where(test: Interval, above: Interval, otherwise: Interval) -> Interval:
    either = np.minimum(above[0], otherwise[0]), np.maximum(above[1], otherwise[1])
    low, high = (
        np.where(test[0] > 0, yes, np.where(test[1] <= 0, no, both))
        for yes, no, both in zip(above, otherwise, either, strict=True)
    )
    return _unless(np.isnan(test[0]), (low, high))


def _meet(a: Interval, b: Interval) -> Interval:
    pad = _SIMULATION * np.maximum(abs(a[0]), abs(a[1]))
    return _unless(np.isnan(a[0]), (np.fmax(a[0], b[0] - pad), np.fmin(a[1], b[1] + pad)))


INTERVALS: Algebra = {
    "constant": lambda number: (np.float64(number) + 0 * number,) * 2,
    "add": lambda a, b: _rounded(a[0] + b[0], a[1] + b[1]),
    "subtract": lambda a, b: _rounded(a[0] - b[1], a[1] - b[0]),
    "multiply": lambda a, b: _hull(*(x * y for x in a for y in b)),
    "divide": _divide,
    "min": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "max": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "negate": lambda a: (-a[1], -a[0]),
    "power": _power,
    "sin": functools.partial(_wave, np.sin, math.pi / 2),
    "cos": functools.partial(_wave, np.cos, 0.0),
    "tan": lambda a: _unless(_holds(a, math.pi / 2, math.pi), _rising(np.tan)(a)),
    **{name: _rising(getattr(np, name)) for name in ("tanh", "atan", "exp", "log", "sqrt")},
    "abs": _abs,
    "where": _where,
    # These three are written only by `calculus`.
    "middle": lambda a: (a[0] / 2 + a[1] / 2,) * 2,
    "jump": lambda test: _unless(~((test[0] > 0) | (test[1] <= 0)), (0.0, 0.0)),
    "meet": _meet,
}


def enclose(tape: Tape, low: Floats, high: Floats) -> Bounds:
    """The outputs' intervals, for boxes of the variables. The last axis is that of the slots."""
    boxes = [(low[..., slot], high[..., slot]) for slot in range(tape.variables)]
    result = np.empty((2, *low.shape[:-1], len(tape.outputs)))
    for index, ends in enumerate(tape.run(INTERVALS, boxes)):
        result[0, ..., index], result[1, ..., index] = ends
    return result[0], result[1]


def differs(tape: Tape, points: Floats, values: Floats) -> Bools:
    """Which of `values` cannot be the tape's outputs at `points`, even with rounding."""
    widths, room = _AGREEMENT * np.abs(points), _AGREEMENT * np.abs(values)
    low, high = enclose(tape, points - widths, points + widths)
    with np.errstate(invalid="ignore"):
        return (values + room < low) | (values - room > high)
