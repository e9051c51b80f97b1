"""A proof by plans: the bound at a state is the best rung at which a plan is found from it."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.lattice import spread_over
from shield.core.observer import EstimatedTask
from shield.core.proof import Proof, Record
from shield.plans.backup import NO_PLAN, BackupPlans
from shield.plans.decisions import FOLLOW
from shield.plans.guard import PlanGuard
from shield.plans.planner import first_lags, search


@dataclass(frozen=True, eq=False)
class PlanProof(Proof):
    mean_points: ClassVar[int] = 2**11
    rows_to_a_thread: ClassVar[int] = 128

    problem: Problem
    risk: float
    planner: Any  # A `Planner`.
    bounds: Floats  # Of the rungs, rising.
    start_rung: int  # At which `planner.starts` covers the start box, or -1.
    witnesses: Record  # What only `verify` reads.

    @property
    def samples(self) -> int:
        return count if isinstance(count := self.witnesses.get("samples"), int) else 0

    @abc.abstractmethod
    def aims(self, states: Floats) -> Floats:
        """For states with no plan: one lag of a plan each, whose feedback heads for safety."""

    @abc.abstractmethod
    def headroom_along(self, states: Floats, kept: BackupPlans, rows: Ints) -> Floats:
        """`headroom`, for successors of the episodes in `rows`, which have these plans."""

    @abc.abstractmethod
    def outline(self, kept: BackupPlans, row: int) -> Floats:
        """Boxes, (steps, side, n), that hold the states along what is left of a kept plan."""

    def broken_limit(self, scratch: Any) -> tuple[str, int] | None:
        """After a search that began with fresh `scratch` and found nothing: the limit that stood
        in the way, from `shield.core.naming`, and its lag. With None, rollouts name one."""
        return None

    def search(self, batch: Batch, rows: Ints, kept: BackupPlans) -> Floats:
        """The bounds of undecided `rows`. Each keeps the plan and the rung that gave its bound."""
        top = len(self.bounds) - 1
        passes, fails = np.full(len(rows), -1), np.full(len(rows), top + 1)
        kept.controller[rows], slots, rungs = 0, np.arange(len(rows)), np.full(len(rows), top)
        lasts = np.full(len(rows), NO_PLAN)
        if isinstance(judge := self.judge, EstimatedTask):
            # At later steps the plan before vouches for the state.
            slots = slots[(batch.steps[rows] > 0) | judge.is_sure_start(batch.states[rows])]
            rungs = rungs[slots]
        second = self._sure_rungs(batch.states[rows], batch.steps[rows])
        while len(slots):
            own = rows[slots]
            kept.rung[own], kept.last[own] = rungs, NO_PLAN
            search(self.planner, batch, own, kept, self.rows_to_a_thread)
            found = kept.last[own] != NO_PLAN
            passes[slots[found]], fails[slots[~found]] = rungs[found], rungs[~found]
            lasts[slots[found]] = kept.last[own[found]]
            slots = slots[passes[slots] + 1 < fails[slots]]
            # Most states pass at every rung or at none.
            lowest = np.where(second[slots] < fails[slots], second[slots], 0)
            rungs = np.where(passes[slots] < 0, lowest, (passes[slots] + fails[slots]) // 2)
        kept.rung[rows], kept.last[rows] = np.maximum(passes, 0), lasts
        return np.where(passes < 0, 0.0, self.bounds[passes])

    def _sure_rungs(self, states: Floats, steps: Ints) -> Ints:
        """The start box's rung for a start in it, else 0. Bisection alone could miss that rung,
        since a stored plan need not be found again at a lower one."""
        if self.start_rung < 0:
            return np.zeros(len(states), dtype=np.int64)
        return np.where((steps == 0) & self._covered.contains(states), self.start_rung, 0)

    @cached_property
    def _covered(self) -> Box:
        """The start box or, with an observer, a box of its first estimates."""
        boxes = self.planner.starts.boxes
        return Box(boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0))

    def values(self, states: Floats, steps: Ints) -> Floats:
        return self._searched(Batch.at(self.problem, states, steps))[0]

    def _searched(self, batch: Batch) -> tuple[Floats, BackupPlans]:
        succeeded, failed = self.judge.outcome(batch.states, batch.steps)
        values, rows = succeeded.astype(np.float64), np.flatnonzero(~(succeeded | failed))
        kept = first_lags(self.planner, len(values))
        values[rows] = self.search(batch, rows, kept)
        return values, kept

    def best_controls(self, states: Floats, steps: Ints) -> Floats:
        """The first input of a plan or, with none, feedback towards one of `aims`."""
        batch, planner = Batch.at(self.problem, states, steps), self.planner
        kept = self._searched(batch)[1]
        if (lost := kept.last == NO_PLAN).any():
            kept.plans[lost, 0], kept.last[lost] = self.aims(states[lost]), 0
        planner.kernel(planner, planner.scratch(), kept, batch, np.arange(len(states)), FOLLOW)
        return self.problem.system.inputs.nearest(batch.inputs)

    def headroom(self, states: Floats, steps: Ints) -> Floats:
        none = first_lags(self.planner, 1)
        return self.headroom_along(states, none, np.zeros(len(states), dtype=np.int64))

    def guard(self, batch: Batch) -> PlanGuard:
        return PlanGuard(self, batch)

    def lowest(self, box: Box) -> float:
        """Only the start box that was covered has a bound that holds on all of it."""
        if self.start_rung < 0:
            return 0.0
        covered = self.problem.task.initial if self.observer else self._covered
        is_within = covered.contains_boxes(box.low, box.high)
        return float(self.bounds[self.start_rung]) if is_within else 0.0

    def mean(self) -> float:
        return self._survey[0]

    @property
    def lag_work(self) -> float:
        """About how many arithmetic operations it takes to plan and check one lag."""
        return 0.0

    @property
    def decision_work(self) -> float:
        return self.lag_work * self._survey[1]

    @cached_property
    def _survey(self) -> tuple[float, float]:
        """Over the domain: the mean bound, and the mean length of the plans that are found."""
        points = spread_over(self.problem.domain, self.mean_points)[0]
        values, kept = self._searched(Batch.at(self.problem, points, 0))
        lengths = kept.last[kept.last != NO_PLAN] + 1
        return float(values.mean()), float(lengths.mean() if len(lengths) else self.planner.longest)

    def details(self) -> dict[str, Any]:
        return {
            "rungs": self.bounds.tolist(),
            "start_boxes": len(self.planner.starts.rests),
            "mean_is_estimate": True,
            **({"layouts_promised": self._layouts_promised()} if self.problem.task.hazards else {}),
        }

    def _layouts_promised(self) -> list[float]:
        """For each rung, the share of drawn starts and layouts whose bound reaches it."""
        task, rng = self.problem.task, np.random.default_rng(0)
        assert task.hazards
        batch = Batch.at(self.problem, task.initial.sample(rng, self.mean_points // 2), 0)
        batch.hazards[...] = task.hazards.sample(rng, self.problem.domain, batch.states)
        return [float(each) for each in (self._searched(batch)[0] >= self.bounds[:, None]).mean(1)]
