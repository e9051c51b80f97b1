"""Choosing a grid, boxes of noise and inputs to try, and solving with them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.limits import require_memory
from shield.core.grid import Grid
from shield.core.proof import Evidence
from shield.methods.setvalued.budget import BOX_WORK, Budget
from shield.methods.setvalued.candidate_inputs import candidates_for
from shield.methods.setvalued.formulas import parameter_splits
from shield.methods.setvalued.gaussian import GaussianPieces
from shield.methods.setvalued.halves import SplitShares
from shield.methods.setvalued.iteration import LONG, Iteration
from shield.methods.setvalued.model import Model
from shield.methods.setvalued.noise_boxes import NoiseBoxes
from shield.methods.setvalued.proof import SetValuedProof
from shield.methods.setvalued.sampled import PEELED_HALVINGS, Sampled
from shield.methods.setvalued.smoothing import Smoothing
from shield.methods.setvalued.steps import StepsProof, candidate_inputs, counts_steps

_DEFAULT_CELLS = {1: 1000, 2: 128, 3: 40, 4: 16, 5: 9, 6: 6, 7: 4, 8: 3}
# The noise is cut finer where there are few cells and steps to back up.
_DIRECT_WORK, _FEWEST_HALVINGS, _SMOOTHING_HALVINGS = 1e6, 20, 1024
_SEARCH_BOXES = 150  # Coarse inputs times noise boxes.
_BOX_ENCLOSING = 200  # The work of enclosing a formula that counts as one more box.
_PERIOD = 7  # See `CandidateInputs.period`.
# Smoothing is used where the noise's standard deviation spans this many cells on every axis.
_WIDE_NOISE = 4.5
# Boxes whose sides agree to this share of a cell are merged; the second where reads are dear.
_MERGING, _DEAR_MERGING = 1 / 8, 2 / 3
_BUSY_STEPS = 100
_TIMING_SIZE = 2e7  # Cells times steps of the tables that may replace counts of steps.

GridProof = SetValuedProof | StepsProof


def known_by(evidence: Evidence, risk: float, kind: type[Sampled] = Sampled) -> Gaussian | Sampled:
    return evidence if isinstance(evidence, Gaussian) else kind(evidence, risk)


def default_cells(problem: Problem) -> Sequence[int]:
    dimension = problem.system.state_dimension
    return problem.cells or [_DEFAULT_CELLS[dimension]] * dimension


def checked_cells(problem: Problem, cells: Sequence[int] | None) -> Sequence[int]:
    """`cells` or their default, if a grid of that size can be solved."""
    cells = cells or default_cells(problem)
    what = f"a grid of {' x '.join(map(str, cells))} cells over {problem.task.horizon} steps"
    require_memory(memory_needed(problem, cells), what, "use fewer cells or a shorter horizon")
    return cells


def memory_needed(problem: Problem, cells: Sequence[int], tables_only: bool = False) -> int:
    """Bytes to solve and then shield, with work space, if values settle on a long horizon."""
    size = math.prod(count + 2 for count in cells)
    if counts_steps(problem, problem.noise) and not tables_only:
        return size * (len(candidate_inputs(problem)) * (8 * len(cells) + 8) + 60)
    rows = min(problem.task.horizon, 2 * LONG)
    return size * (10 * rows + 60) + min(2**28, 4 * size * rows * 6 ** len(cells))


def solve_on(
    problem: Problem,
    grid: Grid,
    noise: Gaussian | Sampled,
    budget: Budget | None = None,
    is_light: bool = False,
) -> GridProof:
    """Prove bounds on any grid. Proofs from one `noise` hold or fail together.

    If `is_light`, it does a part of the work. Narrow noise is smoothed where it can be, which
    loses a cell a step; where it cannot, fewer inputs are tried, and less often.
    """
    task, budget = problem.task, budget or Budget()
    if counts_steps(problem, noise):
        proof = StepsProof.solved(problem, grid, budget)
        # Counts lead only to cells where the goal can be held for good. Tables can time a visit.
        longest, is_small = proof.counts.stay.max(), grid.size * task.horizon <= _TIMING_SIZE
        if not (
            task.hold_from and task.horizon - task.hold_from <= longest < task.horizon and is_small
        ):
            return proof
    if counts_steps(problem, problem.noise):
        require_memory(memory_needed(problem, grid.cells, True), "the grid", "use fewer cells")
    return _iterated(problem, grid, noise, is_light, budget)


def _iterated(
    problem: Problem, grid: Grid, noise: Gaussian | Sampled, is_light: bool, budget: Budget
) -> SetValuedProof:
    smoothing, cover = noise_boxes_for(problem, grid, noise)
    if is_light and not smoothing and smooths_if_light(problem, grid):
        smoothing, cover = (cover,), _no_noise(grid)
    splits = parameter_splits(problem)
    model = Model.of(problem, grid, cover, splits, tables=1, is_for_solving=True)
    boxes = len(cover.masses)
    if smoothing:
        # V then varies on the scale of the noise, and so does the best input.
        coarse = max(3**problem.system.input_dimension, 9)
        resolution, period = np.maximum(noise.deviation / 10, grid.typical_cell / 3), _PERIOD
    else:
        # Many boxes make Q smooth in the input, and each try dear.
        enclosing = 0 if problem.system.is_linear else int(model.prices[1]) // _BOX_ENCLOSING
        coarse = max(_SEARCH_BOXES // (boxes + enclosing), 9)
        resolution = grid.typical_cell / (1 if is_light else 3)
        period = _PERIOD if boxes > 32 else 1
    candidates = candidates_for(problem, resolution, coarse, period)
    smoother = Smoothing(grid, smoothing)
    iteration = Iteration(problem, grid, smoother, model, candidates, budget, is_light)
    values, policy, timeline = iteration.solved()
    return SetValuedProof(
        problem, grid, smoothing, cover, values, candidates.inputs, policy, splits, timeline
    )


def noise_boxes_for(
    problem: Problem, grid: Grid, noise: Gaussian | Sampled
) -> tuple[tuple[NoiseBoxes | SplitShares, ...], NoiseBoxes]:
    """The covers that suit a grid. Every choice here is sound, so it may depend on the samples."""
    cell, dimension = grid.typical_cell, len(grid.shape)
    if not suits_smoothing(problem, grid, noise.deviation):
        affordable = int(_DIRECT_WORK / (grid.size * problem.task.horizon))
        halvings = min(max(affordable, _FEWEST_HALVINGS), PEELED_HALVINGS)
        is_dear = dimension > 2 and not problem.system.is_linear
        merging = cell * (_DEAR_MERGING if is_dear else _MERGING)
        if isinstance(noise, Gaussian):
            return (), NoiseBoxes.of(GaussianPieces.cut(noise, halvings), merging)
        return (), noise.cover(merging, halvings)
    last = _no_noise(grid)
    if not isinstance(noise, Gaussian):
        return (noise.halves(_MERGING * cell),), last
    if noise.is_independent:
        sizes = enumerate(zip(cell, grid.extent(problem), strict=False))
        pieces = [GaussianPieces.along(noise, axis, *size) for axis, size in sizes]
    else:
        pieces = [GaussianPieces.cut(noise, _SMOOTHING_HALVINGS)]
    return tuple(NoiseBoxes.of(each, _MERGING * cell) for each in pieces), last


def _no_noise(grid: Grid) -> NoiseBoxes:
    return NoiseBoxes.of(GaussianPieces.nothing(len(grid.shape)), grid.typical_cell)


def _can_smooth(problem: Problem, grid: Grid) -> bool:
    # Smoothing averages over the noise first, and lets the disturbance choose only then.
    if problem.system.periods or problem.reactive_disturbance:
        return False
    # It gives nothing to the unbounded cells, so none of them may be a goal.
    return not grid.classify(problem.task)[0][~grid.bounded].any()


def smooths_if_light(problem: Problem, grid: Grid) -> bool:
    # A formula plant's enclosures are wide already: with a cell more, few routes are left.
    return (problem.system.is_linear or not problem.task.ends_at_goal) and _can_smooth(
        problem, grid
    )


def direct_work(problem: Problem, grid: Grid, noise: Gaussian | Sampled) -> float:
    """A guess at what narrow noise takes unsmoothed, if each cell meets each box at each step."""
    if counts_steps(problem, noise):
        return 0.0
    boxes = noise_boxes_for(problem, grid, noise)[1].boxes
    return grid.size * boxes * BOX_WORK * len(grid.shape) * min(problem.task.horizon, _BUSY_STEPS)


def suits_smoothing(problem: Problem, grid: Grid, deviation: Floats) -> bool:
    cell = grid.typical_cell
    spans = deviation / cell
    is_wide = ((spans >= _WIDE_NOISE) & (spans <= grid.cells)).all()
    is_even = all(
        np.abs(edges[1:-1] - edges[1] - width * np.arange(len(edges) - 2)).max() <= 0.51 * width
        for edges, width in zip(grid.edges, cell, strict=True)
    )
    return bool(is_wide and is_even) and _can_smooth(problem, grid)
