"""A tighter use of a sample tree, for noise that is wide: bound each cut's share from both sides.

A cover sends the mass that it cannot place to the worst point of a large box. Here it goes only to
the worse of two halves: if the lower half's share of a node is between `a` and `1 - b`,

    E[f | node] >= a · E[f | lower] + b · E[f | upper] + (1 - a - b) · the smaller of the two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_envs.support.arrays import Ints
from safe_envs.support.errors import InputError
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.methods.setvalued.noise_boxes import MASS_BITS, NoiseBoxes
from shield.methods.setvalued.tree import SampleTree


@dataclass(frozen=True, eq=False)
class SplitShares:
    """`shares[i]` is at most node `i`'s share of its parent's mass, or of 1 for the root."""

    shares: Ints  # In units of 2^-MASS_BITS.
    source: SampleTree
    beside: NoiseBoxes  # Of the same noise, and tighter in the tails. The better bound is used.

    @property
    def risk(self) -> float:
        """The two trees have one root, whose claim counts once."""
        return self.source.risk - float(self.source.risks[0]) + self.beside.risk

    @property
    def boxes(self) -> int:
        return int(self.source.is_leaf.sum()) + self.beside.boxes

    def order(self) -> Ints:
        """The nodes, each after its lower and then its upper half."""
        lower = {int(self.source.parents[node]): node for node in range(1, len(self.shares), 2)}
        order, waiting = [], [0]
        while waiting:
            order.append(node := waiting.pop())
            waiting += [lower[node], lower[node] + 1] if node in lower else []
        return np.array(order[::-1])

    def record(self) -> Record:
        inner = {"source": self.source.record(), "beside": self.beside.record()}
        return {"kind": "halves", "shares": self.shares, **inner}

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> SplitShares:
        source = record.get("source")
        tree = SampleTree.from_record(source if isinstance(source, dict) else {}, dimension)
        shares = stored_array(record, "shares", np.int64, tree.blocks.shape, (0, 2**MASS_BITS))
        if (shares[1::2] + shares[2::2] > 2**MASS_BITS).any():
            raise InputError("the shares of a noise box's halves add up to more than 1")
        return cls(shares, tree, NoiseBoxes.from_record(record.get("beside", {}), dimension))
