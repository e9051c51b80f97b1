"""The states and actions of the interval MDP: all that is fixed before the noise is looked at."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints, Ints32
from safe_envs.support.limits import require_memory
from shield.core.cells import CellIndex
from shield.core.compiled import kernel
from shield.core.grid import Grid
from shield.core.proof import cast_margin
from shield.methods.interval.backward import enabled_actions
from shield.methods.interval.nominal import (
    epistemic_error,
    grown,
    magnitude,
    nominal_model,
    rounding_margin,
)
from shield.methods.interval.targets import (
    choose_cells,
    choose_shapes,
    listed_partition,
    target_boxes,
)

# States of the MDP. The live cells follow in the grid's order.
FAILURE, GOAL, FIRST_CELL = 0, 1, 2
BYTES_PER_TRANSITION = 64  # At the peak: counts, intervals and their transpose.


@dataclass(frozen=True, eq=False)
class Abstraction:
    """Cells, and the actions enabled in each.

    Each use of a target grows it a little more than the last, so that rounding never breaks the
    chain: an action is enabled if the target grown by one rounding margin can be reached, the
    control law aims within two, and Q accepts `tolerance`, which `successors` allow for.

    Attributes:
        nominal: `[A | B | offset]` of the nominal model.
        targets: The box of each action.
        tolerance: How far outside its target an action's nominal successor may lie.
        successors: For each action, a box around every successor before the noise is added.
        starts: Cell `i` enables the actions `enabled[starts[i] : starts[i + 1]]`.
        enclosed: Whether to leave the grid is to fail even inside a goal, as in the paper.
    """

    problem: Problem
    grid: Grid
    nominal: Floats
    targets: Floats
    tolerance: Floats
    successors: Floats
    starts: Ints
    enabled: Ints32
    enclosed: bool

    @cached_property
    def _classes(self) -> tuple[Bools, Bools]:
        goal, live = self.grid.classify(self.problem.task)
        if self.enclosed:
            goal &= np.pad(np.ones(self.grid.cells, dtype=np.bool_), 1).ravel()
        return goal, live

    @property
    def goal(self) -> Bools:
        return self._classes[0]

    @property
    def live(self) -> Bools:
        return self._classes[1]

    @cached_property
    def states(self) -> Ints32:
        """The MDP's state for each cell."""
        states = np.where(self.goal, GOAL, FAILURE).astype(np.int32)
        states[self.live] = np.arange(FIRST_CELL, self.state_count)
        return states

    @property
    def state_count(self) -> int:
        return FIRST_CELL + int(self.live.sum())

    @cached_property
    def cell_index(self) -> CellIndex:
        return CellIndex.of(self.grid)


def abstract(
    problem: Problem,
    cells: Any,
    parameters: Mapping[str, Any] | None,
    targets: Any,
    noise_width: Floats | float = 0.0,
) -> Abstraction:
    """The arguments are those of `solve`. `noise_width` serves only to refuse a size early."""
    system = problem.system
    dimension = system.state_dimension
    counts = choose_cells(problem, cells)
    size = math.prod(count + 2 for count in counts)
    per_cell = 400 * dimension + 16 * problem.task.horizon
    require_memory(size * per_cell, f"a grid of {math.prod(counts):,} cells", "use fewer cells")
    nominal = nominal_model(system, parameters)
    grid = Grid.uniform(problem, counts)
    shapes = choose_shapes(problem, nominal, grid, counts, targets)

    # Goal cells get their actions too, as in the paper, though the task has ended there.
    low, high = grid.corners(np.arange(grid.size))
    usable = np.logical_or(*grid.classify(problem.task)) & np.isfinite(high - low).all(axis=1)
    low, high = low[usable], high[usable]
    require_memory(100 * dimension * len(shapes) * len(low), "the targets", "use fewer of them")
    # No nominal successor gets this far, and the margins would be lost on a side further out.
    far = magnitude(problem, nominal, grid)
    boxes = np.clip(target_boxes(shapes, (low + high) / 2), -far, far)
    spans = (np.median(boxes[:, 1] - boxes[:, 0], axis=0) if len(boxes) else 0.0) + noise_width
    window = np.minimum(spans / (2 * problem.domain.radius / counts) + 1, counts).prod()
    entries = min(len(boxes), len(low)) * window
    require_memory(BYTES_PER_TRANSITION * entries, "the transitions", "use fewer cells")
    rounding = rounding_margin(problem, nominal, grid)
    cast = cast_margin(problem, np.abs(system.vertices).max(axis=0))
    per_cell_count, enabled = np.zeros(grid.size, dtype=np.int64), np.empty(0, dtype=np.int32)
    if len(low):
        per_cell_count[usable], enabled = enabled_actions(
            system, nominal, low, high, grown(boxes, rounding)
        )

    used = np.zeros(len(boxes), dtype=np.bool_)
    used[enabled] = True
    boxes, enabled = boxes[used], (np.cumsum(used, dtype=np.int32) - 1)[enabled]
    errors = np.full_like(boxes, [[np.inf], [-np.inf]])
    _join(epistemic_error(problem, nominal, low, high), per_cell_count[usable], enabled, errors)
    # The cast counts twice: Q accepts the cast of the control, and covers the cast of that.
    tolerance = 3 * rounding + cast
    successors = grown(boxes + errors, tolerance + rounding + cast)
    starts = np.concatenate([[0], np.cumsum(per_cell_count)])
    # The listed partitions are the paper's, and come with its rule.
    enclosed = listed_partition(problem, counts) is not None
    return Abstraction(
        problem, grid, nominal, boxes, tolerance, successors, starts, enabled, enclosed
    )


@kernel
def _join(cell_errors: Floats, counts: Ints, enabled: Ints32, errors: Floats) -> None:
    """For each action, one box around the errors of all the cells that enable it."""
    pair = 0
    for cell in range(len(counts)):
        for _ in range(counts[cell]):
            action = enabled[pair]
            for axis in range(errors.shape[2]):
                errors[action, 0, axis] = min(errors[action, 0, axis], cell_errors[cell, 0, axis])
                errors[action, 1, axis] = max(errors[action, 1, axis], cell_errors[cell, 1, axis])
            pair += 1
