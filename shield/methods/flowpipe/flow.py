"""The sets that hold the state along a plan, one for each piece of the parameters' box.

A set is `centre + S δ` plus some ellipsoids, and also lies within a box. `δ` in `[-1, 1]^q` is the
place of the constant parameters in the piece. One ellipsoid holds the noise, one what has become of
the first set, and the others the remainders, by age: like ages have like shapes, and add tightly.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.compiled import inner, short_loops
from shield.methods.flowpipe import ellipsoids, taylor
from shield.methods.flowpipe.ellipsoids import DIAGONAL_PADDING, combination
from shield.methods.flowpipe.program import Program
from shield.methods.flowpipe.taylor import PADDING, Expansion
from shield.methods.flowpipe.vectors import Matrix, entry, load, set_entry, store, total, zero

LOW, HIGH = 0, 1
# The program's sections. Numba would compile a function again for each plain integer.
STEP, LIMITS, BACKUPS = cast("list[int]", np.arange(3))
NOISE, FIRST_SET, YOUNGEST, ELLIPSOIDS = 0, 1, 2, 7


class Dynamics(NamedTuple):
    """The program's variables are the states, inputs and parameters, constant ones first."""

    program: Program
    pieces: Floats  # (pieces, parameters): their centres.
    radii: Floats  # Of every piece.
    constants: int
    drifts: Floats  # (rungs, n): the centre of the disturbance and the noise.
    pushes: Floats  # (rungs, n): how far from that they are, but for the noise's ellipsoid.
    noise: Matrix  # (rungs · n): the ellipsoid of one step. Those of several add like covariances.
    metric: Matrix  # Weighs what is added for good, by all that it goes on to do.
    outer_metric: Matrix  # Weighs a sum that serves for one step.
    period: int  # The youngest remainders move up an age so often, and older ones ever more rarely.


class Sets(NamedTuple):
    centres: Matrix
    slopes: Matrix  # (pieces · parameters): the columns of `S`.
    shapes: Matrix  # (pieces · ELLIPSOIDS · n)
    sizes: Floats  # (pieces, ELLIPSOIDS): 0 for an empty ellipsoid, whose shape is not read.
    weights: Floats  # Work space.
    factors: Matrix  # (pieces · n): of one ellipsoid that holds the sum of a piece's.
    boxes: Floats  # (pieces, side, n)


class Step(NamedTuple):
    """The inputs of one lag, `centre + gain (x - about)` within `errors`; and work space."""

    about: Matrix
    gain: Matrix
    centre: Floats
    errors: Floats
    ranges: Floats  # (side, m)
    adjoints: Matrix
    closed_loop: Matrix  # Its columns.
    remainder: Matrix
    spare: Matrix


@inner
def shape_at(piece: int, ellipsoid: int, n: int) -> int:
    return (piece * ELLIPSOIDS + ellipsoid) * n


@inner
def begin(dynamics: Dynamics, sets: Sets, state: Floats, shape: Matrix, radius: Floats) -> None:
    """Start from the states that are in both an ellipsoid and a box about `state`."""
    n, count = len(state), len(dynamics.radii)
    for piece in range(len(dynamics.pieces)):
        for index in range(count):
            store(sets.slopes, piece * count + index, zero(shape))
        for ellipsoid in range(ELLIPSOIDS):
            sets.sizes[piece, ellipsoid] = 0.0
        sets.sizes[piece, FIRST_SET] = ellipsoids.size_of(shape, 0, dynamics.metric, n)
        for axis in range(n):
            set_entry(sets.centres, piece, axis, state[axis])
            store(sets.shapes, shape_at(piece, FIRST_SET, n) + axis, load(shape, axis))
            sets.boxes[piece, LOW, axis] = state[axis] - radius[axis]
            sets.boxes[piece, HIGH, axis] = state[axis] + radius[axis]


