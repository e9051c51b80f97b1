"""The shield's arithmetic, compiled because it runs at every step on tiny arrays.

`enough` is the least Q that a row may accept: `V_k(x) - b / (K - k)`, for its slack `b`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from shield.core.compiled import Binding, bound, kernel

# Bits of what `take` returns.
BAD_STATE, BAD_INPUT = 1, 2


class Ledger(Binding):
    """The accounts of `count` episodes, and the space in which a step is worked out.

    Write `x`, `u` and `mask`, and call `take`; write `values`, and call `price`; write `q`, and
    call `settle`. The arrays are only ever written in place.
    """

    def __init__(self, problem: Problem, count: int) -> None:
        box = problem.system.inputs.bounding_box
        states, inputs = problem.system.state_dimension, box.dimension
        self.promise, self.slack, self.values, self.enough = (np.zeros(count) for _ in range(4))
        self.mask, self.ended, self.open, self.changed, self.waiting, self.alarm = (
            np.zeros(count, dtype=np.bool_) for _ in range(6)
        )
        self.steps, self.q = np.zeros(count, dtype=np.int64), np.zeros((count, 1))
        self.x, self.states = np.zeros((count, states)), np.zeros((count, states))
        self.u, self.inputs = np.zeros((count, inputs)), np.zeros((count, 1, inputs))
        self.before = np.ones((count, states + inputs + 1))  # The last step's [x, u, 1].
        self.is_masked = True  # Whether `mask` may leave a row out.
        self.is_unwatched = False  # Whether the monitor may have a transition still to see.
        self._limits, self._horizon = np.stack([box.low, box.high]), problem.task.horizon
        self._bind()

    def _bind(self) -> None:
        horizon = self._horizon
        given, work = (self.x, self.u, self._limits), (self.states, self.inputs)
        self.take = bound(_take, *given, self.mask, self.ended, *work, self.open, self.changed)
        self.price = bound(
            thresholds, self.values, self.slack, self.steps, horizon, self.open, self.enough
        )
        offer = (*work, self.q, self.values, self.enough, self.open, horizon)
        self.settle = bound(
            _settle, *offer, self.slack, self.steps, self.ended, self.before, self.waiting
        )


@kernel
def _take(
    x: Any,
    u: Any,
    limits: Any,
    mask: Any,
    ended: Any,
    states: Any,
    proposals: Any,
    open_: Any,
    changed: Any,
) -> int:
    """Copy the caller's arrays, with finite states and inputs within `limits`.

    A row is `open_` while it still needs a certified input.
    """
    found = 0
    for row in range(len(x)):
        open_[row], changed[row] = mask[row] and not ended[row], False
        for axis in range(x.shape[1]):
            is_finite = np.isfinite(x[row, axis])
            states[row, axis] = x[row, axis] if is_finite else 0.0
            if open_[row] and not is_finite:
                found |= BAD_STATE
        for axis in range(u.shape[1]):
            low, high, value = limits[0, axis], limits[1, axis], u[row, axis]
            if np.isfinite(value):
                proposals[row, 0, axis] = min(max(value, low), high)
            else:
                proposals[row, 0, axis] = low / 2 + high / 2
                found |= BAD_INPUT
            changed[row] |= mask[row] and proposals[row, 0, axis] != value
    return found


@kernel
def thresholds(values: Any, slack: Any, steps: Any, horizon: int, open_: Any, enough: Any) -> bool:
    """Fill `enough`. True if an open row's value is 0 or 1, so that its task may have ended."""
    may_have_ended = False
    for row in range(len(values)):
        enough[row] = values[row] - slack[row] / (horizon - steps[row]) if open_[row] else 0.0
        may_have_ended |= open_[row] and (values[row] <= 0.0 or values[row] >= 1.0)
    return may_have_ended


@kernel
def _settle(
    states: Any,
    inputs: Any,
    q: Any,
    values: Any,
    enough: Any,
    open_: Any,
    horizon: int,
    slack: Any,
    steps: Any,
    ended: Any,
    before: Any,
    waiting: Any,
) -> int:
    """Charge each open row whose input is allowed, and close it. Returns how many stay open."""
    refused, size = 0, states.shape[1]
    for row in range(len(states)):
        if not open_[row]:
            continue
        if not q[row, 0] >= enough[row]:
            refused += 1
            continue
        open_[row], waiting[row] = False, True
        slack[row] = max(slack[row] + (q[row, 0] - values[row]), 0.0)
        # The clock stops at the last step, which is the last that a proof can be asked about.
        if steps[row] + 1 < horizon:
            steps[row] += 1
        else:
            ended[row] = True
        for axis in range(size):
            before[row, axis] = states[row, axis]
        for axis in range(inputs.shape[2]):
            before[row, size + axis] = inputs[row, 0, axis]
    return refused
