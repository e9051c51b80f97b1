"""Measured rates and returns, against bounds, parameters, promises and training time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter, StrMethodFormatter

from agents.report import findings, theme
from agents.report.findings import Findings, Row, Training
from safe_envs.support.arrays import Floats

_TRAINING_BINS, _FEW_POINTS = 40, 8
_SIDES = ((False, theme.BARE, "bare"), (True, theme.SHIELDED, "shielded"))


def draw_rates(panel: Axes, rows: Sequence[Row]) -> None:
    """Two lines for each controller, bare and shielded: the rate, its interval and the bound."""
    names = list(dict.fromkeys(row.controller for row in rows))
    for line in range(0, len(names), 2):
        panel.axhspan(line - 0.5, line + 0.5, color="#f5f7f9", zorder=0, linewidth=0)
    for shielded, colour, label in _SIDES:
        for row in (row for row in rows if row.shielded == shielded):
            place = names.index(row.controller) + (0.2 if shielded else -0.2)
            panel.plot([row.low, row.high], [place, place], color=colour, alpha=0.45, linewidth=3)
            panel.plot(row.rate, place, "o", color=colour, markersize=5.5, label=label)
            if row.bound is not None:
                claim = "unsafe baseline's claim" if row.unsafe_baseline else "guaranteed bound"
                ink = "#a1539b" if row.unsafe_baseline else theme.INK
                panel.plot(row.bound, place, "|", color=ink, markersize=12, mew=2, label=claim)
            _flag(panel, row, row.rate, place)
    theme.rate_axis(panel, "x", "success rate")
    panel.set_yticks(range(len(names)), [theme.short(name, 22) for name in names], color=theme.INK)
    panel.set_ylim(len(names) - 0.5, -0.5)
    panel.tick_params(axis="y", length=0)


def draw_robustness(panel: Axes, evaluation: Findings, rows: Sequence[Row], label: str) -> None:
    inside = [row.value for row in rows if row.in_range and row.value is not None]
    if inside:
        panel.axvspan(min(inside), max(inside), color=theme.SHADE, zorder=0, label="stated range")
    for own, style in _by_controller(evaluation, rows):
        values = [row.value for row in own]
        panel.plot(values, [row.rate for row in own], **style)
    covered = [row for row in rows if row.shielded and row.in_range]
    covered = [row for row in covered if row.controller == covered[0].controller]
    if covered:
        bounds: Any = [row.value for row in covered], [row.bound for row in covered]
        panel.plot(*bounds, "--", color=theme.INK, label="promise")
    for row in rows:
        _flag(panel, row, row.value, row.rate)
    panel.set_xlabel(label)
    theme.rate_axis(panel, "y", "success rate")


def draw_against_bound(panel: Axes, evaluation: Findings, rows: Sequence[Row]) -> None:
    """Each row that has a bound, as a point; a true bound keeps it from under the diagonal."""
    panel.fill([0, 1, 1], [0, 0, 1], color="#fbeeee", zorder=0, label="below the bound")
    panel.plot([0, 1], [0, 1], color=theme.MUTED, linewidth=0.8)
    unsafe = not evaluation.certificate.robust  # Otherwise the baseline's claims are left out.
    bounded = [row for row in rows if row.bound is not None and row.unsafe_baseline == unsafe]
    for own, style in _by_controller(evaluation, bounded):
        bounds = [row.bound for row in own]
        spans = [row.low for row in own], [row.high for row in own]
        panel.vlines(bounds, *spans, color=style["color"], alpha=0.15, linewidth=1)
        panel.plot(bounds, [row.rate for row in own], linestyle="none", **style)
    for row in bounded:
        _flag(panel, row, row.bound, row.rate)
    theme.rate_axis(panel, "x", "bound")
    theme.rate_axis(panel, "y", "measured success rate")


def draw_along_start(panel: Axes, evaluation: Findings, rows: Sequence[Row]) -> None:
    """One controller's rate from each start of a plant with one state, beside the promise."""
    for shielded, colour, label in _SIDES:
        own = [row for row in rows if row.shielded == shielded]
        starts: Any = np.ravel([row.start or () for row in own])
        _band(panel, starts, [row.low for row in own], [row.high for row in own], colour)
        panel.plot(starts, [row.rate for row in own], ".-", color=colour, label=label)
    panel.plot(starts, [row.bound or 0.0 for row in own], "--", color=theme.INK, label="promise")
    panel.set_xlabel(theme.short(evaluation.problem.state_names[0]))
    theme.rate_axis(panel, "y", "success rate")


def draw_cost_of_promise(panel: Axes, evaluation: Findings) -> None:
    for own, style in _by_controller(evaluation, evaluation.select(scenario="promise")):
        asked = [row.probability for row in own]
        means = np.array([row.mean_return for row in own])
        errors = np.array([row.return_error or 0.0 for row in own])
        _band(panel, asked, means - errors, means + errors, style["color"])
        panel.plot(asked, means, **style)
    theme.rate_axis(panel, "x", "probability asked of the shield")
    panel.set_xlim(
        tuple(theme.unstretch(np.add(theme.stretch([asked[0], asked[-1]]), [-0.2, 0.2])))
    )
    panel.set_ylabel("mean return")
    panel.grid(True)


