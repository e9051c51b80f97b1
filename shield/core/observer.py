"""An estimate of the state from readings, and what such an estimate can show of a task."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_envs.model.task import Task
from safe_envs.support.arrays import Bools, Floats, Ints


class ModelError(NamedTuple):
    """On each channel it is within `weights |rows [x; u] - origin|`, and so within `largest`.

    An observer's `errors` allow for `largest` at every step. What a recent step fell short of that
    may be taken off them, times its `memory`.
    """

    rows: Floats
    origin: Floats
    weights: Floats
    largest: Floats
    memory: Floats  # (steps back, n, channels)


class Observer(NamedTuple):
    """`x̂' = x⁻ + gain (y' - offset - C x⁻)`, for the prediction `x⁻ = nominal [x̂; u; 1]`.

    The first estimate is the same with `first_gain`, and with `start` for the prediction. Tables
    have a line for each step since the reset, and their last line stands for all later steps.
    """

    nominal: Floats
    C: Floats
    offset: Floats
    gain: Floats
    first_gain: Floats
    start: Floats
    errors: Floats  # (ages, n): on the event of any rung, `|x - x̂|` is within this.
    innovations: Floats  # (ages, readings): and `|y - offset - C x⁻|` within this.
    risk: float  # That the event behind these tables fails within a horizon.
    model_error: ModelError

    def first_estimates(self, readings: Floats) -> Floats:
        return self.start + (readings - self.offset - self.C @ self.start) @ self.first_gain.T

    def boxes(self, estimates: Floats, steps: Ints | int) -> tuple[Floats, Floats]:
        """The corners of boxes that hold the states."""
        errors = self.errors[np.minimum(steps, len(self.errors) - 1)]
        return estimates - errors, estimates + errors


@dataclass(frozen=True, eq=False)
class EstimatedTask:
    """A task's `outcome` for estimates: it ends early only if every state in the box ends it."""

    task: Task
    observer: Observer

    def outcome(self, estimates: Floats, steps: Ints | int) -> tuple[Bools, Bools]:
        task, (low, high) = self.task, self.observer.boxes(estimates, steps)
        normals, offsets = task.convex.safe.halfspaces
        least = estimates @ normals.T - (high - estimates) @ np.abs(normals).T
        failed: Bools = np.asarray(~(least <= offsets).all(axis=-1))
        for obstacle in task.convex.obstacles:
            normals, offsets = obstacle.halfspaces
            most = estimates @ normals.T + (high - estimates) @ np.abs(normals).T
            failed = failed | (most < offsets).all(axis=-1)
        if task.hold_from is not None:
            failed = failed | ((steps >= task.hold_from) & ~task.may_be_goal(low, high))
        over = np.greater_equal(steps, task.horizon)
        if not task.ends_at_goal:
            return over & ~failed, failed
        succeeded = task.is_goal(low, high) & task.is_safe(low, high)
        return succeeded, failed | (over & ~succeeded)

    def outcome_of_one(self, estimate: list[float], steps: int) -> tuple[bool, bool]:
        if not any(self.task.outcome_of_one(estimate, steps)):
            return False, False
        succeeded, failed = self.outcome(np.array(estimate), steps)
        return bool(succeeded), bool(failed)

    def is_sure_start(self, estimates: Floats) -> Bools:
        """Whether no state that a first estimate may stand for has failed already."""
        low, high = self.observer.boxes(estimates, 0)
        is_held = self.task.hold_from != 0 or self.task.is_goal(low, high)
        return self.task.is_safe(low, high) & is_held
