"""From a problem and a log to a problem with narrower ranges."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from safe_envs.benchmarks.catalogue import load
from safe_envs.model.log import Log, require_log
from safe_envs.model.log_checks.setting import Setting
from safe_envs.model.noise import Gaussian, Noise, SampleTable
from safe_envs.model.periodic import shortest
from safe_envs.model.plants.narrowing import Narrowing, Range
from safe_envs.model.plants.plant import Plant
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_probability
from safe_envs.support.limits import require_memory
from shield.certification.samples import doubts_about
from shield.core.alerts import GuaranteeWarning
from shield.core.noise_source import NoiseSource
from shield.narrowing import ranges
from shield.narrowing.misfit import misfit
from shield.narrowing.noise import (
    FEWEST_SAMPLES,
    NoiseFacts,
    of_gaussian,
    of_samples,
    survives_wrapping,
    wrapped_bound,
)
from shield.narrowing.residuals import Readings, Residuals
from shield.narrowing.search import Evidence

_SAMPLES, _SAMPLE_SHARE = 100_000, 0.25
_FIRST_STEPS, _GROWTH = 1000, 8  # Short beginnings of a long log do the dear searching.
_FLOOR = 1e-6  # As a share of the domain: no axis is weighed as if it were known better.
_LASTING = 3.0  # A bounded error does not average out, so it counts as this much more noise.


def narrow(
    problem: Problem | str | os.PathLike[str],
    log: Log | str | os.PathLike[str],
    *,
    confidence: float = 0.99,
) -> Problem:
    """The problem for the one plant that made `log`, with ranges that still hold its parameters.

    `system.narrowing` of the result has the ranges before and after, and the `risk` that its
    certificates add to their own. As a log grows, narrow the original problem again: one confidence
    covers all those results. Narrowing a narrowed problem adds to its risk.

    Args:
        problem: A `Problem`, a built-in name or a file.
        log: Steps under any controller, or a file for `Log.from_file`.
        confidence: The probability, over the log and any noise samples, that the ranges hold.
    """
    problem = load(problem).as_now()
    if problem.fit and problem.fit.source == "log":
        raise InputError("this model was fitted to a log, and has no ranges: fit it to both logs")
    log = Log.from_file(log, problem) if isinstance(log, str | os.PathLike) else log
    log = require_log(log).checked(Setting.of(problem), GuaranteeWarning)
    result = narrowed(problem, log, 1 - as_probability(confidence, "confidence", closed=False))
    old, new = (ranges.current_ranges(each.system) for each in (problem, result))
    if same := [name for name, ends in new.items() if ends == old[name]]:
        warnings.warn(
            f"the log is too short, or moves too little, to narrow {', '.join(map(repr, same))}",
            GuaranteeWarning,
            stacklevel=2,
        )
    return result


def narrowed(
    problem: Problem, log: Log, risk: float, known: dict[str, Range] | None = None
) -> Problem:
    """`narrow`, for checked arguments. `known` is what this call gave on the log's beginning."""
    system, earlier = problem.system, problem.system.narrowing
    if (spent := risk + (earlier.risk if earlier else 0.0)) >= 1:
        raise InputError("the risks of narrowing add up to 1 or more: raise the confidence")
    # Weights from a narrowed plant might owe something to this very log.
    original = earlier.original if earlier else system.plant
    named = ranges.with_parameters(original)
    if not (parameters := ranges.parameters_of(named)):
        raise InputError("the system has no uncertain parameter to narrow")
    size = len(log) * system.state_dimension * (len(parameters) + 2)
    require_memory(64 * size, f"narrowing from {len(log):,} steps", "use a shorter log")
    before = {each.name: (each.low, each.high) for each in parameters}
    start = box = Box(*np.transpose(list((known or ranges.current_ranges(system)).values())))

    sensor = problem.sensor_box.radius if problem.sensor_box else 0.0
    bounded_error = (
        system.disturbance.bounding_box.radius + 2 * sensor + _FLOOR * problem.domain.radius
    )
    facts, noise, risk = _noise_facts(problem, bounded_error, risk)
    model, readings = system.with_plant(named), Readings.of(log, problem)
    weights = _weights(model, log, facts.covariance + np.diag((_LASTING * bounded_error) ** 2))
    plant: Plant | None = ranges.restricted(named, box)
    for steps in [len(log)] if known and known != before else _lengths(len(log)):
        assert plant is not None
        residuals = Residuals(system.with_plant(plant))
        evidence = Evidence(readings.part(slice(steps)), weights[:steps], facts, risk)
        if (found := evidence.hull(residuals, box)) is None:
            plant = None
            break
        box = _rounded(found, box)
        plant = ranges.restricted(named, box)
    if plant and named is not original:
        plant = ranges.cut_hull(system.with_plant(original).linear, named, box)
    if plant is None:
        raise misfit(log, model, start, facts, bounded_error, problem.state_names)
    ends: list[Range] = list(zip(box.low.tolist(), box.high.tolist(), strict=True))
    steps = len(log) + (earlier.steps if earlier else 0)
    record = Narrowing(original, spent, steps, before, dict(zip(before, ends, strict=True)))
    return replace(problem, system=system.with_plant(plant, record), noise=noise)


