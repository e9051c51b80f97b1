"""Choosing the grid within a budget of work. Every grid reads one noise, so none costs risk."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from safe_envs.support.limits import MAX_CELLS_PER_AXIS, memory_budget
from shield.core.grid import Grid
from shield.core.request import GOOD_START
from shield.methods.setvalued.budget import Budget
from shield.methods.setvalued.noise_boxes import ONE
from shield.methods.setvalued.proof import SetValuedProof
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.solver import (
    GridProof,
    checked_cells,
    direct_work,
    memory_needed,
    smooths_if_light,
    solve_on,
)
from shield.methods.setvalued.steps import StepsProof, counts_steps

# The work for all grids together: under `auto`, and where this method was named.
AUTO_WORK, NAMED_WORK = 1e10, 4e10
_FIRST_SHARE = 0.65  # Of the work that is left, for a grid that may prove too dear.
_MOST_SHRINKINGS, _LEAST_SHARE = 3, 0.1  # Of the cells: with fewer, a grid cut short does better.
_LIGHTENING = 8  # About how many times less work smoothing takes.
_GROWTH, _LEAST_GROWTH = 2.5, 1.6  # In the number of cells.
_DEAR, _LITTLE = 1e9, 0.1  # After this much work, a grid with less coverage does not grow.
_WORTHWHILE = 1e-3  # A gain in the bounds.
_MARGINS = (0.75, 0.5, 0.25)  # In widths of the domain: the first that is affordable.
_WIDENING_SIZE = 2e6  # Cells times steps.
_FINEST = 1 / 40  # Wide noise is served by cells of this share of its deviation.


class GridSearch:
    """Starts on the cells that were asked for, or else on as many of the default as fit `work`."""

    def __init__(
        self, problem: Problem, noise: Gaussian | Sampled, cells: Sequence[int] | None, work: float
    ) -> None:
        self._problem, self._noise, self._left = problem, noise, work
        self._work, self._is_fixed = work, bool(cells or problem.cells)
        grid = Grid.uniform(problem, cells := checked_cells(problem, cells))
        self.is_limited = self._is_light = False
        if self._is_fixed:
            self.best = self._solved(grid, math.inf)
            return
        may_smooth = smooths_if_light(problem, grid) and not counts_steps(problem, noise)
        if direct_work(problem, grid, noise) > _FIRST_SHARE * work:
            self.is_limited = self._is_light = True
        # A reach task that is cut short still keeps the routes that it has found.
        share = 1.0 if problem.task.ends_at_goal and not may_smooth else _FIRST_SHARE
        self.best = self._solved(self._uniform(cells), share)
        self.is_limited |= bool(self._cost.needed)
        for _ in range(_MOST_SHRINKINGS):
            if not self._cost.needed or self._start(self.best) >= GOOD_START:
                break
            needed = self._cost.needed
            if may_smooth and not self._is_light:
                self._is_light, needed = True, needed / _LIGHTENING
            share = min(_FIRST_SHARE * max(self._left, 0) / needed, 1)
            if share < _LEAST_SHARE and self.best.mean() > 0:
                break
            cells = [max(math.floor(count * share ** (1 / len(cells))), 2) for count in cells]
            self._keep_if_better(self._solved(self._uniform(cells), 0.9), or_equal=True)

    def grow(self) -> None:
        """Finer cells tighten a formula plant's enclosures, and make up for smoothing."""
        if self._is_fixed or (self._problem.system.is_linear and not self._is_light):
            return
        while (before := self._start(self.best)) < GOOD_START:
            is_hopeless = (
                before == 0 and self._work - self._left > _DEAR and self.best.coverage() < _LITTLE
            )
            if is_hopeless or not (proof := self._grown(1.0)):
                return
            self._keep_if_better(proof, or_equal=True)
            if before > 0 and self._start(proof) - before < (1 - before) / 20:
                return
        # The first grid that will do leaves an agent little room, above all with values of 0 or 1.
        is_counted = isinstance(self.best, StepsProof)
        for share, most in [(0.5, _GROWTH)] * 2 if is_counted else [(0.35, _LEAST_GROWTH)]:
            if proof := self._grown(share, most):
                self._keep_if_better(proof, or_equal=True)

    def _uniform(self, cells: Sequence[int]) -> Grid:
        return (_most_even if self._is_light else Grid.uniform)(self._problem, cells)

    def widen(self) -> None:
        if not self.is_limited:
            self._try(_wider(self.best, self._affordable))

    def refine_for_wide_noise(self) -> None:
        """Smoothing rounds to cells twice a step, but its cells are cheap."""
        proof, problem = self.best, self._problem
        is_smoothed = isinstance(proof, SetValuedProof) and proof.smoothing
        if not (is_smoothed and problem.system.is_linear) or self._start(proof) >= GOOD_START:
            return
        cells = checked_cells(problem, None)
        useful = (proof.grid.typical_cell / (_FINEST * self._noise.deviation)).max()
        growth = min(self._affordable / math.prod(cells), useful ** len(cells))
        if growth >= _LEAST_GROWTH and not self._is_light:
            most = [math.floor(count * growth ** (1 / len(cells))) for count in cells]
            self._try(_most_even(problem, most))

    @property
    def _affordable(self) -> float:
        """How many cells the work that is left may pay for, at the last grid's price."""
        return (
            0.0
            if self._cost.needed
            else 0.9 * self._left * self._last.size / (self._cost.spent + 1)
        )

    def _grown(self, share: float, most: float = _GROWTH) -> GridProof | None:
        growth = min(share * self._affordable / self._last.size, most)
        cells = grown(self._last, growth)
        fits = memory_needed(self._problem, cells) <= min(memory_budget(), 2**29)
        if growth < _LEAST_GROWTH or not fits or max(cells) > MAX_CELLS_PER_AXIS:
            return None
        return self._solved(self._uniform(cells))

    def _try(self, grid: Grid | None) -> None:
        if grid is not None:
            with contextlib.suppress(InputError):
                self._keep_if_better(self._solved(grid))

    def _solved(self, grid: Grid, share: float = 1.0) -> GridProof:
        self._last, self._cost = grid, Budget(share * max(self._left, 1))
        proof = solve_on(self._problem, grid, self._noise, self._cost, self._is_light)
        self._left -= self._cost.spent
        return proof

    def _keep_if_better(self, proof: GridProof, or_equal: bool = False) -> None:
        """The start box comes first."""
        at_start = self._start(proof) - self._start(self.best)
        gain = at_start + proof.mean() - self.best.mean()
        is_better = gain > (-_WORTHWHILE if or_equal and not self._cost.needed else _WORTHWHILE)
        if at_start > _WORTHWHILE or (is_better and at_start > -_WORTHWHILE / 100):
            self.best = proof

    def _start(self, proof: GridProof) -> float:
        return proof.lowest(self._problem.task.initial)


