"""A log's steps, with what its file says of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints


class Ticks(NamedTuple):
    """How long steps took, by the log's finest clock."""

    name: str
    lengths: Floats
    unit: float | None  # In seconds, if the file says.
    is_guess: bool  # Whether only its values say that the column is a clock.
    runs: int  # How many unbroken stretches the steps form.
    has_gaps: bool


class Steps(NamedTuple):
    states: Floats
    inputs: Floats
    successors: Floats
    rows: Ints | None = None  # Where each step starts, counting the file's samples from 1.
    is_last: Bools | None = None  # Whether the file shows that no step is lost just after it.
    ticks: Ticks | None = None
    headings: tuple[str, ...] = ()  # Of the states and then the inputs.

    def part(self, kept: Bools | Ints) -> Steps:
        return self._replace(
            states=self.states[kept],
            inputs=self.inputs[kept],
            successors=self.successors[kept],
            rows=None if self.rows is None else self.rows[kept],
            is_last=None if self.is_last is None else self.is_last[kept],
        )

    def place_of(self, step: int) -> str:
        if self.rows is None:
            return f"step {step:,} (counting from 0)"
        return f"the step from row {self.rows[step]:,} of the data"

    def goes_on(self) -> Bools:
        """Whether each step but the last leads to the start of the next."""
        return np.asarray((self.successors[:-1] == self.states[1:]).all(axis=1))

    def is_lone(self) -> Bools:
        """Whether each step stands still, at a state that no other leads to or from."""
        still = np.asarray((self.states == self.successors).all(axis=1))
        if still.any():
            visited = np.vstack([self.states[~still], self.successors[~still]])
            still[still] = ~np.isin(keys_of(self.states[still]), keys_of(visited))
        return still


def keys_of(rows: Floats) -> Ints:
    """A hash of each row."""
    bits = np.ascontiguousarray(rows + 0.0).view(np.int64)
    factors = np.random.default_rng(0).integers(2**62, size=rows.shape[1]) | 1
    return np.asarray((bits ^ (bits >> 29)) @ factors)
