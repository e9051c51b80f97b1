"""How far states lie beyond each of a task's limits. No proof rests on this file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.region import Region, TaskSet, convex_cover
from safe_envs.support.arrays import Floats
from shield.core.naming import clear_of_hazard, inequality, outside_obstacle

_LEAST_CUSHION, _MOST_CUSHION = 0.03, 0.5


class Limits:
    """Distances are shares of the domain's half-width, and are positive beyond a limit.

    `cushions` is how far from each limit to keep, where a step may push the state by `pushes`.
    """

    def __init__(self, problem: Problem, pushes: Floats) -> None:
        self._task, self._scale = problem.task, problem.domain.radius
        self._typical = problem.domain.sample(np.random.default_rng(0), 64)
        normals, offsets = convex_cover(self._task.safe).halfspaces
        self.names = [inequality(problem, *face) for face in zip(normals, offsets, strict=True)]
        if isinstance(self._task.safe, Region):
            conditions = range(len(self._task.safe.tape.outputs))
            self.names += [f"condition {index} of the safe region" for index in conditions]
        self.names += map(outside_obstacle, range(len(self._task.obstacles)))
        self.names += map(
            clear_of_hazard, range(self._task.hazards.count if self._task.hazards else 0)
        )
        shares = np.full(len(self.names), (pushes / self._scale).max())
        shares[: len(normals)] = np.abs(normals) @ pushes / (np.abs(normals) @ self._scale)
        self.cushions = np.minimum(_LEAST_CUSHION + shares, _MOST_CUSHION)

    def excesses(self, states: Floats, centres: Floats) -> Iterator[tuple[slice, Floats]]:
        """Some of the limits at a time, with each state's distance beyond each of them.

        `states` is (..., rows, n), and `centres` has the layout of each row."""
        safe = self._beyond(self._task.safe, states, np.inf)
        yield slice(0, safe.shape[-1]), safe
        for index, obstacle in enumerate(self._task.obstacles, safe.shape[-1]):
            beyond = self._beyond(obstacle, states, -np.inf)
            yield slice(index, index + 1), -beyond.max(axis=-1, keepdims=True, initial=-1e3)
        if hazards := self._task.hazards:
            unit = self._scale[list(hazards.axes)].min()
            counts = not hazards.harmless or ~hazards.harmless.contains(states)[..., None]
            for index in range(hazards.count):
                depths = (hazards.radius - hazards.distances(states, centres[:, [index]])) / unit
                at = len(self.names) - hazards.count + index
                yield slice(at, at + 1), np.where(counts, np.fmax(depths, -1e3), -1e3)

    def _beyond(self, region: TaskSet, states: Floats, undefined: float) -> Floats:
        normals, offsets = convex_cover(region).halfspaces
        found = (states @ normals.T - offsets) / (np.abs(normals) @ self._scale)
        if isinstance(region, Region):
            spread = 2 * np.nan_to_num(region.values(self._typical)).std(axis=0) + 1e-300
            values = region.values(states) / spread
            found = np.append(found, np.where(np.isnan(values), undefined, values), axis=-1)
        return np.asarray(found.clip(-1e6, 1e6))
