"""Making plans, by steering the nominal model. Each is checked as it grows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner, subroutine
from shield.methods.funnel import check
from shield.methods.funnel.check import HIGH, LOW, Funnel, Work

NO_PLAN = -1
NO_REST = -1
_STEPS_BETWEEN_RESTS = 4


class Roadmap(NamedTuple):
    """Routes between the funnel's `resting_points`, which are its nodes."""

    places: Floats  # (dimensions, nodes): coordinates in which moves cost alike in all directions.
    clearance: Floats
    following: Ints  # The next node of each route, or -1 at its end.
    last: Ints


class Styles(NamedTuple):
    """Ways to steer along the roadmap."""

    gains: Floats  # (styles, m, n)
    locators: Floats  # (styles, dimensions, n + 1): from `[z; 1]` to the place that it counts as.
    leads: Floats  # (styles, 3): the aim leads by this times the clearance; the least; the most.
    snaps: Floats  # Inputs are choices while their spread is below this share of the rounding.


class Starts(NamedTuple):
    """Boxes that cover the start box, each with a plan from its centre and a gain to track it."""

    boxes: Floats  # (boxes, side, n)
    gains: Floats
    plans: Floats  # Box `i` has the lags from `first[i]` to `first[i + 1]`.
    first: Ints
    rests: Ints


class Planner(NamedTuple):
    funnel: Funnel
    roadmap: Roadmap
    styles: Styles
    starts: Starts
    longest: int


class Query(NamedTuple):
    state: Floats
    step: int
    rung: int
    first_input: Floats  # Empty if the plan may choose it.


class Course(NamedTuple):
    """What a plan steers at: the roadmap by a `style` or, if that is -1, another plan."""

    gain: Floats
    reference: Floats
    rest: int
    style: int


class Scratch(NamedTuple):
    work: Work
    aim: Floats
    place: Floats
    offsets: Floats  # (lags, rows + 1), or no lags: how far the plans of a box lie from this one.


@subroutine
def roll_out(planner: Planner, scratch: Scratch, query: Query, course: Course) -> tuple[int, int]:
    """The last lag of a plan that passes, or `NO_PLAN`; and the point that it rests at."""
    funnel, work, offsets, rung = planner.funnel, scratch.work, scratch.offsets, query.rung
    plan, n, is_box = work.plan, len(funnel.nominal), len(offsets) > 0
    has_first = len(query.first_input) > 0
    gain, rest, node, along = course.gain, course.rest, -1, 0.0
    if course.style >= 0:
        node = _entry(planner, scratch.place, course.style, query.state)
        gain, rest = planner.styles.gains[course.style], planner.roadmap.last[node]
    may_rest = rest >= 0 and funnel.resting_radii[rung, rest] >= 0
    for axis in range(n):
        plan[0, axis] = query.state[axis]
    for lag in range(planner.longest + 1):
        check.widen(funnel, work, rung, lag)
        if is_box:
            for row in range(len(work.values)):
                work.spread[LOW, row] += offsets[lag, row]
                work.spread[HIGH, row] += offsets[lag, row]
        if lag == 0 and has_first:
            for axis in range(len(query.first_input)):
                plan[0, n + axis] = query.first_input[axis]
        else:
            if node < 0:
                for axis in range(len(scratch.aim)):
                    scratch.aim[axis] = course.reference[min(lag, len(course.reference) - 1), axis]
            elif lag <= 1 or planner.roadmap.following[node] >= 0:
                node, along = _lead(planner, scratch, course.style, lag, node, along)
            _steer(funnel, work, gain, scratch.aim, lag)
            if funnel.choices.shape[1] and course.style >= 0 and not is_box:
                _snap(funnel, work, planner.styles.snaps[course.style], lag)
        check.measure(funnel, work, lag)
        if lag == 0:
            if not check.is_within(funnel, work, 0, n):
                break
        else:
            step = query.step + lag
            if not check.is_safe(funnel, work):
                break
            if funnel.must_reach and check.is_in_goal(funnel, work):
                return lag, NO_REST
            if step >= funnel.hold_from and not check.is_in_goal(funnel, work):
                break
            if step == funnel.horizon:
                return NO_PLAN if funnel.must_reach else lag, NO_REST
            if may_rest and lag % _STEPS_BETWEEN_RESTS == 1:
                offset = offsets[lag, -1] if is_box else 0.0
                if check.is_at_rest(funnel, work, rung, lag, rest, offset):
                    for axis in range(plan.shape[1]):
                        plan[lag, axis] = funnel.resting_points[rest, axis]
                    return lag, rest
        if lag == planner.longest or not (
            (lag == 0 and has_first) or check.is_admissible(funnel, work)
        ):
            break
        check.remember(funnel, work, lag)
        check.move(funnel, plan, lag)
    return NO_PLAN, NO_REST


