"""The layouts that a shield is given, and its watch on what the proof assumes of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.hazards import Hazards
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError
from shield.core.batch import Batch
from shield.core.compiled import Binding, bind_arguments, inner, lean_kernel
from shield.plans.hazards import HazardLimits

HARMED, JUMPED = 1, 2  # Bits of what `HazardWatch.inspect` returns.


class _Seen(NamedTuple):
    """One row for each episode."""

    centres: Floats  # The last that were given for keeps.
    before: Floats  # Those of the last decided step, or else of the reset.
    is_stale: Bools  # They may have moved since they were given.
    is_fresh: Bools  # No step has been decided since the reset.
    harmed: Bools
    alarm: Bools


class HazardWatch(Binding):
    def __init__(
        self, hazards: Hazards, rows: tuple[int, ...], batch: Batch, is_fresh: Bools, alarm: Bools
    ) -> None:
        """`rows` is the shape of the caller's batch, which is () for one episode."""
        self._hazards, self._rows, self._batch = hazards, rows, batch
        is_stale, harmed = np.zeros((2, len(alarm)), dtype=np.bool_)
        centres, before = batch.hazards.copy(), batch.hazards.copy()
        self.seen = _Seen(centres, before, is_stale, is_fresh, harmed, alarm)
        self._bind()

    def _bind(self) -> None:
        arguments = HazardLimits.of(self._hazards), self.seen, self._batch
        self.inspect = bind_arguments(_inspect, *arguments, False)
        self.inspect_and_step = bind_arguments(_inspect, *arguments, True)

    def load(self, given: ArrayLike | None) -> None:
        """Write centres to the batch: those given, or else the last ones while they still hold."""
        batch = self._batch
        if given is not None:
            batch.hazards[...] = self._hazards.centres_from(given, self._rows)
        elif np.count_nonzero(self.seen.is_stale & batch.mask):
            raise InputError("the hazards move, so each step needs hazards=, their centres now")
        else:
            batch.hazards[...] = self.seen.centres

    def start(self) -> None:
        rows, seen = self._batch.mask, self.seen
        seen.before[rows] = self._batch.hazards[rows]
        self.inspect()

    def has_changed(self) -> Bools:
        return np.asarray((self._batch.hazards != self.seen.before).any(axis=(1, 2)))


@lean_kernel
def _inspect(limits: HazardLimits, seen: _Seen, batch: Batch, is_step: bool) -> int:
    """Keep the centres of the mask's rows, mark the rows that they harm, and raise the alarm where
    one has come too far."""
    found = 0
    for row in range(len(batch.mask)):
        if not batch.mask[row]:
            continue
        centres, before = batch.hazards[row], seen.before[row]
        seen.harmed[row] = _harms(limits, centres, batch.x[row])
        if seen.harmed[row]:
            found |= HARMED
        is_watched = not (seen.is_fresh[row] or seen.alarm[row])
        if is_watched and _has_jumped(centres, before, limits.speed):
            seen.alarm[row] = True
            found |= JUMPED
        seen.is_stale[row] = is_step and limits.speed > 0
        for hazard in range(len(centres)):
            for column in range(centres.shape[1]):
                seen.centres[row, hazard, column] = centres[hazard, column]
                if is_step:
                    before[hazard, column] = centres[hazard, column]
    return found


@inner
def _harms(limits: HazardLimits, centres: Floats, state: Floats) -> bool:
    """`Hazards.harms`."""
    is_harmless = limits.harmless.shape[1] > 0
    for axis in range(limits.harmless.shape[1]):
        is_harmless &= limits.harmless[0, axis] <= state[axis] <= limits.harmless[1, axis]
    for hazard in range(0 if is_harmless else len(centres)):
        square = 0.0
        for column in range(len(limits.axes)):
            square += (centres[hazard, column] - state[limits.axes[column]]) ** 2
        if np.sqrt(square) < limits.radius:
            return True
    return False


@inner
def _has_jumped(centres: Floats, before: Floats, speed: float) -> bool:
    """Whether some centre is beyond the reach of all the earlier ones. The proof needs no more, so
    the rows may change their order, and hazards may vanish."""
    for hazard in range(len(centres)):
        is_explained = False
        for column in range(centres.shape[1]):
            is_explained |= np.isinf(centres[hazard, column])
        for turn in range(len(before)):
            if is_explained:
                break
            other, square = (hazard + turn) % len(before), 0.0
            for column in range(centres.shape[1]):
                square += (centres[hazard, column] - before[other, column]) ** 2
            is_explained = square <= speed * speed
        if not is_explained:
            return True
    return False
