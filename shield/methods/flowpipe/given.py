"""The check of plans that are given, and of plans from a whole set of states."""

from __future__ import annotations

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.core.batch import Batch
from shield.core.compiled import bind_arguments
from shield.methods.flowpipe.planner import Planner
from shield.plans.backup import NO_REST, Found
from shield.plans.decisions import SEARCH
from shield.plans.planner import first_lags


class Checker:
    """Asks a planner about one set at a time. Its tables may be changed in place meanwhile."""

    def __init__(self, problem: Problem, planner: Planner, outlines: bool = False) -> None:
        n = problem.system.state_dimension
        boxes = np.zeros((planner.longest + 1 if outlines else 0, 2, n))
        self.scratch = planner.scratch()._replace(boxes=boxes)
        self._batch, self._kept = Batch.of(problem, 1), first_lags(planner, 1)
        rows = np.zeros(1, dtype=np.int64)
        self._search = bind_arguments(
            planner.kernel, planner, self.scratch, self._kept, self._batch, rows, SEARCH
        )

    def start_from(self, centre: Floats, shape: Floats, radius: Floats, step: int = 0) -> None:
        """The states that are within both an ellipsoid and a box about `centre`."""
        self._batch.states[0], self._batch.steps[0] = centre, step
        self.scratch.first_shape["entries"][:, : len(centre)] = shape
        self.scratch.first_radius[:] = radius

    def search(self, rung: int) -> Found:
        return self.check(self.scratch.plan[:0], NO_REST, rung)

    def check(self, plan: Floats, rest: int, rung: int) -> Found:
        """The plan's last lag is held for as long as it takes, and it may rest from then on."""
        kept = self._kept
        self.scratch.plan[: len(plan)], self.scratch.given[:] = plan, (len(plan), rest)
        kept.rung[0], kept.last[0] = rung, -1
        self._search()
        return Found(int(kept.last[0]), int(kept.rest[0]), int(kept.controller[0]))
