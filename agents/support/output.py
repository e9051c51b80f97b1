"""Text tables, and files that are checked before the work and written whole after it."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any


def aligned(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> str:
    """Rows as lines of columns; those in `right` are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = (
            cell.rjust(widths[i]) if i in right else cell.ljust(widths[i])
            for i, cell in enumerate(row)
        )
        return "  ".join(cells).rstrip()

    return "\n".join(map(line, rows))


def printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would obey."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue()


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([printable(cell).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells).replace("<", "&lt;")


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run a name that begins like a formula.
        text = " ".join(value.splitlines())
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return json.dumps(value) if isinstance(value, bool | tuple | dict) else value


def writable(path: str | os.PathLike[str]) -> Path:
    """`path`, if a file can be written there."""
    # The command imports this module before it can catch Ctrl-C, so nothing slow loads with it.
    from safe_envs.support.errors import InputError

    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"expected the path of a file to write, got {path!r}")
    name, real = os.fspath(path), os.path.realpath(path)
    folder = os.path.dirname(real)
    if os.path.isdir(real) or name.endswith(("/", os.sep)):
        raise InputError(f"{name}: is a folder: give a file name")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{name}: is a pipe or a device: give a file name")
    if not os.path.isdir(folder):
        raise InputError(f"{name}: the folder {os.path.dirname(name) or folder} does not exist")
    if len(os.fsencode(os.path.basename(real))) > 255:
        raise InputError(f"{name}: the file name is too long")
    if not all(os.access(each, os.W_OK) for each in (folder, real) if os.path.exists(each)):
        raise InputError(f"{name}: cannot be written: permission denied")
    return Path(name)
