"""A plant as a box of parameters, and the plant that a smaller box leaves."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safe_envs.model.plants.linear import LinearPlant
from safe_envs.model.plants.narrowing import Range
from safe_envs.model.plants.plant import Plant
from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import Factor, Parameter
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError

_MOST_DIRECTIONS = 6  # In which vertices may differ: the cut hull has some 2^d of its own.
_FLAT = 1e-13  # As a share of an entry. Proofs pad successors by more.


def parameters_of(plant: Plant) -> list[Parameter]:
    return list(plant.parameters)


def current_ranges(system: System) -> dict[str, Range]:
    """Of the parameters, by the names that narrowing gives them."""
    if system.narrowing:
        return system.narrowing.after
    return {p.name: (p.low, p.high) for p in parameters_of(with_parameters(system.plant))}


def with_parameters(plant: Plant) -> Plant:
    """The plant itself or, for bare vertices, one whose parameters are some of their entries."""
    if not any(len(factor.vertices) > 1 and not factor.parameters for factor in plant.factors):
        return plant
    from scipy.linalg import qr

    assert isinstance(plant, LinearPlant)
    vertices = plant.vertices
    flat, states = vertices.reshape(len(vertices), -1), vertices.shape[1]
    size = np.maximum(abs(flat).max(axis=0), 1e-300)
    triangle, order = qr((flat - flat[0]) / size, mode="r", pivoting=True)
    rank = int((abs(np.diag(triangle)) > _FLAT).sum())
    if rank > _MOST_DIRECTIONS:
        raise InputError(
            f"the vertices differ in {rank} independent ways, and narrowing takes up to "
            f"{_MOST_DIRECTIONS}: name the parameters, with System.from_parameters or formulas"
        )
    effects = np.empty((rank, flat.shape[1]))
    effects[:, order] = np.linalg.solve(triangle[:rank, :rank], triangle[:rank])
    effects *= size / size[order[:rank], None]
    factors = [Factor(vertices[:1])]
    for entry, effect in sorted(zip(order.tolist(), effects, strict=False), key=lambda e: e[0]):
        low, high = float(flat[:, entry].min()), float(flat[:, entry].max())
        own = Parameter(_entry_name(entry, states, vertices.shape[2]), low, high, (low + high) / 2)
        ends = np.outer([low - flat[0, entry], high - flat[0, entry]], effect)
        factors.append(Factor(ends.reshape(2, states, -1), (own,)))
    return replace(plant, factors=tuple(factors))


def _entry_name(entry: int, states: int, columns: int) -> str:
    row, column = divmod(entry, columns)
    if column == columns - 1:
        return f"offset[{row}]"
    return f"A[{row}, {column}]" if column < states else f"B[{row}, {column - states}]"


def point_of(plant: Plant, values: Floats) -> Floats:
    """The plant's point for its parameters' values. A factor with none has one vertex."""
    left = iter(values.tolist())
    own = [[next(left) for _ in factor.parameters] or [1.0] for factor in plant.factors]
    return np.array(list(itertools.chain(*own)))


def restricted(plant: Plant, box: Box) -> Plant:
    """A plant with parameters, on ranges within its own."""
    pairs = zip(parameters_of(plant), box.low.tolist(), box.high.tolist(), strict=True)
    parameters = [
        p if (p.low, p.high) == (low, high) else replace(p, low=low, high=high, nominal=middle)
        for p, low, high in pairs
        for middle in [low / 2 + high / 2]
    ]
    return plant if parameters == parameters_of(plant) else plant.restricted(parameters)


def cut_hull(plant: LinearPlant, named: Plant, box: Box) -> LinearPlant | None:
    """The part of the hull whose entries, as `with_parameters` names them, are in `box`."""
    parameters, vertices = parameters_of(named), plant.vertices
    whole = ranges_of(parameters)
    if box.contains_boxes(whole.low, whole.high):
        return plant
    flat = vertices.reshape(len(vertices), -1)
    names = [_entry_name(entry, *vertices.shape[1:]) for entry in range(flat.shape[1])]
    points = flat[:, [names.index(each.name) for each in parameters]]
    corners = box.vertices
    if box.dimension > 1:
        scaled = _cut((points - whole.centre) / whole.radius, box, whole)
        if scaled is None:
            return None
        corners = box.centre + box.radius * scaled
    matrices = named.coefficients(np.array([point_of(named, corner) for corner in corners]))
    return replace(plant, factors=(Factor(matrices),))


def _cut(points: Floats, box: Box, whole: Box) -> Floats | None:
    """In units of `box`, the corners of what it shares with a hull that is in units of `whole`."""
    from scipy.optimize import linprog
    from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

    unit = np.eye(box.dimension)
    try:
        faces = np.unique(ConvexHull(points).equations.round(12), axis=0)
        shift, ratio = (box.centre - whole.centre) / whole.radius, box.radius / whole.radius
        normals = np.vstack([faces[:, :-1] * ratio, unit, -unit])
        offsets = np.append(1e-9 - faces[:, -1] - faces[:, :-1] @ shift, np.ones(2 * len(unit)))
        lengths = np.linalg.norm(normals, axis=1)
        ball = linprog(
            np.append(0 * shift, -1), np.c_[normals, lengths], offsets, bounds=(None, None)
        ).x
        if ball[-1] < -1e-6:
            return None
        corners = HalfspaceIntersection(np.c_[normals, -offsets], ball[:-1]).intersections
    except QhullError:
        return Box(-unit.sum(axis=0), unit.sum(axis=0)).vertices
    return np.asarray(np.unique((ball[:-1] + (corners - ball[:-1]) * (1 + 1e-6)).round(12), axis=0))


def ranges_of(parameters: Sequence[Parameter]) -> Box:
    return Box([each.low for each in parameters], [each.high for each in parameters])
