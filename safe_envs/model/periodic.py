"""Axes that wrap round, such as angles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats


class Period(NamedTuple):
    axis: int
    low: float
    high: float


def as_periods(given: Any, states: int) -> tuple[Period, ...]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"periodic must map an axis to its (low, high), got {given!r}")
    periods = []
    for axis, pair in (given or {}).items():
        ends = as_floats(pair, "a periodic range")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(f"a periodic range must be (low, high) with low < high, got {pair!r}")
        periods.append(
            Period(as_count(axis, "a periodic axis", least=0, most=states - 1), *ends.tolist())
        )
    return tuple(sorted(periods))


def wrapped(states: Floats, periods: Sequence[Period]) -> Floats:
    """A copy with each periodic axis in its range. Values that are there already do not move."""
    result = np.array(states)
    for axis, low, high in periods:
        values = result[..., axis]
        if (outside := (values < low) | (values > high)).any():
            with np.errstate(invalid="ignore"):
                turned = np.minimum(low + (values - low) % (high - low), high)
            result[..., axis] = np.where(outside, turned, values)
    return result


def shortest(differences: Floats, periods: Sequence[Period]) -> Floats:
    """Take whole turns off the periodic axes, in place."""
    for axis, low, high in periods:
        differences[:, axis] -= (high - low) * np.rint(differences[:, axis] / (high - low))
    return differences
