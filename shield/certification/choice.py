"""Choosing methods, and sharing the risk among the proofs that may be tried.

Shares are fixed before any sample is seen. Which proof is kept may then depend on the samples.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.linear_cover import Uncoverable
from safe_envs.model.sets import Box
from safe_envs.support.errors import InputError
from shield.certification.parts import part_by_part
from shield.certification.refine import refine
from shield.core.method import Method, Unsuited
from shield.core.noise_source import NoiseSource
from shield.core.request import GOOD_START, Attempt, Request
from shield.core.slack.guard import ValueProof
from shield.methods.compose.covered import cover_of, covered, covered_problem
from shield.methods.compose.parts import parts_refusal
from shield.methods.compose.proofs import Maximum, value_proofs
from shield.methods.compose.regions import regions_to_try
from shield.methods.table import either, methods_that

_GOOD_MEAN = 0.99  # Below this, a proof by parts is compared with one of the whole.
_MOST_STATES_FOR_A_SECOND_OPINION = 24
_SECOND_SHARE = 0.1
_PLANNER_SHARE = 0.25
_LIKELY_COVERED = 0.2  # The share of a cover's region that a proof may be hoped to certify.


class _Candidate(NamedTuple):
    name: str
    reason: str
    may_reach: Callable[[Request, float], bool]
    prove: Callable[[Request], Attempt]


def prove(method: Method | None, request: Request, is_part: bool = False) -> Attempt:
    """With no `method`, choose."""
    named = [method] if method else methods_that(lambda each: _is_asked_for(each, request))
    whole = [each.name for each in named if not each.works_by_parts]
    no_parts = parts_refusal(request.problem) or (whole and f"{whole[0]} has none")
    if no_parts:
        if request.cells and len(request.cells) != request.problem.system.state_dimension:
            raise InputError(f"cells are for a part, but {no_parts}")
    elif method or request.cells is not None:
        return part_by_part(partial(prove, method, is_part=True), request)
    return _whole(method, request) if method else _automatic(request, is_part, not no_parts)


def _whole(method: Method, request: Request) -> Attempt:
    try:
        if reason := method.refusal(request.problem):
            raise Unsuited(reason)
        return (_through_cover if _needs_cover(method, request) else _attempt)(method, request)
    except Unsuited as error:
        others = methods_that(lambda m: m.name != method.name and not m.refusal(request.problem))
        advice = f"; try the method {either(others)}" if others else ""
        raise InputError(f"{error}{advice}") from None


def _needs_cover(method: Method, request: Request) -> bool:
    return not (request.problem.system.is_linear or method.takes_formulas)


def _attempt(method: Method, request: Request) -> Attempt:
    return method.attempt(request) if request.target is None else refine(method, request)


def _through_cover(method: Method, request: Request) -> Attempt:
    """Solve a formula plant's linear cover, on ever smaller regions while they may do better."""
    problem, attempts, failure = request.problem, list[Attempt](), None
    regions = regions_to_try(problem)
    share = replace(
        request, risk=request.risk / len(regions), seconds=request.seconds / len(regions)
    )
    for region in regions:
        best = max(attempts, key=_merit, default=None)
        room = _LIKELY_COVERED * (region.radius / problem.domain.radius).prod()
        if best and best.start >= (request.target or GOOD_START) and best.proof.mean() >= room:
            break
        try:
            linear = covered_problem(problem, cover := cover_of(problem, region))
        except Uncoverable as error:
            failure = Unsuited(str(error))
            continue
        attempt = _attempt(method, replace(share, problem=linear))
        attempts.append(replace(attempt, proof=covered(problem, cover, attempt.proof)))
    if failure and not attempts:
        raise failure
    return max(attempts, key=_merit)


def _on_covers(request: Request, regions: list[Box]) -> Iterator[Request]:
    for region in regions:
        with contextlib.suppress(Uncoverable):
            cover = cover_of(request.problem, region)
            yield replace(request, problem=covered_problem(request.problem, cover))


def _may_reach(method: Method, request: Request, bound: float) -> bool:
    if not method.may_reach(request, bound):
        return False
    if not _needs_cover(method, request):
        return True
    # A solve on each region is too dear for a bound that leaves out the start box.
    covers = _on_covers(request, regions_to_try(request.problem))
    return any(method.may_reach(each, max(bound, 0.5)) for each in covers)


def _merit(attempt: Attempt) -> tuple[float, float]:
    return attempt.start, attempt.proof.mean() if attempt.start else 0.0


def remedies_from(method: Method, request: Request, wanted: float) -> list[str]:
    """The method's advice, on the problem as it would be given it."""
    problem = request.problem
    if type(method).remedies is Method.remedies:
        return []
    if not _needs_cover(method, request):
        return method.remedies(request, wanted)
    # On a middling region neither the curvature nor the want of room hides the other causes.
    linear = next(_on_covers(request, regions_to_try(problem)[2::-1]), None)
    return method.remedies(linear, wanted) if linear else []


