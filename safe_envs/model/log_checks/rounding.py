"""How coarsely a log's numbers are written."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats

FLOAT32 = 2.0**-23  # Logs often pass through it, and this covers our own rounding too.
_FEW_LEVELS = 8  # A column with no more values than this may hold settings, not rounded readings.


def rounding_of(values: Floats, are_chosen: bool = False) -> Floats:
    """How far rounding may have moved each value, judged by the digits that its column keeps."""
    errors = FLOAT32 * abs(values)
    for column, whole in enumerate(values.T):
        levels: Floats = np.unique(whole)
        some, is_few = abs(levels[:: len(levels) // 256 + 1]), len(levels) <= _FEW_LEVELS
        if len(levels) == 1 or (is_few and are_chosen) or not len(some := some[some > 1e-200]):
            continue
        # Either the number of decimals is fixed, or that of significant digits.
        for is_fixed in (True, False):
            leading = _leading(some.max() if is_fixed else some)
            units = some / leading * 10.0 ** np.arange(8)[:, None]
            is_whole = abs(units - np.rint(units)) < np.clip(FLOAT32 * units, 1e-6, 0.01)
            for digits in np.flatnonzero(is_whole.all(axis=1))[:1]:
                # A signal that hovers is rounded to neighbours.
                if is_few and np.diff(levels).min() > 1.5 * leading.max() / 10.0**digits:
                    continue
                own = leading if is_fixed else _leading(abs(whole))
                errors[:, column] = np.maximum(errors[:, column], 0.5001 * own / 10.0**digits)
    return errors


def _leading(values: Floats) -> Floats:
    return np.asarray(10.0 ** np.floor(np.log10(np.maximum(values, 1e-300))))
