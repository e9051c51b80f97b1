"""The states that the nominal model can hold, with the inputs that hold them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.methods.funnel.check import HIGH, LOW
from shield.methods.funnel.model import ErrorModel

_RANK = 1e-9


@dataclass(frozen=True, eq=False)
class Equilibria:
    """`[x; u] = base + directions @ place`. Equal moves of `place` take about equal effort."""

    model: ErrorModel
    base: Floats
    directions: Floats

    @classmethod
    def of(cls, model: ErrorModel) -> Equilibria:
        problem, scale, n = model.problem, model.regulator.scale, len(model.nominal)
        middle = np.append(problem.domain.centre, problem.system.inputs.bounding_box.centre)
        A, B = model.regulator.A, model.regulator.B
        balance = np.hstack([A - np.eye(n), B])
        miss = (model.nominal @ np.append(middle, 1.0) - middle[:n]) / scale[:n]
        left, sizes, right = np.linalg.svd(balance)
        rank = int((sizes > _RANK * sizes[0]).sum())
        base = middle - scale * (right[:rank].T @ (left[:, :rank].T @ miss / sizes[:rank]))
        # Of the free directions, only those that move the state are of use.
        _, sizes, mixes = np.linalg.svd(right[rank:, :n].T)
        free = right[rank:].T @ mixes[: int((sizes > 1e-6).sum())].T
        free = np.where(np.abs(free) > 1e-13, free, 0.0)
        variances, axes = np.linalg.eigh(
            free[:n].T @ _effort(A, B, problem.task.horizon) @ free[:n]
        )
        variances = np.maximum(variances, 1e-6 * variances.max(initial=0.0))
        free = free @ (axes / np.sqrt(variances)) @ axes.T
        return cls(model, base, scale[:, None] * free / max(np.abs(free).max(initial=0.0), 1e-300))

    def or_start_centre(self) -> Equilibria:
        """If no equilibrium is safe and admissible, the start's centre stands in, to steer at."""
        problem, regulator = self.model.problem, self.model.regulator
        if problem.task.goal or len(self.sample(problem.domain, 1, np.random.default_rng(0))):
            return self
        state, inputs = problem.task.initial.centre, problem.system.inputs
        drift = (
            self.model.nominal @ np.concatenate([state, inputs.bounding_box.centre, [1]]) - state
        )
        push = np.linalg.lstsq(regulator.B, -drift / problem.domain.radius)[0].clip(-0.5, 0.5)
        held = inputs.nearest(inputs.bounding_box.centre + inputs.bounding_box.radius * push)
        return Equilibria(self.model, np.append(state, held), self.directions[:, :0])

    @property
    def drifts(self) -> bool:
        """Whether some state moves on whatever the input, such as a clock."""
        problem, n = self.model.problem, len(self.model.nominal)
        drift = self.model.nominal @ np.append(self.base, 1.0) - self.base[:n]
        return bool((np.abs(drift) * problem.task.horizon > 0.1 * problem.domain.radius).any())

    @property
    def dimension(self) -> int:
        return int(self.directions.shape[1])

    def points(self, places: Floats) -> Floats:
        return np.asarray(self.base + places @ self.directions.T)

    def locator(self, cost: Floats) -> Floats:
        """From `[x; 1]` to the place that is nearest by `cost`, a scaled quadratic form."""
        scale = self.model.regulator.scale[: len(cost)]
        moves = self.directions[: len(cost)] / scale[:, None]
        linear = np.linalg.pinv(moves.T @ cost @ moves) @ moves.T @ cost / scale
        return np.column_stack([linear, -linear @ self.base[: len(cost)]])

    def sample(self, box: Box, count: int, rng: np.random.Generator) -> Floats:
        """Admissible places with their states in `box`: the most central, then uniform ones."""
        from scipy.optimize import linprog

        rows, n = self.model.rows, box.dimension
        limits = rows.limits.copy()
        limits[LOW, :n] = np.maximum(limits[LOW, :n], box.low)
        limits[HIGH, :n] = np.minimum(limits[HIGH, :n], box.high)
        widths = np.tile(np.abs(rows.matrix) @ self.model.regulator.scale, 2)
        at, slopes = rows.matrix @ self.base, rows.matrix @ self.directions
        room = np.concatenate([limits[HIGH] - at, at - limits[LOW]]) / widths
        slopes = np.vstack([slopes, -slopes]) / widths[:, None]
        moving = np.isfinite(room) & (np.abs(slopes).sum(axis=1) > 1e-9)
        if (room[~moving] < -1e-9).any():
            return np.zeros((0, self.dimension))
        if not self.dimension:
            return np.zeros((1, 0))
        slopes, room = slopes[moving], room[moving]
        found = linprog(
            np.append(np.zeros(self.dimension), -1),
            np.column_stack([slopes, np.ones(len(room))]),
            room,
            bounds=(None, None),
        )
        if not found.success or found.x[-1] <= 0:
            return np.zeros((0, self.dimension))
        centre = _analytic_centre(slopes, room, found.x[:-1])
        # Hit and run, with steps shaped like the set.
        stretched = slopes / (room - slopes @ centre)[:, None]
        shape = np.linalg.cholesky(np.linalg.inv(stretched.T @ stretched))
        places = np.tile(centre, (count, 1))
        for _ in range(min(6 * self.dimension, 40)):
            ways = rng.standard_normal(places.shape) @ shape.T
            with np.errstate(divide="ignore"):
                rates = ways @ slopes.T / (room - places @ slopes.T)
                places += ways * rng.uniform(1 / rates.min(axis=1), 1 / rates.max(axis=1))[:, None]
        places[0] = centre
        return places


def _effort(A: Floats, B: Floats, horizon: int) -> Floats:
    """The inverse of a Gramian: the least squared input that moves the state a given way."""
    gramian, power = B @ B.T, A
    for _ in range(max(horizon // 8, len(A)).bit_length()):
        if np.abs(power).max() > 1e3:
            break
        gramian, power = gramian + power @ gramian @ power.T, power @ power
    return np.asarray(np.linalg.inv(gramian + (1e-9 * np.trace(gramian) + 1e-30) * np.eye(len(A))))


def _analytic_centre(slopes: Floats, room: Floats, inside: Floats) -> Floats:
    for _ in range(30):
        stretched = slopes / (room - slopes @ inside)[:, None]
        step = np.linalg.lstsq(stretched, -np.ones(len(room)))[0]
        inside = inside + step / (1 + np.linalg.norm(stretched @ step))
    return inside
