"""The flowpipe's `Planner`: which plans it tries, and in what order."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import inner, lean_kernel
from shield.methods.flowpipe import check, flow, steering
from shield.methods.flowpipe.check import Flowpipe, Scratch
from shield.methods.flowpipe.flow import ELLIPSOIDS, HIGH, LIMITS, LOW, Sets, Step
from shield.methods.flowpipe.steering import BackupControllers
from shield.methods.flowpipe.taylor import SLOT, Expansion
from shield.methods.flowpipe.vectors import matrix, matrix_of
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
    pipe: Flowpipe
    controllers: BackupControllers
    starts: Starts
    start_rung: int
    longest: int
    budget: (
        int  # Of `work` in one decision. Past it no plan is begun, and the kept one is followed.
    )
    is_nominal: bool  # For tuning alone: the sets stay points, and nothing is proven.

    @property
    def kernel(self) -> Any:
        return _run

    @property
    def plan_shape(self) -> tuple[int, int]:
        return self.longest + 1, self.controllers.aims.shape[1]

    def scratch(self) -> Scratch:
        dynamics, (m, n) = self.pipe.dynamics, self.pipe.gains.shape[1:]
        program, (pieces, q), width = (
            dynamics.program,
            dynamics.pieces.shape,
            dynamics.metric.itemsize // 8,
        )
        slots, in_ball = len(program.operations), np.arange(width) < n
        limit_rows = int(program.sections[LIMITS + 1, 1] - program.sections[LIMITS, 1])

        def rows(count: int) -> Any:
            return matrix(count, width)

        return Scratch(
            plan=np.zeros(self.plan_shape),
            sets=Sets(
                centres=rows(pieces),
                slopes=rows(pieces * q),
                shapes=rows(pieces * ELLIPSOIDS * n),
                sizes=np.zeros((pieces, ELLIPSOIDS)),
                weights=np.zeros(ELLIPSOIDS),
                factors=rows(pieces * n),
                boxes=np.zeros((pieces, 2, n)),
            ),
            expansion=Expansion(
                slots=np.zeros(slots, dtype=SLOT),
                slopes=program.terms["weight"].copy(),
                forms=rows(slots),
                quadratics=rows(slots * (n + q)),
                in_ball=matrix_of(np.array([in_ball, ~in_ball]), width),
                states=n,
                generators=n + q,
            ),
            step=Step(
                about=rows(1),
                gain=rows(m),
                centre=np.zeros(m),
                errors=np.zeros(m),
                ranges=np.zeros((2, m)),
                adjoints=rows(slots),
                closed_loop=rows(n + 1),
                remainder=rows(n),
                spare=rows(n * (n + 1) // 2),
            ),
            ranges=np.zeros((2, n + limit_rows)),
            feedback=np.zeros((2, len(self.pipe.inputs.rows))),
            first_shape=rows(n),
            first_radius=np.zeros(n),
            given=np.zeros(2, dtype=np.int64),
            boxes=np.zeros((0, 2, n)),
            work=np.zeros(2, dtype=np.int64),
            refusal=np.array([GO_ON, 0, LOW]),
            spare=np.zeros((3, m)),
        )

    @inner
    def find_plan(self, scratch: Scratch, kept: BackupPlans, row: int, query: Query) -> Found:
        """Try the controllers, the quickest first, and then to track the kept plan.

        A correction gets only the way that gave the kept plan, since several are tried.
        """
        count, has_plan = len(self.controllers.pulls), kept.last[row] != NO_PLAN
        first, stop = 0, count + (has_plan and query.purpose != START)
        if scratch.given[0]:
            first, stop = count, count + 1
        elif query.purpose == START and query.step == 0 and query.rung <= self.start_rung:
            stored = _stored_plan(self.starts, query.state, scratch.plan)
            if stored.last != NO_PLAN and len(query.hazards) == 0:
                return Found(stored.last, stored.rest, count)
        if query.purpose == CORRECTION:
            first, stop = kept.controller[row], kept.controller[row] + 1
        else:
            scratch.work[0] = 0
        ahead = kept.plans[row, min(kept.lag[row], kept.last[row]) : kept.last[row] + 1]
        for turn in range(first, stop):
            if has_plan and query.purpose != START and scratch.work[0] > self.budget:
                break
            last, rest = steering.roll_out(
                self, scratch, query, turn if turn < count else -1, ahead
            )
            if last != NO_PLAN:
                return Found(last, rest, turn)
        return Found(NO_PLAN, NO_REST, 0)

    @inner
    def follow(self, kept: BackupPlans, row: int, state: Floats, inputs: Floats) -> None:
        point = kept.plans[row, min(kept.lag[row], kept.last[row])]
        steering.feedback(self.pipe.limits, self.pipe.gains[int(point[-1])], point, state, inputs)
        for axis in range(len(inputs)):
            inputs[axis] = check.applied(self.pipe.inputs, axis, inputs[axis])

    @inner
    def make_admissible(self, inputs: Floats) -> None:
        for axis in range(len(inputs)):
            inputs[axis] = check.applied(self.pipe.inputs, axis, inputs[axis])

    @inner
    def is_same(self, inputs: Floats, others: Floats) -> bool:
        same = True
        for axis in range(len(inputs)):
            same &= abs(inputs[axis] - others[axis]) <= self.pipe.inputs.cast[axis]
        return same

    @inner
    def may_have_ended(self, scratch: Scratch, state: Floats, step: int) -> bool:
        dynamics, limits, ranges = self.pipe.dynamics, self.pipe.limits, scratch.ranges
        flow.begin(dynamics, scratch.sets, state, scratch.first_shape, scratch.first_radius)
        if not check.fill_ranges(dynamics, limits.turns, scratch, state):
            return True
        if check.unsafe_condition(limits, ranges) >= 0:
            return True
        if not limits.must_reach:
            return step >= limits.hold_from and not check.is_in_goal(limits, ranges)
        for goal in range(limits.first_goal, len(limits.ends) - 1):
            if not check.is_clear_of(limits, ranges, goal):
                return True
        return check.is_in_goal(limits, ranges)


@inner
def _stored_plan(starts: Starts, state: Floats, plan: Floats) -> Found:
    """The plan of a box that holds the state. It was checked from all of the box."""
    for box in range(len(starts.rests)):
        inside = True
        for axis in range(len(state)):
            inside &= starts.boxes[box, LOW, axis] <= state[axis] <= starts.boxes[box, HIGH, axis]
        if inside:
            first, lags = starts.first[box], starts.first[box + 1] - starts.first[box]
            for lag in range(lags):
                for column in range(plan.shape[1]):
                    plan[lag, column] = starts.plans[first + lag, column]
            return Found(lags - 1, starts.rests[box], 0)
    return Found(NO_PLAN, NO_REST, 0)


@lean_kernel
def _run(
    planner: Planner, scratch: Scratch, kept: BackupPlans, batch: Batch, rows: Ints, mode: int
) -> bool:
    return decisions.run(planner, scratch, kept, batch, rows, mode)
