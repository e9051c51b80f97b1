"""Flowing the stored plans: those that are held in the resting sets, and the start box's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.periodic import shortest
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.proof import INPUT_ROUNDING, Record
from shield.verify.flowpipe.sets import Sets
from shield.verify.flowpipe.task import judge
from shield.verify.geometry import are_covered


class Plan(NamedTuple):
    lags: Floats  # A held plan has one, which serves until the set is back within itself.
    rest: int
    centre: Floats  # Of the first set, which is within both an ellipsoid and a box.
    shape: Floats
    box: Floats


def check_resting_sets(problem: Problem, record: Record) -> Iterator[str]:
    resting, n = record["resting"], problem.system.state_dimension
    shapes = np.linalg.inv(resting["norms"] @ resting["norms"].swapaxes(1, 2))
    for rung in np.unique(resting["rungs"]):
        own, plans = np.flatnonzero(resting["rungs"] == rung).tolist(), []
        for index in own:
            point, reach = resting["points"][index], np.sqrt(np.diag(shapes[index]))
            box = point[:n] + reach * [[-1], [1]]
            plans.append(Plan(point[None], index, point[:n], shapes[index], box))
        splits = record["witnesses"]["resting_splits"]
        for index, fault in plan_faults(problem, record, plans, rung, splits, is_held=True):
            yield f"resting set {own[index]} {fault}"


def check_starts(problem: Problem, record: Record) -> Iterator[str]:
    starts, task, plans = record["starts"], problem.task, []
    if record["start_rung"] < 0:
        return
    boxes = starts["boxes"]
    if not are_covered(boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0), boxes):
        yield "the stored boxes leave a hole in the start box"
    for index, (low, high) in enumerate(boxes):
        if not task.is_safe(low[None], high[None])[0]:
            yield f"start box {index} holds unsafe states"
        elif task.hold_from == 0 and not task.is_goal(low[None], high[None])[0]:
            yield f"start box {index} is not within the goal that must be held from the start"
        shape = np.count_nonzero(high - low) * np.diag(np.square(high - low)) / 4
        lags = starts["plans"][starts["first"][index] : starts["first"][index + 1]]
        plans.append(Plan(lags, starts["rests"][index], (low + high) / 2, shape, boxes[index]))
    for index, fault in plan_faults(
        problem, record, plans, record["start_rung"], record["flow"]["splits"]
    ):
        yield f"the plan of start box {index} {fault}"


def plan_faults(
    problem: Problem,
    record: Record,
    plans: Sequence[Plan],
    rung: int,
    splits: Sequence[int],
    is_held: bool = False,
    step: int = 0,
) -> Iterator[tuple[int, str]]:
    """What is wrong with each plan that fails. A held one may be entered at any step."""
    task, n, periods = problem.task, problem.system.state_dimension, problem.system.periods
    first = tuple(np.array(each) for each in list(zip(*plans, strict=True))[2:])
    sets, live = Sets(problem, record, splits, rung, first), np.arange(len(plans))  # type: ignore[arg-type]
    lasts = np.array([task.horizon if is_held else len(each.lags) - 1 for each in plans])
    rests = np.array([each.rest for each in plans])

    def all_pieces(holds: Bools) -> Bools:
        return np.asarray(holds.reshape(-1, sets.pieces).all(axis=1))

    for lag in range(lasts.max() + 1):
        points = np.array([plans[i].lags[min(lag, len(plans[i].lags) - 1)] for i in live.tolist()])
        points = points.repeat(sets.pieces, axis=0)
        shift = sets.centre - points[:, :n] - shortest(sets.centre - points[:, :n], periods)
        sets.centre, sets.box = sets.centre - shift, sets.box - shift[:, None]
        sets.cut_box()
        is_safe, is_goal = map(all_pieces, judge(problem, sets))
        is_checked, is_last = is_held or lag > 0, lasts[live] == lag
        must_hold = task.hold_from is not None and (is_held or step + lag >= task.hold_from)
        has_ended = np.full(len(live), step + lag == task.horizon and not task.endless)
        if task.ends_at_goal:
            has_ended = is_goal & (step + lag <= task.horizon and not is_held)
        elif lag and (is_held or is_last.any()):
            has_ended |= _are_at_rest(record, sets, rests[live], points, rung)
        has_ended &= is_last | is_held
        inputs, is_admissible = _inputs(problem, record, sets, points)
        faults = {
            "may be unsafe": ~is_safe & is_checked,
            "may leave the goal": ~is_goal & (must_hold and is_checked),
            "does not end well": is_last & ~has_ended,
            "may ask for an input that is not admissible": ~has_ended & ~all_pieces(is_admissible),
        }
        goes_on = ~has_ended
        for index in np.flatnonzero(np.any(list(faults.values()), axis=0)):
            goes_on[index] = False
            yield (
                live[index],
                next(f"{text} at lag {lag}" for text in faults if faults[text][index]),
            )
        if not goes_on.any():
            return
        sets.advance(lag, *inputs)
        sets.keep(goes_on)
        live = live[goes_on]


def _are_at_rest(record: Record, sets: Sets, rests: Ints, points: Floats, rung: int) -> Bools:
    """Whether each plan's sets are within its resting set, whose own lag the plan then holds."""
    resting, own = record["resting"], rests.repeat(sets.pieces)
    if not len(resting["rungs"]):
        return np.zeros(len(rests), dtype=np.bool_)
    radii = sets.radius(resting["norms"][own].swapaxes(1, 2), sets.centre - points[:, : sets.n])
    holds = (
        (own >= 0)
        & (resting["rungs"][own] >= rung)
        & (resting["points"][own] == points).all(axis=1)
    )
    return np.asarray((holds & (radii <= 1)).reshape(-1, sets.pieces).all(axis=1))


