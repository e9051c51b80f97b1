"""The task and the inputs as the check reads them.

A **row** is a state, or an output of the program's section of limits. Each of the task's sets is
some conditions, each of which holds one row between two numbers.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region, TaskSet
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.proof import INPUT_ROUNDING, ROUNDING
from shield.methods.flowpipe.program import Builder, Linear, constant, record_type
from shield.plans.hazards import HazardLimits

_NEVER = 2**31
_CONDITION = record_type(row="i8", low="f8", high="f8", turn="f8")  # No period: a turn of 0.


class Limits(NamedTuple):
    conditions: Any
    ends: Ints  # Set `i` has the conditions from `ends[i]` on: the safe set, obstacles, goals.
    first_goal: int
    horizon: int
    hold_from: int
    must_reach: bool
    seams: Floats  # Where each periodic axis's range begins.
    turns: Floats
    repeats: bool  # Whether the formulas are periodic, so that a set may lie across a seam.
    hazards: HazardLimits


class Inputs(NamedTuple):
    rows: Floats  # The axes, then the faces.
    limits: Floats  # (side, rows): of a command. That to a choice may be a rounding beyond it.
    choices: Floats  # (m, count): the values of each input, or no columns if they are not finite.
    rounding: Floats  # How far the nearest choice is from a command.
    cast: Floats  # How far a float32 cast can move an input.
    centre: Floats


def task_limits(problem: Problem, builder: Builder) -> Limits:
    """Adds the section of limits to `builder`. `repeats` is left false."""
    task, n = problem.task, problem.system.state_dimension
    seams, turns, outputs = np.zeros(n), np.zeros(n), list[Linear]()
    ranges = np.repeat([[-np.inf], [np.inf]], n, axis=1)
    for axis, low, high in problem.system.periods:
        seams[axis], turns[axis], ranges[:, axis] = low, high - low, (low, high)

    def conditions(given: TaskSet, sign: float) -> list[tuple[int, float, float, float]]:
        """`sign` rounds the faces outwards (1) or inwards (-1)."""
        box, found = given.bounding_box, []
        for axis, (low, high) in enumerate(np.clip([box.low, box.high], *ranges).T):
            if low > ranges[0, axis] or high < ranges[1, axis]:
                found.append((axis, low, high, turns[axis]))
        for output in _formulas(given, builder, n, sign * problem.domain.extent):
            found.append((n + len(outputs), -np.inf, 0.0, 0.0))
            outputs.append(output)
        return found

    sets = [conditions(task.safe, -1.0), *(conditions(each, 1.0) for each in task.obstacles)]
    goals = [conditions(each, -1.0) for each in task.goal]
    sets += goals + _joined_at_seams(goals, ranges)
    builder.end_section(outputs)
    return Limits(
        np.array([each for some in sets for each in some], dtype=_CONDITION),
        np.cumsum([0, *map(len, sets)]),
        1 + len(task.obstacles),
        _NEVER if task.endless else task.horizon,
        _NEVER if task.hold_from is None else task.hold_from,
        task.ends_at_goal,
        seams,
        turns,
        False,
        HazardLimits.of(task.hazards),
    )


def _formulas(given: TaskSet, builder: Builder, n: int, extent: Floats) -> list[Linear]:
    if isinstance(given, Region):
        return builder.run(given.tape, builder.variables[:n])
    faces = []
    for normal, offset in () if isinstance(given, Box) else zip(*given.halfspaces, strict=True):
        face = constant(-offset - ROUNDING * np.abs(normal) @ extent)
        for axis in np.flatnonzero(normal):
            face = face.plus(builder.variables[axis].times(normal[axis]))
        faces.append(face)
    return faces


def _joined_at_seams(goals: list[list[Any]], ranges: Floats) -> list[list[Any]]:
    """A goal across a seam comes as two boxes, and no set about the seam would lie in either."""
    at_seam = [
        goal
        for goal in goals
        if any(turn and {*ends} & {*ranges[:, row]} for row, *ends, turn in goal)
    ]
    joined = []
    for one, other in itertools.permutations(at_seam, 2):
        apart = [(a, b) for a, b in itertools.zip_longest(one, other) if a != b]
        if len(apart) == 1 and None not in apart[0]:
            (row, low, end, turn), (other_row, start, high, _) = apart[0]
            if turn and row == other_row and (start, end) == tuple(ranges[:, row]):
                joined.append([(row, low, high + turn, turn) if a not in other else a for a in one])
    return joined


def input_limits(problem: Problem) -> Inputs:
    inputs = problem.system.inputs
    box = inputs.bounding_box
    rows, low, high = np.eye(box.dimension), box.low, box.high
    choices, rounding = np.zeros((box.dimension, 0)), np.zeros(box.dimension)
    cast = INPUT_ROUNDING * box.extent
    if isinstance(inputs, Choices):
        choices, rounding = inputs.by_axis
        low, high = low - rounding, high + rounding
        cast = np.abs(choices.astype(np.float32) - choices).max(axis=1)
    elif not isinstance(inputs, Box):
        normals, offsets = inputs.halfspaces
        rows, low = np.vstack([rows, normals]), np.append(low, np.full(len(offsets), -np.inf))
        high = np.append(high, offsets - ROUNDING * np.abs(normals) @ box.extent)
    return Inputs(rows, np.array([low, high]), choices, rounding, cast, np.array(inputs.centre))
