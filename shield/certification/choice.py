"""Choosing methods, and sharing the risk among the proofs that may be tried.

Shares are fixed before any sample is seen. Which proof is kept may then depend on the samples.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from safe_envs.model.matching import difference
from safe_envs.model.problem import Part
from safe_envs.support.errors import InputError
from safe_envs.support.limits import MAX_GRID_DIMENSION
from shield.certification.refine import refine
from shield.core.request import Attempt, Request, solve_once
from shield.methods.compose.parts import obstacle_to_parts, part_problem
from shield.methods.compose.proofs import Maximum, Product

# Below this bound on the start box, `auto` tries its second method too.
_GOOD_START = 0.99
_SECOND_SHARE = 0.1
_MOST_STATES_FOR_A_SECOND_GRID = 4


def prove(method: str, request: Request) -> Attempt:
    problem = request.problem
    if method != "tube" and "plans" not in request.options and not obstacle_to_parts(problem):
        return _part_by_part(method, request)
    if request.cells is not None and len(request.cells) != problem.system.state_dimension:
        raise InputError(
            f"cells are for a part, but {obstacle_to_parts(problem) or 'tube has none'}"
        )
    return _automatic(request) if method == "auto" else _whole(method, request)


def _whole(method: str, request: Request) -> Attempt:
    return solve_once(method, request) if request.target is None else refine(method, request)


def _automatic(request: Request) -> Attempt:
    methods, reason = _ranked(request)
    if len(methods) == 1:
        return _noted(_whole(methods[0], _for(methods[0], request)), f"{methods[0]}: {reason}")
    began, share = time.monotonic(), request.risk * _SECOND_SHARE
    first = replace(request, risk=request.risk - share, seconds=0.7 * request.seconds)
    one = _whole(methods[0], _for(methods[0], first))
    if one.start >= (request.target or _GOOD_START) and "plans" not in request.options:
        return _noted(one, f"{methods[0]}: {reason}")
    second = replace(request, risk=share, seconds=request.seconds - (time.monotonic() - began))
    try:
        other = _whole(methods[1], _for(methods[1], second))
    except InputError as error:
        if "plans" in request.options:
            raise
        return _noted(one, f"{methods[0]}: {reason}; {methods[1]} was refused: {error}")
    better = max(one, other, key=lambda attempt: attempt.start)
    counts = max(one.samples, other.samples)
    both = Attempt(Maximum([one.proof, other.proof]), counts, better.notes)
    for alone, left_out in ((one, methods[1]), (other, methods[0])):
        if alone.start >= both.start and alone.proof.mean() >= both.proof.mean() - 1e-4:
            return _noted(alone, f"{alone.proof.method}: {left_out} was tried too and adds nothing")
    return _noted(both, f"the maximum of {' and '.join(methods)}: each is better somewhere")


def _ranked(request: Request) -> tuple[list[str], str]:
    """The methods worth trying, best first, and the reason for the first."""
    from shield.methods.tube import obstacle_to

    states, has_plans = request.problem.system.state_dimension, "plans" in request.options
    if request.cells is not None:
        return ["setvalued", "tube"] if has_plans else ["setvalued"], "a grid was given"
    obstacle = obstacle_to(request.problem)
    if obstacle and not has_plans:
        if states > MAX_GRID_DIMENSION:
            raise InputError(
                f"no method can certify this problem: {states} states are too many for a grid "
                f"(limit {MAX_GRID_DIMENSION}), and tube cannot take it: {obstacle}"
            )
        return ["setvalued"], "the task needs a grid"
    if states <= 2:
        return ["setvalued", "tube"], "a fine grid fits"
    second = ["setvalued"] if states <= _MOST_STATES_FOR_A_SECOND_GRID else []
    return ["tube", *second], f"a grid over {states} states would be coarse"


def _for(method: str, request: Request) -> Request:
    return request if method == "tube" else replace(request, options={})


def _noted(attempt: Attempt, choice: str) -> Attempt:
    return replace(attempt, notes={"choice": choice, **attempt.notes})


def _part_by_part(method: str, request: Request) -> Attempt:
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
    attempts = [prove(method, replace(own, **shares)) for own in distinct]
    notes = dict(min(attempts, key=lambda attempt: attempt.start).notes)
    if "choice" in notes:
        notes["choice"] = f"{len(parts)} parts, one at a time, by {notes['choice']}"
    if "explanation" in notes.get("refinement", ()):
        text = f"For the weakest part: {notes['refinement']['explanation']}"
        notes["refinement"] = {**notes["refinement"], "explanation": text}
    proof = Product(request.problem, [attempt.proof for attempt in attempts], which)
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
    supply = request.supply.select(list(part.states))
    return replace(request, problem=problem, supply=supply, cells=cells, options=options)


def _are_alike(one: Request, other: Request) -> bool:
    """Whether one proof serves both. Two columns of a log may differ in distribution."""
    if one.supply.known_gaussian is None or difference(one.problem, other.problem):
        return False
    return _settings(one) == _settings(other)


def _settings(request: Request) -> Any:
    problem = request.problem
    system = problem.system
    nominal = system.pin(system.nominal_point[None], request.options.get("nominal", {}))
    boxes = [
        [box.low.tolist(), box.high.tolist()] for box in (problem.domain, problem.task.initial)
    ]
    return request.cells, problem.cells, nominal.tolist(), boxes
