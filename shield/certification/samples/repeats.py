"""Whether rows of noise are a short log drawn again and again, and so fewer than they seem.

Honest values repeat too. But rounded ones lie at even steps, and are rarer in the tails; and
discrete ones are few. Resampled ones are many, each about as frequent, with uneven gaps that
nothing falls into. Jitter makes copies distinct, but leaves them in tight clusters in the tails.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safe_envs.support.arrays import Bools, Floats, Ints

_NEIGHBOURS = 8  # On each side; the least of their gaps is the step of any rounding.
_MISSING = 10  # Samples that a gap lacks, for it to count as a hole.
_FEWEST_HOLES, _LEAST_SHARE = 25, 0.04
_DUST = 1e-9  # Of the values' range: what arithmetic on equal numbers may leave.
_CLUSTERS, _FEWEST_CLUSTERS = 10, 6  # That are looked at in each tail, and needed in both together.
_FEWEST_ROWS = 40  # A shorter log cannot be told from noise with a few modes.


def resampling_in(rows: Floats) -> str | None:
    columns = [np.unique(column, return_counts=True) for column in rows.T]
    repeats = [len(values) < len(rows) and _has_holes(values, counts) for values, counts in columns]
    distinct: int | None
    if any(repeats):
        distinct = len(columns[repeats.index(True)][0])
    elif _is_scattered(rows, [values for values, _ in columns]):
        distinct = len(np.unique(rows, axis=0))
    elif not (distinct := next(filter(None, map(_rows_behind_clusters, rows.T)), None)):
        return None
    return (
        f"the {len(rows):,} noise samples look resampled from about {distinct:,}: copies say "
        "nothing about noise beyond those. Give each logged row once, as a SampleTable, or log more"
    )


def _rows_behind_clusters(column: Floats) -> int | None:
    """How many rows were copied, if the tails end in clusters of one size at uneven steps."""
    ordered = np.sort(column / 2)
    tails = [_clusters(side[: len(ordered) // 4]) for side in (ordered, -ordered[::-1])]
    counts = np.concatenate([own for own, _ in tails])
    if len(counts) < _FEWEST_CLUSTERS:
        return None
    copies = np.quantile(counts, 0.3, method="lower")
    is_alike = abs(counts - copies) < 5 * np.sqrt(copies)
    # Honest noise thins out, so its outermost clusters are the smallest by far.
    is_thinning = (counts < copies / 2).any()
    steps = np.concatenate([np.diff(centres) for _, centres in tails])
    is_uneven = np.quantile(steps, 0.85) > 2.5 * np.quantile(steps, 0.15)
    if is_alike.sum() < _FEWEST_CLUSTERS or is_thinning or not is_uneven:
        return None
    return round(len(column) / copies) if len(column) >= _FEWEST_ROWS * copies else None


def _clusters(tail: Floats) -> tuple[Ints, Floats]:
    """The sizes and centres of the first clusters of rising values, if the first is jittered."""
    if len(tail) < 4 * _NEIGHBOURS:
        return np.zeros(0, dtype=np.int64), tail[:0]
    spans = tail[_NEIGHBOURS:] - tail[:-_NEIGHBOURS]
    gaps = np.diff(tail)[_NEIGHBOURS:-_NEIGHBOURS]
    is_hole = gaps > 4 * np.maximum(spans[: -_NEIGHBOURS - 1], spans[_NEIGHBOURS + 1 :])
    ends = np.append(0, np.flatnonzero(is_hole)[:_CLUSTERS] + _NEIGHBOURS + 1)
    if len(ends) > 1:
        first = np.unique(tail[: ends[1]])
        is_rounded = len(first) < min(ends[1] / 2, 3 * _NEIGHBOURS)
        if is_rounded or np.ptp(first) > 10 * (tail[ends[1]] - first[-1]):
            ends = ends[:1]
    return np.diff(ends), tail[(ends[:-1] + ends[1:]) // 2]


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
