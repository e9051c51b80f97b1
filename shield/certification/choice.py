"""Choosing methods, and sharing the risk among the proofs that may be tried.

Shares are fixed before any sample is seen. Which proof is kept may then depend on the samples.
"""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

from safe_envs.model.plants.linear_cover import Uncoverable
from safe_envs.model.sets import Box
from safe_envs.support.errors import InputError
from shield.certification.parts import part_by_part
from shield.certification.refine import refine
from shield.core.method import Method, Unsuited, has_enough_samples
from shield.core.request import GOOD_START, Attempt, Request
from shield.core.slack.guard import ValueProof
from shield.methods.compose.covered import cover_of, covered, covered_problem, on_covers
from shield.methods.compose.parts import parts_refusal
from shield.methods.compose.proofs import Maximum, value_proofs
from shield.methods.compose.regions import regions_to_try
from shield.methods.table import either, methods_that

_GOOD_MEAN = 0.99  # Below this, a proof by parts is compared with one of the whole.
_MOST_STATES_FOR_A_SECOND_OPINION = 24
_SECOND_SHARE = 0.1
# The planners' share of the risk: beside a proof by values that is likely to be kept, and if not.
_PLANNER_SHARE, _FAVOURED_PLANNER_SHARE = 0.25, 0.88
_FINE_GRID = 3  # The priority of a method whose grid fits the problem.
_DEAR_DECISION, _CHEAPER = 1e5, 4  # Operations; and how many times fewer a planner must need.
_CLEARLY_MORE = 1.25  # Times the mean bound.
_WELL_COVERED = 0.8  # A mean bound that no further planner can clearly beat.
_LIKELY_COVERED = 0.2  # The share of a cover's region that a proof may be hoped to certify.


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
    return _whole(method, request) if method else _Auto(request, is_part, not no_parts).best()


def _whole(method: Method, request: Request) -> Attempt:
    request = method.with_own_problem(request)
    try:
        if reason := method.why_not(request.problem):
            raise Unsuited(reason)
        request.require_work(method.least_work(request), f"the {method.name} method")
        run = _through_cover if method.needs_cover(request.problem) else _attempt
        return run(method, request.with_hull() if method.uses_hull else request)
    except Unsuited as error:
        others = methods_that(lambda m: m.name != method.name and not m.why_not(request.problem))
        advice = f"; try the method {either(others)}" if others else ""
        raise InputError(f"{error}{advice}") from None


def _attempt(method: Method, request: Request) -> Attempt:
    return method.attempt(request) if request.target is None else refine(method, request)


def _through_cover(method: Method, request: Request) -> Attempt:
    """Solve a formula plant's linear cover, on ever smaller regions while they may do better."""
    problem, attempts, failure = request.problem, list[Attempt](), None
    regions = regions_to_try(problem)
    share = replace(
        request, risk=request.risk / len(regions), seconds=request.seconds / len(regions)
    )
    for region in _large_enough(regions, request):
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


def _large_enough(regions: list[Box], request: Request) -> list[Box]:
    radius = request.problem.domain.radius
    return [each for each in regions if (each.radius / radius).prod() >= request.least_mean]


def _merit(attempt: Attempt) -> tuple[float, float]:
    return attempt.start, attempt.proof.mean() if attempt.start else 0.0


def _may_reach(method: Method | None, request: Request, bound: float) -> bool:
    if method is None:
        return True
    if method.least_work(request) > request.work or not method.may_reach(request, bound):
        return False
    if not method.needs_cover(problem := request.problem):
        return True
    # A solve on each region is too dear for a bound that leaves out the start box.
    covers = on_covers(problem, _large_enough(regions_to_try(problem), request))
    guess = (
        method.would_reach if request.least_mean > 0 and method.can_estimate else method.may_reach
    )
    return any(guess(replace(request, problem=each), max(bound, 0.5)) for each in covers)


