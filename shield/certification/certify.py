"""From a problem to a certificate."""

from __future__ import annotations

import numbers
import os
import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.benchmarks.catalogue import load
from safe_envs.model.matching import difference
from safe_envs.model.problem import Backup, Problem, as_cells
from safe_envs.support.errors import InputError, as_count, as_probability, unknown
from safe_envs.support.limits import memory_budget
from shield.certification.certificate import Certificate
from shield.certification.choice import prove
from shield.certification.diagnosis import diagnose
from shield.certification.jumps import jump_warning
from shield.certification.samples import doubts_about
from shield.core.alerts import GuaranteeWarning
from shield.core.method import Method
from shield.core.noise_quantiles import NoiseQuantiles
from shield.core.noise_source import EXACT, NoiseSource, default_samples
from shield.core.request import WORK_A_SECOND, Request
from shield.methods.compose.proofs import Maximum, value_proofs
from shield.methods.table import METHODS, either, method_named, methods_that


def certify(
    problem: Problem | str | os.PathLike[str],
    *,
    method: str = "auto",
    cells: int | Sequence[int] | None = None,
    samples: int | str | ArrayLike | None = None,
    confidence: float = 0.99,
    seed: int = 0,
    robust: bool = True,
    target: float | None = None,
    time_limit: float = 60.0,
    memory_limit: float | None = None,
    nominal: Mapping[str, Any] | None = None,
    targets: Any = None,
    merge_radius: float | None = None,
    plans: Sequence[tuple[ArrayLike, ArrayLike]] | None = None,
    backup: Backup | Sequence[Backup] | None = None,
) -> Certificate:
    """Prove lower bounds on success, for every parameter and disturbance in range.

    Args:
        problem: A `Problem`, a built-in name or a TOML file.
        method: "setvalued", "interval", "tube", "funnel", or "auto" to choose. On a problem with
            parts, the grid methods work part by part.
        cells: Grid cells on each axis, of the problem or of each part; or one number for all.
        samples: How many noise samples to draw, an (N, n) array of independent ones, or "exact"
            for Gaussian noise. By default a table's rows, else 200,000 (20,000 for "interval");
            "funnel" takes a Gaussian exactly.
        confidence: The probability, over the samples, that the whole certificate holds. A
            narrowed problem's risk is taken off it.
        seed: For drawing samples. Keeping the best of several seeds voids the confidence.
        robust: False gives the unsafe baseline, which ignores uncertainty and disturbance.
        target: A bound on the start box to refine towards. If it is missed, a warning and the
            summary's "refinement" say what holds it back.
        time_limit: Seconds for working towards `target`. It never stops the first attempt, but
            a method refuses work that it expects to take longer than this and a minute.
        memory_limit: Bytes that refining may plan for; by default half of the machine's.
        nominal: Parameter values of the nominal model, for "interval" or `robust=False`.
        targets: The target sets of "interval": half-widths about each cell's centre, Boxes, or a
            list of these.
        merge_radius: How far apart "interval" merges samples; 0 for not at all.
        plans: Your own backup plans `(u0, F)` for "tube", meaning `u = u0 + F x`.
        backup: For "flowpipe", a function of the state that returns an input, or a list of them,
            to try as backup controllers. They join those of the problem.
    """
    problem = load(problem).as_now()
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise unknown("method", method, ("auto", *METHODS))
    chosen = None if method == "auto" else method_named(method)
    if _options(chosen, backup=backup) and backup:
        problem = problem.with_backup(backup)
    if not isinstance(robust, bool | np.bool_):
        raise InputError(f"robust must be True or False, got {robust!r}")
    confidence = as_probability(confidence, "confidence", closed=False)
    if nominal is not None:
        problem.system.pin(problem.system.nominal_point[None], nominal)
    model = problem.as_seen if robust else problem.without_uncertainty(dict(nominal or {}))
    nominal = nominal if robust else None
    options = _options(chosen, targets=targets, merge_radius=merge_radius, plans=plans)
    _options(chosen, cells=cells, nominal=nominal)
    limit = memory_budget() if memory_limit is None else _positive(memory_limit, "memory_limit")
    default = (chosen.default_samples if chosen else default_samples)(problem.noise)
    seed = as_count(seed, "seed", least=0)
    if found := problem.system.narrowing:
        # The log may come from runs under an earlier certificate, and so depend on its samples.
        # A proof's samples must not depend on its problem, so the new ranges go into the seed.
        seed += (found.steps << 32 | zlib.crc32(repr(found.after).encode())) << 64
    request = Request(
        cells=_cells(problem, cells),
        nominal=nominal or {},
        target=None if target is None else as_probability(target, "target"),
        seconds=_positive(time_limit, "time_limit"),
        memory=min(limit, memory_budget()),
        problem=model,
        sensed=problem if robust and problem.sensor else None,
        noise=NoiseSource.of(problem, samples, default, seed),
        samples_given=samples is not None,
        risk=(1 - confidence) * (1 - 1e-9),
        options=options,
    )
    request = replace(request, work=max(request.work, request.seconds * WORK_A_SECOND))
    if chosen and not (request.noise.count or chosen.takes_exact_noise):
        others = either(methods_that(lambda each: each.takes_exact_noise))
        raise InputError(f'the {method} method counts samples: for "exact" use {others}')
    doubts = doubts_about(problem.noise, samples, request.noise)
    for doubt in doubts:
        warnings.warn(doubt, GuaranteeWarning, stacklevel=2)
    attempt = prove(chosen, request)
    if jump := jump_warning(problem):
        warnings.warn(jump, GuaranteeWarning, stacklevel=2)
    quantiles = NoiseQuantiles.of(request.noise.known_gaussian or request.noise.evidence)
    confidence = (confidence if attempt.proof.samples else 1.0) - problem.system.narrowing_risk
    if confidence <= 0:
        raise InputError("the risks of the samples and of narrowing add up to 1: raise confidence")
    diagnosis, warning = diagnose(problem if robust else model, chosen, request, attempt)
    if warning:
        warnings.warn(warning, GuaranteeWarning, stacklevel=2)
    notes, count = attempt.notes | diagnosis | _noted(doubts), attempt.proof.samples or EXACT
    return Certificate(problem, confidence, count, bool(robust), attempt.proof, quantiles, notes)