def _lengths(steps: int) -> Iterator[int]:
    length = _FIRST_STEPS
    while length < steps:
        yield length
        length *= _GROWTH
    yield steps
    if steps <= _FIRST_STEPS:
        yield steps  # With the smaller gap of the narrowed matrices.


def _noise_facts(
    problem: Problem, bounded_error: Floats, risk: float
) -> tuple[NoiseFacts, Noise, float]:
    """Also the noise that is left for certificates, and the risk that is left for the log."""
    noise, periods = problem.noise, problem.system.periods
    if isinstance(noise, Gaussian) and survives_wrapping(noise, periods):
        return of_gaussian(noise), noise, risk
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0x106,)))
    if isinstance(noise, SampleTable):
        if len(noise.rows) < 4 * FEWEST_SAMPLES:
            raise InputError(f"narrowing needs at least {4 * FEWEST_SAMPLES} noise samples")
        # A proof's samples must owe nothing to its problem, so these rows are used up.
        used = rng.permutation(len(noise.rows))[: min(len(noise.rows) // 4, _SAMPLES)]
        for doubt in doubts_about(noise, None, NoiseSource(noise.rows)):
            warnings.warn(doubt, GuaranteeWarning, stacklevel=4)
        rows, noise = noise.rows[used], SampleTable(np.delete(noise.rows, used, 0), noise.bound)
    else:
        rows = noise.sample(rng, _SAMPLES)
    # A log shows the noise on a periodic axis only up to whole turns.
    rows, bound = shortest(np.array(rows), periods), wrapped_bound(noise.bound, periods)
    facts = of_samples(rows, bound, bounded_error, _SAMPLE_SHARE * risk)
    return facts, noise, (1 - _SAMPLE_SHARE) * risk


def _weights(system: System, log: Log, covariance: Floats) -> Floats:
    """How far half of each range moves each step, over the covariance: (steps, n, parameters)."""
    plant, states, effects = system.plant, system.wrap(log.states), []
    nominal = np.array([each.nominal for each in system.parameters])
    for index, each in enumerate(system.parameters):
        ends = [
            np.where(np.arange(len(nominal)) == index, e, nominal) for e in (each.low, each.high)
        ]
        points = np.array([ranges.point_of(plant, end) for end in ends])
        with np.errstate(all="ignore"):
            low, high = (plant.step(states, log.inputs, c) for c in plant.coefficients(points))
            effects.append(np.nan_to_num((high - low) / 2, posinf=0, neginf=0))
    return np.asarray(np.linalg.inv(covariance) @ np.stack(effects, axis=2))


def _rounded(box: Box, outer: Box) -> Box:
    """Outwards, to three digits of each width, and within `outer`."""
    units = [Decimal(10) ** (math.floor(math.log10(2 * radius)) - 2) for radius in box.radius]
    low, high = (
        [
            float((Decimal(v) / unit).to_integral(way) * unit)
            for v, unit in zip(side, units, strict=True)
        ]
        for side, way in ((box.low, ROUND_FLOOR), (box.high, ROUND_CEILING))
    )
    return Box(outer.nearest(np.minimum(low, box.low)), outer.nearest(np.maximum(high, box.high)))
