"""A table in a file of any format that we read. Its numbers are parsed only when asked for."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, TextIO

import numpy as np

from safe_envs.support import npy
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, unknown
from safe_envs.support.limits import MAX_NOISE_FILE_BYTES
from safe_envs.support.opening import as_text, opened
from safe_envs.tables import headings
from safe_envs.tables.delimited import read_columns, read_labels, read_layout
from safe_envs.tables.foreign import matlab_arrays, sheet_as_text

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or a protected Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
}


@dataclass(frozen=True)
class Table:
    """Attributes:
    headers: The columns' names, empty where there is none; then other lines that may be them.
    numeric: The columns that are meant to hold numbers, and are not stamps or a marked index.
    numbers: Reads some columns, as finite numbers with a row for each of the table's. With
        `holes=True`, a missing one is NaN.
    labels: Reads one column as text.
    variables: The columns of each of a MATLAB file's arrays. Their order means nothing.
    """

    headers: list[list[str]]
    numeric: list[int]
    numbers: Callable[..., Floats]
    labels: Callable[[int], list[str]]
    variables: dict[str, range]

    def positions(self, columns: Sequence[Any]) -> list[int]:
        """Of columns that are given by name, or by position from 0."""
        positions = [each for column in columns for each in self._positions(column)]
        if len(set(positions)) < len(positions):
            raise InputError("columns lists a column twice")
        return positions

    def _positions(self, column: Any) -> Sequence[int]:
        names = self.headers[0]
        if not isinstance(column, str):
            position = as_count(column, "a column's position", least=0)
            if position >= len(names):
                raise InputError(f"there is no column {position}: the last is {len(names) - 1}")
            return [position]
        if column in self.variables:
            return self.variables[column]
        for header in self.headers:
            if found := headings.columns_named(header, [column], headings.PLAINLY):
                return found
            if any(headings.closeness(name, column) >= headings.PLAINLY for name in header):
                raise InputError(f"several columns are named {column!r}: give positions")
        raise unknown("column", column, filter(None, names))


@contextlib.contextmanager
def open_table(
    path: str | os.PathLike[str], decimal: str | None = None, width: int | None = None
) -> Iterator[Table]:
    """Errors within the block get the file's name. `width` is how many columns are wanted."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", got {decimal!r}')
    with opened(path, MAX_NOISE_FILE_BYTES, "use fewer rows") as stream:
        start = stream.read(128)
        stream.seek(0)
        for magic, kind in _UNREAD.items():
            if start.startswith(magic):
                raise InputError(f"the file is {kind}: save it as CSV, .xlsx or .npy")
        if start.startswith(npy.MAGIC):
            yield _of_arrays({"": npy.read_array(stream, os.fstat(stream.fileno()).st_size)})
        elif _is_matlab(start, stream):
            yield _of_arrays(matlab_arrays(stream))
        elif start.startswith(b"PK\x03\x04"):
            yield _of_text(sheet_as_text(stream), decimal, width, "\t")
        else:
            with as_text(stream) as text:
                yield _of_text(text, decimal, width)


def _is_matlab(start: bytes, stream: BinaryIO) -> bool:
    """Version 4 has no mark of its own, but is no text either."""
    is_old = str(stream.name).lower().endswith(".mat") and start[2:4] == b"\0\0"
    return is_old or (start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI"))


def _of_text(
    text: TextIO, decimal: str | None, width: int | None, delimiter: str | None = None
) -> Table:
    layout = read_layout(text, decimal, width, delimiter)
    numeric = [column for column in layout.filled if column not in layout.remarks]
    return Table(
        [layout.names, *layout.other_names],
        [each for each in numeric if each not in layout.labels] or numeric or layout.filled[:1],
        functools.partial(read_columns, text, layout, decimal),
        functools.partial(read_labels, text, layout),
        {},
    )


def _of_arrays(arrays: dict[str, Any]) -> Table:
    names: list[str] = []
    columns: list[Any] = []
    variables = {}
    for name, array in arrays.items():
        if array.ndim not in (1, 2) or array.size == 0 or array.dtype.kind == "b":
            raise InputError(
                f"the array is {array.dtype} of shape {array.shape}, expected (N, states)"
            )
        own = list(array.reshape(len(array), -1).T)
        if name:
            variables[name] = range(len(names), len(names) + len(own))
        names += [name if len(own) == 1 else ""] * len(own)
        columns += own

    def numbers(chosen: Sequence[int], holes: bool = False) -> Floats:
        if len(lengths := sorted({len(columns[each]) for each in chosen})) > 1:
            raise InputError(f"the variables have different lengths: {lengths[0]}, {lengths[-1]}")
        with np.errstate(all="ignore"):
            rows = np.stack([columns[each] for each in chosen], axis=1, dtype=np.float64)
        faults = np.isinf(rows) if holes else ~np.isfinite(rows)
        for row in np.flatnonzero(faults.any(axis=1))[:1]:
            raise InputError(f"row {row} (counting from 0) holds NaN or infinity")
        return rows

    def labels(column: int) -> list[str]:
        return list(map(str, columns[column].tolist()))

    return Table([names], list(range(len(names))), numbers, labels, variables)
