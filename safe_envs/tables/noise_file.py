"""Which columns of a table are the noise, and in what order."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from safe_envs.tables import headings
from safe_envs.tables.table import Table, open_table

_CHOOSE = "say which columns are noise with columns = [...] or --columns"
# Independent noise rises through this many rows less than once in 400 million files.
_RISING_ROWS = 12


class NoiseColumns(NamedTuple):
    rows: Floats
    headers: list[list[str]]  # For `headings.require_order`.


def read_noise(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    states: Sequence[str] = (),
) -> Floats:
    """The (N, n) samples in a file.

    `states` are the n states' names, where the caller knows them. A header that names them all
    decides the order of the columns.
    """
    return noise_columns(path, columns, decimal, states).rows


def noise_columns(
    path: str | os.PathLike[str],
    columns: Sequence[str | int] | None,
    decimal: str | None,
    states: Sequence[str] = (),
) -> NoiseColumns:
    if columns is not None and not (isinstance(columns, list | tuple | range) and columns):
        raise InputError(f"columns must be a list of names or positions, got {columns!r}")
    dimension = len(states) or None
    with open_table(path, decimal, dimension) as table:
        chosen = table.positions(columns) if columns else _named(table, states)
        if chosen:
            rows = table.numbers(chosen)
        else:
            chosen, rows = _by_position(table, dimension)
        if dimension and len(chosen) != dimension:
            advice = "transpose them" if len(rows) == dimension else "one column for each state"
            raise InputError(
                f"the samples have shape {rows.shape}, expected (N, {dimension}): {advice}"
                + f"; {_CHOOSE}" * (len(chosen) > dimension)
            )
        _refuse_summary(rows)
        # Positions are the user's last word.
        is_final = columns and not any(isinstance(column, str) for column in columns)
        headers = [] if is_final else [[each[at] for at in chosen] for each in table.headers]
        if states:
            headings.require_order(headers, states)
        return NoiseColumns(rows, headers)


def _named(table: Table, states: Sequence[str]) -> list[int] | None:
    """The columns that a header gives to the states, if one names them all."""
    for names in table.headers if states else ():
        signals = [at for at in table.numeric if not headings.is_clock(names[at])]
        spare = len(signals) - len(states)
        # A spare t is the time, even beside a state T.
        header = ["" if name == "t" and spare > 0 and "t" not in states else name for name in names]
        spare -= sum(headings.may_be_clock(names[at]) for at in signals)
        least = headings.WITH_AFFIXES if spare > 0 else headings.LOOSELY
        if chosen := headings.columns_named(header, states, least):
            noisy = [at for at in signals if headings.suggests_noise(names[at])]
            if len(noisy) >= len(states) and not set(noisy) & set(chosen):
                raise InputError(
                    f"{names[chosen[0]]!r} may be a state and {names[noisy[0]]!r} its noise: "
                    + _CHOOSE
                )
            return chosen
    return None


def _by_position(table: Table, dimension: int | None) -> tuple[list[int], Floats]:
    """The columns of numbers, without those that count the rows or hold the time."""
    names = table.headers[0]
    chosen = [at for at in table.numeric if not headings.is_clock(names[at])]
    if not chosen:
        raise InputError(f"the only numbers are those of {names[table.numeric[0]]!r}: {_CHOOSE}")
    variables = [
        name
        for name, own in table.variables.items()
        if own[0] in chosen and not (headings.may_be_clock(name) and len(own) == 1 < len(chosen))
    ]
    if len(variables) > 1 or table.unread:
        listed = [*variables, *(f"{name} (no plain array)" for name in table.unread)]
        raise InputError(f"the file has the variables {', '.join(listed)}: {_CHOOSE}")
    chosen = list(table.variables[variables[0]]) if variables else chosen
    rows, kept = table.numbers(chosen), list(range(len(chosen)))
    for place, column in enumerate(chosen):
        values, is_named = rows[:, place], headings.may_be_clock(names[column])
        if len(kept) == 1 or not (is_named or place == kept[0]):
            continue
        counts = len(rows) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
        is_spare = dimension is not None and len(kept) > dimension
        if not (counts or _is_sorted(values)):
            continue
        if not (is_spare or (dimension is None and (counts or is_named))):
            raise InputError(
                f"column {column} (counting from 0) is in order from row to row, so it may be an "
                f"index, a time or sorted noise: {_CHOOSE}"
            )
        kept.remove(place)
    if dimension:
        _require_rising([names[chosen[place]] for place in kept])
    return [chosen[place] for place in kept], rows if len(kept) == len(chosen) else rows[:, kept]


def _require_rising(names: list[str]) -> None:
    """Refuse headings such as `w2, w1`, which say that the columns are out of order."""
    found = [re.fullmatch(r"(\D+)(\d{1,9})", "".join(headings.words(name))) for name in names]
    numbers = [int(each[2]) for each in found if each and found[0] and each[1] == found[0][1]]
    if len(numbers) == len(names) and min(numbers) < 2 and sorted(numbers) != numbers:
        raise InputError(f"the columns are numbered out of order, from {names[0]!r} on: {_CHOOSE}")


def _is_sorted(values: Floats) -> bool:
    """Whether the values rise or fall throughout, and are too varied for that to be chance."""
    if not ((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all()):
        return False
    ties = np.unique(values, return_counts=True)[1]
    orders = math.lgamma(len(values) + 1) - sum(math.lgamma(n + 1) for n in ties[ties > 1])
    return orders >= math.lgamma(_RISING_ROWS + 1)


def _refuse_summary(rows: Floats) -> None:
    """Refuse a last row of totals that has no label. Coarse values may add up so by chance."""
    above, last = rows[:-1], rows[-1]
    if len(above) < _RISING_ROWS or len(np.unique(above[:100, 0])) < min(len(above), 100):
        return
    with np.errstate(all="ignore"):
        total = above.sum(axis=0)
        for name, summary in (("sum", total), ("mean", total / len(above))):
            if last.all() and np.allclose(last, summary, rtol=1e-9, atol=0):
                raise InputError(f"the last row is the {name} of the others: remove it")
