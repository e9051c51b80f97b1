"""What each column of a log holds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_envs.support.errors import InputError
from safe_envs.tables import cells, headings
from safe_envs.tables.clocks import usual_tick
from safe_envs.tables.table import Table

_CHOOSE = "list the states' columns and then the inputs' with columns = [...] or --columns"
_EPISODE = re.compile(rf"{headings.RUN}(id|no|nr|num(ber)?|index|idx|name)?")
_ENDING = re.compile(r"(is|episode)?(done|terminat(ed|ion)|truncat(ed|ion)|terminal|timeout)s?")
_START = re.compile(r"(episode|ep)starts?|isfirst|newepisode")
_INPUT = re.compile(r"(u|in|input|act(ion)?|control|ctrl|command|cmd)s?\d*|a\d+")
_EXTRA = re.compile(r"(reward|return|cost)s?|intervened|(is)?success")
_NEXT = re.compile(r"(?i)^(next|successor)[ _.]*|[ _.]*(next|'|\[k ?\+ ?1\])(?=\s*($|[(\[]))")


class LogColumns(NamedTuple):
    states: list[int]
    inputs: list[int]
    successors: list[int]  # Empty if the next row holds them.
    episodes: list[int]
    clocks: list[int]
    endings: list[int]  # Flags on the last row of an episode.
    starts: list[int]  # Flags on the first.
    spare: list[int]  # Those whose headings say nothing.


def log_columns(
    table: Table,
    states: Sequence[str],
    inputs: Sequence[str],
    columns: Sequence[str | int] | None,
    episode: str | int | None,
    time: str | int | None,
) -> LogColumns:
    size, width = len(states), len(states) + len(inputs)
    if columns is not None and not (isinstance(columns, list | tuple | range) and columns):
        raise InputError(f"columns must be a list of names or positions, got {columns!r}")
    chosen = table.positions(columns or [])
    if chosen and len(chosen) not in (width, width + size):
        raise InputError(f"columns lists {len(chosen)}, not {size} states and {len(inputs)} inputs")
    episodes, clocks = (table.positions([] if at is None else [at]) for at in (episode, time))
    header = next((h for h in table.headers if headings.columns_named(h, states)), table.headers[0])
    free = {at: name for at, name in enumerate(header) if at not in (*chosen, *episodes, *clocks)}
    later = {at: _NEXT.sub("", name) for at, name in free.items() if _NEXT.search(name)}
    own = [] if chosen else _named(_without(free, later), states, headings.PLAINLY)
    later = _without(later, own)
    pushed = [] if chosen else _named(_without(free, own), inputs, headings.PLAINLY)
    free = _without(free, [*own, *pushed, *later])

    def take(pattern: re.Pattern[str]) -> list[int]:
        found = [at for at, name in free.items() if pattern.fullmatch(_stem(name))]
        return [at for at in found if free.pop(at)]

    named, endings = take(_EPISODE), take(_ENDING)
    episodes = episodes or named
    starts = take(_START)
    take(_EXTRA)
    stamps = [at for at, name in free.items() if headings.is_clock(name)]
    signals = [at for at in table.numeric if at in free and at not in stamps]
    spare = len(signals) - (0 if chosen else width - len(own) - len(pushed))
    # A spare column with no heading, or with one such as t or k, is a clock if it acts like one.
    maybe = [at for at in signals if not free[at] or headings.may_be_clock(free[at])]
    stamps += [at for at in maybe if spare > 0 and _ticks(table, at)][:spare]
    unknown = _without(free, stamps)
    free = {at: free[at] for at in signals if at not in stamps}
    if not chosen:
        chosen = _signals(free, states, inputs, own, pushed)
    successors = chosen[width:] or _named(later, [header[at] for at in chosen[:size]])
    read, flags = (chosen[:size], chosen[size:width], successors), (endings, starts)
    left = list(_without(unknown, chosen))
    return LogColumns(*read, episodes, clocks or stamps, *flags, left)


def _signals(
    free: dict[int, str],
    states: Sequence[str],
    inputs: Sequence[str],
    own: list[int],
    pushed: list[int],
) -> list[int]:
    """The states' and the inputs' columns. `own` and `pushed` are those that are known already."""
    everything = ", ".join(cells.quoted(name) for name in list(free.values())[:12] if name)
    left = f"{len(free)} columns" + f" ({everything})" * bool(everything)
    is_exact = len(free) == len(states) + len(inputs) - len(own) - len(pushed)
    least = headings.LOOSELY if is_exact else headings.WITH_AFFIXES
    own = own or _named(free, states, least)
    pushed = pushed or _named(_without(free, own), inputs, least)
    free = _without(free, own + pushed)
    marked = [at for at, name in free.items() if _INPUT.fullmatch(_stem(name))]
    if not pushed and len(marked) == len(inputs):
        pushed, free = _in_order(free, marked, inputs), _without(free, marked)
    if not (own and pushed):
        wanted = len(states) * (not own) + len(inputs) * (not pushed)
        if len(free) != wanted:
            what = "inputs" if own else "states" if pushed else "states and inputs"
            if len(free) < wanted:
                raise InputError(
                    f"a column is missing: the {what} take {wanted}, and {len(free)} are left. A "
                    f"row needs {', '.join(map(repr, [*states, *inputs]))}"
                )
            raise InputError(f"the {what} take {wanted} columns, and {left} may be them: {_CHOOSE}")
        rest = list(free)
        own = own or _in_order(free, rest[: len(states)], states)
        pushed = pushed or _in_order(free, rest[-len(inputs) :], inputs)
    return own + pushed


def _in_order(free: dict[int, str], columns: list[int], names: Sequence[str]) -> list[int]:
    """Columns that go to `names` by their place, or by the numbers in their headings."""
    found = [re.fullmatch(r"(\D+)(\d{1,9})", _stem(free[at])) for at in columns]
    if len({each and each[1] for each in found}) == 1 and all(found):
        numbers = [int(each[2]) for each in found if each]
        return [at for _, at in sorted(zip(numbers, columns, strict=True))]
    for place, at in enumerate(columns):
        sureness = [headings.closeness(free[at], name) for name in names]
        if max(sureness) > sureness[place]:
            raise InputError(
                f"the column headed {cells.quoted(free[at])} stands in the place of "
                f"{names[place]!r}, but seems to be {names[int(np.argmax(sureness))]!r}: {_CHOOSE}"
            )
    return columns


def _named(free: dict[int, str], names: Sequence[str], least: int = headings.LOOSELY) -> list[int]:
    places = list(free)
    return [places[at] for at in headings.columns_named(list(free.values()), names, least) or ()]


def _without(columns: dict[int, str], taken: Sequence[int] | dict[int, str]) -> dict[int, str]:
    return {at: name for at, name in columns.items() if at not in taken}


def _stem(heading: str) -> str:
    return "".join(headings.words(heading))


def _ticks(table: Table, column: int) -> bool:
    try:
        return bool(usual_tick(np.diff(table.numbers([column], holes=True)[:, 0]), ties=True))
    except InputError:  # It holds words too.
        return False
