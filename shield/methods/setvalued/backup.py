"""Compiled `Q_k(S, u) = Σ_f m_f · min { V_{k+1}(cell) : cell meets H(S, u) + W_f }`.

Cells and single states go through the same operations in the same order. Rounding is monotone,
so for a linear plant a state's Q is never below its cell's.

Functions take the model's `enclosure` as an argument of its own, so that numba compiles only the
branch for its kind of plant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_envs.support.arrays import Floats, Ints, Ints32
from shield.core.cells import CELLS, STRIDE, CellIndex, best_cell, locate
from shield.core.compiled import inner, kernel, lean_kernel, subroutine
from shield.core.enclosure import HIGH, LOW, Enclosure, enclose_under, start_from
from shield.methods.setvalued.candidate_inputs import CandidateInputs
from shield.methods.setvalued.formulas import cells_met, closed_span
from shield.methods.setvalued.memo import EnclosureCache
from shield.methods.setvalued.model import Model
from shield.methods.setvalued.noise_boxes import MASS_BITS, ONE
from shield.methods.setvalued.ranges import (
    BOXES,
    FIRST,
    LAST,
    LEVEL_STRIDE,
    READS,
    TOP_LEVEL,
    least,
    least_of_four,
    level_of,
)

Policy = NDArray[np.uint16]  # Rows of the candidate inputs.
Space = tuple[Floats, Floats, Floats, Ints]  # To work in: a region, its reach, drift and span.


class Update(NamedTuple):
    """One step of value iteration."""

    table: Ints32  # Range minima of the next step's values, none of which is above `top`.
    top: int
    negated: Ints32  # The same of minus the values, or empty.
    stale: Ints32  # The same of 1 where no value is new and 0 elsewhere, or empty.
    enough: int
    least: int  # A lower Q counts as 0.
    turn: int  # Rotates which cells try all the coarse inputs.
    cells: Ints
    values: Ints32
    policy: Policy


@inner
def _zero() -> int:
    """Numba compiles a function anew for each literal that it is passed."""
    return int(np.int64(0))


@inner
def _drift(vertices: Floats, enclosure: Enclosure | None, region: Floats, drift: Floats) -> None:
    """The box around `A_i S + c_i` for each vertex, where `S` is the box `region`."""
    if enclosure is not None:
        start_from(enclosure, region, drift)
        return
    dimension = vertices.shape[1]
    for vertex in range(len(vertices)):
        for axis in range(dimension):
            low = high = vertices[vertex, axis, vertices.shape[2] - 1]
            for column in range(dimension):
                weight = vertices[vertex, axis, column]
                one, other = weight * region[LOW, column], weight * region[HIGH, column]
                low += min(one, other)
                high += max(one, other)
            drift[LOW, vertex, axis], drift[HIGH, vertex, axis] = low, high


@inner
def _successors(
    model: Model, enclosure: Enclosure | None, drift: Floats, u: Floats, reach: Floats
) -> bool:
    """`H(S, u)`, with the disturbance and the padding. False if a successor may be undefined."""
    vertices, dimension = model.vertices, reach.shape[1]
    if enclosure is not None:
        is_defined = enclose_under(enclosure, u, drift, reach)
        for side in range(2):
            for axis in range(dimension):
                reach[side, axis] += model.added[side, axis]
        return is_defined
    for axis in range(dimension):
        low, high = np.inf, -np.inf
        for vertex in range(len(vertices)):
            push = 0.0
            for column in range(len(u)):
                push += vertices[vertex, axis, dimension + column] * u[column]
            low = min(low, drift[LOW, vertex, axis] + push)
            high = max(high, drift[HIGH, vertex, axis] + push)
        reach[LOW, axis] = low + model.added[LOW, axis]
        reach[HIGH, axis] = high + model.added[HIGH, axis]
    return True


@inner
def _recall(
    enclosure: Enclosure | None, memo: EnclosureCache, cell: int, row: int, reach: Floats
) -> bool:
    """Copy the cell's successors under the input of this `row`, if they are kept."""
    if enclosure is None:
        return False
    if not len(memo.slots) or memo.owners[cell, memo.slots[row]] != row + 1:
        return False
    for side in range(2):
        for axis in range(reach.shape[1]):
            reach[side, axis] = memo.successors[cell, memo.slots[row], side, axis]
    return True


