"""What keeps a bound from its target, found by solving again with one limit lifted at a time."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError
from shield.core.method import Method
from shield.core.noise_source import rounded_up
from shield.core.refinement import Progress
from shield.core.request import Attempt, Request
from shield.core.work import OutOfTime


def limit_on(method: Method, request: Request, best: Attempt, progress: Progress) -> dict[str, Any]:
    """`limited_by` (grid, samples, parameter range or plant), `explanation` and any count."""
    problem, target, start = request.problem, request.target or 0.0, best.start
    count, room = best.proof.samples, progress.grid_room
    if flaw := flaw_in(problem.task):
        return _verdict("plant", flaw)
    unseen, rate = method.unseen_noise(request, best.proof) if count else (0.0, 0.0)
    trusted, nominal = _without_limits(method, progress.last or request, best, unseen)
    stopped = f" Refining was stopped by {progress.stopped_by}." if progress.stopped_by else ""
    loss, spare = trusted - start, trusted + room - target
    if count and (trusted >= target or (spare >= 0 and loss > room)):
        needed = _samples_needed(
            count, rate, max(loss - unseen, 0.0), max(trusted - target, spare / 2)
        )
        text = (
            f"The number of samples holds it back: it would take about {needed:,} in place of "
            f"{count:,} (an estimate).{stopped}"
        )
        return _verdict("samples", text) | {"samples_needed": needed}
    if spare >= 0:
        return _verdict("grid", f"The grid holds it back: finer cells may gain enough.{stopped}")
    if nominal is None:
        text = (
            "The parameter range or the plant itself holds it back: neither finer cells nor more "
            f"samples would be enough (an estimate), and no time was left to tell which.{stopped}"
        )
        return _verdict("parameter range", text)
    if nominal + room >= target:
        text = (
            "The parameter range and the disturbance hold it back: with neither, the bound would "
            f"be about {nominal:.3f} (an estimate). Narrow them."
        )
        return _verdict("parameter range", text)
    caveat = "" if method.can_trust_samples else f", as far as {method.name} can tell"
    finer = f", to which finer cells might add {room:.2f}" if room >= 0.005 else ""
    text = (
        f"The plant itself holds it back{caveat}: even with known parameters and unlimited "
        f"samples the bound would be about {nominal:.3f}{finer} (estimates). It needs less noise, "
        "stronger inputs or an easier task."
    )
    return _verdict("plant", text)


def flaw_in(task: Task) -> str | None:
    """Why some start must fail whatever the plant, if the task alone shows it."""
    if not task.is_safe(task.initial.low[None], task.initial.high[None])[0]:
        return "The start box holds unsafe states, where no controller succeeds."
    if task.outcome(np.array([task.initial.low, task.initial.high]), 0)[1].any():
        return "With hold_from=0 every start must lie in a goal, and some do not."
    safe = task.safe.bounding_box
    outside = [((box.low > safe.high) | (box.high < safe.low)).any() for box in task.goal_boxes]
    if outside and all(outside):
        return "Every goal lies outside the safe set, so no controller succeeds."
    return None


def _without_limits(
    method: Method, request: Request, best: Attempt, unseen: float
) -> tuple[float, float | None]:
    """The start bound with unlimited samples; then with no uncertainty either, if time allows."""

    def solved(problem: Problem) -> float:
        proof = method.solve_again(replace(request, problem=problem, nominal={}), best.proof)
        return proof.lowest(problem.task.initial)

    problem, start, can_trust = request.problem, best.start, method.can_trust_samples
    is_certain = problem.system.vertex_count == 1 and not problem.disturbance_box.radius.any()
    is_starved = unseen > 1 - (request.target or 0.0)
    trusted = min(start + unseen, 1.0) if start or is_starved else 0.0
    with contextlib.suppress(OutOfTime, InputError):
        if unseen and can_trust:
            trusted = max(solved(problem), start)
        if not is_certain and trusted < (request.target or 0.0):
            nominal = solved(problem.without_uncertainty())
            return trusted, min(max(nominal + (0 if can_trust else trusted - start), trusted), 1.0)
    return trusted, trusted if is_certain else None


def _verdict(limited_by: str, explanation: str) -> dict[str, Any]:
    return {"limited_by": limited_by, "explanation": explanation}


def _samples_needed(count: int, rate: float, rest: float, allowed: float) -> int:
    """The `rate` of unseen noise falls as 1 / N, and the `rest` of the loss as 1 / √N."""
    factor = 1.0
    while 1 - math.exp(-rate / factor) + rest / math.sqrt(factor) > allowed and factor < 1e9:
        factor *= 1.1
    return rounded_up(count * max(factor, 1.1))
