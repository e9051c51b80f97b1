"""The data that the C runtime reads."""

from __future__ import annotations

import numpy as np

from safe_envs.model.sets import Box, Polytope
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.export.one_rung import OneRung
from shield.export.syntax import array, comment, defines, definition, initialiser, number
from shield.methods.compose.regions import operating_point
from shield.methods.funnel.check import NEVER, FreeRests, Funnel
from shield.methods.funnel.planner import Planner
from shield.plans.hazards import DISTANCE_PADDING
from shield.runtime.monitor import READING_ERROR

_FURTHEST = 1e6  # A state is cut off at this many times the region's extent.
_ALARM_FACTOR = 2.0  # Sampled noise may now and then lie a little beyond all the samples.


def tables(cut: OneRung, prefix: str) -> str:
    planner = cut.proof.planner
    _require_exact_feedback(planner.funnel)
    parts = [
        comment([f"Generated: the tables of {prefix}.c. To edit them voids the promise."]),
        defines(_sizes(cut)),
        comment(["The check. The float tables are rounded up."]),
        *_check(planner.funnel),
        comment(["The search."]),
        *_search(planner, prefix),
        comment(["The readings, and the last resort."]),
        *_readings(cut),
        *_hazards(planner.funnel),
    ]
    return "\n\n".join(parts) + "\n"


def _sizes(cut: OneRung) -> dict[str, int | str]:
    planner, task = cut.proof.planner, cut.proof.problem.task
    funnel = planner.funnel
    input_faces = np.isfinite(funnel.limits[:, funnel.state_rows :]).any(axis=0).sum()
    return {
        "HORIZON": task.horizon,
        "ENDLESS": task.endless,
        "MUST_REACH": funnel.must_reach,
        "HOLD_FROM": NEVER if task.hold_from is None else task.hold_from,
        "ROWS": len(funnel.matrix),
        "FIRST_INPUT_FACE": funnel.state_rows,
        "FIRST_PROBE": funnel.state_rows + input_faces,
        "OBSTACLES": len(funnel.obstacles) - 1,
        "GOALS": len(funnel.goals),
        "CHOICES": funnel.choices.shape[1],
        "CHANNELS": len(funnel.weights),
        "BLOCK": funnel.block,
        "PAST_ENTRIES": funnel.error_response.shape[1],
        "ESTIMATED": funnel.estimate_errors.shape[2],
        "AGES": funnel.estimate_errors.shape[1] + 1,
        "HAS_RELIEF": cut.error_memory.size > 0,
        "HAS_FREE_RESTS": funnel.free_rests.drift.size > 0,
        "NODES": len(funnel.resting_points),
        "DIMENSIONS": max(len(planner.roadmap.places), 1),
        "CONTROLLERS": len(planner.controllers.gains),
        "START_BOXES": len(planner.starts.rests),
    }


def _check(funnel: Funnel) -> list[str]:
    same = "nominal gain matrix limits origin face_limits goals choices rounding cast weights"
    errors = funnel.estimate_errors[0]
    responses = funnel.estimate_response if errors.size else np.zeros((1, 1, 1))
    return [
        *(array(name, getattr(funnel, name)) for name in same.split()),
        array("first_faces", funnel.obstacles, "int"),
        array("face_rows", funnel.faces[:, 0], "int"),
        array("face_sides", funnel.faces[:, 1], "int"),
        array("margins", funnel.margins[0], "float"),
        array("error_response", funnel.error_response.T, "float"),
        array("recent_response", funnel.recent_response),
        array("estimate_response", responses, "float"),
        array("estimate_errors", np.vstack([errors, errors[-1:]])),
        array("norm", funnel.norm),
        array("resting_points", funnel.resting_points),
        array("resting_radii", funnel.resting_radii[0]),
        array("resting_errors", funnel.resting_errors[0]),
    ]


def _search(planner: Planner, prefix: str) -> list[str]:
    roadmap, controllers, starts = planner.roadmap, planner.controllers, planner.starts
    n, gains = len(planner.funnel.nominal), starts.gains.repeat(np.diff(starts.first), axis=0)
    equilibria = np.zeros((planner.plan_shape[1], max(len(roadmap.places), 1) + 1))
    if planner.equilibria.size:
        equilibria[:, -planner.equilibria.shape[1] :] = planner.equilibria
    lags = [[lag[n:], gain @ lag[:n]] for lag, gain in zip(starts.plans, gains, strict=True)]
    return [
        array("equilibria", equilibria),
        array("places", roadmap.places.T),
        array("clearance", roadmap.clearance),
        array("following", roadmap.following, "int"),
        array("route_ends", roadmap.last, "int"),
        array("controller_gains", controllers.gains),
        *(array(name, getattr(controllers, name)) for name in ("locators", "leads", "snaps")),
        array("start_boxes", starts.boxes),
        array("start_gains", starts.gains),
        array("start_firsts", starts.first, "int"),
        array("start_rests", starts.rests, "int"),
        definition(f"struct {prefix}_lag start_plans[{len(lags)}]", map(initialiser, lags)),
    ]


