"""What the grid methods need to know of a formula plant, beside its enclosure."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_count
from shield.core.cells import CELLS, CellIndex, locate
from shield.core.compiled import inner, kernel
from shield.core.enclosure import HIGH, LOW
from shield.core.grid import Grid
from shield.core.proof import ROUNDING, ValueFunctions

_PROBES = 64
_MOST_PIECES = 16
_WORTHWHILE = 0.85  # A cut must shrink some axis of the successors to this share.


def parameter_splits(problem: Problem) -> tuple[int, ...]:
    """How many pieces to cut each parameter's range into. There are none for a linear plant."""
    if problem.system.is_linear:
        return ()
    splits, sides = [1] * len(problem.system.parameters), problem.domain.radius / 100
    while splits and 2 * math.prod(splits) <= _MOST_PIECES:
        before = successor_widths(problem, sides, splits).mean(axis=0) + sides
        options = (np.eye(len(splits), dtype=np.int64) + 1) * splits
        after = [successor_widths(problem, sides, each.tolist()).mean(axis=0) for each in options]
        shares = ((after + sides) / before).min(axis=1)
        if shares.min() > _WORTHWHILE:
            break
        splits = options[shares.argmin()].tolist()
    return tuple(splits)


def stored_splits(problem: Problem, record: dict[str, Any]) -> tuple[int, ...]:
    if problem.system.is_linear:
        return ()
    splits = tuple(as_count(each, "splits") for each in record["splits"])
    if len(splits) != len(problem.system.parameters) or math.prod(splits) > _MOST_PIECES:
        raise InputError("splits does not fit the parameters")
    return splits


def successor_widths(problem: Problem, cell: Floats, splits: Any = ()) -> Floats:
    """Of the enclosures of some cells, before any disturbance; the domain's where undefined."""
    plant = problem.system.formulas
    states, inputs = _probes(problem, 0)
    low, high = plant.enclose((states - cell / 2, states + cell / 2), (inputs, inputs), splits)
    return np.asarray(np.fmin(high - low, 2 * problem.domain.radius))


def input_gains(problem: Problem) -> Floats:
    """About how far a unit of each input can move each state. Only the search depends on it."""
    system, (states, inputs), others = problem.system, _probes(problem, 0), _probes(problem, 1)[1]
    moved, gains = system.plant.step(states, inputs, system.nominal_coefficients), []
    for axis, unit in enumerate(np.eye(system.input_dimension, dtype=np.bool_)):
        changed = system.plant.step(
            states, np.where(unit, others, inputs), system.nominal_coefficients
        )
        with np.errstate(all="ignore"):
            slopes = np.abs((changed - moved) / (others - inputs)[:, axis, None])
        gains.append(np.where(np.isfinite(slopes), slopes, 0.0).max(axis=0))
    return np.transpose(gains)


def longest_steps(problem: Problem) -> Floats:
    """About how far one step can move each state."""
    system, (states, inputs) = problem.system, _probes(problem, 0)
    moves = np.abs(system.plant.step(states, inputs, system.nominal_coefficients) - states)
    return np.asarray(np.where(np.isfinite(moves), moves, 0.0).max(axis=0))


def _probes(problem: Problem, seed: int) -> tuple[Floats, Floats]:
    rng = np.random.default_rng(seed)
    return problem.domain.sample(rng, _PROBES), problem.system.inputs.sample(rng, _PROBES)


def padded_disturbance(problem: Problem, grid: Grid, is_noisy: Bools) -> Floats:
    """Its two sides. Where nothing is added nothing is rounded, so a clipped state stays safe."""
    box = problem.disturbance_box
    sizes = grid.extent(problem)[: box.dimension] + box.extent
    pad = np.where(is_noisy | (box.extent > 0), ROUNDING * sizes, 0.0)
    return np.array([box.low - pad, box.high + pad])


def at_least_values(
    proof: ValueFunctions, q: Floats, states: Floats, steps: Ints, inputs: Floats
) -> Floats:
    """`q`, raised to V for each state's own control, which was proven on its whole cell.

    A state's enclosure need not lie within its cell's: the mean-value form has another centre.
    """
    return _raised(q, inputs, proof.controls(states, steps), proof.values(states, steps))


@kernel
def _raised(q: Floats, inputs: Floats, controls: Floats, values: Floats) -> Floats:
    for row in range(len(q)):
        for column in range(q.shape[1]):
            is_control = True
            for axis in range(controls.shape[1]):
                is_control &= inputs[row, column, axis] == controls[row, axis]
            q[row, column] = max(q[row, column], values[row] * is_control)
    return q


@inner
def closed_span(grid: CellIndex, axis: int, low: float, high: float) -> tuple[int, int]:
    """The first and last of some closed cells that cover an interval on one axis."""
    first, last = locate(grid, axis, low), locate(grid, axis, high)
    if high == grid.edges[axis, last] and (low < high or last == grid.layout[axis, CELLS] - 1):
        last -= 1
    return min(first, last), last


@inner
def cells_met(
    grid: CellIndex, periods: Floats, axis: int, low: float, high: float
) -> tuple[int, int, int, int]:
    """`closed_span` once wrapped, then that of the part beyond the seam, or else (0, -1)."""
    start, end = periods[LOW, axis], periods[HIGH, axis]
    again, until = 0, -1
    if low < start or high > end:
        turn = end - start
        pad = ROUNDING * (abs(low) + abs(high) + abs(start) + abs(end))
        shift = np.floor((low - pad - start) / turn) * turn
        low, high = min(max(low - pad - shift, start), end), high + pad - shift
        if not high - low < turn:
            low, high = start, end
        elif high > end:
            again, until = closed_span(grid, axis, start, min(max(high - turn, start), end))
            high = end
    first, last = closed_span(grid, axis, low, high)
    return first, last, again, until
