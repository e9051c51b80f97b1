"""Certificates in files."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from typing import Any

from safe_envs.files.archive import read_archive, write_archive
from safe_envs.files.problem_record import problem_record, restore_problem, version_of
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_count, as_probability, require_shape
from shield.core.noise_quantiles import NoiseQuantiles
from shield.core.noise_source import EXACT
from shield.core.proof import Proof
from shield.methods.table import restore

VERSION = 3


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """All that a certificate holds, and so all that its file does."""

    problem: Problem
    confidence: float
    samples: int | str
    robust: bool
    proof: Proof
    noise_quantiles: NoiseQuantiles
    notes: dict[str, Any] = field(default_factory=dict)  # JSON-ready additions to the summary.


def write(certificate: Contents, path: str | os.PathLike[str]) -> None:
    """Write one self-contained file, atomically."""
    proof = certificate.proof
    is_own = proof.problem is certificate.problem
    content = {
        "method": proof.method,
        "confidence": certificate.confidence,
        "samples": certificate.samples,
        "robust": certificate.robust,
        "notes": certificate.notes,
        "problem": problem_record(certificate.problem),
        "nominal": None if is_own or certificate.robust else problem_record(proof.problem),
        **({"observed": True} if proof.observer else {}),
        "proof": proof.record(),
        "tails": certificate.noise_quantiles.record(),
    }
    version = max(proof.version, version_of(certificate.problem))
    write_archive(path, "certificate", version, content)


def read(path: str | os.PathLike[str]) -> Contents:
    with read_archive(path, "certificate", VERSION) as content:
        problem = restore_problem(content["problem"])
        robust, nominal = content["robust"], content["nominal"]
        if not isinstance(robust, bool) or (robust and nominal is not None):
            raise InputError("the certificate claims to be robust, but its proof is a nominal one")
        solved = problem if content.get("observed") else problem.as_seen
        solved = solved if nominal is None else restore_problem(nominal)
        sizes = {
            (p.system.state_dimension, p.system.input_dimension, p.task.horizon)
            for p in (solved, problem)
        }
        if len(sizes) > 1:
            raise InputError("the nominal problem is not of the certificate's size")
        proof = restore(solved, content["proof"])
        if solved.sensor is not None and proof.observer is None:
            raise InputError("the problem has a sensor, and its proof takes no account of it")
        if content["method"] != proof.method:
            raise InputError(f"the certificate names another method than its proof, {proof.method}")
        confidence = as_probability(content["confidence"], "confidence")
        risk = proof.risk + problem.system.narrowing_risk
        if not confidence <= 1 - risk + 1e-15:
            raise InputError(
                f"the certificate claims a confidence of {confidence}, but its proof spends a "
                f"risk of {risk}"
            )
        samples = content["samples"]
        if samples != EXACT or not problem.noise.gaussian:
            samples = as_count(samples, "samples")
        quantiles = NoiseQuantiles.from_record(content["tails"])
        require_shape(
            quantiles.low, (problem.system.state_dimension, len(quantiles.levels)), "the tails"
        )
        return Contents(problem, confidence, samples, robust, proof, quantiles, _notes(content))


def _notes(content: dict[str, Any]) -> dict[str, Any]:
    notes = dict(json.loads(json.dumps(content["notes"])))
    # Notes are merged into the summary, where they must not stand in for what is proven.
    proven = {"problem", "method", "robust", "confidence", "samples", "horizon"}
    for key in notes.keys() & (proven | {"mean_bound", "start_bound", "endless", "risk_per_hour"}):
        raise InputError(f"the certificate's notes may not set {key!r}")
    doubts = notes.get("doubts", [])
    if not isinstance(doubts, list) or not all(isinstance(each, str) for each in doubts):
        raise InputError("the certificate's doubts must be a list of texts")
    return notes
