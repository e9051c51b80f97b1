"""A plant that is read with errors, as a plant whose state is the reading `y = x + e`.

`y' = f(y - e, u) + e' + q + η` is the same plant with a larger disturbance, and its task is made
so that success of the readings is success of the states. `docs/logs.md` has the proof.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from safe_envs.model.periodic import Period, shortest
from safe_envs.model.plants.system import System
from safe_envs.model.region import Region, TaskSet
from safe_envs.model.sets import Box, Polytope
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError


def seen_disturbance(system: System, states: Box, sensor: Box) -> Box:
    """Holds `q + e' + f(y - e, u) - f(y, u)`, for readings that can only come from safe states."""
    push = system.disturbance.bounding_box
    _require_periodic(system, states, sensor)
    low, high = system.plant.reading_effect(states, system.inputs.bounding_box, sensor)
    # To 20 bits of the errors' effect, which covers rounding and is the same on every machine.
    effect = np.maximum(-low, high) + sensor.extent
    unit = np.ldexp(1.0, np.frexp(effect)[1] - 20)
    low = np.floor((low + sensor.low) / unit - 0.01) * unit * (effect > 0)
    high = np.ceil((high + sensor.high) / unit + 0.01) * unit * (effect > 0)
    return _moved(push, low, high)


def _require_periodic(system: System, safe: Box, sensor: Box) -> None:
    """A state and its reading may lie on opposite sides of a seam."""
    rng = np.random.default_rng(0)
    for axis, low, high in (each for each in system.periods if sensor.extent[each.axis]):
        states = Box(*np.clip([safe.low, safe.high], -100, 100)).sample(rng, 64)
        states[:, axis] = low + sensor.extent[axis] * rng.uniform(-1, 1, 64)
        inputs, turned = system.inputs.sample(rng, 64), states.copy()
        turned[:, axis] += high - low
        steps = [
            system.plant.step(x, inputs, system.nominal_coefficients) for x in (states, turned)
        ]
        apart = shortest(steps[0] - steps[1], system.periods)
        if (abs(apart) > 1e-9 * (1 + abs(steps[0]))).any():
            raise InputError(f"with a sensor, the formulas must repeat along periodic axis {axis}")


def seen_task(task: Task, sensor: Box, periods: tuple[Period, ...]) -> Task:
    """The safe set and the goals shrink by the errors, and the obstacles and the start grow."""
    periods = tuple(each for each in periods if sensor.extent[each.axis])
    if any(not sensor.low[axis] <= 0 <= sensor.high[axis] for axis, *_ in periods):
        raise InputError("on a periodic axis, the sensor's errors must include 0")
    safe = _shrunk(task.safe, sensor, periods)
    obstacles = [_grown(each, sensor, periods) for each in task.obstacles]
    regions = [goal for goal in task.goal if isinstance(goal, Region)]
    for region in (task.safe, *obstacles, *regions):
        _require_clear_of_seams(region, periods)
    boxes = _rejoined([goal for goal in task.goal if isinstance(goal, Box)], periods)
    whole: list[TaskSet] = [*boxes, *regions]
    goals = [_shrunk(goal, sensor, periods) for goal in whole]
    if safe is None or (goals and not any(goals)):
        raise InputError(
            f"the sensor's errors are as wide as {'the safe set' if safe is None else 'every goal'}"
            ": no reading could show that the state is in it"
        )
    start = _moved(task.initial, sensor.low, sensor.high)
    low, high = np.array(start.low), np.array(start.high)
    for axis, first, last in periods:
        if low[axis] < first or high[axis] > last:
            low[axis], high[axis] = first, last
    return replace(
        task,
        safe=safe,
        initial=Box(low, high),
        goal=[goal for goal in goals if isinstance(goal, Box | Region)],
        obstacles=obstacles,
    )


def _require_clear_of_seams(region: TaskSet, periods: tuple[Period, ...]) -> None:
    """A polytope does not repeat, so its faces say nothing of a state across the seam."""
    box = region.bounding_box
    for axis, first, last in periods:
        is_across = box.low[axis] < first or box.high[axis] > last
        if isinstance(region, Region):
            _require_repeating(region, axis, first, last)
        elif isinstance(region, Polytope) and is_across and region.halfspaces[0][:, axis].any():
            raise InputError(
                f"a polytope reaches across the seam of periodic axis {axis}, where the sensor "
                "errs: keep it within the range, an obstacle by the sensor's errors, or use a Box"
            )


def _require_repeating(region: Region, axis: int, first: float, last: float) -> None:
    """A region that reaches a seam must be the same on both sides of it."""
    box = region.box
    if first < box.low[axis] and box.high[axis] < last:
        return
    states = Box(*np.clip([box.low, box.high], -100, 100)).sample(np.random.default_rng(0), 64)
    states[:, axis] = first + (last - first) * np.linspace(-0.5, 0.5, len(states))
    turned = states + (last - first) * np.eye(box.dimension)[axis]
    if not np.allclose(region.values(states), region.values(turned), rtol=1e-10, atol=1e-10):
        raise InputError(
            f"with a sensor, a Region's formulas must repeat along periodic axis {axis}, or its "
            "box must keep clear of the ends of that range"
        )


def _shrunk(region: TaskSet, sensor: Box, periods: tuple[Period, ...]) -> TaskSet | None:
    """The readings that can only come from `region`, or None if they have no interior."""
    if isinstance(region, Region):
        inner = _shrunk(_within_turn(region.box, periods), sensor, periods)
        return inner and region.shifted(region.largest_change(sensor.extent), inner.bounding_box)
    try:
        if isinstance(region, Box):
            below, above = np.array(sensor.high), np.array(sensor.low)
            for axis, first, last in periods:
                if region.high[axis] - region.low[axis] >= last - first:
                    below[axis] = above[axis] = 0.0
            box = _moved(region, below, above, inwards=True)
            return None if box.is_flat else box
        normals, offsets = region.halfspaces
        margin = sensor.support(-normals) + 1e-12 * (abs(offsets) + abs(normals) @ sensor.extent)
        return Polytope.from_inequalities(normals, offsets - margin)
    except InputError:
        return None


def _grown(region: TaskSet, sensor: Box, periods: tuple[Period, ...]) -> TaskSet:
    if isinstance(region, Region):
        outer = _grown(region.box, sensor, periods).bounding_box
        return region.shifted(-region.largest_change(sensor.extent), outer)
    if isinstance(region, Box):
        return _moved(_within_turn(region, periods), sensor.low, sensor.high)
    faces = zip(region.halfspaces, region.bounding_box.halfspaces, strict=True)
    normals, offsets = map(np.concatenate, faces)
    margin = sensor.support(normals) + 1e-12 * (abs(offsets) + abs(normals) @ sensor.extent)
    return Polytope.from_inequalities(normals, offsets + margin)


def _moved(box: Box, below: Floats, above: Floats, inwards: bool = False) -> Box:
    """With its sides shifted, and rounded outwards unless `inwards`."""
    way = -np.inf if inwards else np.inf
    low, high = (
        np.where((shift != 0) & np.isfinite(side), np.nextafter(side + shift, towards), side)
        for side, shift, towards in ((box.low, below, -way), (box.high, above, way))
    )
    return Box(low, high)


def _within_turn(box: Box, periods: tuple[Period, ...]) -> Box:
    low, high = np.array(box.low), np.array(box.high)
    for axis, first, last in periods:
        low[axis] = min(first, high[axis]) if low[axis] == -np.inf else low[axis]
        high[axis] = max(last, low[axis]) if high[axis] == np.inf else high[axis]
    return Box(low, high)


def _rejoined(goals: list[Box], periods: tuple[Period, ...]) -> list[Box]:
    """Goals that a seam has cut in two, whole again: the cut is no edge to keep away from."""
    for axis, first, last in periods:
        others = np.arange(goals[0].dimension if goals else 0) != axis
        for upper, lower in itertools.permutations(list(goals), 2):
            is_cut = upper.high[axis] == np.inf and lower.low[axis] == -np.inf
            is_alike = np.array_equal(upper.low[others], lower.low[others]) and np.array_equal(
                upper.high[others], lower.high[others]
            )
            if is_cut and is_alike and upper in goals and lower in goals:
                whole = Box(upper.low, np.where(others, upper.high, lower.high + (last - first)))
                goals = [*(each for each in goals if each not in (upper, lower)), whole]
    return [_within_turn(goal, periods) for goal in goals]
