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
from shield.methods.funnel.model import error_model
from shield.methods.funnel.noise import GaussianTail, Tail, TuningNoise, ladder
from shield.methods.funnel.proof import FunnelProof
from shield.methods.funnel.sampled import SampledTail, tuning_noise
from shield.methods.funnel.starts import covered_start
from shield.methods.funnel.tables import noise_margins
from shield.methods.funnel.tuning import Design, tuned_design
from shield.plans.pilot import LEAST_SAMPLES, Pilot

_WIDEST_BOUND = 1e30  # In deviations. A bound that is open on some side is of no use either.


@np.errstate(over="ignore", invalid="ignore")  # A gain that is tried may be unstable.
def solve(problem: Problem, evidence: Evidence, risk: float, hull: Hull) -> FunnelProof:
    """The tuning sees only the pilot's samples, so that the others can bound what it chose."""
    tails: list[Tail]
    if isinstance(evidence, Gaussian):
        model = error_model(problem, evidence.mean)
        design, start_gains = tuned_design(model, TuningNoise.exactly(evidence))
        tails, risk = [GaussianTail(evidence)], 0.0
    else:
        if len(evidence) < LEAST_SAMPLES:
            raise InputError(f"the funnel method needs {LEAST_SAMPLES} noise samples or more")
        pilot = Pilot.of(evidence, hull.scale)
        model = error_model(problem, pilot.centre)
        design, start_gains = tuned_design(model, tuning_noise(pilot))
        # A stated bound that lies far beyond the samples may give wider margins than none.
        stated = problem.noise.bound
        is_of_use = stated and pilot.semi_axes_around(stated).max() < _WIDEST_BOUND
        boxes = [None, stated] if is_of_use else [None]
        risks = risk / len(boxes), hull.risk
        tails = [SampledTail.of(pilot, design.responses, *risks, box) for box in boxes]
        risk += hull.risk
    if not design.responses.is_finite:
        raise Unsuited("no gain was found that stabilises the plant, as a funnel needs")
    bounds, sources, margins = _rungs(design, tails)
    planner = design.planner(margins)
    starts, start_rung = (
        covered_start(planner, design, start_gains) if bounds[-1] else (planner.starts, -1)
    )
    witnesses = {
        "channels": model.bases[0],
        "probes": model.bases[1],
        "active": model.active,
        "noise": [tail.record() for tail in tails],
        "sources": sources,
        "samples": "exact" if isinstance(evidence, Gaussian) else len(evidence),
    }
    return FunnelProof(
        problem, risk, planner._replace(starts=starts), bounds, start_rung, witnesses
    )


def _rungs(design: Design, tails: list[Tail]) -> tuple[Floats, Ints, Floats]:
    """Each rung's bound, which of `tails` serves it best, and the noise's margins at it."""
    model, best = design.model, dict[float, tuple[float, int, Floats]]()
    widths = np.abs(model.rows.matrix) @ model.regulator.scale
    for index, tail in enumerate(tails):
        bounds = ladder(tail, model.problem.task.horizon)
        for bound, margins in zip(
            bounds, noise_margins(model, design.responses, tail, bounds), strict=True
        ):
            cost = float((margins[-1] / widths).sum())
            if bound not in best or cost < best[bound][0]:
                best[bound] = cost, index, margins
    if not best:
        # Too few samples for any promise: the plans still serve as a best effort.
        margins = noise_margins(
            model, design.responses, GaussianTail(Gaussian(0 * np.eye(len(model.A)))), np.ones(1)
        )
        return np.zeros(1), np.zeros(1, dtype=np.int64), margins
    rising = sorted(best)
    return (
        np.array(rising),
        np.array([best[b][1] for b in rising]),
        np.array([best[b][2] for b in rising]),
    )
