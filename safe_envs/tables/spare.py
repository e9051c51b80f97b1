"""What the values of a log's spare columns say of its runs, where their headings say nothing."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError
from safe_envs.tables import cells
from safe_envs.tables.clocks import Clock, clock_in, usual_tick
from safe_envs.tables.table import Table

_FEWEST_STEPS = 30  # And five for each coefficient, to tell a jump from an ordinary step.
_JUMP, _ORDINARY = 3.0, 1.5  # Sizes of errors, as multiples of the other steps'.


def spare_values(table: Table, column: int) -> Clock | Floats:
    """A clock if the column acts like one, or else its numbers, or a number for each label."""
    try:
        values = table.numbers([column], holes=True)[:, 0]
    except InputError:
        labels = table.labels(column)
        first = cells.tidy(next(filter(None, labels), ""))
        if cells.is_moment(first) or cells.is_duration(first):
            try:
                return clock_in(table, column, is_guess=True)
            except InputError:
                pass
        return label_numbers(labels).astype(np.float64)
    if len(values) > 4 and usual_tick(np.diff(values), ties=False):
        return clock_in(table, column, is_guess=True)
    is_blank = np.isnan(values)
    return np.asarray(values[_last_filled(~is_blank)] if is_blank.any() else values)


def label_numbers(labels: list[str]) -> Ints:
    """A number for each label. A blank cell, as under a merged one, goes on with that above."""
    distinct, places = np.unique(labels, return_inverse=True)
    plain = [_plain(each) for each in distinct.tolist()]
    numbers = np.unique(plain, return_inverse=True)[1][places]
    return np.asarray(numbers[_last_filled(np.not_equal(plain, "")[places])])


def _plain(label: str) -> str:
    """So that 1, 1.0 and 01 are one label, though 1.1 and 1.10 are two."""
    label = cells.tidy(unicodedata.normalize("NFKC", label))
    whole, _, fraction = label.replace(",", ".").partition(".")
    if whole.isdecimal() and not fraction.strip("0"):
        return whole.lstrip("0") or "0"
    return "" if cells.is_hole(label) else label


def _last_filled(is_filled: Bools) -> Ints:
    return np.maximum.accumulate(np.arange(len(is_filled)) * is_filled)


def resets_by(before: Floats, after: Floats, errors: Callable[[], Floats | None]) -> Bools | None:
    """The steps across which a column's changes go with jumps of the state.

    There are none if the column is a signal, or if the steps at its changes are like the others.
    The result is None if the log cannot tell.

    Args:
        before: The column's value at the start of each step.
        after: Likewise at its end.
        errors: Gives `step_errors`.
    """
    changes = (before != after) & ~np.isnan(before + after)
    levels = np.unique(np.append(before, after))
    if not changes.any() or (changes.mean() > 0.5 and len(levels) > 2):
        return np.zeros_like(changes)
    if (sizes := errors()) is None or changes.all():
        return None
    # A flag rises before an episode's first row, or falls after its last.
    kinds = [changes & (after == level) for level in levels] if len(levels) == 2 else [changes]
    resets, is_sure = np.zeros_like(changes), True
    for kind in (each for each in kinds if each.any()):
        own, others = sizes[kind], sizes[~changes]
        if np.median(own) > _JUMP * np.median(others) and own.max() > np.quantile(others, 0.99):
            resets |= kind
        else:
            is_sure &= own.mean() <= (_ORDINARY + 2 / len(own) ** 0.5) * others.mean()
    return resets if resets.any() or is_sure else None


def step_errors(starts: Floats, successors: Floats) -> Floats | None:
    """How far each step is from a linear fit, which the worst steps have no say in."""
    if len(starts) < _FEWEST_STEPS + 5 * starts.shape[1]:
        return None
    starts, successors = (each / (abs(each).max(axis=0) + 1e-300) for each in (starts, successors))
    features = np.column_stack([starts - starts.mean(axis=0), np.ones(len(starts))])
    is_usual = np.ones(len(starts), dtype=np.bool_)
    for _ in range(3):
        errors = abs(
            successors - features @ np.linalg.lstsq(features[is_usual], successors[is_usual])[0]
        )
        sizes = (errors / (np.median(errors, axis=0) + 1e-9)).max(axis=1)
        is_usual = sizes <= np.quantile(sizes, 0.75)
    return np.asarray(sizes + 1e-3)
