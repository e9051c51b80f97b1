"""How each row's error answers a push that lies some steps back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_envs.support.arrays import Floats
from shield.methods.funnel.loop import ErrorLoop
from shield.methods.funnel.model import ErrorModel

_DIED_OUT = 1e-10
_MOST_NUMBERS = 2**22  # In the responses of an endless task.
PADDING = 1 + 1e-6  # For rounding in long sums and products.


@dataclass(frozen=True, eq=False)
class Responses:
    """`lags[j] = G Φ^j`, for the rows `G` and the closed loop `Φ` under one gain.

    They stop at the horizon, or once they have died out. Over all later lags together, a row's
    answer to pushes of at most `scale` on each axis is then at most its `leftover`.

    `of` gives the answers to a push on the plant. `whole` has those to any state of the `loop`.
    """

    lags: Floats
    leftover: Floats
    scale: Floats
    loop: ErrorLoop
    source: Responses | None = None

    @classmethod
    def of(cls, model: ErrorModel, gain: Floats, at_least: int) -> Responses:
        task, loop = model.problem.task, ErrorLoop.of(model, gain)
        most = max(_MOST_NUMBERS // loop.rows.size, at_least) if task.endless else task.horizon
        lags, power, shrink, scale = loop.rows[None], loop.step, np.inf, loop.scale
        while len(lags) <= most and (len(lags) <= at_least or not shrink <= _DIED_OUT):
            lags, power = np.concatenate([lags, lags @ power]), power @ power
            shrink = float((np.abs(power) @ scale / scale).max())
        if task.endless:
            # Each further run of as many lags is `shrink` times the one before, at most.
            later = shrink / (1 - shrink) if shrink < 0.9 else np.inf
            leftover = later * (np.abs(lags) @ scale).sum(axis=0)
        else:
            lags = lags[: task.horizon + 1]
            later = (task.horizon + 1 - len(lags)) * min(shrink, 1.0)
            leftover = later * (np.abs(lags) @ scale).max(axis=0)
        whole = cls(lags, leftover, scale, loop)
        return whole.through(loop.plant, model.problem.domain.radius) if loop.start.size else whole

    @property
    def whole(self) -> Responses:
        return self.source or self

    def through(self, entry: Floats, scale: Floats) -> Responses:
        """The answers to pushes that enter the loop by `entry`, and are measured in `scale`."""
        whole = self.whole
        leftover = whole.beyond(np.abs(entry) @ scale)
        return replace(whole, lags=whole.lags @ entry, leftover=leftover, scale=scale, source=whole)

    def sums(self, directions: Floats) -> Floats:
        """`Σ_{j<t} Σ_columns |G Φ^j directions|`; see `accumulated`."""
        return self.accumulated(np.abs(self.lags @ directions).sum(2), np.abs(directions).sum(1))

    def accumulated(self, each: Floats, size: Floats) -> Floats:
        """The sums of `each` lag before `t`, for each `t` to `len(lags)`; then over all lags.

        `size` bounds, on each axis, the pushes that `each` is the answer to.
        """
        sums = np.concatenate([np.zeros((1, *each.shape[1:])), each.cumsum(axis=0)])
        return np.concatenate([sums, [sums[-1] + self.beyond(size)]])

    def beyond(self, size: Floats) -> Floats:
        return np.asarray(self.leftover * (size / self.scale).max())

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.abs(self.whole.lags).max() < 1e100 and np.isfinite(self.leftover).all())


def bounded_margins(model: ErrorModel, responses: Responses) -> Floats:
    """(lags, side, rows): how far the disturbance and the `pushes` take each row down and up."""
    disturbance, lags = model.problem.system.disturbance, responses.lags
    width = 2 * disturbance.bounding_box.radius
    margins = np.repeat(responses.whole.sums(responses.loop.pushes)[:, None], 2, axis=1)
    if width.any():
        for side, sign in enumerate((-1, 1)):
            reach = disturbance.support(sign * lags) - sign * lags @ disturbance.centre
            margins[:, side] += responses.accumulated(np.maximum(reach, 0.0), width)
    return margins


def in_blocks(each: Floats, block: int, count: int) -> Floats:
    """For `d` up to `count`, the most that `each` lag sums to over a block that is `d` back.

    Block 0 is the one under way, of which `block - 1` steps at most have been taken.
    """
    length = (count + 1) * block
    padded = np.zeros((block + length, *each.shape[1:]))
    padded[block : block + min(len(each), length)] = each[:length]
    windows = np.lib.stride_tricks.sliding_window_view(padded, block, axis=0).sum(axis=-1)
    return np.asarray(windows[:length].reshape(count + 1, block, *each.shape[1:]).max(axis=1))
