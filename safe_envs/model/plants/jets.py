"""Interval arithmetic with two derivatives, to prove how far a function is from affine.

A user's function is called with `Jet`s in place of numbers. Anything that cannot be bounded this
way, such as a comparison or `math.exp`, raises `TypeError`.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Interval:
    low: float
    high: float

    @staticmethod
    def around(*values: float) -> Interval:
        """The hull of rounded results. Zeros stay exact, so that affine stays provably affine."""
        low, high = min(values), max(values)
        return Interval(low - abs(low) * 1e-15, high + abs(high) * 1e-15)

    @property
    def magnitude(self) -> float:
        return max(abs(self.low), abs(self.high))

    def __add__(self, other: Interval) -> Interval:
        return Interval.around(self.low + other.low, self.high + other.high)

    def __mul__(self, other: Interval) -> Interval:
        ends = (a * b for a in (self.low, self.high) for b in (other.low, other.high))
        return Interval.around(*ends)

    def scaled(self, factor: float) -> Interval:
        return Interval.around(self.low * factor, self.high * factor)

    def power(self, exponent: float) -> Interval:
        spans_zero = self.low <= 0 <= self.high
        if (spans_zero and exponent < 0) or (self.low < 0 and exponent != int(exponent)):
            raise ArithmeticError("a division by zero, or a root of a negative number")
        turning_point = [0.0] if spans_zero and exponent else []
        return Interval.around(self.low**exponent, self.high**exponent, *turning_point)

    def wave(self, phase: float) -> Interval:
        """Holds `sin(x + phase)`, whose slope is at most 1."""
        middle = math.sin((self.low + self.high) / 2 + phase)
        reach = (self.high - self.low) / 2 + 1e-15 * (4 + self.magnitude)
        return Interval(max(middle - reach, -1.0), min(middle + reach, 1.0))


ZERO = Interval(0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Jet:
    """Bounds on a quantity and on its first two derivatives along one coordinate.

    `inverse`, where known, is the jet of its reciprocal. It keeps `1 / (2 * mass)` exactly affine
    in the coordinate `1 / mass`.
    """

    value: Interval
    slope: Interval = ZERO
    curvature: Interval = ZERO
    inverse: Jet | None = None

    @staticmethod
    def of(other: Any) -> Jet:
        if isinstance(other, Jet):
            return other
        if not isinstance(other, numbers.Real):
            raise TypeError(f"{type(other).__name__} is not a number")
        number = float(other)
        return Jet(
            Interval(number, number), inverse=Jet(Interval.around(1 / number)) if number else None
        )

    def _chain(self, value: Interval, first: Interval, second: Interval) -> Jet:
        return Jet(value, first * self.slope, second * self.slope.power(2) + first * self.curvature)

    def _times(self, other: Jet) -> Jet:
        cross = (self.slope * other.slope).scaled(2)
        return Jet(
            self.value * other.value,
            self.slope * other.value + self.value * other.slope,
            self.curvature * other.value + cross + self.value * other.curvature,
        )

    def _power(self, exponent: float) -> Jet:
        return self._chain(
            self.value.power(exponent),
            self.value.power(exponent - 1).scaled(exponent),
            self.value.power(exponent - 2).scaled(exponent * (exponent - 1)),
        )

    def reciprocal(self) -> Jet:
        inverse = self._power(-1) if self.inverse is None else self.inverse
        return replace(inverse, inverse=replace(self, inverse=None))

    def __add__(self, other: Any) -> Jet:
        if not isinstance(other, Jet | numbers.Real):
            return NotImplemented
        term = Jet.of(other)
        return Jet(
            self.value + term.value, self.slope + term.slope, self.curvature + term.curvature
        )

    def __mul__(self, other: Any) -> Jet:
        if not isinstance(other, Jet | numbers.Real):
            return NotImplemented
        factor = Jet.of(other)
        if self.inverse is None or factor.inverse is None:
            return self._times(factor)
        return replace(self._times(factor), inverse=self.inverse._times(factor.inverse))

    __radd__ = __add__
    __rmul__ = __mul__

    def __pos__(self) -> Jet:
        return self

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Jet:
        if not isinstance(other, Jet | numbers.Real):
            return NotImplemented
        return self * Jet.of(other).reciprocal()

    def __rtruediv__(self, other: Any) -> Any:
        return self.reciprocal() * other

    def __pow__(self, exponent: Any) -> Jet:
        if isinstance(exponent, Jet):
            return (self.log() * exponent).exp()
        if exponent < 0:
            return self.reciprocal() ** -exponent
        if exponent in (0, 1):
            return self if exponent else Jet.of(1.0)
        return self._power(float(exponent))

    def __rpow__(self, base: Any) -> Jet:
        return Jet.of(base) ** self

    def __bool__(self) -> bool:
        raise TypeError("the function branches on a parameter")

    def __eq__(self, other: object) -> bool:
        return bool(self)

    # NumPy's functions of the same names call these.

    def sqrt(self) -> Jet:
        return self**0.5

    def exp(self) -> Jet:
        value = Interval.around(math.exp(self.value.low), math.exp(self.value.high))
        return self._chain(value, value, value)

    def log(self) -> Jet:
        if self.value.low <= 0:
            raise ArithmeticError("a logarithm of a number that is not positive")
        value = Interval.around(math.log(self.value.low), math.log(self.value.high))
        return self._chain(value, self.value.power(-1), self.value.power(-2).scaled(-1))

    def sin(self) -> Jet:
        return self._chain(*(self.value.wave(turn * math.pi / 2) for turn in (0, 1, 2)))

    def cos(self) -> Jet:
        return self._chain(*(self.value.wave(turn * math.pi / 2) for turn in (1, 2, 3)))

    def tan(self) -> Jet:
        return self.sin() / self.cos()
