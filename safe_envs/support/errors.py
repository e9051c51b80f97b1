"""The error that bad input raises, and the checks that most constructors share."""

from __future__ import annotations

import difflib
import itertools
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_envs.support.arrays import Floats


class InputError(ValueError):
    """Something that the user supplied cannot be used; the message says what and why."""


def as_floats(value: Any, field: str, *, allow_infinite: bool = False) -> Floats:
    """Copy `value` into a read-only float64 array, or say why it is not one."""
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "iufO":
            raise TypeError
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field} must hold real numbers only, in rows of equal length") from None
    if np.isnan(array).any():
        raise InputError(f"{field} contains NaN")
    if not allow_infinite and np.isinf(array).any():
        raise InputError(f"{field} must be finite")
    array.flags.writeable = False
    return array


def as_count(value: Any, field: str, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as a whole number in [least, most]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{field} must be a whole number of at least {least}, got {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{field} is {int(value):,}, past the limit of {most:,}: lower it")
    return int(value)


def as_probability(value: Any, field: str, *, closed: bool = True) -> float:
    """Return `value` as a float in [0, 1], or in (0, 1) if not `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < 1 or (closed and number in (0, 1)):
            return number
    span = "from 0 to 1" if closed else "strictly between 0 and 1"
    raise InputError(f"{field} must be a number {span}, got {value!r}")


def as_list(given: Any, most: int | None = None) -> list[Any]:
    """The first `most` of several items, or one given by itself."""
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    return list(itertools.islice(given, most)) if several else [given]


def require_shape(array: NDArray[Any], shape: tuple[int, ...], field: str) -> None:
    if array.shape != shape:
        raise InputError(f"{field} has shape {array.shape}, expected {shape}")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for an unknown name, with the nearest known one."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f": did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}{hint} (known: {', '.join(choices) or 'none'})")
