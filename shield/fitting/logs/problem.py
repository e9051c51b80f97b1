"""A log's model as a problem, whose state holds the past that the next reading depends on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.fit import Fit
from safe_envs.model.plants.system import System
from safe_envs.model.plants.tracing import EXPRESSIONS
from safe_envs.model.plants.uncertainty import MAX_PARAMETERS, Factor, parameters_from
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region
from safe_envs.model.sensor import Sensor
from safe_envs.model.sets import Box, Inequalities
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats
from shield.fitting import tails
from shield.fitting.logs.model import Model
from shield.fitting.regions import core_of, cut_to, hull, joined, task_within

_NOISE_ROOM = 8.0  # Deviations beyond the changes seen, since margins are wider than real noise.
_AT_REST = 3.0  # Typical errors, that a reading may change by in a step at rest.
_SLACK = 8.0  # Times their radius, on each side of the past inputs.
_SHOWN_POINTS = 300


@dataclass(frozen=True, eq=False)
class Subject:
    """What a log's model is for. `names` are of the readings and then the inputs."""

    name: str
    names: tuple[str, ...]
    task: Task
    asked: Box
    seen: Box
    dt: float | None


def problem_of(
    model: Model, subject: Subject, readings: Box, inputs: InputSet, rng: np.random.Generator
) -> Problem:
    """For the task within the box of `readings`."""
    size, task, lags = readings.dimension, task_within(subject.task, readings), model.lags
    limits, rest = _hidden_boxes(model, task.initial, inputs)
    region = Box(*np.hstack([[readings.low, readings.high], limits]))
    errors, covariance = model.errors(region, inputs, task.horizon, rng)
    bound = np.linalg.norm(list(errors.values()), axis=0) + 1e-7 * readings.radius
    axis = int((bound / readings.radius).argmax())
    shares = [
        f"{(own[axis] / bound[axis]) ** 2:.0%} {name}" for name, own in errors.items() if own[axis]
    ]
    premises = [tails.premise(len(model.rows))]
    if lags.reach:
        task = _lifted(task, Box(*limits), Box(*rest))
        earlier = Box(*rest[:, -inputs.dimension :]) if lags.inputs else None
        under = (
            f", after inputs from {earlier.low.round(4)} to {earlier.high.round(4)}"
            if earlier
            else ""
        )
        premises.append(f"each episode starts at rest{under}")
    shown = slice(None, None, len(model.rows) // _SHOWN_POINTS + 1)
    is_linear = model.polynomials.is_linear(model.points.shape[1])
    fit = Fit(
        source="log",
        names=subject.names,
        model=f"{'linear' if is_linear else model.polynomials} in {lags}",
        steps=len(model.rows),
        held_out=len(model.rows),
        asked=subject.asked,
        seen=subject.seen,
        region=joined(readings, inputs.bounding_box),
        typical_error=model.typical_error,
        worst_error=abs(model.residuals).max(axis=0),
        error_bound=bound,
        noise=np.sqrt(np.diag(covariance)),
        points=model.points[shown][:, np.r_[:size, -inputs.dimension : 0]],
        predicted=(model.changes - model.residuals)[shown],
        observed=model.changes[shown],
        premises=tuple(premises),
        findings=(f"the error bound of {subject.names[axis]!r} is {' and '.join(shares)}",)
        * bool(shares),
    )
    logged = hull(subject.seen.select(np.arange(size)), core_of(subject.task))
    usual = model.seen.select(np.arange(region.dimension))
    usual = Box(np.append(logged.low, usual.low[size:]), np.append(logged.high, usual.high[size:]))
    grid = cut_to(hull(usual, task.initial), task.safe.bounding_box)
    channels = model.channels
    return Problem(
        _system(model, subject.names, inputs, bound, subject.dt).with_fit(fit),
        Gaussian(channels @ covariance @ channels.T),
        task,
        grid=grid,
        sensor=Sensor(np.eye(size, len(channels))) if lags.reach else None,
        reactive_disturbance=True,
        name=subject.name,
        state_names=lags.names(subject.names[:size], subject.names[size:]),
        input_names=subject.names[size:],
    )


def _system(
    model: Model, names: Sequence[str], inputs: InputSet, bound: Floats, dt: float | None
) -> System:
    """Where an error enters two axes it is a parameter that may switch, since a box would let the
    two differ."""
    channels, variables = model.channels, model.points.shape[1]
    states, reach = len(channels), channels @ bound
    is_shared = model.lags.readings > 1 and len(bound) <= MAX_PARAMETERS
    push = None if is_shared else Box(-reach, reach)
    limits = zip(names, bound.tolist() * is_shared, strict=False)
    ranges = {f"error {axis} ({name})": (-own, own) for axis, (name, own) in enumerate(limits)}
    if model.polynomials.is_linear(variables):
        matrix = model.matrix
        factors = [] if is_shared else [Factor(matrix[None])]
        for axis, parameter in enumerate(parameters_from(ranges, {})):
            vertices = np.array([matrix, matrix]) * (axis == 0)
            vertices[:, :, -1] += np.outer([parameter.low, parameter.high], channels[:, axis])
            factors.append(Factor(vertices, (parameter,)))
        return System.from_factors(factors, inputs, push, dt=dt)

    def step(x: Any, u: Any, /, **errors: Any) -> list[Any]:
        changes = model.polynomials.formulas([*x, *u])
        if is_shared:
            changes = [own + error for own, error in zip(changes, errors.values(), strict=True)]
        return model.lags.advanced(list(x), list(u), changes)

    return System.from_function(step, states, ranges, inputs, disturbance=push)


def _hidden_boxes(model: Model, starts: Box, inputs: InputSet) -> tuple[Floats, Floats]:
    """The limits of the past changes and inputs, and their box at rest, as `(low, high)`."""
    lags, box = model.lags, inputs.bounding_box

    def stacked(changes: Box, past: Box) -> Floats:
        parts = [changes] * (lags.readings - 1) + [past] * lags.inputs
        return np.hstack([np.zeros((2, 0)), *([each.low, each.high] for each in parts)])

    # The log covers no faster change than its own.
    fastest = abs(model.changes).max(axis=0) + _NOISE_ROOM * model.noise.deviation
    still = _AT_REST * model.typical_error
    # Past inputs are admissible anyway, so their limits must not bind.
    limits = stacked(
        Box(-fastest, fastest), Box(box.low - _SLACK * box.radius, box.high + _SLACK * box.radius)
    )
    idle = inputs.nearest(np.zeros((1, box.dimension)))[0]
    return limits, stacked(Box(-still, still), hull(Box(idle, idle), _holding(model, starts, box)))


def _holding(model: Model, starts: Box, inputs: Box) -> Box:
    """The input that comes nearest to keeping the middle start still."""
    lags, tried = model.lags, inputs.centre + np.vstack([0 * inputs.low, np.diag(inputs.radius)])
    still = np.append(starts.centre, np.zeros(starts.dimension * (lags.readings - 1)))
    points = np.hstack([np.tile(still, (len(tried), 1)), np.tile(tried, lags.inputs + 1)])
    drift, *pushed = model.polynomials(points) / (model.changes.std(axis=0) + 1e-300)
    shares = np.linalg.lstsq((pushed - drift).T, -drift)[0].clip(-1, 1)
    return Box(*[inputs.centre + shares * inputs.radius] * 2)


def _lifted(task: Task, limits: Box, rest: Box) -> Task:
    """The same task on a state that has further axes, which must stay within `limits`."""
    size, free = task.safe.dimension, np.full(limits.dimension, np.inf)

    def lift(own: Any, hidden: Box) -> Any:
        box = joined(own.bounding_box, hidden)
        if isinstance(own, Region):
            return Region(lambda x: own.tape.run(EXPRESSIONS, list(x[:size])), box)
        if isinstance(own, Box):
            return box
        (H, h), (sides, ends) = own.halfspaces, box.halfspaces
        return Inequalities(
            np.vstack([np.pad(H, ((0, 0), (0, len(free)))), sides]), np.append(h, ends)
        )

    wide = Box(limits.low - limits.radius, limits.high + limits.radius)
    return replace(
        task,
        safe=lift(task.safe, limits),
        initial=joined(task.initial, rest),
        goal=[lift(each, Box(-free, free)) for each in task.goal],
        obstacles=[lift(each, wide) for each in task.obstacles],
    )
