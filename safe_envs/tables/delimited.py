"""Numbers from delimited text, in one pass and with nothing dropped in silence."""

from __future__ import annotations

import itertools
import math
from array import array
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from safe_envs.support.limits import MAX_LINE_LENGTH, require_memory
from safe_envs.support.opening import within
from safe_envs.tables import cells
from safe_envs.tables.layout import Layout, Line, find_layout, is_blank, is_comment

_HEAD_LINES = 300


def read_layout(text: TextIO, decimal: str | None, dimension: int | None) -> Layout:
    remaining = itertools.count(_HEAD_LINES, -1)
    head = itertools.takewhile(lambda line: is_comment(line[1]) or next(remaining), _lines(text))
    return find_layout(list(head), decimal, dimension)


def read_columns(
    text: TextIO, layout: Layout, columns: Sequence[int], decimal: str | None
) -> Floats:
    """The numbers in some columns, one sample to a row."""
    mark = decimal or _decimal_mark(text, layout, columns)
    width = len(layout.names)
    unused = [column for column in range(width) if column not in layout.filled]
    values = array("d")
    for number, line in _samples(text, layout):
        row = cells.split(line, layout.delimiter)
        if len(row) != width or unused:
            extra = [*row[width:], *(row[column] for column in unused if column < len(row))]
            if len(row) <= max(columns) or any(map(cells.tidy, extra)):
                found = sum(bool(cells.tidy(cell)) for cell in row)
                raise InputError(
                    f"line {number}: {cells.quoted(line.strip())} has {found} filled cells, "
                    f"expected {len(layout.filled)}"
                )
        chosen = [row[column] for column in columns]
        numbers = _plain_numbers(chosen, mark)
        if numbers is None:
            numbers = []
            for column, cell in zip(columns, chosen, strict=True):
                name = f" ({cells.quoted(layout.names[column])})" if layout.names[column] else ""
                with within(f"line {number}, cell {column + 1}{name}"):
                    numbers.append(cells.read_number(cell, mark, is_stated=decimal is not None))
        values.extend(numbers)
        if number % 2**20 == 0:
            require_memory(24 * len(values), "reading the samples", "use fewer rows")
    return np.frombuffer(values, dtype=np.float64).reshape(-1, len(columns))


def _lines(text: TextIO) -> Iterator[Line]:
    text.seek(0)
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 2), ""), 1):
        line = line.removesuffix("\n")
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(
                f"line {number} is past the limit of {MAX_LINE_LENGTH:,} characters: put one "
                "sample on each line"
            )
        if not is_blank(line):
            yield number, line.rstrip("\x1a").lstrip("\ufeff")


def _samples(text: TextIO, layout: Layout) -> Iterator[Line]:
    for number, line in _lines(text):
        if number >= layout.first_line and not ("#" in line and is_comment(line)):
            yield number, line


def _plain_numbers(row: list[str], mark: str) -> list[float] | None:
    """The fast path: a row that `float` reads just as `cells.read_number` would."""
    joined = "".join(row)
    if "_" in joined or not joined.isascii() or (mark == "," and "." in joined):
        return None
    try:
        numbers = [float(cell.replace(mark, ".")) for cell in row]
    except ValueError:
        return None
    return numbers if math.isfinite(sum(numbers)) else None


def _decimal_mark(text: TextIO, layout: Layout, columns: Sequence[int]) -> str:
    """The mark of the first number that can be read in only one way."""
    doubtful: tuple[int, str] | None = None
    for number, line in _samples(text, layout):
        if "." not in line and ("," not in line or (layout.delimiter == "," and '"' not in line)):
            continue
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
