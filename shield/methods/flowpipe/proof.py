"""The result of the `flowpipe` method."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from safe_envs.model.periodic import shortest
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import as_probability
from shield.core.naming import clear_of_hazard, goal_limit, inequality, outside_obstacle
from shield.core.proof import Record
from shield.methods.flowpipe.check import Scratch
from shield.methods.flowpipe.flow import HIGH
from shield.methods.flowpipe.given import Checker
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.planner import Planner
from shield.methods.flowpipe.points import Points
from shield.methods.flowpipe.records import planner_record, read_record
from shield.plans.backup import MEETS_HAZARD, MISSES_GOAL, NO_PLAN, NO_REST, BackupPlans
from shield.plans.proof import PlanProof

_LAGS_AHEAD = 12


@dataclass(frozen=True, eq=False)
class FlowpipeProof(PlanProof):
    method: ClassVar[str] = "flowpipe"
    version: ClassVar[int] = 3
    proves_starts_singly: ClassVar[bool] = True
    mean_points: ClassVar[int] = 2**9
    rows_to_a_thread: ClassVar[int] = 8
    planner: Planner
    model: Model

    @classmethod
    def of(cls, model: Model, planner: Planner, risk: float, witnesses: Record) -> FlowpipeProof:
        bounds = model.noise.bounds
        return cls(model.problem, risk, planner, bounds, planner.start_rung, witnesses, model)

    def aims(self, states: Floats) -> Floats:
        """The nearest aim of the first controller, with the gain by which that steers."""
        controllers, n = self.planner.controllers, self.model.n
        own = slice(*controllers.first[:2])
        aims = np.column_stack([controllers.aims[own, :-1], controllers.steering[own]])
        if (backup := controllers.backups[0]) >= 0:
            inputs = np.nan_to_num(self.problem.backup_tapes[backup].at(states))
            return np.column_stack([states, inputs, np.zeros(len(states))])
        places = aims[0, :n] + controllers.pulls[0] * (states.clip(-1e100, 1e100) - aims[0, :n])
        return np.asarray(aims[self._nearest_aim.query(places @ self._norm)[1]])

    @cached_property
    def _norm(self) -> Floats:
        return np.array(self.planner.controllers.norms["entries"][: self.model.n, : self.model.n])

    @cached_property
    def _nearest_aim(self) -> Any:
        from scipy.spatial import KDTree

        controllers = self.planner.controllers
        return KDTree(controllers.aims[slice(*controllers.first[:2]), : self.model.n] @ self._norm)

    def headroom_along(self, states: Floats, kept: BackupPlans, rows: Ints) -> Floats:
        """Falls with the room left on a short nominal rollout along the kept plan, or to an aim."""
        n, system, points = self.model.n, self.problem.system, Points(self.model)
        aims, own, least = self.aims(states), kept.last[rows] != NO_PLAN, np.ones(len(states))
        for ahead in range(_LAGS_AHEAD):
            least = np.minimum(least, points.clearances(states).min(axis=1, initial=1.0))
            aims[own] = kept.plans[rows[own], np.minimum(kept.lag + ahead, kept.last)[rows[own]]]
            away = shortest(states - aims[:, :n], system.periods)
            gains = self.planner.pipe.gains[aims[:, -1].astype(np.int64)]
            commands = aims[:, n:-1] + np.einsum("bmn,bn->bm", gains, away)
            states = points.step(np.hstack([states, system.inputs.bounding_box.nearest(commands)]))
        return np.asarray(0.5 + np.arctan(least) / np.pi)

    def outline(self, kept: BackupPlans, row: int) -> Floats:
        n, lags = self.model.n, int(kept.last[row]) + (kept.rest[row] == NO_REST)
        if lags <= 0:
            return np.empty((0, 2, n))
        checker = Checker(self.problem, self.planner._replace(longest=lags - 1), outlines=True)
        checker.start_from(kept.plans[row, 0, :n], np.zeros((n, n)), np.zeros(n))
        checker.scratch.boxes[...] = np.nan
        checker.check(kept.plans[row, :lags], NO_REST, int(kept.rung[row]))
        boxes = checker.scratch.boxes[kept.lag[row] :]
        return boxes[~np.isnan(boxes[:, 0, 0])]

    def broken_limit(self, scratch: Scratch) -> tuple[str, int] | None:
        problem, limits, (verdict, lag, side) = (
            self.problem,
            self.model.limits,
            scratch.refusal.tolist(),
        )
        if verdict == MEETS_HAZARD:
            return clear_of_hazard(side), lag
        if verdict < 0:
            return (goal_limit(problem), lag) if verdict == MISSES_GOAL else None
        if verdict >= limits.ends[1]:
            return outside_obstacle(int(limits.ends.searchsorted(verdict, "right")) - 2), lag
        condition, safe, n = limits.conditions[verdict], problem.task.safe, self.model.n
        if condition.row < n:
            sign, limit = (1, condition.high) if side == HIGH else (-1, condition.low)
            return inequality(problem, sign * np.eye(n)[condition.row], sign * limit), lag
        if isinstance(safe, Region):
            return f"formula {condition.row - n} of the safe region <= 0", lag
        normals, offsets = safe.halfspaces
        return inequality(problem, normals[condition.row - n], offsets[condition.row - n]), lag

    @property
    def lag_work(self) -> float:
        return self.model.lag_work * len(self.planner.pipe.dynamics.pieces)

    def details(self) -> dict[str, Any]:
        return super().details() | {
            "controllers": len(self.planner.controllers.pulls),
            "pieces": len(self.planner.pipe.dynamics.pieces),
            "resting_sets": len(self.planner.pipe.resting.rungs),
        }

    def record(self) -> Record:
        return {
            "kind": self.method,
            "risk": self.risk,
            "start_rung": self.start_rung,
            "witnesses": self.witnesses,
            **planner_record(self.model, self.planner),
        }

    @classmethod
    def from_record(cls, problem: Problem, record: Record) -> FlowpipeProof:
        risk = as_probability(record["risk"], "risk")
        return cls.of(*read_record(problem, record), risk, dict(record["witnesses"]))
