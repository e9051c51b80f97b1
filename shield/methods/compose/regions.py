"""Where to cover a formula plant, and about which point. No proof rests on this file."""

from __future__ import annotations

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats

# Of the way from the starts and goals out to the safe set, on the axis that bends the plant most.
REGION_SHARES = (1.0, 0.5, 0.2, 0.07)


def operating_point(problem: Problem) -> Floats:
    """The `[x; u]` that the plant about holds, nearest to the first goal or else to the starts."""
    from scipy.optimize import least_squares

    system, task, domain = problem.system, problem.task, problem.domain
    box, n = _states_and_inputs(problem), domain.dimension
    near = task.goal_boxes[0] if task.goal else task.initial
    aim = np.append(domain.nearest(near.low) / 2 + domain.nearest(near.high) / 2, box.centre[n:])

    def misses(offset: Floats) -> Floats:
        x, u = np.split(box.nearest(aim + box.radius * offset)[None], [n], axis=1)
        drift = _defined(system.plant.step(x, u, system.nominal_coefficients) - x)[0]
        return np.r_[10 * task.horizon * drift / domain.radius, offset[:n], 0.1 * offset[n:]]

    offset = least_squares(misses, 0 * aim, max_nfev=50).x
    return box.nearest(aim + box.radius * np.where(np.abs(offset) > 1e-6, offset, 0.0))


def regions_to_try(problem: Problem) -> list[Box]:
    """Ever smaller ones, on which the cover is tighter but the state has less room."""
    task, domain, point = problem.task, problem.domain, operating_point(problem)
    kept = [task.initial.low, task.initial.high, point[: domain.dimension]]
    kept += [
        domain.nearest(goal.low) / 2 + domain.nearest(goal.high) / 2 for goal in task.convex.goal
    ]
    low, high = domain.nearest(np.min(kept, axis=0)), domain.nearest(np.max(kept, axis=0))
    bending = _bending(problem, point)
    if bending.max() < 1e-9:
        return [domain]
    leeway = np.sqrt(bending.max() / np.maximum(bending, 1e-9 * bending.max()))
    cuts = [1 - np.minimum(share * leeway, 1.0) for share in REGION_SHARES]
    return [
        Box(domain.low + cut * (low - domain.low), domain.high + cut * (high - domain.high))
        for cut in cuts
    ]


def _bending(problem: Problem, point: Floats) -> Floats:
    """How much the plant's slopes change across each state's range, near `point`."""
    system, box, n = problem.system, _states_and_inputs(problem), problem.domain.dimension
    found = np.zeros(n)
    for base in [point, *(point + box.sample(np.random.default_rng(0), 3)) / 2]:
        for axis in range(n):
            stops = np.tile(base, (4, 1))
            stops[:, axis] = np.linspace(box.low[axis], box.high[axis], 4)
            slopes = [
                system.plant.linearised(z[:n], z[n:], system.nominal_coefficients)[:, :-1]
                for z in stops
            ]
            found[axis] += _defined(np.ptp(slopes, axis=0) @ box.radius / box.radius[:n]).sum()
    return found


def _states_and_inputs(problem: Problem) -> Box:
    states, inputs = problem.domain, problem.system.inputs.bounding_box
    return Box(np.append(states.low, inputs.low), np.append(states.high, inputs.high))


def _defined(values: Floats) -> Floats:
    return np.clip(np.nan_to_num(values, posinf=0, neginf=0), -1e30, 1e30)