@inner
def _keep(
    enclosure: Enclosure | None, memo: EnclosureCache, cell: int, row: int, reach: Floats
) -> None:
    if enclosure is None:
        return
    if len(memo.slots):
        memo.owners[cell, memo.slots[row]] = row + 1
        for side in range(2):
            for axis in range(reach.shape[1]):
                memo.successors[cell, memo.slots[row], side, axis] = reach[side, axis]


@subroutine
def _worst_wrapped(
    model: Model, periods: Floats, table: Ints32, reach: Floats, box: int, span: Ints
) -> int:
    """`_worst`, over the part on each side of each seam that the box crosses."""
    worst, crossed, beyond = ONE, 0, 0
    while True:
        for axis in range(len(model.levels)):
            low, high = reach[LOW, axis], reach[HIGH, axis]
            low, high = low + model.boxes[box, LOW, axis], high + model.boxes[box, HIGH, axis]
            ends = cells_met(model.grid, periods, axis, low, high)
            crossed |= (ends[3] >= 0) << axis
            span[FIRST, axis], span[LAST, axis] = ends[2:] if beyond >> axis & 1 else ends[:2]
        worst = min(worst, least(table, model.grid.layout, model.levels, span))
        beyond = (beyond - crossed) & crossed  # The next subset of those axes.
        if not beyond:
            return worst


@inner
def _worst(
    model: Model, enclosure: Enclosure | None, table: Ints32, reach: Floats, box: int, span: Ints
) -> int:
    """The least value that `reach` plus one noise box can land on."""
    span[BOXES, 0] += 1
    grid, boxes, levels = model.grid, model.boxes, model.levels
    # Up to three axes, two windows on each cover the box, unless the table lacks their level.
    entry = one = other = third = _zero()
    is_simple = len(levels) <= 3
    for axis in range(len(levels)):
        low = reach[LOW, axis] + boxes[box, LOW, axis]
        high = reach[HIGH, axis] + boxes[box, HIGH, axis]
        if enclosure is not None:
            if low < enclosure.periods[LOW, axis] or high > enclosure.periods[HIGH, axis]:
                return _worst_wrapped(model, enclosure.periods, table, reach, box, span)
            first, last = closed_span(grid, axis, low, high)
        else:
            first, last = locate(grid, axis, low), locate(grid, axis, high)
        span[FIRST, axis], span[LAST, axis] = first, last
        level, stride = level_of(first, last), grid.layout[axis, STRIDE]
        is_simple &= level <= levels[axis, TOP_LEVEL]
        entry += level * levels[axis, LEVEL_STRIDE] + first * stride
        one, other, third = (last + 1 - (1 << level) - first) * stride, one, other
    if not is_simple:
        return least(table, grid.layout, levels, span)
    worst = least_of_four(table, entry, one, other)
    return min(worst, least_of_four(table, entry + third, one, other)) if len(levels) > 2 else worst


@inner
def _q(model: Model, table: Ints32, top: int, reach: Floats, need: int, span: Ints) -> int:
    """Q, or 0 as soon as it cannot reach `need`. No value that it can meet is above `top`.

    Box 0 holds all the others, and so settles flat regions in one read.
    """
    masses = model.masses
    total = masses[0] * top
    for box in range(len(masses)):
        worst = _worst(model, model.enclosure, table, reach, box, span)
        if box == 0:
            if worst == top or len(masses) == 2:
                return (masses[0] * worst) >> MASS_BITS
        else:
            total -= masses[box] * (top - worst)
            if total >> MASS_BITS < need:
                return 0
    return total >> MASS_BITS


@kernel
def scratch(dimension: int, count: int, width: int) -> Space:
    region, reach = np.empty((2, dimension)), np.empty((2, dimension))
    span = np.empty((READS + 1, dimension), dtype=np.int64)
    span[BOXES, 0] = span[READS, 0] = 0
    return region, reach, np.empty((2, count, width)), span


