"""The rule by which a method lets inputs pass. The shield knows nothing else about a method."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError
from shield.core.compiled import Binding


class Guard(Binding):
    """Keeps each episode's promise. It is made for one `Batch`, and reads its states and steps."""

    slack: Floats  # How far each row's bound lies above its promise.

    @abstractmethod
    def start(self, rows: Ints, probability: float) -> Floats:
        """Begin episodes in `rows`, whose tasks are undecided, and return their bounds.

        Each is promised its bound or `probability`, whichever is lower.
        """

    def set_slack(self, rows: Ints, bounds: Floats, probability: float) -> None:
        """For episodes that begin with these bounds."""
        self.slack[rows] = bounds - np.minimum(bounds, probability)

    def look_again(self, rows: Bools) -> None:
        """The model is in doubt, so replace what is kept for `rows`, where that loses no bound."""

    def has_bound(self, rows: Bools) -> Bools:
        """Those of `rows`, whose tasks are undecided, that `commit` would not end."""
        return rows

    @abstractmethod
    def margins(self, live: Bools, inputs: Floats) -> Floats:
        """For admissible `inputs`, (batch, count, m): not negative for each that would pass."""

    @abstractmethod
    def commit(self) -> None:
        """Settle the input of each pending row; where it is replaced, mark the row `changed`.

        A row whose task is decided, or whose bound has fallen to 0, is ended instead.
        """

    @abstractmethod
    def fallback(self, rows: Bools) -> Floats:
        """An input for each of `rows` that is sure to pass. Nothing moves."""

    @abstractmethod
    def afresh(
        self, states: Floats, steps: Ints, inputs: Floats, probability: float, hazards: Floats
    ) -> tuple[Bools, Floats]:
        """Decide as if cautious episodes began at these undecided states. Nothing moves.

        Returns which of them have a bound, and the inputs for those. Such a decision may be
        repeated for ever, so it must gamble with next to nothing.
        """

    def broken_limit(self, row: int, inputs: Floats) -> tuple[str, int] | None:
        """For an input that the row would refuse: the limit and how many steps ahead, if known."""
        return None

    @abstractmethod
    def headroom(self, states: Floats, steps: Ints, rows: Ints) -> Floats:
        """`Proof.headroom`, where each state is a successor in the episode that `rows` gives."""

    @abstractmethod
    def funnel(self, row: int) -> Floats:
        """For pictures: the boxes, (steps, side, n), in which a plan would keep the row's states
        from now on. There are none if the guard keeps no plan."""


def broken_certificate() -> InputError:
    return InputError("the certificate does not allow its own control: run verify on it")
