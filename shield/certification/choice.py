"""Choosing methods, and sharing the risk among the proofs that may be tried.

Shares are fixed before any sample is seen. Which proof is kept may then depend on the samples.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from safe_envs.model.matching import difference
from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Part
from safe_envs.support.errors import InputError
from shield.certification.refine import refine
from shield.core.method import Method, Unsuited
from shield.core.noise_source import NoiseSource
from shield.core.request import Attempt, Request
from shield.core.slack.guard import ValueProof
from shield.methods.compose.parts import part_problem, parts_refusal
from shield.methods.compose.proofs import Maximum, Product, value_proofs
from shield.methods.table import either, methods_that

# Below this bound on the start box, `auto` tries its second method too.
_GOOD_START = 0.99
_SECOND_SHARE = 0.1


def prove(method: Method | None, request: Request, is_part: bool = False) -> Attempt:
    """With no `method`, choose."""
    named = [method] if method else methods_that(lambda each: _is_asked_for(each, request))
    whole = [each.name for each in named if not each.works_by_parts]
    no_parts = parts_refusal(request.problem) or (whole and f"{whole[0]} has none")
    if not no_parts:
        return _part_by_part(method, request)
    if request.cells is not None and len(request.cells) != request.problem.system.state_dimension:
        raise InputError(f"cells are for a part, but {no_parts}")
    return _whole(method, request) if method else _automatic(request, is_part)


def _whole(method: Method, request: Request) -> Attempt:
    try:
        if reason := method.refusal(request.problem):
            raise Unsuited(reason)
        return method.attempt(request) if request.target is None else refine(method, request)
    except Unsuited as error:
        others = methods_that(lambda m: m.name != method.name and not m.refusal(request.problem))
        advice = f"; try the method {either(others)}" if others else ""
        raise InputError(f"{error}{advice}") from None


def _automatic(request: Request, is_part: bool) -> Attempt:
    first, *rest = _ranked(request, is_part)
    choice = f"{first.name}: {first.rank(request).reason}"
    if not rest:
        return _noted(_whole(first, _for(first, request)), choice)
    began, share, second = time.monotonic(), request.risk * _SECOND_SHARE, rest[0]
    most = replace(request, risk=request.risk - share, seconds=0.7 * request.seconds)
    one = _whole(first, _for(first, most))
    if one.start >= (request.target or _GOOD_START) and not request.options:
        return _noted(one, choice)
    left = replace(request, risk=share, seconds=request.seconds - (time.monotonic() - began))
    try:
        other = _whole(second, _for(second, left))
    except InputError as error:
        if request.options:
            raise
        return _noted(one, f"{choice}; {second.name} was refused: {error}")
    better = max(one, other, key=lambda attempt: attempt.start)
    if not (isinstance(one.proof, ValueProof) and isinstance(other.proof, ValueProof)):
        return _noted(better, f"{better.proof.method}: the better of {first.name}, {second.name}")
    counts = [each.samples for each in (one, other) if each.samples != "exact"]
    both = Attempt(Maximum([one.proof, other.proof]), max(counts, default="exact"), better.notes)
    for alone, left_out in ((one, second.name), (other, first.name)):
        if alone.start >= both.start and alone.proof.mean() >= both.proof.mean() - 1e-4:
            return _noted(alone, f"{alone.proof.method}: {left_out} was tried too and adds nothing")
    return _noted(both, f"the maximum of {first.name} and {second.name}: each is better somewhere")


def _ranked(request: Request, is_part: bool) -> list[Method]:
    """The methods worth trying, best first."""
    able, refusals = [], []
    for method in methods_that(lambda each: each.is_automatic):
        fits_grid = request.cells is None or "cells" in method.options
        if _is_asked_for(method, request):
            able.append(method)
        elif fits_grid and (not is_part or issubclass(method.proof, ValueProof)):
            reason = method.refusal(request.problem)
            refusals.append(reason)
            able += [] if reason else [method]
    if not able:
        raise InputError(f"no method can certify this problem: {'; '.join(map(str, refusals))}")
    first, *rest = sorted(able, key=lambda method: -method.rank(request).priority)
    return [first, *(method for method in rest if method.rank(request).priority > 0)]


def _is_asked_for(method: Method, request: Request) -> bool:
    return any(name in method.options for name in request.options)


def _for(method: Method, request: Request) -> Request:
    """The request with this method's options alone, and exact noise if that is its default."""
    noise, source = request.problem.noise, request.noise
    is_exact = not request.samples_given and method.default_samples(noise) == "exact"
    if is_exact and isinstance(noise, Gaussian):
        source = NoiseSource(noise)
    options = {name: value for name, value in request.options.items() if name in method.options}
    return replace(request, noise=source, options=options)


def _noted(attempt: Attempt, choice: str) -> Attempt:
    return replace(attempt, notes={"choice": choice, **attempt.notes})


def _part_by_part(method: Method | None, request: Request) -> Attempt:
    parts, distinct, which = request.problem.parts, list[Request](), []
    for part in parts:
        own = _part_request(request, part)
        same = [index for index, other in enumerate(distinct) if _are_alike(own, other)]
        which.append(same[0] if same else len(distinct))
        distinct += [] if same else [own]
    shares: dict[str, Any] = {
        "risk": request.risk / len(distinct),
        "seconds": request.seconds / len(distinct),
        "memory": request.memory / len(distinct),
        "target": request.target and 1 - (1 - request.target) / len(parts) * (1 - 1e-6),
    }
    attempts = [prove(method, replace(own, **shares), is_part=True) for own in distinct]
    notes = dict(min(attempts, key=lambda attempt: attempt.start).notes)
    if "choice" in notes:
        notes["choice"] = f"{len(parts)} parts, one at a time, by {notes['choice']}"
    if "explanation" in notes.get("refinement", ()):
        text = f"For the weakest part: {notes['refinement']['explanation']}"
        notes["refinement"] = {**notes["refinement"], "explanation": text}
    proof = Product(request.problem, value_proofs(attempt.proof for attempt in attempts), which)
    return Attempt(proof, max(attempt.samples for attempt in attempts), notes)


def _part_request(request: Request, part: Part) -> Request:
    problem, cells = part_problem(request.problem, part), request.cells
    if cells is not None and len(cells) == request.problem.system.state_dimension:
        cells = [cells[axis] for axis in part.states]
    if cells is not None and len(cells) != len(part.states):
        raise InputError(
            f"cells has shape ({len(cells)},), but a part has {len(part.states)} states"
        )
    options = dict(request.options)
    if "nominal" in options:
        names = [parameter.name for parameter in problem.system.parameters]
        given = options["nominal"]
        options["nominal"] = (
            {name: given[name] for name in names if name in given} if names else given
        )
    noise = request.noise.select(list(part.states))
    return replace(request, problem=problem, noise=noise, cells=cells, options=options)


def _are_alike(one: Request, other: Request) -> bool:
    """Whether one proof serves both. Two columns of a log may differ in distribution."""
    if one.noise.known_gaussian is None or one.cells != other.cells:
        return False
    if difference(one.problem, other.problem, also=("start box", "grid", "cells")):
        return False
    return np.array_equal(_nominal_point(one), _nominal_point(other))


def _nominal_point(request: Request) -> Any:
    system = request.problem.system
    return system.pin(system.nominal_point[None], request.options.get("nominal", {}))
