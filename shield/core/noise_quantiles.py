"""How far the noise reaches on each axis: what the monitor compares residuals with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import betainccinv, ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.proof import Evidence, Record
from shield.core.records import stored_array

# The chance that samples give tails that are too light, and so too many false alarms.
_RISK = 1e-3
_GAUSSIAN_LEVELS = np.array([4.0**-power for power in range(1, 21)])


@dataclass(frozen=True, eq=False)
class NoiseQuantiles:
    """On axis `i` the noise is below `low[i, j]`, or above `high[i, j]`, each with probability at
    most `levels[j]`. The levels fall."""

    levels: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, evidence: Evidence) -> NoiseQuantiles:
        if isinstance(evidence, Gaussian):
            reach = evidence.deviation[:, None] * -ndtri(_GAUSSIAN_LEVELS)
            mean = evidence.mean[:, None]
            return cls(_GAUSSIAN_LEVELS.copy(), mean - reach, mean + reach)
        count, dimension = evidence.shape
        ranks = 2 ** np.arange(max(count // 4, 1).bit_length())[::-1]
        levels = betainccinv(ranks, count + 1 - ranks, _RISK / (2 * dimension * len(ranks)))
        ordered = np.sort(evidence.T, axis=1)
        return cls(levels, ordered.take(ranks - 1, axis=1), ordered.take(count - ranks, axis=1))

    def record(self) -> Record:
        return {"levels": self.levels, "low": self.low, "high": self.high}

    @classmethod
    def from_record(cls, record: Record) -> NoiseQuantiles:
        levels = stored_array(record, "levels", np.float64, (None,), (1e-300, 1))
        low = stored_array(record, "low", np.float64, (None, len(levels)))
        if not low.size:
            raise InputError("the noise's tails are missing")
        return cls(levels, low, stored_array(record, "high", np.float64, low.shape))