def _automatic(request: Request, is_part: bool, has_parts: bool) -> Attempt:
    """Proofs by values come first, since their `control` needs no shield. A planner, which keeps
    its bound in a shield's memory, is tried where they fall short, and kept if it does better."""
    able, refusals = _able(request)
    by_values = [each for each in able if issubclass(each.proof, ValueProof)]
    is_free = not (is_part or request.options or request.cells)
    planners = [each for each in able if each not in by_values and is_free]
    planner = max(planners, key=lambda each: each.rank(request).priority, default=None)
    candidates = _candidates(by_values, request, has_parts)
    if not (candidates or planner):
        raise InputError(f"no method can certify this problem: {'; '.join(refusals)}")
    spare = 0.0
    if planner and _for(planner, request).noise.count != "exact":
        spare = request.risk * (_PLANNER_SHARE if candidates else 1.0)
    shares = [1.0] if len(candidates) == 1 else [1 - _SECOND_SHARE, _SECOND_SHARE]
    deadline, wanted = time.monotonic() + request.seconds, request.target or GOOD_START
    found: dict[str, Attempt] = {}
    remarks, put_off = list[str](), []

    def attempt(candidate: _Candidate, own: Request, time_share: float = 1.0) -> None:
        seconds = time_share * (deadline - time.monotonic())
        try:
            found[candidate.name] = candidate.prove(replace(own, seconds=seconds))
        except InputError as error:
            if request.options or not (found or planner):
                raise
            remarks.append(f"{candidate.name} was refused: {error}")

    for candidate, share in zip(candidates, shares, strict=False):
        own = replace(request, risk=share * (request.risk - spare))
        if planner and not candidate.may_reach(own, wanted):
            put_off.append((candidate, own))
            continue
        attempt(candidate, own, 0.7 if share < 1 and not found else 1.0)
        best = found.get(candidate.name)
        is_good = best and best.start >= wanted and not request.options
        if best and is_good and not (has_parts and best.proof.mean() < _GOOD_MEAN):
            break
    reasons = {each.name: each.reason for each in candidates}
    kept = _joined(found, reasons) if found else None
    if planner and not (kept and kept.start >= wanted):
        own = replace(request, risk=spare, seconds=deadline - time.monotonic())
        try:
            planned = _whole(planner, _for(planner, own))
        except InputError as error:
            if not (found or put_off):
                raise
            planned = None
            remarks.append(f"{planner.name} was refused: {error}")
        for candidate, own in put_off:
            if not planned or candidate.may_reach(own, max(planned.start, 1e-6)):
                attempt(candidate, own)
        kept = _joined(found, reasons) if found else None
        if planned and not (kept and kept.start >= planned.start):
            others = " or ".join(reasons) or "another method"
            kept = _noted(
                planned,
                f"{planner.name}: {planner.rank(request).reason}, and {others} would not do better",
            )
    if kept is None:
        raise InputError(f"no method can certify this problem: {'; '.join(remarks)}")
    return _noted(kept, "; ".join([kept.notes["choice"], *remarks]))


def _able(request: Request) -> tuple[list[Method], list[str]]:
    """The methods that `auto` may try, and why the others cannot take the problem."""
    able, refusals = [], []
    for method in methods_that(lambda each: each.is_automatic):
        if _is_asked_for(method, request):
            able.append(method)
        elif request.cells is None or "cells" in method.options:
            reason = method.refusal(request.problem)
            refusals += [reason] if reason else []
            able += [] if reason else [method]
    return able, refusals


def _candidates(methods: list[Method], request: Request, has_parts: bool) -> list[_Candidate]:
    """The two at most that are worth trying, best first."""
    ranked = sorted(methods, key=lambda method: -method.rank(request).priority)
    ranked[1:] = [method for method in ranked[1:] if method.rank(request).priority > 0]
    candidates = []
    if has_parts:
        by_parts = partial(part_by_part, partial(prove, None, is_part=True))
        candidates.append(_Candidate("the proof by parts", "", lambda *_: True, by_parts))
        is_small = request.problem.system.state_dimension <= _MOST_STATES_FOR_A_SECOND_OPINION
        ranked = [method for method in ranked if is_small and not method.works_by_parts]
    for method in ranked:
        whole = partial(lambda one, own: _whole(one, _for(one, own)), method)
        reason, may_reach = method.rank(request).reason, partial(_may_reach, method)
        candidates.append(_Candidate(method.name, reason, may_reach, whole))
    return candidates[:2]


def _joined(found: dict[str, Attempt], reasons: dict[str, str]) -> Attempt:
    """The maximum of the attempts, or one of them if the other adds nothing."""
    names, attempts = list(found), list(found.values())
    if len(names) == 1:
        return _noted(
            attempts[0], attempts[0].notes.get("choice", f"{names[0]}: {reasons[names[0]]}")
        )
    counts = [each.samples for each in attempts if each.samples != "exact"]
    notes = max(attempts, key=lambda attempt: attempt.start).notes
    proof = Maximum(value_proofs(each.proof for each in attempts))
    both = Attempt(proof, max(counts, default="exact"), notes)
    for alone, name, left_out in zip(attempts, names, names[::-1], strict=True):
        if alone.start >= both.start and alone.proof.mean() >= proof.mean() - 1e-4:
            return _noted(alone, f"{name}: {left_out} was tried too and adds nothing")
    return _noted(both, f"the maximum of {' and '.join(names)}: each is better somewhere")


def _is_asked_for(method: Method, request: Request) -> bool:
    return any(name in method.options for name in request.options)


def _for(method: Method, request: Request) -> Request:
    """The request with this method's options alone, and exact noise if that is its default."""
    noise, source = request.problem.noise, request.noise
    is_exact = not request.samples_given and method.default_samples(noise) == "exact"
    if is_exact and isinstance(noise, Gaussian):
        source = NoiseSource(noise)
    options = {name: value for name, value in request.options.items() if name in method.options}
    return replace(request, noise=source, options=options, may_regrid=request.cells is None)


def _noted(attempt: Attempt, choice: str) -> Attempt:
    return replace(attempt, notes=attempt.notes | {"choice": choice})