@inner
def _steer(funnel: Funnel, work: Work, gain: Floats, aim: Floats, lag: int) -> None:
    """The plan's input: feedback about `aim`, within what its error leaves of the inputs."""
    inputs, n = gain.shape
    for axis in range(inputs):
        row = n + axis
        command = aim[row]
        for column in range(n):
            command += gain[axis, column] * (work.plan[lag, column] - aim[column])
        command = max(command, funnel.limits[LOW, row] + work.spread[LOW, row])
        work.plan[lag, row] = min(command, funnel.limits[HIGH, row] - work.spread[HIGH, row])
    for row in range(funnel.state_rows, len(work.values)):
        if np.isinf(funnel.limits[LOW, row]) and np.isinf(funnel.limits[HIGH, row]):
            break
        value = calm = 0.0
        for axis in range(n, n + inputs):
            value += funnel.matrix[row, axis] * work.plan[lag, axis]
            calm += funnel.matrix[row, axis] * aim[axis]
        edge = max(value, funnel.limits[LOW, row] + work.spread[LOW, row])
        edge = min(edge, funnel.limits[HIGH, row] - work.spread[HIGH, row])
        # With the command at the aim there is no way to scale it, and the check decides.
        if edge != value and abs(edge - calm) < 1e6 * abs(value - calm):
            share = 0.999999 * (edge - calm) / (value - calm)
            for axis in range(n, n + inputs):
                work.plan[lag, axis] = aim[axis] + share * (work.plan[lag, axis] - aim[axis])


@inner
def _snap(funnel: Funnel, work: Work, share: float, lag: int) -> None:
    for axis in range(len(funnel.gain)):
        row = len(funnel.nominal) + axis
        if work.spread[HIGH, row] < share * funnel.rounding[axis]:
            work.plan[lag, row] = check.applied(funnel, axis, work.plan[lag, row])


@inner
def _locate(locator: Floats, state: Floats, place: Floats) -> None:
    n = locator.shape[1] - 1
    for row in range(len(place)):
        place[row] = locator[row, n]
        for axis in range(n):
            place[row] += locator[row, axis] * state[axis]


@inner
def _lead(
    planner: Planner, scratch: Scratch, style: int, lag: int, node: int, along: float
) -> tuple[int, float]:
    """Move the aim on along the route, until it is far enough ahead of the plan."""
    roadmap, leads, places = planner.roadmap, planner.styles.leads, planner.roadmap.places
    ahead = roadmap.following[node]
    if ahead >= 0:
        _locate(planner.styles.locators[style], scratch.work.plan[lag], scratch.place)
        apart = 0.0
        for axis in range(len(places)):
            at = places[axis, node] + along * (places[axis, ahead] - places[axis, node])
            apart += (at - scratch.place[axis]) ** 2
        lead = leads[style, 0] * min(roadmap.clearance[node], roadmap.clearance[ahead])
        way = min(max(lead, leads[style, 1]), leads[style, 2]) - np.sqrt(apart)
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
    points = planner.funnel.resting_points
    for axis in range(len(scratch.aim)):
        scratch.aim[axis] = points[node, axis] + along * (points[ahead, axis] - points[node, axis])
    return node, along


@inner
def _entry(planner: Planner, place: Floats, style: int, state: Floats) -> int:
    """The nearest node or, on a route, the one in whose free space the state is deepest."""
    roadmap = planner.roadmap
    _locate(planner.styles.locators[style], state, place)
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


@subroutine
def find_plan(
    planner: Planner, scratch: Scratch, query: Query, favourite: int, styles: int, other: Course
) -> tuple[int, int, int]:
    """Try so many styles, `favourite` first, and then `other` if it has a reference.

    Returns the last lag, the resting point and the style of the first plan that passes.
    """
    for turn in range(styles + (len(other.reference) > 0)):
        style = favourite if turn == 0 else turn - (turn <= favourite)
        course = Course(other.gain, other.reference, other.rest, style if turn < styles else -1)
        last, rest = roll_out(planner, scratch, query, course)
        if last != NO_PLAN:
            return last, rest, style if turn < styles else favourite
    return NO_PLAN, NO_REST, favourite


@inner
def from_nearest_start(planner: Planner, state: Floats) -> Course:
    """Along the stored plan of the box that holds the state, or else is nearest."""
    starts, limits, nearest, least = planner.starts, planner.funnel.limits, -1, np.inf
    for box in range(len(starts.rests)):
        outside = 0.0
        for axis in range(len(state)):
            below, above = starts.boxes[box, LOW, axis], starts.boxes[box, HIGH, axis]
            width = limits[HIGH, axis] - limits[LOW, axis]
            outside += max(below - state[axis], state[axis] - above, 0.0) / width
        if outside < least:
            nearest, least = box, outside
    if nearest < 0:
        return Course(planner.funnel.gain, starts.plans[:0], NO_REST, -1)
    reference = starts.plans[starts.first[nearest] : starts.first[nearest + 1]]
    return Course(starts.gains[nearest], reference, starts.rests[nearest], -1)
