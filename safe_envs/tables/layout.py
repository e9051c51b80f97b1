"""How a text table is laid out, judged from its first lines."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from safe_envs.support.errors import InputError
from safe_envs.tables import cells, headings

Line = tuple[int, str]  # Its number, from 1, and its text.

_DELIMITERS = ("\t", ";", "|", ",", cells.WHITESPACE)
_DECLARED = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_ONE_DECIMAL = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", re.ASCII)
_UNIT_LIKE = re.compile(r"|[\[(].*[\])]|\S{1,5}")
_FENCE = re.compile(r"```\w*\s*$")
_INTEGER = re.compile(r"[-+]?\d+", re.ASCII)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first_line: int  # Of the samples.
    names: list[str]  # One for each column; empty where there is none.
    filled: list[int]  # The columns with a name or a value.
    remarks: list[int]  # Those of them that hold only words.
    empty: list[int]  # Those of them that hold nothing in the first rows.
    labels: list[int]  # Those of them that hold dates, times or a marked index.
    other_names: list[list[str]]  # Lines above the samples that could be a header too.


def is_blank(text: str) -> bool:
    """An empty row, or a code fence. A lone `""` is how pandas writes a missing value."""
    if _FENCE.match(text):
        return True
    return text.strip() != '""' and not text.strip(' \t\n,;|"\x1a\ufeff\u00a0')


def is_comment(text: str) -> bool:
    """A line that starts with `#`, other than with a spreadsheet's error such as `#N/A`."""
    first = re.split(r"[,;|\s]", text.strip(), maxsplit=1)[0]
    is_error = cells.is_missing(first) and (first.strip("#") or re.match(r"#+[,;\t]\S", text))
    return first.startswith("#") and not is_error


def find_layout(
    head: list[Line], decimal: str | None, dimension: int | None, delimiter: str | None
) -> Layout:
    """The layout of a file whose first lines that are not blank are `head`."""
    body = [text for _, text in head if not is_comment(text)]
    if not body:
        raise InputError("the file has no rows of numbers")
    declared = _DECLARED.fullmatch(body[0].strip(" \n"))
    is_declared = declared is not None and declared[1] in _DELIMITERS
    delimiter = delimiter or (declared[1] if declared and is_declared else _delimiter(body))
    if delimiter == "," and not is_declared and _is_one_column(head, decimal, dimension):
        delimiter = ";"
    rows = {number: _cells(text, delimiter) for number, text in head if not is_comment(text)}
    numeric = [row for row in rows.values() if any(map(cells.is_number, row))]
    if not numeric:
        number, text = [line for line in head if line[0] in rows][min(1, len(rows) - 1)]
        raise InputError(f"no rows of numbers: line {number} reads {cells.quoted(text.strip())}")
    width = Counter(map(_used, reversed(numeric))).most_common(1)[0][0]
    first = _first_sample(rows, width)
    above = [line for line in head if line[0] < first and not headings.starts_run(line[1])]
    uncommented = [line for line in above if not is_comment(line[1])]
    names = _names(above, delimiter, width) or _names(uncommented, delimiter, width)
    samples = [row for number, row in rows.items() if number >= first]
    if not names and _is_numbered_header(samples, first):
        names, samples, first = samples[0], samples[1:], first + 1
    width = max(width, _used(samples[0]))
    padded = names + [""] * (width - len(names))
    filled = [
        column
        for column, name in enumerate(padded)
        if name or any(column < len(row) and row[column] for row in samples)
    ]
    held = {c: [row[c] for row in samples if c < len(row) and row[c]] for c in filled}
    remarks = [
        column
        for column, found in held.items()
        if found and not any(cells.is_meant_as_number(c) or cells.mentions_number(c) for c in found)
    ]
    labels: list[int] = []
    is_leading = True  # A number with a unit is a stamp only in front: further on, a sample.
    for column, found in held.items():
        stamps = sum(map(_is_stamp if is_leading else cells.is_moment, found))
        is_unnamed = column == filled[0] and any(names) and not padded[column]
        is_index = is_unnamed and all(_INTEGER.fullmatch(c) or cells.is_summary(c) for c in found)
        if 2 * stamps > len(samples) or is_index or headings.is_clock(padded[column]):
            labels.append(column)
        is_leading &= column in labels + remarks or all(map(_INTEGER.fullmatch, found))
    others = [row for _, text in above[:-6:-1] if (row := _as_header(text, len(padded)))]
    empty = [column for column, found in held.items() if not found]
    return Layout(delimiter, first, padded, filled, remarks, empty, labels, others)


def _is_stamp(cell: str) -> bool:
    return cells.is_moment(cell) or cells.is_duration(cell)


def _as_header(text: str, width: int) -> list[str] | None:
    """A line as `width` headings, by any delimiter: a header may not have the samples'."""
    text = re.sub(r"^[#% ]*(\w+: )?", "", text)
    texts = (text, headings.UNITS.sub("", text))
    rows = (_cells(each, delimiter) for delimiter in _DELIMITERS for each in texts)
    return next((row for row in rows if len(row) == width), None)


