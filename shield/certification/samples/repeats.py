"""Whether rows of noise are a short log drawn again and again, and so fewer than they seem.

Honest values repeat too. But rounded ones lie at even steps, and are rarer in the tails; and
discrete ones are few. Resampled ones are many, each about as frequent, with uneven gaps that
nothing falls into.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safe_envs.support.arrays import Bools, Floats, Ints

_NEIGHBOURS = 8  # On each side; the least of their gaps is the step of any rounding.
_MISSING = 10  # Samples that a gap lacks, for it to count as a hole.
_FEWEST_HOLES, _LEAST_SHARE = 25, 0.04
_DUST = 1e-9  # Of the values' range: what arithmetic on equal numbers may leave.


def resampling_in(rows: Floats) -> str | None:
    columns = [np.unique(column, return_counts=True) for column in rows.T]
    repeats = [len(values) < len(rows) and _has_holes(values, counts) for values, counts in columns]
    if not any(repeats) and not _is_scattered(rows, [values for values, _ in columns]):
        return None
    distinct = len(columns[repeats.index(True)][0] if any(repeats) else np.unique(rows, axis=0))
    return (
        f"the {len(rows):,} noise samples look resampled from about {distinct:,}: copies say "
        "nothing about noise beyond those. Give each logged row once, as a SampleTable, or log more"
    )


def _is_scattered(rows: Floats, levels: list[Floats]) -> bool:
    """Whether rows of coarse values are each frequent, though many have no neighbour."""
    most = max(map(len, levels))
    if len(levels) == 1 or not 2 * _NEIGHBOURS < most <= len(rows) / _MISSING:
        return False
    from scipy.spatial import KDTree

    ranks = np.transpose([own.searchsorted(x) for own, x in zip(levels, rows.T, strict=True)])
    keys = ranks @ np.random.default_rng(0).integers(2**62, size=len(levels))
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    if len(counts) < 2 * most or np.quantile(counts, 0.1) < _MISSING or not _are_alike(counts):
        return False
    distances = KDTree(ranks[firsts]).query(ranks[firsts], 2, p=np.inf, distance_upper_bound=1.5)[0]
    return _are_many(np.isinf(distances[:, 1]))


def _has_holes(values: Floats, counts: Ints) -> bool:
    gaps = np.diff(values / 2)
    is_apart = gaps > _DUST * (values[-1] / 2 - values[0] / 2)
    gaps, counts = gaps[is_apart], np.add.reduceat(counts, np.flatnonzero(np.append(1, is_apart)))
    outer = len(counts) // 10
    if len(gaps) < _FEWEST_HOLES or not _are_alike(counts):
        return False
    if np.append(counts[:outer], counts[-outer:]).mean() - 1 < (counts.mean() - 1) / 2:
        return False
    steps = sliding_window_view(np.pad(gaps, _NEIGHBOURS, "edge"), 2 * _NEIGHBOURS + 1).min(axis=1)
    copies = np.minimum(counts[:-1], counts[1:]) - 1
    return _are_many((gaps > 2.5 * steps) & (copies * (gaps / steps - 1) >= _MISSING))


def _are_alike(counts: Ints) -> bool:
    rare, common = np.quantile(counts, [0.1, 0.9])
    return bool(common <= 5 * rare + 3)


def _are_many(holes: Bools) -> bool:
    return bool(holes.sum() >= max(_FEWEST_HOLES, _LEAST_SHARE * len(holes)))
