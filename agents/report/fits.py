"""The evidence for a fitted model: its predictions, and where its data lies."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from agents.report import theme
from safe_envs.model.plants.fit import Fit
from safe_envs.model.sets import Box

MOST_PANELS = 6


def draw_predictions(panel: Axes, fit: Fit, axis: int) -> None:
    predicted, observed = fit.predicted[:, axis], fit.observed[:, axis]
    ends, bound = np.array([predicted.min(), predicted.max()]), fit.error_bound[axis]
    bands = [(bound, 0.3, "error bound"), (bound + 3 * fit.noise[axis], 0.12, "and 3 sd of noise")]
    for reach, alpha, label in bands[: 1 + bool(fit.noise[axis])]:
        panel.fill_between(
            ends, -reach, reach, color=theme.SHIELDED, alpha=alpha, lw=0, label=label
        )
    panel.scatter(predicted, observed - predicted, 6, theme.INK, label="held-out steps")
    name = theme.short(fit.names[axis], 18)
    panel.set(xlabel=f"predicted change of {name}", ylabel="observed less predicted")


def views_of(fit: Fit) -> list[tuple[int, int]]:
    """Pairs of axes that show each state and input."""
    count = len(fit.names)
    return [(min(axis, count - 2), min(axis + 1, count - 1)) for axis in range(0, count, 2)][
        :MOST_PANELS
    ]


def draw_region(panel: Axes, fit: Fit, view: tuple[int, int]) -> None:
    asked, region = fit.asked.select(view), fit.region.select(view)
    finite = [np.where(np.isfinite(side), side, region.centre) for side in (asked.low, asked.high)]
    ends = np.array([*finite, region.low, region.high])
    room = 0.1 * np.ptp(ends, axis=0) + 1e-9
    frame = Box(ends.min(axis=0) - room, ends.max(axis=0) + room)
    # An unbounded side runs out of the frame.
    beyond = Box(frame.low - room, frame.high + room)
    for box, style in (
        (asked, {"facecolor": theme.SHADE, "edgecolor": theme.MUTED, "label": "asked for"}),
        (region, {"fill": False, "edgecolor": theme.SHIELDED, "linewidth": 2, "label": "kept to"}),
    ):
        low, high = beyond.nearest(box.low), beyond.nearest(box.high)
        panel.add_patch(Rectangle((low[0], low[1]), high[0] - low[0], high[1] - low[1], **style))
    across, up = fit.points[:, view].T
    panel.scatter(across, up, 6, theme.INK, label="held-out steps", zorder=3)
    xlabel, ylabel = (theme.short(fit.names[axis]) for axis in view)
    xlim, ylim = zip(frame.low, frame.high, strict=True)
    panel.set(xlabel=xlabel, ylabel=ylabel, xlim=xlim, ylim=ylim)
