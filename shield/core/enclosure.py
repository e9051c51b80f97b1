"""A formula plant's tape on intervals, compiled. NaN stands for "may be undefined".

This shares no arithmetic with `safe_envs.model.plants.intervals`, and pads more, so that each can
check what was proven with the other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_envs.model.plants.tape import Tape
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, kernel, subroutine
from shield.core.proof import INPUT_ROUNDING, ROUNDING

# Those up to WHERE round nothing.
_NAMES = (
    *("constant", "min", "max", "negate", "abs", "middle", "jump", "meet", "where"),
    *("add", "subtract", "multiply", "divide", "power", "sin", "cos", "tan"),
    *("tanh", "atan", "exp", "log", "sqrt"),
)
CONSTANT, MIN, MAX, NEGATE, ABS, MIDDLE, JUMP, MEET, WHERE = range(9)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, SIN, COS, TAN, TANH, ATAN, EXP, LOG, SQRT = range(9, 22)
_OUTWARDS = 2.0**-46
LOW, HIGH = 0, 1


class Program(NamedTuple):
    code: Ints  # A row for each node: its operation, its slot, and three operands' slots.
    numbers: Floats
    early: int  # The rows before this one read no late variable.
    outputs: Ints
    slots: int

    @classmethod
    def of(cls, tape: Tape, late: range = range(0)) -> Program:
        slots = np.arange(len(tape.nodes)) + tape.variables
        rows = [
            [_NAMES.index(node.operation), slot, *(node.operands * 3 or (0, 0, 0))[:3]]
            for node, slot in zip(tape.nodes, slots, strict=True)
        ]
        is_late = [not tape.sources[slot].isdisjoint(late) for slot in slots]
        order = np.argsort(is_late, kind="stable")
        code = np.array(rows, dtype=np.int64).reshape(-1, 5)[order]
        numbers = np.array([node.number for node in tape.nodes], dtype=np.float64)[order]
        return cls(code, numbers, is_late.count(False), np.array(tape.outputs), len(tape.sources))


class Enclosure(NamedTuple):
    """Encloses successors in two stages, so that one box of states serves many inputs."""

    program: Program
    pieces: Floats  # Of the parameters: (piece, side, parameter).
    inputs: Floats  # The sides of their box, then how far scaling to an action moves one.
    periods: Floats  # (side, axis), infinite where an axis does not wrap.

    @classmethod
    def of(cls, problem: Problem, splits: Sequence[int] = ()) -> Enclosure | None:
        """None for a linear plant."""
        if problem.system.is_linear:
            return None
        system, plant = problem.system, problem.system.formulas
        size, box = system.state_dimension, applied_inputs(problem)
        periods = np.outer([-1, 1], np.full(size, np.inf))
        for axis, *ends in system.periods:
            periods[:, axis] = ends
        cast = INPUT_ROUNDING * box.extent * (not problem.is_discrete)
        program = Program.of(plant.enclosure, range(size, size + box.dimension))
        return cls(program, plant.pieces(splits), np.array([box.low, box.high, cast]), periods)

    @property
    def room(self) -> tuple[int, int]:
        """The work space is an array of this shape for each side."""
        return len(self.pieces), self.program.slots


def applied_inputs(problem: Problem) -> Box:
    """Holds the inputs and their float32 casts."""
    box = problem.system.inputs.bounding_box
    sides = np.array([box.low, box.high])
    both = np.vstack([sides, sides.astype(np.float32)])
    return Box(both.min(axis=0), both.max(axis=0))


@inner
def _passes(low: float, high: float, point: float, period: float) -> bool:
    """Whether `point` plus some multiple of `period` may lie between the two."""
    doubt = 1e-13 * (1.0 + max(-low, high))
    return np.ceil((low - point) / period - doubt) <= (high - point) / period + doubt


@inner
def _function(operation: int, low: float, high: float, exponent: float) -> tuple[float, float]:
    """The range of a function of one operand, with its ends in any order and not yet padded."""
    if operation == POWER:
        if low <= 0.0 <= high and exponent < 0.0:
            return np.nan, np.nan
        if low < 0.0 < high and exponent % 2.0 == 0.0:
            low, high = 0.0, max(-low, high)
        return (low * low, high * high) if exponent == 2.0 else (low**exponent, high**exponent)
    if operation in (SIN, COS):
        crest = math.pi / 2 if operation == SIN else 0.0
        one, other = (
            (np.sin(low), np.sin(high)) if operation == SIN else (np.cos(low), np.cos(high))
        )
        least = -1.0 if _passes(low, high, crest - math.pi, math.tau) else min(one, other)
        return least, 1.0 if _passes(low, high, crest, math.tau) else max(one, other)
    if operation == TAN:
        has_pole = _passes(low, high, math.pi / 2, math.pi)
        return (np.nan, np.nan) if has_pole else (np.tan(low), np.tan(high))
    if operation == TANH:
        return np.tanh(low), np.tanh(high)
    if operation == ATAN:
        return np.arctan(low), np.arctan(high)
    if operation == EXP:
        return np.exp(low), np.exp(high)
    return (np.log(low), np.log(high)) if operation == LOG else (np.sqrt(low), np.sqrt(high))


@subroutine
def _run(code: Ints, numbers: Floats, start: int, stop: int, lows: Floats, highs: Floats) -> None:
    for row in range(start, stop):
        operation, first, second = code[row, 0], np.uint64(code[row, 2]), np.uint64(code[row, 3])
        a, b, c, d = lows[first], highs[first], lows[second], highs[second]
        if operation == CONSTANT:
            low = high = numbers[row]
        elif a != a or (c != c and operation != WHERE and operation != MEET):
            low = high = np.nan
        elif operation == ADD:
            low, high = a + c, b + d
        elif operation == MULTIPLY:
            low, high = min(a * c, a * d, b * c, b * d), max(a * c, a * d, b * c, b * d)
        elif operation == SUBTRACT:
            low, high = a - d, b - c
        elif operation == DIVIDE:
            low, high = min(a / c, a / d, b / c, b / d), max(a / c, a / d, b / c, b / d)
            low = np.nan if c <= 0.0 <= d else low
        elif operation == WHERE:
            low, high = lows[code[row, 4]], highs[code[row, 4]]
            if a > 0.0 or (b > 0.0 and c != c):
                low, high = c, d
            elif b > 0.0 and low == low:
                low, high = min(low, c), max(high, d)
        elif operation == MEET:
            pad = ROUNDING * max(-a, b)
            low, high = (a, b) if c != c else (max(a, c - pad), min(b, d + pad))
        elif operation == MIDDLE:
            low = high = a / 2 + b / 2
        elif operation == JUMP:
            low = high = np.nan if a <= 0.0 < b else 0.0
        elif operation == MIN:
            low, high = min(a, c), min(b, d)
        elif operation == MAX:
            low, high = max(a, c), max(b, d)
        elif operation == NEGATE:
            low, high = -b, -a
        elif operation == ABS:
            low, high = max(a, -b, 0.0), max(-a, b)
        else:
            low, high = _function(operation, a, b, numbers[row])
            low, high = (high, low) if high < low else (low, high)
        if operation > WHERE:
            low, high = low - abs(low) * _OUTWARDS, high + abs(high) * _OUTWARDS
        if operation in (SIN, COS) and low == low:
            low, high = max(low, -1.0), min(high, 1.0)
        if not high - low < np.inf:
            low = high = np.nan
        lows[np.uint64(code[row, 1])], highs[np.uint64(code[row, 1])] = low, high


@inner
def start_from(enclosure: Enclosure, region: Floats, work: Floats) -> None:
    """Work out all that needs no input, for the box of states `region`."""
    program, pieces = enclosure.program, enclosure.pieces
    first = region.shape[1] + enclosure.inputs.shape[1]
    for piece in range(len(pieces)):
        for side in range(2):
            for axis in range(region.shape[1]):
                work[side, piece, axis] = region[side, axis]
            for parameter in range(pieces.shape[2]):
                work[side, piece, first + parameter] = pieces[piece, side, parameter]
        _run(program.code, program.numbers, 0, program.early, work[LOW, piece], work[HIGH, piece])


@inner
def enclose_under(enclosure: Enclosure, u: Floats, work: Floats, reach: Floats) -> bool:
    """Then write the box of successors under `u`, or its cast. False if any may be undefined."""
    (code, numbers, early, outputs, _), limits = enclosure.program, enclosure.inputs
    for piece in range(work.shape[1]):
        lows, highs = work[LOW, piece], work[HIGH, piece]
        for axis in range(len(u)):
            cast, slot = np.float64(np.float32(u[axis])), len(outputs) + axis
            lows[slot] = max(min(u[axis] - limits[2, axis], cast), limits[LOW, axis])
            highs[slot] = min(max(u[axis] + limits[2, axis], cast), limits[HIGH, axis])
        _run(code, numbers, early, len(code), lows, highs)
        for axis in range(len(outputs)):
            low, high = lows[outputs[axis]], highs[outputs[axis]]
            if low != low:
                return False
            reach[LOW, axis] = min(low, reach[LOW, axis]) if piece else low
            reach[HIGH, axis] = max(high, reach[HIGH, axis]) if piece else high
    return True


@kernel
def enclose_boxes(program: Program, boxes: Floats) -> Floats:
    """The outputs for each box of the variables. Both have the axes (box, side, slot)."""
    work, found = np.empty((2, program.slots)), np.empty((len(boxes), 2, len(program.outputs)))
    for box in range(len(boxes)):
        for side in range(2):
            for variable in range(boxes.shape[2]):
                work[side, variable] = boxes[box, side, variable]
        _run(program.code, program.numbers, 0, len(program.code), work[LOW], work[HIGH])
        for side in range(2):
            for output in range(len(program.outputs)):
                found[box, side, output] = work[side, program.outputs[output]]
    return found
