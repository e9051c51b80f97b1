"""A plan to track, from linear programs, for a start from which no controller finds one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from safe_envs.support.arrays import Floats, Ints
from shield.methods.funnel.check import HIGH, LOW, Funnel
from shield.methods.funnel.planner import Planner
from shield.plans.backup import NO_REST

_MOST_VARIABLES = 8000
_MOST_GOALS, _SIDES_TRIED, _ROUNDS = 3, 4, 3
_AMPLE_ROOM, _TOO_NEAR = 0.25, 0.04  # As shares of a row's range.
_EFFORT_PRICE = 0.1


def references(
    planner: Planner, state: Floats, rung: int, scale: Floats
) -> Iterator[tuple[Floats, int]]:
    """Plans from `state` with room to spare beside the margins, each with its resting point."""
    funnel, n = planner.funnel, len(state)
    most = min(planner.longest, _MOST_VARIABLES // len(scale))
    rests = np.flatnonzero(funnel.resting_radii[rung] >= 0)
    goals = np.abs(
        (np.clip(state, funnel.goals[:, LOW], funnel.goals[:, HIGH]) - state) / scale[:n]
    )
    endings = [(goal, NO_REST) for goal in funnel.goals[goals.sum(1).argsort()[:_MOST_GOALS]]]
    if len(rests):
        rest = int(rests[funnel.resting_radii[rung, rests].argmax()])
        point = funnel.resting_points[rest, :n]
        holding = [
            goal for goal, _ in endings if ((goal[LOW] <= point) & (point <= goal[HIGH])).all()
        ]
        endings = [(holding[0] if holding else funnel.limits[:, :n], rest)]
    for goal, rest in endings or [(funnel.limits[:, :n], NO_REST)]:
        is_open = funnel.must_reach or rest != NO_REST
        for steps in sorted({max(most * k // 8, 1) for k in range(1, 9)}) if is_open else [most]:
            program = _Program(funnel, rung, state, steps, goal, rest, scale)
            plan = program.around_obstacles()
            if plan is not None:
                yield plan, rest


class _Program:
    """Maximises the least room, less a price on effort, over `[z; v]` by lag, `|v|` and room."""

    def __init__(
        self,
        funnel: Funnel,
        rung: int,
        state: Floats,
        steps: int,
        goal: Floats,
        rest: int,
        scale: Floats,
    ) -> None:
        n, size, self._funnel, self._scale = len(state), len(scale), funnel, scale
        lags = np.arange(steps + 1)
        self._margins = funnel.margins[rung, np.minimum(lags + 1, funnel.margins.shape[1] - 1)]
        self._widths = np.abs(funnel.matrix) @ scale
        self._rows = sparse.kron(
            sparse.eye(steps + 1), funnel.matrix * scale / self._widths[:, None]
        ).tocsr()
        self._limits = np.tile(funnel.limits, (steps + 1, 1, 1))
        ending = self._limits[steps if funnel.must_reach else funnel.hold_from :, :, :n]
        ending[:, LOW] = np.maximum(ending[:, LOW], goal[LOW])
        ending[:, HIGH] = np.minimum(ending[:, HIGH], goal[HIGH])
        self._limits[0, :, :n] = self._limits[0, :, size : funnel.state_rows] = [
            [-np.inf],
            [np.inf],
        ]
        step = funnel.nominal[:, :-1] * scale / scale[:n, None]
        self._dynamics = sparse.kron(sparse.eye(steps, steps + 1), step) - sparse.kron(
            sparse.eye(steps, steps + 1, 1), np.eye(n, size)
        )
        self._offsets = np.tile(-funnel.nominal[:, -1] / scale[:n], steps)
        self._inputs = sparse.kron(sparse.eye(steps + 1), np.eye(size)[n:])
        self._calm = np.tile(np.clip(0, *funnel.limits[:, n:size]) / scale[n:], steps + 1)
        self._bounds = np.tile([-np.inf, np.inf], (steps + 1, size, 1))
        self._bounds[0, :n] = (state / scale[:n])[:, None]
        if rest != NO_REST:
            self._bounds[-1] = (funnel.resting_points[rest] / scale)[:, None]

    def around_obstacles(self) -> Floats | None:
        """Each obstacle is kept behind one face at each step, chosen from the plan before."""
        free = self._solve(self._limits)
        if free is None or free[1] <= 0 or len(self._funnel.faces) == 0:
            return None if free is None or free[1] <= 0 else free[0]
        for side in range(_SIDES_TRIED):
            found: tuple[Floats, float] | None = free
            for attempt in range(_ROUNDS):
                found = found and self._solve(self._behind_faces(found[0], 0 if attempt else side))
                if found and found[1] > 0:
                    return found[0]
        return None

    def _behind_faces(self, plan: Floats, side: int) -> Floats:
        funnel, limits = self._funnel, self._limits.copy()
        row, is_above = funnel.faces.T
        beyond = (plan @ funnel.matrix.T)[:, row] - funnel.face_limits
        beyond *= (2 * is_above - 1) / self._widths[row]
        for first, stop in zip(funnel.obstacles[:-1], funnel.obstacles[1:], strict=True):
            own = beyond[:, first:stop]
            best: Ints = own.argmax(axis=1)
            inside = own.max(axis=1) < _TOO_NEAR
            if inside.any():
                best[inside] = np.argsort(-own[inside].min(axis=0))[side % (stop - first)]
            for lag, face in enumerate(first + best[1:], start=1):
                end, tighter = (LOW, max) if is_above[face] else (HIGH, min)
                limits[lag, end, row[face]] = tighter(
                    limits[lag, end, row[face]], funnel.face_limits[face]
                )
        return limits

    def _solve(self, limits: Floats) -> tuple[Floats, float] | None:
        high = ((limits[:, HIGH] - self._margins[:, HIGH]) / self._widths).ravel()
        low = ((limits[:, LOW] + self._margins[:, LOW]) / self._widths).ravel()
        sides = np.concatenate([high, -low])
        finite, efforts = np.isfinite(sides), self._inputs.shape[0]
        spans = np.minimum(np.tile(high - low, 2)[finite] / 2, 1.0).clip(0.0)
        size = -sparse.eye(efforts)
        upper = sparse.bmat(
            [
                [sparse.vstack([self._rows, -self._rows]).tocsr()[finite], None, spans[:, None]],
                [self._inputs, size, None],
                [-self._inputs, size, None],
            ]
        )
        count = self._rows.shape[1]
        found = linprog(
            np.concatenate([np.zeros(count), np.full(efforts, _EFFORT_PRICE / efforts), [-1.0]]),
            upper,
            np.concatenate([sides[finite], self._calm, -self._calm]),
            sparse.hstack([self._dynamics, sparse.csr_array((len(self._offsets), efforts + 1))]),
            self._offsets,
            [*self._bounds.reshape(-1, 2), *[(0, None)] * efforts, (None, _AMPLE_ROOM)],
        )
        if not found.success:
            return None
        return found.x[:count].reshape(-1, len(self._scale)) * self._scale, float(found.x[-1])
