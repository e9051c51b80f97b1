"""Why a start bound is poor, and what to change. All of it is estimates: no proof rests on it."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from shield.certification.certificate import shown
from shield.certification.diagnosis.remedies import remedies
from shield.certification.diagnosis.room import room_taken
from shield.certification.diagnosis.target import flaw_in
from shield.core.lattice import spread_over
from shield.core.method import Method
from shield.core.noise_source import as_gaussian, samples_for, unseen_loss
from shield.core.proof import Proof
from shield.core.request import GOOD_START, NEARLY_ALL, SAMPLED_STARTS, Attempt, Request
from shield.methods.table import methods_that

_USUAL_PROMISE = 0.95
_ESTIMATES_WORK = 4  # In whole solves.
_SURVEY_POINTS, _ALMOST_NOTHING = 400, 0.01
_TRY_AUTO = (
    "With no method or cells given, other methods are tried, and so are changes that may help."
)


def diagnose(
    problem: Problem, method: Method | None, request: Request, attempt: Attempt
) -> tuple[dict[str, Any], str | None]:
    """Additions to the summary, and a warning if less was proven than was wanted.

    `problem` is the user's own: in the request's, a sensor has become a disturbance.
    """
    start, target, flaw = attempt.start, request.target, flaw_in(request.problem.task)
    if target is not None:
        own = {"target": target, "reached": start >= target, **attempt.notes["refinement"]}
        if own["reached"]:
            met = {"limited_by": None, "explanation": "The target is met."}
            return {"refinement": own | met}, None
        if own["limited_by"] in ("plant", "parameter range") and not flaw:
            own["explanation"] += f" {_advice(problem, method, request, attempt)}"
        short = f"the start box is certified at {shown(start)}, short of {target:g}"
        return {
            "refinement": own,
            "diagnosis": own["explanation"],
        }, f"{short}. {own['explanation']}"
    if start >= _USUAL_PROMISE:
        if not _covers_almost_nothing(attempt.proof):
            return {}, None
        little = (
            f"The start box is certified, but under {_ALMOST_NOTHING:.0%} of the safe states are, "
            "so the shield will leave an agent little room."
        )
        text = " ".join([little, *_room(problem, request, attempt.proof)])
        return {"diagnosis": text}, text
    if attempt.likely_start >= _USUAL_PROMISE:
        text = (
            "No bound is proven for the whole start box at once, so each start is proven at its "
            f"reset. At least {NEARLY_ALL:.0%} of {SAMPLED_STARTS} sampled starts get "
            f"{shown(attempt.likely_start)}; a shield warns of any that gets less than was asked."
        )
        return {"diagnosis": text}, None
    if flaw and start == 0:
        return {"diagnosis": flaw}, f"the start box is certified at 0. {flaw}"
    # `auto` has tried exact noise too, so its own draws are not the first cause to name.
    was_exact = not (method or request.samples_given) and request.noise.known_gaussian
    if not was_exact and (few := _too_few_samples(request, attempt)):
        return {"diagnosis": few}, few
    advice = _advice(problem, method, request, attempt)
    return {"diagnosis": advice}, f"the start box is certified at only {shown(start)}. {advice}"


def _advice(problem: Problem, method: Method | None, request: Request, attempt: Attempt) -> str:
    """What each method that was tried knows, what takes the room, and what change would do."""
    wanted, tried = request.target or GOOD_START, [method] if method else []
    if not (method or request.cells or request.options):
        tried = methods_that(lambda each: each.is_automatic and not each.why_not(request.problem))
    # A search for changes makes some twenty short estimates, which must fit the budget too.
    tried = [each for each in tried if _ESTIMATES_WORK * each.least_work(request) <= request.work]
    lines = [attempt.notes["grid_limit"]] if "grid_limit" in attempt.notes else []
    for each in [] if request.cells else tried:
        lines += each.advice(each.own_request(request), wanted)
    estimator = next((each for each in tried if each.can_estimate), None)
    lines += _room(problem, request, None if estimator else attempt.proof)
    if estimator is None:
        is_auto = not (method or request.cells or request.options)
        return " ".join(lines if is_auto else [*lines, _TRY_AUTO])
    own = replace(estimator.own_request(request), problem=problem)
    return " ".join(lines + remedies(estimator, own, wanted))


def _room(problem: Problem, request: Request, proof: Proof | None) -> list[str]:
    """The cells of a `proof` on a grid are one more cause: half of one may be lost at each step."""
    details = proof.details() if proof else {}
    cells = np.broadcast_to(details.get("cells", np.inf), problem.domain.dimension).astype(float)
    for part, own in itertools.product(problem.parts, details.get("solved_parts", ())):
        if len(own.get("cells", ())) == len(part.states):
            cells[list(part.states)] = own["cells"]
    rounding = {"the width of the cells in {}": problem.domain.radius / cells}
    noise = as_gaussian(request.noise.known_gaussian or request.noise.evidence)
    return room_taken(problem, noise, request.target or GOOD_START, rounding)


def _covers_almost_nothing(proof: Proof) -> bool:
    """With many states even ample room is a small share of the volume, so states that lie halfway
    out from the start box must mostly fail too."""
    task = proof.problem.task
    spread, steps = spread_over(proof.problem.domain, _SURVEY_POINTS)

    def share(states: Any) -> float:
        states = states[~np.logical_or(*task.outcome(states, 0))]
        values = proof.values(states, steps[: len(states)]) if len(states) else np.ones(1)
        return float(np.mean(values >= 0.5))

    return share(spread) < _ALMOST_NOTHING and share((spread + task.initial.centre) / 2) < 0.5


def _too_few_samples(request: Request, attempt: Attempt) -> str | None:
    problem, count = request.problem, attempt.proof.samples
    if unseen_loss(problem, count, request.risk) <= 1 - _USUAL_PROMISE:
        return None
    return (
        f"{count:,} noise samples are too few for a bound of {_USUAL_PROMISE} over "
        f"{problem.task.horizon} steps: it takes about "
        f"{samples_for(problem, _USUAL_PROMISE, request.risk):,} or more"
    )
