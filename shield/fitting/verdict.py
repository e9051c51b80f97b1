"""Certifying fitted problems, and saying what came of it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from safe_envs.model.noise import SampleTable
from safe_envs.model.plants.fit import Fit
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate, shown
from shield.certification.certify import certify
from shield.core.alerts import GuaranteeWarning

GOOD = 0.95  # A bound on the start box that ends the search.
_CONFIDENCE = 0.99
_MOST_SAMPLES = 200_000


def quietly_certified(problem: Problem, options: Mapping[str, Any] | None = None) -> Certificate:
    """A region that fails is only a step of the search, so nothing is said of it."""
    with warnings.catch_warnings(action="ignore", category=GuaranteeWarning):
        return certify(problem, **(options or {}))


def start_bound(certificate: Certificate) -> float:
    return float(certificate.summary()["start_bound"])


def concluded(
    certificate: Certificate, noise_samples: Floats | None, *findings: str
) -> Certificate:
    """With what was found noted in its problem's fit. `noise_samples` are of the whole state."""
    problem, summary = certificate.problem, certificate.summary()
    fit, bound = _fit_of(problem), start_bound(certificate)
    found = [
        f"the bound is {shown(bound, 6)} on the start box, and {shown(summary['mean_bound'], 3)} "
        f"on average over the region, by {certificate.method}"
    ]
    if noise_samples is not None:
        untailed = _without_tail(certificate, noise_samples)
        found.append(f"from the noise's samples alone, with no assumed tail, it is {untailed}")
    fit = replace(fit, findings=(*found, *fit.findings, *findings, *_cuts(fit)))
    if bound < GOOD:
        message = (
            f"the fitted model's bound on the start box is only {shown(bound)}: {largest(fit)}"
        )
        warnings.warn(message, GuaranteeWarning, stacklevel=5)
    return replace(certificate, problem=replace(problem, system=problem.system.with_fit(fit)))


def refusal(certificate: Certificate, *causes: str) -> InputError:
    """For a fit that certifies no start."""
    diagnosis = certificate.summary().get("diagnosis")
    said = [*causes, largest(_fit_of(certificate.problem))]
    return InputError(
        f"the fitted model cannot certify the start box: {'; '.join(filter(None, said))}"
        + f". {diagnosis}" * bool(diagnosis)
    )


def largest(fit: Fit) -> str:
    """Which error is the largest, for its state's range."""
    radius = fit.region.radius[: fit.states]
    axis = int(((fit.error_bound + fit.noise) / radius).argmax())
    noise = f", and its noise has a deviation of {fit.noise[axis]:.2g}" * bool(fit.noise[axis])
    return (
        f"the model is least sure of {fit.names[axis]!r}, whose lasting error may be "
        f"{fit.error_bound[axis]:.2g} a step in a range of {2 * radius[axis]:.3g}{noise}"
    )


def _fit_of(problem: Problem) -> Fit:
    assert problem.fit is not None
    return problem.fit


def _cuts(fit: Fit) -> Iterator[str]:
    is_cut = (fit.region.low > fit.asked.low) | (fit.region.high < fit.asked.high)
    if names := ", ".join(repr(fit.names[axis]) for axis in np.flatnonzero(is_cut)):
        yield f"the shield keeps {names} to less than was asked, where the error is known"
    yield largest(fit)


def _without_tail(certificate: Certificate, samples: Floats) -> str:
    """The start bound from the samples themselves. It is proven only where it may be of use."""
    problem = certificate.problem
    # No method does better than the chance that all of an episode's noise is like the samples.
    ceiling = (1 - _CONFIDENCE) ** (problem.task.horizon / len(samples))
    if ceiling < GOOD:
        return f"at most {math.ceil(100 * ceiling) / 100:.2f}"
    try:
        sampled = quietly_certified(replace(problem, noise=SampleTable(samples[:_MOST_SAMPLES])))
    except InputError:
        return "0"
    return "0, as they do not look independent" if sampled.doubts else shown(start_bound(sampled))
