"""Colours, the scale for probabilities, and panels in one style."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

from agents.report.findings import Findings

INK, MUTED, SHADE = "#1c2733", "#66727f", "#e9f1ea"
BARE, SHIELDED, FAILED, REPLACED = "#d9662b", "#1463ac", "#c8202f", "#f5a800"
HEAT = LinearSegmentedColormap.from_list(
    "bound", ["#efb7a3", "#fbe3b4", "#e9f2cd", "#bfe5d6", "#b3d9ee"]
)
SHARE = LinearSegmentedColormap.from_list("share", ["#e3e9ef", "#ffd97a", REPLACED, "#9c4a00"])
RATE_TICKS = (0, 0.5, 0.8, 0.95, 0.99, 1)

_REFERENCE_COLOURS = {
    "certified": "#13876b",
    "baseline": "#a1539b",
    "mpc": "#b8920f",
    "random": "#7d8894",
    "riskiest": "#3b2a55",
}
_OTHER_COLOURS = (BARE, SHIELDED, "#d6477f", "#2fb0d0", "#7a4b22", "#7aa51f", "#7b68ee", "#8c1616")
_FLOOR = 0.004  # The failure rate below which the scale turns from logarithmic to linear.
_SETTINGS: Any = {
    "text.parse_math": False,  # Names are the user's text.
    "font.size": 9.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b4bdc6",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 10.5,
    "grid.color": "#e6eaee",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "lines.linewidth": 1.7,
    "svg.hashsalt": "safe-envs",  # The same evaluation gives the same file.
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Our style, whatever the user's matplotlibrc says."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        yield


def new_panel(height: float = 3.3, *, is_spatial: bool = False) -> Axes:
    """A figure of one panel, narrow enough to be read on a phone."""
    figure = Figure(figsize=(4.6, height), layout="constrained")
    return figure.add_subplot(projection="3d" if is_spatial else None)


def stretch(rate: Any) -> Any:
    """The logarithm of the failure rate, made finite at 1, since what matters happens near 1."""
    return -np.log(np.maximum(1 + _FLOOR - np.asarray(rate, dtype=np.float64), 1e-9))


def unstretch(position: Any) -> Any:
    return 1 + _FLOOR - np.exp(-np.asarray(position, dtype=np.float64))


def rate_norm() -> FuncNorm:
    return FuncNorm((stretch, unstretch), vmin=0, vmax=1)


def rate_axis(panel: Axes, which: str, label: str) -> None:
    getattr(panel, f"set_{which}scale")("function", functions=(stretch, unstretch))
    limits = unstretch(stretch([0, 1]) + np.array([-0.2, 0.2]))
    panel.set(**{f"{which}lim": tuple(limits), f"{which}label": label})
    axis = getattr(panel, f"{which}axis")
    axis.set_major_locator(FixedLocator(RATE_TICKS))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.grid(True)


def groups_of(evaluation: Findings) -> dict[str, list[str]]:
    """Controllers' names by group: the seeds of one kind of run go together."""
    trained = {each.controller: each.group for each in evaluation.trainings}
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for name, _ in evaluation.traces):
        groups.setdefault(trained.get(name, name), []).append(name)
    return groups


def colours_of(evaluation: Findings) -> dict[str, str]:
    others = itertools.cycle(_OTHER_COLOURS)
    return {name: _REFERENCE_COLOURS.get(name) or next(others) for name in groups_of(evaluation)}


def short(name: str, most: int = 26) -> str:
    """A user's name as a label that leaves room for the plot."""
    text = "".join(c if c.isprintable() else " " for c in name)
    return text if len(text) <= most else f"{text[: most - 9]}…{text[-8:]}"
