"""Second-order Taylor models on a batch, in which each operation's rest is a variable of its own.

`generators` are first some that lie together in the unit ball, then some that each lie in [-1, 1].
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.plants.calculus import jacobian
from safe_envs.model.plants.intervals import INTERVALS, enclose
from safe_envs.model.plants.tape import FUNCTIONS, Node, Tape
from safe_envs.support.arrays import Floats

_ROUNDING = 2.0**-48
_PARTS = np.linspace(0, 1, 5)[:, None]  # A third derivative is enclosed on each of these in turn.


class TaylorModel(NamedTuple):
    """The columns of `terms` are as `Arithmetic` says. The true value is also within `interval`."""

    terms: Floats
    rounding: Floats
    interval: tuple[Floats, Floats]


class Arithmetic:
    """The columns: the value; the slope in each state; then the coefficients of the generators, of
    their products, and of `rests` further variables in [-1, 1]."""

    def __init__(self, count: int, states: int, generators: int, rests: int) -> None:
        ends = np.cumsum([1, states, generators, generators**2, rests]).tolist()
        self.tangent, self.linear, self.quadratic, self.rests = map(slice, ends, ends[1:])
        self._shape, self._states, self._generators = (count, ends[-1]), states, generators
        self._next_rest = self.rests.start

    def run(self, tape: Tape, variables: list[TaylorModel]) -> list[TaylorModel]:
        names = {node.operation for node in tape.nodes}
        algebra = {name: functools.partial(self._apply, name) for name in names}
        return [self.model(each) for each in tape.run(algebra, variables)]

    def variable(
        self, value: Any, linear: Any, tangent: Any, interval: Any, error: Any = None
    ) -> TaylorModel:
        terms = np.zeros(self._shape)
        terms[:, 0], terms[:, self.linear], terms[:, self.tangent] = value, linear, tangent
        return TaylorModel(
            terms if error is None else self._with_rest(terms, error),
            np.zeros(len(terms)),
            interval,
        )

    def model(self, given: Any) -> TaylorModel:
        if isinstance(given, TaylorModel):
            return given
        return self.variable(given, 0.0, 0.0, (np.full(self._shape[0], given),) * 2)

    def square(self, terms: Floats) -> Floats:
        """The quadratic, as a symmetric matrix."""
        matrix = terms[..., self.quadratic].reshape(*terms.shape[:-1], self._generators, -1)
        return (matrix + matrix.swapaxes(-1, -2)) / 2

    def sizes(self, a: TaylorModel) -> tuple[Floats, Floats]:
        """Bounds on the linear part, and on all else that varies."""
        n, linear, square = self._states, a.terms[:, self.linear], self.square(a.terms)
        beyond = np.sqrt(np.square(square[:, :n, :n]).sum(axis=(1, 2))) + a.rounding
        beyond += 2 * np.linalg.norm(square[:, n:, :n], axis=2).sum(axis=1)
        beyond += abs(square[:, n:, n:]).sum(axis=(1, 2)) + abs(a.terms[:, self.rests]).sum(axis=1)
        return np.linalg.norm(linear[:, :n], axis=1) + abs(linear[:, n:]).sum(axis=1), beyond

    def range(self, a: TaylorModel) -> tuple[Floats, Floats]:
        """NaN where it may be undefined."""
        radius, (low, high) = np.add(*self.sizes(a)), a.interval
        low, high = np.fmax(a.terms[:, 0] - radius, low), np.fmin(a.terms[:, 0] + radius, high)
        return low + 0 * radius, high + 0 * radius

    def _apply(self, name: str, *given: Any) -> Any:
        if name == "constant":
            return np.float64(given[0])
        number = given[1:] if name == "power" else ()
        operands = [self.model(each) for each in given[: len(given) - len(number)]]
        a = operands[0]
        is_number = [not isinstance(each, TaylorModel) for each in given]
        if name in ("add", "subtract", "negate"):
            parts = zip(
                {"add": (1, 1), "subtract": (1, -1), "negate": (-1,)}[name], operands, strict=True
            )
            result = self._sum(*parts)
        elif name == "multiply" and any(is_number):
            result = self._sum((given[1], a) if is_number[1] else (given[0], operands[1]))
        elif name == "divide" and is_number[1]:
            result = self._sum((1 / given[1], a))
        else:
            operands = [each._replace(interval=self.range(each)) for each in operands]
            if name in ("multiply", "divide", "where"):
                result = getattr(self, f"_{name}")(*operands)
            elif name in ("min", "max", "abs"):
                result = self._kink(name, *operands)
            else:
                result = self._smooth(name, operands[0], *number)
        return result._replace(
            interval=INTERVALS[name](*(each.interval for each in operands), *number)
        )

    def _sum(
        self, *parts: tuple[Any, TaylorModel], value: Any = None, rest: Any = None
    ) -> TaylorModel:
        """The tangent's part of an operation, with its own value and rest if it has them."""
        terms, rounding = np.zeros(self._shape), np.zeros(self._shape[0])
        for slope, each in parts:
            terms += np.reshape(slope, (-1, 1)) * each.terms
            size = abs(each.terms[:, 0]) + abs(each.terms[:, self.linear]).sum(axis=1)
            rounding += abs(slope) * (each.rounding + _ROUNDING * size)
        terms[:, 0] = terms[:, 0] if value is None else value
        terms = terms if rest is None else self._with_rest(terms, rest)
        return TaylorModel(terms, rounding + _ROUNDING * abs(terms[:, 0]), (np.nan * rounding,) * 2)

    def _with_rest(self, terms: Floats, rest: Any) -> Floats:
        terms[:, self._next_rest] = rest
        self._next_rest += 1
        return terms

    def _add_product(self, to: TaylorModel, factor: Any, a: TaylorModel, b: TaylorModel) -> None:
        outer = a.terms[:, self.linear, None] * b.terms[:, None, self.linear]
        to.terms[:, self.quadratic] += np.reshape(factor, (-1, 1)) * outer.reshape(len(outer), -1)

    def _multiply(self, a: TaylorModel, b: TaylorModel) -> TaylorModel:
        (x, y), (near_a, far_a), (near_b, far_b) = (
            (a.terms[:, 0], b.terms[:, 0]),
            *map(self.sizes, (a, b)),
        )
        result = self._sum(
            (y, a), (x, b), value=x * y, rest=near_a * far_b + far_a * (near_b + far_b)
        )
        self._add_product(result, 1.0, a, b)
        return result

    def _divide(self, a: TaylorModel, b: TaylorModel) -> TaylorModel:
        """The rest is what the quotient so far, times `b`, leaves of `a`, over the least `|b|`."""
        x, y = a.terms[:, 0], b.terms[:, 0]
        result = self._sum((1 / y, a), (-x / y**2, b), value=x / y)
        self._add_product(result, -1 / y, result, b)
        (near, far), (near_b, far_b) = self.sizes(result), self.sizes(b)
        least = np.where(abs(y) > near_b + far_b, abs(y) - near_b - far_b, np.nan)
        self._with_rest(result.terms, (near * far_b + far * (near_b + far_b)) / least)
        return result

    def _where(self, test: TaylorModel, a: TaylorModel, b: TaylorModel) -> TaylorModel:
        apart = np.abs(self.range(self._sum((0.5, a), (-0.5, b)))).max(axis=0)
        result = self._sum((0.5, a), (0.5, b), rest=apart)
        for taken, branch in ((test.interval[0] > 0, a), (test.interval[1] <= 0, b)):
            result.terms[taken], result.rounding[taken] = (
                branch.terms[taken],
                branch.rounding[taken],
            )
        return result

    def _kink(self, name: str, a: TaylorModel, b: TaylorModel | None = None) -> TaylorModel:
        """Each is a mean, plus or less half of the size of a difference."""
        b = b or self._sum((-1, a))
        half = self._sum((0.5, a), (-0.5, b))
        ends = (
            a.interval
            if name == "abs"
            else np.divide(INTERVALS["subtract"](a.interval, b.interval), 2)
        )
        low, high = self.range(half._replace(interval=(ends[0], ends[1])))
        is_open = (low < 0) & (high > 0)
        slope = (
            np.where(is_open, (high + low) / (high - low), np.where(low >= 0, 1.0, -1.0)) + 0 * low
        )
        gap, sign = np.where(is_open, -low * high / (high - low), 0.0), -1 if name == "min" else 1
        result = self._sum((0.5 + sign * slope / 2, a), (0.5 - sign * slope / 2, b), rest=gap)
        result.terms[:, 0] += sign * gap
        return result

    def _smooth(self, name: str, a: TaylorModel, number: float = 0.0) -> TaylorModel:
        x, (near, far), tapes = a.terms[:, 0], self.sizes(a), _derivatives(name, number)
        value, slope, second = (tape.at(x[:, None])[:, 0] for tape in tapes[:3])
        cuts = (x + (near + far) * (2 * _PARTS - 1))[..., None]
        third = np.abs(enclose(tapes[3], cuts[:-1], cuts[1:])).max(axis=(0, 1, 3))
        rest = third * (near + far) ** 3 / 6
        low, high = (end[:, 0] for end in enclose(tapes[0], *(end[:, None] for end in a.interval)))
        # The plain range is taken just where the kernels take it, which keeps the two alike.
        half = np.ones_like(x) if name in ("sin", "cos") else (high - low) / 2
        is_plain = ~(rest <= abs(slope) * (near + far)) & ~(rest < half) & np.isfinite(half)
        rest += abs(second) / 2 * far * (2 * near + far)
        middle = 0.0 if name in ("sin", "cos") else (low + high) / 2
        value, slope, second, rest = np.where(
            is_plain, [middle + 0 * x, 0 * x, 0 * x, half], [value, slope, second, rest]
        )
        result = self._sum((slope, a), value=value, rest=rest)
        self._add_product(result, second / 2, a, a)
        return result


def rests_of(*tapes: Tape) -> int:
    """How many operations may have a rest."""
    linear = ("constant", "add", "subtract", "negate")
    return sum(node.operation not in linear for tape in tapes for node in tape.nodes)


@functools.lru_cache(maxsize=4 * len(FUNCTIONS))
def _derivatives(name: str, number: float) -> list[Tape]:
    tapes = [Tape(1, (Node(name, (0,), number),), (1,))]
    for _ in range(3):
        tapes.append(jacobian(tapes[-1], range(1)))
    return tapes
