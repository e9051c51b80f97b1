"""The check of a plan, lag by lag. Every promise of the method rests on `verdict`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, inner_fastmath, short_loops
from shield.plans.backup import (
    ACCEPT,
    ACCEPT_AT_REST,
    FREE_REST,
    GO_ON,
    MEETS_HAZARD,
    MISSES_GOAL,
    NO_END,
    NO_REST,
    Query,
)
from shield.plans.hazards import NO_HAZARDS, HazardLimits, hazard_met

LOW, HIGH = 0, 1
NEVER = 2**31 - 1  # The horizon of an endless task, which neither the clock nor a plan reaches.
_STEPS_BETWEEN_RESTS = 4


class FreeRests(NamedTuple):
    """What it takes to work out a resting ball about any equilibrium. Empty if there is none."""

    # (rows, channels + 1): `H`, what a lasting error of the model adds to each row; then `a`, what
    # each unit of the ball's radius adds.
    growth: Floats
    # (channels, rows + 1): the model's lasting error, from the rows' other sizes; then a floor.
    settled: Floats
    drift: Floats  # How far from itself an equilibrium's successor may be.


NO_FREE_RESTS = FreeRests(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))


class Funnel(NamedTuple):
    """See `Rows` and `ErrorModel` for the fields that they have too."""

    nominal: Floats
    gain: Floats  # A plan is followed by `u = v + gain (x - z)`.
    matrix: Floats
    limits: Floats
    origin: Floats
    state_rows: int
    faces: Ints
    face_limits: Floats
    obstacles: Ints
    goals: Floats  # (goals, side, n)
    horizon: int
    hold_from: int  # Past the horizon if nothing is to be held.
    must_reach: bool
    choices: Floats
    rounding: Floats
    cast: Floats  # How far a float32 cast can move each input.
    weights: Floats
    # (rungs, lags, side, rows): what the noise and the disturbance add. They never fall with the
    # lag, and the last lag stands for all later ones.
    margins: Floats
    block: int  # The model's error is recorded by its largest size in each block of steps.
    # How each row answers the errors of each whole block, oldest first: (rows + 1, blocks ·
    # channels). The last row is for the norm.
    error_response: Floats
    recent_response: Floats  # (rows + 1, channels): the same for the block under way.
    norm: Floats
    resting_points: Floats  # (points, n + m)
    resting_radii: Floats  # (rungs, points): negative where a plan may not rest.
    resting_errors: Floats  # (rungs, points, channels): the model's error is below this at rest.
    # (rungs, ages, n): how far an observer's estimate is from the state, by the step. The last age
    # stands for all later ones. With no observer, the last axis of these two is empty.
    estimate_errors: Floats
    estimate_response: Floats  # (lags, rows + 1, n): how each row, and the norm, answers that.
    hazards: HazardLimits = NO_HAZARDS
    free_rests: FreeRests = NO_FREE_RESTS


class Scratch(NamedTuple):
    """The space in which one plan is made and checked."""

    plan: Floats  # (steps + 1, n + m): `[z; v]` at each lag.
    values: Floats  # Of the rows at the plan's point.
    spread: Floats  # (side, rows): how far the true value may lie below and above that.
    past: Floats  # What whole blocks of the model's error add to each row.
    errors: Floats  # (blocks · channels)
    offsets: Floats  # (lags, rows + 1), or no lags: how far the plans of a box lie from this one.
    estimate: Floats  # The estimate's error at lag 0.
    ranges: Floats  # (side, n): of the states, for hazards.
    saved: Floats  # A second `spread`, for a free rest.
    usual: Floats  # The model's error at a free rest.
    aim: Floats  # Where the search steers, which is also where it offers a free rest.
    place: Floats  # The rest are for the search.
    spare: Floats
    # The first verdict that named a limit, or GO_ON; its lag; the side of its row, or its hazard.
    refusal: Ints


@inner
def verdict(
    funnel: Funnel, scratch: Scratch, query: Query, lag: int, rest: int, longest: int
) -> int:
    """Whether the plan passes, fails or goes on at `lag`, once its error bounds are filled.

    It may end in the resting ball `rest` or, among hazards, about the scratch's `aim`. A broken
    limit is named by its row, and an obstacle by its index after the rows.
    """
    evaluate_rows(funnel, scratch, lag)
    step = query.step + lag
    if lag == 0:
        # The caller or the plan before vouches for this state, but the model needs its region.
        row = broken_row(funnel, scratch, 0, len(funnel.nominal))
        if row >= 0:
            return row
    else:
        row = unsafe_row(funnel, scratch)
        if row >= 0:
            return row
        if len(query.hazards) and first_hazard(funnel, scratch, query, lag) >= 0:
            return MEETS_HAZARD
        if funnel.must_reach and is_in_goal(funnel, scratch):
            return ACCEPT
        if step >= funnel.hold_from and not is_in_goal(funnel, scratch):
            return MISSES_GOAL
        if step == funnel.horizon:
            return MISSES_GOAL if funnel.must_reach else ACCEPT
        if rest != NO_REST and is_rest_due(lag):
            if len(query.hazards):  # The stored balls know nothing of hazards.
                if rest == FREE_REST and _may_rest_freely(funnel, scratch, query, lag):
                    return ACCEPT_AT_REST
            elif rest >= 0 and is_at_rest(funnel, scratch, query.rung, lag, rest):
                return ACCEPT_AT_REST
    if lag == longest:
        return NO_END
    is_given = lag == 0 and len(query.first_input) > 0
    row = -1 if is_given else inadmissible_row(funnel, scratch)
    return row if row >= 0 else GO_ON


@inner
def is_rest_due(lag: int) -> bool:
    return lag % _STEPS_BETWEEN_RESTS == 1


@inner
def begin_plan(funnel: Funnel, scratch: Scratch, query: Query) -> None:
    errors = funnel.estimate_errors[
        query.rung, min(query.step, funnel.estimate_errors.shape[1] - 1)
    ]
    for axis in range(len(scratch.estimate)):
        scratch.estimate[axis] = errors[axis] - query.relief[axis]


@inner
def _from_estimate(funnel: Funnel, scratch: Scratch, lag: int, row: int) -> float:
    """The most that the estimate's error at lag 0 adds to a row at `lag`."""
    total = 0.0
    for axis in range(len(scratch.estimate)):
        total += funnel.estimate_response[lag, row, axis] * scratch.estimate[axis]
    return total


