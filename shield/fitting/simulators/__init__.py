"""A certified model of a simulator, on the largest region that is found to allow one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.periodic import wrapped
from safe_envs.model.sets import Box
from safe_envs.model.simulator import Simulator
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate
from shield.fitting.regions import joined
from shield.fitting.simulators.model import Model
from shield.fitting.simulators.probing import Probe, Survey
from shield.fitting.simulators.shrinking import core_for, shrunk
from shield.fitting.verdict import GOOD, concluded, quietly_certified, refusal, start_bound
from shield.runtime.shield import Shield

# Misfits, as shares of a step: one worth certifying, one that is no cause of failure, and one
# that no region is certified with.
_PROMISING, _NEGLIGIBLE, _HOPELESS = 0.02, 0.003, 0.25
_MOST_MODELS, _MOST_CERTIFICATES, _GAIN = 14, 5, 3.0
_ROOMY = 0.15  # A mean bound that a smaller region is unlikely to make up for.
_EPISODES, _TRIAL_STEPS = 4, 150


def from_simulator(
    simulator: Simulator, task: Task, inputs: InputSet | None, rng: np.random.Generator
) -> Certificate:
    probe = Probe(simulator, task, inputs, rng)
    return certified(probe, probe.survey(), {})


def certified(probe: Probe, survey: Survey, options: Mapping[str, Any]) -> Certificate:
    """Shrink the region until its start box is certified. `options` are those of `certify`."""
    noise = probe.noise(survey.region)
    model = Model(probe, survey.region, noise)
    if survey.contacts and model.misfit > _HOPELESS and _touches_at_starts(probe):
        raise InputError(_jumps(model, survey))
    core, wanted, tried = core_for(model), _PROMISING, list[Certificate]()
    for left in reversed(range(_MOST_MODELS)):
        region = None
        if model.misfit > wanted and left:
            region = shrunk(model, core, survey.region, model.misfit / wanted, straighten=False)
        if region is None:
            if model.misfit < _HOPELESS and (found := _tried_out(model, options)):
                tried.append(found)
                if _is_enough(tried):
                    break
            wanted = max(model.misfit / _GAIN, _NEGLIGIBLE)
            straighten = model.misfit < _NEGLIGIBLE
            if not left or not (region := shrunk(model, core, survey.region, _GAIN, straighten)):
                break
        model = Model(probe, region, noise)
    if not tried:
        raise InputError(_jumps(model, survey))
    best = max(tried, key=_worth)
    if not start_bound(best):
        raise refusal(tried[-1], _jumps(model, survey) * (model.misfit > _PROMISING))
    return concluded(best, noise)


def _worth(certificate: Certificate) -> tuple[float, float]:
    """A good bound on the start box comes first, and then the volume that is certified."""
    return min(start_bound(certificate), GOOD), _volume(certificate) * certificate.summary()[
        "mean_bound"
    ]


def _is_enough(tried: list[Certificate]) -> bool:
    *earlier, last = tried
    is_roomy = start_bound(last) >= GOOD and last.summary()["mean_bound"] >= _ROOMY
    is_past_best = any(
        _worth(last) < _worth(each) >= (GOOD, _ROOMY * _volume(last)) for each in earlier
    )
    return is_roomy or is_past_best or len(tried) == _MOST_CERTIFICATES


def _volume(certificate: Certificate) -> float:
    return float(certificate.problem.domain.radius.prod())


def _tried_out(model: Model, options: Mapping[str, Any]) -> Certificate | None:
    """A certificate whose error bound holds in a trial on the simulator itself."""
    for _ in range(2):
        if (problem := model.measured()) is None:
            break
        certificate = quietly_certified(problem, options)
        if not start_bound(certificate) or not len(beyond := _trial(model, certificate)):
            return certificate
        model.search(beyond)
    return None


def _trial(model: Model, certificate: Certificate) -> Floats:
    """The steps that exceed the bound, under agents that hold extreme inputs to reach the edge."""
    probe, problem, rng = model.probe, certificate.problem, model.probe.rng
    box, size = problem.system.inputs.bounding_box, probe.size
    points, beyond = probe.sample(joined(problem.task.initial, box), _EPISODES), []
    shield = Shield(certificate, min(start_bound(certificate), GOOD), false_alarm_rate=None)
    none = np.zeros(0) if problem.task.hazards else None  # They would only narrow the trial.
    shield.reset(points[:, :size], hazards=none)
    asked, holds = box.sample_corners(rng, _EPISODES), np.geomspace(3, 100, _EPISODES)
    for step in range(min(problem.task.horizon, _TRIAL_STEPS)):
        points = points.copy()
        is_live = ~np.logical_or(*problem.task.outcome(points[:, :size], step))
        is_changed = rng.random(_EPISODES) * holds < 1
        asked[is_changed] = box.sample_corners(rng, _EPISODES)[is_changed]
        decision = shield.filter(points[:, :size], asked, hazards=none)
        points[:, size : size + box.dimension] = decision.input
        changes = probe.changes(points[is_live])
        beyond.append(model.exceeds(points[is_live], changes))
        points[is_live, :size] = wrapped(points[is_live, :size] + changes, probe.periods)
    return np.vstack(beyond)


def _touches_at_starts(probe: Probe) -> bool:
    """Whether contacts come and go within a few steps of a start, whatever the inputs."""
    middle, found = probe.inputs.nearest(probe.inputs.bounding_box.centre[None])[0], set()
    for point in probe.sample(joined(probe.task.initial, Box(middle, middle)), _EPISODES)[:, None]:
        for _ in range(min(probe.task.horizon, 30)):
            point[:, : probe.size] += probe.changes(point)
            if not probe.task.safe.contains(point[0, : probe.size]):
                break
            found.add(frozenset(probe.simulator.contacts()))
    return len(found) > 1


def _jumps(model: Model, survey: Survey) -> str:
    errors = abs(model.changes - model.polynomials(model.points)) / model.scale
    row, axis = np.unravel_index(errors.argmax(), errors.shape)
    cause = (
        "Keep the safe set clear of stops, contacts and switches, or write the plant as formulas"
    )
    if survey.contacts:
        cause = f"The contacts of {', '.join(survey.contacts[:4])} come and go, which makes jumps"
    return (
        f"no smooth model follows the step of {model.probe.names[axis]!r}, which errs by "
        f"{errors.max():.0%} of its largest change at {model.points[row].round(4)}. {cause}"
    )
