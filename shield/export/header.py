"""What the C header tells its reader: the promise, its assumptions, the units and the costs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Context

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from shield.core.naming import inequality
from shield.export.one_rung import OneRung
from shield.export.syntax import comment, defines, number
from shield.export.work import Work

_HOUR = 3600  # In seconds, which `dt` is taken to be in.
_MOST_FACES = 24
_FIELD_BYTES = 64  # The counters and flags of the shield's struct, at most.


def promise_of(cut: OneRung) -> str:
    task, dt, promise = cut.proof.problem.task, cut.certificate.problem.system.plant.dt, cut.promise
    opening = "From any state in the start box, whatever is proposed,"
    if task.hazards:
        opening = "From any state and layout at which the reset finds a plan, whatever is proposed,"
    if not task.endless:
        aim = "reaches a goal safely within" if task.ends_at_goal else "stays safe for"
        held = "" if task.hold_from is None else f", and in a goal from step {task.hold_from} on,"
        return (
            f"{opening} the plant {aim} {task.horizon} steps{held} with probability at least "
            f"{promise!r}. Nothing is promised after that."
        )
    held = "" if task.hold_from is None else f", and in a goal from step {task.hold_from} on"
    if promise == 1:
        return f"{opening} the plant stays safe for ever{held}."
    hourly = ""
    if dt:
        risk = min(math.ceil(_HOUR / (dt * task.horizon)) * (1 - promise), 1.0)
        rounded = Context(2, ROUND_CEILING).create_decimal_from_float(risk)
        hourly = f" If time is in seconds, that is at most {rounded:g} for an hour."
    return (
        f"{opening} the plant stays safe{held}, but for a risk of at most 1 - {promise!r} for each "
        f"{task.horizon} steps that are begun.{hourly}"
    )


def memory_of(cut: OneRung) -> int:
    """Of the shield's struct, in bytes, at most."""
    planner = cut.proof.planner
    m, n = planner.funnel.gain.shape
    entries = _error_entries(cut) + max(cut.error_memory.shape[1], 1)
    if hazards := cut.proof.problem.task.hazards:
        entries += n + m + math.prod(hazards.shape)
    return 8 * (2 * n + m + 4 * m * (planner.longest + 1) + entries) + _FIELD_BYTES


def summary(cut: OneRung, prefix: str) -> str:
    problem, work, upper = cut.certificate.problem, Work.of(cut), prefix.upper()
    dt, task = problem.system.plant.dt, problem.task
    pace = f"every {dt:g} of the model's units of time" if dt else "at every step of the model"
    faces = [inequality(problem, *face) for face in zip(*task.convex.safe.halfspaces, strict=True)]
    operations = work.each_call + work.each_lag * work.filter_lags
    others = f" Any other start at which {prefix}_reset returns {upper}_GUARDING gets the same."
    return comment(
        [
            f'A shield for "{problem.name}", written by safe-envs.',
            f"PROMISE. {promise_of(cut)}" + others * (problem.sensor is None and not task.hazards),
            f"ASSUMPTIONS: {cut.certificate.assumptions}. {prefix}_filter is called {pace}, and "
            "its input is applied with no delay and no error beyond a cast to float.",
            "SAFE: "
            + "; ".join(faces[:_MOST_FACES] or ["any state"])
            + f"; and {len(faces) - _MOST_FACES} more faces" * (len(faces) > _MOST_FACES)
            + f"; outside {len(task.obstacles)} obstacles" * bool(task.obstacles)
            + _hazards(problem)
            + ".",
            "UNITS are the problem's own, with no scaling. The states, with the start box:",
            *_listed("state", problem.state_names, task.initial),
            "The readings:",
            *_readings(problem),
            "The inputs" + ", of which only the problem's choices are applied:"
            if isinstance(problem.system.inputs, Choices)
            else "The inputs:",
            *_listed("applied", problem.input_names, problem.system.inputs.bounding_box),
            f"MEMORY. A {prefix}_t takes at most {memory_of(cut):,} bytes. The tables are "
            "constant, and there is no allocation, no recursion and no other state.",
            f"WORK. One call takes at most {operations:,} operations on doubles, and most take far "
            f"fewer. See {upper}_LAG_BUDGET to lower that.",
        ]
    )


def sizes(cut: OneRung, prefix: str) -> str:
    problem, work = cut.certificate.problem, Work.of(cut)
    hazards = problem.task.hazards
    values: dict[str, int | str] = {
        "READINGS": problem.reading_domain.dimension,
        "STATES": problem.system.state_dimension,
        "INPUTS": problem.system.input_dimension,
        "HAZARDS": hazards.count if hazards else 0,
        "HAZARD_AXES": len(hazards.axes) if hazards else 0,
        "HORIZON": problem.task.horizon,
        "PROMISE": f"{number(cut.promise)} /* {cut.promise!r} */",
        "LONGEST": f"{cut.proof.planner.longest} /* The most steps of a plan. */",
        "ERROR_ENTRIES": _error_entries(cut),
        "SPARE_ENTRIES": max(cut.error_memory.shape[1], 1),
        "RESET_LAGS": work.reset_lags,
        "FILTER_LAGS": work.filter_lags,
        "LAG_WORK": f"{work.each_lag}LL",
        "CALL_WORK": f"{work.each_call}LL",
    }
    return defines({f"{prefix.upper()}_{name}": value for name, value in values.items()})


def _error_entries(cut: OneRung) -> int:
    funnel = cut.proof.planner.funnel
    return max(funnel.error_response.shape[1] + len(funnel.weights), 1)


def _hazards(problem: Problem) -> str:
    if not (hazards := problem.task.hazards):
        return ""
    names = ", ".join(problem.state_names[axis] for axis in hazards.axes)
    text = f"; at least {hazards.radius!r} from each of up to {hazards.count} centres, on {names}"
    if not hazards.harmless:
        return text
    faces = zip(*hazards.harmless.halfspaces, strict=True)
    return f"{text}, unless {' and '.join(inequality(problem, *face) for face in faces)}"


def _listed(array: str, names: Sequence[str], box: Box) -> Iterator[str]:
    for index, (name, low, high) in enumerate(zip(names, box.low, box.high, strict=True)):
        yield f"  {array}[{index}]: {name}, from {float(low)!r} to {float(high)!r}"


def _readings(problem: Problem) -> Iterator[str]:
    names = problem.state_names
    for index, row in enumerate(problem.readout.C if problem.readout else np.eye(len(names))):
        terms = [
            names[axis] if row[axis] == 1 else f"{float(row[axis])!r} {names[axis]}"
            for axis in np.flatnonzero(row).tolist()
        ]
        yield f"  reading[{index}]: {' + '.join(terms)}"
