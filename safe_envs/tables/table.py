"""A table in a file of any format that we read. Its numbers are parsed only when asked for."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, TextIO

from safe_envs.support import npy
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, unknown
from safe_envs.support.limits import MAX_NOISE_FILE_BYTES
from safe_envs.support.opening import as_text, opened, within
from safe_envs.tables import cells, headings
from safe_envs.tables.arrays import Columns, Variable
from safe_envs.tables.delimited import read_columns, read_labels
from safe_envs.tables.foreign import reading, sheet_as_text
from safe_envs.tables.matlab import matlab_variables
from safe_envs.tables.records import NO_SEAMS, Seams, mended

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
    unread: Its variables that may hold numbers, in a form that cannot be read.
    seams: Where a log's rows may not follow one another.
    """

    headers: list[list[str]]
    numeric: list[int]
    numbers: Callable[..., Floats]
    labels: Callable[[int], list[str]]
    variables: dict[str, range]
    unread: list[str]
    seams: Seams

    def name_of(self, column: int) -> str:
        heading = self.headers[0][column]
        return cells.quoted(heading) if heading else f"{column} (counting from 0)"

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
        fields = [path for path in self.variables if path.endswith(f".{column}")]
        if column in self.variables or len(fields) == 1:
            return self.variables.get(column) or self.variables[fields[0]]
        entry = re.compile(rf"{re.escape(column)}\[\d+\]")
        if column not in names and (vector := [i for i, n in enumerate(names) if entry.match(n)]):
            return vector
        for header in self.headers:
            if found := headings.columns_named(header, [column], headings.PLAINLY):
                return found
            if any(headings.closeness(name, column) >= headings.PLAINLY for name in header):
                raise InputError(f"several columns are named {column!r}: give positions")
        raise unknown("column", column, filter(None, self.variables or names))


@contextlib.contextmanager
def open_table(
    path: str | os.PathLike[str],
    decimal: str | None = None,
    width: int | None = None,
    *,
    is_log: bool = False,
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
            array = npy.read_array(stream, os.fstat(stream.fileno()).st_size)
            yield _of_arrays([Variable("", "", [array])], is_log)
        elif _is_matlab(start, stream):
            yield _of_arrays(matlab_variables(stream), is_log)
        elif start.startswith(b"PK\x03\x04") and b".npy" in start:
            yield _of_arrays(_numpy_variables(stream), is_log)
        elif start.startswith(b"PK\x03\x04"):
            yield _of_text(sheet_as_text(stream), decimal, width, "\t", is_log)
        else:
            with as_text(stream) as text:
                yield _of_text(text, decimal, width, None, is_log)


def _is_matlab(start: bytes, stream: BinaryIO) -> bool:
    """Version 4 has no mark of its own, but is no text either."""
    is_old = str(stream.name).lower().endswith(".mat") and start[2:4] == b"\0\0"
    return is_old or (start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI"))


def _numpy_variables(stream: BinaryIO) -> list[Variable]:
    """Of an `.npz` file. Scalars are taken for settings."""
    found = []
    with reading("the .npz file is damaged"), zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            with within(name), archive.open(member) as inner:
                array = npy.read_array(inner, member.file_size)
            found += [Variable(name, name, [array])] * (array.size > 1)
    if not found:
        raise InputError("the .npz file holds no vector or matrix")
    return found


def _of_text(
    text: TextIO, decimal: str | None, width: int | None, delimiter: str | None, is_log: bool
) -> Table:
    text, layout, seams = mended(text, decimal, width, delimiter, is_log)
    unused = layout.remarks + layout.empty * is_log
    numeric = [column for column in layout.filled if column not in unused]
    return Table(
        [layout.names, *layout.other_names],
        [each for each in numeric if each not in layout.labels] or numeric or layout.filled[:1],
        functools.partial(read_columns, text, layout, decimal),
        functools.partial(read_labels, text, layout),
        {},
        [],
        seams,
    )


def _of_arrays(variables: list[Variable], is_log: bool) -> Table:
    found = Columns(variables, is_log)
    numeric, seams = list(range(len(found.names))), NO_SEAMS._replace(runs=found.starts)
    return Table(
        [found.names], numeric, found.numbers, found.labels, found.variables, found.unread, seams
    )
