"""Making a plan, by steering the nominal model. No proof rests on this file."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, never_inlined
from shield.methods.funnel import check
from shield.methods.funnel.check import HIGH, LOW, Funnel, Scratch
from shield.plans.backup import (
    ACCEPT,
    ACCEPT_AT_REST,
    FREE_REST,
    GO_ON,
    MEETS_HAZARD,
    NO_END,
    NO_PLAN,
    NO_REST,
    Query,
)

# A plan that has come this near to a standstill, and still may not rest there, is given up.
_SETTLED = 0.05


class Roadmap(NamedTuple):
    """Routes between the funnel's `resting_points`, which are its nodes."""

    places: Floats  # (dimensions, nodes): coordinates in which moves cost alike in all directions.
    clearance: Floats
    following: Ints  # The next node of each route, or -1 at its end.
    last: Ints


class BackupControllers(NamedTuple):
    """LQR gains, clipped to the inputs, whose aim moves along the roadmap."""

    gains: Floats  # (controllers, m, n)
    locators: Floats  # (controllers, dimensions, n + 1): from `[z; 1]` to its place on the roadmap.
    leads: (
        Floats  # (controllers, 3): the aim's lead for each unit of clearance; its least; its most.
    )
    snaps: Floats  # Inputs are choices while their spread is below this share of the rounding.


class SteeringTarget(NamedTuple):
    """The roadmap, under a `controller`; or, if that is -1, a `reference` plan under `gain`."""

    gain: Floats
    reference: Floats
    rest: int
    controller: int


@never_inlined
def roll_out(
    planner: Any, scratch: Scratch, query: Query, target: SteeringTarget
) -> tuple[int, int]:
    """The last lag of a plan that passes, or `NO_PLAN`; and the point that it rests at."""
    funnel, roadmap, controllers = planner.funnel, planner.roadmap, planner.controllers
    plan, n, (gain, reference, rest, controller) = scratch.plan, len(query.state), target
    node, along, furthest = -1, 0.0, 0.0
    # Among hazards a controller stops where it can, unless it must make for a goal.
    stops = controller >= 0 and len(query.hazards) > 0 and len(funnel.goals) == 0
    if stops:
        gain = controllers.gains[controller]
    elif controller >= 0:
        node = _entry(roadmap, controllers.locators[controller], query.state, scratch.place)
        gain, rest = controllers.gains[controller], roadmap.last[node]
    if len(query.hazards):
        rest = FREE_REST
    elif rest >= 0 and funnel.resting_radii[query.rung, rest] < 0:
        rest = NO_REST
    snaps = funnel.choices.shape[1] > 0 and controller >= 0 and len(scratch.offsets) == 0
    for axis in range(n):
        plan[0, axis] = query.state[axis]
    check.begin_plan(funnel, scratch, query)
    for lag in range(planner.longest + 1):
        check.fill_error_bounds(funnel, scratch, query.rung, lag)
        if lag == 0 and len(query.first_input) > 0:
            for axis in range(len(query.first_input)):
                plan[0, n + axis] = query.first_input[axis]
        else:
            if stops:
                _locate(controllers.locators[controller], plan[lag], scratch.place)
                _locate(planner.equilibria, scratch.place, scratch.aim)
            elif node < 0:
                for axis in range(len(scratch.aim)):
                    scratch.aim[axis] = reference[min(lag, len(reference) - 1), axis]
            elif lag <= 1 or roadmap.following[node] >= 0:
                node, along = _lead(
                    roadmap, controllers, controller, plan[lag], scratch.place, node, along
                )
                _aim_at(funnel.resting_points, node, roadmap.following[node], along, scratch.aim)
            _steer(funnel, scratch, gain, scratch.aim, lag)
            if snaps:
                _snap(funnel, scratch, controllers.snaps[controller], lag)
        verdict = check.verdict(funnel, scratch, query, lag, rest, planner.longest)
        if verdict == ACCEPT:
            return lag, NO_REST
        if verdict == ACCEPT_AT_REST:
            for axis in range(plan.shape[1]):
                plan[lag, axis] = (
                    scratch.aim[axis] if rest < 0 else funnel.resting_points[rest, axis]
                )
            return lag, rest
        if verdict != GO_ON:
            _note_refusal(funnel, scratch, query, verdict, lag)
            break
        if stops and len(funnel.free_rests.drift) and check.is_rest_due(lag):
            distance = check.distance_from(funnel, scratch, lag, scratch.aim)
            furthest = max(furthest, distance)
            if distance < _SETTLED * furthest:
                break
        check.record_model_error(funnel, scratch, lag)
        check.step_nominal(funnel, plan, lag)
    return NO_PLAN, NO_REST


