"""Covering the start box by proof: it is halved until one plan serves each piece."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats, Ints
from shield.core.work import tracked

_CORNERS_TRIED = 4


class StartPlan(NamedTuple):
    box: Box
    gain: Floats
    plan: Floats
    rest: int


class Starts(NamedTuple):
    """Boxes that cover the start box, each with a plan from its centre and a gain to track it."""

    boxes: Floats  # (boxes, side, n)
    gains: Floats
    plans: Floats  # Box `i` has the lags from `first[i]` to `first[i + 1]`.
    first: Ints
    rests: Ints

    @classmethod
    def of(cls, pieces: list[StartPlan], states: int, inputs: int, columns: int) -> Starts:
        return cls(
            np.array([[each.box.low, each.box.high] for each in pieces]).reshape(-1, 2, states),
            np.array([each.gain for each in pieces]).reshape(-1, inputs, states),
            np.concatenate([np.zeros((0, columns)), *(each.plan for each in pieces)]),
            np.cumsum([0, *(len(each.plan) for each in pieces)]),
            np.array([each.rest for each in pieces], dtype=np.int64),
        )


class BoxSearch(Protocol):
    def plan_for(self, box: Box, rung: int) -> StartPlan | None:
        """A plan that passes from every point of a safe box."""

    def in_place_of(self, box: Box, points: list[Floats], rung: int) -> list[Box]:
        """The boxes to try after this one failed; none if one of its `points` has no plan."""


def covered_start(
    task: Task, search: BoxSearch, rungs: int, tries: int
) -> tuple[list[StartPlan], int]:
    """Plans for the whole start box at the highest rung that was reached, or none and -1."""
    passes, fails, pieces, rung = -1, rungs, list[StartPlan](), rungs - 1
    while passes + 1 < fails:
        if found := _cover(task, search, rung, tries):
            passes, pieces = rung, found
        else:
            fails = rung
        rung = (passes + fails + 1) // 2 if passes >= 0 else 0
    return pieces, passes


def _cover(task: Task, search: BoxSearch, rung: int, tries: int) -> list[StartPlan]:
    if not task.is_safe(task.initial.low[None], task.initial.high[None])[0]:
        return []
    boxes, pieces, rng = [task.initial], [], np.random.default_rng(0)
    for _ in tracked(range(tries), "start box"):
        box = boxes.pop()
        # The check of a plan takes its first state as undecided.
        is_undecided = task.hold_from != 0 or task.is_goal(box.low[None], box.high[None])[0]
        if is_undecided and (piece := search.plan_for(box, rung)):
            pieces.append(piece)
        else:
            points = [box.centre, *box.sample_corners(rng, _CORNERS_TRIED)]
            if not (others := search.in_place_of(box, points, rung)):
                return []
            boxes += others
        if not boxes:
            return pieces
    return []


def halves(box: Box, effects: Floats) -> list[Box]:
    """Cut across the axis whose width, times its effect, is the largest."""
    cut = np.arange(box.dimension) == np.where(box.radius > 0, effects * box.radius, -1).argmax()
    return [
        Box(box.low, np.where(cut, box.centre, box.high)),
        Box(np.where(cut, box.centre, box.low), box.high),
    ]
