"""Which cells of a grid's axis an interval meets, where the axis may wrap round."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from shield.verify.geometry import ROUNDING


@dataclass(frozen=True)
class Axis:
    """A point on an edge is in the cell above or, if `is_closed`, in either."""

    edges: Floats
    is_closed: bool = False
    period: tuple[float, float] | None = None

    @classmethod
    def all_of(cls, problem: Problem, edges: list[Floats]) -> list[Axis]:
        periods = {axis: (low, high) for axis, low, high in problem.system.periods}
        is_closed = not problem.system.is_linear
        return [cls(own, is_closed, periods.get(axis)) for axis, own in enumerate(edges)]

    def unrolled(self, values: Any, axis: int) -> Any:
        """`values` as `span` indexes them: with a second turn after the first."""
        if self.period is None:
            return values
        first, last = self._cells(*self.period)
        return values.take(np.r_[: last + 1, first : last + 1], axis)

    def span(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """The first and the last cell that each interval meets."""
        if self.period is None:
            return self._cells(low, high)
        (start, end), (bottom, top) = self.period, self._cells(*self.period)
        is_outside = (low < start) | (high > end)
        pad = is_outside * ROUNDING * (np.abs(low) + np.abs(high) + abs(start) + abs(end))
        shift = is_outside * (low - pad - start) // (end - start) * (end - start)
        low, high = np.clip(low - pad - shift, start, end), high + pad - shift
        first, last = self._cells(low, np.minimum(high, end))
        beyond = self._cells(start, np.clip(high - (end - start), start, end))[1]
        return first, np.where(high > end, top + 1 + beyond - bottom, last)

    def _cells(self, low: Any, high: Any) -> tuple[Any, Any]:
        inner = self.edges[1:-1]
        first, last = np.digitize(low, inner), np.digitize(high, inner)
        if self.is_closed:
            below = np.digitize(high, inner, right=True)
            last = np.where((low < high) | (high == inner[-1]), below, last)
        return np.minimum(first, last), last
