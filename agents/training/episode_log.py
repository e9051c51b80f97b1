"""The logs of a run: a row for each training episode, and one for each stretch of steps."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from safe_envs.support.errors import InputError

Row = tuple[Any, ...]
Log = dict[str, Any]


class Layout:
    """The columns of a log, after `step`."""

    def __init__(self, name: str, columns: dict[str, type]) -> None:
        self._name, self._columns = name, ("step", *columns)
        self._row = np.dtype([("step", np.int64), *columns.items()])

    def log_of(self, rows: list[Row]) -> Log:
        table = np.array(rows, dtype=self._row)
        return {name: table[name].copy() for name in self._columns}

    def rows_of(self, log: Log) -> list[Row]:
        return list(zip(*(log[name].tolist() for name in self._columns), strict=True))

    def as_csv(self, log: Log) -> bytes:
        lines = (
            ",".join(str(int(value) if isinstance(value, bool) else value) for value in row)
            for row in self.rows_of(log)
        )
        return "\n".join([",".join(self._columns), *lines, ""]).encode()

    def read_csv(self, path: Path, steps: int) -> Log:
        """The rows within `steps`: a killed run's log may be ahead of its record."""
        try:
            header, _, body = path.read_text(encoding="utf-8").partition("\n")
            if tuple(header.split(",")) != self._columns:
                raise ValueError(f"the columns must be {', '.join(self._columns)}")
            if not body:
                return self.log_of([])
            table = np.loadtxt(io.StringIO(body), dtype=self._row, delimiter=",", ndmin=1)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: cannot read the {self._name}: {error}") from None
        return {name: table[name][table["step"] <= steps] for name in self._columns}


EPISODES = Layout(
    "episode log",
    {
        "return": np.float64,
        "length": np.int64,
        "success": np.bool_,
        "interventions": np.int64,
        "promise": np.float64,
        "alarm": np.bool_,
    },
)
# Each row sums `length` steps, whether or not an episode ended in them.
HISTORY = Layout(
    "history",
    {
        "reward": np.float64,
        "length": np.int64,
        "interventions": np.int64,
        "penalty_weight": np.float64,
    },
)
