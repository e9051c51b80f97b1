"""The cells of a text table, and the numbers in them."""

from __future__ import annotations

import csv
import math
import re

from safe_envs.support.errors import InputError

WHITESPACE = " "

_SPACES = " \u00a0\u2009\u202f"
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\ufeff": None, "\u200b": None})
_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(rf"[-+]?[1-9]\d{{0,2}}([.,'’{_SPACES}])\d{{3}}(\1\d{{3}})*", re.ASCII)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity|∞)|n/?a|<na>|null|none|missing"
    r"|#(n/?[av]|div/0!|value!|wert!|ref!|name\?|num!|null!|##+)",
    re.IGNORECASE,
)
_NUMBER_LIKE = re.compile(r"[-+(<>~'$]*[.,]?\d\S*", re.ASCII)
_HAS_FRACTION = re.compile(r"(?<![\w.])\d+[.,．]\d+(?![.\d])")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_MOMENT = re.compile(
    r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{8}(?=[T_ ]\d\d:?\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(,?[ T_].*)?|\d{{1,3}}:\d\d.*",
    re.ASCII | re.IGNORECASE,
)
_TIME_UNIT = r"[mnuµμ]?s(ecs?)?|(milli|micro|nano)?seconds?|min(ute)?s?|h(rs?|ours?)?|days?"
_DURATION = re.compile(
    rf"([-+]?[\d.,]+(e[-+]?\d+)? ?({_TIME_UNIT}),? ?)+(\+?\d\d?:\d\d.*)?|P(\d+D)?T[\d.HMS]+",
    re.IGNORECASE,
)
_ONE_UNIT = (
    rf"({_TIME_UNIT}|[kcmµμ]?(m|g|n|pa|v|a|w|j|l|hz|mol|rad|bar)|nm|mps|kph|mph|rpm|psi|ft|in|k"
    r"|°[cfk]?|deg(rees?)? ?[cf]?|(kilo|centi|milli)?(met(er|re)|gram|lit(er|re))s?|radians?"
    r"|celsius|kelvin|newtons?|volts?|amp(ere)?s?|watts?|percent|%|per|unitless|dimensionless)"
    r"(\^?-?\d|[²³]|⁻[¹²])?"
)
_UNIT = re.compile(rf"(1 ?/ ?)?{_ONE_UNIT}([ /*·.]{{1,3}}{_ONE_UNIT}){{0,4}}", re.IGNORECASE)
SUMMARIES = (
    *("total", "sum", "mean", "average", "avg", "median", "std", "variance", "rms", "min", "max"),
    *("count", "gesamt", "mittelwert", "moyenne"),
)
_SUMMARY = re.compile(rf"(grand ?|sub-?)?({'|'.join(SUMMARIES)})(s|me|imum| ?d?ev)?", re.IGNORECASE)


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells. No record spans lines, so that a stray quote cannot swallow rows."""
    if delimiter == WHITESPACE:
        line = line.strip().replace("\t", " ")
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return [_unquoted(cell.strip()) for cell in line.split(delimiter)]


def _unquoted(cell: str) -> str:
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def tidy(cell: str) -> str:
    return cell.translate(_TYPOGRAPHY).strip()


def is_missing(cell: str) -> bool:
    """Whether a tidy cell is some program's way to write "no value"."""
    return bool(_MISSING.fullmatch(cell))


def is_hole(cell: str) -> bool:
    """Whether a cell is empty or says so. An infinity or a spreadsheet's error is a fault."""
    return cell.strip().casefold() in ("", "nan", "na", "n/a", "<na>", "null", "none", "#n/a")


def is_moment(cell: str) -> bool:
    """Whether a tidy cell is a date or a time of day."""
    return bool(_MOMENT.fullmatch(cell))


def is_duration(cell: str) -> bool:
    """Whether a tidy cell is a time with its unit, as `0.1 sec` and `0 days 10:00:00` are."""
    return bool(_DURATION.fullmatch(cell))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def is_summary(cell: str) -> bool:
    """Whether a tidy cell labels a row of totals or statistics."""
    return bool(_SUMMARY.fullmatch(cell.rstrip(":= ")))


def is_number(cell: str) -> bool:
    return any(value_of(cell, decimal) is not None for decimal in ".,")


def is_meant_as_number(cell: str) -> bool:
    """Whether a tidy cell is a number, a mistyped one or a missing one, and so not a heading."""
    is_like_one = _NUMBER_LIKE.fullmatch(cell) and not is_unit(cell)
    return is_number(cell) or is_missing(cell) or bool(is_like_one)


def mentions_number(cell: str) -> bool:
    """Whether a cell has a number with a fraction somewhere in it, as `about 0.3` does."""
    return bool(_HAS_FRACTION.search(cell))


def reads_either_way(cell: str) -> bool:
    """Whether the one mark in a tidy cell may be a decimal mark or may group thousands."""
    return bool(_EITHER_WAY.fullmatch(cell))


def value_of(cell: str, decimal: str) -> float | None:
    """The number in a tidy cell, or None."""
    whole, mark, fraction = cell.partition(decimal)
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped[1], "")
    text = f"{whole}.{fraction}" if mark else whole
    if "." in whole or not _PLAIN.fullmatch(text):
        return None
    return float(text.lower().replace("d", "e"))


def read_number(cell: str, decimal: str, *, is_stated: bool) -> float:
    """The finite number in a cell. `is_stated` says that the user gave the decimal mark."""
    cell = tidy(cell)
    value = value_of(cell, decimal)
    if not cell:
        raise InputError("the cell is empty: fill it or remove the row")
    if value is None and is_number(cell):
        raise InputError(f"{quoted(cell)} does not use the file's decimal mark, {decimal!r}")
    if value is None or not math.isfinite(value):
        raise InputError(f"{quoted(cell)} is not a finite number")
    if decimal not in cell and reads_either_way(cell) and not is_stated:
        raise ambiguous(cell)
    return value


def ambiguous(cell: str) -> InputError:
    mark = "," if "," in cell else "."
    return InputError(
        f"{quoted(cell)} is ambiguous, since {mark!r} may be a decimal mark or may group "
        'thousands: set decimal = "," or decimal = "."'
    )


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