@inner
def fill_error_bounds(funnel: Funnel, scratch: Scratch, rung: int, lag: int) -> None:
    """Fill `spread` for `lag`, from the model's errors so far."""
    channels, rows = funnel.weights.shape
    now = lag // funnel.block * channels
    if lag % funnel.block == 0:
        _sum_past_errors(funnel.error_response, scratch.errors, now, scratch.past)
        for channel in range(channels):
            scratch.errors[now + channel] = 0.0
    margin_lag = min(lag, funnel.margins.shape[1] - 1)
    for row in range(rows):
        error = scratch.past[row]
        if funnel.block > 1:
            for channel in range(channels):
                error += funnel.recent_response[row, channel] * scratch.errors[now + channel]
        scratch.spread[LOW, row] = error + funnel.margins[rung, margin_lag, LOW, row]
        scratch.spread[HIGH, row] = error + funnel.margins[rung, margin_lag, HIGH, row]
    if len(scratch.estimate):
        for row in range(rows):
            error = _from_estimate(funnel, scratch, lag, row)
            scratch.spread[LOW, row] += error
            scratch.spread[HIGH, row] += error
    if len(scratch.offsets):
        for row in range(rows):
            scratch.spread[LOW, row] += scratch.offsets[lag, row]
            scratch.spread[HIGH, row] += scratch.offsets[lag, row]


@inner_fastmath
def _sum_past_errors(error_response: Floats, errors: Floats, count: int, past: Floats) -> None:
    first = error_response.shape[1] - count
    for row in range(len(past)):
        answers, total = error_response[row, first:], 0.0
        for entry in range(count):
            total += answers[entry] * errors[entry]
        past[row] = total


@inner
def evaluate_rows(funnel: Funnel, scratch: Scratch, lag: int) -> None:
    """Fill `values` from the plan's point at `lag`."""
    _evaluate_rows_at(funnel, scratch.plan[lag], scratch.values)


@inner
def _evaluate_rows_at(funnel: Funnel, point: Floats, values: Floats) -> None:
    for row in range(len(point)):
        values[row] = point[row]
    for row in range(len(point), len(values)):
        total = 0.0
        for axis in range(len(point)):
            total += funnel.matrix[row, axis] * point[axis]
        values[row] = total


@inner
def broken_row(funnel: Funnel, scratch: Scratch, first: int, stop: int) -> int:
    """The first of these rows whose range is not within its limits, or -1."""
    for row in range(first, stop):
        low = funnel.limits[LOW, row] + scratch.spread[LOW, row]
        if not low <= scratch.values[row] <= funnel.limits[HIGH, row] - scratch.spread[HIGH, row]:
            return row
    return -1


