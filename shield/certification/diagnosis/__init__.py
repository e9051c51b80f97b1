"""Why a start bound is poor, and what to change. All of it is estimates: no proof rests on it."""

from __future__ import annotations

from typing import Any

from shield.certification.certificate import shown
from shield.certification.diagnosis.remedies import remedies
from shield.certification.diagnosis.target import flaw_in
from shield.core.method import Method
from shield.core.noise_source import samples_for, unseen_loss
from shield.core.request import GOOD_START, Attempt, Request
from shield.methods.table import methods_that

_USUAL_PROMISE = 0.95


def diagnose(
    method: Method | None, request: Request, attempt: Attempt
) -> tuple[dict[str, Any], str | None]:
    """Additions to the summary, and a warning if less was proven than was wanted."""
    start, target, flaw = attempt.start, request.target, flaw_in(request.problem.task)
    if target is not None:
        own = {"target": target, "reached": start >= target, **attempt.notes["refinement"]}
        if own["reached"]:
            met = {"limited_by": None, "explanation": "The target is met."}
            return {"refinement": own | met}, None
        if own["limited_by"] in ("plant", "parameter range") and not flaw:
            own["explanation"] = f"{own['explanation']} {_advice(method, request, attempt)}".strip()
        short = f"the start box is certified at {shown(start)}, short of {target:g}"
        return {"refinement": own}, f"{short}. {own['explanation']}"
    if start >= _USUAL_PROMISE:
        return {}, None
    if flaw and start == 0:
        return {}, f"the start box is certified at 0. {flaw}"
    few = _too_few_samples(request, attempt)
    # `auto` has tried exact noise too, so its own draws are not the first cause to name.
    was_exact = not (method or request.samples_given) and request.noise.known_gaussian
    if (few and not was_exact) or not (advice := _advice(method, request, attempt)):
        return {}, few
    return {"diagnosis": advice}, f"the start box is certified at only {shown(start)}. {advice}"


def _advice(method: Method | None, request: Request, attempt: Attempt) -> str:
    """From the method that was named, or else from any."""
    if request.cells or request.nominal or request.options:
        return ""
    able = methods_that(lambda each: each.is_automatic and not each.why_not(request.problem))
    lines = [attempt.notes["grid_limit"]] if "grid_limit" in attempt.notes else []
    for each in [method] if method else able:
        lines += remedies(each, each.own_request(request), request.target or GOOD_START)
    return " ".join(lines)


def _too_few_samples(request: Request, attempt: Attempt) -> str | None:
    problem, count = request.problem, attempt.proof.samples
    if unseen_loss(problem, count, request.risk) <= 1 - _USUAL_PROMISE:
        return None
    return (
        f"{count:,} noise samples are too few for a bound of {_USUAL_PROMISE} over "
        f"{problem.task.horizon} steps: it takes about "
        f"{samples_for(problem, _USUAL_PROMISE, request.risk):,} or more"
    )
