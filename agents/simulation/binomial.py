"""What a count of successes says about a probability, and about a bound on it."""

from __future__ import annotations

import math

from scipy.special import betaincinv

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import as_count, as_probability

LEVEL = 0.99


def clopper_pearson(successes: int, episodes: int, level: float = LEVEL) -> tuple[float, float]:
    """The exact two-sided interval that holds the true rate with probability at least `level`."""
    episodes = as_count(episodes, "episodes")
    successes = as_count(successes, "successes", least=0, most=episodes)
    tail = (1 - as_probability(level, "level", closed=False)) / 2
    failures = episodes - successes
    low = betaincinv(successes, failures + 1, tail) if successes else 0.0
    high = 1 - betaincinv(failures, successes + 1, tail) if failures else 1.0
    return float(low), float(high)


def contradicts(
    successes: int, episodes: int, bound: float, comparisons: int = 1, level: float = LEVEL
) -> bool:
    """Whether the interval, Bonferroni-corrected for `comparisons`, lies wholly below `bound`.

    Where the episodes have different bounds, pass their mean. Given the starts, the count is then
    a sum of independent Bernoulli variables, whose lower tail is within the binomial's from one
    below its mean downwards (Hoeffding, 1956). Nearer the mean, Markov's inequality on the failures
    must agree. True bounds are thus contradicted with probability at most `(1 - level) / 2` in all.
    """
    risk = (1 - level) / as_count(comparisons, "comparisons")
    if clopper_pearson(successes, episodes, 1 - risk)[1] >= bound:
        return False
    in_tail = successes <= episodes * bound - 1
    return in_tail or episodes * (1 - bound) <= (episodes - successes) * risk / 2


def mean_bound(bounds: Floats) -> float:
    """The mean of per-episode bounds. Equal bounds give exactly that bound."""
    lowest = float(bounds.min())
    return lowest + math.fsum(bounds - lowest) / len(bounds)
