"""The funnel's `Planner`: which plans it tries, and in what order."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import inner, lean_kernel
from shield.methods.funnel import check
from shield.methods.funnel.check import HIGH, LOW, Funnel, Scratch
from shield.methods.funnel.steering import BackupControllers, Roadmap, SteeringTarget, roll_out
from shield.plans import decisions
from shield.plans.backup import (
    CORRECTION,
    GO_ON,
    NO_PLAN,
    NO_REST,
    START,
    BackupPlans,
    Found,
    Query,
)
from shield.plans.starts import Starts


class Planner(NamedTuple):
    funnel: Funnel
    roadmap: Roadmap
    controllers: BackupControllers
    starts: Starts
    longest: int
    # (n + m, dimensions + 1), for hazards: from `[place; 1]` on the roadmap to its equilibrium.
    equilibria: Floats = np.zeros((0, 0))

    @property
    def kernel(self) -> Any:
        return _run

    @property
    def plan_shape(self) -> tuple[int, int]:
        return self.longest + 1, self.funnel.matrix.shape[1]

    def scratch(self) -> Scratch:
        funnel = self.funnel
        rows, size = funnel.matrix.shape
        return Scratch(
            plan=np.zeros(self.plan_shape),
            values=np.zeros(rows),
            spread=np.zeros((2, rows)),
            past=np.zeros(rows),
            errors=np.zeros(funnel.error_response.shape[1] + len(funnel.weights)),
            offsets=np.zeros((0, rows + 1)),
            estimate=np.zeros(funnel.estimate_errors.shape[2]),
            ranges=np.zeros((2, len(funnel.nominal))),
            saved=np.zeros((2, rows)),
            usual=np.zeros(len(funnel.weights)),
            aim=np.zeros(size),
            place=np.zeros(len(self.roadmap.places)),
            spare=np.zeros((3, len(funnel.gain))),
            refusal=np.array([GO_ON, 0, LOW]),
        )

    @inner
    def find_plan(self, scratch: Scratch, kept: BackupPlans, row: int, query: Query) -> Found:
        """Try the controllers, the last that passed first, and then a plan to track.

        A correction gets a shorter search, since several are tried.
        """
        favourite, controllers = kept.controller[row], len(self.controllers.gains)
        if query.purpose == START:
            tracked = _nearest_start(self.funnel, self.starts, query.state)
        else:
            ahead = kept.plans[row, min(kept.lag[row], kept.last[row]) : kept.last[row] + 1]
            is_spared = query.purpose == CORRECTION and controllers and kept.rest[row] != NO_REST
            if kept.last[row] == NO_PLAN or is_spared:
                ahead = ahead[:0]
            tracked = SteeringTarget(self.funnel.gain, ahead, kept.rest[row], -1)
        if query.purpose == CORRECTION:
            controllers = min(controllers, 1)
        for turn in range(controllers + (len(tracked.reference) > 0)):
            if turn == controllers:
                controller = -1
            elif turn == 0:
                controller = favourite
            else:
                controller = turn - 1 if turn <= favourite else turn
            target = SteeringTarget(tracked.gain, tracked.reference, tracked.rest, controller)
            last, rest = roll_out(self, scratch, query, target)
            if last != NO_PLAN:
                return Found(last, rest, favourite if controller < 0 else controller)
        return Found(NO_PLAN, NO_REST, favourite)

    @inner
    def follow(self, kept: BackupPlans, row: int, state: Floats, inputs: Floats) -> None:
        funnel, n, lag = self.funnel, len(state), min(kept.lag[row], kept.last[row])
        for axis in range(len(inputs)):
            command = kept.plans[row, lag, n + axis]
            for column in range(n):
                command += funnel.gain[axis, column] * (
                    state[column] - kept.plans[row, lag, column]
                )
            inputs[axis] = check.applied(funnel, axis, command)

    @inner
    def make_admissible(self, inputs: Floats) -> None:
        for axis in range(len(inputs)):
            inputs[axis] = check.applied(self.funnel, axis, inputs[axis])

    @inner
    def is_same(self, inputs: Floats, others: Floats) -> bool:
        same = True
        for axis in range(len(inputs)):
            same &= abs(inputs[axis] - others[axis]) <= self.funnel.cast[axis]
        return same

    @inner
    def may_have_ended(self, scratch: Scratch, state: Floats, step: int) -> bool:
        funnel = self.funnel
        for axis in range(len(state)):
            scratch.plan[0, axis] = state[axis]
        for row in range(len(scratch.values)):
            scratch.spread[LOW, row] = scratch.spread[HIGH, row] = 0.0
        check.evaluate_rows(funnel, scratch, 0)
        if check.unsafe_row(funnel, scratch) >= 0:
            return True
        return funnel.must_reach if check.is_in_goal(funnel, scratch) else step >= funnel.hold_from


@inner
def _nearest_start(funnel: Funnel, starts: Starts, state: Floats) -> SteeringTarget:
    """The stored plan of the box that holds the state, or else is nearest."""
    limits, nearest, least = funnel.limits, -1, np.inf
    for box in range(len(starts.rests)):
        outside = 0.0
        for axis in range(len(state)):
            below, above = starts.boxes[box, LOW, axis], starts.boxes[box, HIGH, axis]
            width = limits[HIGH, axis] - limits[LOW, axis]
            outside += max(below - state[axis], state[axis] - above, 0.0) / width
        if outside < least:
            nearest, least = box, outside
    if nearest < 0:
        return SteeringTarget(funnel.gain, starts.plans[:0], NO_REST, -1)
    reference = starts.plans[starts.first[nearest] : starts.first[nearest + 1]]
    return SteeringTarget(starts.gains[nearest], reference, starts.rests[nearest], -1)


@lean_kernel
def _run(
    planner: Planner, scratch: Scratch, kept: BackupPlans, batch: Batch, rows: Ints, mode: int
) -> bool:
    return decisions.run(planner, scratch, kept, batch, rows, mode)
