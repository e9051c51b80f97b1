"""From a problem and its noise to a proof."""

from __future__ import annotations

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from shield.core.method import Unsuited
from shield.core.proof import Evidence
from shield.core.request import Hull
from shield.methods.funnel.model import ErrorModel, error_model
from shield.methods.funnel.noise import GaussianTail, Tail, TuningNoise, ladder
from shield.methods.funnel.observers import error_memory, unobserved_states
from shield.methods.funnel.proof import FunnelProof
from shield.methods.funnel.resting import resting_norm
from shield.methods.funnel.sampled import SampledTail, tuning_noise
from shield.methods.funnel.starts import covered_start
from shield.methods.funnel.tables import NoiseMargins, noise_margins
from shield.methods.funnel.tuning import Design, tuned_design
from shield.plans.pilot import LEAST_SAMPLES, Pilot

_UNSTABLE = "no gain was found that stabilises the plant, as a funnel needs"
_WIDEST_BOUND = 1e30  # In deviations. A bound that is open on some side is of no use either.


@np.errstate(over="ignore", invalid="ignore")  # A gain that is tried may be unstable.
def solve(problem: Problem, evidence: Evidence, risk: float, hull: Hull) -> FunnelProof:
    """The tuning sees only the pilot's samples, so that the others can bound what it chose."""
    tails: list[Tail]
    if isinstance(evidence, Gaussian):
        model = _observable(error_model(problem, evidence.mean))
        design, start_gains = tuned_design(model, TuningNoise.exactly(evidence))
        tails, risk = [GaussianTail(evidence)], 0.0
    else:
        if len(evidence) < LEAST_SAMPLES:
            raise InputError(f"the funnel method needs {LEAST_SAMPLES} noise samples or more")
        pilot = Pilot.of(evidence, hull.scale)
        model = _observable(error_model(problem, pilot.centre))
        design, start_gains = tuned_design(model, tuning_noise(pilot))
        # A stated bound that lies far beyond the samples may give wider margins than none.
        stated = problem.noise.bound
        is_of_use = stated and pilot.semi_axes_around(stated).max() < _WIDEST_BOUND
        boxes = [None, stated] if is_of_use else [None]
        risks = risk / len(boxes), hull.risk
        if not design.responses.is_finite:
            raise Unsuited(_UNSTABLE)
        tails = [SampledTail.of(pilot, design.responses, *risks, box) for box in boxes]
        risk += hull.risk
    if not design.responses.is_finite:
        raise Unsuited(_UNSTABLE)
    bounds, sources, margins = _rungs(design, tails)
    planner = design.planner(margins)
    starts, start_rung = (
        covered_start(planner, design, start_gains, margins.risks.min())
        if bounds[-1]
        else (planner.starts, -1)
    )
    witnesses = {
        "channels": model.bases[0],
        "probes": model.bases[1],
        "active": model.active,
        "noise": [tail.record() for tail in tails],
        "sources": sources,
        "samples": "exact" if isinstance(evidence, Gaussian) else len(evidence),
    }
    if problem.task.endless:
        witnesses["lags"] = len(design.responses.lags)
    memory = None
    if problem.sensor is not None:
        witnesses["norm"] = resting_norm(design.model, design.responses)
        memory = error_memory(design.model, design.responses)
    planner = planner._replace(starts=starts)
    return FunnelProof(
        problem, risk, planner, bounds, start_rung, witnesses, design.observer_gain, memory
    )


def _observable(model: ErrorModel) -> ErrorModel:
    if model.problem.needs_observer and (names := unobserved_states(model)):
        raise Unsuited(
            f"the sensor cannot observe {', '.join(names)}: a change there shows in no reading, "
            "and does not die out. Add a row to C that reads it"
        )
    return model


def _rungs(design: Design, tails: list[Tail]) -> tuple[Floats, Ints, NoiseMargins]:
    """Each rung's bound, which of `tails` serves it best, and the noise's margins at it."""
    model, best = design.model, dict[float, tuple[float, int, Floats, float]]()
    widths = np.abs(model.rows.matrix) @ model.regulator.scale
    for index, tail in enumerate(tails):
        bounds = ladder(tail, model.problem)
        noise = noise_margins(model, design.responses, tail, bounds)
        for bound, margins, risk in zip(bounds, *noise, strict=True):
            cost = float((margins[-1, :, : len(widths)] / widths).sum())
            if bound not in best or cost < best[bound][0]:
                best[bound] = cost, index, margins, risk
    if not best:
        # Too few samples for any promise: the plans still serve as a best effort.
        still, bounds = GaussianTail(Gaussian(0 * np.eye(len(model.A)))), np.zeros(1)
        return bounds, np.zeros(1, np.int64), noise_margins(model, design.responses, still, bounds)
    rising = sorted(best)
    sources, margins, risks = (np.array([best[b][part] for b in rising]) for part in (1, 2, 3))
    return np.array(rising), sources, NoiseMargins(margins, risks)
