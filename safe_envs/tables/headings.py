"""What a column's heading names, whatever its units, quotes, case and affixes."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence

from safe_envs.support.errors import InputError
from safe_envs.tables import cells

Header = Sequence[str]

# How surely a heading names something.
NOT, LOOSELY, WITH_AFFIXES, PLAINLY, EXACTLY = range(5)

# A bracket holds a unit unless it holds an index, as in `x[0]`.
UNITS = re.compile(r"\[(?!\d+\])[^][]*\]|\((?!\d+\))[^()]*\)|\{[^{}]*\}")
_NOISE = {"noise", "error", "err", "residual", "resid", "res", "disturbance", "innovation"}
_NOISE_LETTERS = {"w", "e", "d", "n", "δ", "η", "delta", "eta"}
# Between spaces, a title such as "Speed log" can pass for a header.
_TITLE_WORDS = {"log", "logs", "data", "test", "samples", "measurements", "recording"}
_CLOCK = re.compile(
    r"(elapsed|sim|unix|utc|wall|local|sample|header)?"
    r"(time(stamp|step)?|date(time)?|elapsed|epoch|episode|index|idx|unnamed\d+|zeit|datum|temps"
    r"|stamp|tout|millis|micros|nanos|uptime|clock|seq(uence)?)"
    r"(utc|local|id|index)?"
)
# These may be a signal's too, as T is a temperature's.
_COUNTER = re.compile(r"[tkins]|ms|ts|sec(ond)?s?|step|sample|id|no|nr|run|trial|frame|row|tick")
RUN = (
    r"(ep(s|isode)?|run|trial|experiment|flight|segment|traj(ectory)?|rollout|lap|env|test|versuch"
    r"|session)"
)
_RUN_TITLE = re.compile(
    rf"[\W_]*((new|next|start( of)?|begin|end( of)?) )?({RUN}|reset)[ _:=#]*(\d+\b[^,;\t]*)?\W*",
    re.IGNORECASE,
)


def starts_run(line: str) -> bool:
    """Whether a line is a title such as `# episode 2`."""
    return len(line) < 200 and bool(_RUN_TITLE.fullmatch(line))


@functools.lru_cache(2048)
def words(text: str) -> list[str]:
    """Runs of letters or of digits, in lower case, without bracketed units."""
    return _runs(UNITS.sub(" ", text)) or _runs(text)


def _runs(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold())


@functools.lru_cache(2048)
def is_clock(heading: str) -> bool:
    """Whether a heading is that of a time, a date or an index."""
    return heading == "#" or bool(_CLOCK.fullmatch(_stem(heading)))


def may_be_clock(heading: str) -> bool:
    return bool(_COUNTER.fullmatch(_stem(heading)))


def _stem(heading: str) -> str:
    found = words(heading)
    return "".join(found[:1] + [word for word in found[1:] if not cells.is_unit(word)])


def suggests_noise(heading: str) -> bool:
    found = words(heading)
    return bool(_NOISE.intersection(found)) or (len(found) > 1 and found[0] in _NOISE_LETTERS)


def closeness(heading: str, name: str) -> int:
    """How surely `heading` names `name`."""
    if heading == name:
        return EXACTLY if name else NOT
    own, wanted = words(heading), words(name)
    whole, text = "".join(own), "".join(wanted)
    if heading.casefold() == name.casefold() or whole == text != "":
        return PLAINLY
    if not text or is_clock(heading):
        return NOT
    if len(text) > 2 and text in _runs(heading):
        own = own if text in own else _runs(heading)  # As in "noise (speed)".
    for start in range(len(own)):
        if own[start : start + len(wanted)] == wanted:
            rest = own[:start] + own[start + len(wanted) :]
            if all(word in _NOISE | _NOISE_LETTERS or cells.is_unit(word) for word in rest):
                return WITH_AFFIXES
            return LOOSELY if len(text) > 1 or start == 0 else NOT
    if whole.removesuffix(text) in _NOISE | _NOISE_LETTERS and whole.endswith(text):
        return WITH_AFFIXES
    if re.findall(r"\d+", heading) != re.findall(r"\d+", name):
        return NOT
    is_abbreviated = any(len(word) > 2 and text.startswith(word) for word in own)
    return LOOSELY if is_abbreviated or (len(text) > 3 and text in heading.casefold()) else NOT


def _claims(header: Header, names: Sequence[str]) -> list[dict[int, int]]:
    """For each name, how surely each column names it. A column names one at most."""
    claims: list[dict[int, int]] = [{} for _ in names]
    positions = {name: index for index, name in enumerate(names)}
    for column, heading in enumerate(header):
        rivals = [positions[heading]] if heading in positions else range(len(names))
        found = [(sure, i) for i in rivals if heading and (sure := closeness(heading, names[i]))]
        # "angular speed" names that rather than "speed".
        ranked = sorted((sure, len(words(names[index])), index) for sure, index in found)
        if ranked and (len(ranked) == 1 or ranked[-1][:2] > ranked[-2][:2]):
            claims[ranked[-1][2]][column] = ranked[-1][0]
    return claims


def columns_named(header: Header, names: Sequence[str], least: int = LOOSELY) -> list[int] | None:
    """The one column that best names each of `names`, if each has one."""
    columns = []
    for claim in _claims(header, names):
        best = [column for column, sure in claim.items() if sure == max(least, *claim.values())]
        if len(best) != 1:
            return None
        columns += best
    return columns


def require_order(headers: Sequence[Header], states: Sequence[str]) -> None:
    """Refuse columns that go to `states` in order, if a heading names another state.

    Headers after the first are lines that may only look like one, and must name every state.
    """
    # Default names count from 0, and people's headings often from 1.
    is_named = list(states) != [f"x{axis}" for axis in range(len(states))]
    for index, header in enumerate(headers):
        claims = _claims(header, states)
        is_header = index == 0 and not _TITLE_WORDS.intersection(map(str.casefold, header))
        if (is_header and is_named) or all(claims):
            for axis, claim in enumerate(claims):
                for column in (each for each in claim if claim[each] > claim.get(axis, NOT)):
                    raise InputError(
                        f"the noise column headed {cells.quoted(header[column])} names the state "
                        f"{states[axis]!r}, but stands in the place of {states[column]!r}: list "
                        "the columns in the states' order with columns = [...] or --columns, by "
                        "position if the headings mislead"
                    )
            if any(claims):
                return
