"""An input passes if a plan that begins with it does. The last plan that passed is kept."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from safe_envs.model.sets import Polytope
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import Binding, bound
from shield.core.work import in_parallel
from shield.methods.funnel.kernels import (
    ASK,
    COMMIT,
    COMMIT_IF_RUNNING,
    Kept,
    decide,
    follow,
    scratch_for,
)
from shield.methods.funnel.outline import outline
from shield.methods.funnel.plans import NO_PLAN

if TYPE_CHECKING:
    from shield.methods.funnel.proof import FunnelProof

_ROWS_TO_A_THREAD = 128


class PlanGuard(Binding):
    def __init__(self, proof: FunnelProof, batch: Batch) -> None:
        self._proof, self._batch, self.slack = proof, batch, np.zeros(len(batch.x))
        self.kept = Kept.empty(proof.planner, len(batch.x))
        self._bind()

    def _bind(self) -> None:
        rows = np.arange(len(self.slack))
        self._commit_if_running = bound(
            decide, *self._arguments(self._batch, rows), COMMIT_IF_RUNNING
        )

    def _arguments(self, batch: Batch, rows: Ints) -> tuple[Any, ...]:
        planner = self._proof.planner
        return (
            planner,
            scratch_for(planner),
            self.kept,
            batch,
            np.zeros((3, batch.u.shape[1])),
            rows,
        )

    def start(self, rows: Ints, probability: float) -> Floats:
        proof, kept = self._proof, self.kept
        bounds = proof.search(self._batch.states, self._batch.steps, rows, kept)
        # The loosest rung that keeps the promise leaves the agent the most room.
        kept.rung[rows] = np.minimum(kept.rung[rows], np.searchsorted(proof.bounds, probability))
        self.slack[rows] = np.maximum(
            np.minimum(proof.bounds[kept.rung[rows]], bounds) - probability, 0
        )
        return bounds

    def margins(self, live: Bools, inputs: Floats) -> Floats:
        """1 for an input that would pass, and -1 for one that would not."""
        margins = np.empty(inputs.shape[:2])
        for column in range(inputs.shape[1]):
            refused = np.zeros_like(live)
            own = self._batch._replace(
                inputs=inputs[:, column].copy(), pending=live, changed=refused
            )
            self._decide(own, ASK)
            margins[:, column] = np.where(refused, -1.0, 1.0)
        return margins

    def commit(self) -> None:
        if len(self.slack) > _ROWS_TO_A_THREAD or not self._commit_if_running():
            self._batch.end_decided(self._proof.problem.task)
            self._decide(self._batch, COMMIT)
        self._keep_within_faces(self._batch.inputs)

    def _keep_within_faces(self, inputs: Floats) -> None:
        """Off the funnel, feedback may leave a polytope: the kernels clip only to its box."""
        if isinstance(admissible := self._proof.problem.system.inputs, Polytope):
            inputs[...] = admissible.nearest(inputs)

    def _decide(self, batch: Batch, mode: int) -> None:
        rows = batch.pending.nonzero()[0]

        def job(start: int, stop: int) -> None:
            self._commit_if_running.func(*self._arguments(batch, rows[start:stop].copy()), mode)

        in_parallel(job, len(rows), max(_ROWS_TO_A_THREAD, -(-len(rows) // 4)))

    def funnel(self, row: int) -> Floats:
        return outline(self._proof.planner, self.kept, row)

    def fallback(self, rows: Bools) -> Floats:
        batch, chosen = self._batch, rows.nonzero()[0].copy()
        inputs, is_lost = (
            np.empty((len(chosen), batch.u.shape[1])),
            self.kept.last[chosen] == NO_PLAN,
        )
        follow(self._proof.planner.funnel, self.kept, batch.states, chosen, inputs)
        if is_lost.any():
            lost = chosen[is_lost]
            inputs[is_lost] = self._proof.best_controls(batch.states[lost], batch.steps[lost])
        self._keep_within_faces(inputs)
        return inputs
