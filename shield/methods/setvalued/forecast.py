"""Whether the default grid is too coarse for the plant, found without solving on it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.evolution import minimised
from shield.core.regulator import Regulator, spaced_responses
from shield.methods.setvalued.formulas import longest_steps
from shield.methods.setvalued.solver import checked_cells, default_cells

_CHEAP = 1_000_000  # Cells times steps that are solved sooner than they are judged.
_DOUBTFUL, _HOPELESS = 1.2, 2.0
_PLANNER_FIRST = 0.98  # Short of a good start, yet worth a try if nothing else does as well.
_LEAST_STEP, _GOOD_STEP = 1.5, 2.2  # In cells.


def drift_ceiling(problem: Problem) -> float:
    """1 unless the half cell that is lost at each step is more than linear feedback can hold.

    Then 0, or a little more where a better controller might still hold it.
    """
    try:
        cells, system, task = checked_cells(problem, None), problem.system, problem.task
    except InputError:
        return 0.0
    if math.prod(cells) * task.horizon <= _CHEAP:
        return 1.0
    if not system.is_linear:
        if len(cells) > 3:
            return 0.0 if _has_small_steps(problem, cells) else 1e-3
        return _PLANNER_FIRST if len(cells) == 3 and _has_small_steps(problem, cells) else 1.0
    A, B, _ = system.split(system.matrices(system.nominal_point[None])[0])
    regulator, drift = Regulator.of(problem, A, B), problem.domain.radius / cells
    room = regulator.scale.copy()
    if task.goal:
        room[: len(A)] = np.minimum(
            room[: len(A)], np.max([g.radius for g in task.goal_boxes], axis=0)
        )

    def usage(log_weights: Floats) -> float:
        gain = regulator.gain(log_weights)
        rows = np.vstack([np.eye(len(A)), gain]) / room[:, None]
        lags, spans = spaced_responses(rows, A + B @ gain, task.horizon)
        return float((spans @ (np.abs(lags) @ drift)).max())

    with np.errstate(all="ignore"):
        least = usage(minimised(usage, np.zeros(len(room)), 200, 2.0))
    return 1.0 if least < _DOUBTFUL else 1e-3 if least < _HOPELESS else 0.0


def small_steps_advice(problem: Problem) -> list[str]:
    """For a formula plant that must travel, in steps that the default cells swallow."""
    if problem.system.is_linear or not problem.task.goal or problem.domain.dimension > 3:
        return []
    steps, cells = longest_steps(problem), default_cells(problem)
    if not steps.all() or not _has_small_steps(problem, cells):
        return []
    needed = np.maximum(np.ceil(_GOOD_STEP * 2 * problem.domain.radius / steps), cells)
    return [
        "A step moves the state little further than the default grid's cells are wide, and a cell "
        f"may be lost at each. Try steps that are {(needed / cells).max():.1f} times as long, or "
        f"cells={tuple(map(int, needed))}, which may take minutes (estimates)."
    ]


def _has_small_steps(problem: Problem, cells: Sequence[int]) -> bool:
    """Whether rounding to cells takes back much of what a step can move on some axis."""
    return bool((longest_steps(problem) < _LEAST_STEP * 2 * problem.domain.radius / cells).any())