class _Auto:
    """Proofs by values come first, since their `control` needs no shield. Planners, which keep
    their bound in a shield's memory, are tried where those fall short or decide slowly.
    """

    def __init__(self, request: Request, is_part: bool, has_parts: bool) -> None:
        self._request, self._has_parts = request, has_parts
        self._deadline = time.monotonic() + request.seconds
        self._wanted = request.target or GOOD_START
        able, refusals = _able(request)
        by_values = [each for each in able if issubclass(each.proof, ValueProof)]
        is_free = not (is_part or request.options or request.cells)
        self._planners = _worth_trying([m for m in able if m not in by_values and is_free], request)
        self._candidates = _candidates(by_values, request, has_parts)
        if not (self._candidates or self._planners):
            raise InputError(f"no method can certify this problem: {'; '.join(refusals)}")
        self._found: dict[Method | None, Attempt] = {}
        self._errors: dict[str, InputError] = {}

    def best(self) -> Attempt:
        request, candidates, put_off = self._request, self._candidates, []
        planners_risk = request.risk * self._planners_share()
        shares = [1.0] if len(candidates) == 1 else [1 - _SECOND_SHARE, _SECOND_SHARE]
        for method, share in zip(candidates, shares, strict=False):
            own = replace(request, risk=share * (request.risk - planners_risk))
            if self._planners and (
                request.problem.backup or not _may_reach(method, own, self._wanted)
            ):
                put_off.append((method, own))
            elif self._try(method, own, 0.7 if share < 1 and not self._found else 1.0):
                break
        kept = self._best_by_values()
        if kept and kept.start >= self._wanted:
            kept = self._or_cheaper(kept, planners_risk)
        elif self._planners:
            planned = self._planned(planners_risk)
            for method, own in put_off:
                start = planned.likely_start if planned else 0.0
                is_settled = request.problem.backup and start >= self._wanted
                if not (planned and is_settled) and (
                    not planned or _may_reach(method, own, max(start, 1e-6))
                ):
                    self._try(method, own)
            kept = self._best_by_values()
            kept = (
                planned if planned and not (kept and kept.start >= planned.likely_start) else kept
            )
        remarks = [f"{name} was refused: {error}" for name, error in self._errors.items()]
        if kept is None:
            several = InputError(f"no method can certify this problem: {'; '.join(remarks)}")
            raise several if len(remarks) > 1 else self._errors.popitem()[1]
        return _noted(kept, "; ".join([kept.notes["choice"], *remarks]))

    def _planners_share(self) -> float:
        """It depends on the number of samples, and not on their values."""
        request = self._request
        if not any(each.own_request(request).noise.count for each in self._planners):
            return 0.0
        if not self._candidates:
            return 1.0
        first = self._candidates[0]
        is_likely = first is None or (
            first.rank(request).priority >= _FINE_GRID and has_enough_samples(request, self._wanted)
        )
        return _PLANNER_SHARE if is_likely else _FAVOURED_PLANNER_SHARE

    def _or_cheaper(self, kept: Attempt, risk: float) -> Attempt:
        """A planner's proof, if it decides with far less work and proves about as much, or if it
        covers clearly more of a curved plant."""
        problem, work = self._request.problem, kept.proof.decision_work
        size = problem.system.state_dimension + problem.system.input_dimension
        short_plan = min(problem.task.horizon, 100) * 5 * size**2
        is_dear = work >= max(_DEAR_DECISION, _CHEAPER * short_plan)
        is_narrow = not problem.system.is_linear and kept.proof.mean() < _LIKELY_COVERED
        if not (self._planners and (is_dear or is_narrow)):
            return kept
        planned = self._planned(risk)
        if planned and is_narrow and _covers_clearly_more(planned, kept, self._wanted):
            return _noted(planned, f"{planned.proof.method}: {kept.proof.method} covers less")
        if (
            planned
            and planned.start >= max(self._wanted, kept.start - 1e-3)
            and _CLEARLY_MORE * planned.proof.mean() >= kept.proof.mean()
            and _CHEAPER * planned.proof.decision_work <= work
        ):
            times = work / max(planned.proof.decision_work, 1)
            reason = f"{kept.proof.method} would take {times:,.0f} times the work for a decision"
            return _noted(planned, f"{planned.proof.method}: {reason}")
        return kept

    def _proven(self, method: Method | None, request: Request, time_share: float) -> Attempt | None:
        request = replace(request, seconds=time_share * (self._deadline - time.monotonic()))
        try:
            if method is None:
                return part_by_part(partial(prove, None, is_part=True), request)
            attempt = _whole(method, method.own_request(request))
            return _noted(attempt, f"{method.name}: {method.rank(request).reason}")
        except InputError as error:
            if request.options:
                raise
            self._errors[_name(method)] = error
            return None

    def _try(self, method: Method | None, request: Request, time_share: float = 1.0) -> bool:
        """Add a proof by values. True if it leaves no reason to try another."""
        if not (attempt := self._proven(method, request, time_share)):
            return False
        self._found[method] = attempt
        is_good = attempt.start >= self._wanted and not request.options
        return is_good and not (self._has_parts and attempt.proof.mean() < _GOOD_MEAN)

    def _planned(self, risk: float) -> Attempt | None:
        """The proof of the planner of the highest rank, unless another covers clearly more."""
        request, planners = replace(self._request, risk=risk), self._planners
        request = request.with_hull() if any(each.uses_hull for each in planners) else request
        request, problem = replace(request, risk=request.risk / len(planners)), request.problem
        # Covers are dear, and most need not be tried once the true equations have been. But
        # switching between choices to stay at rest is what a cover does best.
        switches = problem.is_discrete and not problem.backup
        order = (
            planners if switches else sorted(planners, key=lambda each: each.needs_cover(problem))
        )
        best, rival = None, order[0]
        for method in order:
            own, is_preferred = request, planners.index(method) < planners.index(rival)
            if best and best.likely_start >= self._wanted:
                if not is_preferred and (switches or best.proof.mean() >= _WELL_COVERED):
                    break
                own = replace(own, least_mean=(best.proof.mean() - 0.01) / _CLEARLY_MORE)
            if best and not _may_reach(
                method, method.own_request(own), min(best.start, self._wanted)
            ):
                continue
            if not (found := self._proven(method, own, 1.0)):
                continue
            if best and is_preferred:
                is_kept = not _covers_clearly_more(best, found, self._wanted)
            else:
                is_kept = not best or _covers_clearly_more(found, best, self._wanted)
            best, rival = (found, method) if is_kept else (best, rival)
        others = " or ".join(map(_name, self._candidates)) or "another method"
        return best and _noted(best, f"{best.notes['choice']}, and {others} would not do better")

    def _best_by_values(self) -> Attempt | None:
        """The maximum of the attempts, or one of them if the other adds nothing."""
        names, attempts = list(map(_name, self._found)), list(self._found.values())
        if len(attempts) < 2:
            return attempts[0] if attempts else None
        notes = max(attempts, key=lambda attempt: attempt.start).notes
        both = Attempt(Maximum(value_proofs(each.proof for each in attempts)), notes)
        for alone, name, left_out in zip(attempts, names, names[::-1], strict=True):
            if alone.start >= both.start and alone.proof.mean() >= both.proof.mean() - 1e-4:
                return _noted(alone, f"{name}: {left_out} was tried too and adds nothing")
        return _noted(both, f"the maximum of {' and '.join(names)}: each is better somewhere")


