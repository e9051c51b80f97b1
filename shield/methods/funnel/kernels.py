"""What Python calls: searches for plans, and the guard's step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import inner, lean_kernel
from shield.methods.funnel import check
from shield.methods.funnel.check import HIGH, LOW, Funnel, Work
from shield.methods.funnel.plans import (
    NO_PLAN,
    NO_REST,
    Course,
    Planner,
    Query,
    Scratch,
    find_plan,
    from_nearest_start,
    roll_out,
)

# Only mark as `changed` the inputs that would be replaced; settle them; or settle them unless
# some task may have ended, in which case do nothing and return False.
ASK, COMMIT, COMMIT_IF_RUNNING = range(3)

_BISECTIONS = 3


class Kept(NamedTuple):
    """The last plan that passed, for each episode."""

    plans: Floats  # (episodes, lags, n + m)
    last: Ints  # Its last lag, or NO_PLAN.
    lag: Ints
    rest: Ints
    style: Ints
    rung: Ints

    @classmethod
    def empty(cls, planner: Planner, count: int, *, with_plans: bool = True) -> Kept:
        size = planner.funnel.matrix.shape[1]
        plans = np.zeros((count, planner.longest + 1 if with_plans else 1, size))
        last, lag, rest, style, rung = np.zeros((5, count), dtype=np.int64)
        last[:] = NO_PLAN
        return cls(plans, last, lag, rest, style, rung)


def scratch_for(planner: Planner) -> Scratch:
    funnel = planner.funnel
    rows, size = funnel.matrix.shape
    errors = np.zeros(funnel.memory.shape[1] + len(funnel.weights))
    plan = np.zeros((planner.longest + 1, size))
    work = Work(plan, np.zeros(rows), np.zeros((2, rows)), np.zeros(rows), errors)
    place = np.zeros(len(planner.roadmap.places))
    return Scratch(work, np.zeros(size), place, np.zeros((0, rows + 1)))


@inner
def _keep(kept: Kept, row: int, plan: Floats, last: int, rest: int, style: int) -> None:
    kept.last[row], kept.rest[row], kept.style[row], kept.lag[row] = last, rest, style, 0
    for lag in range(min(last + 1, kept.plans.shape[1])):
        for axis in range(plan.shape[1]):
            kept.plans[row, lag, axis] = plan[lag, axis]


@lean_kernel
def search(
    planner: Planner, scratch: Scratch, states: Floats, steps: Ints, rows: Ints, kept: Kept
) -> None:
    """Keep a plan for each of `rows` at its rung, if one is found. The others stay as they are."""
    styles = len(planner.styles.gains)
    for row in rows:
        query = Query(states[row], steps[row], kept.rung[row], states[row, :0])
        stored = from_nearest_start(planner, query.state)
        last, rest, style = find_plan(planner, scratch, query, kept.style[row], styles, stored)
        if last != NO_PLAN:
            _keep(kept, row, scratch.work.plan, last, rest, style)


@inner
def _follow(funnel: Funnel, kept: Kept, row: int, state: Floats, inputs: Floats) -> None:
    """Write the kept plan's input."""
    n, lag = len(state), min(kept.lag[row], kept.last[row])
    for axis in range(len(inputs)):
        command = kept.plans[row, lag, n + axis]
        for column in range(n):
            command += funnel.gain[axis, column] * (state[column] - kept.plans[row, lag, column])
        inputs[axis] = check.applied(funnel, axis, command)


@lean_kernel
def follow(funnel: Funnel, kept: Kept, states: Floats, rows: Ints, inputs: Floats) -> None:
    for slot in range(len(rows)):
        _follow(funnel, kept, rows[slot], states[rows[slot]], inputs[slot])


@inner
def _is_same(funnel: Funnel, inputs: Floats, others: Floats) -> bool:
    """Whether two inputs differ by no more than a float32 cast."""
    same = True
    for axis in range(len(inputs)):
        same &= abs(inputs[axis] - others[axis]) <= funnel.cast[axis]
    return same


@inner
def _may_have_ended(funnel: Funnel, work: Work, state: Floats, step: int) -> bool:
    for axis in range(len(state)):
        work.plan[0, axis] = state[axis]
    for row in range(len(work.values)):
        work.spread[LOW, row] = work.spread[HIGH, row] = 0.0
    check.measure(funnel, work, 0)
    if not check.is_safe(funnel, work):
        return True
    return funnel.must_reach if check.is_in_goal(funnel, work) else step >= funnel.hold_from


@lean_kernel
def decide(
    planner: Planner,
    scratch: Scratch,
    kept: Kept,
    batch: Batch,
    spare: Floats,
    rows: Ints,
    mode: int,
) -> bool:
    """Do what `mode` says for the pending ones of `rows`. `spare` is room for three inputs.

    The proposal is tried first. If it is refused, the way to it from the kept plan's input is
    bisected, with a shorter search. With no plan nothing is promised, and any input passes.
    """
    funnel, fallback, proposal, tried = planner.funnel, spare[0], spare[1], spare[2]
    for row in rows[: len(rows) if mode == COMMIT_IF_RUNNING else 0]:
        state, step = batch.states[row], batch.steps[row]
        if batch.pending[row] and _may_have_ended(funnel, scratch.work, state, step):
            return False
    for row in rows:
        if not batch.pending[row]:
            continue
        inputs, has_plan = batch.inputs[row], kept.last[row] != NO_PLAN
        query = Query(batch.states[row], batch.steps[row], kept.rung[row], tried)
        if has_plan:
            _follow(funnel, kept, row, query.state, fallback)
        _copy(inputs, proposal)
        _copy(inputs, tried)
        passes, fails, share = 0.0, 1.0, 1.0
        for turn in range(
            0 if has_plan and _is_same(funnel, inputs, fallback) else 1 + _BISECTIONS
        ):
            if turn:
                share = (passes + fails) / 2
                for axis in range(len(inputs)):
                    between = fallback[axis] + share * (proposal[axis] - fallback[axis])
                    tried[axis] = check.applied(funnel, axis, between)
                # Among finitely many inputs, one that was tried already may come up again.
                if _is_same(funnel, tried, inputs) or _is_same(funnel, tried, proposal):
                    passes, fails = (
                        (share, fails) if _is_same(funnel, tried, inputs) else (passes, share)
                    )
                    continue
            styles = len(planner.styles.gains)
            ahead = kept.plans[row, min(kept.lag[row], kept.last[row]) : kept.last[row] + 1]
            if not has_plan or (turn and styles and kept.rest[row] != NO_REST):
                ahead = ahead[:0]
            rejoin = Course(funnel.gain, ahead, kept.rest[row], -1)
            styles = min(styles, 1) if turn else styles
            last, rest, style = find_plan(planner, scratch, query, kept.style[row], styles, rejoin)
            batch.changed[row] |= has_plan and last == NO_PLAN
            if mode == ASK or not (has_plan or last != NO_PLAN):
                break
            if last != NO_PLAN:
                _keep(kept, row, scratch.work.plan, last, rest, style)
                _copy(tried, inputs)
                passes = share
                if not turn:
                    break
            else:
                fails = share
                if not turn:
                    _copy(fallback, inputs)
        kept.lag[row] += mode != ASK
    return True


@inner
def _copy(source: Floats, target: Floats) -> None:
    for axis in range(len(source)):
        target[axis] = source[axis]


@lean_kernel
def plan_once(planner: Planner, scratch: Scratch, query: Query, course: Course) -> tuple[int, int]:
    return roll_out(planner, scratch, query, course)
