"""Which rows of a log follow one another."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError
from safe_envs.tables import cells
from safe_envs.tables.clocks import times_in
from safe_envs.tables.log_columns import log_columns
from safe_envs.tables.table import Table, open_table

_UNSET = ("", "0", "0.0", "0,0", "false", "no", "falsch")


class Steps(NamedTuple):
    states: Floats
    inputs: Floats
    successors: Floats
    rows: Ints  # Where each step starts, counting the samples from 1.
    gaps: Ints  # Likewise, the rows within an episode from which none could be made.
    open_ends: Floats  # The last states of the episodes that stop early, on a row with an input.
    open_lengths: Ints  # Their numbers of steps.


def read_steps(
    path: str | os.PathLike[str],
    state_names: Sequence[str],
    input_names: Sequence[str],
    columns: Sequence[str | int] | None,
    episode: str | int | None,
    time: str | int | None,
    decimal: str | None,
) -> Steps:
    size, width = len(state_names), len(state_names) + len(input_names)
    with open_table(path, decimal) as table:
        found = log_columns(table, state_names, input_names, columns, episode, time)
        signals = [*found.states, *found.inputs, *found.successors]
        values = table.numbers(signals, holes=True)
        for at in np.flatnonzero(np.isnan(values).all(axis=0)).tolist():
            heading = table.headers[0][signals[at]]
            raise InputError(f"column {cells.quoted(heading) if heading else signals[at]} is empty")
        if found.successors:
            first = np.arange(len(values))
            last = lengths = first[:0]
            successors, is_next = values[:, width:], np.ones(len(values), dtype=np.bool_)
        else:
            clocks = [times_in(table, column) for column in found.clocks]
            episodes = _episodes(table, found.episodes, len(values))
            first, second, is_next = _pairs(episodes, clocks)
            for column in found.endings:
                goes_on = np.isin(np.char.lower(table.labels(column)), _UNSET)[first]
                first, second, is_next = first[goes_on], second[goes_on], is_next[goes_on]
            successors = values[second, :size]
            last, lengths = _last_rows(episodes, first, second)
        kept = is_next & ~np.isnan(np.hstack([values[first, :width], successors])).any(axis=1)
        if not kept.any():
            raise InputError(
                "no row is followed by another of its episode, one step later: check the columns "
                "that are taken for the episode and the clock"
            )
        starts = values[first[kept]]
        is_open = (lengths < lengths.max(initial=0)) & ~np.isnan(values[last]).any(axis=1)
        return Steps(
            starts[:, :size],
            starts[:, size:width],
            successors[kept],
            first[kept] + 1,
            first[~kept] + 1,
            values[last[is_open], :size],
            lengths[is_open],
        )


def _last_rows(episodes: Ints, first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Of each unbroken run of pairs, with its length."""
    order = np.argsort(episodes[first], kind="stable")
    ends = np.flatnonzero(second[order] != np.roll(first[order], -1))
    return second[order[ends]], np.diff(ends, prepend=-1)


def _pairs(episodes: Ints, clocks: list[Floats]) -> tuple[Ints, Ints, Bools]:
    """Each row and the next of its episode, oldest first, and whether that is one step later."""
    # Only a clock can show that rows which lie apart follow one another.
    order = np.argsort(episodes, kind="stable") if clocks else np.arange(len(episodes))
    same = episodes[order[:-1]] == episodes[order[1:]]
    first, second = order[:-1][same], order[1:][same]
    ticks = [np.sign(np.nan_to_num(clock[second] - clock[first])).sum() for clock in clocks]
    if is_reversed := min(ticks, default=0) < 0:
        first, second = second, first
    is_next, restarts = np.ones(len(first), dtype=np.bool_), np.zeros(len(first), dtype=np.bool_)
    for clock, direction in zip(clocks, ticks, strict=True):
        # An index may count the rows of a log that is sorted from the newest.
        steps = (clock[second] - clock[first]) * (-1 if is_reversed and direction > 0 else 1)
        if (steps > 0).any():
            usual = np.median(steps[steps > 0])
            is_coarse = np.mean(steps == 0) > 0.25
            is_next &= (abs(steps - usual) < usual / 2) | ((steps == 0) & is_coarse)
            restarts |= steps < 0
    order = np.argsort(-first if is_reversed else first)
    order = order[~restarts[order]]
    return first[order], second[order], is_next[order]


def _episodes(table: Table, columns: list[int], count: int) -> Ints:
    """A number for each row. A blank cell, as under a merged one, goes on with the label above."""
    numbers = np.zeros(count, dtype=np.int64)
    for column in columns:
        labels = np.array([unicodedata.normalize("NFKC", each) for each in table.labels(column)])
        labels = labels[np.maximum.accumulate(np.arange(count) * (labels != ""))]
        own = np.unique(labels, return_inverse=True)[1]
        numbers = np.unique(numbers * count + own, return_inverse=True)[1]
    return numbers