@inner
def enclose(dynamics: Dynamics, sets: Sets, piece: int) -> bool:
    """Cut the piece's box to its set, and fill its factor. False if the set is not finite."""
    n, count, whole = sets.boxes.shape[2], len(dynamics.radii), 0.0
    for ellipsoid in range(ELLIPSOIDS):
        if sets.sizes[piece, ellipsoid] != 0:
            at = shape_at(piece, ellipsoid, n)
            sets.weights[ellipsoid] = ellipsoids.size_of(sets.shapes, at, dynamics.outer_metric, n)
            whole += sets.weights[ellipsoid]
    for axis in range(n):
        row, reach = zero(sets.shapes), 0.0
        for ellipsoid in range(ELLIPSOIDS):
            if sets.sizes[piece, ellipsoid] != 0:
                at = shape_at(piece, ellipsoid, n) + axis
                row += whole / sets.weights[ellipsoid] * load(sets.shapes, at)
                reach += math.sqrt(entry(sets.shapes, at, axis))
        store(sets.factors, piece * n + axis, row)
        diagonal = entry(sets.factors, piece * n + axis, axis) * (1 + DIAGONAL_PADDING)
        set_entry(sets.factors, piece * n + axis, axis, diagonal + 1e-60)
        for index in range(dynamics.constants):
            reach += abs(entry(sets.slopes, piece * count + index, axis))
        centre = entry(sets.centres, piece, axis)
        reach += PADDING * (reach + abs(centre))
        if not reach < np.inf:
            return False
        sets.boxes[piece, LOW, axis] = max(sets.boxes[piece, LOW, axis], centre - reach)
        sets.boxes[piece, HIGH, axis] = min(sets.boxes[piece, HIGH, axis], centre + reach)
    ellipsoids.factorise(sets.factors, piece * n, n)
    return True


@inner
def reach_along(dynamics: Dynamics, sets: Sets, piece: int, directions: Matrix, row: int) -> float:
    """How far the piece's set reaches from its centre."""
    n, reach = sets.boxes.shape[2], 0.0
    for index in range(dynamics.constants):
        slope = load(sets.slopes, piece * len(dynamics.radii) + index)
        reach += abs(total(slope * load(directions, row)))
    for ellipsoid in range(ELLIPSOIDS):
        if sets.sizes[piece, ellipsoid] != 0:
            reach += ellipsoids.support(
                sets.shapes, shape_at(piece, ellipsoid, n), directions, row, n
            )
    return reach


@inner
def load_states(dynamics: Dynamics, sets: Sets, piece: int, expansion: Expansion) -> None:
    n, forms = sets.boxes.shape[2], expansion.forms
    for axis in range(n):
        store(forms, axis, load(sets.factors, piece * n + axis))
        for index in range(dynamics.constants):
            slope = entry(sets.slopes, piece * len(dynamics.radii) + index, axis)
            set_entry(forms, axis, n + index, slope)
    for axis in range(n):
        slot = expansion.slots[axis]
        slot.value = entry(sets.centres, piece, axis)
        slot.reach = taylor.reach_of(expansion, load(forms, axis))
        slot.low, slot.high = sets.boxes[piece, LOW, axis], sets.boxes[piece, HIGH, axis]


@inner
def _load_others(
    dynamics: Dynamics, sets: Sets, piece: int, expansion: Expansion, step: Step
) -> None:
    n, m = sets.boxes.shape[2], len(step.centre)
    away = load(sets.centres, piece) - load(step.about, 0)
    for axis in range(m):
        slot, form = expansion.slots[n + axis], combination(step.gain, axis, expansion.forms, 0, n)
        store(expansion.forms, n + axis, form)
        slot.value = step.centre[axis] + total(load(step.gain, axis) * away)
        slot.reach, slot.error = taylor.reach_of(expansion, form), step.errors[axis]
        slot.rest = slot.rests = slot.error
        slot.low, slot.high = step.ranges[LOW, axis], step.ranges[HIGH, axis]
    for index in range(len(dynamics.radii)):
        slot = expansion.slots[n + m + index]
        slot.value, slot.reach = dynamics.pieces[piece, index], dynamics.radii[index]
        slot.low, slot.high = slot.value - slot.reach, slot.value + slot.reach
        set_entry(expansion.forms, n + m + index, n + index, slot.reach)