@inner
def _note_refusal(funnel: Funnel, scratch: Scratch, query: Query, verdict: int, lag: int) -> None:
    """For `explain`. An input's limit is left out: some limit of the state lies behind it."""
    rows, size = funnel.matrix.shape
    is_input = len(funnel.nominal) <= verdict < size or funnel.state_rows <= verdict < rows
    if scratch.refusal[0] == GO_ON and verdict != NO_END and not is_input:
        scratch.refusal[0], scratch.refusal[1] = verdict, lag
        if verdict == MEETS_HAZARD:
            scratch.refusal[2] = check.first_hazard(funnel, scratch, query, lag)
        elif 0 <= verdict < rows:
            highest = funnel.limits[HIGH, verdict] - scratch.spread[HIGH, verdict]
            scratch.refusal[2] = HIGH if scratch.values[verdict] > highest else LOW


@inner
def _steer(funnel: Funnel, scratch: Scratch, gain: Floats, aim: Floats, lag: int) -> None:
    """The plan's input: feedback about `aim`, within what its error leaves of the inputs."""
    inputs, n = gain.shape
    for axis in range(inputs):
        row = n + axis
        command = aim[row]
        for column in range(n):
            command += gain[axis, column] * (scratch.plan[lag, column] - aim[column])
        command = max(command, funnel.limits[LOW, row] + scratch.spread[LOW, row])
        scratch.plan[lag, row] = min(command, funnel.limits[HIGH, row] - scratch.spread[HIGH, row])
    for row in range(funnel.state_rows, len(scratch.values)):
        if np.isinf(funnel.limits[LOW, row]) and np.isinf(funnel.limits[HIGH, row]):
            break
        value = at_aim = 0.0
        for axis in range(n, n + inputs):
            value += funnel.matrix[row, axis] * scratch.plan[lag, axis]
            at_aim += funnel.matrix[row, axis] * aim[axis]
        edge = max(value, funnel.limits[LOW, row] + scratch.spread[LOW, row])
        edge = min(edge, funnel.limits[HIGH, row] - scratch.spread[HIGH, row])
        # With the command at the aim there is no way to scale it, and the check decides.
        if edge != value and abs(edge - at_aim) < 1e6 * abs(value - at_aim):
            share = 0.999999 * (edge - at_aim) / (value - at_aim)
            for axis in range(n, n + inputs):
                scratch.plan[lag, axis] = aim[axis] + share * (scratch.plan[lag, axis] - aim[axis])


@inner
def _snap(funnel: Funnel, scratch: Scratch, share: float, lag: int) -> None:
    for axis in range(len(funnel.gain)):
        row = len(funnel.nominal) + axis
        if scratch.spread[HIGH, row] < share * funnel.rounding[axis]:
            scratch.plan[lag, row] = check.applied(funnel, axis, scratch.plan[lag, row])


@inner
def _locate(locator: Floats, state: Floats, place: Floats) -> None:
    n = locator.shape[1] - 1
    for row in range(len(place)):
        place[row] = locator[row, n]
        for axis in range(n):
            place[row] += locator[row, axis] * state[axis]


@inner
def _lead(
    roadmap: Roadmap,
    controllers: BackupControllers,
    controller: int,
    state: Floats,
    place: Floats,
    node: int,
    along: float,
) -> tuple[int, float]:
    """Move the aim on along the route, until it is far enough ahead of the plan."""
    leads, places, ahead = controllers.leads[controller], roadmap.places, roadmap.following[node]
    if ahead >= 0:
        _locate(controllers.locators[controller], state, place)
        apart = 0.0
        for axis in range(len(places)):
            at = places[axis, node] + along * (places[axis, ahead] - places[axis, node])
            apart += (at - place[axis]) ** 2
        lead = leads[0] * min(roadmap.clearance[node], roadmap.clearance[ahead])
        way = min(max(lead, leads[1]), leads[2]) - np.sqrt(apart)
        while way > 0 and ahead >= 0:
            length = 0.0
            for axis in range(len(places)):
                length += (places[axis, ahead] - places[axis, node]) ** 2
            length = np.sqrt(length)
            if way < (1 - along) * length:
                along += way / length
                break
            way -= (1 - along) * length
            node, ahead, along = ahead, roadmap.following[ahead], 0.0
    return node, along


@inner
def _aim_at(points: Floats, node: int, ahead: int, along: float, aim: Floats) -> None:
    for axis in range(len(aim)):
        aim[axis] = points[node, axis] + along * (points[ahead, axis] - points[node, axis])


@inner
def _entry(roadmap: Roadmap, locator: Floats, state: Floats, place: Floats) -> int:
    """The nearest node or, on a route, the one in whose free space the state is deepest."""
    _locate(locator, state, place)
    node, least = 0, np.inf
    for other in range(len(roadmap.last)):
        apart = 0.0
        for axis in range(len(place)):
            apart += (roadmap.places[axis, other] - place[axis]) ** 2
        if roadmap.following[other] >= 0:
            apart -= 0.25 * roadmap.clearance[other] ** 2
        if apart < least:
            node, least = other, apart
    return node
