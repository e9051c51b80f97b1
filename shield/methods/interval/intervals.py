"""From counts to probability intervals that all hold together, but for a chance `risk`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints, Ints32
from shield.methods.interval.abstraction import Abstraction
from shield.methods.interval.counting import count_samples
from shield.methods.interval.merging import Merged

_OUTWARDS = 1e-10  # Covers the error of the special functions.


class Transitions(NamedTuple):
    """Action `a` has the entries `starts[a] : starts[a + 1]`, in whichever cell it is taken."""

    starts: Ints
    states: Ints32
    lower: Floats
    upper: Floats


def transitions(abstraction: Abstraction, noise: Merged, risk: float) -> Transitions:
    """The intervals of every action. A successor that is not listed counts as failure."""
    counts, total = count_samples(abstraction, noise), int(noise.weights.sum())
    beta = risk / (2 * abstraction.state_count * max(len(abstraction.targets), 1))
    lower = scenario_lower(counts.inside, total, beta)
    upper = hoeffding_upper(counts.touching, total, beta)
    # Not to fail, the noise must also stay in the samples' bounding box, which rests on 2n samples.
    failure = counts.starts[:-1]
    staying = total - counts.touching[failure] - 2 * noise.boxes.shape[2]
    upper[failure] = 1 - scenario_lower(np.maximum(staying, 0), total, beta)
    return Transitions(counts.starts, counts.states, lower, upper)


def scenario_lower(inside: Any, total: int, beta: float) -> Floats:
    """The `p` for which `inside` or more of `total` samples have probability `beta / total`."""
    from scipy.special import betaincinv

    table = np.zeros(total + 1)
    seen = np.flatnonzero(np.bincount(inside)[1:]) + 1
    table[seen] = np.nan_to_num(betaincinv(seen, total + 1 - seen, beta / total)) * (1 - _OUTWARDS)
    return np.asarray(table[inside])


def hoeffding_upper(touching: Any, total: int, beta: float) -> Floats:
    """Hoeffding's bound or, for a count of 0, the exact one: `1 - beta^(1/total)`."""
    table = np.arange(total + 1) / total + math.sqrt(-math.log(beta) / (2 * total))
    table[0] = -math.expm1(math.log(beta) / total)
    return np.asarray(np.minimum(table * (1 + _OUTWARDS), 1.0)[touching])
