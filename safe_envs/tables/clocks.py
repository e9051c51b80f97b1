"""The times in a log's clock column, and their unit if the file gives one."""

from __future__ import annotations

import re
import unicodedata
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from safe_envs.tables import cells, headings
from safe_envs.tables.table import Table

_TIME_OF_DAY = re.compile(r"(?i)(?:(\d{1,9}):)?(\d{1,9}):(\d\d(?:[.,]\d+)?)(?: ?([ap])\.?m\.?)?")
_WITH_UNIT = re.compile(r"([-+]?\d[\d.,]*(?:e[-+]?\d+)?) ?([^\W\d]*)")
_DAYS = re.compile(r"(\d{1,9}) days?")
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y")
_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_DAY = 86_400.0
_SECONDS_IN = {
    r"ns(ecs?)?|nanos(ec(ond)?s?)?": 1e-9,
    r"[uμ]s(ecs?)?|micros(ec(ond)?s?)?": 1e-6,
    r"ms(ecs?)?|millis(e[ck](ond|unde)?[sn]?)?": 1e-3,
    r"s(e[ck](onde?|unde)?[sn]?)?": 1.0,
    r"min(ute)?[sn]?": 60.0,
    r"h(rs?|ours?)?": 3600.0,
    r"d(ays?)?": _DAY,
}
# Whole numbers under these headings count rows or steps, and say nothing of how long one takes.
_COUNTS = re.compile(
    r"|[tkin]|.*(step|index|idx|seq|sequence)s?|unnamed\d+|epoch|sample|id|no|nr|frame|row|tick"
)


class Clock(NamedTuple):
    name: str  # For messages.
    times: Floats  # NaN where a time is missing or cannot be read.
    unit: float | None  # In seconds.
    is_counter: bool
    is_guess: bool  # Whether only its values say that it is a clock.


def clock_in(table: Table, column: int, is_guess: bool = False) -> Clock:
    heading = table.headers[0][column]
    try:
        times = table.numbers([column], holes=True)[:, 0]
    except InputError:
        labels = [cells.tidy(unicodedata.normalize("NFKC", each)) for each in table.labels(column)]
        times, first = _times(labels), next(filter(None, labels))
        found = _WITH_UNIT.fullmatch(first)
        unit = _unit_in(found[2] or heading) if found else 1.0
        if re.fullmatch(r"\d+:\d\d", first):  # Hours and minutes, or minutes and seconds.
            unit = None
    else:
        # A row of units may stand below the header.
        unit = next(filter(None, (_unit_in(each[column]) for each in table.headers[:2])), None)
    is_whole = not np.nan_to_num(times % 1).any()
    counts = is_guess or bool(_COUNTS.fullmatch("".join(headings.words(heading))))
    is_counter = unit is None and is_whole and counts
    if is_counter and heading.casefold() in ("t", "", "epoch"):
        is_counter = 1 in abs(np.diff(times))
    return Clock(table.name_of(column), times, unit, is_counter, is_guess)


def usual_tick(steps: Floats, *, ties: bool) -> float:
    """The step that most rows lie after the last, or 0. With `ties`, repeats do not count."""
    steps = steps[np.isfinite(steps) & ((steps != 0) | (not ties))]
    usual = float(np.median(steps)) if len(steps) else 0.0
    is_even = abs(steps - usual) < abs(usual) / 2
    # Other steps may go back, as a clock that restarts does.
    onward = np.count_nonzero(steps * usual >= 0)
    return usual if is_even.sum() >= max(0.75 * onward, 0.6 * len(steps)) else 0.0


def _unit_in(text: str) -> float | None:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text)).casefold()
    for word in reversed(re.findall(r"[^\W\d_]+", spaced)):
        for pattern, seconds in _SECONDS_IN.items():
            if re.fullmatch(pattern, word):
                return seconds
    return None


def _times(labels: list[str]) -> Floats:
    dates, seconds = zip(*map(_split, labels), strict=True)
    distinct, places = np.unique(dates, return_inverse=True)
    readings = [
        np.array([_midnight(date, form) for date in distinct.tolist()])[places] + seconds
        for form in (*_ORDERS, *_NAMED)
    ]
    # Of day first and month first, the right order reads the most rows and jumps the least.
    times = min(readings, key=lambda each: (np.isnan(each).sum(), np.nansum(abs(np.diff(each)))))
    if np.isnan(times).all():
        raise InputError(
            f"the clock reads {cells.quoted(labels[0])}, which is no number and no time that can "
            "be read: write it like 2025-03-01 10:00:00, or name another with time= or --time"
        )
    if not any(dates) and ":" in labels[0]:
        # 23:59:59 and 23:59 start again at midnight, and Excel's 59:59.9 on the hour.
        is_known, largest = ~np.isnan(times), np.nanmax(times)
        period = next((each for each in (24 * 60, 3600) if largest < each), _DAY)
        if period == _DAY or labels[0].count(":") == 1:
            times[is_known] = _unwrapped(times[is_known], period)
    return np.asarray(times)


def _unwrapped(times: Floats, period: float) -> Floats:
    steps = np.diff(times, prepend=times[0])
    turns = np.where(abs(steps) > 0.9 * period, -np.sign(steps), 0)
    return np.asarray(times + period * np.cumsum(turns))


def _split(label: str) -> tuple[str, float]:
    """The date that is left to read, and the seconds to add to it."""
    if found := _WITH_UNIT.fullmatch(label):
        for value in (cells.value_of(found[1], mark) for mark in ".,"):
            if value is not None and label.count(".") < 2:
                return "", value
    try:
        moment = datetime.fromisoformat(label)
        return "", moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        found = _TIME_OF_DAY.search(label)
    if not found:
        return label, 0.0 if label else np.nan
    hours, minutes = int(found[1] or 0), int(found[2])
    date, seconds = label[: found.start()], float(found[3].replace(",", "."))
    if not found[1] and (date or found[4]):  # Beside a date, 10:30 is no count of minutes.
        hours, minutes, seconds = minutes, int(seconds), 0.0
    if found[4]:
        hours = hours % 12 + 12 * (found[4] in "pP")
    return date, 3600 * hours + 60 * minutes + seconds


def _midnight(date: str, form: str) -> float:
    if not (date := " ".join(re.findall(r"\d+|[^\W\d]{2,}", date))):
        return 0.0
    if found := _DAYS.fullmatch(date):
        return _DAY * int(found[1])
    try:
        return _DAY * datetime.strptime(date, form).toordinal()
    except ValueError:
        return np.nan
