"""Derivatives of tapes, and the tape whose intervals enclose another's most tightly."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from safe_envs.model.plants.tape import OPERANDS, Algebra, Tape
from safe_envs.model.plants.tracing import EXPRESSIONS, Expression, Recorder, apply, power, where


def is_plain(value: Any, number: float) -> bool:
    return not isinstance(value, Expression) and value == number


def plus(a: Any, b: Any) -> Any:
    return b if is_plain(a, 0) else a if is_plain(b, 0) else a + b


def times(a: Any, b: Any) -> Any:
    if is_plain(a, 0) or is_plain(b, 0):
        return 0.0
    return b if is_plain(a, 1) else a if is_plain(b, 1) else a * b


def _over(a: Any, b: Any) -> Any:
    return 0.0 if is_plain(a, 0) else apply("divide", a, b)


def _product(a: Any, b: Any) -> Any:
    """As an interval, a square is never negative."""
    is_square = isinstance(a, Expression) and isinstance(b, Expression) and a.slot == b.slot
    return power(a, 2) if is_square else apply("multiply", a, b)


def _jump(test: Any) -> Any:
    """As an interval: 0 if `test` keeps to one side of 0, and undefined if not."""
    return apply("jump", test) if isinstance(test, Expression) else 0.0


def _switch(test: Any, test_slope: Any, above: Any, otherwise: Any) -> Any:
    slope = 0.0 if is_plain(above, 0) and is_plain(otherwise, 0) else where(test, above, otherwise)
    return slope if is_plain(test_slope, 0) else plus(slope, _jump(test))


# Each takes the result, the operands, then their slopes. At a kink intervals get both slopes.
_SLOPES: dict[str, Callable[..., Any]] = {
    "add": lambda y, a, b, da, db: plus(da, db),
    "subtract": lambda y, a, b, da, db: plus(da, -db),
    "multiply": lambda y, a, b, da, db: plus(times(da, b), times(a, db)),
    "divide": lambda y, a, b, da, db: _over(plus(da, -times(y, db)), b),
    "min": lambda y, a, b, da, db: where(a - b, db, da),
    "max": lambda y, a, b, da, db: where(a - b, da, db),
    "negate": lambda y, a, da: -da,
    "sin": lambda y, a, da: times(apply("cos", a), da),
    "cos": lambda y, a, da: times(-apply("sin", a), da),
    "tan": lambda y, a, da: times(1 + y**2, da),
    "tanh": lambda y, a, da: times(1 - y**2, da),
    "atan": lambda y, a, da: _over(da, 1 + a**2),
    "exp": lambda y, a, da: times(y, da),
    "log": lambda y, a, da: _over(da, a),
    "sqrt": lambda y, a, da: _over(da, 2 * y),
    "abs": lambda y, a, da: where(a, da, -da),
    "where": lambda y, test, a, b, dtest, da, db: _switch(test, dtest, da, db),
    "jump": lambda y, test, dtest: y,
}
_VALUES: Algebra = {**EXPRESSIONS, "multiply": _product, "jump": _jump}


def _with_slope(operation: str, *pairs: tuple[Any, Any]) -> tuple[Any, Any]:
    values, slopes = zip(*pairs, strict=True)
    value = _VALUES[operation](*values)
    is_flat = all(is_plain(slope, 0) for slope in slopes)
    return value, 0.0 if is_flat else _SLOPES[operation](value, *values, *slopes)


_PAIRS: Algebra = {
    **{name: functools.partial(_with_slope, name) for name in (*OPERANDS, "jump")},
    "constant": lambda number: (number, 0.0),
    "power": lambda a, k: (power(a[0], k), times(times(k, power(a[0], k - 1)), a[1])),
}


def values_of(tape: Tape, variables: Sequence[Any]) -> list[Any]:
    """The outputs as expressions, in the recorder of `variables`."""
    return tape.run(_VALUES, variables)


def slopes_of(tape: Tape, variables: Sequence[Any], along: int) -> list[Any]:
    """Likewise their derivatives by one variable. They are undefined where a jump may lie."""
    pairs = [(value, float(slot == along)) for slot, value in enumerate(variables)]
    return [slope for _, slope in tape.run(_PAIRS, pairs)]


@functools.lru_cache(maxsize=8)
def jacobian(tape: Tape, along: range | tuple[int, ...]) -> Tape:
    """The derivatives by those variables, be they states, inputs or parameters, row by row."""
    recorder = Recorder(tape.variables)
    columns = [slopes_of(tape, recorder.variables, variable) for variable in along]
    return recorder.tape([slope for row in zip(*columns, strict=True) for slope in row])


def tightened(tape: Tape) -> Tape:
    """The same function, for intervals only: each output meets its mean-value form.

    That is `f(c) + Σ ∂f/∂x_j (box) · (x_j - c_j)` about the middle `c`. It is left out of an output
    that uses each variable once, since plain intervals are exact there.
    """
    recorder = Recorder(tape.variables)
    box = recorder.variables
    middle = [apply("middle", side) for side in box]
    forms = values_of(tape, middle)
    for along in range(tape.variables):
        for row, slope in enumerate(slopes_of(tape, box, along)):
            forms[row] = plus(forms[row], times(slope, box[along] - middle[along]))
    repeats, outputs = _repeats(tape), values_of(tape, box)
    for row, slot in enumerate(tape.outputs):
        if repeats[slot]:
            outputs[row] = recorder.note("meet", [outputs[row], forms[row]])
    return recorder.tape(outputs)


def _repeats(tape: Tape) -> list[bool]:
    """For each slot, whether some variable enters it by more than one path."""
    found = [False] * tape.variables
    for node, sources in zip(tape.nodes, tape.sources[tape.variables :], strict=True):
        uses = sum(len(tape.sources[slot]) for slot in node.operands)
        found.append(uses > len(sources) or any(found[slot] for slot in node.operands))
    return found