def _hazards(funnel: Funnel) -> list[str]:
    limits, rests, (channels, rows) = funnel.hazards, funnel.free_rests, funnel.weights.shape
    if not len(limits.axes):
        return []
    n = len(funnel.nominal)
    if not rests.drift.size:
        rests = FreeRests(np.zeros((rows, channels + 1)), np.zeros((1, rows + 1)), np.zeros(n))
    numbers = {"RADIUS": limits.radius, "SPEED": limits.speed, "PADDING": DISTANCE_PADDING}
    return [
        comment(["The hazards."]),
        defines({f"HAZARD_{name}": number(value) for name, value in numbers.items()}),
        defines({"HAS_HARMLESS": limits.harmless.size > 0}),
        array("hazard_axes", limits.axes, "int"),
        array("harmless", limits.harmless if limits.harmless.size else np.zeros((2, n))),
        *(array(f"rest_{name}", table) for name, table in rests._asdict().items()),
    ]


def _readings(cut: OneRung) -> list[str]:
    problem, observer, funnel = cut.proof.problem, cut.proof.observer, cut.proof.planner.funnel
    n, inputs = len(funnel.nominal), problem.system.inputs
    periods = np.repeat([[-np.inf], [np.inf]], n, axis=1)
    for axis, low, high in cut.certificate.problem.system.periods if observer is None else ():
        periods[:, axis] = low, high
    inner = inputs.extreme_points.mean(axis=0) if isinstance(inputs, Polytope) else inputs.centre
    unread = np.zeros((1, n))
    return [
        array("sensor", observer.C if observer else unread),
        array("sensor_offset", observer.offset if observer else np.zeros(n)),
        array("observer_gain", observer.gain if observer else unread),
        array("first_gain", observer.first_gain if observer else unread),
        array("largest_errors", _largest_errors(funnel)),
        array("error_memory", cut.error_memory if cut.error_memory.size else unread.T),
        array("start_centre", problem.task.initial.centre),
        array("surprises", _surprises(cut.whole.planner.funnel)),
        array("periods", periods),
        array("furthest_states", _FURTHEST * _region(funnel).extent[:n]),
        array("inner_input", inner),
        array("operating_point", operating_point(problem)),
    ]


def _surprises(funnel: Funnel) -> Floats:
    """(ages + 1, n): how far a step's estimate can be from its prediction, on any rung's event.

    That is `A ε + w - ε'`. The tables of a plan's first step bound `w`.
    """
    n, region, channels = len(funnel.nominal), _region(funnel), len(funnel.weights)
    responses = funnel.recent_response[:n]
    if funnel.error_response.size:
        responses = np.maximum(responses, funnel.error_response[:n, -channels:])
    pushes = funnel.margins[-1, 1, :, :n].max(axis=0) + responses @ _largest_errors(funnel)
    # Readings may have passed through float32.
    pushes += READING_ERROR * np.abs(funnel.nominal) @ np.append(region.extent, 1.0)
    errors = funnel.estimate_errors[-1] if funnel.estimate_errors.size else np.zeros((1, n))
    before, after = np.vstack([errors[:1], errors]), np.vstack([errors, errors[-1:]])
    return np.asarray(_ALARM_FACTOR * (pushes + before @ np.abs(funnel.nominal[:, :n]).T + after))


def _largest_errors(funnel: Funnel) -> Floats:
    """Of the model, on each channel, anywhere in the region."""
    region, matrix, origin = _region(funnel), funnel.matrix, funnel.origin
    furthest = np.maximum(region.support(matrix) - origin, region.support(-matrix) + origin)
    return np.asarray(funnel.weights @ furthest)


def _region(funnel: Funnel) -> Box:
    return Box(*funnel.limits[:, : funnel.matrix.shape[1]])


def _require_exact_feedback(funnel: Funnel) -> None:
    """The C takes `F x - F z` for `F (x - z)`. A float32 cast leaves most of `cast` for that."""
    n = len(funnel.nominal)
    rounding = 2 * (n + 2) * np.finfo(float).eps * np.abs(funnel.gain) @ _region(funnel).extent[:n]
    if (rounding > funnel.cast / 2).any():
        raise InputError(
            "the states are too far from 0, beside their ranges, for the C's feedback to be "
            "exact: measure them from a point in the safe set"
        )
