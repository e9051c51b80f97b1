"""The result of the `funnel` method: the bound at a state is the best rung with a plan from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from shield.core.naming import clear_of_hazard, goal_limit, inequality, outside_obstacle
from shield.core.observer import Observer
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.methods.funnel.check import HIGH, Scratch
from shield.methods.funnel.observers import observer_of
from shield.methods.funnel.outline import outline
from shield.methods.funnel.planner import Planner
from shield.methods.funnel.records import planner_record, read_record
from shield.methods.funnel.resting import clearance
from shield.plans.backup import MEETS_HAZARD, MISSES_GOAL, NO_PLAN, BackupPlans
from shield.plans.proof import PlanProof


@dataclass(frozen=True, eq=False)
class FunnelProof(PlanProof):
    method: ClassVar[str] = "funnel"
    planner: Planner
    observer_gain: Floats | None = None
    observer_memory: Floats | None = None

    @property
    def version(self) -> int:
        has_hull = any("hull_risk" in each for each in self.witnesses["noise"])
        return 3 if has_hull or self.observer or self.problem.task.hazards else 2

    @cached_property
    def observer(self) -> Observer | None:
        gain, memory = self.observer_gain, self.observer_memory
        if gain is None or memory is None:
            return None
        risk = 1 - float(self.bounds[-1])
        return observer_of(self.problem, self.planner.funnel, gain, memory, risk)

    def broken_limit(self, scratch: Scratch) -> tuple[str, int] | None:
        funnel, (verdict, lag, side) = self.planner.funnel, scratch.refusal.tolist()
        if verdict == MEETS_HAZARD:
            return clear_of_hazard(side), lag
        if verdict < 0:
            return (goal_limit(self.problem), lag) if verdict == MISSES_GOAL else None
        if verdict >= len(funnel.matrix):
            return outside_obstacle(verdict - len(funnel.matrix)), lag
        sign = 1 if side == HIGH else -1
        normal, limit = funnel.matrix[verdict], funnel.limits[side, verdict]
        return inequality(self.problem, sign * normal, sign * limit), lag

    @property
    def lag_work(self) -> float:
        funnel = self.planner.funnel
        return 3 * funnel.nominal.size + len(funnel.matrix) * (
            12 + 2 * (len(funnel.weights) + funnel.estimate_errors.shape[2])
        )

    def outline(self, kept: BackupPlans, row: int) -> Floats:
        return outline(self.planner, kept, row)

    def aims(self, states: Floats) -> Floats:
        """A point a little way along the nearest route."""
        problem, points = self.problem, self.planner.funnel.resting_points
        if not len(points):
            middle = np.append(problem.domain.centre, problem.system.inputs.bounding_box.centre)
            return np.tile(middle, (len(states), 1))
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

    def headroom_along(self, states: Floats, kept: BackupPlans, rows: Ints) -> Floats:
        """Falls with the room left on the way back to the kept plan, or else to a rest."""
        funnel, n = self.planner.funnel, states.shape[1]
        lags, answers, widths = self._look_ahead
        points = np.repeat(self.aims(states)[:, None], len(lags), axis=1)
        own = kept.last[rows] != NO_PLAN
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

    def details(self) -> dict[str, Any]:
        return super().details() | {"styles": len(self.planner.controllers.gains)}

    def record(self) -> Record:
        observer = {"observer_gain": self.observer_gain, "observer_memory": self.observer_memory}
        return {
            "kind": self.method,
            "risk": self.risk,
            "bounds": self.bounds,
            "start_rung": self.start_rung,
            "witnesses": self.witnesses,
            **planner_record(self.planner),
            **(observer if self.observer else {}),
        }

    @classmethod
    def from_record(cls, problem: Problem, record: Record) -> FunnelProof:
        fields = read_record(problem, record)
        if problem.readout is None:
            return cls(problem, *fields)
        (readings, n), channels = problem.readout.C.shape, len(fields[1].funnel.weights)
        gain = stored_array(record, "observer_gain", np.float64, (n, readings))
        memory = stored_array(record, "observer_memory", np.float64, (None, n, channels))
        return cls(problem, *fields, gain, memory)
