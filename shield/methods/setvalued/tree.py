"""Boxes whose mass is bounded from samples of any distribution (Tukey's equivalent blocks)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_count
from shield.core.proof import Record
from shield.core.records import stored_array, stored_fields
from shield.methods.setvalued.cuts import CutPlan

_LAYOUT = {"low": "finite nodes n", "high": "finite nodes n", "risks": "probability nodes"}


@dataclass(frozen=True, eq=False)
class SampleTree:
    """Nested closed boxes. Node `i` is made of `blocks[i]` of the `count + 1` blocks.

    Its mass is then a `Beta(blocks[i], count + 1 - blocks[i])` variable, and its share of its
    parent's mass is a `Beta(blocks[i], its sibling's blocks)` one. A tree is used through `masses`
    or through `shares`, never both: each claims the `risks[i]` quantile for node `i`. Nodes
    `2j + 1` and `2j + 2` are the halves of an earlier node.
    """

    count: int
    low: Floats
    high: Floats
    blocks: Ints
    parents: Ints
    risks: Floats

    @classmethod
    def grow(cls, samples: Floats, plan: CutPlan, risks: Floats) -> SampleTree:
        count, dimension = samples.shape
        low, high = np.empty((2, len(plan.blocks), dimension))
        # Ties are broken by position, so the positions must say nothing about the values.
        inside = np.take(samples.T, np.random.default_rng(0).permutation(count), axis=1)
        for axis in range(dimension):
            _, low[0, axis], inside = _split(inside, axis, 1)
            inside, high[0, axis], _ = _split(inside, axis, inside.shape[1])
        held = {0: inside}
        for index, (node, axis, below) in enumerate(plan.cuts):
            lower, upper = 2 * index + 1, 2 * index + 2
            held[lower], at, held[upper] = _split(held.pop(node), axis, below)
            low[[lower, upper]], high[[lower, upper]] = low[node], high[node]
            high[lower, axis] = low[upper, axis] = at
        return cls(count, low, high, np.array(plan.blocks), np.array(plan.parents), risks)

    @property
    def risk(self) -> float:
        return float(self.risks.sum())

    @property
    def is_leaf(self) -> Bools:
        return ~np.isin(np.arange(len(self.blocks)), self.parents)

    def masses(self) -> Floats:
        """What each node holds beyond what its children do."""
        bounds = _quantiles(self.blocks, self.count + 1 - self.blocks, self.risks)
        of_children = np.zeros(len(bounds))
        for node in range(len(bounds) - 1, -1, -1):
            bounds[node] = max(bounds[node], of_children[node])
            if node:
                of_children[self.parents[node]] += bounds[node]
        return np.asarray(bounds - of_children)

    def shares(self) -> Floats:
        """What each node holds of its parent's mass, and the root of all mass."""
        whole = np.append(self.count + 1, self.blocks[self.parents[1:]])
        return _quantiles(self.blocks, whole - self.blocks, self.risks)

    def record(self) -> Record:
        boxes = {"kind": "samples", "count": self.count, "low": self.low, "high": self.high}
        return {**boxes, "blocks": self.blocks, "parents": self.parents, "risks": self.risks}

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> SampleTree:
        count = as_count(record.get("count"), "count", most=2**53)
        blocks = stored_array(record, "blocks", np.int64, (None,), (1, count))
        nodes = as_count(len(blocks), "the number of nodes")
        parents = stored_array(record, "parents", np.int64, (nodes,), (-1, nodes - 1))
        halved = parents[1::2].tolist()
        is_paired = halved == parents[2::2].tolist() and len(set(halved)) == len(halved)
        if not is_paired or (parents >= np.arange(nodes)).any() or -1 in halved:
            raise InputError("the noise boxes do not form a tree")
        fields = stored_fields(record, _LAYOUT, {"nodes": nodes, "n": dimension})
        return cls(count, blocks=blocks, parents=parents, **fields)


def _split(columns: Floats, axis: int, rank: int) -> tuple[Floats, Any, Floats]:
    """The samples before the one of this rank (from 1), its value, and the samples after it."""
    values = columns[axis]
    at = np.partition(values, rank - 1)[rank - 1]
    before, after = values < at, values > at
    tied = np.flatnonzero(values == at)
    own = rank - 1 - np.count_nonzero(before)
    before[tied[:own]] = True
    after[tied[own + 1 :]] = True
    return np.compress(before, columns, axis=1), at, np.compress(after, columns, axis=1)


def _quantiles(inside: Ints, outside: Ints, risks: Floats) -> Floats:
    return np.asarray(np.maximum(np.nan_to_num(betaincinv(inside, outside, risks)) - 1e-12, 0.0))
