"""Certifying a problem part by part, with one proof for parts that are alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from safe_envs.model.matching import difference
from safe_envs.model.problem import Part
from safe_envs.support.errors import InputError
from shield.core.request import Attempt, Request
from shield.methods.compose.parts import part_problem
from shield.methods.compose.proofs import Product, value_proofs


def part_by_part(prove: Callable[[Request], Attempt], request: Request) -> Attempt:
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
    attempts = [prove(replace(own, **shares)) for own in distinct]
    notes = dict(min(attempts, key=lambda attempt: attempt.start).notes)
    if "choice" in notes:
        notes["choice"] = f"{len(parts)} parts, one at a time, by {notes['choice']}"
    if "explanation" in notes.get("refinement", ()):
        text = f"For the weakest part: {notes['refinement']['explanation']}"
        notes["refinement"] = {**notes["refinement"], "explanation": text}
    proof = Product(request.problem, value_proofs(attempt.proof for attempt in attempts), which)
    return Attempt(proof, notes)


def _part_request(request: Request, part: Part) -> Request:
    problem, cells = part_problem(request.problem, part), request.cells
    if cells is not None and len(cells) == request.problem.system.state_dimension:
        cells = [cells[axis] for axis in part.states]
    if cells is not None and len(cells) != len(part.states):
        raise InputError(
            f"cells has shape ({len(cells)},), but a part has {len(part.states)} states"
        )
    nominal, names = request.nominal, [parameter.name for parameter in problem.system.parameters]
    nominal = {name: nominal[name] for name in names if name in nominal} if names else nominal
    noise = request.noise.select(list(part.states))
    return replace(request, problem=problem, noise=noise, cells=cells, nominal=nominal)


def _are_alike(one: Request, other: Request) -> bool:
    """Whether one proof serves both. Two columns of a log may differ in distribution."""
    if one.noise.known_gaussian is None or one.cells != other.cells:
        return False
    if difference(one.problem, other.problem, also=("start box", "grid", "cells")):
        return False
    return np.array_equal(_nominal_point(one), _nominal_point(other))


def _nominal_point(request: Request) -> Any:
    system = request.problem.system
    return system.pin(system.nominal_point[None], request.nominal)
