"""Pictures of a task and of trajectories. Imported only when something is drawn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from safe_envs.model.inequalities import Inequalities
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, ConvexSet, Polytope
from safe_envs.support.arrays import Floats

SAFE, GOAL, OBSTACLE, PATH = "#eef3f8", "#8fd19e", "#e08f8f", "#1f5fa8"
_MAX_PANELS = 6


def plane_of(problem: Problem, states: Floats, axes: tuple[int, ...]) -> tuple[Floats, Floats]:
    """A trajectory's coordinates in `draw_task`'s picture."""
    if problem.system.state_dimension == 1:
        return np.arange(len(states), dtype=np.float64), states[:, 0]
    return states[:, axes[0]], states[:, axes[1]]


def draw_task(
    panel: Axes, problem: Problem, axes: tuple[int, ...] = (0, 1), *, filled: bool = True
) -> None:
    """Draw the task's sets, projected on two state axes; a single state goes against time."""
    task, domain = problem.task, problem.domain
    view = Box(domain.low - 0.1 * domain.radius, domain.high + 0.1 * domain.radius)
    layers: list[tuple[ConvexSet, str, str, str]] = [(task.safe, SAFE, "#47617a", "-")]
    layers += [(box, GOAL, "#1d7a35", "-") for box in task.goal]
    layers += [(box, OBSTACLE, "#a32a2a", "-") for box in task.obstacles]
    layers += [(task.initial, "none", "#666666", "--")]
    for region, face, edge, style in layers:
        outline = _outline(problem, region, view, axes)
        colours = {"facecolor": face if filled else "none", "edgecolor": edge}
        panel.add_patch(Polygon(outline, linestyle=style, linewidth=1.3, **colours))  # type: ignore[arg-type]
    corners = _outline(problem, view, view, axes)
    panel.set(xlim=(corners[0, 0], corners[2, 0]), ylim=(corners[0, 1], corners[2, 1]))
    names = problem.state_names
    if len(names) == 1:
        panel.set_xlim(-0.03 * task.horizon, 1.03 * task.horizon)
        panel.locator_params(axis="x", integer=True)
    across, up = ("step", names[0]) if len(names) == 1 else (names[axes[0]], names[axes[1]])
    panel.set_xlabel(across, parse_math=False)
    panel.set_ylabel(up, parse_math=False)


def _outline(problem: Problem, region: ConvexSet, view: Box, axes: tuple[int, ...]) -> Floats:
    if isinstance(region, Polytope) and region.dimension > 1:
        seen = region.clipped(view) if isinstance(region, Inequalities) else region
        if seen is None:
            return np.empty((0, 2))
        shadow = seen.shadow(axes)
        turns = np.linspace(0, 2 * np.pi, 720, endpoint=False)
        scaled = shadow / view.radius[list(axes)]
        return np.asarray(shadow[(scaled @ [np.cos(turns), np.sin(turns)]).argmax(axis=0)])
    low, high = view.nearest(region.bounding_box.low), view.nearest(region.bounding_box.high)
    if region.dimension == 1:
        last = 0 if region is problem.task.initial else problem.task.horizon
        left, right, bottom, top = 0, last, low[0], high[0]
    else:
        left, right, bottom, top = low[axes[0]], high[axes[0]], low[axes[1]], high[axes[1]]
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], dtype=np.float64)


class Renderer:
    """One panel for each pair of states, up to six, in an array or a window."""

    def __init__(self, problem: Problem, mode: str, fps: float) -> None:
        self._problem, self._mode, self._fps = problem, mode, fps
        states = problem.system.state_dimension
        self._pairs = [(a, (a + 1) % states) for a in range(0, states, 2)][:_MAX_PANELS]
        if mode == "human":
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
        else:
            self._figure = Figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
            FigureCanvasAgg(self._figure)
        columns = math.ceil(math.sqrt(len(self._pairs)))
        rows = math.ceil(len(self._pairs) / columns)
        self._panels = [
            self._figure.add_subplot(rows, columns, index + 1) for index in range(len(self._pairs))
        ]
        for panel, pair in zip(self._panels, self._pairs, strict=True):
            draw_task(panel, problem, pair)
        self._figure.suptitle(problem.name, parse_math=False)
        # A layout that is worked out once keeps frames still, and makes them faster.
        self._figure.draw_without_rendering()
        self._figure.set_layout_engine("none")

    def draw(self, trajectories: Sequence[Sequence[Floats]]) -> Any:
        for panel, pair in zip(self._panels, self._pairs, strict=True):
            for line in list(panel.lines):
                line.remove()
            for trajectory in filter(len, trajectories):
                across, up = plane_of(self._problem, np.array(trajectory), pair)
                panel.plot(across, up, ".-", color=PATH, linewidth=1.2)
                panel.plot(across[-1], up[-1], "o", color=PATH, markersize=8)
        canvas: Any = self._figure.canvas
        canvas.draw()
        if self._mode == "rgb_array":
            return np.array(canvas.buffer_rgba())[:, :, :3].copy()
        if canvas.required_interactive_framework is not None:
            self._figure.show()
            canvas.start_event_loop(1 / self._fps)
        return None

    def close(self) -> None:
        if self._mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
