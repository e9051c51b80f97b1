"""Delimited text with a record on each line and a value in each cell, as its reader needs it.

People's files have notes that span lines, vectors in one cell, headers that repeat and a last line
that is cut off. Mending keeps the lines' numbers, so that errors point into the user's file.
"""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TextIO

import numpy as np

from safe_envs.support.arrays import Ints
from safe_envs.support.errors import InputError
from safe_envs.support.limits import require_memory
from safe_envs.tables import cells, headings
from safe_envs.tables.delimited import blocks, layout_of
from safe_envs.tables.layout import Layout, Line, is_blank, is_comment

_MOST_NOTE_LINES = 50
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"((?:[^"]|"")*)$')
_CLOSING_QUOTE = re.compile(r'((?:[^"]|"")*)"(?:$|[,;\t| ])')
_TYPE = re.compile(r"\b(?:\w+\.)?(?:array|tensor|float\d*|int\d*)(?=\()|, *(dtype|device)=[^,)]*")
_ENTRY = r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|true|false)(?![\w.])"
_BETWEEN = r"[][(){}\s,;]"
_VECTOR = re.compile(rf"[\[({{]{_BETWEEN}*{_ENTRY}(?:{_BETWEEN}+{_ENTRY})*{_BETWEEN}*", re.I)
_BRACKETED = re.compile(r'"[^"]*"|(?<![^,;\t| ])(?:[\w.]+\()?\[[^][]*\]\)?(?![^,;\t| ])')


class Seams(NamedTuple):
    """Rows of a log, counting from 0, that may not go on from the row above.

    Attributes:
        runs: Those that start another array.
        marked: Those below a title such as `# episode 2`.
        parted: Those below a blank line, a comment or a header.
        short: Those whose last cells are missing, so that the others may be out of place.
    """

    runs: Ints
    marked: Ints
    parted: Ints
    short: Ints


NO_SEAMS = Seams(*np.zeros((4, 0), dtype=np.int64))


def mended(
    text: TextIO, decimal: str | None, width: int | None, delimiter: str | None, is_log: bool
) -> tuple[TextIO, Layout, Seams]:
    """The text and its layout. A log may lack values, and a noise file may not."""
    masked = ((number, _BRACKETED.sub(_mask, line)) for number, line in _records(text))
    layout = layout_of(masked, decimal, width, delimiter)
    mender = _Mender(layout, list(itertools.islice(_records(text), layout.first_line + 300)))
    if not (is_log or mender.sizes or mender.finds_work(text)):
        return text, layout, NO_SEAMS
    result = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="\n")
    written = 0
    for number, line in mender.lines(text, is_log):
        result.write("\n" * (number - written - 1) + line + "\n")
        written = number
        if not number % 2**20:
            require_memory(2 * result.buffer.tell(), "reading the file", "use fewer rows")
    return result, layout_of(_records(result), decimal, width, layout.delimiter), mender.seams()


def _records(text: TextIO) -> Iterator[Line]:
    """Every line, with those of a quoted note joined."""
    lines = (line for start, block in blocks(text, 1) for line in enumerate(block, start))
    ahead: deque[Line] = deque()
    while found := (ahead.popleft() if ahead else next(lines, None)):
        number, line = found[0], found[1].rstrip("\x1a").lstrip("\ufeff")
        while line.count('"') % 2 and not is_comment(line) and (note := _OPEN_QUOTE.search(line)):
            ahead.extend(itertools.islice(lines, _MOST_NOTE_LINES - len(ahead)))
            if not (count := _lines_of_note(note[1], [each for _, each in ahead])):
                break
            line = " ".join([line, *(ahead.popleft()[1] for _ in range(count))])
        yield number, line


def _lines_of_note(opening: str, later: Sequence[str]) -> int:
    """How many more lines a quote takes. A stray one must not swallow rows, so then it is 0."""
    is_vector = _TYPE.sub("", opening).startswith(("[", "("))
    for count, line in enumerate(later, 1):
        closing = _CLOSING_QUOTE.match(line)
        pieces = re.split(r"[,;|\s]+", closing[1] if closing else line)
        numbers = sum(map(cells.is_number, pieces))
        is_row = 2 * numbers > len(pieces) or (numbers > 1 and cells.is_meant_as_number(pieces[0]))
        if (is_row and not is_vector) or (not closing and line.count('"') % 2):
            break
        if closing:
            return count
    return 0


def _entries(cell: str) -> list[str]:
    """Of a vector as Python, NumPy, PyTorch or MATLAB prints it; none for any other cell."""
    if not cell.rstrip().endswith(("]", ")", "}")):
        return []
    bare = _TYPE.sub("", cell.strip())
    # Accountants write a negative number in round brackets.
    is_vector = _VECTOR.fullmatch(bare) and not re.fullmatch(r"\([\d.,]*\d\)", cell.strip())
    return re.findall(_ENTRY, bare, re.I) if is_vector else []


def _mask(found: re.Match[str]) -> str:
    return "0.5" if _entries(found[0].strip('"')) else found[0]


