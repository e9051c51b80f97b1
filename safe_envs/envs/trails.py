"""What the envs keep for `render`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_envs.envs.layouts import Layouts
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 4}


class Trails:
    """The states that each running episode has visited, and a renderer made on first use."""

    def __init__(
        self, problem: Problem, mode: str | None, count: int, layouts: Layouts | None
    ) -> None:
        self._problem, self._mode, self._layouts = problem, mode, layouts
        self._paths: list[list[Floats]] = [[] for _ in range(count)]
        self._renderer: Any = None
        self.funnel_of: Callable[[int], Floats] | None = None  # A shield around the env sets it.

    def extend(self, rows: Iterable[int], states: Floats, steps: Ints, fps: float) -> None:
        if self._mode is not None:
            for row in rows:
                self._paths[row][steps[row] :] = [states[row].copy()]
            if self._mode == "human":
                self.frames(fps)

    def frames(self, fps: float) -> Any:
        """One frame for each episode or, in "human" mode, all of them in one window."""
        if self._mode is None:
            gym.logger.warn("render() needs the env to be made with a render_mode")
            return None
        if self._renderer is None:
            from safe_envs.envs.render import Renderer

            self._renderer = Renderer(self._problem, self._mode, fps)
        rows = range(len(self._paths))
        funnels, discs = [self._funnel(row) for row in rows], [self._discs(row) for row in rows]
        if self._mode == "human":
            return self._renderer.draw(self._paths, funnels, discs)
        scenes = zip(self._paths, funnels, discs, strict=True)
        return tuple(self._renderer.draw(*([each] for each in scene)) for scene in scenes)

    def _discs(self, row: int) -> tuple[Floats, Floats]:
        """The centres of the hazards, and of the disc to visit."""
        layouts, none = self._layouts, np.empty((0, 0))
        if layouts is None:
            return none, none
        return layouts.centres[row], none if layouts.goals is None else layouts.goals[[row]]

    def _funnel(self, row: int) -> Floats:
        # A window draws a reset before the shield has seen it.
        is_known = len(self._paths[row]) > (self._mode == "human")
        return self.funnel_of(row) if self.funnel_of and is_known else np.empty(0)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_renderer": None}