@kernel
def back_up(
    model: Model,
    candidates: CandidateInputs,
    memo: EnclosureCache,
    update: Update,
    start: int,
    stop: int,
) -> tuple[int, int, int]:
    """Raise the values of some of the cells to the best Q found, and write its input.

    The search starts from what `policy` holds and from the last cell's choice. It tries the coarse
    inputs now and then, or if those are worthless, and climbs among neighbours up to `enough`.
    Returns how many successors it enclosed, boxes it met and entries it read one by one.
    """
    edges, layout, vertices = model.grid.edges, model.grid.layout, model.vertices
    inputs, coarse, neighbours, period = candidates
    table, top, negated, stale, enough, _, _, cells, values, policy = update
    region, reach, drift, span = scratch(len(layout), *model.room)
    tried = np.empty(len(inputs), dtype=np.int64)
    for slot in range(len(tried)):
        tried[slot] = -1
    queue = np.empty(2 + len(coarse) + neighbours.shape[1], dtype=np.int64)
    hull = tries = _zero()
    choice = np.int64(policy[cells[start]])
    for cell in cells[start:stop]:
        for axis in range(len(layout)):
            at = cell // layout[axis, STRIDE] % layout[axis, CELLS]
            region[LOW, axis], region[HIGH, axis] = edges[axis, at], edges[axis, at + 1]
        _drift(vertices, model.enclosure, region, drift)
        queue[0], queue[1] = policy[cell], choice
        queued, best, choice, centre, is_swept = 2, _zero() + values[cell], queue[0], -1, False
        while best < enough:
            for slot in range(queued):
                candidate = queue[slot]
                if tried[candidate] != cell and best < enough:
                    tried[candidate] = cell
                    if not _recall(model.enclosure, memo, cell, candidate, reach):
                        tries += 1
                        if not _successors(model, model.enclosure, drift, inputs[candidate], reach):
                            reach[LOW, 0] = np.nan
                        _keep(model.enclosure, memo, cell, candidate, reach)
                    if np.isnan(reach[LOW, 0]):
                        continue
                    if len(stale) and _worst(model, model.enclosure, stale, reach, hull, span):
                        continue
                    if len(negated):
                        top = -_worst(model, model.enclosure, negated, reach, hull, span)
                    need = max(best + 1, update.least)
                    value = _q(model, table, top, reach, need, span) if top >= need else 0
                    if value >= need:
                        best, choice = value, candidate
            if not is_swept and (best == 0 or (cell + update.turn) % period == 0):
                following, is_swept = coarse, True
            elif choice != centre:
                following, centre = neighbours[choice], choice
            else:
                break
            queued = len(following)
            for slot in range(queued):
                queue[slot] = following[slot]
        values[cell], policy[cell] = best, choice
    return tries, span[BOXES, 0], span[READS, 0]


@lean_kernel
def q_at_states(
    model: Model,
    tables: Ints32,
    tops: Ints,
    states: Floats,
    steps: Ints,
    inputs: Floats,
    enough: Floats,
    space: Space,
    result: Floats,
) -> Floats:
    """`Proof.q_values` in `result`. An empty `enough` asks for every entry."""
    edges, layout, vertices = model.grid.edges, model.grid.layout, model.vertices
    region, reach, drift, span = space
    for row in range(len(states)):
        for column in range(inputs.shape[1]):
            result[row, column] = 0.0
        is_inside = True
        for axis in range(len(layout)):
            x = region[LOW, axis] = region[HIGH, axis] = states[row, axis]
            is_inside &= edges[axis, 1] <= x <= edges[axis, layout[axis, CELLS] - 1]
        # The padding covers rounding only for states within the grid.
        if not is_inside:
            continue
        _drift(vertices, model.enclosure, region, drift)
        need = int(np.ceil(min(max(enough[row], 0.0), 2.0) * ONE)) if len(enough) else 0
        table, top = tables[steps[row]], tops[steps[row]]
        for column in range(inputs.shape[1]):
            if not _successors(model, model.enclosure, drift, inputs[row, column], reach):
                continue
            value = _q(model, table, top, reach, need, span)
            result[row, column] = value / ONE
            if len(enough) and value >= need:
                break
    return result


@kernel
def controls_at(
    grid: CellIndex, values: Ints32, policy: Policy, inputs: Floats, states: Floats, steps: Ints
) -> Floats:
    """`Proof.controls`."""
    result = np.empty((len(states), inputs.shape[1]))
    for row in range(len(states)):
        choice = policy[steps[row], best_cell(grid, values[steps[row]], states[row])]
        for axis in range(inputs.shape[1]):
            result[row, axis] = inputs[choice, axis]
    return result
