"""Which limit is tightest, and what takes the room there, whatever the method.

The plant is linearised where it can rest, under the LQR gain that leaves the most room. Each
cause then moves each limited quantity by an amount that has a closed form.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats
from shield.core.evolution import minimised
from shield.core.naming import inequality
from shield.core.regulator import Regulator, spaced_responses
from shield.methods.compose.regions import operating_point

_MOST_STATES = 100
_TUNING_WORK, _MOST_GAINS = 1e7, 300
_POINTS = 32
_LEAST_SHARE = 0.1  # Of the largest cause's, for another to be named.
# A cause's name takes the state on which it acts most.
_NOISE, _START, _HOLDING = "noise on {}", "the start box's width in {}", "holding the plant at rest"
_SENSOR = "the sensor's error in {}"


class _Limits(NamedTuple):
    """`normals @ [x; u] <= offsets`, each `room` away from the point of rest."""

    normals: Floats
    offsets: Floats
    room: Floats
    is_goal: Bools


class Room:
    """`pushes` are further causes: what each may add to each state at every step."""

    def __init__(
        self, problem: Problem, noise: Gaussian, wanted: float, pushes: Mapping[str, Floats]
    ) -> None:
        self._problem, self._noise = problem, noise
        system, task, n = problem.system, problem.task, problem.system.state_dimension
        point = operating_point(problem)
        tangent = system.plant.linearised(point[:n], point[n:], system.nominal_coefficients)
        tangent = np.nan_to_num(tangent)
        self._A, self._B, _ = system.split(tangent)
        self._pushes = {**dict(_pushes(problem, point, tangent)), **pushes}
        drift = tangent @ np.append(point, 1) + system.disturbance.centre + noise.mean - point[:n]
        scale = problem.domain.radius
        needed = np.linalg.lstsq(self._B / scale[:, None], -drift / scale)[0]
        if not task.ends_at_goal:
            self._pushes["a drift of {} that no input cancels"] = abs(drift + self._B @ needed)
        self._limits = _limits(problem, point[:n])
        self._holding = point[n:] + needed - system.inputs.bounding_box.centre
        # The way to a goal is planned, so only the start box's width is an error to take back.
        self._away = np.zeros(n) if task.goal else task.initial.centre - point[:n]
        claims = len(self._limits.room) * task.horizon**2
        self._deviations = -ndtri(max(1 - wanted, 1e-9) / max(claims, 2))
        # An observer's error is taken as one offset of the state, as large as a reading's.
        self._misread: dict[str, Floats] = {}
        if problem.needs_observer and (sensor := problem.readout):
            sizes = sensor.error.radius + self._deviations * sensor.noise.deviation
            self._misread[_SENSOR] = abs(np.linalg.pinv(sensor.C)) @ sizes
        self._regulator = Regulator.of(problem, self._A, self._B)

    def sentences(self) -> Iterator[str]:
        """On the tightest limit of a state, and that of an input if it is about as tight."""
        size, n = len(self._regulator.scale), len(self._A)
        tries = int(min(_TUNING_WORK / size**3, _MOST_GAINS))
        best = minimised(lambda w: self._totals(w).max(), np.zeros(size), tries, 2.0)
        totals = self._totals(best)
        tightest = np.argsort(-totals.max(axis=0))
        is_input = np.count_nonzero(self._limits.normals[:, n:], axis=1) > 0
        yield self._sentence("The tightest limit is", best, tightest[0])
        for row in tightest[is_input[tightest] != is_input[tightest[0]]][:1]:
            if totals[:, row].max() >= 0.8 * totals.max():
                yield self._sentence("Next is", best, row)
        if totals.max() < 1 and self._problem.task.goal:
            yield f"So the way to a goal is what is lacking: {self._furthest()} has furthest to go."

    def _responses(self, log_weights: Floats) -> tuple[Floats, Floats]:
        """(lags, limits, n), as shares of each limit's room, and how many lags each stands for."""
        gain, limits = self._regulator.gain(log_weights), self._limits
        rows = limits.normals @ np.vstack([np.eye(len(self._A)), gain]) / limits.room[:, None]
        return spaced_responses(rows, self._A + self._B @ gain, self._problem.task.horizon)

    def _shares(self, log_weights: Floats) -> dict[str, Floats]:
        """(lags, limits) for each cause."""
        (lags, spans), limits = self._responses(log_weights), self._limits
        summed = (spans[:, None, None] * abs(lags)).cumsum(axis=0)
        variances = (spans[:, None] * np.square(lags @ self._noise.factor).sum(2)).cumsum(axis=0)
        holding = limits.normals[:, len(self._A) :] @ self._holding / limits.room
        return {
            _NOISE: self._deviations * np.sqrt(variances),
            _START: lags @ self._away + abs(lags) @ self._problem.task.initial.radius,
            _HOLDING: np.broadcast_to(holding, variances.shape),
            **{cause: summed @ push for cause, push in self._pushes.items()},
            **{cause: abs(lags) @ offset for cause, offset in self._misread.items()},
        }

    def _totals(self, log_weights: Floats) -> Floats:
        totals = np.nan_to_num(np.sum(list(self._shares(log_weights).values()), axis=0), nan=np.inf)
        totals[:-1, self._limits.is_goal] = 0  # A goal need only be met in the end.
        return np.asarray(totals)

    def _sentence(self, opening: str, log_weights: Floats, row: int) -> str:
        problem, limits = self._problem, self._limits
        lag = self._totals(log_weights)[:, row].argmax()
        shares = {cause: each[lag, row] for cause, each in self._shares(log_weights).items()}
        lags, spans = self._responses(log_weights)
        reach = spans[: lag + 1] @ abs(lags[: lag + 1, row])
        by_state = {cause: reach * push for cause, push in self._pushes.items()}
        by_state |= {cause: abs(lags[lag, row]) * each for cause, each in self._misread.items()}
        by_state[_NOISE] = reach * self._noise.deviation
        by_state[_START] = abs(lags[lag, row]) * (problem.task.initial.radius + abs(self._away))
        parts = [
            f"{cause.replace('{}', problem.state_names[int(np.argmax(by_state.get(cause, 0)))])} "
            f"takes {f'{share:.0%}' if share < 10 else 'over 10 times all'}"
            for cause, share in sorted(shares.items(), key=lambda pair: -pair[1])[:3]
            if share >= max(_LEAST_SHARE * max(shares.values()), 0.005)
        ]
        limit = inequality(problem, limits.normals[row], limits.offsets[row])
        limit = f"the goal's {limit}" if limits.is_goal[row] else limit
        unsteered = "" if self._is_steered(limits.normals[row]) else ", on which no input acts"
        taken = f"of the room there, {', '.join(parts)}" if parts else "nothing takes the room"
        return f"{opening} {limit}{unsteered}: {taken} (estimates)."

    def _is_steered(self, normal: Floats) -> bool:
        n = len(self._A)
        reached = (self._B != 0).any(axis=1)
        for _ in range(n):
            reached = reached | (self._A != 0) @ reached
        return bool(normal[n:].any() or normal[:n][reached].any())

    def _furthest(self) -> str:
        problem, start = self._problem, self._problem.task.initial.centre
        way = abs(problem.task.goal[0].bounding_box.nearest(start) - start) / problem.domain.radius
        return problem.state_names[int(way.argmax())]


