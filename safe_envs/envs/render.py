"""The frames of `render`. Imported only when something is drawn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from safe_envs.envs.drawing import PATH, draw_funnel, draw_layout, draw_task, points_of, views_of
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats


class Renderer:
    """One panel for each of the problem's views, in an array or a window."""

    def __init__(self, problem: Problem, mode: str, fps: float) -> None:
        self._mode, self._fps, self._views = mode, fps, views_of(problem)
        self._problem = problem
        if mode == "human":
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
        else:
            self._figure = Figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
            FigureCanvasAgg(self._figure)
        columns = math.ceil(math.sqrt(len(self._views)))
        rows = math.ceil(len(self._views) / columns)
        places: list[Any] = [(rows, columns, index + 1) for index in range(len(self._views))]
        if len(self._views[0]) == 3:
            # Space takes two thirds of the width.
            grid = self._figure.add_gridspec(max(len(places) - 1, 1), 3)
            places = [(grid[:, :2],), *((grid[row, 2],) for row in range(len(places) - 1))]
        self._panels = [
            self._figure.add_subplot(*place, projection="3d" if len(view) == 3 else None)
            for place, view in zip(places, self._views, strict=True)
        ]
        for panel, view in zip(self._panels, self._views, strict=True):
            draw_task(panel, problem, view)
        self._figure.suptitle(problem.name, parse_math=False)
        # A layout that is worked out once keeps frames still, and makes them faster.
        self._figure.draw_without_rendering()
        self._figure.set_layout_engine("none")
        self._moving: list[Any] = []

    def draw(
        self,
        paths: Sequence[Sequence[Floats]],
        funnels: Sequence[Floats],
        discs: Sequence[tuple[Floats, Floats]] = (),
    ) -> Any:
        """Each path, and after its end the boxes of its funnel; and each layout."""
        while self._moving:
            self._moving.pop().remove()
        for panel, view in zip(self._panels, self._views, strict=True):
            for layout in discs:
                self._moving += draw_layout(panel, self._problem, view, *layout)
            for path, funnel in zip(paths, funnels, strict=True):
                if len(path):
                    points = points_of(np.array(path), view)
                    self._moving += draw_funnel(panel, funnel, view, len(path) - 1)
                    self._moving += panel.plot(*points.T, ".-", color=PATH, linewidth=1.2)
                    self._moving += panel.plot(*points[-1], "o", color=PATH, markersize=8)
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