def maximum(first: Certificate, *others: Certificate) -> Certificate:
    """The pointwise best of certificates for one problem. Their risks, `1 - confidence`, add."""
    every = [first, *others]
    if not all(isinstance(each, Certificate) for each in every):
        raise InputError("maximum takes certificates, each as an argument of its own")
    for other in others:
        if other.robust != first.robust:
            raise InputError("a robust certificate cannot be combined with the unsafe baseline")
        pairs = (first.problem, other.problem), (first.proof.problem, other.proof.problem)
        if what := difference(*pairs[0]) or difference(*pairs[1]):
            raise InputError(f"the certificates are for different problems: see their {what}")
    if not others:
        return first
    if any(each.proof.problem.parts != first.proof.problem.parts for each in others):
        raise InputError("the certificates' problems are split into different parts")
    confidence = 1 - sum(1 - each.confidence for each in every)
    if confidence <= 0:
        raise InputError("the certificates' risks add up to 1 or more: raise their confidence")
    members = value_proofs(each.proof for each in every)
    proof = Maximum(
        [one for m in members for one in (m.members if isinstance(m, Maximum) else [m])]
    )
    notes = _noted([doubt for each in every for doubt in each.doubts])
    return replace(
        first, confidence=confidence, samples=proof.samples or EXACT, proof=proof, notes=notes
    )


def _noted(doubts: list[str]) -> dict[str, Any]:
    return {"doubts": list(dict.fromkeys(doubts))} if doubts else {}


def _options(method: Method | None, **given: Any) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for name in options:
        takers = [each for each in map(method_named, METHODS) if name in each.options]
        if not any(each.name == method.name if method else each.is_automatic for each in takers):
            chosen = method.name if method else "auto"
            raise InputError(f"{name} belongs to method {either(takers)}, not {chosen}")
    return options


def _cells(problem: Problem, cells: Any) -> tuple[int, ...] | None:
    if cells is None:
        return None
    size = len(cells) if isinstance(cells, list | tuple) or np.ndim(cells) else None
    is_for_parts = size in [len(part.states) for part in problem.parts]
    return as_cells(cells, size if size and is_for_parts else problem.system.state_dimension)


def _positive(value: Any, field: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{field} must be a positive number, got {value!r}")
    return float(value)
