"""Noise samples from a CSV, TSV or `.npy` file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from safe_envs.support import npy as arrays
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, unknown
from safe_envs.support.limits import MAX_NOISE_FILE_BYTES
from safe_envs.support.opening import as_text, opened
from safe_envs.tables.delimited import read_columns, read_layout

_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or an archive (.xlsx, .ods, .npz, .zip)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"MATLAB 5": "a MATLAB file",
    b"PAR1": "a Parquet file",
}
# Independent noise rises through this many rows less than once in 400 million files.
_RISING_ROWS = 12


def read_noise(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    states: Sequence[str] = (),
) -> Floats:
    """The (N, n) samples in a file.

    `states` are the n states' names, where the caller knows them. A header that has them all
    decides the order of the columns.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", got {decimal!r}')
    if columns is not None and not (isinstance(columns, list | tuple | range) and columns):
        raise InputError(f"columns must be a list of names or positions, got {columns!r}")
    with opened(path, MAX_NOISE_FILE_BYTES, "use fewer rows") as stream:
        start = stream.read(8)
        stream.seek(0)
        for magic, kind in _FOREIGN.items():
            if start.startswith(magic):
                raise InputError(f"the file is {kind}: save the samples as CSV or .npy")
        if start.startswith(arrays.MAGIC):
            rows = _from_array(stream, columns)
        else:
            rows = _from_text(stream, columns, decimal, states)
        dimension = len(states)
        if dimension and rows.shape[1] != dimension:
            advice = "transpose them" if len(rows) == dimension else "one column for each state"
            choose = "; choose them with columns = [...]" if rows.shape[1] > dimension else ""
            raise InputError(
                f"the samples have shape {rows.shape}, expected (N, {dimension}): {advice}{choose}"
            )
        return rows


def _from_array(stream: BinaryIO, columns: Sequence[str | int] | None) -> Floats:
    array = arrays.read_array(stream, os.fstat(stream.fileno()).st_size)
    if array.ndim not in (1, 2) or array.size == 0 or array.dtype.kind == "b":
        raise InputError(f"the array is {array.dtype} of shape {array.shape}, expected (N, states)")
    with np.errstate(all="ignore"):
        rows = array.reshape(len(array), -1).astype(np.float64, copy=False)
    if columns is not None:
        rows = rows[:, _positions(columns, [""] * rows.shape[1])]
    bad = np.flatnonzero(~np.isfinite(rows).all(axis=1))
    if len(bad):
        raise InputError(f"row {bad[0]} (counting from 0) holds NaN or infinity")
    return rows


def _from_text(
    stream: BinaryIO,
    columns: Sequence[str | int] | None,
    decimal: str | None,
    states: Sequence[str],
) -> Floats:
    dimension = len(states) or None
    with as_text(stream) as text:
        layout = read_layout(text, decimal, dimension)
        spelled = {name.casefold(): name for name in layout.names if name}
        if columns is None and states and all(name.casefold() in spelled for name in states):
            columns = [n if n in layout.names else spelled[n.casefold()] for n in states]
        if columns is not None:
            return read_columns(text, layout, _positions(columns, layout.names), decimal)
        first = layout.filled[0]
        chosen = [column for column in layout.filled if column not in layout.remarks]
        if layout.is_labelled and set(chosen) - {first}:
            return read_columns(text, layout, [c for c in chosen if c != first], decimal)
        return _without_index(read_columns(text, layout, chosen or [first], decimal), dimension)


def _without_index(rows: Floats, dimension: int | None) -> Floats:
    """`rows` without a first column that counts them or holds the time."""
    first, width = rows[:, 0], rows.shape[1]
    counts = len(rows) > 2 and first[0] in (0, 1) and (first[1:] == first[:-1] + 1).all()
    rises = len(rows) >= _RISING_ROWS and (first[1:] > first[:-1]).all()
    if width == 1 or not (counts or rises):
        return rows
    if dimension == width - 1 or (counts and dimension is None):
        return rows[:, 1:]
    raise InputError(
        f"the first of the {width} columns rises from row to row, so it may be an index, a time "
        "or sorted noise: say which columns are noise with columns = [...]"
    )


def _positions(columns: Sequence[Any], names: list[str]) -> list[int]:
    positions = []
    for column in columns:
        if not isinstance(column, str):
            position = as_count(column, "a column's position", least=0)
            if position >= len(names):
                raise InputError(f"there is no column {position}: the last is {len(names) - 1}")
        elif not column or column not in names:
            raise unknown("column", column, filter(None, names))
        elif names.count(column) > 1:
            raise InputError(f"several columns are named {column!r}: give positions")
        else:
            position = names.index(column)
        positions.append(position)
    if len(set(positions)) < len(positions):
        raise InputError("columns lists a column twice")
    return positions
