"""The arrays in a MATLAB file, also within structs, cells and Simulink's scopes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from safe_envs.support.errors import InputError
from safe_envs.tables.arrays import Variable
from safe_envs.tables.foreign import reading


def matlab_variables(stream: BinaryIO) -> list[Variable]:
    """Scalars and text are taken for settings. What else cannot be read comes with no pieces."""
    from scipy.io import loadmat

    if stream.read(10) == b"MATLAB 7.3":
        raise InputError("the file is in MATLAB's format 7.3: write it with save(..., '-v7')")
    stream.seek(0)
    with reading("the MATLAB file is damaged"):
        content = loadmat(stream, simplify_cells=True)
        found = [
            each
            for name, value in content.items()
            if not name.startswith("__")
            for each in _variables(name, name, [value])
        ]
    if not any(each.pieces for each in found):
        raise InputError(
            "the MATLAB file holds no real vector or matrix: save a table or a timeseries as a "
            "plain array, as table2array gives it"
        )
    return found


def _variables(path: str, heading: str, values: list[Any]) -> Iterator[Variable]:
    """`values` holds one variable's value in each element of a struct array or a cell array."""
    values = [_plain(each) for each in values]
    if all(isinstance(each, dict) for each in values):
        for field in dict.fromkeys(name for each in values for name in each):
            inner = [each.get(field, ()) for each in values]
            if field == "signals" and all(map(_is_scope, inner)):
                yield from _signals(path, heading, inner)
            else:
                yield from _variables(f"{path}.{field}", field, inner)
    elif all(isinstance(each, list) for each in values):
        if elements := [each for value in values for each in value]:
            yield from _variables(path, heading, elements)
    elif any(isinstance(each, dict | list) for each in values) or not _stack(values):
        if len(values) > 1:
            for index, each in enumerate(values, 1):
                yield from _variables(f"{path}{{{index}}}", "", [each])
        elif not _is_setting(values[0]):
            yield Variable(path, heading, [])
    elif pieces := _pieces(values):
        yield Variable(path, heading, pieces)


def _plain(value: Any) -> Any:
    """SciPy leaves cell arrays, and structs within them, in types of its own."""
    if hasattr(value, "_fieldnames"):
        return {name: each for name, each in vars(value).items() if not name.startswith("_")}
    is_cell = type(value) is np.ndarray and value.dtype == object
    return list(value.ravel()) if is_cell else value


def _as_list(value: Any) -> list[Any]:
    value = _plain(value)
    return [_plain(each) for each in value] if isinstance(value, list) else [value]


def _is_scope(signals: Any) -> bool:
    return all(isinstance(each, dict) and "values" in each for each in _as_list(signals))


def _signals(path: str, heading: str, runs: list[Any]) -> Iterator[Variable]:
    """A scope's signals stand side by side. Each has its label or, if it is alone, the scope's."""
    signals = list(zip(*map(_as_list, runs), strict=True))
    for index, signal in enumerate(signals, 1):
        label = signal[0].get("label")
        name = label.strip("<>") if isinstance(label, str) else heading * (len(signals) == 1)
        yield from _variables(f"{path}.signals({index})", name, [each["values"] for each in signal])


def _is_setting(value: Any) -> bool:
    array = np.asarray(value)
    return array.dtype.kind in "US" or not array.size or (array.dtype.kind, array.size) == ("c", 1)


def _stack(values: list[Any]) -> bool:
    return all(np.asarray(each).dtype.kind in "biuf" and np.ndim(each) <= 2 for each in values)


def _pieces(values: list[Any]) -> list[Any]:
    """Many short elements are a row each, and others a run each."""
    arrays = [np.asarray(each) for each in values]
    size = max(each.size for each in arrays)
    if all(each.ndim < 2 and each.size in (0, size) for each in arrays) and size < len(arrays):
        rows = [each.ravel() if each.size else np.full(size, np.nan) for each in arrays]
        return [np.array(rows)] if size else []
    return [np.atleast_1d(each) for each in arrays] if size > 1 else []
