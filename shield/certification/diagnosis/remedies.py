"""What change to a problem would certify its start box, found by trying each in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.sets import Box, Polytope
from shield.core.method import Method
from shield.core.request import Request
from shield.core.work import tracked
from shield.methods.compose.covered import on_covers
from shield.methods.compose.regions import regions_to_try

Change = Callable[[Request, float], Request]

_FACTORS = (1.25, 1.5, 2, 3, 5, 10, 30)
_MOST_STEPS_TO_TRY = 2000


def remedies(method: Method, request: Request, wanted: float) -> list[str]:
    if is_cover := method.needs_cover(problem := request.problem):
        # On a middling region neither the curvature nor the want of room hides the other causes.
        if not (linear := next(on_covers(problem, regions_to_try(problem)[2::-1]), None)):
            return []
        request = replace(request, problem=linear)

    def least_factor(changes: Iterable[Change]) -> float | None:
        fails, passes = -1, len(_FACTORS)
        while fails + 1 < passes:
            tried, changed = (
                passes - 1 if passes == len(_FACTORS) else (fails + passes) // 2,
                request,
            )
            for change in changes:
                changed = change(changed, _FACTORS[tried])
            fails, passes = (
                (fails, tried) if method.would_reach(changed, wanted) else (tried, passes)
            )
        return _FACTORS[passes] if passes < len(_FACTORS) else None

    lines = method.advice(request, wanted)
    if not method.can_estimate or (lines and method.would_reach(request, wanted)):
        return lines
    changes = _changes(request)
    found = [
        text.format(factor)
        for text, change in tracked(changes.items(), "diagnosing")
        if (factor := least_factor([change]))
    ]
    if found:
        return [*lines, f"Any one of these would give {wanted:g} (estimates): {'; '.join(found)}."]
    if factor := least_factor(changes.values()):
        together = "; ".join(text.format(factor) for text in changes)
        each = f"No one change gives {wanted:g}. These together would (an estimate): {together}."
        return [*lines, each]
    return lines or [
        "No plan was found on a linear cover, even of an easier problem: the plant may be too far "
        "from linear, or not steerable to first order, as a car at rest is."
        if is_cover
        else "No plan was found with less noise or uncertainty, stronger inputs or a smaller start "
        "box either: check that the inputs can steer every state that needs it, and that the task "
        "can be met at all."
    ]


def _changes(request: Request) -> dict[str, Change]:
    """Those that can be made, each under a text that takes its factor."""
    problem, system, task = request.problem, request.problem.system, request.problem.task
    unsure = "parameter ranges {0:g} times narrower"
    if is_cover := system.linear.is_cover:
        bent = "a plant {0:g} times nearer to linear"
        unsure = f"{unsure} and {bent}" if system.vertex_count > 1 else bent
    every = [
        (not problem.noise.is_constant, "noise {:g} times smaller", _quieter),
        (system.vertex_count > 1 or is_cover, unsure, _surer),
        (system.disturbance.bounding_box.radius.any(), "a disturbance {:g} times smaller", _calmer),
        (not problem.is_discrete, "input limits {:g} times wider", _stronger),
        (task.initial.radius.any(), "a start box {:g} times smaller", _closer),
        (task.ends_at_goal, "a horizon {:g} times longer", _longer),
    ]
    return {text: change for applies, text, change in every if applies}


def _quieter(request: Request, factor: float) -> Request:
    return replace(request, noise=request.noise.scaled(1 / factor))


def _surer(request: Request, factor: float) -> Request:
    system = request.problem.system
    means = [each.vertices.mean(axis=0) for each in system.factors]
    pairs = zip(system.factors, means, strict=True)
    factors = [Factor(mean + (each.vertices - mean) / factor) for each, mean in pairs]
    return _with_system(request, plant={"factors": tuple(factors), "gap": system.gap / factor})


def _calmer(request: Request, factor: float) -> Request:
    disturbance = _scaled(request.problem.system.disturbance, 1 / factor)
    return _with_system(request, disturbance=disturbance)


def _stronger(request: Request, factor: float) -> Request:
    return _with_system(request, inputs=_scaled(request.problem.system.inputs, factor))


def _closer(request: Request, factor: float) -> Request:
    return _with_task(request, initial=_scaled(request.problem.task.initial, 1 / factor))


def _longer(request: Request, factor: float) -> Request:
    steps = request.problem.task.horizon
    return _with_task(request, horizon=max(min(int(steps * factor), _MOST_STEPS_TO_TRY), steps))


def _with_task(request: Request, **changed: Any) -> Request:
    task = replace(request.problem.task, **changed)
    return replace(request, problem=replace(request.problem, task=task))


def _with_system(request: Request, **changed: Any) -> Request:
    system = request.problem.system
    plant = replace(system.linear, exact=None, **changed.pop("plant", {}))
    kept: dict[str, Any] = {"inputs": system.inputs, "disturbance": system.disturbance}
    system = System.from_factors(plant.factors, **(kept | changed)).with_plant(plant)
    return replace(request, problem=replace(request.problem, system=system))


def _scaled(region: Any, factor: float) -> Any:
    if isinstance(region, Box):
        return Box(region.centre - factor * region.radius, region.centre + factor * region.radius)
    return Polytope(region.centre + factor * (region.vertices - region.centre))
