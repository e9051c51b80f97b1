"""What a stored funnel says, and whether its rows say what the task does."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count
from shield.core.proof import INPUT_ROUNDING, ROUNDING, Record
from shield.verify.funnel.loop import loop_of

_NEVER = 2**31 - 1


class Statement:
    def __init__(self, problem: Problem, record: Record) -> None:
        self.problem, self.record, self.funnel = (
            problem,
            record,
            SimpleNamespace(**record["funnel"]),
        )
        funnel, witnesses = self.funnel, record["witnesses"]
        self.n, self.size = len(funnel.nominal), funnel.matrix.shape[1]
        self.A, self.B = funnel.nominal[:, : self.n], funnel.nominal[:, self.n : -1]
        self.region = Box(*funnel.limits[:, : self.size])
        self.extent = np.append(self.region.extent, 1.0)
        self.basis = np.array(witnesses["channels"], dtype=float)
        self.active = np.array(witnesses["active"], dtype=bool)
        self.rows, self.loop = len(funnel.matrix), loop_of(problem, record)
        self.norm = np.array(witnesses["norm"], dtype=float) if problem.sensor else funnel.norm
        self.axes = [*range(self.n), *range(self.rows, len(self.loop.rows))]
        self.channels = self.loop.plant @ self.basis[:, self.active]
        if funnel.choices.size:
            self.channels = np.hstack([self.channels, self.loop.known @ self.B])
        self.cast = funnel.cast + INPUT_ROUNDING * problem.system.inputs.bounding_box.extent
        self.rounding = np.zeros(self.size - self.n)
        for axis, values in enumerate(
            np.sort(funnel.choices, axis=1) if funnel.choices.size else ()
        ):
            low, high = funnel.limits[:, self.n + axis]
            self.rounding[axis] = max(values[0] - low, high - values[-1], *np.diff(values) / 2)

    def under(self, gain: Floats, count: int) -> Floats:
        """How each row answers an offset of the plan `j` steps later, for `j` below `count`."""
        matrix = self.funnel.matrix
        answers = [matrix[:, : self.n] + matrix[:, self.n :] @ gain]
        while len(answers) < count:
            answers.append(answers[-1] @ (self.A + self.B @ gain))
        return np.array(answers)

    @cached_property
    def answers(self) -> Floats:
        """Likewise for a state of the loop: up to the horizon, or for an endless task's lags."""
        task, longest, answers = self.problem.task, self.record["longest"], [self.loop.rows]
        count = task.horizon + 1
        if task.endless:
            most = 2**24 // self.loop.rows.size + 4 * longest
            count = as_count(self.record["witnesses"]["lags"], "lags", least=longest + 1, most=most)
        while len(answers) < count:
            answers.append(answers[-1] @ self.loop.step)
            # From here on nothing is left that float64 could add to a sum.
            if not task.endless and len(answers) > longest + 2 and self._size(answers[-1]) < 1e-30:
                break
        return np.array(answers)

    def _size(self, answer: Floats) -> float:
        """Of the loop's power that gave this answer, in the norm of the domain's box."""
        return float((np.abs(answer[self.axes]) @ self.loop.scale / self.loop.scale).max())

    def older(self, sizes: Floats, lags: slice = slice(None)) -> Floats:
        """In an endless task: each row's answer to loop states within `sizes`, (..., axes), summed
        over these `lags` of every run of lags after the first."""
        if not self.problem.task.endless:
            return np.zeros((*sizes.shape[:-1], len(self.loop.rows)))
        shrink, scale = self._size(self.answers[-1] @ self.loop.step), self.loop.scale
        if not shrink < 1:
            raise InputError("the error does not die out over their lags")
        each = (np.abs(self.answers[lags]) @ scale).sum(axis=0) * shrink / (1 - shrink)
        return np.asarray((sizes / scale).max(axis=-1, keepdims=True) * each)

    def with_norm(self, pushed: Floats) -> Floats:
        """From some lags' answers to some directions: the sizes of the funnel's rows and norm."""
        sizes = np.linalg.norm(self.norm @ pushed[:, self.axes], axis=1)
        return np.concatenate([np.abs(pushed[:, : self.rows]), sizes[:, None]], axis=1)

    def from_estimate(self, rung: int, step: int, lags: int, relief: Floats | float) -> Floats:
        """(lags, rows + 1): what the estimate's error at `step` adds to a plan made then."""
        if self.problem.sensor is None:
            return np.zeros((lags, self.rows + 1))
        errors = self.funnel.estimate_errors[rung]
        answers = self.with_norm(self.answers[:lags] @ self.loop.start)
        return np.asarray(answers @ (errors[min(step, len(errors) - 1)] - relief))

    def constant_error(self, noise_centre: Floats) -> Floats:
        """For each channel, what the model's error can be beyond what the weights allow for."""
        funnel, system, size = self.funnel, self.problem.system, self.size
        probes = np.array(self.record["witnesses"]["probes"], dtype=float)
        units = np.append(self.region.radius + (self.region.radius == 0), 1.0)
        into = np.linalg.inv(self.basis / units[: self.n, None]) / units[: self.n]
        out = units[:, None] * np.linalg.inv(probes * units)
        known = funnel.nominal.copy()
        known[:, -1] -= system.disturbance.centre + noise_centre
        each = [factor.vertices for factor in system.factors]
        entries = [into @ vertices @ out for vertices in (each[0] - known, *each[1:])]
        largest = np.maximum(
            sum(e.max(axis=0) for e in entries), -sum(e.min(axis=0) for e in entries)
        )
        # The error is at most a sum of magnitudes of affine functions: the probes and the axes.
        affine = np.column_stack([funnel.matrix, -funnel.origin])
        gap = np.abs(into) @ system.gap
        terms = [*zip(probes, largest.T, strict=True), *zip(affine[:size], gap.T, strict=False)]
        constant = gap @ np.append(np.abs(funnel.origin[:size] - system.linear.gap_origin), 1.0)
        spare = np.zeros((self.n, len(affine)))
        spare[self.active] = weights = funnel.weights[: self.active.sum()]
        for function, weight in terms:
            for row in range(len(affine)):
                if (factor := _factor_between(function, affine[row], self.extent)) is not None:
                    taken = np.minimum(spare[:, row], weight * abs(factor))
                    spare[:, row] -= taken
                    weight = weight - taken / abs(factor)
            reach = self.region.support(np.array([function[:-1], -function[:-1]]))
            reach = reach + np.abs(function[self.n : -1]) @ self.cast
            constant += weight * (reach + np.array([function[-1], -function[-1]])).max()
        misapplied = np.abs(funnel.matrix[:, self.n :]) @ (self.rounding + self.cast)
        constant[self.active] += weights @ misapplied
        return np.asarray(constant)

    def errors(self, low: Floats, high: Floats, rounding: Floats) -> Floats:
        """On each channel, while the rows are between `low` and `high`."""
        funnel = self.funnel
        errors = np.maximum(high - funnel.origin, funnel.origin - low) @ funnel.weights.T
        if funnel.choices.size:
            errors[..., -len(rounding) :] = np.maximum(errors[..., -len(rounding) :], rounding)
        return np.asarray(errors)

    @cached_property
    def drift(self) -> Floats:
        """What is allowed for the rounding of a step, and again for an inexact equilibrium."""
        return np.asarray(ROUNDING * np.abs(self.funnel.nominal) @ self.extent)


