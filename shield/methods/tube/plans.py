"""Backup plans `u = u0 + F x`, each with the region that it is meant to keep the state in."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, ConvexSet
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_floats, require_shape
from shield.core.proof import ROUNDING

# An input may overshoot its limits by this share of their extent. It is then moved inside them.
ADMISSIBLE = 1e-12
_FACE_ROUNDING = 2e-13  # Of the magnitudes in the height of an input above a face.


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan. Its region, `normals @ x <= offsets`, is safe, in `box`, and admissible for it."""

    u0: Floats
    gain: Floats
    box: Box
    normals: Floats
    offsets: Floats


def make_plan(problem: Problem, u0: Floats, gain: Floats, box: Box) -> Plan:
    """The plan whose region is the safe part of `box` on which its input is admissible."""
    safe = problem.task.convex.safe
    normals, offsets = box.halfspaces
    if not isinstance(safe, Box):
        cuts = safe.support(normals) > offsets
        own_normals, own_offsets = safe.halfspaces
        own_offsets = own_offsets - ROUNDING * np.abs(own_normals) @ safe.bounding_box.extent
        normals = np.vstack([normals[cuts], own_normals])
        offsets = np.concatenate([offsets[cuts], own_offsets])
    limits, room, tolerance = input_faces(problem, u0)
    slopes = limits @ gain
    broken = support(safe, box, slopes) > room + tolerance
    rounding = ROUNDING * (np.abs(limits) @ (np.abs(u0) + np.abs(gain) @ box.extent))
    normals = np.vstack([normals, slopes[broken]])
    offsets = np.concatenate([offsets, (room - rounding)[broken]])
    return Plan(u0, gain, box, normals, offsets)


def support(safe: ConvexSet, box: Box, directions: Floats) -> Floats:
    """At least the maximum of `direction @ x` over the safe part of `box`."""
    over_box = directions @ box.centre + np.abs(directions) @ box.radius
    return over_box if isinstance(safe, Box) else np.minimum(over_box, safe.support(directions))


def input_faces(problem: Problem, u0: Floats) -> tuple[Floats, Floats, Floats]:
    """The input set's normals, the room that `u0` leaves to each face, and its tolerance."""
    inputs = problem.system.inputs
    normals, offsets = inputs.halfspaces
    tolerance = ADMISSIBLE * np.abs(normals) @ inputs.bounding_box.extent
    return normals, offsets - normals @ u0, tolerance


def input_axes(inputs: InputSet) -> Floats:
    """Columns that span the input set about its centre, and are about as long as it is wide."""
    radius = inputs.bounding_box.radius
    if isinstance(inputs, Box):
        return np.diag(radius)
    scaled = (inputs.vertices - inputs.centre) / np.where(radius > 0, radius, 1.0)
    _, spreads, axes = np.linalg.svd(scaled, full_matrices=False)
    return np.asarray(radius[:, None] * axes.T * (spreads > 1e-10))


def input_error(problem: Problem, plan: Plan) -> Floats:
    """How far the applied input may be from `u0 + F x`, which is rounded and then moved inside.

    Past a sharp corner of a polytope, a slight overshoot of each face is a long way from the set.
    """
    inputs, box = problem.system.inputs, plan.box
    computed = np.abs(plan.u0) + np.abs(plan.gain) @ box.extent
    if isinstance(inputs, Box):
        return np.asarray(ROUNDING * computed)
    limits, room, tolerance = input_faces(problem, plan.u0)
    highest = support(problem.task.convex.safe, box, limits @ plan.gain)
    # `make_plan` cut the region short of the faces that the plan breaks.
    cut = -ROUNDING * np.abs(limits) @ computed
    overshoots = np.where(highest > room + tolerance, cut, highest - room)
    overshoots += _FACE_ROUNDING * np.abs(limits) @ (computed + inputs.bounding_box.extent)
    # The faces that only flatten the set are square to all others, so they make no sharp corner.
    radius = inputs.bounding_box.radius
    lengths = np.linalg.norm(limits * np.where(radius > 0, radius, 1.0), axis=1)
    flattens = np.linalg.norm(limits @ input_axes(inputs), axis=1) < 0.5 * lengths
    depths = np.where(flattens, 1.0, inputs.halfspaces[1] - limits @ inputs.centre)
    # The set, grown about its centre by this share, holds the input. In radii, it is then within
    # 3 √m times that of the set, and both the clip and the projection move it at most as far.
    growth = np.maximum(overshoots / depths, 0.0).max()
    moved = 6 * np.sqrt(inputs.dimension) * growth * inputs.bounding_box.radius
    return np.asarray(ROUNDING * computed + moved)


def read_plans(problem: Problem, plans: Any) -> list[tuple[Floats, Floats]]:
    """The user's pairs `(u0, F)`, each checked for admissibility on the whole safe set."""
    if plans is None:
        return []
    if not isinstance(plans, Iterable) or isinstance(plans, str | bytes):
        raise InputError(f"plans must be a list of pairs (u0, F), got {plans!r}")
    return [_read_plan(problem, plan, f"plans[{index}]") for index, plan in enumerate(plans)]


def _read_plan(problem: Problem, plan: Any, field: str) -> tuple[Floats, Floats]:
    if not isinstance(plan, list | tuple) or len(plan) != 2:
        raise InputError(f"{field} must be a pair (u0, F), which means u = u0 + F x")
    system = problem.system
    u0 = np.atleast_1d(as_floats(plan[0], f"{field}: u0"))
    gain = np.atleast_2d(as_floats(plan[1], f"{field}: F"))
    require_shape(u0, (system.input_dimension,), f"{field}: u0")
    require_shape(gain, (system.input_dimension, system.state_dimension), f"{field}: F")
    with np.errstate(all="ignore"):
        normals, room, tolerance = input_faces(problem, u0)
        overshoot = problem.task.convex.safe.support(normals @ gain) - room
        if not (overshoot <= tolerance).all():
            distance = np.max(overshoot / np.linalg.norm(normals, axis=1))
            amount = f"by {distance:.3g}" if np.isfinite(distance) else "without bound"
            raise InputError(
                f"{field} is not admissible on the whole safe set: u0 + F x leaves the input set "
                f"{amount}; scale F down or move u0"
            )
    return u0, gain