def grown(grid: Grid, growth: float = _GROWTH) -> list[int]:
    return [math.ceil(count * max(growth, 1) ** (1 / len(grid.shape))) for count in grid.cells]


def _wider(proof: GridProof, most_cells: float) -> Grid | None:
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
        if np.prod(cells + before + after) <= min(
            most_cells, _WIDENING_SIZE / problem.task.horizon
        ):
            ends = zip(domain.low, domain.high, cells, width, before, after, strict=True)
            return Grid.fitted(problem, [_extended(*each) for each in ends])
    return None


def _extended(
    low: float, high: float, count: int, width: float, before: float, after: float
) -> Floats:
    below, above = low - width * np.arange(before, 0, -1), high + width * np.arange(1, after + 1)
    return np.concatenate([below, np.linspace(low, high, count + 1), above])


def _most_even(problem: Problem, most: Sequence[int]) -> Grid:
    """Up to a fifth fewer cells, if fewer edges must then move: smoothing pays a cell for that."""
    fewer = np.arange(min(max(most) // 5, 100) + 1)[:, None]
    counts = np.maximum(most - fewer, np.ceil(0.8 * np.array(most))).astype(np.int64)
    widths = [[np.diff(e[1:-1]) for e in Grid.uniform(problem, each).edges] for each in counts]
    is_even = np.array([[np.ptp(own) < 1e-6 * own.max() for own in each] for each in widths])
    return Grid.uniform(problem, counts[is_even.argmax(axis=0), np.arange(len(most))].tolist())
