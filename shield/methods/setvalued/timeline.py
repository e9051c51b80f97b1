"""Which table serves which step, where values have settled and one table serves many."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.methods.setvalued.noise_boxes import MASS_BITS

WHOLE = 1 << MASS_BITS
_UNDERFLOW = 1e-280


@dataclass(frozen=True, eq=False)
class Timeline:
    """Row `r` of the tables serves `repeats[r]` steps in turn, and the last row the horizon.

    Under its policy, `ratios[r] / WHOLE` times a row is at most the Q of whichever row comes next.
    So V is the row times the product of the ratios of the steps that are left.
    """

    repeats: Ints
    ratios: Ints

    @cached_property
    def rows(self) -> Ints:
        """For each step, the horizon too."""
        return np.append(np.repeat(np.arange(len(self.repeats)), self.repeats), len(self.repeats))

    @cached_property
    def scales(self) -> Floats:
        """What takes a row to V at each step. Once below 1, it gives up more than Q's scale."""
        ratios = np.append(self.ratios[self.rows[:-1]] / WHOLE, 1.0)[::-1]
        ratios[np.minimum.accumulate(ratios) < 1] *= 1 - 2.0**-48
        scales = ratios.cumprod()[::-1]
        return np.where(scales < _UNDERFLOW, 0.0, scales)

    @cached_property
    def q_scales(self) -> Floats:
        """The next step's scale, less what products with it may be rounded by."""
        following = self.scales[1:]
        return np.where(following < 1, following * (1 - 2.0**-50), 1.0)

    def unscaled(self, q: Floats, steps: Ints) -> Floats:
        """What a row's Q must reach, if Q at these steps is to reach `q`."""
        scales = self.q_scales[steps]
        return np.asarray(q / np.maximum(scales, _UNDERFLOW / 2) * (1 + (scales < 1) * 2.0**-51))

    def record(self) -> Record:
        return {"repeats": self.repeats, "ratios": self.ratios}

    @classmethod
    def from_record(cls, record: Record, horizon: int) -> Timeline:
        repeats = stored_array(record, "repeats", np.int64, (None,), (1, horizon))
        if repeats.sum() != horizon:
            raise InputError(f"the tables serve {repeats.sum()} steps, expected {horizon}")
        return cls(repeats, stored_array(record, "ratios", np.int64, repeats.shape, (0, WHOLE)))
