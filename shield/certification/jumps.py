"""Whether a plant can step right across an obstacle. Only the states at the steps count."""

from __future__ import annotations

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.region import Region, TaskSet, convex_cover
from safe_envs.model.sets import Box, ConvexSet
from safe_envs.support.arrays import Floats

_TRIALS, _MOST_TRIED = 512, 64


def jump_warning(problem: Problem) -> str | None:
    """It rests on a step that was found, so it raises no false alarm, but may miss a rare jump."""
    obstacles = problem.task.obstacles
    widths = [(each.bounding_box.radius / problem.domain.radius).min() for each in obstacles]
    thinnest = sorted(np.argsort(widths, kind="stable")[:_MOST_TRIED].tolist())
    thin = [index for index in thinnest if _is_jumped(problem, obstacles[index])]
    if not thin:
        return None
    named = ", ".join(f"obstacles[{index}]" for index in thin[:5]) + (", …" if thin[5:] else "")
    return (
        f"one step can jump right across {named}, and only the states at the steps count: "
        "thicken the obstacle, limit the speed in the safe set, or take shorter steps"
    )


def _is_jumped(problem: Problem, obstacle: TaskSet) -> bool:
    """Steps are aimed through the obstacle from just outside, at the extremes of everything."""
    if isinstance(obstacle, Region):
        return _is_region_jumped(problem, obstacle)
    system, task, domain = problem.system, problem.task, problem.domain
    rng, (normals, offsets) = np.random.default_rng(0), obstacle.halfspaces
    box = obstacle.bounding_box
    view = Box(domain.nearest(box.low), domain.nearest(box.high))
    # On axes that the obstacle spans, such as speeds, its faces do not matter.
    limited = (box.low > domain.low) | (box.high < domain.high)
    limited |= normals[np.count_nonzero(normals, axis=1) > 1].any(axis=0)
    if not limited.any():
        return False
    at_extreme = ~limited & (rng.random((_TRIALS, domain.dimension)) < 0.7)
    points = np.where(at_extreme, view.sample_corners(rng, _TRIALS), view.sample(rng, _TRIALS))
    points = obstacle.nearest(convex_cover(task.safe).nearest(points))
    inputs = system.inputs.sample_corners(rng, _TRIALS)
    coefficients = system.plant.coefficients(system.sample_points(rng, _TRIALS, True))
    pushes = system.disturbance.sample_corners(rng, _TRIALS)

    def step(states: Floats) -> Floats:
        return np.asarray(system.plant.step(states, inputs, coefficients) + pushes)

    with np.errstate(all="ignore"):
        moves = (step(points) - points) * limited
        behind = np.where(moves @ normals.T < 0, _crossings(obstacle, points, moves), -np.inf)
        starts = points + (np.maximum(behind.max(axis=1), -1) - 1e-6)[:, None] * moves
        ends = step(starts)
        times, rates = _crossings(obstacle, starts, ends - starts), (ends - starts) @ normals.T
        enters = np.where(rates < 0, times, 0.0).max(axis=1)
        leaves = np.where(rates > 0, times, 1.0).min(axis=1)
        middles = starts + (enters + leaves)[:, None] / 2 * (ends - starts)
        # To cut a corner is no jump: the step must span the obstacle's whole width at some face.
        heights = np.stack([starts @ normals.T, ends @ normals.T])
        spans = (heights.max(axis=0) >= offsets) & (
            heights.min(axis=0) <= -obstacle.support(-normals)
        )
        passes = (enters < leaves) & obstacle.overlaps_boxes(middles, middles) & spans.any(axis=1)
        starts, ends = starts[passes], system.wrap(ends[passes])
        return bool((task.is_safe(starts, starts) & task.is_safe(ends, ends)).any())


def _is_region_jumped(problem: Problem, region: Region) -> bool:
    """Steps are centred on its deepest points, since to cut an edge is no jump."""
    system, task, domain = problem.system, problem.task, problem.domain
    rng, view = (
        np.random.default_rng(0),
        Box(*domain.nearest(np.array([region.box.low, region.box.high]))),
    )
    points = view.sample(rng, 32 * _TRIALS)
    depths = -region.values(points).max(axis=1)
    points = points[depths >= 0.9 * np.nanmax(depths, initial=1e-300)][:_TRIALS]
    inputs = system.inputs.sample_corners(rng, len(points))
    coefficients = system.nominal_coefficients
    with np.errstate(all="ignore"):
        starts = points - (system.plant.step(points, inputs, coefficients) - points) / 2
        ends = system.plant.step(starts, inputs, coefficients) + system.disturbance.centre
        starts, middles, ends = map(system.wrap, (starts, (starts + ends) / 2, ends))
        passes = task.is_safe(starts, starts) & task.is_safe(ends, ends)
        return bool((passes & region.overlaps_boxes(middles, middles)).any())


def _crossings(obstacle: ConvexSet, points: Floats, moves: Floats) -> Floats:
    """The multiple of each move that takes its point to the plane of each face."""
    normals, offsets = obstacle.halfspaces
    return np.asarray((offsets - points @ normals.T) / (moves @ normals.T))
