"""Covering the start box by proof: a plan is checked from all of a box at once."""

from __future__ import annotations

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.methods.flowpipe.given import Checker
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.planner import Planner
from shield.methods.flowpipe.taylor import PADDING
from shield.plans import starts
from shield.plans.backup import NO_PLAN
from shield.plans.starts import StartPlan, Starts, halves

_MOST_TRIES = 600
_SPARE = 1.02  # A larger box is proven than is used, so that `verify` need not be as tight.


def with_starts(model: Model, planner: Planner, work: float) -> Planner:
    """With plans for the whole start box, at the highest rung that the `work` reaches."""
    search, rungs = _Search(model, planner, work), len(model.noise.bounds)
    pieces, rung = starts.covered_start(model.problem.task, search, rungs, _MOST_TRIES)
    covered = Starts.of(pieces, model.n, model.m, planner.plan_shape[1])
    return planner._replace(starts=covered, start_rung=rung)


class _Search:
    def __init__(self, model: Model, planner: Planner, work: float) -> None:
        self._model, self._checker, self._work = model, Checker(model.problem, planner), work
        self._gains, self._effects = (
            planner.pipe.gains,
            planner.pipe.dynamics.metric["entries"].diagonal() ** 0.5,
        )
        self._spent_at: dict[int, int] = {}

    def plan_for(self, box: Box, rung: int) -> StartPlan | None:
        checker, radius = self._checker, box.radius + PADDING * box.extent
        shape = np.count_nonzero(box.radius) * np.diag(np.square(_SPARE * radius))
        checker.start_from(
            box.centre, shape + np.diag(np.square(box.dimension * PADDING * box.extent)), radius
        )
        found = checker.search(rung)
        if found.last == NO_PLAN:
            return None
        plan = checker.scratch.plan[: found.last + 1].copy()
        return StartPlan(box, self._gains[int(plan[0, -1])], plan, found.rest)

    def in_place_of(self, box: Box, points: list[Floats], rung: int) -> list[Box]:
        spent = int(self._checker.scratch.work[1])
        if not box.radius.any() or spent - self._spent_at.setdefault(rung, spent) > self._work:
            return []
        task = self._model.problem.task
        for point in points:
            if task.outcome(point[None], 0)[1][0] or not self.plan_for(Box(point, point), rung):
                return []
        return halves(box, self._effects)
