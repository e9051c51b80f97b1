"""Pictures of the state space: the bound, trajectories, starts and interventions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.markers import MarkerStyle

from agents.report import theme
from agents.report.findings import Row
from agents.simulation.montecarlo import Outcomes
from safe_envs.envs.render import draw_task
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.certification.certificate import Certificate

_PIXELS = 160
_MOST_STEPS = 200
_BINS = 20
_MOST_NAMED = 3
_LEAST_VISITS = 3


class Heat(NamedTuple):
    """The bound on the first two axes through the start box's centre; for one state, over time."""

    problem: Problem
    values: Floats
    extent: tuple[float, float, float, float]


def heat_of(problem: Problem, certificate: Certificate) -> Heat:
    left, right, bottom, top = extent = _extent(problem)
    shares = (np.arange(_PIXELS) + 0.5) / _PIXELS
    up = bottom + (top - bottom) * shares
    if problem.system.state_dimension == 1:
        times = np.linspace(0, right - 1, min(int(right), _MOST_STEPS)).round().astype(np.int64)
        return Heat(problem, np.array([certificate.bound(up[:, None], t) for t in times]).T, extent)
    states = np.tile(problem.task.initial.centre, (_PIXELS**2, 1))
    states[:, :2] = np.stack(np.meshgrid(left + (right - left) * shares, up), -1).reshape(-1, 2)
    return Heat(problem, certificate.bound(states).reshape(_PIXELS, _PIXELS), extent)


def draw_heat(panel: Axes, heat: Heat, *, scale: bool = False) -> None:
    image = panel.imshow(
        heat.values,
        extent=heat.extent,
        origin="lower",
        aspect="auto",
        cmap=theme.HEAT,
        norm=theme.rate_norm(),
        interpolation="none",
    )
    _draw_task(panel, heat.problem)
    if scale:
        _colour_bar(panel, image, "certified bound", theme.RATE_TICKS, "{x:g}")


def draw_paths(panel: Axes, outcomes: Outcomes, count: int = 30) -> None:
    """The first episodes, as they came, with each failure and each replaced input marked."""
    points = _plane(outcomes.paths[:count])
    known = np.asarray(np.isfinite(points).all(axis=2))
    for succeeded, colour, label in (
        (True, theme.INK, "success"),
        (False, theme.FAILED, "failure"),
    ):
        rows = np.flatnonzero(outcomes.succeeded[: len(points)] == succeeded)
        if not len(rows):
            continue
        lines = [points[row, known[row]] for row in rows]
        panel.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, alpha=0.6))
        panel.plot([], [], color=colour, label=label)
        ends = np.array([line[-1] for line in lines])
        panel.plot(*ends.T, "." if succeeded else "x", color=colour, markersize=4.5)
    replaced = points[:, :-1][outcomes.replaced[:count]]
    if len(replaced):
        style: Any = {"markersize": 3.6, "markeredgecolor": "#6b4a00", "markeredgewidth": 0.4}
        panel.plot(*replaced.T, "o", color=theme.REPLACED, label="input replaced", **style)


def draw_starts(panel: Axes, heat: Heat, rows: Sequence[Row]) -> None:
    """A disc at each start, in the bound's colours: bare on the left, shielded on the right."""
    draw_heat(panel, heat, scale=True)
    for shielded, half in ((False, "left"), (True, "right")):
        own = [row for row in rows if row.shielded == shielded]
        points = np.array([row.start for row in own])
        panel.scatter(
            points[:, 0],
            points[:, 1],
            c=[row.rate for row in own],
            s=210,
            marker=MarkerStyle("o", fillstyle=half),  # type: ignore[arg-type]
            cmap=theme.HEAT,
            norm=theme.rate_norm(),
            edgecolors=theme.INK,
            linewidths=0.7,
            zorder=3,
            clip_on=False,
        )


def draw_interventions(panel: Axes, problem: Problem, traces: Sequence[Outcomes]) -> None:
    """In each part of the plane, the share of the visits at which the input was replaced."""
    acted = [np.arange(each.replaced.shape[1]) < each.lengths[:, None] for each in traces]
    pairs = list(zip(traces, acted, strict=True))
    points = np.concatenate([_plane(each.paths)[:, :-1][mask] for each, mask in pairs])
    replaced = np.concatenate([each.replaced[mask] for each, mask in pairs])
    extent = _extent(problem)
    across = min(problem.task.horizon, _BINS) if problem.system.state_dimension == 1 else _BINS
    bins: Any = {"bins": (across, _BINS), "range": (extent[:2], extent[2:])}
    visits = np.histogram2d(*points.T, **bins)[0]
    counts = np.histogram2d(*points[replaced].T, **bins)[0]
    shares = np.where(visits >= _LEAST_VISITS, counts / np.maximum(visits, 1), np.nan)
    image = panel.imshow(
        shares.T,
        extent=extent,
        origin="lower",
        aspect="auto",
        cmap=theme.SHARE,
        vmin=0,
        vmax=1,
        interpolation="none",
    )
    _draw_task(panel, problem)
    _colour_bar(panel, image, "inputs replaced", (0, 0.5, 1), "{x:.0%}")


def _draw_task(panel: Axes, problem: Problem) -> None:
    draw_task(panel, problem, filled=False)
    panel.set(xlabel=theme.short(panel.get_xlabel()), ylabel=theme.short(panel.get_ylabel()))
    panel.set_autoscale_on(False)
    panel.locator_params(nbins=6, steps=[1, 2, 5, 10])
    domain, task = problem.domain, problem.task
    for name, colour, boxes in (
        ("goal", "#1d7a35", task.goal),
        ("obstacle", "#a32a2a", task.obstacles),
    ):
        for box in boxes[:_MOST_NAMED]:
            low, high = domain.nearest(np.array([box.bounding_box.low, box.bounding_box.high]))
            corner = (0, low[0]) if domain.dimension == 1 else (low[0], low[1])
            if (low < high).all():
                offset: Any = {"xytext": (4, 4), "textcoords": "offset points"}
                panel.annotate(name, corner, color=colour, fontsize=8.5, weight="bold", **offset)


def _colour_bar(panel: Axes, image: Any, label: str, ticks: Sequence[float], form: str) -> None:
    bar: Any = panel.figure.colorbar(image, ax=panel, ticks=ticks, format=form, pad=0.02, aspect=26)
    bar.set_label(label)
    bar.outline.set_visible(False)


def _extent(problem: Problem) -> tuple[float, float, float, float]:
    low, high = problem.domain.low, problem.domain.high
    if len(low) == 1:
        return 0.0, float(problem.task.horizon), low[0], high[0]
    return low[0], high[0], low[1], high[1]


def _plane(paths: Floats) -> Floats:
    """Paths of shape (count, steps, n) as points of the picture."""
    if paths.shape[2] > 1:
        return paths[:, :, :2]
    times = np.broadcast_to(np.arange(paths.shape[1])[:, None], paths.shape)
    return np.concatenate([times, paths], axis=2)
