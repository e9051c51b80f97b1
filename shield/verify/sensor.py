"""Whether a problem about readings makes room for every error of the sensor."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.region import convex_cover
from safe_envs.model.sets import Box

_TRIALS = 4096
_TOLERANCE = 1e-12


def check_sensor(problem: Problem, sensor: Box, seen: Problem) -> Iterator[str]:
    """Matrices and the safe set's faces are checked exactly; the rest at the errors' corners."""
    system, size = problem.system, problem.system.state_dimension
    if not seen.reactive_disturbance:
        yield "the proof's disturbance does not see the noise, as a sensor's error may"
    own, allowed = system.disturbance.bounding_box, seen.system.disturbance.bounding_box
    rng = np.random.default_rng(0)
    domain = Box(seen.domain.low - sensor.extent, seen.domain.high + sensor.extent)
    readings = system.wrap(domain.sample(rng, _TRIALS))
    states = system.wrap(readings - sensor.sample_corners(rng, _TRIALS))
    is_safe = seen.task.is_safe(readings, readings)
    if system.is_linear:
        blocks = [-factor.vertices[:, :, :size] for factor in system.factors]
        ends = [np.stack([each * sensor.low, each * sensor.high]) for each in blocks]
        gap = system.gap[:, :size] @ sensor.extent
        least = sum(each.min(axis=0).sum(axis=2).min(axis=0) for each in ends) - gap
        most = sum(each.max(axis=0).sum(axis=2).max(axis=0) for each in ends) + gap
    else:
        given = system.inputs.sample(rng, _TRIALS), system.sample_points(rng, _TRIALS, corners=True)
        errors = sensor.sample_corners(rng, _TRIALS)
        true, assumed = (
            system.plant.step(x, given[0], system.plant.coefficients(given[1]))
            for x in (readings - errors, readings)
        )
        effects = (true - assumed)[is_safe]
        least, most = effects.min(axis=0, initial=np.inf), effects.max(axis=0, initial=-np.inf)
    short = np.maximum(
        allowed.low - (own.low + sensor.low + least), own.high + sensor.high + most - allowed.high
    )
    for axis in np.flatnonzero(short > _TOLERANCE * allowed.extent):
        yield f"the disturbance on axis {axis} leaves out {short[axis]:.3g} of the sensor's effect"
    if not system.periods:
        normals, offsets = convex_cover(problem.task.safe).halfspaces
        reach = np.array([convex_cover(seen.task.safe).support(normal) for normal in normals])
        reach = reach + sensor.support(-normals)
        for face in np.flatnonzero(reach > offsets + 1e-7 * (abs(offsets) + abs(reach))):
            yield f"a reading that counts as safe may come from beyond face {face} of the safe set"
    if (is_safe & ~problem.task.is_safe(states, states)).any():
        yield "a reading that counts as safe may come from a state that is not"
    if (seen.task.is_goal(readings, readings) & ~problem.task.is_goal(states, states)).any():
        yield "a reading that counts as a goal may come from a state that is in none"