@short_loops
def advance(
    dynamics: Dynamics,
    sets: Sets,
    piece: int,
    expansion: Expansion,
    step: Step,
    rung: int,
    lag: int,
) -> bool:
    """Move an enclosed set one step on. False if the step may be undefined."""
    program, n = dynamics.program, sets.boxes.shape[2]
    load_states(dynamics, sets, piece, expansion)
    _load_others(dynamics, sets, piece, expansion, step)
    taylor.expand(program, expansion, STEP)
    for axis in range(n):
        slot = expansion.slots[program.outputs[axis]]
        if not slot.error < np.inf:
            return False
        drift, deviation = dynamics.drifts[rung, axis], entry(dynamics.noise, rung * n + axis, axis)
        set_entry(sets.centres, piece, axis, slot.value + drift)
        push = dynamics.pushes[rung, axis] + math.sqrt(deviation)
        if push != 0 or drift != 0:  # Else a state that is clipped to a limit stays exactly there.
            push += PADDING * (abs(slot.low) + abs(slot.high) + abs(drift) + push)
        sets.boxes[piece, LOW, axis] = slot.low + drift - push
        sets.boxes[piece, HIGH, axis] = slot.high + drift + push
    weight = _collect_rests(dynamics, sets, piece, expansion, step, rung)
    weight += _collect_quadratics(dynamics, sets, piece, expansion, step)
    weight += _apply_tangent(dynamics, sets, piece, step, rung)
    _add_remainder(dynamics, sets, piece, step, weight, lag)
    return True


@inner
def _collect_rests(
    dynamics: Dynamics, sets: Sets, piece: int, expansion: Expansion, step: Step, rung: int
) -> float:
    """Fill the adjoints, and begin the remainder with each operation's rest, the
    rounding and the disturbance. Like the next two, it returns the weight that it added."""
    program, adjoints, n = dynamics.program, step.adjoints, sets.boxes.shape[2]
    stop, nothing = program.sections[STEP + 1, 0], zero(step.spare)
    for row in range(stop):
        store(adjoints, row, nothing)
    for axis in range(n):
        store(step.remainder, axis, nothing)
        set_entry(adjoints, program.outputs[axis], axis, 1.0)
    weight, rounding = 0.0, PADDING * abs(load(sets.centres, piece))
    for index in range(stop - 1, n - 1, -1):
        slot, adjoint = expansion.slots[index], load(adjoints, index)
        if program.has_kinks and total(abs(adjoint)) == 0:
            continue  # It may be in a branch that is not taken, and undefined.
        taylor.sweep_back(program, expansion, index, adjoints)
        rounding += slot.pad * abs(adjoint)
        if slot.rest != 0:
            store(step.spare, 0, slot.rest * adjoint)
            weight += ellipsoids.add_columns(step.spare, 1, dynamics.metric, n, step.remainder)
    store(step.spare, 0, rounding)
    for axis in range(n):
        side, scale = entry(step.spare, 0, axis), math.sqrt(entry(dynamics.metric, axis, axis))
        # The last term keeps what follows clear of underflow.
        side += (
            dynamics.pushes[rung, axis] + PADDING * abs(dynamics.drifts[rung, axis]) + 1e-20 / scale
        )
        set_entry(step.remainder, axis, axis, entry(step.remainder, axis, axis) + side / scale)
        weight += side * scale
    return weight


@inner
def _collect_quadratics(
    dynamics: Dynamics, sets: Sets, piece: int, expansion: Expansion, step: Step
) -> float:
    """With `y` in the unit ball, so are `(y_j², √2 y_j y_k)` and each `δ_j y`."""
    n, metric, columns, count = expansion.states, dynamics.metric, step.spare, 0
    for j in range(n):
        for k in range(j + 1):
            _gather(
                dynamics.program, expansion, j, k, 1.0 if j == k else math.sqrt(2), columns, count
            )
            count += 1
    weight = ellipsoids.add_columns(columns, count, metric, n, step.remainder)
    for j in range(n, expansion.generators):
        for k in range(n):
            _gather(dynamics.program, expansion, j, k, 2.0, columns, k)
        weight += ellipsoids.add_columns(columns, n, metric, n, step.remainder)
        for k in range(n, j + 1):
            # A square is a half, give or take a half.
            _gather(dynamics.program, expansion, j, k, 0.5 if j == k else 2.0, columns, 0)
            if j == k:
                store(sets.centres, piece, load(sets.centres, piece) + load(columns, 0))
            weight += ellipsoids.add_columns(columns, 1, metric, n, step.remainder)
    return weight


