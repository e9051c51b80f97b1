"""Excel's workbooks, through the library that knows them."""

from __future__ import annotations

import contextlib
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from safe_envs.support.errors import InputError
from safe_envs.support.limits import require_memory
from safe_envs.tables.cells import is_number


@contextlib.contextmanager
def reading(failure: str) -> Iterator[None]:
    """On a damaged file the libraries raise errors of every kind."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{failure} ({error!s:.80})".replace("\n", " ")) from None


def sheet_as_text(stream: BinaryIO) -> io.StringIO:
    """The one visible sheet that holds a table of numbers, with a line of tabs for each row."""
    import openpyxl

    with reading("the file is an archive, or a spreadsheet that is not a whole .xlsx: save as CSV"):
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        require_memory(6 * size, "reading the workbook", "save the sheet as CSV")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {s.title: _lines(s) for s in book.worksheets if s.sheet_state == "visible"}
    filled = [title for title, (_, rows) in sheets.items() if rows]
    if len(filled) > 1:
        raise InputError(
            f"the sheets {', '.join(map(repr, filled))} all hold numbers: hide the others, or "
            "save the one with the samples as CSV"
        )
    if not filled:
        raise InputError("no sheet has rows of numbers; formulas count once Excel has saved them")
    return sheets[filled[0]][0]


def _lines(sheet: Any) -> tuple[io.StringIO, int]:
    """The sheet's text, and how many of its rows hold a number."""
    text, rows, lines = io.StringIO(), 0, []
    sheet.reset_dimensions()  # Some programs declare too few rows.
    for row in sheet.iter_rows(values_only=True):
        texts = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        rows += any(is_number(cell) or cell.startswith("[") for cell in texts)
        lines.append(texts if any(texts) else [])
    # A sheet does not store the blank cells that end a row.
    width = max(map(len, lines), default=0)
    padded = (line and line + [""] * (width - len(line)) for line in lines)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return text, rows
