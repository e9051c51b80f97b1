"""The methods, by name. Each is imported when it is first asked for."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from typing import Any

from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, unknown
from shield.core.method import Method
from shield.core.proof import Proof, Record
from shield.methods.compose.covered import Covered
from shield.methods.compose.proofs import Maximum, Product

METHODS = {
    "setvalued": "shield.methods.setvalued.method:SetValued",
    "interval": "shield.methods.interval.method:Interval",
    "tube": "shield.methods.tube.method:Tubes",
    "funnel": "shield.methods.funnel.method:Funnels",
    "flowpipe": "shield.methods.flowpipe.method:Flowpipes",
}
_COMPOSITES: dict[str, Any] = {each.kind: each for each in (Maximum, Product, Covered)}


def method_named(name: str) -> Method:
    return pkgutil.resolve_name(METHODS[name])()  # type: ignore[no-any-return]


def methods_that(test: Callable[[Method], object]) -> list[Method]:
    return [method for method in map(method_named, METHODS) if test(method)]


def either(methods: list[Method]) -> str:
    return " or ".join(method.name for method in methods)


def restore(problem: Problem, record: Record) -> Proof:
    """From a stored record back to a proof."""
    kind = str(record.get("kind")) if isinstance(record, dict) else None
    if kind in _COMPOSITES:
        return _COMPOSITES[kind].from_record(problem, record, restore)  # type: ignore[no-any-return]
    if kind not in METHODS:
        raise unknown("kind of proof", kind, [*METHODS, *_COMPOSITES])
    method = method_named(kind)
    if reason := method.why_not(problem):
        raise InputError(f"the proof cannot be one of this problem: {reason}")
    return method.proof.from_record(problem, record)  # type: ignore[no-any-return]
