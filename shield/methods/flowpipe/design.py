"""From the choices that tuning makes to a planner. No proof rests on this file."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.regulator import spaced_responses
from shield.methods.flowpipe.check import Flowpipe, RestingSets
from shield.methods.flowpipe.equilibria import Equilibria
from shield.methods.flowpipe.given import Checker
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.planner import Planner
from shield.methods.flowpipe.resting import linear_norms, proven_radii, resting_sets
from shield.methods.flowpipe.steering import NO_BACKUP, BackupControllers
from shield.methods.flowpipe.vectors import matrix_of
from shield.plans.starts import Starts

_PERIODS_TO_SETTLE = 24


class Controller(NamedTuple):
    """One of `BackupControllers`, with an aim at each equilibrium or along some routes."""

    aims: Floats  # `[z; v]`
    steering: Floats  # Each aim's gain.
    norm: Floats
    tracking: Floats | None = None  # Each aim's gain for the feedback; None for the equilibria's.
    following: Ints | None = None  # None if each aim is held.
    pull: float = 1.0
    backup: int = NO_BACKUP
    nodes: Ints | None = None  # Which equilibria are used, if not all.


def open_loop(model: Model, inputs: Floats, backup: int = NO_BACKUP) -> Controller:
    """Holds `inputs` or, if there is a `backup`, takes that one's; with no feedback."""
    none, aim = np.zeros((1, model.m, model.n)), np.append(np.zeros(model.n), inputs)
    return Controller(aim[None], none, np.eye(model.n), none, backup=backup)


@dataclass(frozen=True, eq=False)
class Design:
    """The feedback and the pieces. Gain 0 is none, and gain `1 + i` is that of equilibrium `i`."""

    equilibria: Equilibria
    log_weights: Floats
    splits: tuple[int, ...]
    # Resting sets hold for every parameter, and are proven only once, so these can be finer.
    resting_splits: tuple[int, ...]

    @property
    def model(self) -> Model:
        return self.equilibria.model

    @cached_property
    def gains(self) -> Floats:
        if not len(self.equilibria.points):
            return np.zeros((0, self.model.m, self.model.n))
        return np.nan_to_num(self.equilibria.regulator.gain(self.log_weights), posinf=0, neginf=0)

    @cached_property
    def norms(self) -> Floats:
        """Of the resting sets that the linearised plant would have."""
        if self.model.limits.must_reach or not len(self.gains):
            return np.zeros((0, self.model.n, self.model.n))
        return linear_norms(self.equilibria, self.gains)

    @cached_property
    def resting_points(self) -> Floats:
        points = self.equilibria.points[: len(self.norms)]
        return np.column_stack([points, 1 + np.arange(len(points))])

    @cached_property
    def decay(self) -> tuple[Floats, int]:
        """The metrics of `Dynamics`, and about how long an error takes to fall to a tenth."""
        model, horizon = self.model, self.model.problem.task.horizon
        n, scale = model.n, model.scale
        if not len(self.gains):
            return np.array([np.diag(scale[:n] ** -2)] * 2), horizon
        (A, B), gain = (each[0] for each in self.equilibria.slopes), self.gains[0]
        rows = np.vstack([np.eye(n), gain]) / scale[:, None]
        responses, spans = spaced_responses(rows, A + B @ gain, horizon)
        responses = (responses * scale[:n]).clip(-1e4, 1e4)
        metric = np.einsum("j,jrm,jrn->mn", spans, responses, responses)
        metric = (metric + 1e-6 * np.diag(metric.diagonal())) / np.outer(scale[:n], scale[:n])
        return np.array([metric, rows.T @ rows]), int(
            spans[abs(responses).max(axis=(1, 2)) > 0.1].sum()
        )

    def with_splits(self, splits: tuple[int, ...]) -> Design:
        changed = copy.copy(self)  # With all that is cached, which the pieces do not change.
        vars(changed)["splits"] = splits
        return changed

    def resting(self, radii: Floats, rung: int) -> RestingSets:
        kept = np.flatnonzero(radii)
        norms = self.norms[kept] / radii[kept, None, None]
        return resting_sets(self.model, self.resting_points[kept], norms, rung)

    def proven_radii(self, count: int, rung: int, work: float, most: float = 1.0) -> Floats:
        """Of the first `count` resting sets. The first is tried at radii up to `most`."""
        if not len(self.norms):
            return np.zeros(0)
        finer = self.with_splits(self.resting_splits)
        planner = finer.planner([], self.resting(np.zeros(0), rung))
        points, norms = self.resting_points[:count], self.norms[:count]
        return proven_radii(self.model, planner, points, norms, rung, work, most)

    def roomy_equilibria(self, resting: RestingSets, rung: int) -> Ints:
        """Those whose resting set holds a plan's sets once they have settled there."""
        n, lags = self.model.n, min(self.decay[1] + 1, self.model.problem.task.horizon // 2 + 1)
        checker, found = (
            Checker(self.model.problem, self.planner([], resting)._replace(longest=lags)),
            [],
        )
        for index, point in enumerate(resting.points):
            checker.start_from(point[:n], np.zeros((n, n)), np.zeros(n))
            if checker.check(np.tile(point, (lags, 1)), index, rung).rest == index:
                found.append(int(point[-1]) - 1)
        return np.array(found, dtype=np.int64)

    def planner(self, controllers: list[Controller], resting: RestingSets) -> Planner:
        model, (metrics, settling) = self.model, self.decay
        n, m, horizon = model.n, model.m, model.problem.task.horizon
        dynamics = model.dynamics(self.splits, metrics, max(settling // _PERIODS_TO_SETTLE, 1))
        gains = [np.zeros((1, m, n)), self.gains]

        def numbered(own: Floats) -> Ints:
            gains.append(own)
            return np.arange(len(own)) + sum(map(len, gains[:-1]))

        controllers = [
            each
            if each.nodes is None
            else each._replace(aims=each.aims[each.nodes], steering=each.steering[each.nodes])
            for each in controllers
        ]
        first = np.cumsum([0, *(len(each.aims) for each in controllers)])
        aims, (steering, following) = (
            np.zeros((first[-1], n + m + 1)),
            np.zeros((2, first[-1]), np.int64),
        )
        for each, start, stop in zip(controllers, first, first[1:], strict=False):
            own, steering[start:stop] = np.arange(stop - start), numbered(each.steering)
            tracking = 1 + (own if each.nodes is None else each.nodes)
            tracking = steering[start:stop] if each.tracking is each.steering else tracking
            aims[start:stop] = np.column_stack([each.aims, tracking])
            following[start:stop] = start + (own if each.following is None else each.following)
        packed = BackupControllers(
            first,
            matrix_of(np.reshape([each.norm.T for each in controllers], (-1, n)), model.width),
            np.array([each.pull for each in controllers], dtype=np.float64),
            np.array([each.backup for each in controllers], dtype=np.int64),
            aims,
            steering,
            following,
        )
        pipe = Flowpipe(dynamics, model.limits, model.inputs, np.concatenate(gains), resting)
        return Planner(pipe, packed, Starts.of([], n, m, n + m + 1), -1, horizon, 2**31, False)