@inner
def unsafe_row(funnel: Funnel, scratch: Scratch) -> int:
    row = broken_row(funnel, scratch, 0, len(funnel.nominal))
    if row >= 0:
        return row
    row = broken_row(funnel, scratch, scratch.plan.shape[1], funnel.state_rows)
    if row >= 0:
        return row
    for obstacle in range(len(funnel.obstacles) - 1):
        if not _is_clear_of(funnel, scratch, obstacle):
            return len(scratch.values) + obstacle
    return -1


@inner
def _is_clear_of(funnel: Funnel, scratch: Scratch, obstacle: int) -> bool:
    for face in range(funnel.obstacles[obstacle], funnel.obstacles[obstacle + 1]):
        row, limit = funnel.faces[face, 0], funnel.face_limits[face]
        if funnel.faces[face, 1] == HIGH:
            if scratch.values[row] - scratch.spread[LOW, row] >= limit:
                return True
        elif scratch.values[row] + scratch.spread[HIGH, row] <= limit:
            return True
    return False


@inner
def inadmissible_row(funnel: Funnel, scratch: Scratch) -> int:
    row = broken_row(funnel, scratch, funnel.state_rows, len(scratch.values))
    if row >= 0:
        return row
    return broken_row(funnel, scratch, len(funnel.nominal), scratch.plan.shape[1])


@inner
def is_in_goal(funnel: Funnel, scratch: Scratch) -> bool:
    for goal in range(len(funnel.goals)):
        inside = True
        for axis in range(len(funnel.nominal)):
            inside &= (
                scratch.values[axis] - scratch.spread[LOW, axis] >= funnel.goals[goal, LOW, axis]
            )
            inside &= (
                scratch.values[axis] + scratch.spread[HIGH, axis] <= funnel.goals[goal, HIGH, axis]
            )
        if inside:
            return True
    return False


@inner
def first_hazard(funnel: Funnel, scratch: Scratch, query: Query, lag: int) -> int:
    """The first that may harm a state in the rows' ranges by `lag`, or -1."""
    for axis in range(len(funnel.nominal)):
        scratch.ranges[LOW, axis] = scratch.values[axis] - scratch.spread[LOW, axis]
        scratch.ranges[HIGH, axis] = scratch.values[axis] + scratch.spread[HIGH, axis]
    return hazard_met(funnel.hazards, query.hazards, scratch.ranges, lag)


@inner
def is_at_rest(funnel: Funnel, scratch: Scratch, rung: int, lag: int, point: int) -> bool:
    """Whether the plan may rest at `point` from `lag` on."""
    room = funnel.resting_radii[rung, point]
    room -= distance_from(funnel, scratch, lag, funnel.resting_points[point])
    return room >= 0 and room >= _excess(funnel, scratch, lag, funnel.resting_errors[rung, point])


@inner
def distance_from(funnel: Funnel, scratch: Scratch, lag: int, point: Floats) -> float:
    """From the plan at `lag` to a point, in the resting norm."""
    offset = scratch.offsets[lag, -1] if len(scratch.offsets) else 0.0
    offset += _from_estimate(funnel, scratch, lag, len(scratch.values))
    states, total = len(funnel.nominal), 0.0
    for row in range(states):
        component = 0.0
        for axis in range(states):
            component += funnel.norm[row, axis] * (scratch.plan[lag, axis] - point[axis])
        total += component * component
    return np.sqrt(total) + offset


@inner
def _excess(funnel: Funnel, scratch: Scratch, lag: int, usual: Floats) -> float:
    """A ball allows for the `usual` errors of the model at every lag: what the others add."""
    channels, total = len(funnel.weights), 0.0
    now = lag // funnel.block * channels
    for channel in range(channels):
        recent = max(scratch.errors[now + channel] - usual[channel], 0.0)
        total += funnel.recent_response[-1, channel] * recent
        for entry in range(channel, now, channels):
            past = max(scratch.errors[entry] - usual[channel], 0.0)
            total += funnel.error_response[-1, entry - now] * past
    return total


