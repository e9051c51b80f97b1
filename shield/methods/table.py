"""From a stored record back to a proof."""

from __future__ import annotations

import importlib

from safe_envs.model.problem import Problem
from safe_envs.support.errors import unknown
from shield.core.proof import Proof, Record
from shield.methods.compose.proofs import Maximum, Product

_METHODS = {"setvalued": "SetValuedProof", "interval": "IntervalProof", "tube": "TubeProof"}


def restore(problem: Problem, record: Record) -> Proof:
    kind = str(record.get("kind")) if isinstance(record, dict) else None
    if kind == "maximum":
        return Maximum.from_record(problem, record, restore)
    if kind == "product":
        return Product.from_record(problem, record, restore)
    if kind not in _METHODS:
        raise unknown("kind of proof", kind, [*_METHODS, "maximum", "product"])
    proof = getattr(importlib.import_module(f"shield.methods.{kind}"), _METHODS[kind])
    return proof.from_record(problem, record)  # type: ignore[no-any-return]
