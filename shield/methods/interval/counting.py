"""For each action and successor state, how many sampled successor sets lie in it and touch it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints, Ints32
from safe_envs.support.limits import require_memory
from shield.core.compiled import inner, kernel
from shield.core.work import in_parallel
from shield.methods.interval.abstraction import (
    BYTES_PER_TRANSITION,
    FAILURE,
    FIRST_CELL,
    GOAL,
    Abstraction,
)
from shield.methods.interval.merging import Merged

_UNUSED = -1


class Counts(NamedTuple):
    """Action `a` has the entries `starts[a] : starts[a + 1]`, the first of which is failure.

    The others are the states that it can reach with noise inside the samples' bounding box.
    """

    starts: Ints
    states: Ints32
    inside: Ints32
    touching: Ints32


class _Cells(NamedTuple):
    edges: Floats  # As in a `CellIndex`.
    shape: Ints
    states: Ints32
    sums: Ints  # Summed-area tables of the failed cells and of the goal's.


def count_samples(abstraction: Abstraction, noise: Merged) -> Counts:
    grid, successors = abstraction.grid, abstraction.successors
    reach = successors + np.stack([noise.boxes[:, 0].min(axis=0), noise.boxes[:, 1].max(axis=0)])
    windows = np.empty(reach.shape, dtype=np.int64)
    for axis, edges in enumerate(grid.edges):
        windows[..., axis] = np.searchsorted(edges[1:-1], reach[..., axis], side="right")
    sizes = FIRST_CELL + np.prod(windows[:, 1] - windows[:, 0] + 1, axis=1)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    require_memory(BYTES_PER_TRANSITION * int(starts[-1]), "the transitions", "use fewer cells")

    entries = np.zeros((3, starts[-1]), dtype=np.int32)
    failed = ~(abstraction.goal | abstraction.live)
    sums = np.stack([_summed(mask.reshape(grid.shape)) for mask in (failed, abstraction.goal)], 1)
    cells = _Cells(abstraction.cell_index.edges, np.array(grid.shape), abstraction.states, sums)
    job = functools.partial(_count, successors, windows, cells, noise, Counts(starts, *entries))
    in_parallel(job, len(successors), max(2**21 // len(noise.weights), 1))
    states, inside, touching = entries[:, entries[0] != _UNUSED]
    starts = np.append(np.flatnonzero(states == FAILURE), len(states))
    return Counts(starts, *map(np.ascontiguousarray, (states, inside, touching)))


def _summed(mask: Bools) -> Ints:
    """A flat summed-area table, one longer than the grid on each axis."""
    table = np.pad(mask.astype(np.int64), [(1, 0)] * mask.ndim)
    for axis in range(mask.ndim):
        np.cumsum(table, axis=axis, out=table)
    return table.ravel()


@kernel
def _count(
    successors: Floats,
    windows: Ints,
    cells: _Cells,
    noise: Merged,
    out: Counts,
    first: int,
    last: int,
) -> None:
    """Fill each action's entries: failure, the goal, then every cell of its window."""
    edges, shape, starts, (boxes, weights) = cells.edges, cells.shape, out.starts, noise
    span = np.empty((2, len(shape)), dtype=np.int64)
    for action in range(first, last):
        box, window, start = successors[action], windows[action], starts[action]
        for axis in range(len(shape)):
            span[0, axis] = span[1, axis] = window[0, axis]
        # Neighbouring samples mostly meet the same span of cells, and are tallied as one run.
        weight = 0
        for sample in range(len(weights)):
            same = True
            for side in range(2):
                for axis in range(len(shape)):
                    point, index = box[side, axis] + boxes[sample, side, axis], span[side, axis]
                    same &= (edges[axis, index] <= point) & (not point >= edges[axis, index + 1])
            if not same:
                _tally(span, weight, window, cells, start, out)
                _move(span, box, boxes[sample], window, edges)
                weight = 0
            weight += weights[sample]
        _tally(span, weight, window, cells, start, out)
        _accumulate(out.touching[start + FIRST_CELL : starts[action + 1]], window)
        _label(out.states[start : starts[action + 1]], window, shape, cells.states)


@inner
def _move(span: Ints, box: Floats, sample: Floats, window: Ints, edges: Floats) -> None:
    for side in range(2):
        for axis in range(span.shape[1]):
            point, index = box[side, axis] + sample[side, axis], span[side, axis]
            while index > window[0, axis] and point < edges[axis, index]:
                index -= 1
            while index < window[1, axis] and point >= edges[axis, index + 1]:
                index += 1
            span[side, axis] = index


@inner
def _tally(span: Ints, weight: int, window: Ints, cells: _Cells, start: int, out: Counts) -> None:
    """Count `weight` sets that meet the cells of `span`. Cells' touches go in as differences."""
    shape, sums, inside, touching = cells.shape, cells.sums, out.inside, out.touching
    dimension = len(shape)
    failed = goal = 0
    for corner in range(1 << dimension):
        local, whole, sign, within = 0, 0, 1, True
        for axis in range(dimension):
            side = (corner >> axis) & 1
            index = span[side, axis] + side
            local = local * (window[1, axis] - window[0, axis] + 1) + index - window[0, axis]
            whole = whole * (shape[axis] + 1) + index
            sign *= 1 - 2 * side
            within &= index <= window[1, axis]
        failed += sign * sums[whole, 0]
        goal += sign * sums[whole, 1]
        if within:
            touching[start + FIRST_CELL + local] += sign * weight
    volume, local = 1, 0
    for axis in range(dimension):
        volume *= span[1, axis] - span[0, axis] + 1
        local = local * (window[1, axis] - window[0, axis] + 1) + span[0, axis] - window[0, axis]
    inside[start + FIRST_CELL + local] += weight * (volume == 1)
    for state, met in ((FAILURE, abs(failed)), (GOAL, abs(goal))):
        inside[start + state] += weight * (met == volume)
        touching[start + state] += weight * (met > 0)


@inner
def _accumulate(differences: Ints32, window: Ints) -> None:
    stride = 1
    for axis in range(window.shape[1] - 1, -1, -1):
        block = stride * (window[1, axis] - window[0, axis] + 1)
        for first in range(0, len(differences), block):
            for entry in range(first + stride, first + block):
                differences[entry] += differences[entry - stride]
        stride = block


@inner
def _label(states: Ints32, window: Ints, shape: Ints, cell_states: Ints32) -> None:
    states[FAILURE], states[GOAL] = FAILURE, _UNUSED
    for entry in range(FIRST_CELL, len(states)):
        rest, cell, stride = entry - FIRST_CELL, 0, 1
        for axis in range(len(shape) - 1, -1, -1):
            width = window[1, axis] - window[0, axis] + 1
            cell += (window[0, axis] + rest % width) * stride
            rest //= width
            stride *= shape[axis]
        state = cell_states[cell]
        states[entry] = state if state >= FIRST_CELL else _UNUSED
        if state == GOAL:
            states[GOAL] = GOAL
