"""Successors of a cell are the same at every step, so those that are dear to enclose are kept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.limits import memory_budget
from shield.core.grid import Grid
from shield.methods.setvalued.candidate_inputs import CandidateInputs

_WORTHWHILE = 150  # The work of one enclosure.
_BYTES, _SPARE_SLOTS = 2e8, 24


class EnclosureCache(NamedTuple):
    slots: Ints  # For each input; or empty, to keep nothing. Inputs may share a slot.
    owners: NDArray[np.uint16]  # (cell, slot): one more than the input that is kept there, or 0.
    successors: Floats  # (cell, slot, side, axis). The first is NaN if they may be undefined.

    @classmethod
    def of(cls, grid: Grid, candidates: CandidateInputs, price: int) -> EnclosureCache:
        count, coarse, axes = len(candidates.inputs), candidates.coarse, len(grid.shape)
        fitting = int(min(_BYTES, memory_budget() / 4) / (grid.size * (16 * axes + 2)))
        width = min(count, len(coarse) + _SPARE_SLOTS, fitting) * (price >= _WORTHWHILE)
        slots = np.zeros(count * (width > 0), dtype=np.int64)
        if width:
            # The coarse inputs are tried again and again, so they get slots of their own first.
            own = min(len(coarse), width - 1)
            others = np.setdiff1d(np.arange(count), coarse[:own])
            slots[coarse[:own]] = np.arange(own)
            slots[others] = own + np.arange(len(others)) % (width - own)
        owners = np.zeros((grid.size, width), dtype=np.uint16)
        return cls(slots, owners, np.empty((grid.size, width, 2, axes)))
