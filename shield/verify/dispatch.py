"""A certificate's own claims, and the right check for each kind of proof in it."""

from __future__ import annotations

import pkgutil
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safe_envs.model.matching import difference
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate
from shield.core.proof import Proof
from shield.methods.compose.covered import Covered, covered_problem
from shield.methods.compose.proofs import Maximum, Product
from shield.methods.table import method_named
from shield.verify.sensor import check_sensor


def check(certificate: Certificate) -> list[str]:
    """The inequalities that fail, each with its place. An empty list means that the proof holds.

    What is checked is the step from the stored model and noise summary to the stored bounds.
    Whether those describe the real plant is beyond any check of a file.
    """
    if not isinstance(certificate, Certificate):
        raise InputError("check takes a Certificate: read a file with shield.load first")
    return [*_check_claims(certificate), *_check_proof(certificate.proof)]


def _check_claims(certificate: Certificate) -> Iterator[str]:
    proof, problem = certificate.proof, certificate.problem
    risk = proof.risk + problem.system.narrowing_risk
    if not certificate.confidence <= 1 - risk + 1e-15:
        yield f"the confidence is {certificate.confidence}, but the proof's risk is {risk}"
    if certificate.samples == "exact" and proof.risk:
        yield "the certificate claims exact noise, but its proof rests on samples"
    counts = _sample_counts(proof)
    if counts and isinstance(certificate.samples, int) and certificate.samples > max(counts):
        yield f"the file claims {certificate.samples:,} samples; its proof has {max(counts):,}"
    if certificate.robust:
        pair = [problem.as_seen, proof.problem]
        if problem.sensor and problem.sensor.extent.any():
            yield from check_sensor(problem, problem.sensor, proof.problem)
    else:
        pair = [_without_dynamics(each) for each in (problem, proof.problem)]
    if what := difference(*pair):
        yield f"the proof is for another problem: they differ in their {what}"


def _sample_counts(proof: Proof) -> list[int]:
    if isinstance(proof, Covered):
        return _sample_counts(proof.inner)
    if isinstance(proof, Maximum | Product):
        within = proof.members if isinstance(proof, Maximum) else proof.proofs
        return [count for each in within for count in _sample_counts(each)]
    count = method_named(proof.method).sample_count(proof.record())
    return [count] if isinstance(count, int) else []


def _without_dynamics(problem: Problem) -> Problem:
    """What the unsafe baseline's nominal problem must still share with the real one."""
    size = problem.system.state_dimension
    A, B = np.zeros((size, size)), np.zeros((size, problem.system.input_dimension))
    return replace(problem, system=System(A, B, problem.system.inputs), sensor=None)


def _check_proof(proof: Proof) -> Iterator[str]:
    if isinstance(proof, Maximum):
        for index, member in enumerate(proof.members):
            if what := difference(proof.problem, member.problem):
                yield f"member {index} is for another problem: they differ in their {what}"
        yield from _check_within(proof, "member", list(proof.members))
    elif isinstance(proof, Covered):
        from shield.verify.cover import check_cover

        if what := difference(covered_problem(proof.problem, proof.cover), proof.inner.problem):
            yield f"the proof is not about the linear cover: they differ in their {what}"
        yield from check_cover(proof.problem, proof.cover, proof.inner.problem)
        yield from _check_proof(proof.inner)
    elif isinstance(proof, Product):
        from shield.verify.product import check_parts

        yield from check_parts(
            proof.problem, [proof.proofs[i].problem for i in proof.which], proof.which
        )
        yield from _check_within(proof, "part proof", list(proof.proofs))
    elif reason := method_named(proof.method).refusal(proof.problem):
        yield f"the proof cannot be one of this problem: {reason}"
    else:
        yield from pkgutil.resolve_name(method_named(proof.method).checker)(proof)


def _check_within(whole: Proof, label: str, proofs: list[Proof]) -> Iterator[str]:
    spent = sum(proof.risk for proof in proofs)
    if not spent <= whole.risk * (1 + 1e-12):
        yield f"the {label}s spend a risk of {spent}, above the stated {whole.risk}"
    for index, proof in enumerate(proofs):
        for fault in _check_proof(proof):
            yield f"{label} {index} ({proof.method}): {fault}"
