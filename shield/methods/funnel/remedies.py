"""What to change in a problem whose start box has no plans. Estimates, by quick solves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, Polytope
from shield.core.noise_source import rounded_up
from shield.core.proof import Evidence
from shield.core.work import tracked
from shield.methods.funnel.equilibria import Equilibria
from shield.methods.funnel.model import error_model
from shield.methods.funnel.noise import StandIn
from shield.methods.funnel.roadmap import build_roadmap, is_cut_off
from shield.methods.funnel.sampled import LEAST_SAMPLES, Pilot
from shield.methods.funnel.starts import covered_start
from shield.methods.funnel.tuning import tuned_design

Case = tuple[Problem, StandIn]
Change = Callable[[Case, float], Case]

_FACTORS = (1.25, 1.5, 2, 3, 5, 10, 30)
_MOST_STEPS_TO_TRY = 2000
_EFFORT = 0.06
_UNSEEN_SAMPLES = 6.3  # Their share of all the samples is about the chance of unseen noise.


@np.errstate(over="ignore", invalid="ignore")
def remedies(problem: Problem, evidence: Evidence, wanted: float, samples_given: bool) -> list[str]:
    if isinstance(problem.noise, Gaussian) and not samples_given:
        evidence = problem.noise
    lines = []
    if isinstance(evidence, Gaussian):
        noise = StandIn.exactly(evidence)
    else:
        needed = 1.3 * _UNSEEN_SAMPLES * problem.task.horizon / max(1 - wanted, 1e-9)
        if len(evidence) < needed and problem.noise.bound is None:
            lines.append(
                f"A bound of {wanted:g} over {problem.task.horizon} steps takes about "
                f"{rounded_up(needed):,} noise samples, or a stated bound on the noise."
            )
        if len(evidence) < LEAST_SAMPLES:
            return lines
        noise = Pilot.of(evidence, problem.domain.radius).stand_in()
    equilibria = Equilibria.of(error_model(problem, noise.noise.mean))
    if is_cut_off(equilibria, build_roadmap(equilibria, 0 * equilibria.model.rows.origin)):
        return [*lines, "No way was found from the start box to a goal: the obstacles block it."]
    case, changes = (problem, noise), _changes(problem, noise)
    if lines and _has_plans(case, wanted):
        return lines
    found = [
        text.format(factor)
        for text, change in tracked(changes.items(), "diagnosing")
        if (factor := _least_factor(case, [change], wanted))
    ]
    if found:
        return [*lines, f"Any one of these would give {wanted:g} (estimates): {'; '.join(found)}."]

    if factor := _least_factor(case, list(changes.values()), wanted):
        together = "; ".join(text.format(factor) for text in changes)
        return [
            *lines,
            f"No one change gives {wanted:g}. These together would (an estimate): {together}.",
        ]
    if problem.system.linear.is_cover:
        return [
            *lines,
            "No plan was found on a linear cover, even of an easier problem: the plant may be too "
            "far from linear, or not steerable to first order, as a car at rest is.",
        ]
    return [
        *lines,
        "No plan was found with less noise or uncertainty, stronger inputs or a smaller start box "
        "either: check that the inputs can steer every state that needs it, and that the task can "
        "be met at all.",
    ]


def _least_factor(case: Case, changes: list[Change], wanted: float) -> float | None:
    def suffices(factor: float) -> bool:
        return _has_plans(reduce(lambda own, change: change(own, factor), changes, case), wanted)

    fails, passes = -1, len(_FACTORS) - 1
    if not suffices(_FACTORS[passes]):
        return None
    while fails + 1 < passes:
        middle = (fails + passes) // 2
        fails, passes = (fails, middle) if suffices(_FACTORS[middle]) else (middle, passes)
    return _FACTORS[passes]


def _has_plans(case: Case, wanted: float) -> bool:
    problem, noise = case
    model = error_model(problem, noise.noise.mean)
    design, gains = tuned_design(model, noise, _EFFORT)
    if not design.responses.is_finite:
        return False
    planner = design.planner_for(noise, np.array([min(wanted, 1 - 1e-9)]))
    return covered_start(planner, design, gains, _EFFORT)[1] >= 0


def _changes(problem: Problem, noise: StandIn) -> dict[str, Change]:
    """Those that can be made, each under a text that takes its factor."""
    system, task = problem.system, problem.task
    is_cover = problem.system.linear.is_cover
    unsure = "parameter ranges {0:g} times narrower"
    if is_cover:
        bent = "a plant {0:g} times nearer to linear"
        unsure = f"{unsure} and {bent}" if system.vertex_count > 1 else bent
    every = [
        (noise.noise.covariance.any(), "noise {:g} times smaller", _quieter),
        (system.vertex_count > 1 or is_cover, unsure, _surer),
        (system.disturbance.bounding_box.radius.any(), "a disturbance {:g} times smaller", _calmer),
        (not problem.is_discrete, "input limits {:g} times wider", _stronger),
        (task.initial.radius.any(), "a start box {:g} times smaller", _closer),
        (task.ends_at_goal, "a horizon {:g} times longer", _longer),
    ]
    return {text: change for applies, text, change in every if applies}


def _quieter(case: Case, factor: float) -> Case:
    noise = case[1].noise
    return case[0], StandIn(
        Gaussian(noise.covariance / factor**2, noise.mean), case[1].jumps / factor
    )


def _surer(case: Case, factor: float) -> Case:
    system = case[0].system
    means = [each.vertices.mean(axis=0) for each in system.factors]
    pairs = zip(system.factors, means, strict=True)
    factors = [Factor(mean + (each.vertices - mean) / factor) for each, mean in pairs]
    return _with_system(case, plant={"factors": tuple(factors), "gap": system.gap / factor})


def _calmer(case: Case, factor: float) -> Case:
    return _with_system(case, disturbance=_scaled(case[0].system.disturbance, 1 / factor))


def _stronger(case: Case, factor: float) -> Case:
    return _with_system(case, inputs=_scaled(case[0].system.inputs, factor))


def _closer(case: Case, factor: float) -> Case:
    task = case[0].task
    return replace(case[0], task=replace(task, initial=_scaled(task.initial, 1 / factor))), case[1]


def _longer(case: Case, factor: float) -> Case:
    task = case[0].task
    horizon = max(min(int(task.horizon * factor), _MOST_STEPS_TO_TRY), task.horizon)
    return replace(case[0], task=replace(task, horizon=horizon)), case[1]


def _with_system(case: Case, **changed: Any) -> Case:
    system = case[0].system
    plant = replace(system.linear, exact=None, **changed.pop("plant", {}))
    kept: dict[str, Any] = {"inputs": system.inputs, "disturbance": system.disturbance}
    system = System.from_factors(plant.factors, **(kept | changed)).with_plant(plant)
    return replace(case[0], system=system), case[1]


def _scaled(region: Any, factor: float) -> Any:
    if isinstance(region, Box):
        return Box(region.centre - factor * region.radius, region.centre + factor * region.radius)
    return Polytope(region.centre + factor * (region.vertices - region.centre))
