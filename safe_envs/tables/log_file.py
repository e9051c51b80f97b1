"""Which rows of a log follow one another."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError
from safe_envs.tables import cells
from safe_envs.tables.clocks import Clock, clock_in
from safe_envs.tables.log_columns import LogColumns, log_columns
from safe_envs.tables.spare import label_numbers, resets_by, spare_values, step_errors
from safe_envs.tables.steps import Steps, Ticks
from safe_envs.tables.table import Table, open_table

_UNSET = ("false", "f", "no", "n", "off", "-", "falsch", "nein", "faux", "non", "falso", "onwaar")
_SET = (
    "true",
    "t",
    "yes",
    "y",
    "on",
    "x",
    "wahr",
    "ja",
    "vrai",
    "oui",
    "verdadero",
    "vero",
    "waar",
)
_ADVICE = "name the episode's column with episode= or --episode, or the clock with time= or --time"


def read_steps(
    path: str | os.PathLike[str],
    state_names: Sequence[str],
    input_names: Sequence[str],
    columns: Sequence[str | int] | None = None,
    episode: str | int | None = None,
    time: str | int | None = None,
    decimal: str | None = None,
) -> tuple[Steps, list[str]]:
    """The steps, and a note on each kind of row that made none and each column that is in doubt."""
    size, width = len(state_names), len(state_names) + len(input_names)
    with open_table(path, decimal, is_log=True) as table, np.errstate(all="ignore"):
        found = log_columns(table, state_names, input_names, columns, episode, time)
        signals = [*found.states, *found.inputs, *found.successors]
        values = table.numbers(signals, holes=True).copy()
        for at in np.flatnonzero(np.isnan(values).all(axis=0)).tolist():
            raise InputError(f"column {table.name_of(signals[at])} is empty")
        pairs = _Pairs(table, found, len(values))
        if found.successors:
            first, successors = np.arange(len(values)), values[:, width:]
            # Rows that hold their successors may be separate trials, with any time between them.
            pairs.keep((successors[pairs.first] == values[pairs.second, :size]).all(axis=1))
            pairs.keep_next()
            ticks, is_whole = pairs.ticks(), ~np.isnan(values).any(axis=1)
            notes = _counted("a row with a missing value is left out", first[~is_whole], "in")
            first, is_last = first[is_whole], np.zeros(is_whole.sum(), dtype=np.bool_)
            successors = successors[first]
        else:
            is_told = episode is not None and time is not None
            pairs.sift(values, size, is_told)
            first, successors = pairs.first, values[pairs.second, :size]
            ticks, notes = pairs.ticks(), pairs.notes
            is_last = (np.isnan(values).any(axis=1) | pairs.has_gap_after)[pairs.second]
        if not len(first):
            raise InputError(
                "no row is followed by another of its episode, one step later: check the columns "
                "that are taken for the episode and the clock"
            )
        headings = tuple(table.headers[0][column] for column in signals[:width])
        starts = values[first, :size], values[first, size:width]
        return Steps(*starts, successors, first + 1, is_last, ticks, headings), notes


class _Pairs:
    """Each row and the next of its episode, oldest first."""

    def __init__(self, table: Table, found: LogColumns, count: int) -> None:
        self._table, self._found = table, found
        self.notes: list[str] = []
        self.has_gap_after, self._is_counted = np.zeros((2, count), dtype=np.bool_)
        self._clocks = [clock_in(table, column) for column in found.clocks]
        episodes = np.searchsorted(table.seams.runs, np.arange(count), side="right")
        for column in found.episodes:
            own = _whole(label_numbers(table.labels(column)), count)
            episodes = np.unique(episodes * count + own, return_inverse=True)[1]
        # Only a clock can show that rows which lie apart follow one another.
        order = np.argsort(episodes, kind="stable") if self._clocks else np.arange(count)
        same = episodes[order[:-1]] == episodes[order[1:]]
        self.first, self.second = order[:-1][same], order[1:][same]
        for clock in self._clocks:
            _whole(clock.times, count)
        if is_reversed := any(self._direction(clock) < 0 for clock in self._clocks):
            self.first, self.second = self.second, self.first
        self.keep(np.argsort(-self.first if is_reversed else self.first))
        self._spare: dict[int, Floats] = {}
        for column in found.spare:
            if isinstance(own := spare_values(table, column), Clock):
                self._clocks += [own] * (len(own.times) == count)
            elif len(own) == count:
                self._spare[column] = own

    def keep(self, kept: Bools | Ints) -> None:
        self.first, self.second = self.first[kept], self.second[kept]

    def keep_next(self) -> None:
        for clock in self._clocks:
            self.keep(self._by_clock(clock)[0] | clock.is_guess)

    def sift(self, values: Floats, size: int, is_told: bool) -> None:
        """Leave the pairs that are steps. `is_told` says that the user named the columns."""
        table, found = self._table, self._found
        for column in found.endings:
            self.keep(~_whole(_flags(table, column), len(values))[self.first])
        for column in found.starts:
            self.keep(~_whole(_flags(table, column), len(values))[self.second])
        known = [clock for clock in self._clocks if not clock.is_guess]
        guessed = [clock for clock in self._clocks if clock.is_guess and not is_told]
        verdicts = [self._by_clock(clock) for clock in known]
        is_next = np.all([np.ones(len(self.first)), *(each[0] for each in verdicts)], axis=0)
        goes_on = ~np.any([np.zeros(len(self.first)), *(each[1] for each in verdicts)], axis=0)
        self.keep(goes_on)
        self._blank_short_rows(values)
        is_whole = ~np.isnan(np.hstack([values[self.first], values[self.second, :size]])).any(
            axis=1
        )
        is_gap = ~(is_next[goes_on] & is_whole)
        self.has_gap_after[self.first[is_gap]] = True
        self._cut(is_gap, "a gap in time or a missing value")
        self._cut_at_seams(known)
        errors = functools.partial(self._errors, values, size)
        for clock in guessed:
            self._cut_by_guess(clock, bool(known), errors)
        for column, own in () if is_told else self._spare.items():
            resets = resets_by(own[self.first], own[self.second], errors)
            name = table.name_of(column)
            if resets is None:
                doubt = f"column {name} may mark episodes, and is not used: if it does, {_ADVICE}"
                changes = own[self.first] != own[self.second]
                self.notes += _counted(f"{doubt}. Steps cross its changes", self.first[changes])
            else:
                self._cut(resets, f"a change in column {name}, where the state jumps")
        is_used = self._is_counted.copy()
        is_used[self.first] = is_used[self.second] = True
        alone = np.flatnonzero(~is_used)
        self.notes += _counted("a row that is alone in its episode is left out", alone, "in")

    def ticks(self) -> Ticks | None:
        """Of the clock that moves in the most steps; a known one before a guess."""
        timed = [clock for clock in self._clocks if not clock.is_counter]
        runs = np.count_nonzero(~np.isin(self.second, self.first))
        facts = int(runs), bool(self.has_gap_after.any())
        found = [
            Ticks(clock.name, abs(steps[~np.isnan(steps)]), clock.unit, clock.is_guess, *facts)
            for clock in timed
            if np.nan_to_num(steps := self._steps(clock)).any()
        ]
        return max(
            found,
            key=lambda own: (not own.is_guess, np.count_nonzero(own.lengths), bool(own.unit)),
            default=None,
        )

    def _steps(self, clock: Clock) -> Floats:
        return np.asarray(clock.times[self.second] - clock.times[self.first])

    def _direction(self, clock: Clock) -> float:
        return float(np.sign(np.sign(np.nan_to_num(self._steps(clock))).sum()))

    def _by_clock(self, clock: Clock) -> tuple[Bools, Bools]:
        """Whether each pair is one tick apart, and whether the clock starts again within it."""
        # An index may count the rows of a log that is sorted from the newest.
        steps = self._steps(clock) * (self._direction(clock) or 1)
        if not (steps > 0).any():
            return np.ones(len(steps), dtype=np.bool_), np.zeros(len(steps), dtype=np.bool_)
        usual = np.median(steps[steps > 0])
        is_next = abs(steps - usual) < usual / 2
        if np.mean(steps == 0) > 0.25:  # The clock is coarser than the steps.
            is_next |= steps == 0
        return is_next, steps < 0

    def _blank_short_rows(self, values: Floats) -> None:
        """A run's last row may lack its input. In any other, cells may have moved to the left."""
        short = self._table.seams.short
        short = short[np.isnan(values[short]).any(axis=1)]
        if self._clocks or self._found.episodes:
            values[np.intersect1d(short, self.first)] = np.nan

    def _cut_at_seams(self, clocks: list[Clock]) -> None:
        """A blank line is a break, unless a clock shows that the next row is one tick later."""
        seams, lower = self._table.seams, np.maximum(self.first, self.second)
        is_seam = np.isin(lower, seams.parted)
        for clock in clocks:
            # A count of all the file's rows would go on across a break.
            if not clock.is_counter or self._found.episodes or _restarts(clock):
                is_seam &= self._steps(clock) == 0
        if not self._found.episodes:
            is_seam |= np.isin(lower, seams.marked)
        self._cut(is_seam, "a blank line, a comment, a title or a second header")

    def _cut_by_guess(
        self, clock: Clock, has_clock: bool, errors: Callable[[], Floats | None]
    ) -> None:
        """A column that rises evenly may as well be a ramp, which must not undo a real clock."""
        is_next = self._by_clock(clock)[0]
        if self._direction(clock) < 0 and not has_clock and is_next.all():
            self.notes.append(
                f"column {clock.name} falls evenly, and the rows are read from the top: if the "
                "newest comes first, name the clock with time= or --time"
            )
        sizes = errors() if has_clock and 0 < is_next.sum() < len(is_next) else None
        if sizes is not None and np.median(sizes[~is_next]) < 2 * np.median(sizes[is_next]):
            return
        self._cut(~is_next, f"a gap or a new start in column {clock.name}, which is like a clock")

    def _errors(self, values: Floats, size: int) -> Floats | None:
        return step_errors(values[self.first], values[self.second, :size])

    def _cut(self, is_cut: Bools, cause: str) -> None:
        self.notes += _counted(f"no step is made across {cause}", self.first[is_cut])
        self._is_counted[self.first[is_cut]] = self._is_counted[self.second[is_cut]] = True
        self.keep(~is_cut)


def _restarts(clock: Clock) -> bool:
    steps = np.diff(clock.times)
    return bool((steps < 0).any() and (steps > 0).any())


def _counted(what: str, rows: Ints, where: str = "after") -> list[str]:
    if not len(rows):
        return []
    return [f"{what} ({len(rows):,} found, the first {where} row {rows[0] + 1:,} of the data)"]


def _whole(column: Any, count: int) -> Any:
    if len(column) != count:
        raise InputError(f"the variables have different lengths: {len(column)}, {count}")
    return column


def _flags(table: Table, column: int) -> Bools:
    labels, places = np.unique(table.labels(column), return_inverse=True)
    flags = []
    for label in labels.tolist():
        word = cells.tidy(label).casefold()
        number = cells.value_of(word.replace(",", "."), ".")
        if number is None and not (cells.is_hole(word) or word in _SET + _UNSET):
            raise InputError(
                f"column {table.name_of(column)} reads {cells.quoted(label)}: write 1 or true "
                "where the flag is set, and 0 or false elsewhere"
            )
        flags.append(word in _SET or bool(number))
    return np.array(flags)[places]
