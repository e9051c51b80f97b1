"""Reading a stored record. Kernels check no index, so nothing unchecked may reach them."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.support.errors import InputError, as_count

# By the first word of a field's layout: its type, and the range of its entries.
_KINDS: dict[str, tuple[Any, tuple[float, float] | None]] = {
    "finite": (np.float64, None),
    "unbounded": (np.float64, (-np.inf, np.inf)),
    "probability": (np.float64, (0, 1)),
    "positive": (np.float64, (1e-300, 1e300)),
    "integer": (np.int64, None),
    "index": (np.int64, (0, np.inf)),
}


def stored_fields(record: Any, layout: dict[str, str], sizes: dict[str, int]) -> dict[str, Any]:
    """The fields of `layout`, each a "flag", a "count" or a kind and a shape, as in "finite 2 n".

    A word in a shape names a size that must agree wherever it stands. It is added to `sizes`.
    """
    fields: dict[str, Any] = {}
    for name, (kind, *words) in zip(layout, map(str.split, layout.values()), strict=True):
        if words:
            shape = tuple(int(word) if word.isdigit() else sizes.get(word) for word in words)
            fields[name] = stored_array(record, name, _KINDS[kind][0], shape, _KINDS[kind][1])
            sizes.update(zip(words, fields[name].shape, strict=True))
        elif kind == "flag":
            fields[name] = bool(record[name])
        else:
            fields[name] = as_count(record[name], name, least=0, most=2**31)
    return fields


def stored_array(
    record: Any,
    name: str,
    dtype: Any,
    shape: tuple[int | None, ...],
    within: tuple[float, float] | None = None,
) -> Any:
    """The array `record[name]`. None in `shape` is any length; floats are finite by default."""
    array = record.get(name) if isinstance(record, dict) else None
    if not isinstance(array, np.ndarray) or array.dtype != dtype:
        raise InputError(f"{name} must be an array of {np.dtype(dtype)}")
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(want not in (None, have) for want, have in sizes):
        raise InputError(f"{name} has shape {array.shape}, expected {shape}")
    low, high = within or (-np.finfo(np.float64).max, np.finfo(np.float64).max)
    if array.size and not (low <= array.min() and array.max() <= high):
        raise InputError(f"{name} holds a value out of range")
    return np.require(array, requirements=["C", "W", "A"])


def stored_list(record: Any, name: str) -> list[Any]:
    """The list `record[name]`, which is not empty."""
    items = record.get(name) if isinstance(record, dict) else None
    if not isinstance(items, list) or not items:
        raise InputError(f"{name} must be a list of one or more items")
    return items
