"""The check of a plan, with every step's error remembered on its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from safe_envs.support.arrays import Floats
from shield.verify.funnel.statement import Statement
from shield.verify.funnel.tables import is_in_goal, is_safe, is_within
from shield.verify.geometry import are_covered

_SLACK = 1 - 1e-9  # The search steers right up to the inputs' limits, in another order of sums.


def check_starts(statement: Statement) -> Iterator[str]:
    starts, rung = statement.record["starts"], statement.record["start_rung"]
    if rung < 0:
        return
    boxes, task = starts["boxes"], statement.problem.task
    if not are_covered(boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0), boxes):
        yield "the stored boxes leave a hole in the start box"
    for index, (low, high) in enumerate(boxes):
        plan = starts["plans"][starts["first"][index] : starts["first"][index + 1]]
        answers = statement.under(starts["gains"][index], len(plan))
        radius = np.maximum(high - plan[0, : statement.n], plan[0, : statement.n] - low)
        sizes = np.linalg.norm(statement.funnel.norm @ answers[:, : statement.n], axis=1)
        offsets = np.column_stack([np.abs(answers) @ radius, sizes @ radius])
        if not task.is_safe(low[None], high[None])[0]:
            yield f"start box {index} holds unsafe states"
        elif task.hold_from == 0 and not task.is_goal(low[None], high[None])[0]:
            yield f"start box {index} is not within the goal that must be held from the start"
        elif fault := plan_fault(statement, plan, starts["rests"][index], rung, offsets=offsets):
            yield f"the plan of start box {index} {fault}"


def plan_fault(
    statement: Statement,
    plan: Floats,
    rest: int,
    rung: int,
    offsets: Floats | None = None,
    step: int = 0,
    relief: Floats | float = 0.0,
) -> str | None:
    """Why the plan, made at `step`, does not pass, or None."""
    funnel, n, last = statement.funnel, statement.n, len(plan) - 1
    offsets = statement.from_estimate(rung, step, len(plan), relief) + (
        0 if offsets is None else offsets
    )
    points, pushed = plan.copy(), statement.with_norm(statement.answers[:last] @ statement.channels)
    points[1:, :n] = plan[:-1] @ funnel.nominal[:, :-1].T + funnel.nominal[:, -1]
    is_stored = slice(None, None if rest < 0 else -1)
    if last < 1 or (np.abs(points - plan)[is_stored, :n] > statement.drift).any():
        return "does not follow the nominal model"
    values = points @ funnel.matrix.T
    low, high = values.copy(), values.copy()
    errors = np.zeros((len(plan), pushed.shape[2]))
    for lag in range(len(plan)):
        margins = funnel.margins[rung, min(lag, funnel.margins.shape[1] - 1)]
        remembered = np.einsum("jrc,jc->r", pushed[:lag, :-1], errors[:lag][::-1])
        low[lag] -= _SLACK * (margins[0] + remembered + offsets[lag, :-1])
        high[lag] += _SLACK * (margins[1] + remembered + offsets[lag, :-1])
        command, own = plan[lag, n:], slice(n, statement.size)
        away = np.abs(funnel.choices - command[:, None]).min(axis=1, initial=np.inf)
        away += np.maximum(high[lag, own] - command, command - low[lag, own])
        errors[lag] = statement.errors(low[lag], high[lag], np.minimum(away, statement.rounding))
    if not (
        is_within(statement, low[:1], high[:1], slice(n))[0]
        and is_safe(statement, low[1:], high[1:]).all()
    ):
        return "is not safe"
    inputs = [*range(n, statement.size), *range(funnel.state_rows, len(funnel.matrix))]
    # An input that passes the limits by a rounding error is clipped, which the cast allows for.
    dust = 1e-14 * np.abs(funnel.matrix) @ statement.extent[:-1]
    if not is_within(statement, low + dust, high - dust, inputs)[:-1].all():
        return "needs inputs past their limits"
    in_goal = is_in_goal(statement, low, high)
    if not in_goal[max(funnel.hold_from - step, 1) :].all():
        return "leaves the goal that it must hold"
    if step + last > funnel.horizon or (funnel.must_reach and not in_goal[-1]):
        return "does not reach a goal in time"
    if funnel.must_reach or step + last == funnel.horizon:
        return None
    if rest < 0 or not np.array_equal(plan[-1], funnel.resting_points[rest]):
        return "ends early, and not at rest"
    excess = np.maximum(errors[:-1] - funnel.resting_errors[rung, rest], 0.0)
    away = np.linalg.norm(funnel.norm @ (points[-1, :n] - plan[-1, :n])) + offsets[-1, -1]
    away += (pushed[:, -1] * excess[::-1]).sum()
    return (
        None
        if _SLACK * away <= funnel.resting_radii[rung, rest]
        else "ends outside its resting ball"
    )
