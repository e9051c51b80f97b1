"""The check of a plan, step by step. Every promise of the method rests on this file."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, summing

LOW, HIGH = 0, 1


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
    block: int  # The model's error is remembered by its largest size in each block of steps.
    memory: Floats  # (rows + 1, blocks · channels), oldest first. The last row is for the norm.
    recent: Floats  # (rows + 1, channels): the same for the block under way.
    norm: Floats
    resting_points: Floats  # (points, n + m)
    resting_radii: Floats  # (rungs, points): negative where a plan may not rest.
    resting_errors: Floats  # (rungs, points, channels): the model's error is below this at rest.


class Work(NamedTuple):
    """The space in which one plan is made and checked."""

    plan: Floats  # (steps + 1, n + m): `[z; v]` at each lag.
    values: Floats  # Of the rows at the plan's point.
    spread: Floats  # (side, rows): how far the true value may lie below and above that.
    past: Floats  # What whole blocks of the model's error add to each row.
    errors: Floats  # (blocks · channels)


@inner
def widen(funnel: Funnel, work: Work, rung: int, lag: int) -> None:
    """Fill `spread` for `lag`, from the errors that `remember` has noted so far."""
    channels, rows = funnel.weights.shape
    now = lag // funnel.block * channels
    if lag % funnel.block == 0:
        _recall(funnel.memory, work.errors, now, work.past)
        for channel in range(channels):
            work.errors[now + channel] = 0.0
    margin_lag = min(lag, funnel.margins.shape[1] - 1)
    for row in range(rows):
        error = work.past[row]
        if funnel.block > 1:
            for channel in range(channels):
                error += funnel.recent[row, channel] * work.errors[now + channel]
        work.spread[LOW, row] = error + funnel.margins[rung, margin_lag, LOW, row]
        work.spread[HIGH, row] = error + funnel.margins[rung, margin_lag, HIGH, row]


@summing
def _recall(memory: Floats, errors: Floats, count: int, past: Floats) -> None:
    first = memory.shape[1] - count
    for row in range(len(past)):
        answers, total = memory[row, first:], 0.0
        for entry in range(count):
            total += answers[entry] * errors[entry]
        past[row] = total


@inner
def measure(funnel: Funnel, work: Work, lag: int) -> None:
    """Fill `values` from the plan's point at `lag`."""
    size = work.plan.shape[1]
    for row in range(size):
        work.values[row] = work.plan[lag, row]
    for row in range(size, len(work.values)):
        total = 0.0
        for axis in range(size):
            total += funnel.matrix[row, axis] * work.plan[lag, axis]
        work.values[row] = total


@inner
def is_within(funnel: Funnel, work: Work, first: int, stop: int) -> bool:
    within = True
    for row in range(first, stop):
        within &= work.values[row] >= funnel.limits[LOW, row] + work.spread[LOW, row]
        within &= work.values[row] <= funnel.limits[HIGH, row] - work.spread[HIGH, row]
    return within


@inner
def is_safe(funnel: Funnel, work: Work) -> bool:
    states, size = len(funnel.nominal), work.plan.shape[1]
    if not (
        is_within(funnel, work, 0, states) and is_within(funnel, work, size, funnel.state_rows)
    ):
        return False
    for obstacle in range(len(funnel.obstacles) - 1):
        is_clear = False
        for face in range(funnel.obstacles[obstacle], funnel.obstacles[obstacle + 1]):
            row, limit = funnel.faces[face, 0], funnel.face_limits[face]
            if funnel.faces[face, 1] == HIGH:
                is_clear = work.values[row] - work.spread[LOW, row] >= limit
            else:
                is_clear = work.values[row] + work.spread[HIGH, row] <= limit
            if is_clear:
                break
        if not is_clear:
            return False
    return True


@inner
def is_admissible(funnel: Funnel, work: Work) -> bool:
    states, size = len(funnel.nominal), work.plan.shape[1]
    faces = is_within(funnel, work, funnel.state_rows, len(work.values))
    return faces and is_within(funnel, work, states, size)


@inner
def is_in_goal(funnel: Funnel, work: Work) -> bool:
    for goal in range(len(funnel.goals)):
        inside = True
        for axis in range(len(funnel.nominal)):
            inside &= work.values[axis] - work.spread[LOW, axis] >= funnel.goals[goal, LOW, axis]
            inside &= work.values[axis] + work.spread[HIGH, axis] <= funnel.goals[goal, HIGH, axis]
        if inside:
            return True
    return False


@inner
def is_at_rest(funnel: Funnel, work: Work, rung: int, lag: int, point: int, offset: float) -> bool:
    """Whether the plan, with `offset` added to its distance, may rest at `point` from `lag` on."""
    states, total = len(funnel.nominal), 0.0
    for row in range(states):
        component = 0.0
        for axis in range(states):
            away = work.plan[lag, axis] - funnel.resting_points[point, axis]
            component += funnel.norm[row, axis] * away
        total += component * component
    room = funnel.resting_radii[rung, point] - np.sqrt(total) - offset
    if not room >= 0:
        return False
    # The radius allows for errors of the resting size at every lag: only the excess counts.
    channels = len(funnel.weights)
    now = lag // funnel.block * channels
    for channel in range(channels):
        usual = funnel.resting_errors[rung, point, channel]
        room -= funnel.recent[-1, channel] * max(work.errors[now + channel] - usual, 0.0)
        for entry in range(channel, now, channels):
            room -= funnel.memory[-1, entry - now] * max(work.errors[entry] - usual, 0.0)
    return room >= 0


@inner
def remember(funnel: Funnel, work: Work, lag: int) -> None:
    """Note how large the model's error can be on the step from `lag`."""
    channels, rows = funnel.weights.shape
    now = lag // funnel.block * channels
    for row in range(rows):
        away = work.values[row] - funnel.origin[row]
        work.values[row] = max(away + work.spread[HIGH, row], work.spread[LOW, row] - away)
    for channel in range(channels):
        total = 0.0
        for row in range(rows):
            total += funnel.weights[channel, row] * work.values[row]
        work.errors[now + channel] = max(work.errors[now + channel], total)
    for axis in range(len(funnel.gain) if funnel.choices.shape[1] else 0):
        # A command that is known to lie near a choice is rounded by little.
        row, entry = len(funnel.nominal) + axis, now + channels - len(funnel.gain) + axis
        command = work.plan[lag, row]
        away = abs(command - applied(funnel, axis, command))
        away += max(work.spread[LOW, row], work.spread[HIGH, row])
        work.errors[entry] = max(work.errors[entry], min(away, funnel.rounding[axis]))


@inner
def move(funnel: Funnel, plan: Floats, lag: int) -> None:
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
