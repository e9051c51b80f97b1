"""Grids that `auto` tries after the default one. They cost no risk, and a few seconds at most."""

from __future__ import annotations

import math

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.grid import Grid
from shield.methods.setvalued.cover import ONE
from shield.methods.setvalued.proof import SetValuedProof
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.solver import GOOD_START, GridProof, checked_cells, solve_on

_WORTHWHILE = 1e-3  # A gain in the bounds.
_MARGINS = (0.75, 0.5, 0.25)  # In widths of the domain: the first that is affordable.
_WIDENING_WORK = 2e6  # Cells times steps.
# Wide noise is served by cells of this share of its deviation, where that is a real change.
_FINEST, _LEAST_GROWTH = 1 / 32, 1.3
# Cells times steps times boxes of noise, with so many boxes for the search among inputs.
_SMOOTHING_WORK, _SEARCH_BOXES = 6.5e9, 600


def regridded(proof: GridProof, noise: Gaussian | Sampled) -> GridProof:
    """The proof on the default grid, or a better one on a wider or a finer grid."""
    return _better(widened(proof, noise), _finer(proof, noise), noise)


def widened(proof: GridProof, noise: Gaussian | Sampled) -> GridProof:
    return _better(proof, _wider(proof), noise)


def _better(proof: GridProof, grid: Grid | None, noise: Gaussian | Sampled) -> GridProof:
    if grid is None:
        return proof
    try:
        other = solve_on(proof.problem, grid, noise)
    except InputError:
        return proof
    at_start = other.lowest(starts := proof.problem.task.initial) - proof.lowest(starts)
    is_better = at_start + other.mean() - proof.mean() > _WORTHWHILE
    return other if is_better and at_start > -_WORTHWHILE / 100 else proof


def _wider(proof: GridProof) -> Grid | None:
    """More of the same cells, past the sides where the safe set goes on and the bound is cut."""
    problem, grid = proof.problem, proof.grid
    if not (isinstance(proof, SetValuedProof) and problem.system.is_linear):
        return None
    cells = np.array(checked_cells(problem, None))
    domain, safe = problem.domain, problem.task.safe.bounding_box
    width = 2 * domain.radius / cells
    room = np.ceil(np.maximum([domain.low - safe.low, safe.high - domain.high], 0) / width)
    if not room.any():
        return None
    live, values = grid.classify(problem.task)[1], proof.table[0]
    is_cut = (live & (values < values.max(where=live, initial=ONE // 2) * 0.99)).reshape(grid.shape)
    for axis, edges in enumerate(grid.edges):
        first = edges.searchsorted(domain.low[axis], "right") - 1
        last = edges.searchsorted(domain.high[axis]) - 1
        room[[not is_cut.take(at, axis).any() for at in (first, last)], axis] = 0
    for margin in _MARGINS if room.any() else ():
        before, after = np.minimum(room, np.ceil(margin * cells))
        if np.prod(cells + before + after) * problem.task.horizon <= _WIDENING_WORK:
            ends = zip(domain.low, domain.high, cells, width, before, after, strict=True)
            return Grid.fitted(problem, [_extended(*each) for each in ends])
    return None


def _extended(
    low: float, high: float, count: int, width: float, before: float, after: float
) -> Floats:
    below, above = low - width * np.arange(before, 0, -1), high + width * np.arange(1, after + 1)
    return np.concatenate([below, np.linspace(low, high, count + 1), above])


def _finer(proof: GridProof, noise: Gaussian | Sampled) -> Grid | None:
    """Smoothing rounds to cells twice a step, but its cells are cheap."""
    problem = proof.problem
    is_smoothed = isinstance(proof, SetValuedProof) and proof.smoothing and problem.system.is_linear
    if not is_smoothed or proof.lowest(problem.task.initial) >= GOOD_START:
        return None
    cells = checked_cells(problem, None)
    boxes = proof.details()["noise_boxes"] + _SEARCH_BOXES
    affordable = _SMOOTHING_WORK / (proof.grid.size * problem.task.horizon * boxes)
    useful = (proof.grid.typical_cell / (_FINEST * noise.deviation)).max()
    growth = min(affordable ** (1 / len(cells)), useful)
    if growth < _LEAST_GROWTH:
        return None
    return _most_even(problem, [math.floor(count * growth) for count in cells])


def _most_even(problem: Problem, most: list[int]) -> Grid:
    """Up to a fifth fewer cells, if fewer edges must then move: smoothing pays a cell for that."""
    fewer = np.arange(min(max(most) // 5, 100) + 1)[:, None]
    counts = np.maximum(most - fewer, np.ceil(0.8 * np.array(most))).astype(np.int64)
    widths = [[np.diff(e[1:-1]) for e in Grid.uniform(problem, each).edges] for each in counts]
    is_even = np.array([[np.ptp(own) < 1e-6 * own.max() for own in each] for each in widths])
    return Grid.uniform(problem, counts[is_even.argmax(axis=0), np.arange(len(most))].tolist())
