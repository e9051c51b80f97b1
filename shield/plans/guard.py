"""An input passes if a plan that begins with it does. The last plan that passed is kept."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.sets import Polytope
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import bind_arguments
from shield.core.guard import Guard
from shield.core.work import in_parallel
from shield.plans.backup import NO_PLAN, BackupPlans
from shield.plans.decisions import ASK, COMMIT, COMMIT_IF_RUNNING, FOLLOW, SEARCH


class PlanGuard(Guard):
    def __init__(self, proof: Any, batch: Batch) -> None:
        """`proof` is a `PlanProof`."""
        self._proof, self._batch, self.slack = proof, batch, np.zeros(len(batch.x))
        self.kept = BackupPlans.empty(len(batch.x), *proof.planner.plan_shape)
        self._bind()

    def _bind(self) -> None:
        planner, rows = self._proof.planner, np.arange(len(self.slack))
        arguments = planner, planner.scratch(), self.kept, self._batch, rows, COMMIT_IF_RUNNING
        self._commit_if_running = bind_arguments(planner.kernel, *arguments)

    def start(self, rows: Ints, probability: float) -> Floats:
        proof, kept = self._proof, self.kept
        bounds: Floats = proof.search(self._batch, rows, kept)
        # The loosest rung that keeps the promise leaves the agent the most room.
        kept.rung[rows] = np.minimum(kept.rung[rows], np.searchsorted(proof.bounds, probability))
        self.set_slack(rows, np.minimum(proof.bounds[kept.rung[rows]], bounds), probability)
        return bounds

    def margins(self, live: Bools, inputs: Floats) -> Floats:
        """1 for an input that would pass, and -1 for one that would not."""
        margins = np.empty(inputs.shape[:2])
        for column in range(inputs.shape[1]):
            own = self._batch._replace(
                inputs=inputs[:, column].copy(), pending=live, changed=np.zeros_like(live)
            )
            self._run(own, live, ASK)
            margins[:, column] = np.where(own.changed, -1.0, 1.0)
        return margins

    def commit(self) -> None:
        batch = self._batch
        if len(self.slack) > self._proof.rows_to_a_thread or not self._commit_if_running():
            batch.end_decided(self._proof.judge)
            self._run(batch, batch.pending, COMMIT)
        self._keep_within_faces(batch.inputs)

    def look_again(self, rows: Bools) -> None:
        self._run(self._batch, rows, SEARCH)

    def fallback(self, rows: Bools) -> Floats:
        batch = self._batch._replace(inputs=np.zeros_like(self._batch.inputs))
        lost = rows & (batch.ended | (self.kept.last == NO_PLAN))
        self._run(batch, rows & ~lost, FOLLOW)
        if lost.any():
            batch.inputs[lost] = self._proof.best_controls(batch.states[lost], batch.steps[lost])
        self._keep_within_faces(batch.inputs)
        return batch.inputs[rows]

    def afresh(
        self, states: Floats, steps: Ints, inputs: Floats, probability: float, hazards: Floats
    ) -> tuple[Bools, Floats]:
        proof, batch = self._proof, Batch.at(self._proof.problem, states, steps)
        batch.hazards[...] = hazards
        kept = BackupPlans.empty(len(states), *proof.planner.plan_shape)
        found = proof.search(batch, np.arange(len(states)), kept) > 0
        # A plan at any rung will do to fall back on, but the agent may not push on to lower ones.
        np.maximum(kept.rung, proof.start_rung, out=kept.rung)
        batch.inputs[...], batch.pending[...] = inputs, found
        self._run(batch, found, COMMIT, kept)
        self._keep_within_faces(batch.inputs)
        return found, np.where(batch.changed[:, None], batch.inputs, inputs)

    def broken_limit(self, row: int, inputs: Floats) -> tuple[str, int] | None:
        planner, batch = self._proof.planner, self._batch
        own = batch._replace(
            inputs=np.tile(inputs, (len(batch.x), 1)),
            pending=np.ones_like(batch.pending),
            changed=np.zeros_like(batch.changed),
        )
        scratch = planner.scratch()
        self._commit_if_running.func(planner, scratch, self.kept, own, np.array([row]), ASK)
        return self._proof.broken_limit(scratch)  # type: ignore[no-any-return]

    def headroom(self, states: Floats, steps: Ints, rows: Ints) -> Floats:
        return np.asarray(self._proof.headroom_along(states, self.kept, rows))

    def funnel(self, row: int) -> Floats:
        return np.asarray(self._proof.outline(self.kept, row))

    def _keep_within_faces(self, inputs: Floats) -> None:
        """Off the plan's sets, feedback may leave a polytope: the kernels clip only to its box."""
        if isinstance(admissible := self._proof.problem.system.inputs, Polytope):
            inputs[...] = admissible.nearest(inputs)

    def _run(self, batch: Batch, chosen: Bools, mode: int, kept: BackupPlans | None = None) -> None:
        planner, rows, kernel = self._proof.planner, chosen.nonzero()[0], self._commit_if_running

        def job(start: int, stop: int) -> None:
            own = rows[start:stop].copy()
            kernel.func(planner, planner.scratch(), kept or self.kept, batch, own, mode)

        in_parallel(job, len(rows), max(self._proof.rows_to_a_thread, -(-len(rows) // 4)))
