"""The inputs that the solver chooses from, and the order in which it searches them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from shield.core.lattice import input_lattice
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.methods.setvalued.formulas import input_gains

_MOST, _MOST_PER_AXIS = 4096, 129


class CandidateInputs(NamedTuple):
    inputs: Floats
    coarse: Ints  # The most central first.
    neighbours: Ints  # For each input, those to try next if it is the best so far.
    period: int = 1  # One cell of this many tries the coarse inputs in any case.


def candidates_for(problem: Problem, step: Floats, coarse: int, period: int) -> CandidateInputs:
    """Inputs close enough to move a successor by about `step`, with about `coarse` coarse ones."""
    system, box = problem.system, problem.system.inputs.bounding_box
    if isinstance(system.inputs, Choices):
        # Nothing says that near choices have near values, so every cell tries them all.
        each = np.arange(len(system.inputs.points))
        return CandidateInputs(np.array(system.inputs.points), each, each[:, None].copy())
    if 2 ** int((box.low < box.high).sum()) > _MOST or box.dimension > 32:
        inputs = input_lattice(system.inputs, 256)
        each = np.arange(len(inputs))
        return CandidateInputs(inputs, each, each[:, None].copy())
    if system.is_linear:
        gains = np.abs(system.split(system.vertices)[1]).max(axis=0)
    else:
        gains = input_gains(problem)
    moves = (gains * 2 * box.radius / step[:, None]).max(axis=0)
    # Each count is one more than a power of two, so that every coarser lattice has both ends.
    gaps = 2 ** np.ceil(np.log2(np.clip(moves, 4, _MOST_PER_AXIS - 1)))
    gaps = _thinned(np.where(moves > 0, gaps, 0).astype(np.int64), _MOST)
    spacing = np.maximum(gaps, 1) // np.maximum(_thinned(gaps, coarse), 1)
    points = np.indices(tuple(gaps + 1)).reshape(len(gaps), -1).T
    shares = np.where(gaps > 0, points / np.maximum(gaps, 1), 0.5)
    inputs = system.inputs.nearest(box.low * (1 - shares) + box.high * shares)
    chosen = np.flatnonzero((points % spacing == 0).all(axis=1))
    chosen = chosen[np.argsort(np.square(shares[chosen] - 0.5).sum(axis=1), kind="stable")]
    neighbours = _neighbours(points, gaps, spacing)
    if not isinstance(system.inputs, Box):
        corners = system.inputs.extreme_points[:64]
        extra = len(inputs) + np.arange(len(corners))
        inputs, chosen = np.vstack([inputs, corners]), np.append(chosen, extra)
        neighbours = np.vstack([neighbours, np.tile(extra[:, None], neighbours.shape[1])])
        inputs[~system.inputs.contains(inputs)] = corners[0]
    return CandidateInputs(
        np.ascontiguousarray(inputs), chosen, np.ascontiguousarray(neighbours), period
    )


def _thinned(gaps: Ints, most: int) -> Ints:
    gaps = gaps.copy()
    while math.prod((gaps + 1).tolist()) > most and gaps.max() > 1:
        gaps[gaps.argmax()] //= 2
    return gaps


def _neighbours(points: Ints, gaps: Ints, spacing: Ints) -> Ints:
    columns = [np.arange(len(points))]
    for axis, unit in enumerate(np.eye(len(gaps), dtype=np.int64)):
        for stride in (each for each in (1, 3, 9, 27) if each < max(spacing[axis], 2)):
            for moved in (points - stride * unit, points + stride * unit):
                columns.append(np.ravel_multi_index(tuple(moved.T), tuple(gaps + 1), mode="clip"))
    return np.stack(columns, axis=1)


def stored_inputs(problem: Problem, record: Record) -> Floats:
    inputs = stored_array(record, "inputs", np.float64, (None, problem.system.input_dimension))
    if not problem.system.inputs.contains(inputs).all():
        raise InputError("the policy holds an input that is not admissible")
    return np.asarray(inputs)
