"""Whether rows of noise depend on those before them."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc, ndtri

from safe_envs.support.arrays import Floats, Ints

_LAGS = range(1, 11)
_SPANS = (16, 64, 256, 1024)
_WINDOWS = (1, 4, 16, 64)
_FALSE_ALARMS = 1e-5  # For each of the three tests.
_NEGLIGIBLE, _NEGLIGIBLE_CLUSTERING, _NEGLIGIBLE_DRIFT = 0.02, 1.25, 1.25
_CURE = (
    "The proof assumes noise that is independent at each step. Model the slow part as a state or "
    "a disturbance; shuffling the rows would only hide it"
)


def dependence_in(rows: Floats) -> str | None:
    found = _correlation(rows) or _clustering(rows)
    return found and f"the noise samples look autocorrelated: {found}. {_CURE}"


def _correlation(rows: Floats) -> str | None:
    """Of a column, or its size, with its own past, or with another's; or a drift.

    Ranks are used, so that heavy tails neither hide dependence nor fake it.
    """
    count, columns = rows.shape
    lags = [lag for lag in _LAGS if 4 * lag <= count]
    if not lags:
        return None
    tests = columns * len(lags) * (columns + 1)
    critical = -float(ndtri(_FALSE_ALARMS / (2 * tests)))
    least = max(critical * math.sqrt(count), _NEGLIGIBLE * count)
    values, sizes = np.empty((2, columns, count), dtype=np.float32)
    for column in range(columns):
        _, levels, counts = np.unique(rows[:, column], return_inverse=True, return_counts=True)
        scores = _rank_scores(counts)
        _, folded = np.unique(np.abs(scores), return_inverse=True)
        values[column] = scores[levels]
        sizes[column] = _rank_scores(np.bincount(folded, counts))[folded][levels]
    findings = []
    for what, series in (("values", values), ("sizes", sizes)):
        for column, own in enumerate(series):
            for lag in lags:
                if abs(product := float(own[lag:] @ own[:-lag])) > least:
                    findings.append((product / float(own @ own), what, column, lag))
    if findings:
        correlation, what, column, lag = max(findings, key=lambda finding: abs(finding[0]))
        return (
            f"the {what} in column {column} have a rank correlation of {correlation:.2f} at lag "
            f"{lag}"
        )
    for lag in lags:
        for later, earlier in np.argwhere(np.abs(values[:, lag:] @ values[:, :-lag].T) > least):
            return f"the values in column {later} follow those in column {earlier} at lag {lag}"
    return _drift(values)


def _drift(scores: NDArray[np.float32]) -> str | None:
    """A slow bias is faint at each lag, yet adds up over an episode.

    Rank scores have lighter tails than a standard normal, so Chernoff's bound on a chi-squared
    errs towards silence for the squares of their sums.
    """
    columns, count = scores.shape
    for span in (each for each in _SPANS if 4 * each <= count):
        blocks = count // span
        sums = scores[:, : blocks * span].reshape(columns, blocks, span).sum(axis=2)
        ratios = np.square(sums).mean(axis=1) / span
        ratio, surprise = float(ratios.max()), math.log(columns * len(_SPANS) / _FALSE_ALARMS)
        if ratio > _NEGLIGIBLE_DRIFT and blocks * (ratio - 1 - math.log(ratio)) / 2 > surprise:
            return (
                f"column {ratios.argmax()} drifts, with sums over {span} rows that have "
                f"{ratio:.1f} times the variance that chance gives"
            )
    return None


def _rank_scores(counts: Floats | Ints) -> Floats:
    """Centred ranks of variance 1, of values that occur so often. Ties only lower the variance."""
    total = counts.sum()
    return (np.cumsum(counts) - counts / 2 - total / 2) * (math.sqrt(12) / total)


def _clustering(rows: Floats) -> str | None:
    """Whether extremes follow one another too soon. Ranks hardly weigh them, and ties hide them.

    Independent rows are in random order, so the `m` beyond any level are a random choice among the
    `N`. Each gap between them is then at most `w` with a chance below `1 - (1 - m / (N - w))^w`,
    and one short gap makes the others longer, so a binomial tail errs towards silence.
    """
    count, columns = rows.shape
    ranks = [count // 3**power for power in range(1, 20) if count // 3**power > 1]
    windows = [window for window in _WINDOWS if 4 * window <= count]
    level = _FALSE_ALARMS / max(3 * columns * len(ranks) * len(windows), 1)
    for column, own in enumerate(rows.T):
        sides = {"highest": own, "lowest": -own, "largest": np.abs(own / 2 - np.median(own / 2))}
        for side, values in sides.items():
            ordered, places = np.sort(values), np.arange(count)
            for rank in ranks:
                places = places[values[places] > ordered[-rank - 1]]
                gaps = np.diff(places)
                for window in windows:
                    chance = 1 - (1 - len(places) / (count - window)) ** window
                    near, expected = np.count_nonzero(gaps <= window), chance * len(gaps)
                    is_many = near > _NEGLIGIBLE_CLUSTERING * expected
                    if is_many and bdtrc(near - 1, len(gaps), chance) < level:
                        return (
                            f"the {len(places):,} {side} values in column {column} come in bursts, "
                            f"with {near:,} at most {window} from the row of the last, where "
                            f"chance gives {expected:.1f}"
                        )
    return None
