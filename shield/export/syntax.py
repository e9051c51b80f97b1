"""Numbers and text as C. Numbers are exact, and text can only ever be a comment."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

_WIDTH = 100


def comment(paragraphs: Iterable[str]) -> str:
    """A paragraph that begins with spaces is an item of a list, and gets no blank line."""
    lines: list[str] = []
    for paragraph in paragraphs:
        is_item = paragraph.startswith(" ")
        lines += [""] * bool(lines and not is_item)
        lines += textwrap.wrap(
            _harmless(paragraph),
            _WIDTH - 6,
            subsequent_indent="    " * is_item,
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "/* " + "\n".join(f" * {line}".rstrip() for line in lines)[3:] + " */"


def _harmless(text: str) -> str:
    """With nothing that could end a comment, begin one, be a trigraph or hide in an editor."""
    text = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def number(value: float, kind: str = "double") -> str:
    if kind == "int":
        return str(int(value))
    if not np.isfinite(value):
        return "NAN" if np.isnan(value) else "-" * bool(value < 0) + "INFINITY"
    return re.sub(r"\.?0*p", "p", float(value).hex()) + "f" * (kind == "float")


def initialiser(values: ArrayLike, kind: str = "double") -> str:
    array = np.asarray(values)
    if array.ndim == 0:
        return number(array.item(), kind)
    return "{" + ", ".join(initialiser(each, kind) for each in array) + "}"


def array(name: str, values: ArrayLike, kind: str = "double") -> str:
    """C has no empty arrays, so an axis with no entries gets one, which is never read."""
    given = np.asarray(values)
    given = given if given.size else np.zeros(np.maximum(given.shape, 1))
    sizes = "".join(f"[{size}]" for size in given.shape)
    lines = [initialiser(each, kind) for each in given]
    return definition(f"{kind} {name}{sizes}", lines if given.ndim > 1 else [", ".join(lines)])


def definition(declaration: str, lines: Iterable[str]) -> str:
    body = ",\n".join(
        textwrap.fill(
            line,
            _WIDTH - 1,
            initial_indent="    ",
            subsequent_indent="     ",
            break_on_hyphens=False,
        )
        for line in lines
    )
    return f"static const {declaration} = {{\n{body}\n}};"


def defines(values: dict[str, int | str]) -> str:
    return "\n".join(
        f"#define {name} {value if isinstance(value, str) else int(value)}"
        for name, value in values.items()
    )