def _inputs(
    problem: Problem, record: Record, sets: Sets, points: Floats
) -> tuple[tuple[Floats, Floats, Floats, Floats], Bools]:
    """The arguments of `Sets.advance`, and whether each set's commands are admissible."""
    inputs, n = problem.system.inputs, sets.n
    gains, box = record["flow"]["gains"][points[:, -1].astype(np.int64)], inputs.bounding_box
    centres = points[:, n:-1] + np.einsum("bmn,bn->bm", gains, sets.centre - points[:, :n])
    ranges = centres + np.array([-1, 1])[:, None, None] * sets.reach(gains)
    # The search steers right up to the inputs' limits, in another order of sums.
    cast, slack = 2 * INPUT_ROUNDING * box.extent, 1e-9 * box.extent
    is_near = np.ones(len(points), dtype=np.bool_)
    for axis, start, end in problem.system.periods:
        is_near &= abs(sets.box[..., axis] - points[:, axis, None]).max(axis=1) < (end - start) / 2
    if not isinstance(inputs, Choices):
        normals, offsets = inputs.halfspaces
        highest = centres @ normals.T + sets.reach(normals @ gains)
        fits = (highest <= offsets + abs(normals) @ slack).all(axis=1)
        ranges = np.array([box.nearest(ranges[0]) - cast, box.nearest(ranges[1]) + cast])
        return (centres, gains, np.tile(cast, (len(points), 1)), ranges), fits & is_near
    rounding = np.array([np.diff(np.unique(each)).max(initial=0.0) / 2 for each in inputs.points.T])
    fits = (
        (ranges[0] >= box.low - rounding - slack) & (ranges[1] <= box.high + rounding + slack)
    ).all(axis=1)
    cast = 2 * abs(inputs.points.astype(np.float32) - inputs.points).max(axis=0)
    # As in the kernels, a choice is taken for certain only if it is so for all of a plan's pieces.
    hull = np.nan_to_num(ranges).reshape(2, -1, sets.pieces, len(cast))
    low, high = (
        inputs.nearest(each).repeat(sets.pieces, axis=0)
        for each in (hull[0].min(axis=1), hull[1].max(axis=1))
    )
    is_open = low != high
    errors, ranges = cast + is_open * rounding, np.array([low - cast, high + cast])
    return (
        np.where(is_open, centres, low),
        gains * is_open[..., None],
        errors,
        ranges,
    ), fits & is_near
