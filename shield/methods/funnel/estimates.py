"""Quick estimates for a diagnosis. No proof rests on this file."""

from __future__ import annotations

import numpy as np

from safe_envs.model.problem import Problem
from shield.core.noise_source import as_gaussian, count_of, rounded_up
from shield.core.proof import Evidence
from shield.core.regulator import Regulator, spaced_responses
from shield.methods.funnel.equilibria import Equilibria
from shield.methods.funnel.model import error_model
from shield.methods.funnel.noise import TuningNoise
from shield.methods.funnel.roadmap import build_roadmap, is_cut_off
from shield.methods.funnel.sampled import tuning_noise
from shield.methods.funnel.starts import covered_start
from shield.methods.funnel.tables import noise_margins
from shield.methods.funnel.tuning import tuned_design
from shield.plans.pilot import LEAST_SAMPLES, Pilot

_EFFORT = 0.06
_FACE_WORK = 6e6
_UNSEEN_SAMPLES = 5.1  # Their share of all the samples is about the chance of unseen noise.


@np.errstate(all="ignore")
def tuning_work(problem: Problem) -> float:
    """Tuning builds some 60 sets of tables, each with a matrix for every lag until errors have
    died out, and tests its roadmap and its plans against every face of every obstacle."""
    system, task, n = problem.system, problem.task, problem.system.state_dimension
    lags = task.horizon
    if not task.goal:
        at = task.initial.centre, system.inputs.centre, system.nominal_coefficients
        A, B, _ = system.split(np.nan_to_num(system.plant.linearised(*at)))
        scale, loop = problem.domain.radius, A + B @ Regulator.of(problem, A, B).gain()
        responses, spans = spaced_responses(np.diag(1 / scale), loop, lags)
        lags = int(spans[~(np.abs(responses * scale).max(axis=(1, 2)) < 1e-10)].sum())
    faces = sum(len(each.halfspaces[1]) for each in task.convex.obstacles)
    return 36 * lags * (n + system.input_dimension) * n * (n + 30) + _FACE_WORK * faces


@np.errstate(over="ignore", invalid="ignore")
def has_plans(problem: Problem, evidence: Evidence, wanted: float) -> bool:
    """Whether a short search covers the start box, if samples were no fewer than needed."""
    if isinstance(evidence, np.ndarray) and len(evidence) >= LEAST_SAMPLES:
        noise = tuning_noise(Pilot.of(evidence, problem.domain.radius))
    else:
        noise = TuningNoise.exactly(as_gaussian(evidence))
    design, gains = tuned_design(error_model(problem, noise.noise.mean), noise, _EFFORT)
    if not design.responses.is_finite:
        return False
    margins = noise_margins(
        design.model, design.responses, noise, np.array([min(wanted, 1 - 1e-9)])
    )
    return covered_start(design.planner(margins), design, gains, margins.risks[0], _EFFORT)[1] >= 0


@np.errstate(over="ignore", invalid="ignore")
def obstructions(problem: Problem, evidence: Evidence, wanted: float) -> list[str]:
    """What no change to the plant would mend."""
    lines, horizon = [], problem.task.horizon
    needed = 1.3 * _UNSEEN_SAMPLES * horizon / max(1 - wanted, 1e-9)
    if 0 < count_of(evidence) < needed and problem.noise.bound is None:
        lines.append(
            f"A bound of {wanted:g} over {horizon} steps takes about {rounded_up(needed):,} noise "
            "samples, or a stated bound on the noise."
        )
    if not (problem.task.goal and problem.task.obstacles and problem.system.is_linear):
        return lines
    equilibria = Equilibria.of(error_model(problem, as_gaussian(evidence).mean))
    if is_cut_off(equilibria, build_roadmap(equilibria, 0 * equilibria.model.rows.origin)):
        lines.append("No way was found from the start box to a goal: the obstacles block it.")
    return lines
