"""Numbers from delimited text, in one pass and with nothing dropped in silence."""

from __future__ import annotations

import itertools
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from safe_envs.support.limits import MAX_LINE_LENGTH, require_memory
from safe_envs.tables import cells
from safe_envs.tables.layout import Layout, Line, find_layout, is_blank, is_comment

_HEAD_LINES = 300
_BLOCK = 2**16  # Characters.
_NO_LETTERS = bytes(byte for byte in range(256) if not bytes([byte]).isalpha())


def layout_of(
    lines: Iterable[Line], decimal: str | None, dimension: int | None, delimiter: str | None
) -> Layout:
    remaining = itertools.count(_HEAD_LINES, -1)
    filled = (line for line in lines if not is_blank(line[1]))
    head = itertools.takewhile(lambda line: is_comment(line[1]) or next(remaining), filled)
    return find_layout(list(head), decimal, dimension, delimiter)


def read_columns(
    text: TextIO, layout: Layout, decimal: str | None, columns: Sequence[int], holes: bool = False
) -> Floats:
    """The numbers in some columns, one sample to a row. With `holes`, a missing one is NaN."""
    mark = decimal or _decimal_mark(text, layout, columns)
    values, summaries, last = array("d"), _Summaries(layout, columns), None
    for count, (start, lines) in enumerate(blocks(text, layout.first_line), 1):
        numbers = _plain_numbers(lines, layout, columns, mark)
        if numbers is None:
            for number, line in _samples(start, lines):
                row = _row(number, line, layout, max(columns))
                summaries.see(number, row)
                for column in columns:
                    if holes and cells.is_hole(row[column]):
                        values.append(np.nan)
                        continue
                    try:
                        value = cells.read_number(row[column], mark, is_stated=bool(decimal))
                    except InputError as error:
                        name = layout.names[column] and f" ({cells.quoted(layout.names[column])})"
                        raise InputError(
                            f"line {number}, cell {column + 1}{name}: {error}"
                        ) from None
                    values.append(value)
        else:
            values.frombytes(numbers.tobytes())
        for index in reversed(range(len(lines))):
            if found := next(_samples(start + index, [lines[index]]), None):
                last = found
                break
        if count % 1024 == 0:
            require_memory(24 * len(values), "reading the samples", "use fewer rows")
    if last:
        summaries.end(last[0], _row(*last, layout, 0))
    return np.frombuffer(values, dtype=np.float64).reshape(-1, len(columns))


def read_labels(text: TextIO, layout: Layout, column: int) -> list[str]:
    """One column's cells as they are written."""
    lines = (line for block in blocks(text, layout.first_line) for line in _samples(*block))
    return [_row(*line, layout, column)[column].strip() for line in lines]


class _Summaries:
    """Rows of totals or statistics. Their label is in a column that is not read as numbers."""

    def __init__(self, layout: Layout, columns: Sequence[int]) -> None:
        self._layout = layout
        self._unread = [column for column in layout.filled if column not in columns]
        self._remarks: Counter[str] = Counter()

    def see(self, number: int, row: list[str]) -> None:
        for column, cell in self._cells(row):
            if cells.is_summary(cell):
                if column not in self._layout.remarks:
                    self._refuse(number, cell)
                self._remarks[cell] += 1

    def end(self, number: int, row: list[str]) -> None:
        """Among remarks, such a word is a label only if the last row alone has it."""
        for column, cell in self._cells(row):
            is_stamp = column in self._layout.labels and column not in self._layout.remarks
            if self._remarks[cell] == 1 or (is_stamp and not any(map(str.isdigit, cell))):
                self._refuse(number, cell)

    def _cells(self, row: list[str]) -> Iterator[tuple[int, str]]:
        return ((column, cells.tidy(row[column])) for column in self._unread if column < len(row))

    def _refuse(self, number: int, cell: str) -> None:
        raise InputError(
            f"line {number}: the row labelled {cells.quoted(cell)} seems to sum up the samples, "
            "and not to be one: remove it"
        )


