"""The guard's step: pass an input that has a plan, or else correct it."""

from __future__ import annotations

from typing import Any

from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import inner
from shield.plans.backup import CORRECTION, NO_PLAN, PROPOSAL, START, BackupPlans, Found, Query
from shield.plans.hazards import count_present

# SEARCH: keep a plan from each state, with any first input.
# FOLLOW: write the kept plans' inputs.
# ASK: mark as `changed` the inputs that would be replaced.
# COMMIT: settle the inputs, and keep their plans.
# COMMIT_IF_RUNNING: the same, unless some task may have ended; then do nothing.
SEARCH, FOLLOW, ASK, COMMIT, COMMIT_IF_RUNNING = range(5)

_BISECTIONS = 3


@inner
def run(planner: Any, scratch: Any, kept: BackupPlans, batch: Batch, rows: Ints, mode: int) -> bool:
    """Do what `mode` says for `rows`. False if nothing was done.

    The modes share one kernel because each kernel would compile the whole search again.
    """
    if mode == COMMIT_IF_RUNNING:
        for row in rows:
            state, step = batch.states[row], batch.steps[row]
            if batch.pending[row] and planner.may_have_ended(scratch, state, step):
                return False
    for row in rows:
        state = batch.states[row]
        if mode == SEARCH:
            query = _query(kept, batch, row, state[:0], START)
            _keep(kept, row, scratch.plan, planner.find_plan(scratch, kept, row, query))
        elif mode == FOLLOW:
            planner.follow(kept, row, state, batch.inputs[row])
        elif batch.pending[row]:
            _decide(planner, scratch, kept, batch, row, mode != ASK)
    return True


@inner
def _query(kept: BackupPlans, batch: Batch, row: int, first_input: Floats, purpose: int) -> Query:
    state, step, rung = batch.states[row], batch.steps[row], kept.rung[row]
    hazards = batch.hazards[row, : count_present(batch.hazards[row])]
    return Query(state, step, rung, first_input, purpose, batch.relief[row], hazards)


@inner
def _decide(
    planner: Any, scratch: Any, kept: BackupPlans, batch: Batch, row: int, commits: bool
) -> None:
    """With no kept plan any input passes, but the shield gives such a row to its best effort."""
    inputs, fallback, has_plan = batch.inputs[row], scratch.spare[0], kept.last[row] != NO_PLAN
    query = _query(kept, batch, row, inputs, PROPOSAL)
    if has_plan:
        planner.follow(kept, row, query.state, fallback)
    if not (has_plan and planner.is_same(inputs, fallback)):
        found = planner.find_plan(scratch, kept, row, query)
        is_refused = has_plan and found.last == NO_PLAN
        batch.changed[row] |= is_refused
        if commits and is_refused:
            _correct(planner, scratch, kept, row, query)
        elif commits:
            _keep(kept, row, scratch.plan, found)
    if commits:
        kept.lag[row] = min(kept.lag[row], kept.last[row]) + 1


@inner
def _correct(planner: Any, scratch: Any, kept: BackupPlans, row: int, refused: Query) -> None:
    """Bisect the line from the kept plan's input to the refused one, which the result replaces."""
    fallback, proposal, tried = scratch.spare[0], scratch.spare[1], scratch.spare[2]
    inputs = refused.first_input
    state, step, rung, _, _, relief, hazards = refused
    query = Query(state, step, rung, tried, CORRECTION, relief, hazards)
    _copy(inputs, proposal)
    _copy(fallback, inputs)
    passes, fails = 0.0, 1.0
    for _ in range(_BISECTIONS):
        share = (passes + fails) / 2
        for axis in range(len(inputs)):
            tried[axis] = fallback[axis] + share * (proposal[axis] - fallback[axis])
        planner.make_admissible(tried)
        # Among finitely many inputs, one that was tried already may come up again.
        has_passed = planner.is_same(tried, inputs)
        if not (has_passed or planner.is_same(tried, proposal)):
            found = planner.find_plan(scratch, kept, row, query)
            has_passed = _keep(kept, row, scratch.plan, found)
            if has_passed:
                _copy(tried, inputs)
        passes, fails = (share, fails) if has_passed else (passes, share)


@inner
def _keep(kept: BackupPlans, row: int, plan: Floats, found: Found) -> bool:
    """Keep the plan, if one was found."""
    if found.last == NO_PLAN:
        return False
    kept.last[row], kept.rest[row], kept.controller[row] = found
    kept.lag[row] = 0
    for lag in range(min(found.last + 1, kept.plans.shape[1])):
        for column in range(plan.shape[1]):
            kept.plans[row, lag, column] = plan[lag, column]
    return True


@inner
def _copy(source: Floats, target: Floats) -> None:
    for axis in range(len(source)):
        target[axis] = source[axis]
