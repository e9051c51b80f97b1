"""An episode starts with the slack `b = max(0, V_0(x0) - probability)`. An input is allowed if
`Q_k(x, u) >= V_k(x) - b / (K - k)`, and then `b` changes by `Q_k(x, u) - V_k(x)`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import bind_arguments, lean_kernel
from shield.core.fallback import BestEffort
from shield.core.guard import Guard, broken_certificate
from shield.core.proof import ValueFunctions
from shield.core.slack.search import Search

Writer = Callable[[], object]

_FRESH_GAMBLE = 1e-7  # The share of its bound that a decision with no promise may give up.


class ValueProof(ValueFunctions):
    """The base of proofs by V, Q and π, which gives them their guard."""

    def guard(self, batch: Batch) -> SlackGuard:
        return SlackGuard(self, batch)

    def writers(self, batch: Batch, own: SlackState) -> tuple[Writer, Writer]:
        """Two calls, which write V at the batch's states to `own.values`, and Q at its inputs to
        `own.q`. A proof may bind its kernels instead, which halves the cost for one episode."""
        states, steps, inputs = batch.states, batch.steps, batch.inputs[:, None]

        def write_values() -> None:
            own.values[...] = self.values(states, steps)

        def write_q() -> None:
            own.q[...] = self.q_values(states, steps, inputs, own.enough)[:, 0]

        return write_values, write_q

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, since bound kernels and cvxpy's programs cannot be copied."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def best_controls(self, states: Floats, steps: Ints) -> Floats:
        inputs, lost = self.controls(states, steps), self.values(states, steps) == 0
        if lost.any():
            inputs[lost] = self._best_effort.controls(states[lost], steps[lost])
        return inputs

    @cached_property
    def _best_effort(self) -> BestEffort:
        return BestEffort(self)


class SlackState(NamedTuple):
    slack: Floats
    values: Floats
    enough: Floats  # The least Q that the row may accept.
    q: Floats
    refused: Bools


class SlackGuard(Guard):
    def __init__(self, proof: ValueProof, batch: Batch) -> None:
        self._proof, self._batch, self._task = proof, batch, proof.problem.task
        self._search, count = Search(proof.problem.system.inputs), len(batch.x)
        slack, values, enough, q = np.zeros((4, count))
        self._state = SlackState(slack, values, enough, q, np.zeros(count, dtype=np.bool_))
        self._bind()

    def _bind(self) -> None:
        batch, own = self._batch, self._state
        self.slack = own.slack
        self._set_thresholds = bind_arguments(
            _thresholds, own, batch.steps, self._task.horizon, batch.pending
        )
        self._charge = bind_arguments(_charge, own)
        self._write_values, self._write_q = self._proof.writers(batch, own)

    def start(self, rows: Ints, probability: float) -> Floats:
        values = self._proof.values(self._batch.states.take(rows, 0), self._batch.steps[rows])
        self.set_slack(rows, values, probability)
        return values

    def has_bound(self, rows: Bools) -> Bools:
        return rows & (self._proof.values(self._batch.states, self._batch.steps) > 0)

    def margins(self, live: Bools, inputs: Floats) -> Floats:
        states, steps, own = self._batch.states, self._batch.steps, self._state
        own.values[...] = self._proof.values(states, steps)
        _thresholds(own, steps, self._task.horizon, live)
        return self._proof.q_values(states, steps, inputs) - own.enough[:, None]

    def commit(self) -> None:
        proof, batch, own = self._proof, self._batch, self._state
        self._write_values()
        if self._set_thresholds():
            batch.end_decided(self._task)
            hopeless = batch.pending & (own.values <= 0)
            batch.ended[hopeless], batch.pending[hopeless] = True, False
            self._set_thresholds()
        self._write_q()
        if self._charge():
            rows = own.refused.nonzero()[0]
            batch.changed[rows] = True
            self._search.replace(proof, batch, rows, own.enough[rows], own.q)
            if self._charge():
                raise broken_certificate()

    def afresh(
        self, states: Floats, steps: Ints, inputs: Floats, probability: float, hazards: Floats
    ) -> tuple[Bools, Floats]:
        proof, batch = self._proof, Batch.at(self._proof.problem, states, steps)
        values, batch.inputs[...] = proof.values(states, steps), inputs
        enough = values * (1 - _FRESH_GAMBLE)
        q = proof.q_values(states, steps, inputs[:, None].copy(), enough)[:, 0].copy()
        if len(rows := np.flatnonzero(q < enough)):
            self._search.replace(proof, batch, rows, enough[rows], q)
        return values > 0, batch.inputs

    def headroom(self, states: Floats, steps: Ints, rows: Ints) -> Floats:
        return self._proof.headroom(states, steps)

    def funnel(self, row: int) -> Floats:
        return np.empty((0, 2, self._batch.x.shape[1]))

    def fallback(self, rows: Bools) -> Floats:
        return self._proof.best_controls(self._batch.states[rows], self._batch.steps[rows])


@lean_kernel
def _thresholds(own: SlackState, steps: Ints, horizon: int, live: Bools) -> bool:
    """Fill `enough`. True if a live row's value is 0 or 1, so that its task may have ended."""
    may_have_ended = False
    for row in range(len(live)):
        value, own.refused[row] = own.values[row], live[row]
        own.enough[row] = value - own.slack[row] / (horizon - steps[row]) if live[row] else 0.0
        may_have_ended |= live[row] and (value <= 0.0 or value >= 1.0)
    return may_have_ended


@lean_kernel
def _charge(own: SlackState) -> int:
    """Let each refused row pass if its Q is enough. Returns how many stay refused."""
    refused = 0
    for row in range(len(own.q)):
        if own.refused[row] and own.q[row] >= own.enough[row]:
            own.refused[row] = False
            own.slack[row] = max(own.slack[row] + (own.q[row] - own.values[row]), 0.0)
        refused += own.refused[row]
    return refused
