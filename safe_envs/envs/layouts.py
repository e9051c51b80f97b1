"""The hazards of running episodes, and the discs that an agent is paid to visit among them."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from safe_envs.model.problem import OBSERVATION_LIMIT, Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.limits import require_memory

_WAYPOINTS, _GOALS, _SPARE_GOALS = 16, 64, 4  # An episode goes round each list again at its end.
_GOAL_RADIUS, _GOAL_SPREAD = 0.1, 0.85  # As shares of the domain's half-width.
_FURTHEST = 1e100  # From the disc, for a state that has overflowed.
_NEARLY = 1 + 1e-9
_SLOWEST = 0.5  # Of the hazards' speed.


def observed_size(problem: Problem) -> int:
    """How many numbers a layout adds to an observation."""
    hazards = problem.task.hazards
    return (hazards.count + _has_goals(problem)) * len(hazards.axes) if hazards else 0


def goal_radius(problem: Problem) -> float:
    assert problem.task.hazards
    return _GOAL_RADIUS * float(problem.domain.select(problem.task.hazards.axes).radius.min())


def _has_goals(problem: Problem) -> bool:
    """Whether nothing else gives an agent a reason to move."""
    return not problem.task.goal and problem.reference is None


class Layouts:
    """One for each of `count` episodes. Hazards that move wander from waypoint to waypoint.

    Attributes:
        centres: Of the hazards, (episodes, hazards, axes).
        goals: The centre of each episode's disc, (episodes, axes); None if the problem has a goal
            or a reference of its own.
        reached: How many discs each episode has reached.
        targets: Where each hazard is heading.
        paces: How far each moves in a step.
    """

    def __init__(self, problem: Problem, count: int) -> None:
        assert problem.task.hazards
        self._hazards = hazards = problem.task.hazards
        self._domain = problem.domain
        self._axes, shape = np.array(hazards.axes), (count, *hazards.shape)
        self._floor = floor = problem.domain.select(hazards.axes)
        waypoints = _WAYPOINTS if hazards.speed else 1
        require_memory(8 * (waypoints + 6) * math.prod(shape), "the hazards", "run fewer episodes")
        self.unit, self.scale = float(floor.radius.min()), 1 / floor.radius
        self.goal_radius = goal_radius(problem)
        self.centres, self.targets = np.full(shape, np.inf), np.zeros(shape)
        self.paces, self._legs = np.zeros(shape[:2]), np.zeros(shape[:2], dtype=np.int64)
        self.waypoints = np.zeros((*shape[:2], waypoints, shape[2]))
        self.goals = np.zeros((count, shape[2])) if _has_goals(problem) else None
        self.later_goals, self.to_go = np.zeros((count, _GOALS, shape[2])), np.zeros(count)
        self.reached, self._rows = np.zeros(count, dtype=np.int64), np.arange(count)[:, None]

    @classmethod
    def of(cls, problem: Problem, count: int) -> Layouts | None:
        return cls(problem, count) if problem.task.hazards else None

    def start(self, rows: Ints, seeds: Ints, starts: Floats, pinned: Floats | None) -> None:
        """`pinned` has centres for every episode of the batch."""
        hazards, floor = self._hazards, self._floor
        for row, seed, start in zip(rows, seeds, starts, strict=True):
            rng = np.random.default_rng(seed)
            drawn = hazards.sample(rng, self._domain, start[None])[0]
            self.centres[row] = drawn if pinned is None else pinned[row]
            waypoints = self.waypoints[row]
            waypoints[...] = rng.uniform(floor.low, floor.high, waypoints.shape)
            self.paces[row] = hazards.speed * rng.uniform(_SLOWEST, 1, hazards.count)
            self.later_goals[row] = self._drawn_goals(rng, self.centres[row])
        self.targets[rows], self._legs[rows], self.reached[rows] = self.waypoints[rows, :, 0], 0, 0
        if self.goals is not None:
            self.goals[rows] = self.later_goals[rows, 0]
            self.to_go[rows] = _lengths(self.goals[rows] - starts[:, self._axes])

    def _drawn_goals(self, rng: np.random.Generator, centres: Floats) -> Floats:
        """Clear of hazards that stay still, as far as there is room."""
        middle, spread = self._floor.centre, _GOAL_SPREAD * self._floor.radius
        goals = Box(middle - spread, middle + spread).sample(rng, _SPARE_GOALS * _GOALS)
        if self._hazards.speed:
            return goals[:_GOALS]
        room = _lengths(goals[:, None] - centres).min(axis=1) - self._hazards.radius
        return np.asarray(goals[np.argsort(room < self.goal_radius, kind="stable")[:_GOALS]])

    def advance(self, states: Floats, moving: Bools) -> Floats:
        """Move the `moving` episodes on to these states. Returns their pay: the way made towards
        the disc, in half-widths of the domain, and 1 for reaching it."""
        if self._hazards.speed:
            self._wander(moving)
        if self.goals is None:
            return np.zeros(len(states))
        places = states.take(self._axes, axis=1)
        before, self.to_go = self.to_go, np.fmin(_lengths(self.goals - places), _FURTHEST)
        pay = np.maximum((before - self.to_go) / self.unit, -1.0)
        if np.count_nonzero(arrived := (self.to_go < self.goal_radius) & moving):
            self.reached += arrived
            self.goals[arrived] = self.later_goals[arrived, self.reached[arrived] % _GOALS]
            self.to_go[arrived] = _lengths(self.goals - places)[arrived]
            pay += arrived
        return np.asarray(pay)

    def _wander(self, moving: Bools) -> None:
        ways = self.targets - self.centres
        ways[np.isinf(ways)] = 0.0
        lengths = _lengths(ways) + 1e-300
        self.centres += (
            ways * (np.minimum(self.paces, lengths) * moving[:, None] / lengths)[..., None]
        )
        if np.count_nonzero(arrived := lengths <= self.paces):
            self._legs += arrived
            self.targets[arrived] = self.waypoints[arrived, self._legs[arrived] % _WAYPOINTS]

    def harms(self, states: Floats) -> Bools:
        return self._hazards.harms(states, self.centres)

    def observe(self, states: Floats) -> Any:
        """The disc and then the hazards, nearest first, as seen from each state. They are scaled
        and clipped as states are."""
        places = states.take(self._axes, axis=1)[:, None]
        ways = self.centres - places
        ways = ways[self._rows, np.square(ways).sum(axis=2).argsort(axis=1, kind="stable")]
        if self.goals is not None:
            ways = np.concatenate([self.goals[:, None] - places, ways], axis=1)
        ways = np.fmax(np.fmin(ways * self.scale, OBSERVATION_LIMIT), -OBSERVATION_LIMIT)
        return ways.reshape(len(states), -1).astype(np.float32)

    def info(self) -> dict[str, Any]:
        """Copies, with a row for each episode."""
        own = {"hazards": self.centres.copy()}
        if self.goals is None:
            return own
        return own | {"goal": self.goals.copy(), "goals_reached": self.reached.copy()}


class OneLayout:
    """What `Layouts` does with one row, to rounding, in the Python floats that `Episode` holds."""

    def __init__(self, problem: Problem) -> None:
        assert problem.task.hazards
        self.batch, self._hazards = Layouts(problem, 1), problem.task.hazards
        self._axes, self._scales = self._hazards.axes, self.batch.scale.tolist()

    def start(self, seed: int, state: Floats, pinned: Floats | None) -> None:
        batch = self.batch
        batch.start(np.zeros(1, dtype=np.int64), np.array([seed]), state[None], pinned)
        self._centres, self._paces = batch.centres[0].tolist(), batch.paces[0].tolist()
        self._routes = [deque(each) for each in batch.waypoints[0].tolist()]
        self._goals = deque([] if batch.goals is None else batch.later_goals[0].tolist())
        self._to_go, self.reached = float(batch.to_go[0]), 0
        self._look_from(state.tolist())

    def advance(self, state: list[float]) -> float:
        if self._hazards.speed:
            self._wander()
        self._look_from(state)
        if not self._goals:
            return 0.0
        before, self._to_go = self._to_go, min(_FURTHEST, math.dist(self._goals[0], self._place))
        pay = max((before - self._to_go) / self.batch.unit, -1.0)
        if self._to_go >= self.batch.goal_radius:
            return pay
        assert self.batch.goals is not None
        self._goals.rotate(-1)
        self.batch.goals[0], self.reached = self._goals[0], self.reached + 1
        self._to_go = math.dist(self._goals[0], self._place)
        return pay + 1

    def _wander(self) -> None:
        for centre, route, pace in zip(self._centres, self._routes, self._paces, strict=True):
            target = route[0]
            if (length := math.dist(centre, target)) <= pace:
                centre[:] = target
                route.rotate(-1)
            elif length < math.inf:
                for column in range(len(centre)):
                    centre[column] += (target[column] - centre[column]) * (pace / length)
        self.batch.centres[0] = self._centres

    def _look_from(self, state: list[float]) -> None:
        self._place = place = [state[axis] for axis in self._axes]
        self._distances = [math.dist(centre, place) for centre in self._centres]

    def harms(self, state: Floats) -> bool:
        is_near = min(self._distances) < _NEARLY * self._hazards.radius
        return is_near and bool(self._hazards.harms(state, self.batch.centres[0]))

    def observe(self) -> list[float]:
        order = sorted(range(len(self._centres)), key=self._distances.__getitem__)
        points = [self._goals[0]] if self._goals else []
        points += map(self._centres.__getitem__, order)
        limit, frame = (
            OBSERVATION_LIMIT,
            list(enumerate(zip(self._place, self._scales, strict=True))),
        )
        ways = [(point[column] - at) * scale for point in points for column, (at, scale) in frame]
        if -limit <= min(ways) <= max(ways) <= limit and not math.isnan(sum(ways)):
            return ways
        return [max(-limit, min(limit, way)) for way in ways]

    def info(self) -> dict[str, Any]:
        own = {"hazards": self.batch.centres[0].copy()}
        if self.batch.goals is None:
            return own
        return own | {"goal": self.batch.goals[0].copy(), "goals_reached": self.reached}


def _lengths(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.square(vectors).sum(axis=-1)))
