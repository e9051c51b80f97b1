"""Whether sets of states are safe, and within a goal."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from safe_envs.model.periodic import shortest
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region, TaskSet
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats
from shield.verify.flowpipe.sets import Sets

_PROBES = 64


def judge(problem: Problem, sets: Sets) -> tuple[Bools, Bools]:
    """A set that lies across a seam is judged in parts. That takes formulas that repeat."""
    task = problem.task
    (safe, safe_values), *others = [
        (each.bounding_box, _values(each, sets))
        for each in (task.safe, *task.obstacles, *task.goal)
    ]
    is_safe, is_goal = (safe_values[1] <= 0).all(axis=1), np.ones(len(sets.box), dtype=np.bool_)
    for low, high, is_part, is_beyond in _parts(problem, sets.box):
        keeps = safe.contains_boxes(low, high) & (
            not (is_part & is_beyond).any() or _repeats(problem) | ~is_beyond
        )
        for box, values in others[: len(task.obstacles)]:
            keeps &= ~box.overlaps_boxes(low, high) | (values[0] >= 0).any(axis=1)
        within = [
            box.contains_boxes(low, high) & (values[1] <= 0).all(axis=1)
            for box, values in others[len(task.obstacles) :]
        ]
        is_safe &= keeps | ~is_part
        is_goal &= np.any(within, axis=0) | ~is_part
    return is_safe & np.isfinite(sets.box).all(axis=(1, 2)), is_goal


def _values(given: TaskSet, sets: Sets) -> Floats:
    """(side, set, formula): the ranges of formulas that are at most 0 within the given set."""
    if isinstance(given, Region):
        return sets.ranges(given.tape)
    if isinstance(given, Box):
        return np.zeros((2, len(sets.box), 0))
    normals, offsets = given.halfspaces
    reach, middle = sets.reach(np.tile(normals, (len(sets.box), 1, 1))), sets.centre @ normals.T
    ends = sets.box[:, :, None] * normals
    low, high = ends.min(axis=1).sum(axis=2), ends.max(axis=1).sum(axis=2)
    return np.array([np.maximum(middle - reach, low), np.minimum(middle + reach, high)]) - offsets


def _parts(problem: Problem, boxes: Floats) -> Iterator[tuple[Floats, Floats, Bools, Bools]]:
    """For each choice of turns: the boxes' parts there, wrapped; which have one; and whether it
    lies beyond a seam."""
    periods = problem.system.periods
    for turns in itertools.product((0, -1, 1), repeat=len(periods)):
        low, high = boxes[:, 0].copy(), boxes[:, 1].copy()
        for turn, (axis, start, end) in zip(turns, periods, strict=True):
            low[:, axis] = np.maximum(low[:, axis] + turn * (end - start), start)
            high[:, axis] = np.minimum(high[:, axis] + turn * (end - start), end)
        yield low, high, np.asarray(~(low > high).any(axis=1)), np.full(len(low), any(turns))


def _repeats(problem: Problem) -> bool:
    """Whether a whole turn changes nothing, at some random points."""
    system, task, rng = problem.system, problem.task, np.random.default_rng(0)
    sets, step, n = (
        (task.safe, *task.obstacles, *task.goal),
        system.step_tape,
        system.state_dimension,
    )
    boxes = problem.domain, system.inputs.bounding_box
    points = np.hstack(
        [
            *(box.sample(rng, _PROBES) for box in boxes),
            rng.uniform(step.low, step.high, (_PROBES, len(step.low))),
        ]
    )
    for axis, start, end in system.periods:
        turned = points + (end - start) * np.eye(points.shape[1])[axis]
        changes = [shortest(step.tape.at(turned) - step.tape.at(points), system.periods)]
        for each in sets:
            if isinstance(each, Region):
                changes.append(each.values(turned[:, :n]) - each.values(points[:, :n]))
            elif not isinstance(each, Box):
                changes.append(each.halfspaces[0][:, axis])
        if any((abs(change) > 1e-8).any() for change in changes):
            return False
    return True
