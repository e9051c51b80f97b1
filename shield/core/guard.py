"""The rule by which a method lets inputs pass. The shield knows nothing else about a method."""

from __future__ import annotations

from typing import Protocol

from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError


class Guard(Protocol):
    """Keeps each episode's promise. It is made for one `Batch`, and reads its states and steps."""

    def start(self, rows: Ints, probability: float) -> Floats:
        """Begin episodes in `rows`, whose tasks are undecided, and return their bounds.

        Each is promised its bound or `probability`, whichever is lower.
        """

    @property
    def slack(self) -> Floats:
        """How far each row's bound lies above its promise."""

    def margins(self, live: Bools, inputs: Floats) -> Floats:
        """For admissible `inputs`, (batch, count, m): not negative for each that would pass."""

    def commit(self) -> None:
        """Settle the input of each pending row; where it is replaced, mark the row `changed`.

        A row whose task is decided is ended instead, by `Batch.end_decided`.
        """

    def fallback(self, rows: Bools) -> Floats:
        """An input for each of `rows` that is sure to pass. Nothing moves."""

    def funnel(self, row: int) -> Floats:
        """For pictures: the boxes, (steps, side, n), in which a plan would keep the row's states
        from now on. There are none if the guard keeps no plan."""


def broken_certificate() -> InputError:
    return InputError("the certificate does not allow its own control: run verify on it")