@short_loops
def _may_rest_freely(funnel: Funnel, scratch: Scratch, query: Query, lag: int) -> bool:
    """Whether the least ball about `aim` that holds the plan keeps the task from `lag` on."""
    if len(funnel.free_rests.drift) == 0 or not _is_equilibrium(funnel, scratch.aim):
        return False
    # The ball's values and spread take the place of the plan's for a while.
    _evaluate_rows_at(funnel, scratch.aim, scratch.values)
    _fill_lasting_errors(funnel, scratch, query.rung, 0.0)
    radius = distance_from(funnel, scratch, lag, scratch.aim)
    radius += _excess(funnel, scratch, lag, scratch.usual)
    _fill_lasting_errors(funnel, scratch, query.rung, radius)
    _swap(scratch.spread, scratch.saved)
    passes = (
        unsafe_row(funnel, scratch) < 0
        and inadmissible_row(funnel, scratch) < 0
        and (len(funnel.goals) == 0 or is_in_goal(funnel, scratch))
        and first_hazard(funnel, scratch, query, funnel.horizon - query.step) < 0
    )
    _swap(scratch.spread, scratch.saved)
    evaluate_rows(funnel, scratch, lag)
    return passes


@inner
def _is_equilibrium(funnel: Funnel, point: Floats) -> bool:
    for row in range(len(funnel.nominal)):
        total = funnel.nominal[row, len(point)]
        for axis in range(len(point)):
            total += funnel.nominal[row, axis] * point[axis]
        if not abs(total - point[row]) <= funnel.free_rests.drift[row]:
            return False
    return True


@short_loops
def _fill_lasting_errors(funnel: Funnel, scratch: Scratch, rung: int, radius: float) -> None:
    """For a ball about `values`: the model's error in `usual`, and the rows' spread in `saved`."""
    growth, settled, _ = funnel.free_rests
    (channels, rows), margins = funnel.weights.shape, funnel.margins[rung, -1]
    for channel in range(channels):
        scratch.usual[channel] = settled[channel, rows]
    for row in range(rows):
        away = scratch.values[row] - funnel.origin[row]
        size = max(away + margins[HIGH, row], margins[LOW, row] - away)
        size += radius * growth[row, channels]
        for channel in range(channels):
            scratch.usual[channel] += settled[channel, row] * size
    for row in range(rows):
        error = radius * growth[row, channels]
        for channel in range(channels):
            error += growth[row, channel] * scratch.usual[channel]
        scratch.saved[LOW, row] = margins[LOW, row] + error
        scratch.saved[HIGH, row] = margins[HIGH, row] + error


@inner
def _swap(one: Floats, other: Floats) -> None:
    for side in range(2):
        for row in range(one.shape[1]):
            one[side, row], other[side, row] = other[side, row], one[side, row]


@inner
def record_model_error(funnel: Funnel, scratch: Scratch, lag: int) -> None:
    """Note how large the model's error can be on the step from `lag`."""
    channels, rows = funnel.weights.shape
    now = lag // funnel.block * channels
    for row in range(rows):
        away = scratch.values[row] - funnel.origin[row]
        scratch.values[row] = max(away + scratch.spread[HIGH, row], scratch.spread[LOW, row] - away)
    for channel in range(channels):
        total = 0.0
        for row in range(rows):
            total += funnel.weights[channel, row] * scratch.values[row]
        scratch.errors[now + channel] = max(scratch.errors[now + channel], total)
    if funnel.choices.shape[1] == 0:
        return
    for axis in range(len(funnel.gain)):
        # A command that is known to lie near a choice is rounded by little.
        row, entry = len(funnel.nominal) + axis, now + channels - len(funnel.gain) + axis
        command = scratch.plan[lag, row]
        away = abs(command - applied(funnel, axis, command))
        away += max(scratch.spread[LOW, row], scratch.spread[HIGH, row])
        scratch.errors[entry] = max(scratch.errors[entry], min(away, funnel.rounding[axis]))


@inner
def step_nominal(funnel: Funnel, plan: Floats, lag: int) -> None:
    size = plan.shape[1]
    for row in range(len(funnel.nominal)):
        total = funnel.nominal[row, size]
        for axis in range(size):
            total += funnel.nominal[row, axis] * plan[lag, axis]
        plan[lag + 1, row] = total


@inner
def applied(funnel: Funnel, axis: int, command: float) -> float:
    """The input on one axis that is applied for a command."""
    row = len(funnel.nominal) + axis
    if funnel.choices.shape[1] == 0:
        return min(max(command, funnel.limits[LOW, row]), funnel.limits[HIGH, row])
    nearest = funnel.choices[axis, 0]
    for index in range(1, funnel.choices.shape[1]):
        if abs(funnel.choices[axis, index] - command) < abs(nearest - command):
            nearest = funnel.choices[axis, index]
    return nearest
