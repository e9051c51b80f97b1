"""Covering the start box by proof.

From `centre + δ`, tracking the centre's plan with a gain `K` gives the plan that lies `Ψ^t δ` from
it, for `Ψ = A + B K`. So one check, widened by the most that this can be, passes a whole box.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.core.work import tracked
from shield.methods.funnel.kernels import plan_once, scratch_for
from shield.methods.funnel.model import ErrorModel
from shield.methods.funnel.plans import NO_PLAN, NO_REST, Course, Planner, Query, Starts
from shield.methods.funnel.program import references
from shield.methods.funnel.responses import PADDING
from shield.methods.funnel.roadmap import is_cut_off
from shield.methods.funnel.tuning import Design

_MOST_TRIES = 600
_MOST_PROGRAMS, _REFERENCES_TRIED = 4, 3
_CORNERS_TRIED = 4
_OWN_GAINS = 3


class _Piece(NamedTuple):
    box: Box
    gain: Floats
    plan: Floats
    rest: int


def covered_start(
    planner: Planner, design: Design, gains: Floats, effort: float = 1.0
) -> tuple[Starts, int]:
    """Plans for the whole start box at the highest rung that was reached, or none and -1."""
    search = _Search(planner, design.model, gains, effort)
    if is_cut_off(design.equilibria, design.roadmap):
        search.programs = 0
    passes, fails, pieces = -1, len(planner.funnel.margins), list[_Piece]()
    rung = fails - 1
    while passes + 1 < fails:
        if found := search.cover(rung):
            passes, pieces = rung, found
        else:
            fails = rung
        rung = (passes + fails + 1) // 2 if passes >= 0 else 0
    if not pieces:
        return planner.starts, -1
    starts = Starts(
        np.array([[piece.box.low, piece.box.high] for piece in pieces]),
        np.array([piece.gain for piece in pieces]),
        np.concatenate([piece.plan for piece in pieces]),
        np.cumsum([0, *(len(piece.plan) for piece in pieces)]),
        np.array([piece.rest for piece in pieces]),
    )
    return starts, passes


class _Search:
    def __init__(self, planner: Planner, model: ErrorModel, gains: Floats, effort: float) -> None:
        self._planner, self._model, self._scratch = planner, model, scratch_for(planner)
        self._gains = [*gains, *planner.styles.gains[:_OWN_GAINS]]
        self._spreads = [self._spread_under(gain) for gain in self._gains]
        nothing = planner.starts.plans[:0]
        styles = range(len(planner.styles.gains))
        self._courses = [Course(planner.funnel.gain, nothing, NO_REST, each) for each in styles]
        self.programs, self._tries = int(effort * _MOST_PROGRAMS), int(effort * _MOST_TRIES)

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

    def cover(self, rung: int) -> list[_Piece]:
        task, rng = self._model.problem.task, np.random.default_rng(0)
        if not task.is_safe(task.initial.low[None], task.initial.high[None])[0]:
            return []
        boxes, pieces = [task.initial], []
        for _ in tracked(range(self._tries), "start box"):
            box = boxes.pop()
            if piece := self._piece(box, rung):
                pieces.append(piece)
            else:
                known = len(self._courses)
                points = [box.centre, *box.sample_corners(rng, _CORNERS_TRIED)]
                if not (box.radius.any() or self.programs) or not all(
                    self._serves(x, rung) for x in points
                ):
                    return []
                boxes += [box] if len(self._courses) > known else self._halves(box)
            if not boxes:
                return pieces
        return []

    def _piece(self, box: Box, rung: int) -> _Piece | None:
        task = self._model.problem.task
        # The check of a plan takes its first state as undecided.
        if task.hold_from == 0 and not task.is_goal(box.low[None], box.high[None])[0]:
            return None
        # The centre is rounded, so the box may reach a little further on one side.
        radius = np.maximum(box.high - box.centre, box.centre - box.low)
        for gain, spread in zip(self._gains, self._spreads, strict=True):
            offsets = np.where(radius > 0, spread, 0.0) @ radius
            for plan, rest in self._plans(box.centre, rung, offsets, self._courses):
                return _Piece(box, gain, plan, rest)
        return None

    def _plans(
        self, state: Floats, rung: int, offsets: Floats, courses: list[Course]
    ) -> Iterator[tuple[Floats, int]]:
        scratch, query = (
            self._scratch._replace(offsets=offsets),
            Query(state.copy(), 0, rung, np.zeros(0)),
        )
        for course in courses:
            last, rest = plan_once(self._planner, scratch, query, course)
            if last != NO_PLAN:
                yield scratch.work.plan[: last + 1].copy(), rest

    def _serves(self, state: Floats, rung: int) -> bool:
        """Whether some course has a plan from one state. A linear program may add a course."""
        if self._model.problem.task.outcome(state[None], 0)[1][0]:
            return False
        none = self._scratch.offsets
        if any(self._plans(state, rung, none, self._courses)):
            return True
        if not self.programs:
            return False
        self.programs -= 1
        found = references(self._planner, state, rung, self._model.regulator.scale)
        for plan, rest in islice(found, _REFERENCES_TRIED):
            courses = [Course(gain, plan, rest, -1) for gain in self._gains[:2]]
            if any(self._plans(state, rung, none, courses)):
                self._courses += courses
                return True
        return False

    def _halves(self, box: Box) -> list[Box]:
        widths = np.abs(self._model.rows.matrix) @ self._model.regulator.scale
        effects = (self._spreads[0][1:, :-1] / widths[:, None]).max(axis=1).mean(axis=0)
        cut = (
            np.arange(box.dimension) == np.where(box.radius > 0, effects * box.radius, -1).argmax()
        )
        return [
            Box(box.low, np.where(cut, box.centre, box.high)),
            Box(np.where(cut, box.centre, box.low), box.high),
        ]
