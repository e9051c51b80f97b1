"""Finite sets of inputs to search over, and of states to average over."""

from __future__ import annotations

import itertools

import numpy as np

from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints


def input_lattice(inputs: InputSet, most: int) -> Floats:
    """About `most` admissible inputs or fewer, evenly spread, with the extreme ones if they fit."""
    if isinstance(inputs, Choices) and len(inputs.points) <= most:
        return np.array(inputs.points)
    box = inputs.bounding_box
    free = max(int((box.low < box.high).sum()), 1)
    per_axis = int(most ** (1 / free) + 1e-9)
    if per_axis >= 2:
        axes = [
            np.unique(np.linspace(*ends, per_axis)) for ends in zip(box.low, box.high, strict=True)
        ]
        points = np.array(list(itertools.product(*axes)))
    else:
        corners = box.sample_corners(np.random.default_rng(0), max(most - 3, 0))
        points = np.vstack([box.low, box.centre, box.high, corners])
    if not isinstance(inputs, Box):
        points = np.vstack([inputs.nearest(points), inputs.extreme_points[:most]])
        points = points[inputs.contains(points)]
    return np.ascontiguousarray(np.unique(points, axis=0))


def spread_over(domain: Box, most: int) -> tuple[Floats, Ints]:
    """Seeded points over the domain, one in each slice of each axis, at step 0."""
    count, rng = min(most, 2**22 // domain.dimension), np.random.default_rng(0)
    slices = rng.permuted(np.tile(np.arange(count)[:, None], domain.dimension), axis=0)
    shares = (slices + rng.random(slices.shape)) / count
    return domain.low + 2 * domain.radius * shares, np.zeros(count, dtype=np.int64)
