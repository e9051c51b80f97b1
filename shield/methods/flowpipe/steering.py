"""Making a plan, by steering the middle of the sets. No proof rests on how it is steered."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, short_loops
from shield.methods.flowpipe import check, flow, taylor
from shield.methods.flowpipe.check import Flowpipe, Scratch
from shield.methods.flowpipe.flow import BACKUPS, HIGH, LOW, STEP
from shield.methods.flowpipe.limits import Inputs, Limits
from shield.methods.flowpipe.vectors import Matrix, entry, load, set_entry, total, zero
from shield.plans.backup import (
    ACCEPT,
    ACCEPT_AT_REST,
    GO_ON,
    MEETS_HAZARD,
    NO_END,
    NO_PLAN,
    NO_REST,
    Query,
)
from shield.plans.hazards import hazard_met

NO_BACKUP = -1
_SNAP = 0.5  # A command is made a choice while the feedback is below this share of the rounding.


class BackupControllers(NamedTuple):
    """Each begins at the nearest of its aims, and steers by saturated feedback about them."""

    first: Ints  # Controller `i` has the aims from `first[i]` to `first[i + 1]`.
    norms: Matrix  # (controllers · n): the columns of the norm that says which is nearest.
    pulls: Floats  # From 0, always the first aim, to 1, the one nearest to the state itself.
    backups: Ints  # Which of the user's functions steers instead, or NO_BACKUP.
    aims: Floats  # One lag of a plan each.
    steering: Ints  # Each aim's gain for steering. The one in its lag is for the feedback.
    following: Ints  # The aim at the next lag.


@short_loops
def roll_out(
    planner: Any, scratch: Scratch, query: Query, controller: int, reference: Floats
) -> tuple[int, int]:
    """The last lag of a plan that passes, or `NO_PLAN`; and the set that it rests in.

    The plan is `scratch.plan` if that is given; else the controller's; or, if that is -1, it tracks
    `reference`.
    """
    pipe, controllers, plan, given = (
        planner.pipe,
        planner.controllers,
        scratch.plan,
        scratch.given[0],
    )
    dynamics, n, aim = pipe.dynamics, len(query.state), 0
    if controller >= 0:
        aim = first_aim(controllers, controller, pipe.limits.turns, query.state, scratch.step.about)
    flow.begin(dynamics, scratch.sets, query.state, scratch.first_shape, scratch.first_radius)
    for lag in range(planner.longest + 1):
        at = min(lag, given - 1) if given else lag
        if not given:
            _place(pipe, scratch, query, lag)
        if not check.fill_ranges(dynamics, pipe.limits.turns, scratch, plan[at]):
            break
        for axis in range(n if lag < len(scratch.boxes) else 0):
            scratch.boxes[lag, LOW, axis] = scratch.ranges[LOW, axis]
            scratch.boxes[lag, HIGH, axis] = scratch.ranges[HIGH, axis]
        rest, backup = scratch.given[1] if at == given - 1 else NO_REST, NO_BACKUP
        if not given:
            if controller >= 0:
                target, gain = controllers.aims[aim], controllers.steering[aim]
                aim, backup = controllers.following[aim], controllers.backups[controller]
            else:
                target = reference[min(lag, len(reference) - 1)]
                gain = int(target[-1])
            _command(pipe, scratch, lag, target, gain, backup)
            if len(query.hazards):
                if controller >= 0 and backup == NO_BACKUP:
                    _stop_here(pipe.limits, pipe.gains[gain], target, plan[lag])
            elif lag % 2:
                rest = _nearest_rest(pipe, plan[lag], query.rung)
        check.fill_feedback(pipe, scratch, at)
        if lag == 0 and len(query.first_input):
            for axis in range(len(query.first_input)):
                plan[0, n + axis] = query.first_input[axis]
        elif not given:
            _saturate(pipe.inputs, scratch, plan[lag, n:])
        verdict = check.verdict(pipe, scratch, query, lag, at, rest, planner.longest)
        if verdict == ACCEPT:
            return lag, NO_REST
        if verdict == ACCEPT_AT_REST:
            for column in range(0 if given else plan.shape[1]):
                plan[lag, column] = pipe.resting.points[rest, column]
            return lag, rest
        if verdict != GO_ON or not _advance(planner, scratch, query, lag, at):
            _note_refusal(pipe.limits, scratch, query, verdict, lag)
            break
    return NO_PLAN, NO_REST


@inner
def _note_refusal(limits: Limits, scratch: Scratch, query: Query, verdict: int, lag: int) -> None:
    """An input's limit is left out: some limit of the state lies behind it."""
    if scratch.refusal[0] == GO_ON and verdict != NO_END and verdict < len(limits.conditions):
        scratch.refusal[0], scratch.refusal[1] = verdict, lag
        if verdict == MEETS_HAZARD:
            scratch.refusal[2] = hazard_met(limits.hazards, query.hazards, scratch.ranges, lag)
        elif verdict >= 0:
            condition = limits.conditions[verdict]
            scratch.refusal[2] = (
                HIGH if scratch.ranges[HIGH, condition.row] > condition.high else LOW
            )


@inner
def _advance(planner: Any, scratch: Scratch, query: Query, lag: int, at: int) -> bool:
    dynamics = planner.pipe.dynamics
    check.fill_inputs(planner.pipe.inputs, scratch, at)
    for piece in range(len(dynamics.pieces)):
        scratch.work[0] += 1
        scratch.work[1] += 1
        if planner.is_nominal:
            _advance_centre(dynamics, scratch, piece, query.rung)
        elif not flow.advance(
            dynamics, scratch.sets, piece, scratch.expansion, scratch.step, query.rung, lag
        ):
            return False
    return True


