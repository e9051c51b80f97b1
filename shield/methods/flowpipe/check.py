"""The check of a plan, lag by lag. Every promise of the method rests on this file and `flow.py`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, short_loops
from shield.methods.flowpipe import ellipsoids, flow, taylor
from shield.methods.flowpipe.flow import ELLIPSOIDS, HIGH, LIMITS, LOW, Dynamics, Sets, Step
from shield.methods.flowpipe.limits import Inputs, Limits
from shield.methods.flowpipe.taylor import PADDING, Expansion
from shield.methods.flowpipe.vectors import Matrix, entry, load, set_entry, store, total, zero
from shield.plans.backup import (
    ACCEPT,
    ACCEPT_AT_REST,
    GO_ON,
    MEETS_HAZARD,
    MISSES_GOAL,
    NO_END,
    Query,
)
from shield.plans.hazards import hazard_met


class RestingSets(NamedTuple):
    """From within `|T (x - point)| <= 1`, holding the point's plan keeps the task."""

    points: Floats  # One lag of a plan each.
    norms: Matrix  # (sets · n): the columns of each `T`.
    rungs: Ints  # The highest at which each is proven.


class Flowpipe(NamedTuple):
    """A lag of a plan is `[z; v; i]`, and is followed by `u = v + gains[i] (x - z)`."""

    dynamics: Dynamics
    limits: Limits
    inputs: Inputs
    gains: Floats
    resting: RestingSets


class Scratch(NamedTuple):
    """The space in which one plan is made and checked."""

    plan: Floats
    sets: Sets
    expansion: Expansion
    step: Step
    ranges: Floats  # (side, rows), over all pieces.
    feedback: Floats  # (side, input rows): what the feedback may add to each.
    first_shape: Matrix  # Plans start from this ellipsoid and this box about the query's state.
    first_radius: Floats
    given: Ints  # If not 0, so many lags of `plan` are checked as they are. Then its resting set.
    boxes: Floats  # (lags, side, n), or no lags: takes the states' ranges.
    work: Ints  # Lags checked, times pieces: in this decision, and in all.
    refusal: (
        Ints  # For `explain`: the first verdict against a state, its lag, and its side or hazard.
    )
    spare: Floats


@inner
def verdict(
    pipe: Flowpipe, scratch: Scratch, query: Query, lag: int, at: int, rest: int, longest: int
) -> int:
    """Whether the plan passes, fails or goes on at `lag`, once `ranges` and `feedback` are filled.

    The lag is row `at` of the plan. It may end in the resting set `rest`, unless that is negative.
    A broken limit is named by its condition, and an input's row by its index after the conditions.
    """
    limits, step = pipe.limits, query.step + lag
    # At lag 0 the caller knows the task to be undecided, unless a resting set is being proven.
    if lag > 0 or rest >= 0:
        if not is_clear_of_seams(limits, scratch.ranges):
            return NO_END
        condition = unsafe_condition(limits, scratch.ranges)
        if condition >= 0:
            return condition
        if step >= limits.hold_from and not is_in_goal(limits, scratch.ranges):
            return MISSES_GOAL
    if lag > 0:
        is_among_hazards = len(query.hazards) > 0
        if is_among_hazards and hazard_met(limits.hazards, query.hazards, scratch.ranges, lag) >= 0:
            return MEETS_HAZARD
        if limits.must_reach and is_in_goal(limits, scratch.ranges):
            return ACCEPT
        if step == limits.horizon:
            return MISSES_GOAL if limits.must_reach else ACCEPT
        if (
            rest >= 0
            and not is_among_hazards  # The resting sets were proven with none.
            and pipe.resting.rungs[rest] >= query.rung
            and _is_at_rest(pipe, scratch, rest)
        ):
            return ACCEPT_AT_REST
    if lag == longest or not _is_within_half_a_turn(limits, scratch, at):
        return NO_END
    is_given = lag == 0 and len(query.first_input) > 0
    row = -1 if is_given else _inadmissible_row(pipe.inputs, scratch, at)
    return len(limits.conditions) + row if row >= 0 else GO_ON


