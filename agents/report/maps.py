"""Pictures of the state space: the bound, trajectories, starts and interventions."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle

from agents.report import theme
from agents.report.findings import Row
from agents.simulation.montecarlo import Outcomes
from safe_envs.envs.drawing import View, draw_task, is_shown, points_of
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.certification.certificate import Certificate

_PIXELS = 160
_SLICE_PIXELS, _TRIAL_PIXELS = 64, 8
_MOST_SLICES, _MOST_SLICED_AXES = 6, 12
_MOST_STEPS = 200
_BINS = 20
_MOST_MARKS = 400
_LEAST_VISITS = 3


class Heat(NamedTuple):
    """The bound on two axes through the start box's centre; for one state, over time."""

    problem: Problem
    values: Floats
    extent: tuple[float, float, float, float]
    view: View = (0, 1)


def heat_of(
    problem: Problem, certificate: Certificate, view: View = (0, 1), pixels: int = _PIXELS
) -> Heat:
    left, right, bottom, top = extent = _extent(problem, view)
    shares = (np.arange(pixels) + 0.5) / pixels
    up = bottom + (top - bottom) * shares
    if problem.system.state_dimension == 1:
        times = np.linspace(0, right - 1, min(int(right), _MOST_STEPS)).round().astype(np.int64)
        return Heat(problem, np.array([certificate.bound(up[:, None], t) for t in times]).T, extent)
    states = np.tile(problem.task.initial.centre, (pixels**2, 1))
    across = left + (right - left) * shares
    states[:, list(view)] = np.stack(np.meshgrid(across, up), -1).reshape(-1, 2)
    return Heat(problem, certificate.bound(states).reshape(pixels, pixels), extent, view)


def slices_of(problem: Problem, certificate: Certificate) -> list[Heat]:
    """On other pairs of axes than the first: those of which the least is certified."""
    axes = range(min(problem.system.state_dimension, _MOST_SLICED_AXES))
    views = list(itertools.combinations(axes, 2))[1:]
    views.sort(key=lambda view: heat_of(problem, certificate, view, _TRIAL_PIXELS).values.mean())
    found = [heat_of(problem, certificate, v, _SLICE_PIXELS) for v in sorted(views[:_MOST_SLICES])]
    # A slice of one colour says nothing, unless they all are.
    return [each for each in found if np.ptp(np.percentile(each.values, [1, 99])) > 0.01] or found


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
    _draw_task(panel, heat.problem, heat.view, heat.problem.task.initial.centre)
    if scale:
        _colour_bar(panel, image, "certified bound", theme.RATE_TICKS, "{x:g}")


def draw_paths(panel: Axes, outcomes: Outcomes, count: int = 30, view: View = (0, 1)) -> None:
    """The first episodes, as they came, with failures and replaced inputs marked."""
    points = points_of(outcomes.paths[:count], view)
    known = np.asarray(np.isfinite(points).all(axis=2))
    for succeeded, colour, label in (
        (True, theme.INK, "success"),
        (False, theme.FAILED, "failure"),
    ):
        rows = np.flatnonzero(outcomes.succeeded[: len(points)] == succeeded)
        if not len(rows):
            continue
        lines = [points[row, known[row]] for row in rows]
        for line in lines:
            panel.plot(*line.T, color=colour, linewidth=0.8, alpha=0.6)
        panel.plot(*lines[0][:0].T, color=colour, label=label)
        ends = np.array([line[-1] for line in lines])
        panel.plot(*ends.T, "." if succeeded else "x", color=colour, markersize=4.5)
    replaced = points[:, :-1][outcomes.replaced[:count]]
    replaced = replaced[:: 1 + len(replaced) // _MOST_MARKS]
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
    points = np.concatenate([points_of(each.paths, (0, 1))[:, :-1][mask] for each, mask in pairs])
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


def _draw_task(
    panel: Axes, problem: Problem, view: View = (0, 1), through: Floats | None = None
) -> None:
    draw_task(panel, problem, view, filled=False, through=through)
    panel.set(xlabel=theme.short(panel.get_xlabel()), ylabel=theme.short(panel.get_ylabel()))
    panel.set_autoscale_on(False)
    panel.locator_params(nbins=6, steps=[1, 2, 5, 10])
    domain, task = problem.domain, problem.task
    for name, colour, boxes in (
        ("goal", "#1d7a35", task.goal),
        ("obstacle", "#a32a2a", task.obstacles),
    ):
        for box in [box for box in boxes if is_shown(box, domain, view, through)][:1]:
            low, high = domain.nearest(np.array([box.bounding_box.low, box.bounding_box.high]))
            corner = (0, low[0]) if domain.dimension == 1 else (low[view[0]], low[view[1]])
            if (low < high).all():
                offset: Any = {"xytext": (4, 4), "textcoords": "offset points"}
                panel.annotate(name, corner, color=colour, fontsize=8.5, weight="bold", **offset)


def _colour_bar(panel: Axes, image: Any, label: str, ticks: Sequence[float], form: str) -> None:
    bar: Any = panel.figure.colorbar(image, ax=panel, ticks=ticks, format=form, pad=0.02, aspect=26)
    bar.set_label(label)
    bar.outline.set_visible(False)


def _extent(problem: Problem, view: View = (0, 1)) -> tuple[float, float, float, float]:
    low, high = problem.domain.low, problem.domain.high
    if len(low) == 1:
        return 0.0, float(problem.task.horizon), low[0], high[0]
    return low[view[0]], high[view[0]], low[view[1]], high[view[1]]
