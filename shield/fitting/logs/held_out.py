"""Least squares that leaves out one fold of a log at a time, in one pass over its rows."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats, Ints

_MOST_FOLDS, _FEWEST_RUNS, _BLOCKS = 12, 4, 8
_EXACT = 1e-12  # Of the targets' mean square: errors below it are rounding.


def folds_of(runs: Ints) -> Ints:
    """A rising number for each row. Folds are whole runs if there are enough, or long blocks."""
    _, order, lengths = np.unique(runs, return_inverse=True, return_counts=True)
    if len(lengths) < _FEWEST_RUNS or 2 * lengths.max() > len(runs):
        return np.arange(len(runs)) * _BLOCKS // len(runs)
    return np.asarray(order * min(len(lengths), _MOST_FOLDS) // len(lengths))


class HeldOut:
    def __init__(self, columns: Floats, targets: Floats, folds: Ints) -> None:
        cuts = np.flatnonzero(np.diff(folds)) + 1
        self._folds = list(zip(np.split(columns, cuts), np.split(targets, cuts), strict=True))
        self._grams = np.array([own.T @ own for own, _ in self._folds])
        self._moments = np.array([own.T @ wanted for own, wanted in self._folds])
        self._squares = np.square(targets).sum(axis=0)

    def coefficients(self, kept: Ints | slice = slice(None)) -> Floats:
        """(fold, column, target): of the fit without each fold."""
        grams, moments = self._grams[:, kept][:, :, kept], self._moments[:, kept]
        inverses = np.linalg.pinv(grams.sum(axis=0) - grams, rcond=1e-13, hermitian=True)
        return np.asarray(inverses @ (moments.sum(axis=0) - moments))

    def squared_errors(self, kept: Ints) -> Floats:
        """Each target's sum over all rows, by a fit on these columns."""
        weights, grams = self.coefficients(kept), self._grams[:, kept][:, :, kept]
        gained = (weights * (2 * self._moments[:, kept] - grams @ weights)).sum(axis=(0, 1))
        return np.asarray(np.maximum(self._squares - gained, 0) + _EXACT * self._squares + 1e-300)

    def residuals(self) -> Floats:
        pairs = zip(self._folds, self.coefficients(), strict=True)
        return np.vstack([wanted - own @ weights for (own, wanted), weights in pairs])

    def leverage(self, columns: Floats, kept: Ints | slice = slice(None)) -> Floats:
        """The variance of the prediction at each new row, as a share of a white error's."""
        gram = self._grams.sum(axis=0)[kept][:, kept]
        inverse = np.linalg.inv(gram + 1e-13 * np.trace(gram) * np.eye(len(gram)))
        return np.asarray(((columns[:, kept] @ inverse) * columns[:, kept]).sum(axis=1))

    def standard_errors(self, columns: Floats) -> Floats:
        """Of the predictions at new rows: by the jackknife, or for white errors if that is more."""
        count = len(self._folds)
        jackknife = (columns @ self.coefficients()).var(axis=0) * (count - 1)
        white = np.outer(self.leverage(columns), np.square(self.residuals()).mean(axis=0))
        return np.asarray(np.sqrt(np.maximum(jackknife, white)))
