"""Re-check that a linear cover holds its formula plant.

The errors are enclosed again in other arithmetic than built the cover. The derivatives are shared,
so true steps are also compared, at sampled points, with the linear plant that was proven.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from safe_envs.model.matching import difference
from safe_envs.model.plants.calculus import tightened
from safe_envs.model.plants.linear_cover import LinearCover
from safe_envs.model.plants.tape import Tape
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.core.enclosure import Program, applied_inputs, enclose_boxes
from shield.methods.compose.covered import Covered, covered_problem
from shield.verify.geometry import sides

_SAMPLES = 2000


def check(proof: Covered) -> Iterator[str]:
    if what := difference(covered_problem(proof.problem, proof.cover), proof.inner.problem):
        yield f"the proof is not about the linear cover: they differ in their {what}"
    yield from check_cover(proof.problem, proof.cover, proof.inner.problem)


def check_cover(problem: Problem, cover: LinearCover, linear: Problem) -> Iterator[str]:
    plant: Any = problem.system.plant
    ranges = [[[p.low, p.high] for p in each] for each in (cover.parameters, plant.parameters)]
    if cover.tape != plant.tape or ranges[0] != ranges[1]:
        yield "the linear cover is of other formulas or parameters"
        return
    (low, high), inputs = sides(linear.task.convex.safe), applied_inputs(problem)
    # Covers of version 2 end at the choices themselves. Their errors are checked up to the casts.
    own = problem.system.inputs.bounding_box if problem.is_discrete else inputs
    # The sides of a polytope come from a solver.
    slack = 1e-12 * (high - low)
    needed = np.append(low + slack, own.low), np.append(high - slack, own.high)
    if not cover.region.contains_boxes(*needed) or not cover.region.contains(cover.origin):
        yield "the linear cover's region leaves out safe states, inputs or its origin"
    if any(
        cover.region.low[a] < lo or cover.region.high[a] > hi
        for a, lo, hi in problem.system.periods
    ):
        yield "the linear cover's region crosses a periodic axis's seam"
    limits = np.vstack([np.column_stack([cover.region.low, cover.region.high]), *ranges[0]])
    held = limits[len(low) : len(cover.origin)]
    held[:] = np.c_[np.minimum(held[:, 0], inputs.low), np.maximum(held[:, 1], inputs.high)]
    *errors, whole = (
        _largest(cover, limits, column, tape) for column, tape in enumerate(cover.residuals())
    )
    holds = np.where(cover.rough, whole <= cover.radius[:, -1], (errors <= cover.radius.T).all(0))
    for row in np.flatnonzero(~holds | np.isnan(whole)):
        yield f"formula {row} may be further from its linear cover than the stored radius"
    yield from _check_samples(problem, linear)


def _largest(cover: LinearCover, limits: Floats, column: int, tape: Tape) -> Floats:
    """The largest magnitude of each residual; along a leg, of its mean from the origin."""
    counts = cover.pieces[column].tolist()
    cuts = [np.linspace(a, b, count + 1) for (a, b), count in zip(limits, counts, strict=True)]
    half = counts[column] // 2 if column < len(cover.origin) else 0
    if half:
        (low, high), origin, counts[column] = limits[column], cover.origin[column], 2 * half
        cuts[column] = np.append(
            np.linspace(low, origin, half + 1), np.linspace(origin, high, half + 1)[1:]
        )
    index = np.indices(counts).reshape(len(counts), -1)
    boxes = np.array([[own[at], own[at + 1]] for own, at in zip(cuts, index, strict=True)])
    found = enclose_boxes(Program.of(tightened(tape)), boxes.transpose(2, 1, 0).copy())
    if half:
        along = np.moveaxis(found.reshape(*counts, *found.shape[1:]), column, 0)
        legs = along[half - 1 :: -1], along[half:]
        found = np.array([leg[:stop].mean(axis=0) for leg in legs for stop in range(1, half + 1)])
    return np.asarray(np.abs(found).reshape(-1, found.shape[-1]).max(axis=0))


def _check_samples(problem: Problem, linear: Problem) -> Iterator[str]:
    system, rng = problem.system, np.random.default_rng(0)
    states, inputs = linear.domain.sample(rng, _SAMPLES), system.inputs.sample(rng, _SAMPLES)
    states[::2] = linear.domain.sample_corners(rng, _SAMPLES // 2)
    points = np.vstack([system.sample_points(rng, _SAMPLES // 2, each) for each in (True, False)])
    moved = system.plant.step(states, inputs, system.plant.coefficients(points))
    low, high = linear.system.plant.enclose((states, states), (inputs, inputs))
    for row in np.flatnonzero(~((low <= moved) & (moved <= high)).all(axis=1))[:1]:
        yield f"the step from {states[row]} under {inputs[row]} lies outside the linear cover"