@short_loops
def fill_ranges(dynamics: Dynamics, turns: Floats, scratch: Scratch, point: Floats) -> bool:
    """Bring each set into the turn of `point`, and enclose it. False if one is not finite."""
    sets, ranges, n = scratch.sets, scratch.ranges, len(turns)
    program, first = dynamics.program, dynamics.program.sections[LIMITS, 1]
    for row in range(ranges.shape[1]):
        ranges[LOW, row], ranges[HIGH, row] = np.inf, -np.inf
    for piece in range(len(dynamics.pieces)):
        for axis in range(n):
            centre = entry(sets.centres, piece, axis)
            shift = whole_turns(centre - point[axis], turns[axis])
            if shift != 0:
                set_entry(sets.centres, piece, axis, centre - shift)
                sets.boxes[piece, LOW, axis] -= shift + PADDING * abs(shift)
                sets.boxes[piece, HIGH, axis] -= shift - PADDING * abs(shift)
        if not flow.enclose(dynamics, sets, piece):
            return False
        if ranges.shape[1] > n:
            flow.load_states(dynamics, sets, piece, scratch.expansion)
            taylor.expand(program, scratch.expansion, LIMITS)
        for row in range(ranges.shape[1]):
            low, high = -np.inf, np.inf
            if row < n:
                low, high = sets.boxes[piece, LOW, row], sets.boxes[piece, HIGH, row]
            else:
                slot = scratch.expansion.slots[program.outputs[first + row - n]]
                if slot.high - slot.low < np.inf:
                    low, high = slot.low, slot.high
            ranges[LOW, row], ranges[HIGH, row] = (
                min(ranges[LOW, row], low),
                max(ranges[HIGH, row], high),
            )
    return True


@inner
def whole_turns(difference: float, turn: float) -> float:
    return turn * np.rint(difference / turn) if turn else 0.0


@inner
def fill_feedback(pipe: Flowpipe, scratch: Scratch, lag: int) -> None:
    """The range of `gain (x - z)` on each of the inputs' rows, over all pieces."""
    dynamics, step, rows = pipe.dynamics, scratch.step, pipe.inputs.rows
    gain, (m, n) = int(scratch.plan[lag, -1]), pipe.gains.shape[1:]
    for axis in range(n):
        set_entry(step.about, 0, axis, scratch.plan[lag, axis])
        for index in range(m):
            set_entry(step.gain, index, axis, pipe.gains[gain, index, axis])
    for row in range(len(rows)):
        direction, low, high = zero(step.gain), np.inf, -np.inf
        for index in range(m):
            direction += rows[row, index] * load(step.gain, index)
        store(step.spare, 0, direction)
        for piece in range(len(dynamics.pieces)):
            centre, about = load(scratch.sets.centres, piece), load(step.about, 0)
            reach = flow.reach_along(dynamics, scratch.sets, piece, step.spare, 0)
            reach += PADDING * (reach + total(abs(direction) * (abs(centre) + abs(about))))
            middle = total(direction * (centre - about))
            low, high = min(low, middle - reach), max(high, middle + reach)
        scratch.feedback[LOW, row], scratch.feedback[HIGH, row] = low, high


@inner
def fill_inputs(inputs: Inputs, scratch: Scratch, lag: int) -> None:
    """Say in `step` what is applied for the plan's commands."""
    step, n = scratch.step, len(scratch.first_radius)
    for axis in range(len(inputs.cast)):
        command = scratch.plan[lag, n + axis]
        low = applied(inputs, axis, command + scratch.feedback[LOW, axis])
        high = applied(inputs, axis, command + scratch.feedback[HIGH, axis])
        # The cast happens twice if the shield lets through an input that was cast already.
        cast = 2 * inputs.cast[axis]
        step.centre[axis], step.errors[axis] = command, cast + inputs.rounding[axis]
        step.ranges[LOW, axis], step.ranges[HIGH, axis] = low - cast, high + cast
        if inputs.choices.shape[1] and low == high:
            step.centre[axis], step.errors[axis] = low, cast
            store(step.gain, axis, zero(step.gain))


@inner
def applied(inputs: Inputs, axis: int, command: float) -> float:
    if inputs.choices.shape[1] == 0:
        return min(max(command, inputs.limits[LOW, axis]), inputs.limits[HIGH, axis])
    nearest = inputs.choices[axis, 0]
    for index in range(1, inputs.choices.shape[1]):
        if abs(inputs.choices[axis, index] - command) < abs(nearest - command):
            nearest = inputs.choices[axis, index]
    return nearest