class _Mender:
    def __init__(self, layout: Layout, head: list[Line]) -> None:
        self._layout = layout
        above = [line for number, line in head if number < layout.first_line]
        self._headers = {line.strip() for line in above if not is_blank(line)}
        rows = [self._cells(line) for _, line in head[len(above) :] if not is_comment(line)]
        # The columns that hold vectors, with their lengths. Words in such a column make it a note.
        self.sizes = {
            column: size
            for column in layout.filled
            for held in [[row[column] for row in rows if row[column:] and row[column].strip()]]
            for found in [list(filter(None, map(_entries, held)))]
            if 2 * len(found) > len(held) and (size := len(found[0]))
        }
        self._marked, self._short = list[int](), list[int]()
        self._parted: dict[int, int] = {}  # How many lines stand above each such row.
        self._rows = 0

    def finds_work(self, text: TextIO) -> bool:
        """Whether a header may repeat, or a quote span lines."""
        return any(
            not self._headers.isdisjoint(line.strip("\ufeff \t") for line in block)
            or ('"' in "".join(block) and any(line.count('"') % 2 for line in block))
            for _, block in blocks(text, self._layout.first_line)
        )

    def lines(self, text: TextIO, is_log: bool) -> Iterator[Line]:
        """Those above the samples, and then the samples alone."""
        layout, recent = self._layout, deque[Line](maxlen=50)
        for number, line in _records(text):
            if number < layout.first_line:
                if not self.sizes:
                    yield number, line
                elif number == layout.first_line - 1 and any(layout.names):
                    yield number, self._joined(self._header())
            elif self._is_sample(line, is_log):
                yield from [self._whole(*recent[-1], is_log)] if recent else []
                recent.append((number, line))
                self._rows += 1
            else:
                self._parted[self._rows] = self._parted.get(self._rows, 0) + 1
                self._marked += [self._rows] * headings.starts_run(line)
        if recent:
            last, line = recent.pop()
            if is_log and last == number and not _ends_with_line_break(text):
                line = self._without_stump(line, [each for _, each in recent])
            yield self._whole(last, line, is_log)

    def seams(self) -> Seams:
        parted = {row: count for row, count in self._parted.items() if 0 < row < self._rows}
        # Windows' programs often write a blank line after every row.
        usual = min(parted.values()) if len(parted) > 0.9 * (self._rows - 1) > 0 else 0
        found = (
            list[int](),
            self._marked,
            [row for row in parted if parted[row] > usual],
            self._short,
        )
        return Seams(*(np.array(each, dtype=np.int64) for each in found))

    def _is_sample(self, line: str, is_log: bool) -> bool:
        if line.strip() in self._headers:
            return False
        if line[:1].isdigit():
            return True
        if is_blank(line) or ("#" in line and is_comment(line)):
            return False
        if not is_log or re.match(r"\s*[-+]?\.?\d", line):
            return True
        # Words that stand alone between a log's rows are a title.
        row = list(filter(None, map(cells.tidy, self._cells(line))))
        is_title = len(row) == 1 and not (cells.is_meant_as_number(row[0]) or _entries(row[0]))
        return not (is_title or headings.starts_run(line))

    def _whole(self, number: int, line: str, is_log: bool) -> Line:
        """The latest sample, with a cell for each column."""
        delimiter, width = self._layout.delimiter, len(self._layout.names)
        is_plain = not self.sizes and delimiter != cells.WHITESPACE and '"' not in line
        if is_plain and (not is_log or line.count(delimiter) >= width - 1):
            return number, line
        row = self._cells(line)
        if is_log and len(row) < width:
            self._short.append(self._rows - 1)
            row += [""] * (width - len(row))
        elif not self.sizes:
            return number, line
        for column, size in reversed(self.sizes.items()):
            if column < len(row):
                cell = row[column]
                found = [""] * size if cells.is_hole(cell) else _entries(cell) or [cell]
                if len(found) != size:
                    raise InputError(
                        f"line {number}, cell {column + 1}: {cells.quoted(cell)} is no vector of "
                        f"{size} numbers, as the first is"
                    )
                row[column : column + 1] = found
        return number, self._joined(row)

    def _without_stump(self, line: str, earlier: list[str]) -> str:
        """A last line with no line break may be cut off, within its last cell."""
        if line.count('"') % 2:
            return line[: line.rindex('"')]
        if self.sizes and line.count("[") > line.count("]"):
            return line[: line.rindex("[")]
        *row, last = self._cells(line)
        above = [each[len(row)] for each in map(self._cells, earlier) if each[len(row) :]]
        above = [cell for cell in above if not cells.is_hole(cell)]
        lengths = [len(cell.strip().lstrip("+-")) for cell in above]
        is_broken = not cells.is_number(cells.tidy(last)) and all(map(cells.is_number, above))
        # Where numbers take as many digits as they need, one may be shorter by chance.
        least = min(lengths) - (len(set(lengths)) > 1) if len(lengths) > 2 else 0
        if row and above and (is_broken or len(last.strip().lstrip("+-")) < least):
            return self._joined(row)
        return line

    def _header(self) -> list[str]:
        return [
            f"{name}[{entry}]" if self.sizes.get(column, 1) > 1 and name else name
            for column, name in enumerate(self._layout.names)
            for entry in range(self.sizes.get(column, 1))
        ]

    def _cells(self, line: str) -> list[str]:
        if "[" in line:
            line = _BRACKETED.sub(lambda found: '"{}"'.format(found[0].strip('"')), line)
        return cells.split(line, self._layout.delimiter)

    def _joined(self, row: list[str]) -> str:
        delimiter, line = self._layout.delimiter, io.StringIO()
        row = [cell or "nan" for cell in row] if delimiter == cells.WHITESPACE else row
        csv.writer(line, delimiter=delimiter, lineterminator="").writerow(row)
        return line.getvalue()


def _ends_with_line_break(text: TextIO) -> bool:
    text.seek(0)
    return "".join(deque(iter(lambda: text.read(2**20), ""), maxlen=1)).endswith(("\n", "\x1a"))
