"""What holds a bound back, estimated by solving again with one limit lifted at a time."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.noise_source import rounded_up, unseen_loss
from shield.core.request import Attempt, Request, solve_once
from shield.core.work import OutOfTime
from shield.methods.setvalued import SetValuedProof
from shield.methods.setvalued.cuts import CutPlan
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.solver import solve_on
from shield.methods.setvalued.tree import SampleTree

if TYPE_CHECKING:
    from shield.methods.tube import TubeProof


@dataclass
class Progress:
    """What a search has learnt beside its attempts."""

    last: Request | None = None
    grid_room: float = 1.0  # What finer grids might still add; anything, until one is tried.
    stopped_by: str | None = None

    def note_finer_grid(self, before: Attempt, after: Attempt, old: float, new: float) -> float:
        """`old` and `new` say how much is certified anywhere, for a start that is still at 0."""
        is_settled = new > 0 and new - old < 0.02 * new
        gain = max(after.start - before.start, new - old, 0.0)
        # Gains that shrink by a quarter each round add up to three times the last.
        self.grid_room = 3 * gain if after.start > 0 or is_settled else 1.0
        return self.grid_room


class _TrustedTree(SampleTree):
    """A tree whose samples are taken at their word. It proves nothing."""

    def masses(self) -> Floats:
        return np.asarray(self.is_leaf * self.blocks / self.blocks[0])

    def shares(self) -> Floats:
        return np.asarray(self.blocks / self.blocks[np.maximum(self.parents, 0)])


class _Trusted(Sampled):
    def _grow(self, plan: CutPlan, share: float, power: float) -> SampleTree:
        return _TrustedTree(**vars(super()._grow(plan, share, power)))


def diagnose(request: Request, best: Attempt, progress: Progress) -> dict[str, Any]:
    """`limited_by` (grid, samples, parameter range or plant), `explanation` and any count."""
    problem, target, start = request.problem, request.target or 0.0, best.start
    count, room = best.samples, progress.grid_room
    if flaw := flaw_in(problem.task):
        return _verdict("plant", flaw)
    unseen, rate = _unseen(request, best)
    trusted, nominal = _without_limits(request, best, progress, unseen)
    stopped = f" Refining was stopped by {progress.stopped_by}." if progress.stopped_by else ""
    loss, spare = trusted - start, trusted + room - target
    if isinstance(count, int) and (trusted >= target or (spare >= 0 and loss > room)):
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
    method = best.proof.method
    caveat = "" if method == "setvalued" else f", as far as {method} can tell"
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
    safe = task.safe.bounding_box
    outside = [((goal.low > safe.high) | (goal.high < safe.low)).any() for goal in task.goal]
    if outside and all(outside):
        return "Every goal lies outside the safe set, so no controller succeeds."
    return None


def _unseen(request: Request, best: Attempt) -> tuple[float, float]:
    """What noise beyond the samples takes from the bound, and its rate over the horizon."""
    if isinstance(best.samples, str):
        return 0.0, 0.0
    if best.proof.method == "tube":
        # Its box of noise has only a share of the risk, and its losses add up.
        rate = request.problem.task.horizon * cast("TubeProof", best.proof).leak
        return min(rate, 1.0), rate
    loss = unseen_loss(request.problem, best.samples, request.risk)
    return loss, -math.log(max(1 - loss, 1e-300))


def _without_limits(
    request: Request, best: Attempt, progress: Progress, unseen: float
) -> tuple[float, float | None]:
    """The start bound with unlimited samples; then with no uncertainty either, if time allows."""
    problem, start = request.problem, best.start
    can_trust = isinstance(best.proof, SetValuedProof)
    is_certain = problem.system.vertex_count == 1 and not problem.disturbance_box.radius.any()
    is_starved = unseen > 1 - (request.target or 0.0)
    trusted = min(start + unseen, 1.0) if start or is_starved else 0.0
    with contextlib.suppress(OutOfTime, InputError):
        if unseen and can_trust:
            trusted = max(_solved_again(problem, best, progress), start)
        if not is_certain and trusted < (request.target or 0.0):
            nominal = _solved_again(problem.without_uncertainty(), best, progress)
            return trusted, min(max(nominal + (0 if can_trust else trusted - start), trusted), 1.0)
    return trusted, trusted if is_certain else None


def _verdict(limited_by: str, explanation: str) -> dict[str, Any]:
    return {"limited_by": limited_by, "explanation": explanation}


def _solved_again(problem: Problem, best: Attempt, progress: Progress) -> float:
    """The start bound for `problem` by the same means, trusting the samples where it can."""
    proof, request = best.proof, progress.last
    assert request is not None
    if not isinstance(proof, SetValuedProof):
        options = {name: value for name, value in request.options.items() if name != "nominal"}
        return solve_once(proof.method, replace(request, problem=problem, options=options)).start
    evidence = request.supply.evidence
    noise = evidence if isinstance(evidence, Gaussian) else _Trusted(evidence, request.risk)
    return solve_on(problem, proof.grid, noise).lowest(problem.task.initial)


def _samples_needed(count: int, rate: float, rest: float, allowed: float) -> int:
    """The `rate` of unseen noise falls as 1 / N, and the `rest` of the loss as 1 / √N."""
    factor = 1.0
    while 1 - math.exp(-rate / factor) + rest / math.sqrt(factor) > allowed and factor < 1e9:
        factor *= 1.1
    return rounded_up(count * max(factor, 1.1))
