"""Reading a stored record. Kernels check no index, so nothing unchecked may reach them."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.support.errors import InputError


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