def room_taken(
    problem: Problem, noise: Gaussian, wanted: float, pushes: Mapping[str, Floats]
) -> list[str]:
    if problem.system.state_dimension > _MOST_STATES:
        return []
    with np.errstate(all="ignore"):
        try:
            return list(Room(problem, noise, wanted, pushes).sentences())
        except (np.linalg.LinAlgError, ValueError):  # The plant overflows, or has no limit.
            return []


def _limits(problem: Problem, rest: Floats) -> _Limits:
    task, inputs = problem.task, problem.system.inputs.bounding_box
    safe = task.safe if hasattr(task.safe, "halfspaces") else task.safe.bounding_box
    sets = [(safe, 0, False), (inputs, len(rest), False)]
    sets += [(goal.bounding_box, 0, True) for goal in task.goal[:1]]
    point, faces = np.append(rest, inputs.centre), []
    for region, first, is_goal in sets:
        for own, offset in zip(*region.halfspaces, strict=True):
            normal = np.pad(own, (first, len(point) - first - len(own)))
            if 0 < (room := offset - normal @ point) < np.inf:
                faces.append((normal, offset, room, is_goal))
    normals, offsets, rooms, goals = map(np.array, zip(*faces, strict=True))
    return _Limits(normals, offsets, rooms, goals)


def _pushes(problem: Problem, point: Floats, tangent: Floats) -> Iterator[tuple[str, Floats]]:
    """What each cause may add in one step, halfway from the starts to rest, with some input."""
    system, rng, n = problem.system, np.random.default_rng(0), problem.system.state_dimension
    starts = problem.task.initial.sample_corners(rng, _POINTS)
    states = (point[:n] + starts) / 2 + problem.domain.radius * rng.uniform(
        -0.05, 0.05, (_POINTS, n)
    )
    inputs = 0.7 * point[n:] + 0.3 * system.inputs.sample_corners(rng, _POINTS)
    nominal = system.plant.step(states, inputs, system.nominal_coefficients)

    def from_nominal(successors: Floats) -> Floats:
        return np.asarray(np.nan_to_num(abs(successors - nominal)).max(axis=0))

    corners = system.sample_points(rng, _POINTS, corners=True)
    varied = {"the uncertainty of the matrices": corners}
    if system.parameters:
        middle, ends = np.tile(system.nominal_point, (_POINTS, 1)), system.describe(corners)
        varied = {f"the parameter {name}": system.pin(middle, {name: ends[name]}) for name in ends}
    for cause, points in varied.items():
        moved = system.plant.step(states, inputs, system.plant.coefficients(points))
        yield cause, from_nominal(moved)
    linear = np.column_stack([states, inputs, np.ones(_POINTS)]) @ tangent.T
    yield "curvature in the formula for {}", from_nominal(linear)
    own = system.disturbance.bounding_box.radius
    yield "the disturbance on {}", own
    yield _SENSOR, problem.as_seen.system.disturbance.bounding_box.radius - own
