"""Finding an allowed input near one that was refused."""

from __future__ import annotations

import numpy as np

from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import kernel
from shield.core.lattice import input_lattice
from shield.core.proof import ValueFunctions

_LATTICE, _ANCHORS, _SUBDIVISIONS = 9, 10, 5


class Search:
    def __init__(self, inputs: InputSet) -> None:
        box = inputs.bounding_box
        self._weights = 1 / np.where(box.radius > 0, box.radius, 1.0)
        self._is_convex = not isinstance(inputs, Choices)
        size = _LATTICE if box.dimension == 1 else 27
        self._lattice = input_lattice(inputs, size if self._is_convex else len(inputs.vertices))
        # With more inputs the lattice is too sparse to say where the allowed ones end.
        self._gap = 2 / (_LATTICE - 1) if box.dimension == 1 else np.inf
        self._by_axis = isinstance(inputs, Box)

    def replace(
        self, proof: ValueFunctions, batch: Batch, rows: Ints, enough: Floats, chosen_q: Floats
    ) -> None:
        """Give `rows` the nearest allowed anchor, then move it back towards the proposal."""
        states, steps, weights = batch.states.take(rows, axis=0), batch.steps[rows], self._weights
        proposals = batch.inputs.take(rows, axis=0)

        def keep_first_allowed(tried: Floats) -> None:
            q = proof.q_values(states, steps, tried, enough)
            _first_allowed(rows, tried, q, enough, batch.inputs, chosen_q)

        controls = proof.controls(states, steps)
        keep_first_allowed(_anchors(proposals, controls, self._lattice, weights, self._by_axis))
        if self._is_convex:
            keep_first_allowed(_between(proposals, rows, batch.inputs, weights, self._gap))


@kernel
def _first_allowed(
    rows: Ints, candidates: Floats, q: Floats, enough: Floats, inputs: Floats, chosen_q: Floats
) -> None:
    """For each of `rows`, take its first allowed candidate, if any."""
    for slot in range(len(rows)):
        for column in range(q.shape[1]):
            if q[slot, column] >= enough[slot]:
                chosen_q[rows[slot]] = q[slot, column]
                for axis in range(candidates.shape[2]):
                    inputs[rows[slot], axis] = candidates[slot, column, axis]
                break


@kernel
def _anchors(
    proposals: Floats, controls: Floats, lattice: Floats, weights: Floats, by_axis: bool
) -> Floats:
    """For each row, the inputs to try, nearest first and ending with its control.

    They come from the lattice and, if `by_axis`, from moving one coordinate to the control's.
    """
    size, count = controls.shape[1], _ANCHORS
    result = np.empty((len(controls), count, size))
    pool = np.empty((len(lattice) + (size if by_axis and size > 1 else 0), size))
    distances = np.empty(len(pool))
    for row in range(len(controls)):
        furthest = 0.0
        for axis in range(size):
            furthest += (weights[axis] * (controls[row, axis] - proposals[row, axis])) ** 2
        for entry in range(len(pool)):
            distance = 0.0
            for axis in range(size):
                if entry < len(lattice):
                    pool[entry, axis] = lattice[entry, axis]
                else:
                    is_moved = axis == entry - len(lattice)
                    pool[entry, axis] = controls[row, axis] if is_moved else proposals[row, axis]
                distance += (weights[axis] * (pool[entry, axis] - proposals[row, axis])) ** 2
            distances[entry] = distance if distance > 0 else np.inf
        for column in range(count):
            nearest = distances.argmin()
            is_useful = column < count - 1 and distances[nearest] < furthest
            distances[nearest] = np.inf
            for axis in range(size):
                result[row, column, axis] = (
                    pool[nearest, axis] if is_useful else controls[row, axis]
                )
    return result


@kernel
def _between(proposals: Floats, rows: Ints, inputs: Floats, weights: Floats, gap: float) -> Floats:
    """Points on the way from each proposal to the input that was found for it.

    They lie within `gap` of that input, since the lattice has been tried further out.
    """
    count = _SUBDIVISIONS
    result = np.empty((len(rows), count, inputs.shape[1]))
    for slot in range(len(rows)):
        distance = 0.0
        for axis in range(inputs.shape[1]):
            distance += (weights[axis] * (proposals[slot, axis] - inputs[rows[slot], axis])) ** 2
        share = min(gap / np.sqrt(distance), 1.0) if distance > 0 else 0.0
        for axis in range(inputs.shape[1]):
            found = inputs[rows[slot], axis]
            way = (proposals[slot, axis] - found) * share / (count + 1)
            for column in range(count):
                result[slot, column, axis] = found + way * (count - column)
    return result
