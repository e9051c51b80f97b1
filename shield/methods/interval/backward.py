"""Which cells lie in the backward reachable set of which targets.

A state can reach the target T iff `A x + offset` lies in `T - B U`. That polytope has the same
face normals for every box T, so one set of half-spaces serves all pairs.
"""

from __future__ import annotations

import itertools

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.plants.system import System
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints, Ints32
from safe_envs.support.limits import require_memory
from shield.core.compiled import inner, kernel
from shield.core.method import Unsuited
from shield.core.work import in_parallel

_BLOCK = 64  # Neighbouring targets that one test rules out together; likewise blocks of those.
_PROBES = 200
_BYTES_PER_PAIR = 16


def face_normals(B: Floats, inputs: InputSet) -> Floats:
    """The outward normals of `T - B U`, for any box T."""
    from scipy.spatial import ConvexHull, QhullError

    axes = np.vstack([np.eye(len(B)), -np.eye(len(B))])
    reach = np.abs(B) @ inputs.bounding_box.radius
    moved = np.flatnonzero(reach)
    if len(moved) < 2:
        return axes
    scaled = -B[moved] / reach[moved, None]
    if isinstance(inputs, Box):
        summands = [np.array([column, -column]) for column in (scaled * inputs.radius).T]
    else:
        summands = [(inputs.vertices - inputs.centre) @ scaled.T]
    points = np.array(list(itertools.product((-1.0, 1.0), repeat=len(moved))))
    try:
        for summand in summands:
            hull = ConvexHull((points[:, None] + summand).reshape(-1, len(moved)))
            points = hull.points[hull.vertices]
    except QhullError:
        raise Unsuited(
            "the faces of the backward reachable sets are too nearly parallel to be found"
        ) from None
    faces = hull.equations[:, :-1]
    faces = faces[np.unique(faces.round(13), axis=0, return_index=True)[1]]
    faces = faces[np.count_nonzero(faces, axis=1) > 1]
    normals = np.zeros((len(faces), len(B)))
    normals[:, moved] = faces / reach[moved]
    return np.vstack([axes, normals])


def enabled_actions(
    system: System, nominal: Floats, low: Floats, high: Floats, targets: Floats
) -> tuple[Ints, Ints32]:
    """How many targets each cell can reach from all of its points, and those, cell after cell."""
    A, B, offset = system.split(nominal)
    normals = face_normals(B, system.inputs)
    require_memory(
        24 * len(normals) * (len(low) + len(targets)),
        "the backward reachable sets",
        "use fewer cells",
    )
    needed = _support(normals @ A, low, high) + normals @ offset
    offered = _support(normals, targets[:, 0], targets[:, 1]) + system.inputs.support(-normals @ B)
    blocks = np.maximum.reduceat(offered, np.arange(0, len(offered), _BLOCK))
    levels = offered, blocks, np.maximum.reduceat(blocks, np.arange(0, len(blocks), _BLOCK))

    def scan(cells: Floats, starts: Ints, found: Ints32) -> Ints:
        counts = np.zeros(len(cells), dtype=np.int64)
        in_parallel(
            lambda a, b: _scan(cells[a:b], levels, starts[a:b], counts[a:b], found),
            len(cells),
            1024,
        )
        return counts

    def count(cells: Floats) -> Ints:
        counts = scan(cells, np.zeros(len(cells), dtype=np.int64), np.empty(0, dtype=np.int32))
        pairs = counts.mean() * len(needed)
        require_memory(_BYTES_PER_PAIR * pairs, "the enabled actions", "use fewer cells")
        return counts

    # A few cells first, to refuse a hopeless size before the long scan.
    count(needed[np.random.default_rng(0).integers(len(needed), size=_PROBES)])
    counts = count(needed)
    found = np.empty(counts.sum(), dtype=np.int32)
    return scan(needed, np.cumsum(counts) - counts, found), found


def _support(directions: Floats, low: Floats, high: Floats) -> Floats:
    return high @ np.maximum(directions, 0).T + low @ np.minimum(directions, 0).T


@kernel
def _scan(
    needed: Floats, levels: tuple[Floats, ...], starts: Ints, counts: Ints, found: Ints32
) -> None:
    offered, blocks, groups = levels
    for cell in range(len(needed)):
        count = 0
        for group in range(len(groups)):
            if not _fits(needed, cell, groups, group):
                continue
            for block in range(group * _BLOCK, min((group + 1) * _BLOCK, len(blocks))):
                if not _fits(needed, cell, blocks, block):
                    continue
                for target in range(block * _BLOCK, min((block + 1) * _BLOCK, len(offered))):
                    if _fits(needed, cell, offered, target):
                        if len(found):
                            found[starts[cell] + count] = target
                        count += 1
        counts[cell] = count


@inner
def _fits(needed: Floats, cell: int, offered: Floats, target: int) -> bool:
    face = 0
    while face < needed.shape[1] and needed[cell, face] <= offered[target, face]:
        face += 1
    return bool(face == needed.shape[1])
