"""The noise as the kernels see it: a short list of boxes, each with a mass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.methods.setvalued.gaussian import GaussianPieces
from shield.methods.setvalued.tree import SampleTree

# Values and masses are whole multiples of these fractions, so sums are exact in 64 bits.
VALUE_BITS, MASS_BITS = 30, 32
ONE = 1 << VALUE_BITS

Source = SampleTree | GaussianPieces
_SOURCES: dict[str, type[Source]] = {"samples": SampleTree, "gaussian": GaussianPieces}


def whole_masses(masses: Floats) -> Ints:
    return np.floor(masses * 2**MASS_BITS).astype(np.int64)


@dataclass(frozen=True, eq=False)
class NoiseBoxes:
    """Boxes with `E[f(noise)] >= Σ mass · min of f over the box`, for every `f >= 0`.

    Box `groups[i]` holds the source's box `i` and takes over its mass; -1 gives that mass up.
    """

    low: Floats
    high: Floats
    masses: Ints  # In units of 2^-MASS_BITS, heaviest first.
    groups: Ints
    source: Source

    @classmethod
    def of(cls, source: Source, resolution: Floats, into: Ints | None = None) -> NoiseBoxes:
        """Merge each box `into` a larger one, then those whose sides agree within `resolution`."""
        masses = whole_masses(source.masses())
        kept = np.flatnonzero(masses > 0) if masses.any() else np.zeros(1, dtype=np.int64)
        larger = kept if into is None else into[kept]
        low, high = source.low[larger], source.high[larger]
        origin = (low + high)[masses[kept].argmax()] / 2
        keys = np.round((np.hstack([low, high]) - np.tile(origin, 2)) / np.tile(resolution, 2))
        alike = np.unique(keys + 0.0, axis=0, return_inverse=True)[1].ravel()
        totals = np.zeros(alike.max() + 1, dtype=np.int64)
        np.add.at(totals, alike, masses[kept])
        order = np.argsort(-totals, kind="stable")
        groups = np.full(len(masses), -1)
        groups[kept] = np.argsort(order)[alike]
        merged_low = np.full((len(totals), low.shape[1]), np.inf)
        merged_high = -merged_low
        np.minimum.at(merged_low, groups[kept], low)
        np.maximum.at(merged_high, groups[kept], high)
        return cls(merged_low, merged_high, totals[order], groups, source)

    @property
    def risk(self) -> float:
        return self.source.risk

    @property
    def boxes(self) -> int:
        return len(self.masses)

    @property
    def lost(self) -> float:
        """The mass in no box, which counts as failure."""
        return 1 - int(self.masses.sum()) / 2**MASS_BITS

    def record(self) -> Record:
        boxes = {"kind": "boxes", "low": self.low, "high": self.high, "masses": self.masses}
        return {**boxes, "groups": self.groups, "source": self.source.record()}

    @classmethod
    def from_record(cls, record: Record, dimension: int) -> NoiseBoxes:
        masses = stored_array(record, "masses", np.int64, (None,), (0, 2**MASS_BITS))
        low, high = (
            stored_array(record, side, np.float64, (len(masses), dimension))
            for side in ("low", "high")
        )
        if not len(masses) or masses.sum() > 2**MASS_BITS or (low > high).any():
            raise InputError(
                "noise boxes must not be empty, nor their masses add up to more than 1"
            )
        origin = record.get("source")
        if not isinstance(origin, dict) or str(origin.get("kind")) not in _SOURCES:
            raise InputError("the noise boxes come from an unknown kind of source")
        source = _SOURCES[origin["kind"]].from_record(origin, dimension)
        groups = stored_array(record, "groups", np.int64, (len(source.low),), (-1, len(masses) - 1))
        return cls(low, high, masses, groups, source)
