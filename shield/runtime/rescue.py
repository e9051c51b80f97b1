"""The last resort: the input whose nominal rollout breaks the limits least. It proves nothing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from shield.core.regulator import Regulator, spaced_responses
from shield.methods.compose.regions import operating_point
from shield.runtime.limits import Limits

_STRIDES = 24
_LONGEST = 4000  # Steps that a rollout looks ahead.
_LOG_INPUT_WEIGHTS = (0.0, -4.0, 2.0)
_BREACH_PRICE = 100.0  # Of a distance beyond a limit, beside its cushion's squared distance.
_NUMBERS = 2**21  # In the rollouts that are made at once.


class Rescue:
    """A rollout takes one step with a given input, and then follows one of a few policies.

    They are LQR gains, aimed at the operating point or at wherever the plant stops most easily,
    the extreme inputs, and the problem's own backups. Each later input is held for a stride.
    """

    def __init__(self, problem: Problem, pushes: Floats, drift: Floats) -> None:
        """A step adds `drift` to the nominal plant's state, give or take `pushes`."""
        self._problem, self._drift, self.limits = problem, drift, Limits(problem, pushes)
        system, n, point = problem.system, len(drift), operating_point(problem)
        slopes = system.plant.linearised(point[:n], point[n:], system.nominal_coefficients)
        A, B = np.split(np.nan_to_num(slopes[:, :-1], posinf=0, neginf=0), [n], axis=1)
        self.stride = _stride(problem, A, B)
        # `x + lengthening (f(x, u) - x)` is a whole stride, exactly so for a linear plant.
        self._lengthening, power = np.zeros((n, n)), np.eye(n)
        for _ in range(self.stride):
            self._lengthening, power = self._lengthening + power, power @ A
        regulator = Regulator.of(problem, power, self._lengthening @ B)
        gains = np.nan_to_num([*_gains(regulator), *np.zeros((2, *B.T.shape))])
        self._gains, self._offsets = gains, point[n:] - gains @ point[:n]
        self._offsets[-2:] = system.inputs.bounding_box.low, system.inputs.bounding_box.high
        self._count = len(gains) + len(problem.backup_tapes)

    def inputs(self, states: Floats, proposals: Floats, hazards: Floats) -> Floats:
        """Each proposal if it does no worse than the policies, and else the best one's input."""
        return np.concatenate(
            [self._chosen(states[s], proposals[s], hazards[s]) for s in self._spans(states)]
        )

    def _chosen(self, states: Floats, proposals: Floats, hazards: Floats) -> Floats:
        inputs, rows = self._problem.system.inputs, np.arange(len(states))
        own = self._policies(np.tile(states, (self._count, 1, 1)))
        own = inputs.nearest(own.reshape(-1, own.shape[2])).reshape(own.shape)
        first = np.concatenate([np.broadcast_to(proposals, own.shape), own], axis=1)
        paths = self._paths(np.vstack([states] * 2), first)
        proposed, costs = np.split(self._costs(paths, np.vstack([hazards] * 2)), 2, 1)
        enough = costs.min(axis=0) * (1 + 1e-9)
        moves = (np.abs(own - proposals) / (inputs.bounding_box.radius + 1e-300)).sum(axis=2)
        best = np.where(costs <= enough, moves, np.inf).argmin(axis=0)
        return np.where((proposed.min(axis=0) <= enough)[:, None], proposals, own[best, rows])

    def tightest(
        self, states: Floats, proposals: Floats, hazards: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """On the best rollout after each proposal: the first limit that it breaks or else the one
        that it comes nearest to, how many steps ahead, and how far that is into its cushion."""
        found = [self._tightest(states[s], proposals[s], hazards[s]) for s in self._spans(states)]
        limits, ahead, depths = map(np.concatenate, zip(*found, strict=True))
        return limits, ahead, depths

    def _tightest(
        self, states: Floats, proposals: Floats, hazards: Floats
    ) -> tuple[Ints, Ints, Floats]:
        rows = np.arange(len(states))
        paths = self._paths(states, np.tile(proposals, (self._count, 1, 1)))
        path = paths[:, self._costs(paths, hazards, pressure=1e-9).argmin(axis=0), rows]
        excess = np.concatenate([each for _, each in self.limits.excesses(path, hazards)], axis=2)
        depths = excess + self.limits.cushions
        is_broken = (excess > 0).any(axis=2)
        when = np.where(is_broken.any(0), is_broken.argmax(0), depths.max(axis=2).argmax(axis=0))
        return depths[when, rows].argmax(axis=1), 1 + when * self.stride, depths[when, rows].max(1)

    def _spans(self, states: Floats) -> list[slice]:
        size = _NUMBERS // (2 * _STRIDES * self._count * states.shape[1]) + 1
        return [slice(start, start + size) for start in range(0, len(states), size)]

    def _policies(self, states: Floats) -> Floats:
        """The input of each policy, at its own states: (policies, rows, m)."""
        box, linear = self._problem.system.inputs.bounding_box, len(self._gains)
        inputs = states[:linear] @ self._gains.transpose(0, 2, 1) + self._offsets[:, None]
        if tapes := self._problem.backup_tapes:
            own = [tape.at(x) for tape, x in zip(tapes, states[linear:], strict=True)]
            inputs = np.concatenate([inputs, own])
        return np.asarray(np.fmin(np.fmax(inputs, box.low), box.high))

    @np.errstate(all="ignore")
    def _paths(self, states: Floats, first: Floats) -> Floats:
        """(strides, policies, rows, n), after the inputs `first`, (policies, rows, m)."""
        system, domain = self._problem.system, self._problem.domain
        low, high = domain.centre - 1e6 * domain.radius, domain.centre + 1e6 * domain.radius
        paths = np.empty((_STRIDES, *first.shape[:2], states.shape[1]))
        x, inputs = np.tile(states, (len(first), 1)), first
        for index in range(_STRIDES):
            flat = inputs.reshape(len(x), -1)
            move = system.plant.step(x, flat, system.nominal_coefficients) + self._drift - x
            x = system.wrap(x + (move @ self._lengthening.T if index else move))
            x = np.fmin(np.fmax(x, low), high)
            paths[index] = x.reshape(paths.shape[1:])
            inputs = self._policies(paths[index])
        return paths

    def _costs(self, paths: Floats, hazards: Floats, pressure: float = 0.0) -> Floats:
        """Of each rollout. With `pressure`, nearness to the limits breaks ties."""
        total = np.zeros(paths.shape[1:3])
        for limits, excess in self.limits.excesses(paths, hazards):
            depth = excess + self.limits.cushions[limits]
            costs = _BREACH_PRICE * np.maximum(excess, 0.0) + np.square(np.maximum(depth, 0.0))
            total += costs.sum(axis=(0, 3)) + pressure * depth.max(axis=(0, 3), initial=-1e3)
        return total


def _stride(problem: Problem, A: Floats, B: Floats) -> int:
    """Long enough that a rollout sees the plant settle, and short enough to hold it."""
    scale, plain = problem.domain.radius, Regulator.of(problem, A, B)
    gain = Regulator(plain.A, plain.B, plain.scale, _LONGEST).gain()
    lags, spans = spaced_responses(np.diag(1 / scale), A + B @ gain, _LONGEST)
    settling = spans[np.abs(lags * scale).max(axis=(1, 2)) > 0.1].sum()
    growth = np.log(max(np.abs(np.linalg.eigvals(A)).max(), 1 + 1e-9))
    return max(int(min(settling / _STRIDES + 0.5, 0.3 / growth)), 1)


def _gains(regulator: Regulator) -> Iterator[Floats]:
    A, B, scale = regulator.A, regulator.B, regulator.scale
    n, regulator = len(A), Regulator(A, B, scale, _LONGEST)
    equilibria = null_space(np.hstack([A - np.eye(n), B]), 1e-9)
    states, inputs = scale[:n, None] * equilibria[:n], scale[n:, None] * equilibria[n:]
    for weight in _LOG_INPUT_WEIGHTS:
        gain, cost = regulator.solve(np.repeat([0.0, weight], [n, B.shape[1]]))
        yield gain
        # Aim at the equilibrium that is the cheapest to reach.
        pull = equilibria[:n].T @ np.nan_to_num(cost)
        locator = np.linalg.pinv(pull @ equilibria[:n], 1e-9) @ pull / scale[:n]
        yield gain + (inputs - gain @ states) @ locator
