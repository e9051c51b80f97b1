"""One row for each training episode."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from safe_envs.support.errors import InputError

_ROW = np.dtype(
    [
        ("step", np.int64),
        ("return", np.float64),
        ("length", np.int64),
        ("success", np.bool_),
        ("interventions", np.int64),
        ("promise", np.float64),
        ("alarm", np.bool_),
    ]
)
COLUMNS: tuple[str, ...] = _ROW.names or ()

Row = tuple[int, float, int, bool, int, float, bool]
Log = dict[str, Any]


def log_of(rows: list[Row]) -> Log:
    table = np.array(rows, dtype=_ROW)
    return {name: table[name].copy() for name in COLUMNS}


def rows_of(log: Log) -> list[Row]:
    return list(zip(*(log[name].tolist() for name in COLUMNS), strict=True))


def as_csv(log: Log) -> bytes:
    lines = (
        ",".join(str(int(value) if isinstance(value, bool) else value) for value in row)
        for row in rows_of(log)
    )
    return "\n".join([",".join(COLUMNS), *lines, ""]).encode()


def read_csv(path: Path, steps: int) -> Log:
    """The episodes that ended within `steps`: a killed run's log may be ahead of its record."""
    try:
        header, _, body = path.read_text(encoding="utf-8").partition("\n")
        if tuple(header.split(",")) != COLUMNS:
            raise ValueError(f"the columns must be {', '.join(COLUMNS)}")
        if not body:
            return log_of([])
        table = np.loadtxt(io.StringIO(body), dtype=_ROW, delimiter=",", ndmin=1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read the episode log: {error}") from None
    return {name: table[name][table["step"] <= steps] for name in COLUMNS}
