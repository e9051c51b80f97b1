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
from shield.methods.compose.proofs import Composite
from shield.methods.table import method_named
from shield.verify.sensor import check_sensor
from shield.verify.table import check_table


def check(certificate: Certificate) -> list[str]:
    """The inequalities that fail, each with its place. An empty list means that the proof holds.

    What is checked is the step from the stored model and noise summary to the stored bounds,
    and from a stored noise table to that summary. Whether those describe the real plant is beyond
    any check of a file.
    """
    if not isinstance(certificate, Certificate):
        raise InputError("check takes a Certificate: read a file with shield.load first")
    return [
        *_check_claims(certificate),
        *_check_proof(certificate.proof),
        *check_table(certificate),
    ]


def _check_claims(certificate: Certificate) -> Iterator[str]:
    proof, problem = certificate.proof, certificate.problem
    risk = proof.risk + problem.system.narrowing_risk
    if not certificate.confidence <= 1 - risk + 1e-15:
        yield f"the confidence is {certificate.confidence}, but the proof's risk is {risk}"
    if certificate.is_exact and proof.risk:
        yield "the certificate claims exact noise, but its proof rests on samples"
    if isinstance(certificate.samples, int) and certificate.samples > proof.samples > 0:
        yield f"the file claims {certificate.samples:,} samples; its proof has {proof.samples:,}"
    if proof.problem.sensor is not None and proof.observer is None:
        yield "the problem has a sensor, and its proof takes no account of it"
    if certificate.robust and proof.observer:
        pair = [problem, proof.problem]
    elif certificate.robust:
        pair = [problem.as_seen, proof.problem]
        if not problem.needs_observer and (errors := problem.sensor_box) and errors.extent.any():
            yield from check_sensor(problem, errors, proof.problem)
    else:
        pair = [_without_dynamics(each) for each in (problem, proof.problem)]
    if what := difference(*pair):
        yield f"the proof is for another problem: they differ in their {what}"


def _without_dynamics(problem: Problem) -> Problem:
    """What the unsafe baseline's nominal problem must still share with the real one."""
    size = problem.system.state_dimension
    A, B = np.zeros((size, size)), np.zeros((size, problem.system.input_dimension))
    return replace(problem, system=System(A, B, problem.system.inputs), sensor=None)


def _check_proof(proof: Proof) -> Iterator[str]:
    if isinstance(proof, Composite):
        yield from pkgutil.resolve_name(proof.checker)(proof)
        for index, child in enumerate(children := proof.children()):
            place = f"{proof.child_name} {index} ({child.method}): " if proof.child_name else ""
            yield from (place + fault for fault in _check_proof(child))
        if not (spent := sum(child.risk for child in children)) <= proof.risk * (1 + 1e-12):
            yield f"the {proof.child_name}s spend a risk of {spent}, above the stated {proof.risk}"
    elif reason := (method := method_named(proof.method)).why_not(proof.problem):
        yield f"the proof cannot be one of this problem: {reason}"
    else:
        yield from pkgutil.resolve_name(method.checker)(proof)


def check_members(proof: Proof) -> Iterator[str]:
    for index, member in enumerate(proof.children()):
        if what := difference(proof.problem, member.problem):
            yield f"member {index} is for another problem: they differ in their {what}"
