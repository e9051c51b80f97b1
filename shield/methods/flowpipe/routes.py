"""Routes to a goal, by iterative LQR from many starts at once. No proof rests on this file.

They serve where no equilibrium can be steered to, as for a car, or none along the way, as for a
swing. All is in units of the states' and the inputs' ranges.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.work import tracked
from shield.methods.flowpipe.design import Controller
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.points import Points

_FROM_THE_START, _FROM_ELSEWHERE, _OWN_CONTROLLERS = 18, 30, 4
_LONGEST, _MOST_AIMS = 400, 5000
_STEPS = 5000  # Iterations, times the length of a route.
_ARRIVALS = (0.2, 0.45, 0.85)  # As shares of the time that there is.
_INPUT_SHARE = 0.8  # The rest is left to the feedback.
_CLEARANCE, _DEEPEST = 0.08, 0.2
_CLEARANCE_WEIGHT, _GOAL_WEIGHT, _EFFORT_WEIGHT = 10.0, 10.0, 0.1
_STRIDES = np.array([1.0, 0.4, 0.1, 0.02])
_TRACKING_PRICES = (0.1, 1.0)  # Of the inputs, beside 1 for the states.
_DIFFERENCE = 1e-6


def routes_to_goals(model: Model, effort: float) -> list[Controller]:
    """Some routes from the start box, each a controller; and all that were found as one."""
    task = model.problem.task
    if not task.goal or task.hold_from == 0:
        return []
    search = _Search(model, effort)
    if not len(search.starts):
        return []
    states, commands, costs = search.optimised()
    found = [row for row in np.argsort(costs) if search.arrives(states)[row]]
    own = [row for row in found if search.is_from_start[row]][:_OWN_CONTROLLERS]
    lengths, aims = search.arrivals + 1, np.concatenate([states, search.inputs(commands)], axis=2)
    library = [
        row for row, end in zip(found, lengths[found].cumsum(), strict=True) if end <= _MOST_AIMS
    ]
    controllers, norm = [], np.diag(1 / model.scale[: model.n])
    for price in _TRACKING_PRICES if found else ():
        gains = search.tracking_gains(aims, price)
        for rows in [library, *([row] for row in own)]:
            points, tracking = (
                np.concatenate([each[: lengths[row], row] for row in rows])
                for each in (aims, gains)
            )
            following = np.arange(1, len(points) + 1)
            following[lengths[rows].cumsum() - 1] -= 1
            controllers.append(Controller(points, tracking, norm, tracking, following))
    return controllers


class _Search:
    """Arrays are (step, route, ...). An input is `tanh` of a command, which needs no limits."""

    def __init__(self, model: Model, effort: float) -> None:
        self._model, self._points, self._rng = model, Points(model), np.random.default_rng(2)
        problem, task, self._effort = model.problem, model.problem.task, effort
        elsewhere = problem.domain.sample(self._rng, int(_FROM_ELSEWHERE * effort))
        starts = np.vstack([np.tile(task.initial.centre, (_FROM_THE_START, 1)), elsewhere])
        kept = np.flatnonzero(~np.logical_or(*task.outcome(starts, 0)))
        self.starts, self.is_from_start = starts[kept], kept < _FROM_THE_START
        deadline = min(task.hold_from or task.horizon, _LONGEST)
        self.arrivals: Ints = np.ceil(deadline * np.resize(_ARRIVALS, len(kept))).astype(np.int64)
        self._is_under_way = np.arange(self.arrivals.max(initial=0) + 1)[:, None] <= self.arrivals
        inputs, box = problem.system.inputs, problem.system.inputs.bounding_box
        self._centre = box.centre if problem.is_discrete else inputs.centre
        rooms = model.inputs.limits[1] - model.inputs.rows @ self._centre
        share = np.nanmin(np.append(rooms / (abs(model.inputs.rows) @ box.radius), 1.0))
        self._radius = _INPUT_SHARE * share * box.radius
        inside = [problem.domain.nearest(problem.domain.sample(self._rng, 64)), self.starts]
        inside += [
            goal.nearest(inside[0]) / 2 + goal.nearest(inside[0][::-1]) / 2
            for goal in task.goal_boxes[:64]
        ]
        self._depth = min(0.7 * float(self._depths(np.vstack(inside)).max()), _DEEPEST)

    def inputs(self, commands: Floats) -> Floats:
        return np.asarray(self._centre + self._radius * np.tanh(commands))

    def arrives(self, states: Floats) -> Bools:
        is_clear = (self._points.clearances(states) > 0).all(axis=-1) | ~self._is_under_way
        return np.asarray(is_clear[1:].all(axis=0) & (self._depths(self._ends(states)) > 0))

    def optimised(self) -> tuple[Floats, Floats, Floats]:
        """The states, the commands and the cost of each route."""
        (steps, count), n, m = self._is_under_way.shape, self._model.n, self._model.m
        knots = self._rng.normal(size=(6, count, m)) * self._rng.uniform(0, 1, (count, 1))
        commands = knots[
            (6 * np.arange(steps)[:, None] // (self.arrivals + 1)).clip(max=5), np.arange(count)
        ]
        states, damping = np.zeros((steps, count, n)), np.ones(count)
        states, commands = (
            each[:, 0]
            for each in self._rolled(states, commands, 0 * commands, np.zeros((steps, count, m, n)))
        )
        costs, everyone = self._costs(states[:, None], commands[:, None])[0], np.arange(count)
        for _ in tracked(
            range(int(np.clip(_STEPS / steps, 20, 60) * max(self._effort, 0.4))), "routes"
        ):
            tried = self._rolled(states, commands, *self._newton_step(states, commands, damping))
            trials = self._costs(*tried)
            best = trials.argmin(axis=0)
            is_better = trials[best, everyone] < costs
            for old, new in zip((states, commands), tried, strict=True):
                old[:, is_better] = new[:, best, everyone][:, is_better]
            costs = np.where(is_better, trials[best, everyone], costs)
            damping = (damping * np.where(is_better, np.where(best == 0, 0.3, 1.5), 10)).clip(
                1e-3, 1e6
            )
        return states, commands, costs

    def tracking_gains(self, aims: Floats, price: float) -> Floats:
        """In physical units."""
        model, n, shape = self._model, self._model.n, aims.shape[:2]
        weights = np.append(np.ones(n), np.full(model.m, price))
        hessians = np.tile(np.diag(weights), (*shape, 1, 1))
        gains = self._backward(self._slopes(aims), np.zeros((*shape, len(weights))), hessians)[1]
        return np.asarray(model.scale[n:, None] * gains / model.scale[:n])

    def _ends(self, states: Floats) -> Floats:
        return np.moveaxis(states[self.arrivals, ..., np.arange(len(self.arrivals)), :], 0, -2)

    def _depths(self, states: Floats) -> Floats:
        goals = self._points.slacks(states)[self._model.limits.first_goal :]
        return np.asarray(np.max([each.min(axis=-1, initial=1.0) for each in goals], axis=0))

    def _running_residuals(self, states: Floats) -> Floats:
        return np.asarray(
            _CLEARANCE_WEIGHT * np.maximum(_CLEARANCE - self._points.clearances(states), 0.0)
        )

    def _final_residuals(self, states: Floats) -> Floats:
        """Of the nearest goal."""
        goals = self._points.slacks(states)[self._model.limits.first_goal :]
        misses = [np.maximum(self._depth - each, 0.0) for each in goals]
        nearest = np.argmin([np.square(each).sum(axis=-1) for each in misses], axis=0)[..., None]
        return _GOAL_WEIGHT * np.concatenate(
            [each * (nearest == i) for i, each in enumerate(misses)], axis=-1
        )

    def _costs(self, states: Floats, commands: Floats) -> Floats:
        """For arrays of (step, stride, route, ...)."""
        running = np.square(self._running_residuals(states)).sum(axis=-1)
        running += _EFFORT_WEIGHT * np.square(commands).sum(axis=-1)
        running = np.where(self._is_under_way[:, None], running, 0.0).sum(axis=0) / self.arrivals
        return np.nan_to_num(
            running + np.square(self._final_residuals(self._ends(states))).sum(axis=-1), nan=np.inf
        )

    def _rolled(
        self, states: Floats, commands: Floats, moves: Floats, gains: Floats
    ) -> tuple[Floats, Floats]:
        """The routes after each stride along `moves`: (step, stride, route, ...)."""
        scale = self._model.scale[: self._model.n]
        new_states = np.empty((len(states), len(_STRIDES), *states.shape[1:]))
        new_commands = commands[:, None] + _STRIDES[:, None, None] * moves[:, None]
        state = np.broadcast_to(self.starts, new_states.shape[1:])
        for step, command in enumerate(new_commands):
            new_states[step] = state
            command += np.einsum("rmn,srn->srm", gains[step], (state - states[step]) / scale)
            moved = self._points.step(np.concatenate([state, self.inputs(command)], axis=-1))
            is_moving = (step < self.arrivals)[:, None] & (abs(moved) < 1e6 * scale + abs(state))
            state = np.where(is_moving, moved, state)
        return new_states, new_commands

    def _slopes(self, points: Floats) -> Floats:
        scale, slopes = (
            self._model.scale,
            np.zeros((*points.shape[:2], self._model.n, points.shape[2])),
        )
        slopes[self._is_under_way] = _jacobians(
            self._points.step, points[self._is_under_way], scale
        )[1]
        return slopes / scale[: self._model.n, None]

    def _newton_step(
        self, states: Floats, commands: Floats, damping: Floats
    ) -> tuple[Floats, Floats]:
        """Gauss-Newton's moves of the commands, and the gains that go with them."""
        n, scale, ends = self._model.n, self._model.scale, (self.arrivals, np.arange(len(damping)))
        slopes = self._slopes(np.concatenate([states, self.inputs(commands)], axis=2))
        slopes[..., n:] *= (self._radius / scale[n:] / np.cosh(commands.clip(-20, 20)) ** 2)[
            :, :, None
        ]
        gradients, hessians = (
            np.zeros(slopes[:, :, 0].shape),
            np.zeros((*states.shape[:2], len(scale), len(scale))),
        )
        gradients[..., :n], hessians[..., :n, :n] = _gauss_newton(
            self._running_residuals, states, scale[:n]
        )
        gradients[..., n:] = _EFFORT_WEIGHT * commands
        hessians[..., n:, n:] = (_EFFORT_WEIGHT + damping)[:, None, None] * np.eye(self._model.m)
        gradients /= self.arrivals[:, None]
        hessians /= self.arrivals[:, None, None]
        gradient, hessian = _gauss_newton(self._final_residuals, states[ends], scale[:n])
        gradients[(*ends, slice(n))] += gradient
        hessians[(*ends, slice(n), slice(n))] += hessian
        return self._backward(slopes, gradients, hessians)

    def _backward(
        self, slopes: Floats, gradients: Floats, hessians: Floats
    ) -> tuple[Floats, Floats]:
        """The Riccati recursion, with the gradient as a last column."""
        n, (steps, count) = self._model.n, self._is_under_way.shape
        value, solved = np.zeros((count, n, n + 1)), np.zeros((steps, count, self._model.m, n + 1))
        for step in reversed(range(steps)):
            value = np.nan_to_num(value * (step < self.arrivals)[:, None, None]).clip(-1e12, 1e12)
            carried = slopes[step].swapaxes(1, 2) @ value
            quadratic = hessians[step] + carried[..., :n] @ slopes[step]
            linear = np.concatenate(
                [quadratic[..., :n], (gradients[step] + carried[..., n])[..., None]], axis=2
            )
            own = quadratic[:, n:, n:]
            ridge = 1e-10 * abs(own).max(axis=(1, 2), keepdims=True) * np.eye(self._model.m)
            solved[step] = -np.linalg.solve(own + ridge, linear[:, n:])
            value = linear[:, :n] + quadratic[:, :n, n:] @ solved[step]
        return solved[..., n], solved[..., :n]


def _jacobians(function: Any, points: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """The values, and about the slopes in units of `scale`."""
    values = function(
        points[..., None, :] + _DIFFERENCE * np.eye(len(scale) + 1, len(scale)) * scale
    )
    slopes = (values[..., :-1, :] - values[..., -1:, :]).swapaxes(-1, -2) / _DIFFERENCE
    return values[..., -1, :], np.nan_to_num(slopes).clip(-1e6, 1e6)


def _gauss_newton(residuals: Any, states: Floats, scale: Floats) -> tuple[Floats, Floats]:
    values, slopes = _jacobians(residuals, states, scale)
    return np.einsum("...r,...rn->...n", values, slopes), slopes.swapaxes(-1, -2) @ slopes