def _covers_clearly_more(new: Attempt, old: Attempt, wanted: float) -> bool:
    gain = min(new.likely_start, wanted) - min(old.likely_start, wanted)
    if abs(gain) > 0.1 * (1 - old.likely_start):
        return gain > 0
    return new.proof.mean() > _CLEARLY_MORE * old.proof.mean() + 0.01


def _worth_trying(ranked: list[Method], request: Request) -> list[Method]:
    return ranked[:1] + [method for method in ranked[1:] if method.rank(request).priority > 0]


def _able(request: Request) -> tuple[list[Method], list[str]]:
    """The methods that `auto` may try, by falling rank, and why others cannot take the problem."""
    able, refusals = [], []
    for method in methods_that(lambda each: each.is_automatic):
        if _is_asked_for(method, request):
            able.append(method)
        elif request.cells is None or "cells" in method.options:
            reason = method.why_not(request.problem)
            refusals += [reason] if reason else []
            able += [] if reason else [method]
    return sorted(able, key=lambda method: -method.rank(request).priority), refusals


def _candidates(ranked: list[Method], request: Request, has_parts: bool) -> list[Method | None]:
    """The two at most that are worth trying. None stands for the proof by parts."""
    ranked = _worth_trying(ranked, request)
    if not has_parts:
        return [*ranked[:2]]
    is_small = request.problem.system.state_dimension <= _MOST_STATES_FOR_A_SECOND_OPINION
    return [None, *[method for method in ranked if is_small and not method.works_by_parts][:1]]


def _name(method: Method | None) -> str:
    return method.name if method else "the proof by parts"


def _is_asked_for(method: Method, request: Request) -> bool:
    return any(name in method.options for name in request.options)


def _noted(attempt: Attempt, choice: str) -> Attempt:
    return replace(attempt, notes=attempt.notes | {"choice": choice})
