"""The partition and the target sets. None may depend on the noise samples: the proof forbids it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from safe_envs.model.problem import Partition, Problem, as_cells
from safe_envs.model.sets import Box, require_set
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_floats
from shield.core.grid import Grid
from shield.methods.interval.nominal import epistemic_error, grown

_DEFAULT_CELLS = {1: 200, 2: 2_500}
_MOST_DEFAULT_CELLS = 8_000
# How deep inside a goal its default targets lie, in cells, past the epistemic error.
_GOAL_DEPTHS = (0.5, 2.0, 6.0)

# Half-widths of a target about every cell's centre, or one target.
Shape = Floats | Box


def choose_cells(problem: Problem, cells: Any) -> tuple[int, ...]:
    dimension = problem.system.state_dimension
    if cells is not None:
        return as_cells(cells, dimension)
    # A problem made of parts lists the partitions of one part.
    if problem.partitions and len(problem.partitions[0].cells) == dimension:
        return problem.partitions[0].cells
    if problem.cells and math.prod(problem.cells) <= _MOST_DEFAULT_CELLS:
        return tuple(problem.cells)
    # Transitions grow with the square of the cells, so a finer default is coarsened.
    most = _DEFAULT_CELLS.get(dimension, _MOST_DEFAULT_CELLS)
    wanted = problem.cells or (most,) * dimension
    scale = (most / math.prod(wanted)) ** (1 / dimension)
    return tuple(max(int(count * scale + 1e-9), 1) for count in wanted)


def listed_partition(problem: Problem, cells: tuple[int, ...]) -> Partition | None:
    return next((each for each in problem.partitions if each.cells == cells), None)


def choose_shapes(
    problem: Problem, nominal: Floats, grid: Grid, cells: tuple[int, ...], targets: Any
) -> list[Shape]:
    """The user's targets, or else those of the problem's matching partition, or else our own."""
    if targets is not None:
        return _read(targets, len(cells))
    if partition := listed_partition(problem, cells):
        return _read([partition.half_width, *partition.extra_targets], len(cells))
    radius = problem.domain.radius / cells
    return [*_half_widths(problem, nominal, grid, radius), *_goal_targets(problem, nominal, radius)]


def target_boxes(shapes: list[Shape], centres: Floats) -> Floats:
    boxes = [
        np.array([[shape.low, shape.high]])
        if isinstance(shape, Box)
        else grown(centres[:, None], shape)
        for shape in shapes
    ]
    return np.concatenate(boxes)


def _read(targets: Any, dimension: int) -> list[Shape]:
    targets = targets.tolist() if isinstance(targets, np.ndarray) else targets
    is_list = isinstance(targets, list | tuple) and any(
        isinstance(item, Box | list | tuple | np.ndarray) for item in targets
    )
    return [_read_one(item, dimension) for item in (targets if is_list else [targets])]


def _read_one(item: Any, dimension: int) -> Shape:
    if isinstance(item, Box):
        require_set(item, "a target", dimension, bounded=True)
        return item
    half_width = as_floats(item, "targets, unless they are Boxes,")
    if half_width.shape not in ((), (1,), (dimension,)):
        raise InputError(
            f"a half-width in targets has shape {half_width.shape}, expected () or ({dimension},)"
        )
    if (half_width < 0).any():
        raise InputError("a half-width in targets must not be negative")
    return np.broadcast_to(half_width, dimension)


def _half_widths(problem: Problem, nominal: Floats, grid: Grid, radius: Floats) -> list[Floats]:
    """A few sizes. Small targets prove more, and large ones are enabled in more cells."""
    system, domain = problem.system, problem.domain
    A, B, _ = system.split(nominal)
    # Under any constant input, a cell's image fits in the nearest target of this size.
    wide = np.abs(A) @ radius + radius
    # Feedback can cancel all but this part of a cell's spread, in units of cells.
    steered = B * system.inputs.bounding_box.radius / radius[:, None]
    left = (np.eye(len(A)) - steered @ np.linalg.pinv(steered)) / radius * radius[:, None]
    tight = np.minimum(np.abs(left @ A) @ radius + radius / 8, wide)
    # Edges that were moved onto the task's sets leave some cells larger than the rest.
    sides = zip(grid.edges, domain.low, domain.high, strict=True)
    largest = np.array([np.diff(np.clip(edges, low, high)).max() / 2 for edges, low, high in sides])
    widest = [] if np.allclose(largest / radius, 1) else [np.abs(A) @ largest + largest]
    return [tight, (tight + wide) / 2, wide, *widest]


def _goal_targets(problem: Problem, nominal: Floats, radius: Floats) -> list[Box]:
    """Large targets inside each goal, which also reach the part of it that is off the grid."""
    system, domain, safe = problem.system, problem.domain, problem.task.safe.bounding_box
    A, B, offset = system.split(nominal)
    lowest = offset - domain.support(-A) - system.inputs.support(-B)
    highest = offset + domain.support(A) + system.inputs.support(B)
    below, above = epistemic_error(problem, nominal, domain.low[None], domain.high[None])[0]
    boxes = []
    for goal in problem.task.convex.goal:
        for depth in _GOAL_DEPTHS:
            low = np.maximum(np.maximum(goal.low, safe.low) - below + 2 * depth * radius, lowest)
            high = np.minimum(
                np.minimum(goal.high, safe.high) - above - 2 * depth * radius, highest
            )
            if (low <= high).all():
                boxes.append(Box(low, high))
    return boxes
