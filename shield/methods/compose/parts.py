"""A subsystem as a problem of its own, with the rest of the plant as its disturbance."""

from __future__ import annotations

import numpy as np

from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.problem import Part, Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError
from shield.core.enclosure import applied_inputs


def parts_refusal(problem: Problem) -> str | None:
    """Why the problem cannot be certified part by part, or None."""
    if not problem.parts:
        return "it names no parts"
    if not problem.system.is_linear:
        return "parts need a linear plant"
    if problem.task.endless or problem.needs_observer:
        return "parts need a task that ends, and readings of every state with bounded errors"
    if problem.task.goal or problem.task.obstacles or problem.task.hazards:
        return "parts need a safety task, with no goal and no obstacle or hazard"
    if not isinstance(problem.task.safe, Box) or not isinstance(problem.system.inputs, Box):
        return "parts need the safe set and the inputs to be boxes"
    return None


def part_problem(problem: Problem, part: Part) -> Problem:
    """The part's model. It holds for as long as every other part is safe."""
    if reason := parts_refusal(problem):
        raise InputError(f"cannot certify {problem.name!r} part by part: {reason}")
    states, task = list(part.states), problem.task
    cells = problem.cells and [problem.cells[axis] for axis in states]
    return Problem(
        _part_system(problem, part),
        problem.noise.select(states),
        Task(task.horizon, task.safe.bounding_box.select(states), task.initial.select(states)),
        grid=problem.domain.select(states),
        cells=cells,
        reactive_disturbance=problem.reactive_disturbance,
        name=problem.name,
        state_names=[problem.state_names[axis] for axis in states],
        partitions=[each for each in problem.partitions if len(each.cells) == len(states)],
    )


def _part_system(problem: Problem, part: Part) -> System:
    system, states = problem.system, list(part.states)
    safe, inputs = problem.task.safe.bounding_box, system.inputs.bounding_box
    own = [*states, *(system.state_dimension + index for index in part.inputs), -1]
    # A float32 cast may leave the inputs' box, and a part pads only for its own matrices.
    applied = applied_inputs(problem)
    beyond = np.maximum(applied.high - inputs.high, inputs.low - applied.low)
    missed = system.split(system.gap[states])[1] @ beyond
    ranges = Box([*safe.low, *applied.low, 1], [*safe.high, *applied.high, 1])
    disturbance = problem.disturbance_box.select(states)
    low, high = disturbance.low - missed, disturbance.high + missed
    constant, factors = np.zeros((len(states), len(own))), []
    for factor in system.factors:
        rows = factor.vertices[:, states]
        kept, others = rows[:, :, own], rows.copy()
        others[:, :, own] = 0
        low = low - ranges.support(-others).max(axis=0)
        high = high + ranges.support(others).max(axis=0)
        if (kept == kept[0]).all():
            constant += kept[0]
        else:
            factors.append(Factor(kept, factor.parameters))
    if not np.isfinite([low, high]).all():
        raise InputError("a part depends on a state that the safe set does not bound: bound it")
    first, *rest = factors or [Factor(np.zeros((1, *constant.shape)))]
    # The centre goes into the offset, so that a nominal model of the part includes it.
    centre = low / 2 + high / 2
    constant[:, -1] += centre
    radius = (high / 2 - low / 2) + 1e-13 * np.maximum(np.abs(low), np.abs(high))
    factors = [Factor(first.vertices + constant, first.parameters), *rest]
    return System.from_factors(factors, inputs.select(part.inputs), Box(-radius, radius))
