"""Tubes and the plant, laid out flat for the kernels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.methods.tube.mean_model import MeanModel
from shield.methods.tube.tubes import DEADLINE, Tube


class PackedTubes(NamedTuple):
    """The tubes end to end. `kernels` names the rows and columns."""

    layout: Ints
    faces: Floats
    terms: Floats
    tables: Floats
    horizon: int
    leak: float


class Dynamics(NamedTuple):
    outer: Floats
    rows: Floats  # Of `[A | B | offset]`, vertex after vertex and factor after factor.
    moved: Ints  # Each row's axis; then 1 where it ends a vertex, and 2 where it ends a factor.


def pack_tubes(tubes: Sequence[Tube], horizon: int, leak: float) -> PackedTubes:
    sizes = np.array([(tube.steps.size, *tube.steps.shape[1:]) for tube in tubes], dtype=np.int64)
    firsts = sizes.cumsum(axis=0) - sizes
    layout = np.column_stack([firsts[:, 0], sizes[:, 1], firsts[:, 2], sizes[:, 2]])
    faces = [np.column_stack([tube.plan.normals, tube.plan.offsets, _rest(tube)]) for tube in tubes]
    terms = np.ascontiguousarray(np.vstack([_terms(tube) for tube in tubes]).T)
    tables = np.vstack([tube.tables.reshape(-1, tube.tables.shape[-1]) for tube in tubes])
    walls = np.ascontiguousarray(np.vstack(faces))
    # Each step also pays for the rounding of V's own sum.
    leak += 2.0**-50 * (len(tables) + len(walls) + 1)
    return PackedTubes(layout, walls, terms, np.ascontiguousarray(tables), horizon, leak)


def pack_dynamics(model: MeanModel) -> Dynamics:
    """The mean is a factor with one vertex."""
    factors = [(np.arange(len(model.mean)), model.mean[None])]
    factors += [(spread.rows, spread.deviations) for spread in model.spreads]
    dynamics, moved = [], []
    for rows, vertices in factors:
        ends = np.zeros(vertices.shape[:2], dtype=np.int64)
        ends[:, -1], ends[-1, -1] = 1, 2
        dynamics.append(vertices.reshape(-1, vertices.shape[-1]))
        moved.append([np.tile(rows, len(vertices)), ends.ravel()])
    outer = np.array([model.outer.low, model.outer.high])
    return Dynamics(outer, np.ascontiguousarray(np.vstack(dynamics)), np.hstack(moved))


def _terms(tube: Tube) -> Floats:
    scalars = np.stack([tube.q_edges, tube.v_edges, 1 / tube.steps], axis=-1)
    columns = np.concatenate([tube.directions[:, :-1], tube.directions[:, 1:], scalars], axis=-1)
    return columns.reshape(-1, columns.shape[-1])


def _rest(tube: Tube) -> Floats:
    """Each deadline past the chain's end costs what its last term does, if that is a constant."""
    rest = np.ones(len(tube.plan.offsets))
    if tube.steps.size and not tube.directions[DEADLINE, -1].any():
        depths = tube.v_edges[DEADLINE, -1] / tube.steps[DEADLINE, -1]
        for face, table in enumerate(tube.tables[DEADLINE, -1]):
            rest[face] = np.interp(depths[face], np.arange(len(table)), table, left=1.0)
    return rest