def _cells(text: str, delimiter: str) -> list[str]:
    return [cells.tidy(cell) for cell in cells.split(text, delimiter)]


def _used(row: list[str]) -> int:
    """The width of a row without its trailing empty cells."""
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def _delimiter(body: list[str]) -> str:
    """The first delimiter that splits most of the later lines, and leaves numbers."""
    later = body[len(body) // 2 :][-50:]
    splitting = []
    for delimiter in _DELIMITERS:
        rows = [_cells(text, delimiter) for text in later]
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            found = [cell for row in rows for cell in row if cell]
            share = sum(map(cells.is_number, found)) / max(len(found), 1)
            splitting.append((share, delimiter))
    for share, delimiter in splitting:
        # A comma that leaves some cells unread may be a decimal mark between spaces.
        if share > 0 and (delimiter != "," or share >= splitting[-1][0]):
            return delimiter
    return ";"


def _is_one_column(head: list[Line], decimal: str | None, dimension: int | None) -> bool:
    """Whether lines like `0,25` are one number each, not two whole numbers."""
    lines = [(number, cells.tidy(text)) for number, text in head if not is_comment(text)]
    numeric = [line for line in lines if any(map(cells.is_number, line[1].split(",")))]
    later = numeric[len(numeric) // 2 :]
    if decimal == "." or not later or not all(_ONE_DECIMAL.fullmatch(text) for _, text in later):
        return False
    if decimal == ",":
        return True
    if any(re.search(r",[-+]|\.", text) for _, text in numeric):
        return False
    above = [text for number, text in lines if number < numeric[0][0]]
    if above and "," in above[-1]:
        return False
    counts_up = [text.split(",")[0] for _, text in numeric[:3]] in (list("012"), list("123"))
    if (above or dimension == 1) and not counts_up:
        return True
    number, text = next(line for line in numeric if "," in line[1])
    raise InputError(
        f"line {number}: {cells.quoted(text)} is ambiguous, since it may be one number or two: "
        'set decimal = "," for one, or decimal = "." for two'
    )


def _first_sample(rows: dict[int, list[str]], width: int) -> int:
    """The first line that is, or was meant to be, a sample: a bad one must be reported."""
    suspect, is_below_header = None, False
    for number, row in rows.items():
        present = [cell for cell in row if cell]
        unstamped = list(itertools.dropwhile(_is_stamp, present))
        if 0 < len(unstamped) < len(present) and cells.is_number(unstamped[0]):
            return suspect or number
        if present and all(cells.is_number(cell) or cells.is_missing(cell) for cell in present):
            return suspect or number
        meant = [
            cells.is_meant_as_number(cell)
            or (cells.mentions_number(cell) and (is_below_header or not cell[0].isalpha()))
            for cell in present
        ]
        is_full = len(present) >= min(width, 2) and len(row) >= width - 1
        if not present or (is_full and any(meant)):
            if present and (cells.is_number(present[0]) or cells.is_missing(present[0])):
                return suspect or number
            suspect = suspect or number
        elif is_full:
            # This is a header, so any suspect was a title such as "Run, 7".
            suspect, is_below_header = None, True
    return suspect or next(n for n, row in rows.items() if any(map(cells.is_number, row)))


def _names(above: list[Line], delimiter: str, width: int) -> list[str]:
    """The header: of the lines just above the samples that fit, the first, as units may follow."""
    names: list[str] = []
    for _, text in reversed(above):
        row = _cells(text if re.match(r"#[,;\t]", text) else text.lstrip("# "), delimiter)
        count = sum(map(bool, row))
        if _DECLARED.match(text) or (count < 2 and (width > 2 or names)):
            break
        if len(row) == width - 1 and (count > 1 or text.count('"') == 2):
            row = ["", *row]  # R leaves out the name of its index.
        if _used(row) < width or (len(row) > width and delimiter == cells.WHITESPACE):
            break
        if names and not all(_UNIT_LIKE.fullmatch(n) or cells.is_unit(n) for n in names):
            break
        if names and (_used(row) != len(names) or any(map(cells.is_meant_as_number, row))):
            break
        names = row[: _used(row)]
    return names


def _is_numbered_header(rows: list[list[str]], number: int) -> bool:
    """Whether the first row is `0,1,2`, as pandas names the columns of an array."""
    first = rows[0][: _used(rows[0])]
    is_indexed = len(first) > 1 and not first[0] and len(rows) > 1 and bool(rows[1][0])
    labels = [cell for cell in first if cell]
    if len(rows) < 2 or labels != [str(column) for column in range(len(labels))] or not labels:
        return False
    if is_indexed:
        return True
    if all(_INTEGER.fullmatch(cell) for row in rows[1:] for cell in row if cell):
        return False
    if len(labels) > 1:
        return True
    raise InputError(
        f"line {number}: '0' is ambiguous, since it may be a sample or pandas' name for the "
        "column: write 0.0 for a sample, or a name in its place"
    )