@inner
def _gather(
    program: Program, expansion: Expansion, j: int, k: int, factor: float, columns: Matrix, at: int
) -> None:
    """Write `factor` times each output's `H[j, k]` to one row of `columns`."""
    for axis in range(expansion.states):
        row = program.outputs[axis] * expansion.generators + j
        set_entry(columns, at, axis, factor * entry(expansion.quadratics, row, k))


@inner
def _apply_tangent(dynamics: Dynamics, sets: Sets, piece: int, step: Step, rung: int) -> float:
    """Map `S` and the ellipsoids through the closed loop, and add the parameters and the noise."""
    n, m, count = sets.boxes.shape[2], len(step.centre), len(dynamics.radii)
    loop, shapes, magnitudes, weight = step.closed_loop, sets.shapes, zero(step.spare), 0.0
    for axis in range(n):
        column = load(step.adjoints, axis)
        for index in range(m):
            column += entry(step.gain, index, axis) * load(step.adjoints, n + index)
        store(loop, axis, column)
        row = load(sets.factors, piece * n + axis)
        magnitudes += math.sqrt(total(row * row)) * abs(column)
    for index in range(count):
        row, slope = (
            piece * count + index,
            dynamics.radii[index] * load(step.adjoints, n + m + index),
        )
        if index < dynamics.constants:
            store(sets.slopes, row, slope + combination(sets.slopes, row, loop, 0, n))
        else:
            store(step.spare, 0, slope)
            weight += ellipsoids.add_columns(step.spare, 1, dynamics.metric, n, step.remainder)
    store(loop, n, DIAGONAL_PADDING * magnitudes * magnitudes)
    for ellipsoid in range(ELLIPSOIDS):
        at = shape_at(piece, ellipsoid, n)
        if sets.sizes[piece, ellipsoid] != 0:
            ellipsoids.transform(shapes, at, loop, 0, n, step.spare, shapes, at)
            for axis in range(n):
                set_entry(
                    shapes, at + axis, axis, entry(shapes, at + axis, axis) + entry(loop, n, axis)
                )
        elif ellipsoid == NOISE:
            for axis in range(n):
                store(shapes, at + axis, zero(shapes))
        else:
            continue
        if ellipsoid == NOISE:
            for axis in range(n):
                store(
                    shapes,
                    at + axis,
                    load(shapes, at + axis) + load(dynamics.noise, rung * n + axis),
                )
        sets.sizes[piece, ellipsoid] = ellipsoids.size_of(shapes, at, dynamics.metric, n)
    return weight


@inner
def _add_remainder(
    dynamics: Dynamics, sets: Sets, piece: int, step: Step, weight: float, lag: int
) -> None:
    n = sets.boxes.shape[2]
    for younger in range(ELLIPSOIDS - 2, YOUNGEST - 1, -1):
        size = sets.sizes[piece, younger]
        if size != 0 and lag % (dynamics.period << (younger - YOUNGEST)) == 0:
            _merge(
                dynamics, sets, piece, younger + 1, sets.shapes, shape_at(piece, younger, n), size
            )
            sets.sizes[piece, younger] = 0.0
    for axis in range(n):
        store(step.remainder, axis, weight * load(step.remainder, axis))
        set_entry(
            step.remainder, axis, axis, entry(step.remainder, axis, axis) * (1 + DIAGONAL_PADDING)
        )
    _merge(dynamics, sets, piece, YOUNGEST, step.remainder, 0, weight)


@inner
def _merge(
    dynamics: Dynamics,
    sets: Sets,
    piece: int,
    ellipsoid: int,
    other: Matrix,
    first: int,
    size: float,
) -> None:
    n, own = sets.boxes.shape[2], sets.sizes[piece, ellipsoid]
    at = shape_at(piece, ellipsoid, n)
    for axis in range(n):
        row = (own + size) / size * load(other, first + axis)
        if own != 0:
            row += (own + size) / own * load(sets.shapes, at + axis)
        store(sets.shapes, at + axis, row)
    sets.sizes[piece, ellipsoid] = own + size