def _factor_between(one: Floats, other: Floats, extent: Floats) -> float | None:
    """`f` with `one = f · other` up to rounding, on arguments of up to `extent`; or None."""
    largest = (np.abs(other) * extent).argmax()
    if not (one[largest] and other[largest]):
        return None
    factor = float(one[largest] / other[largest])
    return factor if np.abs(one - factor * other) @ extent <= 1e-13 * np.abs(one) @ extent else None


def check_task(statement: Statement) -> Iterator[str]:
    funnel, problem, n, size = statement.funnel, statement.problem, statement.n, statement.size
    task, inputs, extent = problem.task, problem.system.inputs, statement.extent[:-1]
    held, horizon = task.hold_from, _NEVER if task.endless else task.horizon
    hold_from = horizon + 1 if held is None else held
    claimed = funnel.horizon, funnel.hold_from, funnel.must_reach, funnel.goals.tolist()
    goals = [[goal.low.tolist(), goal.high.tolist()] for goal in task.convex.goal]
    if claimed != (horizon, hold_from, bool(goals) and held is None, goals):
        yield "the funnel's horizon or goals are not the task's"
    of_states = [*range(n), *range(size, funnel.state_rows)]
    if (
        not (statement.region.is_bounded and np.array_equal(funnel.matrix[:size], np.eye(size)))
        or funnel.matrix[of_states, n:].any()
        or not set(funnel.faces[:, 0]) <= set(of_states)
    ):
        yield "the funnel's rows are not laid out as its kernels read them"
    if (
        (funnel.weights < 0).any()
        or (funnel.cast < 0).any()
        or not (np.diff(statement.record["bounds"]) > 0).all()
    ):
        yield "a weight is negative, or the rungs do not rise"

    def is_implied(normal: Floats, offset: float, rows: list[int]) -> bool:
        factors = ((row, _factor_between(normal, funnel.matrix[row], extent)) for row in rows)
        return any(
            f is not None and f * funnel.limits[int(f > 0), row] <= offset for row, f in factors
        )

    for normal, offset in zip(*task.convex.safe.halfspaces, strict=True):
        if not is_implied(np.append(normal, np.zeros(size - n)), offset, of_states):
            yield f"no row keeps the face {normal} of the safe set"
    # An agent's first input is not checked against the limits, on which the model's error rests.
    box, dust = inputs.bounding_box, 2 * ROUNDING * inputs.bounding_box.extent
    if not statement.region.select(range(n, size)).contains_boxes(box.low + dust, box.high - dust):
        yield "the model's error is not bounded for all of the inputs"
    if funnel.choices.size:
        if (funnel.rounding < statement.rounding * (1 - 1e-12)).any():
            yield "a command may lie further from a choice than the funnel allows for"
        known = set(map(tuple, inputs.points if isinstance(inputs, Choices) else ()))
        if not set(itertools.product(*map(set, funnel.choices))) <= known:
            yield "the funnel may apply an input that is not one of the choices"
    elif isinstance(inputs, Choices):
        yield "the funnel takes finitely many inputs for a range"
    else:
        of_inputs = [*range(n, size), *range(funnel.state_rows, len(funnel.matrix))]
        for normal, offset in zip(*inputs.halfspaces, strict=True):
            if not is_implied(np.append(np.zeros(n), normal), offset, of_inputs):
                yield f"no row keeps the face {normal} of the inputs"
    if len(funnel.obstacles) != len(task.obstacles) + 1:
        yield "the funnel does not have the task's obstacles"
    for index, (obstacle, span) in enumerate(
        zip(task.convex.obstacles, itertools.pairwise(funnel.obstacles), strict=False)
    ):
        for face in range(*span):
            (row, side), limit = funnel.faces[face], funnel.face_limits[face]
            factors = (
                (_factor_between(normal, funnel.matrix[row, :n], extent[:n]), offset)
                for normal, offset in zip(*obstacle.halfspaces, strict=True)
            )
            if not any(
                f and (f > 0) == (side == 1) and f * limit >= offset for f, offset in factors
            ):
                yield f"a face that is to keep plans from obstacle {index} cuts into it"