@inner
def _inadmissible_row(inputs: Inputs, scratch: Scratch, lag: int) -> int:
    for row in range(len(inputs.rows)):
        value = 0.0
        for axis in range(len(inputs.cast)):
            value += inputs.rows[row, axis] * scratch.plan[lag, len(scratch.first_radius) + axis]
        low = inputs.limits[LOW, row] - scratch.feedback[LOW, row]
        if not low <= value <= inputs.limits[HIGH, row] - scratch.feedback[HIGH, row]:
            return row
    return -1


@inner
def is_clear_of_seams(limits: Limits, ranges: Floats) -> bool:
    for axis in range(0 if limits.repeats else len(limits.turns)):
        start, turn = limits.seams[axis], limits.turns[axis]
        if turn and not start < ranges[LOW, axis] <= ranges[HIGH, axis] < start + turn:
            return False
    return True


@inner
def _is_within_half_a_turn(limits: Limits, scratch: Scratch, lag: int) -> bool:
    """The feedback takes the short way round, which must be the way that the sets take."""
    for axis in range(len(limits.turns)):
        point, ranges = scratch.plan[lag, axis], scratch.ranges
        if (
            0
            < 0.49 * limits.turns[axis]
            <= max(ranges[HIGH, axis] - point, point - ranges[LOW, axis])
        ):
            return False
    return True


@inner
def unsafe_condition(limits: Limits, ranges: Floats) -> int:
    """A safe set's condition that may fail, the first of an obstacle that may be met, or -1."""
    for index in range(limits.ends[1]):
        if not _is_within(limits.conditions[index], ranges):
            return index
    for obstacle in range(1, limits.first_goal):
        if not is_clear_of(limits, ranges, obstacle):
            return limits.ends[obstacle]
    return -1


@inner
def is_clear_of(limits: Limits, ranges: Floats, which: int) -> bool:
    """Whether the ranges miss the interior of a set."""
    for index in range(limits.ends[which], limits.ends[which + 1]):
        condition = limits.conditions[index]
        low, high, turn = ranges[LOW, condition.row], ranges[HIGH, condition.row], condition.turn
        if turn:
            shift, pad = turn * math.floor((low - condition.high) / turn), PADDING * turn
            if low - shift > condition.high + pad and high - shift < condition.low + turn - pad:
                return True
        elif low >= condition.high or high <= condition.low:
            return True
    return False


@inner
def is_in_goal(limits: Limits, ranges: Floats) -> bool:
    for goal in range(limits.first_goal, len(limits.ends) - 1):
        inside = True
        for index in range(limits.ends[goal], limits.ends[goal + 1]):
            inside = inside and _is_within(limits.conditions[index], ranges)
        if inside:
            return True
    return False


@inner
def _is_within(condition: Any, ranges: Floats) -> bool:
    low, high = ranges[LOW, condition.row], ranges[HIGH, condition.row]
    if condition.turn:
        shift = whole_turns(low - (condition.low + condition.high) / 2, condition.turn)
        low, high = low - shift - PADDING * condition.turn, high - shift + PADDING * condition.turn
    return condition.low <= low and high <= condition.high


@inner
def _is_at_rest(pipe: Flowpipe, scratch: Scratch, rest: int) -> bool:
    """Whether every piece's set lies within the resting set: the norms of its parts add up."""
    dynamics, sets, step, norms = pipe.dynamics, scratch.sets, scratch.step, pipe.resting.norms
    n, turns, shape = len(pipe.limits.turns), pipe.limits.turns, step.adjoints
    for piece in range(len(dynamics.pieces)):
        image = zero(norms)
        for axis in range(n):
            away = entry(sets.centres, piece, axis) - pipe.resting.points[rest, axis]
            image += (away - whole_turns(away, turns[axis])) * load(norms, rest * n + axis)
        room = 1 - 1e-6 - math.sqrt(total(image * image))
        for row in range(
            piece * len(dynamics.radii), piece * len(dynamics.radii) + dynamics.constants
        ):
            image = ellipsoids.combination(sets.slopes, row, norms, rest * n, n)
            room -= math.sqrt(total(image * image))
        for ellipsoid in range(ELLIPSOIDS):
            if room >= 0 and sets.sizes[piece, ellipsoid] != 0:
                at = flow.shape_at(piece, ellipsoid, n)
                ellipsoids.transform(sets.shapes, at, norms, rest * n, n, step.spare, shape, 0)
                room -= ellipsoids.largest_radius(shape, n)
        if not room >= 0:
            return False
    return True
