"""The result of the `funnel` method: the bound at a state is the best rung with a plan from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.lattice import spread_over
from shield.core.proof import Proof, Record
from shield.core.work import in_parallel
from shield.methods.funnel import kernels
from shield.methods.funnel.guard import PlanGuard
from shield.methods.funnel.kernels import Kept, scratch_for
from shield.methods.funnel.plans import NO_PLAN, Planner
from shield.methods.funnel.records import planner_record, read_record
from shield.methods.funnel.resting import clearance

_MEAN_POINTS = 2**11


@dataclass(frozen=True, eq=False)
class FunnelProof(Proof):
    method: ClassVar[str] = "funnel"
    version: ClassVar[int] = 2
    problem: Problem
    risk: float
    planner: Planner
    bounds: Floats  # Of the rungs, rising.
    start_rung: int  # At which `planner.starts` covers the start box, or -1.
    witnesses: Record  # What only `verify` reads.

    @property
    def samples(self) -> int:
        return count if isinstance(count := self.witnesses.get("samples"), int) else 0

    def search(self, states: Floats, steps: Ints, rows: Ints, kept: Kept) -> Floats:
        """The bounds of undecided `rows`. Each keeps the plan and the rung that gave its bound."""
        top = len(self.bounds) - 1
        passes, fails = np.full(len(rows), -1), np.full(len(rows), top + 1)
        kept.style[rows], slots, rungs = 0, np.arange(len(rows)), np.full(len(rows), top)
        lasts, second = np.full(len(rows), NO_PLAN), self._sure_rungs(states[rows], steps[rows])
        while len(slots):
            own = rows[slots]
            kept.rung[own], kept.last[own] = rungs, NO_PLAN
            self._find_plans(states, steps, own, kept)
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
        """The start box's rung for a start in it, else 0. Bisection alone could miss that rung:
        each has its own resting balls, so a stored plan need not be found again at a lower one."""
        is_start = (steps == 0) & self.problem.task.initial.contains(states)
        return np.where(is_start, max(self.start_rung, 0), 0)

    def _find_plans(self, states: Floats, steps: Ints, rows: Ints, kept: Kept) -> None:
        def job(start: int, stop: int) -> None:
            kernels.search(
                self.planner, scratch_for(self.planner), states, steps, rows[start:stop], kept
            )

        in_parallel(job, len(rows), 256)

    def values(self, states: Floats, steps: Ints) -> Floats:
        return self._searched(states, steps)[0]

    def _searched(self, states: Floats, steps: Ints) -> tuple[Floats, Kept]:
        succeeded, failed = self.problem.task.outcome(states, steps)
        values, rows = succeeded.astype(np.float64), np.flatnonzero(~(succeeded | failed))
        kept = Kept.empty(self.planner, len(states), with_plans=False)
        values[rows] = self.search(np.array(states), np.array(steps), rows, kept)
        return values, kept

    def best_controls(self, states: Floats, steps: Ints) -> Floats:
        """The first input of a plan or, with none, feedback towards the nearest route."""
        kept, funnel = self._searched(states, steps)[1], self.planner.funnel
        lost = kept.last == NO_PLAN
        if lost.any():
            kept.plans[lost, 0], kept.last[lost] = self._aims(states[lost]), 0
        inputs = np.empty((len(states), len(funnel.gain)))
        kernels.follow(funnel, kept, np.array(states), np.arange(len(states)), inputs)
        return self.problem.system.inputs.nearest(inputs)

    def _aims(self, states: Floats) -> Floats:
        problem, points = self.problem, self.planner.funnel.resting_points
        if not len(points):
            return np.append(problem.domain.centre, problem.system.inputs.bounding_box.centre)
        nodes = self._nodes.query(np.clip(states / problem.domain.radius, -1e100, 1e100))[1]
        for _ in range(3):
            following = self.planner.roadmap.following[nodes]
            nodes = np.where(following < 0, nodes, following)
        return np.asarray(points[nodes])

    @cached_property
    def _nodes(self) -> Any:
        from scipy.spatial import KDTree

        scale = self.problem.domain.radius
        return KDTree(self.planner.funnel.resting_points[:, : len(scale)] / scale)

    def headroom(self, states: Floats, steps: Ints, guard: Any = None, rows: Any = None) -> Floats:
        """Falls with the room left on the way back to the kept plan, or else to a rest."""
        funnel, n = self.planner.funnel, states.shape[1]
        lags, answers, widths = self._look_ahead
        points = np.repeat(
            np.broadcast_to(self._aims(states), (len(states), len(self._scale)))[:, None],
            len(lags),
            axis=1,
        )
        if isinstance(guard, PlanGuard):
            kept, own = guard.kept, guard.kept.last[rows] != NO_PLAN
            ahead = np.minimum(kept.lag[rows[own], None] + lags, kept.last[rows[own], None])
            points[own] = kept.plans[rows[own, None], ahead]
        away = np.clip(states - points[:, 0, :n], -1e100, 1e100)
        values = points @ funnel.matrix.T + np.einsum("jrn,bn->bjr", answers, away)
        low, high = (
            values + sign * funnel.margins[0, lags, side] for side, sign in enumerate((-1, 1))
        )
        room = clearance(
            funnel, low.reshape(-1, len(widths)), high.reshape(-1, len(widths)), widths
        )
        return np.asarray(0.5 + np.arctan(room.reshape(len(states), -1).min(axis=1)) / np.pi)

    @cached_property
    def _look_ahead(self) -> tuple[Ints, Floats, Floats]:
        """Some lags, how the rows answer an error of the state at each, and the rows' widths."""
        funnel, n = self.planner.funnel, self.problem.system.state_dimension
        feedback = np.vstack([np.eye(n), funnel.gain])
        lags = np.unique(np.geomspace(1, self.planner.longest // 4 + 1, 6).astype(np.int64)) - 1
        powers = [np.linalg.matrix_power(funnel.nominal[:, :-1] @ feedback, lag) for lag in lags]
        widths = np.abs(funnel.matrix) @ self._scale
        # Inputs at their limits are no danger in themselves.
        widths[n : len(feedback)] = widths[funnel.state_rows :] = np.nan
        return lags, funnel.matrix @ feedback @ np.array(powers), widths

    @cached_property
    def _scale(self) -> Floats:
        return np.append(self.problem.domain.radius, self.problem.system.inputs.bounding_box.radius)

    def guard(self, batch: Batch) -> PlanGuard:
        return PlanGuard(self, batch)

    def lowest(self, box: Box) -> float:
        """Only the start box that was covered has a bound that holds on all of it."""
        boxes = self.planner.starts.boxes
        if (
            self.start_rung < 0
            or (box.low < boxes[:, 0].min(0)).any()
            or (box.high > boxes[:, 1].max(0)).any()
        ):
            return 0.0
        return float(self.bounds[self.start_rung])

    def mean(self) -> float:
        return self._mean

    @cached_property
    def _mean(self) -> float:
        return float(self.values(*spread_over(self.problem.domain, _MEAN_POINTS)).mean())

    def details(self) -> dict[str, Any]:
        return {
            "rungs": self.bounds.tolist(),
            "styles": len(self.planner.styles.gains),
            "start_boxes": len(self.planner.starts.rests),
            "mean_is_estimate": True,
        }

    def record(self) -> Record:
        return {
            "kind": self.method,
            "risk": self.risk,
            "bounds": self.bounds,
            "start_rung": self.start_rung,
            "witnesses": self.witnesses,
            **planner_record(self.planner),
        }

    @classmethod
    def from_record(cls, problem: Problem, record: Record) -> FunnelProof:
        return cls(problem, *read_record(problem, record))
