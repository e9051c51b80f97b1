"""What safe learning found out about its plant, against training time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from agents.report import theme
from agents.report.findings import Findings
from agents.training.safe_learning import SafeLearning, Stage

_MOST_RANGES = 6


def range_names(evaluation: Findings) -> list[str]:
    """What the runs have narrowed; nothing if none has."""
    learnt = (run.safe_learning for run in evaluation.trainings if run.safe_learning)
    return next((list(each.stages[0].ranges)[:_MOST_RANGES] for each in learnt), [])


def draw_range(panel: Axes, evaluation: Findings, name: str) -> None:
    """A band for each run, about a dashed line at its true value."""
    for learnt, steps, stages, style in _runs(panel, evaluation, theme.short(name)):
        low, high = np.transpose([stage.ranges[name] for stage in stages])
        panel.fill_between(steps, low, high, step="post", alpha=0.3, **style)
        if (truth := learnt.parameters.get(name)) is not None:
            panel.axhline(truth, color=theme.INK, linestyle="--", linewidth=1, label="true value")


def draw_share(panel: Axes, evaluation: Findings) -> None:
    for _, steps, stages, style in _runs(panel, evaluation, "mean bound over the domain"):
        shares = [stage.mean_bound for stage in stages]
        panel.step(steps, shares, where="post", linewidth=2, **style)
    panel.set_ylim(0, 1.03)
    panel.yaxis.set_major_formatter(PercentFormatter(1))


def _runs(
    panel: Axes, evaluation: Findings, label: str
) -> Iterator[tuple[SafeLearning, list[int], list[Stage], dict[str, Any]]]:
    """Each run's stages, with the last one again at the end of its training."""
    panel.set(xlabel="training steps", ylabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(5))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panel.grid(True, axis="y")
    colours = theme.colours_of(evaluation)
    for run in evaluation.trainings:
        if learnt := run.safe_learning:
            steps = [*(stage.step for stage in learnt.stages), learnt.step]
            style = {"color": colours[run.group], "label": f" {run.group}"}
            yield learnt, steps, [*learnt.stages, learnt.stages[-1]], style
