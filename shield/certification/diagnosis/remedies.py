"""What change to a problem would certify its start box, found by trying each in turn."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.sensor import Sensor
from safe_envs.model.sets import Box, Polytope
from safe_envs.support.errors import InputError
from shield.core.method import Method
from shield.core.request import Request
from shield.core.work import tracked
from shield.methods.compose.covered import on_covers
from shield.methods.compose.regions import regions_to_try

Change = Callable[[Request, float], Request]

_FACTORS = (1.25, 1.5, 2, 3, 5, 10, 30)
_MOST_STEPS_TO_TRY = 2000
_MOST_PARAMETERS = 4  # That are tried one by one.
_NOTHING_HELPS = (
    "No plan was found with less noise or uncertainty, stronger inputs or a smaller start box "
    "either: check that the inputs can steer every state that needs it, and that the task can be "
    "met at all."
)
_NOTHING_HELPS_A_COVER = (
    "No plan was found on a linear cover, even of an easier problem: the plant may be too far from "
    "linear, or not steerable to first order, as a car at rest is."
)


def remedies(method: Method, request: Request, wanted: float) -> list[str]:
    """The request holds the user's own problem, so each change is one that they can make."""

    def least_factor(changes: Collection[Change]) -> float | None:
        fails, passes = -1, len(_FACTORS)
        while fails + 1 < passes:
            tried = passes - 1 if passes == len(_FACTORS) else (fails + passes) // 2
            if _would_reach(method, request, changes, _FACTORS[tried], wanted):
                passes = tried
            else:
                fails = tried
        return _FACTORS[passes] if passes < len(_FACTORS) else None

    if _would_reach(method, request, (), 1, wanted):
        return []
    changes = _changes(request)
    found = [
        text.replace("{}", f"{factor:g}")
        for text, change in tracked(changes.items(), "diagnosing")
        if (factor := least_factor([change]))
    ]
    if found:
        return [f"Any one of these would give {wanted:g} (estimates): {'; '.join(found)}."]
    if factor := least_factor(changes.values()):
        together = "; ".join(changes).replace("{}", f"{factor:g}")
        return [f"No one change gives {wanted:g}. These together would (an estimate): {together}."]
    return [_NOTHING_HELPS_A_COVER if method.needs_cover(request.problem) else _NOTHING_HELPS]


def _would_reach(
    method: Method, request: Request, changes: Collection[Change], factor: float, wanted: float
) -> bool:
    with contextlib.suppress(InputError):  # A change may give a problem that cannot be built.
        for change in changes:
            request = change(request, factor)
        problems = [seen := method.seen(request.problem)]
        if method.needs_cover(seen):
            # On a middling region neither the curvature nor the want of room hides other causes.
            problems = list(islice(on_covers(seen, regions_to_try(seen)[2::-1]), 1))
        return any(method.would_reach(replace(request, problem=each), wanted) for each in problems)
    return False


def _changes(request: Request) -> dict[str, Change]:
    """Those that can be made, each under a text that takes its factor."""
    problem, system, task = request.problem, request.problem.system, request.problem.task
    names = [each.name for each in system.parameters]
    is_few = len(names) <= _MOST_PARAMETERS
    every: list[tuple[Any, str, Change]] = [
        (not problem.noise.is_constant, "noise {} times smaller", _quieter),
        *(
            (is_few, f"the range of {name} {{}} times narrower", partial(_narrower, names=[name]))
            for name in names
        ),
        (len(names) > 1, "all parameter ranges {} times narrower", partial(_narrower, names=names)),
        (not names and system.vertex_count > 1, "vertices {} times closer together", _surer),
        (system.disturbance.bounding_box.radius.any(), "a disturbance {} times smaller", _calmer),
        (problem.sensor, "a sensor that errs {} times less", _keener),
        (not problem.is_discrete, "input limits {} times wider", _stronger),
        (task.initial.radius.any(), "a start box {} times smaller", _closer),
        (task.goal, "a goal {} times wider", _wider_goal),
        (task.ends_at_goal, "a horizon {} times longer", _longer),
    ]
    return {text: change for applies, text, change in every if applies}


def _quieter(request: Request, factor: float) -> Request:
    return replace(request, noise=request.noise.scaled(1 / factor))


def _narrower(request: Request, factor: float, names: Collection[str]) -> Request:
    """About the nominal values."""
    system, ranges = request.problem.system, []
    for each in system.parameters:
        low, high = (each.nominal + (end - each.nominal) / factor for end in (each.low, each.high))
        ranges.append(replace(each, low=low, high=high) if each.name in names else each)
    return _with(request, system=system.with_plant(system.plant.restricted(ranges)))


def _surer(request: Request, factor: float) -> Request:
    system = request.problem.system
    factors = tuple(Factor(f.mean + (f.vertices - f.mean) / factor) for f in system.factors)
    return _with(request, system=system.with_plant(replace(system.linear, factors=factors)))


def _calmer(request: Request, factor: float) -> Request:
    system = request.problem.system
    return _with(request, system=system.with_disturbance(_scaled(system.disturbance, 1 / factor)))


def _keener(request: Request, factor: float) -> Request:
    sensor = request.problem.readout
    assert sensor
    noise = Gaussian(sensor.noise.covariance / factor**2, sensor.noise.mean)
    keener = Sensor(sensor.C, error=_scaled(sensor.error, 1 / factor), noise=noise)
    return _with(request, sensor=keener)


def _stronger(request: Request, factor: float) -> Request:
    system = request.problem.system.with_fit(None)  # An estimate may go beyond the data.
    return _with(request, system=system.with_inputs(_scaled(system.inputs, factor)))


def _closer(request: Request, factor: float) -> Request:
    return _with_task(request, initial=_scaled(request.problem.task.initial, 1 / factor))


def _wider_goal(request: Request, factor: float) -> Request:
    return _with_task(request, goal=[_scaled(each, factor) for each in request.problem.task.goal])


def _longer(request: Request, factor: float) -> Request:
    steps = request.problem.task.horizon
    return _with_task(request, horizon=max(min(int(steps * factor), _MOST_STEPS_TO_TRY), steps))


def _with_task(request: Request, **changed: Any) -> Request:
    return _with(request, task=replace(request.problem.task, **changed))


def _with(request: Request, **changed: Any) -> Request:
    return replace(request, problem=replace(request.problem, **changed))


def _scaled(region: Any, factor: float) -> Any:
    """About its centre. A box keeps its sides on an axis that it does not bound."""
    if isinstance(region, Box):
        growth = (factor - 1) * np.nan_to_num(region.high - region.low, posinf=0.0) / 2
        return Box(region.low - growth, region.high + growth)
    return Polytope(region.centre + factor * (region.vertices - region.centre))
