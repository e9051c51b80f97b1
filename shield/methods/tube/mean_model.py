"""The uncertain plant in the form that tubes use: a mean, and each factor's deviations from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.proof import cast_margin

# How far beyond the domain, in its own widths, a tube may follow an unbounded safe set.
_FARTHEST = 1000.0


class Spread(NamedTuple):
    """A factor's vertices less their mean, on the only rows where they differ."""

    factor: int
    rows: Ints
    deviations: Floats  # (vertices, rows, n + m + 1)


class MeanModel:
    """Attributes:
    mean: `[A | B | offset]` at the mean of the vertices.
    spreads: One for each factor that is uncertain.
    outer: Holds the region of every plan. Q is 0 outside it.
    reach: On each axis, at least the magnitudes summed in one noiseless step from `outer`.
    """

    def __init__(self, problem: Problem) -> None:
        system = problem.system
        self.problem = problem
        self.outer = bounded_safe_box(problem, _FARTHEST)
        self.mean = np.sum([factor.mean for factor in system.factors], axis=0)
        magnitude = np.sum([np.abs(each.vertices).max(axis=0) for each in system.factors], axis=0)
        self.spreads: list[Spread] = []
        for index, factor in enumerate(system.factors):
            deviations = factor.vertices - factor.mean
            if len(rows := np.flatnonzero(deviations.any(axis=(0, 2)))):
                self.spreads.append(Spread(index, rows, deviations[:, rows]))
        inputs = system.inputs.bounding_box.extent
        self.input_gain = system.split(magnitude)[1]
        self.cast_error = cast_margin(problem, magnitude)
        self.reach = (
            magnitude @ np.concatenate([self.outer.extent, inputs, [1.0]])
            + problem.disturbance_box.extent
            + self.outer.extent
        )

    def push(self, directions: Floats) -> Floats:
        """The most that disturbance, model error and a rounded input add along each direction."""
        errors = self.problem.model_error + self.cast_error
        return self.problem.system.disturbance.support(directions) + np.abs(directions) @ errors


def bounded_safe_box(problem: Problem, widths: float) -> Box:
    """The safe set's box, cut off this many widths beyond the domain and the starts."""
    safe, domain, initial = problem.task.safe.bounding_box, problem.domain, problem.task.initial
    low = np.minimum(np.minimum(domain.low, initial.low), safe.high)
    high = np.maximum(np.maximum(domain.high, initial.high), safe.low)
    margin = widths * (high - low)
    return Box(np.maximum(safe.low, low - margin), np.minimum(safe.high, high + margin))
