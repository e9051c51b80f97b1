"""The times in a log's clock column, on a scale whose origin and unit do not matter."""

from __future__ import annotations

import re
import unicodedata
from datetime import UTC, datetime

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from safe_envs.tables import cells
from safe_envs.tables.table import Table

_TIME_OF_DAY = re.compile(r"(?i)(?:(\d{1,9}):)?(\d{1,9}):(\d\d(?:[.,]\d+)?)(?: ?([ap])\.?m\.?)?")
_WITH_UNIT = re.compile(r"([-+]?\d[\d.,]*(?:e[-+]?\d+)?) ?[^\W\d]*")
_DAYS = re.compile(r"(\d{1,9}) days?")
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y")
_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")
_DAY = 86_400.0


def times_in(table: Table, column: int) -> Floats:
    """NaN where a time is missing or cannot be read."""
    try:
        return table.numbers([column], holes=True)[:, 0]
    except InputError:
        labels = [cells.tidy(unicodedata.normalize("NFKC", each)) for each in table.labels(column)]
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
    return np.asarray(times)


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
