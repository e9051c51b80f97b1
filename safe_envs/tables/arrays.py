"""Arrays side by side, as the columns of a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError


class Variable(NamedTuple):
    path: str  # As in `run.w`; empty for a file's one array.
    heading: str
    pieces: list[Any]  # An array for each run. With none, the variable cannot be read.


class Columns:
    """A log's arrays may have a signal to a row, and lack their last row, as inputs do."""

    def __init__(self, variables: Sequence[Variable], is_log: bool) -> None:
        self.unread = [each.path for each in variables if not each.pieces]
        variables = [_as_matrices(each, is_log) for each in variables if each.pieces]
        self.starts = np.zeros(0, dtype=np.int64)  # The first row of each later run.
        if is_log:
            runs = max((list(map(len, each.pieces)) for each in variables), key=sum)
            # Short arrays, such as a model's matrices, are no signals.
            variables = [_padded(v, runs) for v in variables if 2 * _length(v) >= sum(runs)]
            self.starts = np.cumsum(runs)[:-1]
        self.names: list[str] = []
        self.variables: dict[str, range] = {}
        self._columns: list[Any] = []
        for path, heading, pieces in variables:
            own = list((np.vstack(pieces) if len(pieces) > 1 else pieces[0]).T)
            if path:
                self.variables[path] = range(len(self.names), len(self.names) + len(own))
            is_indexed = bool(heading) and is_log and len(variables) > 1
            entries = [f"{heading}[{at}]" * is_indexed for at in range(len(own))]
            self.names += [heading] if len(own) == 1 else entries
            self._columns += own

    def numbers(self, chosen: Sequence[int], holes: bool = False) -> Floats:
        if len(lengths := sorted({len(self._columns[each]) for each in chosen})) > 1:
            raise InputError(f"the variables have different lengths: {lengths[0]}, {lengths[-1]}")
        with np.errstate(all="ignore"):
            rows = np.stack([self._columns[each] for each in chosen], axis=1, dtype=np.float64)
        faults = np.isinf(rows) if holes else ~np.isfinite(rows)
        for row in np.flatnonzero(faults.any(axis=1))[:1]:
            raise InputError(f"row {row} (counting from 0) holds NaN or infinity")
        return rows

    def labels(self, column: int) -> list[str]:
        return list(map(str, self._columns[column].tolist()))


def _length(variable: Variable) -> int:
    return sum(map(len, variable.pieces))


def _as_matrices(variable: Variable, is_log: bool) -> Variable:
    pieces = []
    for array in variable.pieces:
        if array.ndim not in (1, 2) or array.size == 0 or (array.dtype.kind == "b" and not is_log):
            name = f" {variable.path}" * bool(variable.path)
            raise InputError(
                f"the array{name} is {array.dtype} of shape {array.shape}, expected (N, states)"
            )
        pieces.append(array.reshape(len(array), -1))
    heights, widths = ({each.shape[axis] for each in pieces} for axis in (0, 1))
    if len(heights) == 1 and (len(widths) > 1 or (is_log and max(heights) < max(widths))):
        pieces = [each.T for each in pieces]
    elif len(widths) > 1:
        raise InputError(f"the parts of {variable.path} have different numbers of columns")
    return variable._replace(pieces=pieces)


def _padded(variable: Variable, runs: list[int]) -> Variable:
    if len(variable.pieces) != len(runs):
        return variable
    pieces = [
        np.vstack([each, np.full(each.shape[1], np.nan)]) if len(each) == length - 1 else each
        for each, length in zip(variable.pieces, runs, strict=True)
    ]
    if len(runs) > 1 and list(map(len, pieces)) != runs:
        raise InputError(f"{variable.path} has other lengths than the longest signal of each run")
    return variable._replace(pieces=pieces)