def draw_interventions_by_step(panel: Axes, evaluation: Findings) -> None:
    colours, steps = theme.colours_of(evaluation), np.arange(evaluation.problem.task.horizon)
    for group, names in theme.groups_of(evaluation).items():
        traces = [evaluation.traces[name, True] for name in names]
        lengths = np.sort(np.concatenate([each.lengths for each in traces]))
        running = len(lengths) - np.searchsorted(lengths, steps, side="right")
        replaced = sum(each.replaced.sum(axis=0) for each in traces)
        shares = np.where(running > 0, replaced / np.maximum(running, 1), np.nan)
        marker = "o" if len(steps) <= 30 else ""
        panel.plot(
            steps, shares, marker=marker, markersize=3, color=colours[group], label=f" {group}"
        )
    panel.set(xlabel="step", ylabel="inputs replaced", ylim=(-0.03, 1.03))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.grid(True, axis="y")


def has_few_episodes(run: Training) -> bool:
    """Whether episodes ended at too few times to show how it learnt."""
    return len(np.unique(run.episodes["step"])) < _FEW_POINTS


def draw_learning(panel: Axes, evaluation: Findings) -> None:
    def returns(run: Training, edges: Floats) -> Floats:
        return _binned(run.episodes, edges, "return")

    _over_training(panel, evaluation, returns, "return in training")


def draw_step_rewards(panel: Axes, evaluation: Findings) -> None:
    def rewards(run: Training, edges: Floats) -> Floats:
        return _binned(run.stretches, edges, "reward", "length")

    _over_training(panel, evaluation, rewards, "mean reward of a step")


def draw_leaning(panel: Axes, evaluation: Findings) -> None:
    def shares(run: Training, edges: Floats) -> Floats:
        return _binned(run.stretches, edges, "interventions", "length")

    _over_training(panel, evaluation, shares, "inputs replaced in training", shielded_only=True)
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:.0%}"))
    panel.set_ylim(0, max(panel.get_ylim()[1], 0.1))


def draw_failures(panel: Axes, evaluation: Findings) -> None:
    def total(run: Training, edges: Floats) -> Floats:
        failed = np.sort(run.episodes["step"][run.episodes["success"] == 0])
        return np.searchsorted(failed, edges, side="right").astype(np.float64)

    ends = _over_training(panel, evaluation, total, "failed episodes so far")
    if len(ends) <= 3:
        for step, count, colour in ends:
            place: Any = {"xytext": (0, 5), "textcoords": "offset points", "ha": "right"}
            panel.annotate(f"{count:,.0f}", (step, count), color=colour, weight="bold", **place)
    top = max([1.0, panel.dataLim.y1])
    panel.set_ylim(-0.03 * top, 1.12 * top)
    panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))


def _over_training(
    panel: Axes,
    evaluation: Findings,
    measure: Callable[[Training, Floats], Floats],
    label: str,
    shielded_only: bool = False,
) -> list[tuple[float, float, str]]:
    """The mean over each group's seeds, in a band from the lowest to the highest; and its end."""
    ends = []
    for group, colour in theme.colours_of(evaluation).items():
        runs = [run for run in evaluation.trainings if run.group == group]
        runs = [run for run in runs if len(run.stretches["step"]) and run.shielded >= shielded_only]
        if not runs:
            continue
        edges = np.linspace(0, max(run.stretches["step"].max() for run in runs), _TRAINING_BINS + 1)
        curves = np.ma.masked_invalid([measure(run, edges) for run in runs])
        # A line through a bin with no data would break there, and a lone point would not show.
        known = curves.count(axis=0) > 0
        if not known.any():
            continue
        steps, curves = edges[-len(known) :][known], curves[:, known]
        means, marker = curves.mean(axis=0), "o" if len(steps) < _FEW_POINTS else ""
        _band(panel, steps, curves.min(axis=0), curves.max(axis=0), colour)
        panel.plot(steps, means, color=colour, linewidth=2, marker=marker, label=f" {group}")
        ends.append((steps[-1], float(means[-1]), colour))
    panel.set_xlim(left=0)
    panel.set(xlabel="training steps", ylabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(5))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panel.grid(True, axis="y")
    return ends


def _binned(log: dict[str, Any], edges: Floats, above: str, below: str | None = None) -> Floats:
    """In each bin, the sum of one column over that of another, or over the number of rows."""
    totals, counts = (
        np.histogram(log["step"], edges, weights=log[name] if name else None)[0]
        for name in (above, below)
    )
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)


def _band(panel: Axes, across: Any, low: Any, high: Any, colour: str) -> None:
    panel.fill_between(across, low, high, color=colour, alpha=0.17, linewidth=0)


def _by_controller(evaluation: Findings, rows: Sequence[Row]) -> Iterator[tuple[Any, Any]]:
    """Each controller's rows, with its group's colour and label."""
    colours = theme.colours_of(evaluation)
    # Markers shrink from first to last, so that equal results show as rings and hide nothing.
    sizes = np.linspace(min(1.5 + 1.5 * len(colours), 10), 3, len(colours))
    for (group, names), size in zip(theme.groups_of(evaluation).items(), sizes, strict=True):
        # The space keeps a name that begins with "_" in the legend.
        style = {"color": colours[group], "label": f" {group}", "marker": "o", "markersize": size}
        for name in names:
            if own := [row for row in rows if row.controller == name]:
                yield own, style


def _flag(panel: Axes, row: Row, across: Any, up: Any) -> None:
    if row.verdict == findings.CONTRADICTED:
        ring: Any = {"markersize": 13, "markerfacecolor": "none", "markeredgewidth": 1.8}
        panel.plot(across, up, "o", color=theme.FAILED, label="contradiction", **ring)
