"""An opponent that picks the parameters and the disturbance anew at every step, if it may."""

from __future__ import annotations

from functools import partial

import numpy as np

from safe_envs.envs.episodes import Episodes
from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import WEIGHTS, Factor, some_of, spans_of
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region, convex_cover
from safe_envs.model.sets import Box, ConvexSet
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.certification.certificate import Certificate
from shield.core.guard import Guard

# Small enough to matter only between successors of equal bound.
_TIE_BREAK = 1e-9
_AMBUSH_STEPS = 8  # How far off a hazard waits, in steps of its own.


class Adversary:
    """Steers each successor towards the least headroom, then towards failure.

    Headroom is the certified bound or, under a funnel, the room that the kept plan has left.

    It sees the state and the applied input, but not the step's noise. It settles one independent
    source of uncertainty at a time, so its work grows with their number and not with the number of
    corners. It is a strong opponent, not a provably worst one.

    A constant parameter is picked once: in half of the episodes as the worst for the first step,
    and in the others at random among the same candidates.

    It also makes a sensor err, once it has seen the noise: see `misread`. And it steers hazards
    that move at the robot: see `_chase`.
    """

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self._certificate = certificate
        plant = problem.system.plant
        self._factors = [factor.mixed(plant.candidates(factor)) for factor in plant.factors]
        self._choices = [_Choice(problem.system, *each) for each in spans_of(plant.factors)]
        self._pushes = pushes_of(problem.system.disturbance)
        sensor = problem.readout
        self._errors = pushes_of(sensor.error) if sensor and sensor.error.extent.any() else []
        self._rng = np.random.default_rng(1)
        self._drift = np.median(problem.noise.sample(np.random.default_rng(0), 1001), axis=0)

    def choose(
        self, batch: Episodes, inputs: Floats, running: Bools, guard: Guard | None = None
    ) -> None:
        """Set the coefficients and disturbances that the `running` rows meet on this step."""
        plant, steps = batch.problem.system.plant, batch.steps[running] + 1
        centres = batch.layouts.centres[running] if batch.layouts else None
        worst = partial(self._worst, steps, guard, running.nonzero()[0], centres)
        _chase(batch)
        pairs = batch.states[running], inputs[running]
        # Sources that are not settled yet stand at the means of their options.
        means = [options.mean(axis=0) for options in self._factors]
        pushes = [options.mean(axis=0) for options in self._pushes]
        coefficients, push = np.zeros_like(means[0]), np.zeros_like(pushes[0])
        for index, (options, choice) in enumerate(
            zip(self._factors, self._choices, strict=True), 1
        ):
            rest = coefficients + sum(means[index:])
            moved = np.stack([plant.step(*pairs, rest + option) for option in options], axis=1)
            moved += sum(pushes) + self._drift
            chosen = worst(moved, choice.allowed(batch, running))
            choice.keep(batch, running, chosen)
            coefficients = coefficients + options[chosen]
        moved = plant.step(*pairs, coefficients) + self._drift
        for index, options in enumerate(self._pushes, 1):
            rest = moved + push + sum(pushes[index:])
            push = push + options[worst(rest[:, None] + options)]
        batch.coefficients[running], batch.disturbances[running] = coefficients, push

    def misread(self, batch: Episodes, running: Bools) -> None:
        """Set the `running` rows' readings: a third hide danger, a third feign it, a third swing.

        Hiding lures the shield on, feigning drives it off, and swings make the readings jump most.
        """
        if not self._errors:
            return
        problem, rows = batch.problem, running.nonzero()[0]
        feigns = np.where(rows % 3 == 2, batch.steps[rows] % 2, rows % 3)
        states, signs = batch.states[rows], 1.0 - 2 * feigns[:, None]
        errors, observer = self._reading_noise(batch, len(rows)), self._certificate.proof.observer
        # How an error of the reading moves the state that the shield believes in.
        effect = observer.gain if observer and problem.needs_observer else np.eye(states.shape[1])
        for index, options in enumerate(self._errors, 1):
            rest = errors + sum(each.mean(axis=0) for each in self._errors[index:])
            tried = states[:, None] + (rest[:, None] + options) @ effect.T
            tried = problem.system.wrap(tried.reshape(-1, states.shape[1]))
            danger = _closeness_to_failure(problem, tried).reshape(len(rows), -1)
            errors = errors + options[(signs * danger).argmin(axis=1)]
        batch.readings[rows] = problem.readings_of(states, errors)

    def _reading_noise(self, batch: Episodes, count: int) -> Floats:
        """New draws, since the batch's own hold an error that is now the adversary's to choose."""
        assert batch.problem.readout
        return batch.problem.readout.noise.sample(self._rng, count)

    def _worst(
        self,
        steps: Ints,
        guard: Guard | None,
        episodes: Ints,
        centres: Floats | None,
        options: Floats,
        allowed: Bools | bool = True,
    ) -> Ints:
        rows, count, size = options.shape
        if count == 1:
            return np.zeros(rows, dtype=np.int64)
        states = self._certificate.problem.system.wrap(options.reshape(-1, size))
        states = np.ascontiguousarray(np.nan_to_num(states, nan=1e100))
        proof, steps = self._certificate.proof, steps.repeat(count)
        succeeded, failed = proof.problem.task.outcome(states, steps)
        if guard is None:
            headroom = proof.headroom(states, steps)
        else:
            headroom = guard.headroom(states, steps, episodes.repeat(count))
        if (hazards := proof.problem.task.hazards) and centres is not None:
            # A proof's headroom knows no layout, so the nearest hazard is measured likewise.
            centres, unit = (
                centres.repeat(count, axis=0),
                proof.problem.domain.select(hazards.axes).radius.min(),
            )
            room = (hazards.distances(states, centres).min(axis=1) - hazards.radius) / unit
            headroom = np.minimum(headroom, 0.5 + np.arctan(room) / np.pi)
            failed = failed | hazards.harms(states, centres)
            succeeded = succeeded & ~failed
        values = np.where(succeeded | failed, succeeded, headroom)
        scores = values - _TIE_BREAK * _closeness_to_failure(self._certificate.problem, states)
        return np.asarray(np.where(allowed, scores.reshape(rows, count), np.inf).argmin(axis=1))


