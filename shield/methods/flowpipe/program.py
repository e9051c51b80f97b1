"""Tapes as the kernels run them: each chain of linear operations becomes one weighted sum."""

from __future__ import annotations

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.plants.tape import POINTS, Tape
from safe_envs.support.arrays import Floats

SUM, MULTIPLY, DIVIDE, MAX, MIN, ABS, WHERE, SQRT, POWER, EXP, LOG = range(11)
SIN, COS, TAN, TANH, ATAN = range(11, 16)

_UNARY = {"abs": ABS, "sqrt": SQRT, "exp": EXP, "log": LOG, "tanh": TANH, "atan": ATAN}
_UNARY |= {"sin": SIN, "cos": COS, "tan": TAN}
_TURNS = {SIN: 2 * math.pi, COS: 2 * math.pi, TAN: math.pi}
_KINKS = (MAX, MIN, ABS, WHERE)


def record_type(**fields: Any) -> Any:
    """A dtype whose fields are attributes, in kernels and in Python alike."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


# An operation reads the terms from `first` to `stop`. The `size`s, of its constant and of each
# term's weight, add up the magnitudes that the tape rounds on the way to it.
_OPERATION = record_type(
    kind="u1", is_operand="?", is_curved="?", first="u4", stop="u4", number="f8", size="f8"
)
_TERM = record_type(slot="u4", weight="f8", size="f8")


class Program(NamedTuple):
    """Operation `i` fills slot `i`. The first are the variables, which have no terms."""

    operations: Any
    terms: Any
    outputs: Any
    sections: Any  # (sections + 1, 2): where each begins among the operations, and the outputs.
    has_kinks: bool


class Linear(NamedTuple):
    """A constant plus some slots, each with its weight and its size."""

    constant: float
    terms: dict[int, tuple[float, float]]
    size: float = 0.0

    def times(self, factor: float, rounds: float = 1.0) -> Linear:
        scale = abs(factor)
        terms = {
            slot: (factor * weight, scale * (size + rounds * abs(weight)))
            for slot, (weight, size) in self.terms.items()
        }
        size = scale * (self.size + rounds * abs(self.constant))
        return Linear(factor * self.constant, terms, size)

    def plus(self, other: Linear) -> Linear:
        one, two = self.times(1.0), other.times(1.0)
        for slot, (weight, size) in two.terms.items():
            known = one.terms.get(slot, (0.0, 0.0))
            one.terms[slot] = known[0] + weight, known[1] + size
        return Linear(one.constant + two.constant, one.terms, one.size + two.size)

    def minus(self, other: Linear) -> Linear:
        return self.plus(other.times(-1.0, 0.0))


def constant(number: float) -> Linear:
    return Linear(float(number), {})


def _slot(index: int) -> Linear:
    return Linear(0.0, {index: (1.0, 0.0)})


class Builder:
    """Sections share the variables and nothing else, so each can be run alone."""

    def __init__(self, variables: int) -> None:
        self.variables = [_slot(index) for index in range(variables)]
        self._operations: list[tuple[int, float, float, Any]] = [(SUM, 0.0, 0.0, ())] * variables
        self._outputs, self._sections = list[int](), [(variables, 0)]
        self._known: dict[Any, int] = {}

    def run(self, tape: Tape, variables: Sequence[Linear]) -> list[Linear]:
        uses = collections.Counter(slot for node in tape.nodes for slot in node.operands)
        slots = list(variables)
        for operation, operands, number in tape.nodes:
            result = self._apply(operation, [slots[slot] for slot in operands], number)
            is_shared = uses[len(slots)] > 1 and len(result.terms) > 2
            slots.append(_slot(self._stored(result)) if is_shared else result)
        return [slots[slot] for slot in tape.outputs]

    def end_section(self, outputs: Sequence[Linear]) -> None:
        self._outputs += [self._stored(each) for each in outputs]
        self._sections.append((len(self._operations), len(self._outputs)))
        self._known = {}

    def program(self) -> Program:
        operands = {term[0] for each in self._operations if each[0] != SUM for term in each[3]}
        operands |= set(self._outputs)
        operands |= {slot for slot, each in enumerate(self._operations) if each[0] == DIVIDE}
        operations, terms = list[Any](), list[Any]()
        for slot, (kind, number, size, own) in enumerate(self._operations):
            first, stop = len(terms), len(terms) + len(own)
            is_curved = kind != SUM or any(operations[term[0]][2] for term in own)
            operations.append((kind, slot in operands, is_curved, first, stop, number, size))
            terms += own
        return Program(
            np.array(operations, dtype=_OPERATION),
            np.array(terms, dtype=_TERM),
            np.array(self._outputs, dtype=np.uint32),
            np.array(self._sections, dtype=np.uint32),
            any(each[0] in _KINKS for each in self._operations),
        )

    def _apply(self, name: str, given: list[Linear], number: float) -> Linear:
        if not any(each.terms for each in given):
            numbers = [np.float64(each.constant) for each in given]
            numbers += [np.float64(number)] * (name in ("constant", "power"))
            if not any(each.size for each in given):
                with np.errstate(all="ignore"):
                    return constant(POINTS[name](*numbers))
        a, b = given[0], given[-1]
        match name:
            case "add":
                return a.plus(b)
            case "subtract":
                return a.minus(b)
            case "negate":
                return a.times(-1.0, 0.0)
            case "multiply":
                return self._product(a, b)
            case "divide" if _is_exact(b) and b.constant:
                return a.times(1 / b.constant, 2.0)
            case "divide":
                return self._atom(DIVIDE, a, b)
            case "power" if number == 2:
                return self._product(a, a)
            case "power":
                return self._atom(SQRT if number == 0.5 else POWER, a, number=number)
            case "min" | "max":
                kind, (a, b) = MIN if name == "min" else MAX, (b, a) if _is_exact(a) else (a, b)
                if _is_exact(b):
                    return self._atom(kind, a, number=b.constant)
                return b.plus(self._atom(kind, a.minus(b)))
            case "where":
                return self._atom(WHERE, *given)
        return self._atom(_UNARY[name], a)

    def _product(self, a: Linear, b: Linear) -> Linear:
        if _is_exact(a) or _is_exact(b):
            return b.times(a.constant) if _is_exact(a) else a.times(b.constant)
        # A multiple of one slot needs no slot of its own.
        factor, rounds, operands = 1.0, 1.0, []
        for each in (a, b):
            slot, (weight, size) = next(iter(each.terms.items()), (0, (0.0, 0.0)))
            if weight and len(each.terms) == 1 and not (each.constant or each.size):
                factor, rounds = factor * weight, rounds + size / abs(weight)
                operands.append(slot)
            else:
                operands.append(self._stored(each))
        return self._atom(MULTIPLY, *map(_slot, sorted(operands))).times(factor, rounds)

    def _atom(self, kind: int, *given: Linear, number: float = 0.0) -> Linear:
        terms = tuple((self._stored(each), 0.0, 0.0) for each in given)
        # A whole turn is not exact in floating point.
        return _slot(self._add(kind, number, float(kind in _TURNS), terms))

    def _stored(self, value: Linear) -> int:
        terms = tuple((slot, *pair) for slot, pair in sorted(value.terms.items()))
        if len(terms) == 1 and value == _slot(terms[0][0]):
            return terms[0][0]
        return self._add(SUM, value.constant, value.size, terms)

    def _add(self, *operation: Any) -> int:
        if operation not in self._known:
            self._known[operation] = len(self._operations)
            self._operations.append(operation)
        return self._known[operation]


def _is_exact(value: Linear) -> bool:
    return not (value.terms or value.size)


def shifts_of_outputs(program: Program, variable: int, turn: float) -> Floats:
    """How far each output moves when a variable moves by `turn`; NaN unless that is constant."""
    shifts = np.zeros(len(program.operations))
    shifts[variable] = turn
    for slot in range(program.sections[0, 0], len(shifts)):
        operation = program.operations[slot]
        terms = program.terms[operation.first : operation.stop]
        own = shifts[terms["slot"]]
        if operation.kind == SUM:
            shifts[slot] = terms["weight"] @ own
        elif operation.kind == WHERE and own[0] == 0 and own[1] == own[2]:
            shifts[slot] = own[1]
        elif not is_multiple(own, _TURNS.get(operation.kind, np.nan)).all():
            shifts[slot] = np.nan
    return np.asarray(shifts[program.outputs])


def is_multiple(shift: Any, turn: Any) -> Any:
    """To a few roundings, of a few turns."""
    with np.errstate(all="ignore"):
        turns = np.rint(shift / turn)
        return (shift == 0) | ((abs(shift - turns * turn) <= 4e-15 * turn) & (abs(turns) <= 16))
