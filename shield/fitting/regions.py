"""Cutting a task and its inputs to a box."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.region import Region
from safe_envs.model.sets import Box, Inequalities, Polytope
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError


def joined(*boxes: Box) -> Box:
    """Their product."""
    return Box(np.hstack([each.low for each in boxes]), np.hstack([each.high for each in boxes]))


def hull(*boxes: Box) -> Box:
    return Box(np.min([b.low for b in boxes], axis=0), np.max([b.high for b in boxes], axis=0))


def cut_to(box: Box, outer: Box) -> Box:
    """Their intersection, or else the nearest face of `outer`."""
    return Box(outer.nearest(box.low), outer.nearest(box.high))


def core_of(task: Task) -> Box:
    """What any region must hold: the start box, and the nearest part of some goal."""
    start, safe = task.initial, task.safe.bounding_box
    goals = [cut_to(each.bounding_box, safe) for each in task.goal]
    if not goals:
        return start
    goal = min(goals, key=lambda each: abs(each.nearest(start.centre) - start.centre).sum())
    # Its middle, or its nearest point where it is unbounded.
    is_bounded = np.isfinite(goal.low) & np.isfinite(goal.high)
    middle = np.where(is_bounded, goal.low, 0) / 2 + np.where(is_bounded, goal.high, 0) / 2
    point = np.where(is_bounded, middle, goal.nearest(start.centre))
    return hull(start, Box(point, point))


def task_within(task: Task, box: Box) -> Task:
    safe = task.safe
    if isinstance(safe, Region):
        return replace(task, safe=Region(safe.tape, cut_to(box, safe.box)))
    return replace(task, safe=_convex_within(safe, box, "safe set"))


def inputs_within(inputs: InputSet, box: Box) -> InputSet:
    if not isinstance(inputs, Choices):
        return _convex_within(inputs, box, "input set")
    if not (is_kept := box.contains(inputs.points)).any():
        raise InputError(f"no input is within the data, which reaches from {box.low} to {box.high}")
    return inputs if is_kept.all() else Choices(inputs.points[is_kept])


def _convex_within(whole: Box | Polytope, box: Box, what: str) -> Box | Polytope:
    outer = whole.bounding_box
    if isinstance(whole, Box):
        return cut_to(box, whole)
    if box.contains_boxes(outer.low, outer.high):
        return whole
    if (part := Inequalities(*whole.halfspaces).clipped(box)) is None:
        raise InputError(f"the {what} misses the data, which reaches from {box.low} to {box.high}")
    return part
