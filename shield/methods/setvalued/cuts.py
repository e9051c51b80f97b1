"""Where to cut the noise. It depends on the number of samples, never on their values."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

_SMALLEST = 4  # Blocks in a part that halving makes.
_NORMAL = NormalDist()


class Cut(NamedTuple):
    """Split a node along `axis`, with `below` of its blocks on the lower side."""

    node: int
    axis: int
    below: int


class CutPlan:
    """A binary tree over `blocks` blocks. Cut `i` makes nodes `2i + 1` (lower) and `2i + 2`.

    If `first` is not 0, slabs are peeled off each face, from `first` blocks up and each `growth`
    times as heavy as the last, so that few nodes resolve the tails. Then come `halvings` cuts,
    each of the node whose mass times width would be greatest if the noise were Gaussian. Such a
    cut lies the share `centring` of the way from the node's median to its middle.
    """

    def __init__(
        self,
        blocks: int,
        axes: Sequence[int],
        halvings: int,
        first: int = 0,
        growth: float = 0,
        centring: float = 0.5,
    ) -> None:
        self.blocks, self._centring = [blocks], centring
        self.cuts: list[Cut] = []
        self._quantiles = [dict.fromkeys(axes, (1 / (blocks + 2), 1 - 1 / (blocks + 2)))]
        core, slabs, slab = 0, [], float(first)
        while 0 < slab * 2 * len(axes) <= self.blocks[core] / 2:
            for axis in axes:
                lower, core = self._cut(Cut(core, axis, int(slab)))
                core, upper = self._cut(Cut(core, axis, self.blocks[core] - int(slab)))
                slabs += [lower, upper]
            slab *= growth
        self._peelings = len(self.cuts)
        waiting: list[tuple[float, Cut]] = []
        fresh = [*slabs, core] if axes else []
        for _ in range(halvings):
            for node in fresh:
                if self.blocks[node] >= 2 * _SMALLEST:
                    heapq.heappush(waiting, self._halving(node))
            fresh = self._cut(heapq.heappop(waiting)[1]) if waiting else []

    def _halving(self, node: int) -> tuple[float, Cut]:
        """The node's place in the queue, and a cut between its median and its middle."""
        size, quantiles = self.blocks[node], self._quantiles[node]
        sides = {axis: [_NORMAL.inv_cdf(end) for end in ends] for axis, ends in quantiles.items()}
        axis = max(sides, key=lambda each: sides[each][1] - sides[each][0])
        (start, stop), (low, high) = quantiles[axis], sides[axis]
        middle = (_NORMAL.cdf((low + high) / 2) - start) / (stop - start)
        share = self._centring * middle + (1 - self._centring) / 2
        below = min(max(round(size * share), _SMALLEST), size - _SMALLEST)
        return -size * (high - low), Cut(node, axis, below)

    def _cut(self, cut: Cut) -> list[int]:
        size, quantiles = self.blocks[cut.node], self._quantiles[cut.node]
        start, stop = quantiles[cut.axis]
        at = start + (stop - start) * cut.below / size
        self.cuts.append(cut)
        self.blocks += [cut.below, size - cut.below]
        self._quantiles += [{**quantiles, cut.axis: ends} for ends in ((start, at), (at, stop))]
        return [len(self.blocks) - 2, len(self.blocks) - 1]

    def coarsened(self, halvings: int) -> list[int]:
        """For each node, the one that stands for it in the plan with fewer `halvings`."""
        stands_for = list(range(1 + 2 * min(self._peelings + halvings, len(self.cuts))))
        for cut in self.cuts[self._peelings + halvings :]:
            stands_for += [stands_for[cut.node]] * 2
        return stands_for

    @property
    def parents(self) -> list[int]:
        """Each node's parent; -1 for the root."""
        return [-1, *(cut.node for cut in self.cuts for _ in range(2))]
