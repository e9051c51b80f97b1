"""Changing shields between episodes, in a batch whose episodes end at different times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safe_envs.support.arrays import Bools, Floats
from shield.runtime.shield import Decision, Shield

Step = tuple[Floats, Floats, Floats]  # States, inputs and successors.


class Relay:
    """Stands in for a batch's `Shield`. An episode stays with the shield that it began under.

    Args:
        first: The shield to begin with.
        note: Takes each step of the batch, once all its successors are known.
        renew: Asked whenever episodes begin: a shield to take over, or None.
    """

    def __init__(
        self, first: Shield, note: Callable[[Step], None], renew: Callable[[], Shield | None]
    ) -> None:
        self._newest, self._note, self._renew = first, note, renew
        self._rows: dict[Shield, Bools] = {}
        self._step: Step | None = None
        self._moved: Bools = np.zeros(0, dtype=np.bool_)
        self._unseen = self._moved

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("promise", "first_promise", "status", "estimate", "slack", "alarm", "step"):
            return self._merged(lambda shield: getattr(shield, name))
        return getattr(self._newest, name)

    def reset(self, x0: Floats, mask: Bools | None = None, *, hazards: Floats | None = None) -> Any:
        rows = np.ones(len(x0), dtype=np.bool_) if mask is None else mask
        self._newest = newest = self._renew() or self._newest
        if newest in self._rows:
            newest.reset(x0, rows, hazards=hazards)
        else:
            # A shield must first be reset in all rows, and only these are at their starts.
            starts = np.where(rows, np.arange(len(rows)), rows.argmax())
            newest.reset(x0[starts], hazards=None if hazards is None else hazards[starts])
        left = {shield: own & ~rows for shield, own in self._rows.items()}
        left[newest] = left.get(newest, rows) | rows
        self._rows = {shield: own for shield, own in left.items() if own.any()}
        return self.promise

    def filter(self, x: Floats, u: Floats, mask: Bools) -> Decision:
        if self._step is not None and not self._unseen.any():
            states, inputs, successors = (each[self._moved] for each in self._step)
            self._note((states, inputs, successors))
        decisions = {shield: shield.filter(x, u, rows) for shield, rows in self._within(mask)}
        inputs = self._merged(lambda shield: decisions[shield].input)
        self._step = x.copy(), inputs.copy(), x.copy()
        self._moved = self._unseen = mask.copy()
        return Decision(inputs, self._merged(lambda shield: decisions[shield].intervened))

    def observe(
        self, x: Floats, mask: Bools | None = None, *, hazards: Floats | None = None
    ) -> None:
        seen = np.ones(len(x), dtype=np.bool_) if mask is None else mask
        for shield, rows in self._within(seen):
            shield.observe(x, rows, hazards=hazards)
        if self._step is not None:
            np.copyto(self._step[2], x, where=(seen & self._unseen)[:, None])
            self._unseen = self._unseen & ~seen

    def margins(self, x: Floats, inputs: Floats, mask: Bools | None = None) -> Any:
        return self._merged(lambda shield: shield.margins(x, inputs, self._own(shield, mask)))

    def certified_input(self, x: Floats, mask: Bools | None = None) -> Any:
        return self._merged(lambda shield: shield.certified_input(x, self._own(shield, mask)))

    def explain(self, x: Floats, u: Floats, mask: Bools | None = None) -> Any:
        return self._merged(lambda shield: np.array(shield.explain(x, u, self._own(shield, mask))))

    def _own(self, shield: Shield, mask: Bools | None) -> Bools:
        return self._rows[shield] if mask is None else self._rows[shield] & mask

    def _within(self, mask: Bools) -> Iterator[tuple[Shield, Bools]]:
        return ((shield, own & mask) for shield, own in self._rows.items())

    def _merged(self, ask: Callable[[Shield], Any]) -> Any:
        """Each row's answer from its own shield."""
        (first, _), *others = self._rows.items()
        result = np.array(ask(first))
        for shield, rows in others:
            result[rows] = ask(shield)[rows]
        return result
