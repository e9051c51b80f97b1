"""Tubes and the plant, laid out flat for the kernels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.methods.tube.plant import Plant
from shield.methods.tube.tubes import DEADLINE, Tube


def pack_tubes(tubes: Sequence[Tube]) -> tuple[Ints, Floats, Floats, Floats]:
    """`(layout, faces, terms, tables)`."""
    sizes = np.array([(tube.steps.size, *tube.steps.shape[1:]) for tube in tubes], dtype=np.int64)
    firsts = sizes.cumsum(axis=0) - sizes
    layout = np.column_stack([firsts[:, 0], sizes[:, 1], firsts[:, 2], sizes[:, 2]])
    faces = [np.column_stack([tube.plan.normals, tube.plan.offsets, _rest(tube)]) for tube in tubes]
    terms = np.ascontiguousarray(np.vstack([_terms(tube) for tube in tubes]).T)
    tables = np.vstack([tube.tables.reshape(-1, tube.tables.shape[-1]) for tube in tubes])
    return layout, np.ascontiguousarray(np.vstack(faces)), terms, np.ascontiguousarray(tables)


def pack_plant(plant: Plant) -> tuple[Floats, Floats, Ints]:
    """`(outer, dynamics, moved)`. The mean is a factor with one vertex."""
    factors = [(np.arange(len(plant.mean)), plant.mean[None])]
    factors += [(spread.rows, spread.deviations) for spread in plant.spreads]
    dynamics, moved = [], []
    for rows, vertices in factors:
        ends = np.zeros(vertices.shape[:2], dtype=np.int64)
        ends[:, -1], ends[-1, -1] = 1, 2
        dynamics.append(vertices.reshape(-1, vertices.shape[-1]))
        moved.append([np.tile(rows, len(vertices)), ends.ravel()])
    outer = np.array([plant.outer.low, plant.outer.high])
    return outer, np.ascontiguousarray(np.vstack(dynamics)), np.hstack(moved)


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
