"""Points at which the plant can stand still. No proof rests on this file."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_envs.model.periodic import shortest
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.core.regulator import Regulator
from shield.methods.flowpipe.model import Model

_SEEDS, _ITERATIONS = 600, 24
_STATE_SHARE, _INPUT_SHARE = 0.92, 0.9  # Of their ranges. Nothing can rest at a limit.
_NEAREST = 0.04  # Between two points, in shares of the ranges.


@dataclass(frozen=True, eq=False)
class Equilibria:
    """The first is the most central, and each later one is the furthest from those before it."""

    model: Model
    points: Floats  # `[x; u]`

    @classmethod
    def of(cls, model: Model, most: int) -> Equilibria:
        """Safe ones, and in a goal if the task has any."""
        problem, n, rng = model.problem, model.n, np.random.default_rng(0)
        task, domain, inputs = problem.task, problem.domain, problem.system.inputs
        goals = [Box(domain.nearest(box.low), domain.nearest(box.high)) for box in task.goal_boxes]
        boxes = goals or [domain]
        points = np.vstack(
            [_within(model, box, _SEEDS // len(boxes), rng) for box in boxes[:_SEEDS]]
        )
        states = points[:, :n]
        is_usable = task.is_safe(states, states) & (task.is_goal(states, states) | (not goals))
        points = points[is_usable & (problem.is_discrete | inputs.contains(points[:, n:]))]
        if not len(points):
            return cls(model, points)
        places = points / model.scale
        middle = np.append(domain.centre, inputs.bounding_box.centre) / model.scale
        order = [int(np.linalg.norm(places - middle, 4, axis=1).argmin())]
        apart = np.full(len(points), np.inf)
        while len(order) < most:
            apart = np.minimum(apart, np.linalg.norm(places - places[order[-1]], axis=1))
            if apart.max() < _NEAREST:
                break
            order.append(int(apart.argmax()))
        return cls(model, points[order])

    def first(self, count: int) -> Equilibria:
        return Equilibria(self.model, self.points[:count])

    @cached_property
    def slopes(self) -> tuple[Floats, Floats]:
        """`A` and `B` at each point."""
        slopes = self.model.slopes(self.points)
        return slopes[..., : self.model.n], slopes[..., self.model.n :]

    @cached_property
    def regulator(self) -> Regulator:
        return Regulator.of(self.model.problem, *self.slopes)


def _within(model: Model, box: Box, count: int, rng: np.random.Generator) -> Floats:
    """By Newton's method with steps of the least norm, from the box's centre and random states."""
    system, n, scale = model.problem.system, model.n, model.scale
    inputs = system.inputs.bounding_box
    safe = model.problem.task.safe.bounding_box
    centre = np.append(box.centre, inputs.centre)
    radius = np.append(_STATE_SHARE * box.radius, _INPUT_SHARE * inputs.radius)
    radius[:n] = np.where(np.isinf(safe.low) & np.isinf(safe.high), box.radius, radius[:n])
    points = np.tile(centre, (count, 1))
    points[1:, :n] += radius[:n] * rng.uniform(-1, 1, (count - 1, n))
    found = []
    for _ in range(_ITERATIONS):
        errors = shortest(model.step(points) - points[:, :n], system.periods) / scale[:n]
        sizes = abs(errors).max(axis=1)
        found.append(points[sizes <= 1e-9])
        points, errors = points[sizes > 1e-9], errors[sizes > 1e-9]
        slopes = (model.slopes(points) - np.eye(n, len(scale))) * scale / scale[:n, None]
        moves = (np.linalg.pinv(slopes, 1e-7) @ errors[..., None])[..., 0]
        moves /= np.maximum(2 * abs(moves).max(axis=1, keepdims=True), 1.0)
        points = np.clip(points - moves * scale, centre - radius, centre + radius)
    return np.vstack(found)
