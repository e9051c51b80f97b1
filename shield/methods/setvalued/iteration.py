"""Value iteration over the grid, from the horizon back."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Ints, Ints32
from safe_envs.support.limits import require_memory
from shield.core.grid import Grid
from shield.core.work import in_parallel, tracked
from shield.methods.setvalued.backup import Policy, Update, back_up
from shield.methods.setvalued.budget import Budget
from shield.methods.setvalued.candidate_inputs import CandidateInputs
from shield.methods.setvalued.frontier import Frontier
from shield.methods.setvalued.memo import EnclosureCache
from shield.methods.setvalued.model import Model
from shield.methods.setvalued.noise_boxes import MASS_BITS, ONE
from shield.methods.setvalued.smoothing import Smoothing
from shield.methods.setvalued.timeline import WHOLE, Timeline

LONG = 256  # With fewer steps left than this, each gets a table of its own.
_CHUNK_BOXES, _CHUNK_CELLS = 2**16, 2**12
_LEVELLING = 0.02  # As a share of the mass that each step loses anyway.
_NEARLY_ALL = 1e-3  # What a formula plant's reach task may give up, so that most cells are final.
_SETTLING = 1e-4  # About what the bound may lose where one table serves many steps.
_SETTLING_WORK = 2e9  # With more work left than this, a short horizon may share a table too.
_FIRST_SETTLING, _RETRY = 16, 1.5  # Steps before the first try, and their growth to the next.
_LARGE_WORK = 2e7  # Cells times steps times boxes, with ten boxes added for each try's own cost.
# To save work on a large reach task, values below `_LEAST` count as 0, and a cell is solved again
# only if a successor's value has risen by `_RISE / horizon` of its chance of failure.
_LEAST, _RISE = 0.01, 0.15
_LIGHT_LEAST, _LIGHT_RISE = 0.1, 4.0  # Where even that would not fit the budget.
# The least work that a step counts for, and each of its cells: the second also limits memory.
_STEP_WORK, _CELL_WORK = 1e5, 150


class _Row(NamedTuple):
    values: Ints32
    policy: Policy
    repeats: int = 1  # See `Timeline`.
    ratio: int = WHOLE


class Iteration:
    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        smoothing: Smoothing,
        model: Model,
        candidates: CandidateInputs,
        budget: Budget,
        is_light: bool,
    ) -> None:
        self._task, self._grid, self._budget = problem.task, grid, budget
        self._smoothing, self._model, self._candidates = smoothing, model, candidates
        self._boxes, self._lost = len(model.masses) - 1, 1 - int(model.masses[0]) / WHOLE
        task, is_formula = problem.task, model.enclosure is not None
        is_large = grid.size * task.horizon * (self._boxes + 10) > _LARGE_WORK
        is_dear = is_large and (self._boxes > 1 or is_formula)
        wanted = True, is_formula or is_dear, is_dear and task.ends_at_goal
        self._tables = [np.zeros(model.table_size * each, dtype=np.int32) for each in wanted]
        least, rise = (_LIGHT_LEAST, _LIGHT_RISE) if is_light else (_LEAST, _RISE)
        self._least, self._turns = int(ONE * least * wanted[2]), itertools.count()
        self._least_rise = min(rise / task.horizon, 0.15)
        self._fixed_work = _STEP_WORK + smoothing.work + sum(map(len, self._tables))
        self._prices = model.prices
        self._memo = EnclosureCache.of(grid, candidates, self._prices[1] * is_formula)
        self._frontier = Frontier(problem, grid, model.boxes[0]) if wanted[2] else None
        self._propagated = np.zeros(grid.size, dtype=np.int32)
        # Giving up this much makes nearly flat regions exactly flat, and so nearly free.
        levelling = _LEVELLING * self._lost + min(1e-6, 10 * _SETTLING / task.horizon)
        self._levelling = int(ONE * levelling) if self._boxes > 1 and not task.ends_at_goal else 0

    def _first_pace(self, last: _Row, cells: Ints) -> float:
        """A guess at one step's work, so that none is begun that would take far too long."""
        if self._frontier:
            cells = self._frontier.near(last.values > 0, cells)
        tries = len(self._candidates.coarse)
        reads = 2 ** len(self._grid.shape) * tries
        each = self._prices @ [1, tries, tries, reads]
        return float(self._fixed_work + len(cells) * each)

    def solved(self) -> tuple[Ints32, Policy, Timeline | None]:
        """The tables of values and of inputs. With no timeline, they have a row for each step."""
        task, grid = self._task, self._grid
        goal, live = grid.classify(task)
        values = np.where(goal if task.goal else live, ONE, 0).astype(np.int32)
        rows = [_Row(values, np.full(grid.size, self._candidates.coarse[0], dtype=np.uint16))]
        if task.hold_from is None:
            self._extend(rows, np.flatnonzero(live), task.horizon, is_staying=not task.goal)
        else:
            held = goal & grid.bounded
            self._extend(rows, np.flatnonzero(held), task.horizon - task.hold_from, is_staying=True)
            self._extend(rows, np.flatnonzero(live | held), task.hold_from, is_staying=False)
        repeats, ratios = np.array([(row.repeats, row.ratio) for row in rows[:0:-1]]).T.copy()
        table: Any = np.empty((len(rows), grid.size), dtype=np.int32)
        policy: Any = np.empty((len(rows), grid.size), dtype=np.uint16)
        for index in range(len(rows)):
            table[index], policy[index] = rows.pop()[:2]
        return (
            table,
            policy[:-1],
            Timeline(repeats, ratios) if len(repeats) < task.horizon else None,
        )

    def _extend(self, rows: list[_Row], cells: Ints, steps: int, is_staying: bool) -> None:
        """Add the rows of `steps` earlier steps, in which the task asks the same of `cells`."""
        next_try, is_fixed = float(_FIRST_SETTLING), False
        budget, is_reaching = self._budget, self._task.ends_at_goal
        pace = self._first_pace(rows[-1], cells)
        for done in tracked(range(steps), "certifying"):
            last, left = rows[-1], steps - done
            is_fixed = is_fixed or (done > 0 and np.array_equal(last.values, rows[-2].values))
            if is_fixed and left >= LONG:
                rows.append(last._replace(repeats=left))
                return
            if is_fixed:
                # What was proven from these values one step later holds here too.
                rows.append(last)
                continue
            # A step's work says little at first, and values may yet settle or fall to 0.
            ahead = pace * min(left, 4 * done + 50)
            if not budget.allows(pace if is_reaching else pace * min(left, 2 * done or 1), ahead):
                kept = last.values if is_reaching else np.zeros_like(last.values)
                rows.append(_Row(kept, last.policy, left))
                return
            is_worth_settling = left >= LONG or (pace * left > _SETTLING_WORK and not is_reaching)
            is_due = done >= next_try and left >= 2 * done and is_worth_settling
            if is_due and (ratio := _steady_ratio(last.values, rows[-2].values, left)):
                if settled := self._settled(last, cells, ratio, done):
                    rows.append(settled._replace(repeats=left))
                    return
                next_try = _RETRY * done
            if done % LONG == LONG - 1:
                what = f"a grid whose values have not settled after {done:,} steps"
                needed = 10 * self._grid.size * (len(rows) + LONG)
                require_memory(needed, what, "use fewer cells or a shorter horizon")
            if is_staying:
                # Staying safe for longer is no easier.
                cells = cells[last.values[cells] > 0]
            before = budget.spent
            rows.append(self._reach(last, cells, done) if is_reaching else self._stay(last, cells))
            pace = budget.spent - before

    def _reach(self, last: _Row, cells: Ints, done: int) -> _Row:
        """Values only rise with the time left, so each may stay as it is, with its input."""
        horizon, enough = self._task.horizon, None
        if self._boxes == 1 and not self._smoothing:
            # With one box a value falls with the steps taken, so the first route found is the best.
            cells = cells[last.values[cells] == 0]
        elif self._boxes > 1 and self._model.enclosure is not None:
            enough = int(ONE * (1 - self._lost - _NEARLY_ALL / horizon) ** (done + 1))
            cells = cells[last.values[cells] < enough]
        if self._frontier:
            is_news = last.values - self._propagated > (ONE - last.values) * self._least_rise
            self._propagated[is_news] = last.values[is_news]
            self._model.fill(self._tables[2], (~is_news).astype(np.int32))
            cells = self._frontier.near(is_news, cells)
        return self._backed_up(last, cells, last.values.copy(), enough)

    def _stay(self, last: _Row, cells: Ints) -> _Row:
        row = self._backed_up(last, cells, np.zeros_like(last.values))
        np.minimum(row.values, max(int(row.values.max()) - self._levelling, 0), out=row.values)
        return row

    def _settled(self, row: _Row, cells: Ints, ratio: int, sweeps: int) -> _Row | None:
        """Lower the values until their own Q is `ratio` of them, if that ends within `sweeps`."""
        if self._task.ends_at_goal:
            return row
        for _ in range(sweeps):
            if not self._budget.allows(0):
                break
            cells = cells[row.values[cells] > 0]
            needed = -(-ratio * row.values.astype(np.int64) >> MASS_BITS)
            q = self._backed_up(row, cells, np.zeros_like(row.values), int(needed.max()))
            if (q.values >= needed).all():
                return _Row(row.values, q.policy, ratio=ratio)
            afforded = (q.values.astype(np.int64) << MASS_BITS) // ratio
            row = _Row(np.minimum(row.values, afforded).astype(np.int32), q.policy)
        return None

    def _backed_up(
        self, last: _Row, cells: Ints, values: Ints32, enough: int | None = None
    ) -> _Row:
        """Raise `values` on `cells` to the best Q that is found. The search stops at `enough`."""
        model, (table, negated, stale) = self._model, self._tables
        top = model.fill(table, following := self._smoothing(last.values))
        if len(negated):
            model.fill(negated, -following)
        if enough is None:
            enough = (int(model.masses[0]) * top >> MASS_BITS) - self._levelling
        row, search = _Row(values, last.policy.copy()), (enough, self._least, next(self._turns))
        update = Update(table, top, negated, stale, *search, cells, values, row.policy)
        counts = [np.zeros(4, dtype=np.int64)]

        def job(start: int, stop: int) -> None:
            counted = back_up(model, self._candidates, self._memo, update, start, stop)
            counts.append(np.array([stop - start, *counted]))

        in_parallel(job, len(cells), min(max(_CHUNK_BOXES // self._boxes, 256), _CHUNK_CELLS))
        work = self._fixed_work + int(sum(counts) @ self._prices)
        self._budget.spent += max(work, _CELL_WORK * self._grid.size)
        return row


def _steady_ratio(values: Ints32, later: Ints32, left: int) -> int:
    """A ratio by which values may go on falling for `left` steps; 0 if some are still rising."""
    ratio, allowed = int(values.max()) / max(int(later.max()), 1), _SETTLING / left
    if ratio > 1 or (values - ratio * later).max() > allowed * ONE + 2:
        return 0
    return WHOLE if ratio == 1 else max(math.floor(WHOLE * (ratio - allowed)), 0)