def _row(number: int, line: str, layout: Layout, last: int) -> list[str]:
    """A line's cells, which must reach column `last` and fill no column that the others do not."""
    row = cells.split(line, layout.delimiter)
    if len(row) != len(layout.names) or len(row) != len(layout.filled):
        extra = (cell for column, cell in enumerate(row) if column not in layout.filled)
        if len(row) <= last or any(map(cells.tidy, extra)):
            found = sum(bool(cells.tidy(cell)) for cell in row)
            raise InputError(
                f"line {number}: {cells.quoted(line.strip())} has {found} filled cells, "
                f"expected {len(layout.filled)}"
            )
    return row


def blocks(text: TextIO, first: int) -> Iterator[tuple[int, list[str]]]:
    """The lines from number `first` on, many at a time, with the number of the first of them."""
    text.seek(0)
    number = 1
    while block := text.read(_BLOCK):
        lines = (block + text.readline(MAX_LINE_LENGTH + 2)).removesuffix("\n").split("\n")
        # A block is shorter than the limit, so only its last line can pass it.
        if len(lines[-1]) > MAX_LINE_LENGTH:
            raise InputError(
                f"line {number + len(lines) - 1} is past the limit of {MAX_LINE_LENGTH:,} "
                "characters: put one sample on each line"
            )
        yield max(number, first), lines[max(first - number, 0) :]
        number += len(lines)


def _lines(start: int, lines: list[str]) -> Iterator[Line]:
    for number, line in enumerate(lines, start):
        if not is_blank(line):
            yield number, line.rstrip("\x1a").lstrip("\ufeff")


def _samples(start: int, lines: list[str]) -> Iterator[Line]:
    return (line for line in _lines(start, lines) if not ("#" in line[1] and is_comment(line[1])))


def _plain_numbers(
    lines: list[str], layout: Layout, columns: Sequence[int], mark: str
) -> Floats | None:
    """The fast path: lines that NumPy's parser reads just as `cells` would, or else None."""
    block, delimiter = "\n".join(lines), layout.delimiter
    if "#" in block or "" in lines or not lines or is_blank(lines[0]):
        lines = [line for _, line in _samples(0, lines)]
        block = "\n".join(lines)
    if not lines or "\0" in block or mark == delimiter:
        return None
    if len(columns) < len(layout.filled):
        letters = block.encode().translate(None, _NO_LETTERS).decode().lower()
        if any(word in letters for word in cells.SUMMARIES):
            return None
    if '"' in block:
        edged = f"\n{block}\n".replace(delimiter, "\n")
        if delimiter == cells.WHITESPACE or edged.count('\n"') + edged.count('"\n') != block.count(
            '"'
        ):
            return None
    if mark == ",":
        lines = block.replace(".", "?").replace(",", ".").split("\n")
    # Every cell gets a field, so that the parser refuses a row of another length.
    width = len(cells.split(lines[0], delimiter))
    fields = [(str(column), "f8" if column in columns else "U1") for column in range(width)]
    between = None if delimiter == cells.WHITESPACE else delimiter
    try:
        table = np.loadtxt(lines, fields, comments=None, delimiter=between, quotechar='"', ndmin=1)
        numbers = np.stack([table[str(column)] for column in columns], axis=1)
    except ValueError:
        return None
    has_extra = any((table[str(c)] != "").any() for c in range(width) if c not in layout.filled)
    return (
        numbers
        if len(table) == len(lines) and np.isfinite(numbers).all() and not has_extra
        else None
    )


def _decimal_mark(text: TextIO, layout: Layout, columns: Sequence[int]) -> str:
    """The mark of the first number that can be read in only one way."""
    doubtful: tuple[int, str] | None = None

    def has_mark(line: str) -> bool:
        return "." in line or ("," in line and (layout.delimiter != "," or '"' in line))

    marked = (block for block in blocks(text, layout.first_line) if has_mark("".join(block[1])))
    for number, line in (line for block in marked for line in _samples(*block)):
        row = cells.split(line, layout.delimiter)
        for cell in (cells.tidy(row[column]) for column in columns if column < len(row)):
            marks = [mark for mark in ".," if cells.value_of(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            # A lone point is a decimal point, unless semicolons hint at another convention.
            if cells.reads_either_way(cell) and ("," in cell or ";" in line):
                doubtful = doubtful or (number, cell)
    if doubtful:
        raise InputError(f"line {doubtful[0]}: {cells.ambiguous(doubtful[1])}")
    return "."
