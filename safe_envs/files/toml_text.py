"""TOML, with advice for those who write it as they would MATLAB, Python or a letter."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from safe_envs.support.errors import InputError

PATH_ADVICE = r"write a path with / or in single quotes, as 'C:\logs\noise.csv'"
_TEXT = re.compile(r""""[^"]*"|'[^']*'|#.*""")
# The first that matches the line, without its texts and its comment, is the one to give.
_ADVICE = {
    "[“”‘’„«»]": 'write straight quotes, as in "speed"',
    "[−–]": "write a minus as -",
    "[\u00a0\u2009\u200b\u202f]": "it holds an invisible character: type its spaces again",
    r"%|//": "start a comment with #",
    r"^\w+\s*:|\{\s*\S+\s*:": "write key = value",
    r"\b(Inf|INF|[Ii]nfinity|np\.inf|math\.inf)\b|∞": "write infinity as inf or -inf",
    r";\s*$": "leave out the ; at the end",
    r";|[\d.\]]\s+[-+]?[\d.\[]|\]\[": "write commas, and a list for each row: [[1, 1], [0, 1]]",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "write a digit on both sides of a point, as in 0.87 and 1.0",
    r"\{[^}]*$|^[^{]*\}|,\s*\}": (
        "write { low = [...], high = [...] } on one line with no comma at its end, or give it a "
        "section of its own, such as [task.safe]"
    ),
    r"=\s*-?\d+,\d": "write a decimal point, or brackets around a list",
    r"=\s*\(": "write a list in square brackets",
    r"[\w)]\s*[*/^(]|\bpi\b": "write out the numbers: nothing is calculated",
    r"[=\[,]\s*(?!inf\b|nan\b)[A-Za-z][^=]*$": 'write text in quotes, as in "speed"',
}


def parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.rstrip("\x1a"))
    except RecursionError:
        raise InputError("not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        number, column = map(int, place.groups()) if place else (0, 0)
        line = text.split("\n")[number - 1] if place else text.rstrip().rpartition("\n")[2]
        advice = _advice(line[max(column - 200, 0) : column + 200].strip())
        parts = ("not valid TOML", error, repr(line.strip()[:60]), advice)
        raise InputError(": ".join(str(part) for part in parts if part)) from None


def _advice(line: str) -> str:
    if "\\" in line.partition("#")[0]:
        return PATH_ADVICE
    bare = _TEXT.sub(lambda found: "" if found[0][0] == "#" else '""', line)
    is_section = re.fullmatch(r"\[+[\w.]+\]+\s*", bare)
    return "" if is_section else next((_ADVICE[at] for at in _ADVICE if re.search(at, bare)), "")
