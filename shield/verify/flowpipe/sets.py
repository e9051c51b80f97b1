"""Sets of states, one for each plan and each piece of the parameters, and their step."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_envs.model.plants.tape import Tape
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.core.proof import Record
from shield.verify.flowpipe.noise import SPARE
from shield.verify.flowpipe.taylor_models import Arithmetic, TaylorModel, rests_of

_NOISE, _FIRST, _YOUNGEST, _ELLIPSOIDS = 0, 1, 2, 7


class Sets:
    """Each is `centre + slopes δ` plus the ellipsoids of `shapes`, and is within `box`.

    The first axis of those is over the plans, and then over the pieces.
    """

    def __init__(
        self,
        problem: Problem,
        record: Record,
        splits: Sequence[int],
        rung: int,
        first: tuple[Floats, Floats, Floats],
    ) -> None:
        """`first` holds each plan's first set: a centre, an ellipsoid and a box."""
        self._step, self._flow, noise = problem.system.step_tape, record["flow"], record["noise"]
        low, high, is_constant = self._step.low, self._step.high, self._step.is_constant
        self._varying, counts = np.flatnonzero(low < high), np.ones(len(low), dtype=np.int64)
        counts[is_constant & (low < high)] = splits
        cuts = [
            itertools.pairwise(np.linspace(*each))
            for each in zip(low, high, counts + 1, strict=True)
        ]
        pieces = np.reshape(list(itertools.product(*cuts)), (int(counts.prod()), len(low), 2))
        self.pieces, self._parameters = len(pieces), np.tile(pieces, (len(first[0]), 1, 1))
        self.centre, shape, self.box = (each.repeat(len(pieces), axis=0) for each in first)
        count, self.n = self.centre.shape
        self.slopes = np.zeros((count, self.n, len(self._varying)))
        self.shapes = np.zeros((count, _ELLIPSOIDS, self.n, self.n))
        self.shapes[:, _FIRST] = shape
        disturbance = problem.system.disturbance.bounding_box
        self._drift = disturbance.centre + noise["centres"][rung]
        self._push, self._noise = (
            disturbance.radius + noise["radii"][rung],
            noise["shapes"][rung] / SPARE,
        )

    def keep(self, plans: Any) -> None:
        rows = np.repeat(plans, self.pieces)
        self.centre, self.box, self.slopes = self.centre[rows], self.box[rows], self.slopes[rows]
        self.shapes, self._parameters = self.shapes[rows], self._parameters[rows]

    def reach(self, directions: Floats) -> Floats:
        """From the centre, along each of each set's directions."""
        squares = np.einsum("brn,benm,brm->bre", directions, self.shapes, directions, optimize=True)
        return np.asarray(
            np.sqrt(abs(squares)).sum(axis=2) + abs(directions @ self.slopes).sum(axis=2)
        )

    def cut_box(self) -> None:
        reach = self.reach(np.broadcast_to(np.eye(self.n), (len(self.box), self.n, self.n)))
        self.box[:, 0] = np.maximum(self.box[:, 0], self.centre - reach)
        self.box[:, 1] = np.minimum(self.box[:, 1], self.centre + reach)

    def radius(self, norms: Floats, away: Floats) -> Floats:
        """Of a ball that holds each set, in its own norm. The centres are `away` from it."""
        images = np.nan_to_num(
            norms[:, None] @ self.shapes @ norms[:, None].swapaxes(2, 3), nan=1e9
        )
        columns = norms @ np.concatenate([away[..., None], self.slopes], axis=2)
        radii = np.sqrt(abs(np.linalg.eigvalsh(images)).max(axis=2))
        return np.asarray(radii.sum(axis=1) + np.linalg.norm(columns, axis=1).sum(axis=1))

    def ranges(self, tape: Tape) -> Floats:
        """(side, set, output), of a function of the state."""
        arithmetic, states, _ = self._states(rests_of(tape))
        return np.stack([arithmetic.range(each) for each in arithmetic.run(tape, states)], axis=2)

    def advance(
        self, lag: int, centres: Floats, gains: Floats, errors: Floats, ranges: Floats
    ) -> None:
        """Under inputs within `errors` of `centres + gains (x - centre)`, and within `ranges`."""
        tape, n, m = self._step.tape, self.n, centres.shape[1]
        arithmetic, variables, linear = self._states(rests_of(tape) + m)
        for axis in range(m):
            given = centres[:, axis], (gains @ linear)[:, axis], gains[:, axis]
            variables.append(arithmetic.variable(*given, tuple(ranges[..., axis]), errors[:, axis]))
        for index, (low, high) in enumerate(self._parameters.transpose(1, 2, 0)):
            own = np.outer((high - low) / 2, np.append(np.zeros(n), self._varying == index))
            variables.append(arithmetic.variable((low + high) / 2, own, 0.0, (low, high)))
        outputs = arithmetic.run(tape, variables)
        terms = np.stack([each.terms for each in outputs], axis=1)
        square, loop = arithmetic.square(terms), terms[..., arithmetic.tangent]
        own, is_constant = square[..., n:, n:], self._step.is_constant[self._varying]
        squares, slopes = (
            np.diagonal(own, axis1=2, axis2=3) / 2,
            terms[..., arithmetic.linear][..., n:],
        )
        sides = self._push + np.column_stack([each.rounding for each in outputs])
        segments = [
            terms[..., arithmetic.rests],
            squares,
            slopes[..., ~is_constant],
            sides[..., None] * np.eye(n),
        ]
        segments.append(2 * own[..., *np.triu_indices(len(is_constant), 1)])
        blocks = [
            square[..., :n, :n].reshape(len(terms), n, -1),
            *np.moveaxis(2 * square[..., n:, :n], 2, 0),
        ]
        parts = np.einsum("bik,bjk->bkij", *[np.concatenate(segments, axis=2)] * 2)
        parts = np.concatenate(
            [parts, np.stack([each @ each.swapaxes(1, 2) for each in blocks], 1)], 1
        )
        self.centre, self.slopes = (
            terms[..., 0] + squares.sum(axis=2) + self._drift,
            slopes * is_constant,
        )
        step = (self._push + np.sqrt(np.diag(self._noise))) * [[-1], [1]] + self._drift
        self.box = np.transpose([arithmetic.range(each) for each in outputs]) + step
        self.shapes = loop[:, None] @ self.shapes @ loop[:, None].swapaxes(2, 3)
        self.shapes[:, _NOISE] += self._noise
        self._add_remainder(lag, _outer_sum(parts, self._flow["metrics"][0]))

    def _add_remainder(self, lag: int, remainder: Floats) -> None:
        shapes, metric = self.shapes, self._flow["metrics"][0]
        for younger in range(_ELLIPSOIDS - 2, _YOUNGEST - 1, -1):
            if lag % (self._flow["period"] * 2 ** (younger - _YOUNGEST)) == 0:
                shapes[:, younger + 1], shapes[:, younger] = (
                    _outer_sum(shapes[:, younger : younger + 2], metric),
                    0,
                )
        shapes[:, _YOUNGEST] = _outer_sum(
            np.stack([shapes[:, _YOUNGEST], remainder], axis=1), metric
        )

    def _states(self, rests: int) -> tuple[Arithmetic, list[TaylorModel], Floats]:
        """Also the states' coefficients of the generators."""
        outer, identity = _outer_sum(self.shapes, self._flow["metrics"][1]), np.eye(self.n)
        is_finite = np.isfinite(outer).all(axis=(1, 2), keepdims=True)
        root = np.linalg.cholesky(
            np.where(is_finite, outer * (1 + 1e-11 * identity), 0.0) + 1e-60 * identity
        )
        linear = np.concatenate([np.where(is_finite, root, np.nan), self.slopes], axis=2)
        arithmetic = Arithmetic(len(linear), self.n, linear.shape[2], rests)
        states = [
            arithmetic.variable(
                self.centre[:, axis], linear[:, axis], unit, tuple(self.box[..., axis].T)
            )
            for axis, unit in enumerate(identity)
        ]
        return arithmetic, states, linear


def _outer_sum(shapes: Floats, metric: Floats) -> Floats:
    """One ellipsoid that holds the sum of those along the second axis. Any positive weights do."""
    weights = np.sqrt(abs(np.einsum("ij,bkij->bk", metric, shapes))) + 1e-150
    return np.asarray(
        np.einsum("bk,bkij->bij", weights.sum(axis=1, keepdims=True) / weights, shapes)
    )
