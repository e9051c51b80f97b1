"""Whether logged rows look dependent, when proofs assume that they are not."""

from __future__ import annotations

import math
import warnings

import numpy as np

from safe_envs.support.arrays import Floats

_LAGS = (1, 2, 3, 4, 5, 10)
_FALSE_ALARMS = 1e-5
_NEGLIGIBLE = 0.02


def warn_if_autocorrelated(
    rows: Floats, category: type[Warning] = UserWarning, stacklevel: int = 2
) -> None:
    """Warn if a column of the (N, n) `rows`, or its size, is correlated with its own past.

    Ranks are used, so that heavy tails neither hide dependence nor fake it.
    """
    from scipy.special import ndtri

    count, columns = rows.shape
    lags = [lag for lag in _LAGS if 4 * lag <= count]
    if not lags:
        return
    critical = -float(ndtri(_FALSE_ALARMS / (4 * columns * len(lags))))
    findings = []
    for column in range(columns):
        values = _rank_scores(rows[:, column])
        for what, scores in (("values", values), ("sizes", _rank_scores(np.abs(values)))):
            for lag in lags:
                product = float(scores[lag:] @ scores[:-lag])
                if abs(product) > max(critical * math.sqrt(count - lag), _NEGLIGIBLE * count):
                    findings.append((product / float(scores @ scores), what, column, lag))
    if findings:
        correlation, what, column, lag = max(findings, key=lambda finding: abs(finding[0]))
        warnings.warn(
            f"the noise samples look autocorrelated: the {what} in column {column} have a rank "
            f"correlation of {correlation:.2f} at lag {lag}. The proof assumes noise that is "
            "independent at each step, so its bounds may not hold. Model the slow part as a state "
            "or a disturbance; shuffling the rows would only hide it",
            category,
            stacklevel=stacklevel + 1,
        )


def _rank_scores(values: Floats) -> Floats:
    """Centred ranks of variance 1. Ties share a rank, which only lowers the variance."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    middles = np.cumsum(counts) - counts / 2
    return np.asarray((middles[inverse] - len(values) / 2) * (math.sqrt(12) / len(values)))
