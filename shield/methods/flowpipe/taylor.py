"""A program's second-order Taylor model over a set, with a bound on all that it leaves out.

The set is the image of generators `ξ`: first some that lie together in the unit ball, then some
that each lie in [-1, 1]. Each operation is its tangent in its operands, plus a quadratic in `ξ`,
plus a `rest`. So a slot is `value + form · ξ + ξ' H ξ`, plus the rests of the operations before it,
each carried along the tangents. For the outputs `sweep_back` finds those effects exactly, so that
they cancel wherever the true terms do.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from shield.core.compiled import inner, short_loops
from shield.methods.flowpipe import program as op
from shield.methods.flowpipe.program import Program, record_type
from shield.methods.flowpipe.vectors import Matrix, Vector, entry, load, root, store, total, zero

PADDING = 2.0**-43  # Of the magnitudes in an operation: a thousand roundings of float64.

# `reach` bounds `|form · ξ|`; `rests` the effect of all rests and rounding; and `error` that effect
# and the quadratic together. The true value is also between `low` and `high`.
SLOT = record_type(
    **dict.fromkeys(("value", "reach", "error", "rests", "low", "high", "rest", "pad"), "f8")
)


class Expansion(NamedTuple):
    slots: Any
    slopes: Any  # Of each term.
    forms: Matrix
    quadratics: Matrix  # (slots · generators): each slot's symmetric `H`.
    in_ball: Matrix  # Two rows: 1 for each generator in the ball, and 1 for each of the others.
    states: int  # As many generators are in the ball.
    generators: int


@inner
def reach_of(expansion: Expansion, form: Vector) -> float:
    ball = math.sqrt(total(form * form * load(expansion.in_ball, 0)))
    return ball + total(abs(form) * load(expansion.in_ball, 1))


@inner
def _quadratic_reach(expansion: Expansion, index: int) -> float:
    """Bounds `|ξ' H ξ|`, by blocks."""
    quadratics, first = expansion.quadratics, index * expansion.generators
    squares = sizes = zero(quadratics)
    for row in range(first, first + expansion.states):
        squares += load(quadratics, row) * load(quadratics, row)
    for row in range(first + expansion.states, first + expansion.generators):
        sizes += abs(load(quadratics, row))
    ball = math.sqrt(total(squares * load(expansion.in_ball, 0)))
    return ball + total((2.0 * root(squares) + sizes) * load(expansion.in_ball, 1))


@short_loops
def expand(program: Program, expansion: Expansion, section: int) -> None:
    """Fill a section's slots from the variables'. One that may be undefined gets a NaN error."""
    slots, slopes, forms, terms = expansion.slots, expansion.slopes, expansion.forms, program.terms
    for index in range(program.sections[section, 0], program.sections[section + 1, 0]):
        operation, slot = program.operations[index], slots[index]
        low, high, curvature, own = -np.inf, np.inf, 0.0, 0.0
        if operation.kind != op.SUM:
            low, high, curvature, own = _expand_operation(program, expansion, operation, slot)
        form, value, reach, error, rests = zero(forms), operation.number, 0.0, own, slot.rest
        size = operation.size + own
        for term in range(operation.first, operation.stop):
            slope, operand = slopes[term], slots[terms[term].slot]
            if operation.kind == op.WHERE and slope == 0:
                continue  # A branch that is not taken may be undefined.
            form += slope * load(forms, terms[term].slot)
            value += slope * operand.value
            reach += abs(slope) * operand.reach
            error += abs(slope) * operand.error
            rests += abs(slope) * operand.rests
            size += (abs(slope) + terms[term].size) * (
                abs(operand.value) + operand.reach + operand.error
            )
        if operation.kind == op.SUM:
            slot.value = value
        store(forms, index, form)
        if operation.is_curved:
            _fill_quadratic(program, expansion, index, curvature)
        if operation.is_operand:
            reach = reach_of(expansion, form)
            # The operands' errors would add up to nearly the same, unless they can cancel.
            if operation.is_curved and (operation.kind == op.SUM or operation.kind == op.DIVIDE):
                error = rests + _quadratic_reach(expansion, index)
        if operation.kind == op.DIVIDE:
            slot.rest = _rest_of_quotient(slots[terms[operation.stop - 1].slot], reach, error)
            error, rests, size = error + slot.rest, rests + slot.rest, size + error + slot.rest
        slot.pad = PADDING * (size + abs(slot.value))
        slot.reach, slot.error, slot.rests = reach, error + slot.pad, rests + slot.pad
        slot.low, slot.high = slot.value - reach - slot.error, slot.value + reach + slot.error
        if program.has_kinks:
            _meet_interval(program, expansion, operation, slot, low, high)


@inner
def _fill_quadratic(program: Program, expansion: Expansion, index: int, curvature: float) -> None:
    """The operation's own is `curvature` times a product of two forms."""
    operation, terms, size = program.operations[index], program.terms, expansion.generators
    quadratics, forms, slopes = expansion.quadratics, expansion.forms, expansion.slopes
    first, last = operation.first, operation.stop - 1
    a, b = terms[first].slot, terms[last].slot
    if operation.kind != op.SUM and operation.kind != op.WHERE:
        factor = index if operation.kind == op.DIVIDE else np.int64(a)
        one, two = curvature / 2 * load(forms, factor), curvature / 2 * load(forms, b)
        other_slope = slopes[last] if last > first else 0.0
        for row in range(size):
            total_row = entry(forms, factor, row) * two + entry(forms, b, row) * one
            total_row += slopes[first] * load(quadratics, a * size + row)
            store(
                quadratics,
                index * size + row,
                total_row + other_slope * load(quadratics, b * size + row),
            )
        return
    for row in range(size):
        store(quadratics, index * size + row, zero(forms))
    for term in range(first, last + 1):
        operand, slope = terms[term].slot, slopes[term]
        for row in range(size if slope != 0 and program.operations[operand].is_curved else 0):
            added = slope * load(quadratics, operand * size + row)
            store(quadratics, index * size + row, load(quadratics, index * size + row) + added)


