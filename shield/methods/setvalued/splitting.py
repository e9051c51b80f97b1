"""Where finer cells gain most.

Rounding to cells costs, at each step, about the change in V across the cell that is landed in. So
an interval of an axis is scored by those changes, along pessimistic paths from the start box.
"""

from __future__ import annotations

import itertools

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.support.arrays import Floats
from shield.core.grid import Grid
from shield.methods.setvalued.noise_boxes import ONE
from shield.methods.setvalued.proof import SetValuedProof
from shield.methods.setvalued.regridding import grown
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.solver import GridProof, suits_smoothing

_PATHS, _TRIES, _MOST_STEPS = 2000, 8, 1000
_SPLIT_SHARE = 0.85  # Intervals are halved, highest score first, until they hold this much of it.
_ELSEWHERE = 0.25  # The weight of the changes anywhere in the grid, beside those on the paths.


def finer_grid(proof: GridProof, noise: Gaussian | Sampled) -> Grid:
    grid = proof.grid
    if not (isinstance(proof, SetValuedProof) and proof.problem.system.is_linear):
        return Grid.uniform(proof.problem, grown(grid))
    halved = _halved(grid, [np.ones(count, dtype=np.bool_) for count in grid.cells])
    # Wide noise is best served by an even grid, on which it can be smoothed.
    if suits_smoothing(proof.problem, halved, noise.deviation):
        return halved
    on_paths, anywhere = _on_paths(proof, noise), _anywhere(proof)
    if not proof.table[0, proof.table[0] < ONE].any() or not anywhere.any():
        return halved
    scores = _ELSEWHERE * anywhere / anywhere.sum() + on_paths / (on_paths.sum() or 1.0)
    # Halving an interval costs a slice of the grid, which is larger on an axis with few cells.
    order = np.argsort(-scores * np.repeat(grid.cells, grid.cells), kind="stable")
    chosen = np.zeros(len(scores), dtype=np.bool_)
    chosen[order[: np.searchsorted(scores[order].cumsum(), _SPLIT_SHARE * scores.sum()) + 1]] = True
    by_axis = np.split(chosen, np.cumsum(grid.cells)[:-1])
    # The cliff in V moves as the bound improves, so the neighbours are halved too.
    return _halved(grid, [np.convolve(each, [1, 1, 1])[1:-1] > 0 for each in by_axis])


def _halved(grid: Grid, chosen: list[np.ndarray]) -> Grid:
    pairs = zip(grid.edges, chosen, strict=True)
    return Grid(tuple(np.union1d(e, (e[1:-2] / 2 + e[2:-1] / 2)[own]) for e, own in pairs))


def _anywhere(proof: SetValuedProof) -> Floats:
    """For the intervals of all axes, end to end: the mean change in V across them."""
    grid, scores = proof.grid, []
    every = max(len(proof.table) // 8, 1)
    values = proof.table[:-1:every].reshape(-1, *grid.shape)
    for axis in range(1, values.ndim):
        others = tuple(each for each in range(values.ndim) if each != axis)
        jumps = np.abs(np.diff(values, axis=axis)).mean(axis=others)
        scores.append(jumps[:-1] + jumps[1:])
    return np.concatenate(scores)


def _on_paths(proof: SetValuedProof, noise: Gaussian | Sampled) -> Floats:
    """The same, summed over the cells that the paths land in."""
    problem, grid, rng = proof.problem, proof.grid, np.random.default_rng(0)
    system, initial = problem.system, problem.task.initial
    starts = np.vstack([initial.sample(rng, _PATHS), initial.sample_corners(rng, _PATHS)])
    cells = grid.locate(starts)
    cells = cells[np.argsort(proof.table[0, cells], kind="stable")[:_PATHS]]
    scores = [np.zeros(count) for count in grid.shape]
    is_live = grid.classify(problem.task)[1]
    for row, following in itertools.pairwise(proof.rows[: _MOST_STEPS + 1]):
        cells = cells[is_live[cells]]
        if not len(cells):
            break
        count, values = len(cells) * _TRIES, proof.table[following]
        low, high = grid.corners(cells.repeat(_TRIES))
        matrices = system.vertices[rng.integers(len(system.vertices), size=count)]
        corners = np.where(rng.random(low.shape) < 0.5, low, high)
        inputs = proof.inputs[proof.policy[row, cells]].repeat(_TRIES, axis=0)
        pushes = problem.disturbance_box.sample_corners(rng, count)
        pushes += noise.sample(rng, len(cells)).repeat(_TRIES, axis=0)
        moved = system.plant.step(corners, inputs, matrices) + pushes
        landed = grid.locate(moved).reshape(-1, _TRIES)
        cells = landed[np.arange(len(cells)), values[landed].argmin(axis=1)]
        index = np.array(np.unravel_index(cells, grid.shape))
        for axis, unit in enumerate(np.eye(len(index), dtype=np.int64)):
            sides = [
                np.ravel_multi_index(tuple(index + s * unit[:, None]), grid.shape, "clip")
                for s in (-1, 1)
            ]
            gain = np.maximum(values[sides].max(axis=0) - values[cells], 0)
            scores[axis] += np.bincount(
                np.clip(index[axis], 1, grid.cells[axis]), gain, grid.shape[axis]
            )
    return np.concatenate([each[1:-1] for each in scores])
