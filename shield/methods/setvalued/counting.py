"""Compiled counts of steps for a formula plant with no noise, where every value is 0 or 1.

A move is a cell under one input. Its successors are a box of cells: on each axis a first one and
a count, which runs on across a periodic axis's seam. A count of 0 means that they are undefined.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_envs.support.arrays import Floats, Ints, Ints32
from shield.core.cells import CELLS, STRIDE, CellIndex, best_cell
from shield.core.compiled import inner, kernel
from shield.core.enclosure import HIGH, LOW, Enclosure, enclose_under, start_from
from shield.methods.setvalued.formulas import cells_met

FIRST, COUNT = 0, 1
REACHING, STAYING = 0, 1


class Stepper(NamedTuple):
    grid: CellIndex
    enclosure: Enclosure
    added: Floats  # The sides of the disturbance, with the noise's one value.
    rings: Ints  # For each axis: the last cell before the seam, and how many make a turn.


class Moves(NamedTuple):
    cells: Ints
    spans: Ints32  # (cell's place in `cells`, input, axis, FIRST or COUNT)


class Counts(NamedTuple):
    """The value of a cell at step `k` is 1 if `k <= latest` or `horizon - k <= stay`."""

    latest: Ints32
    stay: Ints32
    policy: NDArray[np.uint16]  # (REACHING or STAYING, cell)
    horizon: int


@inner
def _span(stepper: Stepper, u: Floats, work: Floats, reach: Floats, span: Ints32) -> None:
    is_defined = enclose_under(stepper.enclosure, u, work, reach)
    for axis in range(len(span)):
        span[axis, FIRST] = span[axis, COUNT] = 0
        if is_defined:
            low, high = reach[LOW, axis], reach[HIGH, axis]
            low, high = low + stepper.added[LOW, axis], high + stepper.added[HIGH, axis]
            first, last, again, until = cells_met(
                stepper.grid, stepper.enclosure.periods, axis, low, high
            )
            span[axis, FIRST], span[axis, COUNT] = first, last - first + until - again + 2


@inner
def _volume(span: Ints32) -> int:
    volume = 1
    for axis in range(len(span)):
        volume *= span[axis, COUNT]
    return volume


@inner
def _successor(stepper: Stepper, span: Ints32, number: int) -> int:
    """The cell with this number among those of a box."""
    cell, rest = 0, np.uint32(number)
    for axis in range(len(span) - 1, -1, -1):
        count = np.uint32(span[axis, COUNT])
        at, rest = span[axis, FIRST] + np.int64(rest % count), np.uint32(rest // count)
        at -= stepper.rings[axis, 1] * (at > stepper.rings[axis, 0])
        cell += at * stepper.grid.layout[axis, STRIDE]
    return cell


@kernel
def find_moves(stepper: Stepper, inputs: Floats, moves: Moves, start: int, stop: int) -> None:
    edges, layout, enclosure = stepper.grid.edges, stepper.grid.layout, stepper.enclosure
    work = np.empty((2, len(enclosure.pieces), enclosure.program.slots))
    box = np.empty((2, len(layout)))
    for place in range(start, stop):
        for axis in range(len(layout)):
            at = moves.cells[place] // layout[axis, STRIDE] % layout[axis, CELLS]
            box[LOW, axis], box[HIGH, axis] = edges[axis, at], edges[axis, at + 1]
        start_from(enclosure, box, work)
        for choice in range(len(inputs)):
            _span(stepper, inputs[choice], work, box, moves.spans[place, choice])


@kernel
def count_back(stepper: Stepper, moves: Moves, counts: Counts, targets: Ints) -> int:
    """Spread `latest` back from `targets`, which share one value, a step at a time.

    Each move waits on one successor that is not settled, and goes on to the next when that one is.
    So it looks at each successor once, however many steps there are. Returns how many looks.
    """
    latest, (places, choices) = counts.latest, moves.spans.shape[:2]
    waiting = np.full(len(latest), -1, dtype=np.int32)  # The first move in each cell's list.
    behind = np.arange(1, places * choices + 1, dtype=np.int32)
    behind[-1] = -1
    seen, queue = np.zeros(len(behind), dtype=np.int32), np.empty(len(latest), dtype=np.int64)
    for place in range(len(targets)):
        queue[place] = targets[place]
    waiting[targets[0]], done, queued = 0, 0, len(targets)
    looks = 0
    while done < queued and latest[queue[done]] > 0:
        step, following, done = latest[queue[done]], waiting[queue[done]], done + 1
        while following >= 0:
            move, following = following, behind[following]
            cell, span = moves.cells[move // choices], moves.spans[move // choices, move % choices]
            volume = _volume(span) if latest[cell] < 0 else 0
            while seen[move] < volume:
                successor, looks = _successor(stepper, span, seen[move]), looks + 1
                if latest[successor] < step:
                    behind[move], waiting[successor] = waiting[successor], move
                    break
                seen[move] += 1
            if volume and seen[move] == volume:
                latest[cell], counts.policy[REACHING, cell] = step - 1, move % choices
                queue[queued], queued = cell, queued + 1
    return looks


@inner
def _is_certain(stepper: Stepper, span: Ints32, counts: Counts, step: int) -> bool:
    """Whether there are successors, and all have the value 1 at `step`."""
    volume = _volume(span)
    for number in range(volume):
        cell = _successor(stepper, span, number)
        if counts.stay[cell] < counts.horizon - step and counts.latest[cell] < step:
            return False
    return volume > 0


@kernel
def drop_leavers(stepper: Stepper, moves: Moves, counts: Counts, steps: int) -> tuple[int, int]:
    """Lower `stay` where no move keeps the state in for `steps` steps, and count those cells.

    It must have been called for each smaller number. A move that failed then is not tried again.
    Also returns about how many successors it looked at.
    """
    dropped = looks = 0
    for place in range(len(moves.cells)):
        cell, spans = moves.cells[place], moves.spans[place]
        if counts.stay[cell] >= steps:
            for choice in range(counts.policy[STAYING, cell], len(spans)):
                looks += 1
                if _is_certain(stepper, spans[choice], counts, counts.horizon - steps + 1):
                    counts.policy[STAYING, cell] = choice
                    looks += _volume(spans[choice])
                    break
            else:
                counts.stay[cell], dropped = steps - 1, dropped + 1
    return dropped, looks


@kernel
def choices_at(grid: CellIndex, counts: Counts, states: Floats, steps: Ints) -> Ints:
    """The certified input's index at each state, or -1 where the value is 0."""
    found = np.full(len(states), -1)
    for row in range(len(states)):
        cell = best_cell(grid, counts.stay, states[row])
        if counts.stay[cell] >= counts.horizon - steps[row]:
            found[row] = counts.policy[STAYING, cell]
            continue
        cell = best_cell(grid, counts.latest, states[row])
        if counts.latest[cell] >= steps[row]:
            found[row] = counts.policy[REACHING, cell]
    return found


@kernel
def q_at_states(
    stepper: Stepper, counts: Counts, states: Floats, steps: Ints, inputs: Floats
) -> Floats:
    enclosure, size = stepper.enclosure, states.shape[1]
    work, box = np.empty((2, len(enclosure.pieces), enclosure.program.slots)), np.empty((2, size))
    span, result = np.empty((size, 2), dtype=np.int32), np.empty(inputs.shape[:2])
    for row in range(len(states)):
        for axis in range(size):
            box[LOW, axis] = box[HIGH, axis] = states[row, axis]
        start_from(enclosure, box, work)
        for column in range(inputs.shape[1]):
            _span(stepper, inputs[row, column], work, box, span)
            result[row, column] = _is_certain(stepper, span, counts, steps[row] + 1)
    return result