@inner
def _meet_interval(
    program: Program, expansion: Expansion, operation: Any, slot: Any, low: float, high: float
) -> None:
    """Plain intervals know one side of a kink exactly, which a symmetric set cannot."""
    if operation.kind == op.SUM:
        low, high = operation.number - slot.pad, operation.number + slot.pad
        for term in range(operation.first, operation.stop):
            operand, weight = expansion.slots[program.terms[term].slot], expansion.slopes[term]
            low += min(weight * operand.low, weight * operand.high)
            high += max(weight * operand.low, weight * operand.high)
    elif operation.kind == op.MULTIPLY:
        # The product of a slot with itself has no negative values, even rounded.
        low, high = low - PADDING * abs(low), high + PADDING * abs(high)
    if slot.high - slot.low < np.inf:
        slot.low, slot.high = max(slot.low, low), min(slot.high, high)
    else:
        slot.low, slot.high, slot.error = -np.inf, np.inf, np.nan


@inner
def _expand_operation(
    program: Program, expansion: Expansion, operation: Any, slot: Any
) -> tuple[float, float, float, float]:
    """Fill the slopes, `value` and `rest`. Returns an interval for the result, the curvature, and
    how far the operation can be from its tangent."""
    first, last, slopes = operation.first, operation.stop - 1, expansion.slopes
    a, b = expansion.slots[program.terms[first].slot], expansion.slots[program.terms[last].slot]
    low, high, curvature, rest = -np.inf, np.inf, 0.0, 0.0
    if operation.kind == op.MULTIPLY:
        slot.value, slopes[first], slopes[last] = a.value * b.value, b.value, a.value
        curvature = 1.0
        if program.has_kinks:
            low = min(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
            high = max(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
            if program.terms[first].slot == program.terms[last].slot:
                low = max(low, 0.0)
    elif operation.kind == op.DIVIDE:
        slopes[first], slot.value, slot.rest = 1 / b.value, a.value / b.value, 0.0
        slopes[last] = -slot.value * slopes[first]
        return low, high, -slopes[first], 0.0
    elif operation.kind == op.WHERE:
        low, high, rest = _choose(program, expansion, operation, slot)
    elif operation.kind <= op.ABS:
        slot.value, slopes[first], rest, low, high = _chord(operation.kind, operation.number, a)
    else:
        slot.value, slopes[first], curvature, rest = _smooth(operation.kind, operation.number, a)
    slot.rest = rest
    if curvature == 0:
        return low, high, curvature, rest
    slot.rest += abs(curvature) * (a.reach * b.error + a.error * (b.reach + b.error))
    return low, high, curvature, slot.rest + abs(curvature) * a.reach * b.reach


@inner
def _rest_of_quotient(divisor: Any, reach: float, error: float) -> float:
    """For `q = a / b`, `Δq` is its tangent less `Δq Δb / b`: the result is itself a factor.

    That keeps what cancels between `a` and `b`. `error` is the result's, but for this rest.
    """
    radius = divisor.reach + divisor.error
    room = abs(divisor.value) * (1 - 1e-9) - radius
    return (reach * divisor.error + error * radius) / room if room > 0 else np.nan


@inner
def _choose(
    program: Program, expansion: Expansion, operation: Any, slot: Any
) -> tuple[float, float, float]:
    """A `where` that the set does not decide is the mean of its branches, give or take."""
    slots, terms, first = expansion.slots, program.terms, operation.first
    test, one, two = slots[terms[first].slot], terms[first + 1].slot, terms[first + 2].slot
    a, b = slots[one], slots[two]
    share = 1.0 if test.low > 0 else 0.0 if test.high <= 0 else 0.5
    expansion.slopes[first + 1], expansion.slopes[first + 2] = share, 1 - share
    if share != 0.5:
        taken = slots[one if share else two]
        slot.value = taken.value
        return taken.low, taken.high, 0.0
    slot.value = (a.value + b.value) / 2
    apart = reach_of(expansion, load(expansion.forms, one) - load(expansion.forms, two))
    rest = (abs(a.value - b.value) + apart + a.error + b.error) / 2
    return min(a.low, b.low), max(a.high, b.high), rest


@inner
def _chord(kind: int, corner: float, a: Any) -> tuple[float, float, float, float, float]:
    """The value, slope and rest of the line midway between a kink and its chord; its interval."""
    left, right = _kink(kind, corner, a.low), _kink(kind, corner, a.high)
    if a.low >= corner or a.high <= corner:
        above, below = 0.0 if kind == op.MIN else 1.0, -1.0 if kind == op.ABS else 0.0
        slope = above if a.low >= corner else 1.0 if kind == op.MIN else below
        return slope * a.value if slope else corner, slope, 0.0, min(left, right), max(left, right)
    slope = (right - left) / (a.high - a.low)
    gap = corner - left - slope * (corner - a.low)
    value = left + slope * (a.value - a.low) + gap / 2
    rest = abs(gap) / 2 + PADDING * (abs(a.low) + abs(a.high))
    return value, slope, rest, min(left, right, corner), max(left, right, corner)


@inner
def _kink(kind: int, corner: float, x: float) -> float:
    return abs(x) if kind == op.ABS else max(x, corner) if kind == op.MAX else min(x, corner)


@inner
def _smooth(kind: int, power: float, a: Any) -> tuple[float, float, float, float]:
    """The value, the slope, half the second derivative, and Lagrange's bound on the rest."""
    x, radius = a.value, a.reach + a.error
    value, nearest = function_at(kind, power, x), max(abs(x) - radius, 0.0)
    if kind == op.SIN or kind == op.COS:
        slope = math.cos(x) if kind == op.SIN else -math.sin(x)
        second, third = -value, min(abs(slope) + radius, 1.0)
    elif kind == op.EXP:
        slope, second, third = value, value, math.exp(x + radius)
    elif kind == op.LOG:
        slope, second, third = 1 / x, -1 / x**2, 2 / nearest**3
    elif kind == op.TAN:
        furthest, slope = math.atan(abs(value)) + radius, 1 + value**2
        steepest = math.tan(furthest) ** 2 if furthest < 1.57 else np.inf
        second, third = 2 * value * slope, 2 * (1 + steepest) * (1 + 3 * steepest)
    elif kind == op.TANH:
        slope = 1 / math.cosh(x) ** 2
        second, third = -2 * value * slope, min(4 / math.cosh(nearest) ** 2, 2.0)
    elif kind == op.ATAN:
        slope = 1 / (1 + x**2)
        second, third = -2 * x * slope**2, min(6 / (1 + nearest**2) ** 2, 2.0)
    elif kind == op.SQRT:
        slope, third = 0.5 / value, 0.375 / (nearest**2 * math.sqrt(nearest))
        second = -0.5 * slope / x
    else:
        slope, second = power * x ** (power - 1), power * (power - 1) * x ** (power - 2)
        third = abs(power * (power - 1) * (power - 2))
        third *= (abs(x) + radius if power >= 3 else nearest) ** (power - 3)
        if nearest == 0 and power != math.floor(power):
            third = np.inf
    rest = third * radius**3 / 6
    if not rest <= abs(slope) * radius:
        # Over so wide a set, the function's plain range may say more than its series.
        low, high = _range_of(kind, power, a.low, a.high)
        if high - low < np.inf and not rest < (high - low) / 2:
            return (low + high) / 2, 0.0, 0.0, (high - low) / 2
    return value, slope, second / 2, rest


@inner
def _range_of(kind: int, power: float, low: float, high: float) -> tuple[float, float]:
    if kind == op.SIN or kind == op.COS:
        return -1.0, 1.0
    has_turn = kind == op.POWER and low < 0 <= high
    if kind == op.TAN or has_turn:
        return -np.inf, np.inf
    left, right = function_at(kind, power, low), function_at(kind, power, high)
    return (left, right) if left <= right else (right, left)


@short_loops
def function_at(kind: int, number: float, x: float) -> float:
    if kind == op.SIN:
        return np.sin(x)
    if kind == op.COS:
        return np.cos(x)
    if kind == op.SQRT:
        return np.sqrt(x)
    if kind == op.EXP:
        return np.exp(x)
    if kind == op.LOG:
        return np.log(x)
    if kind == op.TAN:
        return np.tan(x)
    if kind == op.TANH:
        return np.tanh(x)
    if kind == op.ATAN:
        return np.arctan(x)
    return x**number if kind == op.POWER else _kink(kind, number, x)


@short_loops
def evaluate(program: Program, slots: Any, section: int) -> None:
    """Fill a section's values alone, for the search."""
    terms = program.terms
    for index in range(program.sections[section, 0], program.sections[section + 1, 0]):
        operation = program.operations[index]
        first, value = operation.first, operation.number
        if operation.kind == op.SUM:
            for term in range(first, operation.stop):
                value += terms[term].weight * slots[terms[term].slot].value
        elif operation.kind == op.MULTIPLY:
            value = slots[terms[first].slot].value * slots[terms[first + 1].slot].value
        elif operation.kind == op.DIVIDE:
            value = slots[terms[first].slot].value / slots[terms[first + 1].slot].value
        elif operation.kind == op.WHERE:
            value = slots[
                terms[first + (1 if slots[terms[first].slot].value > 0 else 2)].slot
            ].value
        else:
            value = function_at(operation.kind, value, slots[terms[first].slot].value)
        slots[index].value = value


@inner
def sweep_back(program: Program, expansion: Expansion, index: int, adjoints: Matrix) -> None:
    """Pass one slot's adjoint, its effect on each output, to its operands."""
    operation, adjoint = program.operations[index], load(adjoints, index)
    for term in range(operation.first, operation.stop):
        operand = program.terms[term].slot
        store(adjoints, operand, load(adjoints, operand) + expansion.slopes[term] * adjoint)