def _chase(batch: Episodes) -> None:
    """Send moving hazards at the robot, at full speed.

    A robot that is sat on just stays harmless. So in every other episode they stand off from one
    that is, and rush in once it has set out.
    """
    layouts, hazards = batch.layouts, batch.problem.task.hazards
    if not (layouts and hazards and hazards.harmless and hazards.speed):
        return
    places = batch.states[:, None, list(hazards.axes)]
    waits = hazards.harmless.contains(batch.states) & (np.arange(len(places)) % 2 == 1)
    ways = np.nan_to_num(layouts.centres - places, posinf=0, neginf=0)
    ways /= np.linalg.norm(ways, axis=2, keepdims=True) + 1e-300
    standoff = (hazards.radius + _AMBUSH_STEPS * hazards.speed) * waits[:, None, None]
    layouts.targets[...], layouts.paces[...] = places + standoff * ways, hazards.speed


class _Choice:
    """Which of a factor's candidates are open to an episode, given what must stay constant."""

    def __init__(self, system: System, factor: Factor, span: slice) -> None:
        names = [each.name for each in factor.parameters] or [WEIGHTS] * factor.size
        is_held = np.isin(names, system.unchanging)
        self._columns = span.start + np.flatnonzero(is_held)
        self._values = system.plant.candidates(factor)[:, is_held]

    def allowed(self, batch: Episodes, running: Bools) -> Bools | bool:
        if not len(self._columns):
            return True
        rows = running.nonzero()[0]
        is_new, held = batch.steps[rows] == 0, batch.points[np.ix_(rows, self._columns)]
        if is_new.any():
            rng = np.random.default_rng(self._columns)
            held[is_new] = rng.choice(self._values, len(running))[rows[is_new]]
        is_same = (held[:, None] == self._values).all(axis=2)
        return np.asarray(is_same | (is_new & (rows % 2 == 0))[:, None])

    def keep(self, batch: Episodes, running: Bools, chosen: Ints) -> None:
        batch.points[np.ix_(running, self._columns)] = self._values[chosen]


def pushes_of(disturbance: ConvexSet) -> list[Floats]:
    """Lists of vectors such that one from each adds up to a corner of the disturbance."""
    if not isinstance(disturbance, Box):
        return [disturbance.extreme_points[some_of(len(disturbance.extreme_points))]]
    wide = disturbance.low < disturbance.high
    pushes = [np.where(wide, 0.0, disturbance.low)[None]]
    for axis in np.flatnonzero(wide):
        pushes.append(np.zeros((2, disturbance.dimension)))
        pushes[-1][:, axis] = disturbance.low[axis], disturbance.high[axis]
    return pushes


def _closeness_to_failure(problem: Problem, states: Floats) -> Floats:
    """Grows near the faces of the safe set, near obstacles, and away from the goal."""
    task, scale = problem.task, problem.domain.radius
    normals, offsets = convex_cover(task.safe).halfspaces
    beyond = (states @ normals.T - offsets) / (np.abs(normals) @ scale)
    closeness = np.exp(4 * np.minimum(beyond, 1)).sum(axis=1)

    def excess(region: Region) -> Floats:
        """Of its function, in units of how much that varies over the domain."""
        typical = region.values(problem.domain.sample(np.random.default_rng(0), 32))
        spread = np.nan_to_num(typical).std(axis=0) + 1e-300
        return np.asarray(np.nan_to_num(region.values(states) / spread).max(axis=1).clip(-10, 10))

    def distance(given: Box | Region) -> Floats:
        outside = np.abs((states - given.bounding_box.nearest(states)) / scale).sum(axis=1)
        return np.asarray(outside if isinstance(given, Box) else np.maximum(outside, excess(given)))

    if isinstance(task.safe, Region):
        closeness += np.exp(4 * np.minimum(excess(task.safe), 1))
    for obstacle in task.obstacles:
        if isinstance(obstacle, Box | Region):
            closeness += np.exp(-4 * distance(obstacle))
        else:
            sides, limits = obstacle.halfspaces
            clearance = (states @ sides.T - limits) / (np.abs(sides) @ scale)
            closeness += np.exp(-4 * np.maximum(clearance.max(axis=1), 0))
    if task.goal:
        closeness += np.minimum(np.min([distance(goal) for goal in task.goal], axis=0), 10)
    return np.asarray(closeness)
