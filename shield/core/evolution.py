"""Minimising a cost that has kinks and plateaus, over the logarithms of some weights."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from safe_envs.support.arrays import Floats

WIDEST_WEIGHT = 14.0


def minimised(
    cost: Callable[[Floats], float], start: Floats, evaluations: int, spread: float
) -> Floats:
    """The best point that a seeded evolution strategy finds."""
    rng, size = np.random.default_rng(0), len(start)
    count = 4 + int(3 * np.log(size))
    weights = np.log(count // 2 + 0.5) - np.log(np.arange(1, count // 2 + 1))
    weights /= weights.sum()
    effective = 1 / np.square(weights).sum()
    memory, learning = (effective + 2) / (size + effective + 5), min(3 / (size + 2), 0.4)
    mean, path, shape = start, np.zeros(size), np.ones(size)
    best, least = start, _finite(cost, start)
    for _ in range(evaluations // count):
        draws = rng.standard_normal((count, size))
        trials = np.clip(mean + spread * shape * draws, -WIDEST_WEIGHT, WIDEST_WEIGHT)
        costs = np.array([_finite(cost, trial) for trial in trials])
        order = costs.argsort()[: len(weights)]
        if costs[order[0]] < least:
            best, least = trials[order[0]], costs[order[0]]
        mean = weights @ trials[order]
        path = (1 - memory) * path + np.sqrt(memory * (2 - memory) * effective) * (
            weights @ draws[order]
        )
        spread *= np.exp(0.5 * memory * (np.linalg.norm(path) / np.sqrt(size - 0.5) - 1))
        shape = shape * np.exp(0.25 * learning * (weights @ np.square(draws[order]) - 1))
    return best


def _finite(cost: Callable[[Floats], float], point: Floats) -> float:
    with np.errstate(all="ignore"):
        value = cost(point)
    return value if np.isfinite(value) else np.inf
