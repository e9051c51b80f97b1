"""Covering the start box by proof.

From `centre + δ`, tracking the centre's plan with a gain `K` gives the plan that lies `Ψ^t δ` from
it, for `Ψ = A + B K`. So one check, widened by the most that this can be, passes a whole box.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.core.batch import Batch
from shield.methods.funnel.model import ErrorModel
from shield.methods.funnel.observers import estimated_start
from shield.methods.funnel.planner import Planner
from shield.methods.funnel.program import references
from shield.methods.funnel.responses import PADDING
from shield.methods.funnel.roadmap import is_cut_off
from shield.methods.funnel.steering import BackupControllers
from shield.methods.funnel.tuning import Design
from shield.plans import starts
from shield.plans.planner import plan_from
from shield.plans.starts import StartPlan, Starts, halves

_MOST_TRIES = 600
_MOST_PROGRAMS, _REFERENCES_TRIED = 4, 3
_OWN_GAINS = 3


def covered_start(
    planner: Planner, design: Design, gains: Floats, risk: float, effort: float = 1.0
) -> tuple[Starts, int]:
    """Plans for the whole start box at the highest rung that was reached, or none and -1.

    With an observer they are for the first estimates, where each claim has the `risk`.
    """
    programs = 0 if is_cut_off(design.equilibria, design.roadmap) else int(effort * _MOST_PROGRAMS)
    search, rungs = _Search(planner, design.model, gains, programs), len(planner.funnel.margins)
    task, (m, n) = design.model.problem.task, planner.funnel.gain.shape
    if design.model.problem.sensor is not None:
        task = replace(task, initial=estimated_start(design.model.problem, risk))
        errors = planner.funnel.estimate_errors[-1, 0]
        low, high = (task.initial.low - errors)[None], (task.initial.high + errors)[None]
        is_held = task.hold_from != 0 or task.is_goal(low, high)[0]
        rungs *= bool(is_held and task.is_safe(low, high)[0])
    pieces, rung = starts.covered_start(task, search, rungs, int(effort * _MOST_TRIES))
    return Starts.of(pieces, n, m, n + m), rung


def tracking(planner: Planner, reference: StartPlan) -> Planner:
    """A planner whose one way to a plan is to track `reference`."""
    m, n = reference.gain.shape
    none = BackupControllers(*(each[:0] for each in planner.controllers))
    return planner._replace(controllers=none, starts=Starts.of([reference], n, m, n + m))


class _Search:
    def __init__(self, planner: Planner, model: ErrorModel, gains: Floats, programs: int) -> None:
        self._planner, self._model, self._scratch = planner, model, planner.scratch()
        self._gains = [*gains, *planner.controllers.gains[:_OWN_GAINS]]
        self._spreads = [self._spread_under(gain) for gain in self._gains]
        self._planners = [planner]
        self._programs = programs

    def _spread_under(self, gain: Floats) -> Floats:
        """(lags, rows + 1, n): how far a unit of `δ` on each axis moves each row, and the norm."""
        model, count = self._model, self._planner.longest + 1
        powers, power = np.eye(len(model.A))[None], model.A + model.B @ gain
        with np.errstate(over="ignore", invalid="ignore"):
            while len(powers) < count:
                powers, power = (
                    np.concatenate([powers, powers[: count - len(powers)] @ power]),
                    power @ power,
                )
            sizes = np.linalg.norm(self._planner.funnel.norm @ powers, axis=1)[:, None]
            return np.nan_to_num(
                PADDING * np.hstack([np.abs(model.rows.under(gain) @ powers), sizes]), nan=np.inf
            )

    def plan_for(self, box: Box, rung: int) -> StartPlan | None:
        # The centre is rounded, so the box may reach a little further on one side.
        radius = np.maximum(box.high - box.centre, box.centre - box.low)
        for gain, spread in zip(self._gains, self._spreads, strict=True):
            offsets = np.where(radius > 0, spread, 0.0) @ radius
            for plan, rest in self._plans(box.centre, rung, offsets, self._planners):
                return StartPlan(box, gain, plan, rest)
        return None

    def in_place_of(self, box: Box, points: list[Floats], rung: int) -> list[Box]:
        known = len(self._planners)
        if not (box.radius.any() or self._programs):
            return []
        if not all(self._serves(point, rung) for point in points):
            return []
        if len(self._planners) > known:
            return [box]
        widths = np.abs(self._model.rows.matrix) @ self._model.regulator.scale
        return halves(box, (self._spreads[0][1:, :-1] / widths[:, None]).max(axis=1).mean(axis=0))

    def _plans(
        self, state: Floats, rung: int, offsets: Floats, planners: list[Planner]
    ) -> Iterator[tuple[Floats, int]]:
        scratch = self._scratch._replace(offsets=offsets)
        batch = Batch.at(self._model.problem, state[None], np.zeros(1, dtype=np.int64))
        return filter(None, (plan_from(each, scratch, batch, rung) for each in planners))

    def _serves(self, state: Floats, rung: int) -> bool:
        """Whether there is a plan from one state. A linear program may add a plan to track."""
        if self._model.problem.task.outcome(state[None], 0)[1][0]:
            return False
        none = self._scratch.offsets
        if any(self._plans(state, rung, none, self._planners)):
            return True
        if not self._programs:
            return False
        self._programs -= 1
        found = references(self._planner, state, rung, self._model.regulator.scale)
        for plan, rest in islice(found, _REFERENCES_TRIED):
            planners = [
                tracking(self._planner, StartPlan(Box(state, state), gain, plan, rest))
                for gain in self._gains[:2]
            ]
            if any(self._plans(state, rung, none, planners)):
                self._planners += planners
                return True
        return False