@inner
def _advance_centre(dynamics: flow.Dynamics, scratch: Scratch, piece: int, rung: int) -> None:
    sets, slots, n, m = (
        scratch.sets,
        scratch.expansion.slots,
        len(scratch.first_radius),
        len(scratch.step.centre),
    )
    for axis in range(n):
        slots[axis].value = entry(sets.centres, piece, axis)
    for axis in range(m):
        slots[n + axis].value = scratch.step.centre[axis]
    for index in range(len(dynamics.radii)):
        slots[n + m + index].value = dynamics.pieces[piece, index]
    taylor.evaluate(dynamics.program, slots, STEP)
    for axis in range(n):
        value = slots[dynamics.program.outputs[axis]].value + dynamics.drifts[rung, axis]
        set_entry(sets.centres, piece, axis, value)
        sets.boxes[piece, LOW, axis] = sets.boxes[piece, HIGH, axis] = value


@inner
def _place(pipe: Flowpipe, scratch: Scratch, query: Query, lag: int) -> None:
    """The plan's point is the mean of the pieces' centres."""
    limits, pieces = pipe.limits, len(pipe.dynamics.pieces)
    for axis in range(len(query.state)):
        mean = 0.0
        for piece in range(pieces):
            mean += entry(scratch.sets.centres, piece, axis) / pieces
        mean -= check.whole_turns(
            mean - limits.seams[axis] - limits.turns[axis] / 2, limits.turns[axis]
        )
        scratch.plan[lag, axis] = mean if lag else query.state[axis]


@inner
def _command(
    pipe: Flowpipe, scratch: Scratch, lag: int, target: Floats, gain: int, backup: int
) -> None:
    point, (m, n) = scratch.plan[lag], pipe.gains.shape[1:]
    point[-1] = target[-1]
    if backup == NO_BACKUP:
        feedback(pipe.limits, pipe.gains[gain], target, point, point[n:])
        return
    program, slots = pipe.dynamics.program, scratch.expansion.slots
    for axis in range(n):
        slots[axis].value = point[axis]
    taylor.evaluate(program, slots, BACKUPS)
    for axis in range(m):
        point[n + axis] = slots[
            program.outputs[program.sections[BACKUPS, 1] + backup * m + axis]
        ].value


@inner
def _stop_here(limits: Limits, gain: Floats, target: Floats, point: Floats) -> None:
    """Unless there is a goal to make for, take the target's pull on the hazards' axes back out of
    the point's commands."""
    m, n = gain.shape
    for index in range(
        len(limits.hazards.axes) if limits.first_goal == len(limits.ends) - 1 else 0
    ):
        column = limits.hazards.axes[index]
        for axis in range(m):
            point[n + axis] -= gain[axis, column] * (point[column] - target[column])


@inner
def feedback(limits: Limits, gain: Floats, about: Floats, state: Floats, commands: Floats) -> None:
    m, n = gain.shape
    for axis in range(m):
        command = about[n + axis]
        for column in range(n):
            away = state[column] - about[column]
            command += gain[axis, column] * (away - check.whole_turns(away, limits.turns[column]))
        commands[axis] = command


@inner
def _saturate(inputs: Inputs, scratch: Scratch, commands: Floats) -> None:
    """Bring the commands within what the feedback leaves of the inputs."""
    m, spread = len(inputs.cast), scratch.feedback
    for axis in range(m):
        command = max(commands[axis], inputs.limits[LOW, axis] - spread[LOW, axis])
        commands[axis] = min(command, inputs.limits[HIGH, axis] - spread[HIGH, axis])
        if max(-spread[LOW, axis], spread[HIGH, axis]) < _SNAP * inputs.rounding[axis]:
            commands[axis] = check.applied(inputs, axis, commands[axis])
    for row in range(m, len(inputs.rows)):
        value = middle = 0.0
        for axis in range(m):
            value += inputs.rows[row, axis] * commands[axis]
            middle += inputs.rows[row, axis] * inputs.centre[axis]
        edge = inputs.limits[HIGH, row] - spread[HIGH, row]
        if middle < edge < value:
            share = 0.999999 * (edge - middle) / (value - middle)
            for axis in range(m):
                commands[axis] = inputs.centre[axis] + share * (
                    commands[axis] - inputs.centre[axis]
                )


@inner
def first_aim(
    controllers: BackupControllers, controller: int, turns: Floats, state: Floats, place: Matrix
) -> int:
    first, n = controllers.first[controller], len(state)
    for axis in range(n):
        middle = controllers.aims[first, axis]
        set_entry(place, 0, axis, middle + controllers.pulls[controller] * (state[axis] - middle))
    nearest, least = first, np.inf
    for aim in range(first, controllers.first[controller + 1]):
        image = zero(place)
        for axis in range(n):
            away = entry(place, 0, axis) - controllers.aims[aim, axis]
            away -= check.whole_turns(away, turns[axis])
            image += away * load(controllers.norms, controller * n + axis)
        square = total(image * image)
        if square < least:
            nearest, least = aim, square
    return nearest


@inner
def _nearest_rest(pipe: Flowpipe, state: Floats, rung: int) -> int:
    """The resting set in which the state is deepest, if it is in any."""
    resting, turns, nearest, least = pipe.resting, pipe.limits.turns, NO_REST, 1.0
    for rest in range(len(resting.rungs)):
        image = zero(resting.norms)
        for axis in range(len(turns)):
            away = state[axis] - resting.points[rest, axis]
            away -= check.whole_turns(away, turns[axis])
            image += away * load(resting.norms, rest * len(turns) + axis)
        square = total(image * image)
        if square < least and resting.rungs[rest] >= rung:
            nearest, least = rest, square
    return nearest
