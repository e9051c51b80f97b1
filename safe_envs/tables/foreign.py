"""Excel's and MATLAB's files, through the libraries that know them."""

from __future__ import annotations

import contextlib
import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from safe_envs.support.errors import InputError
from safe_envs.support.limits import require_memory
from safe_envs.tables.cells import is_number


@contextlib.contextmanager
def _reading(failure: str) -> Iterator[None]:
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

    with _reading(
        "the file is an archive, or a spreadsheet that is not a whole .xlsx: save as CSV"
    ):
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        require_memory(4 * size, "reading the workbook", "save the sheet as CSV")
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
    text, rows = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    sheet.reset_dimensions()  # Some programs declare too few rows.
    for row in sheet.iter_rows(values_only=True):
        texts = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        rows += any(map(is_number, texts))
        writer.writerow(texts if any(texts) else [])
    return text, rows


def matlab_arrays(stream: BinaryIO) -> dict[str, Any]:
    """The real vectors and matrices, also within structs. Scalars are taken for settings."""
    from scipy.io import loadmat

    if stream.read(10) == b"MATLAB 7.3":
        raise InputError("the file is in MATLAB's format 7.3: write it with save(..., '-v7')")
    stream.seek(0)
    with _reading("the MATLAB file is damaged"):
        arrays = dict(_arrays(loadmat(stream, simplify_cells=True), ""))
    if not arrays:
        raise InputError(
            "the MATLAB file holds no real vector or matrix: save a table or a timeseries as a "
            "plain array, as table2array gives it"
        )
    return arrays


def _arrays(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            is_table = value.dtype.kind in "iuf" and value.size > 1 and value.ndim <= 2
            yield from [(prefix + name, value)] * is_table
