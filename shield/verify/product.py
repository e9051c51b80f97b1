"""Whether the models that parts were proven on cover the coupled plant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from safe_envs.model.noise import Noise
from safe_envs.model.problem import Part, Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.methods.compose.proofs import Product
from shield.verify.geometry import additive_box, sides

# Sums of matrices agree to this share of their magnitudes; proofs pad by ten times as much.
_SUMMING = 1e-12


def check(proof: Product) -> Iterator[str]:
    return check_parts(proof.problem, [proof.proofs[i].problem for i in proof.which], proof.which)


def check_parts(problem: Problem, models: Sequence[Problem], which: Sequence[int]) -> Iterator[str]:
    """`models[i]` is what part `i` was proven on; parts with one `which` share their proof."""
    task = problem.task
    is_boxed = isinstance(task.safe, Box) and isinstance(problem.system.inputs, Box)
    is_boxed = is_boxed and not (task.endless or problem.needs_observer)
    if task.goal or task.obstacles or not is_boxed or len(models) != len(problem.parts):
        yield "a product needs a safety task on boxes, and a proof for each part"
        return
    for index, (part, model) in enumerate(zip(problem.parts, models, strict=True)):
        is_shared = list(which).count(which[index]) > 1
        if not _has_own_task(problem, part, model):
            yield f"part {index} was proven for another horizon, safe set or inputs than its own"
        elif not _has_own_noise(problem.noise, list(part.states), model.noise, is_shared):
            yield f"part {index} was proven for noise that is not known to be its own"
        elif not _covers(problem, part, model):
            yield f"part {index}: its model and disturbance do not cover the coupled plant"


def _has_own_task(problem: Problem, part: Part, model: Problem) -> bool:
    pairs = (
        (model.task.convex.safe, problem.task.convex.safe, part.states),
        (model.system.inputs, problem.system.inputs, part.inputs),
    )
    return (
        model.task.horizon == problem.task.horizon
        and not model.task.goal
        and all(
            isinstance(own, Box) and np.array_equal(sides(own), np.take(sides(whole), axes, axis=1))
            for own, whole, axes in pairs
        )
    )


def _has_own_noise(whole: Noise, axes: list[int], own: Noise, is_shared: bool) -> bool:
    # Columns that agree in a sampler's few stored draws may still differ in their tails.
    is_known = not is_shared or whole.gaussian is not None or whole.logged is not None
    return is_known and own.matches(whole.select(axes))


def _covers(problem: Problem, part: Part, model: Problem) -> bool:
    """Whether, while all is safe, the true step less the model's lies in the model's disturbance.

    Each factor that moves the part's own entries is paired with one of the model's, vertex by
    vertex, so that the whole plant's vertices are never listed.
    """
    system, rows = problem.system, list(part.states)
    columns = [*rows, *(system.state_dimension + index for index in part.inputs), -1]
    limits = np.array(sides(system.inputs))
    applied = np.sort(np.vstack([limits, limits.astype(np.float32)]), axis=0)[[0, -1]]
    ranges = np.hstack([sides(problem.task.convex.safe), applied, np.ones((2, 1))])
    own = [factor.vertices for factor in model.system.factors]
    unpaired = [vertices - vertices[0] for vertices in own if np.ptp(vertices, axis=0).any()]
    constant = np.zeros((len(rows), ranges.shape[1]))
    constant[:, columns] -= sum(vertices[0] for vertices in own)
    sizes, residuals = np.abs(constant), []
    for factor in system.factors:
        vertices = factor.vertices[:, rows]
        sizes += np.abs(vertices).max(axis=0)
        constant += vertices[0]
        residuals.append(vertices - vertices[0])
        if unpaired and len(unpaired[0]) == len(vertices) and residuals[-1][..., columns].any():
            residuals[-1][..., columns] -= unpaired.pop(0)
    missed = system.split(system.gap)[1] @ np.abs(applied - limits).max(axis=0)
    low, high = (additive_box(problem) + np.outer([-1, 1], missed))[:, rows]
    for residual in (constant[None], *residuals):
        residual = np.where(np.abs(residual) <= _SUMMING * sizes, 0.0, residual)
        low, high = low - _largest(-residual, ranges), high + _largest(residual, ranges)
    if not isinstance(model.system.disturbance, Box):
        return False
    least, most = additive_box(model)
    magnitudes = np.abs(np.where(np.isfinite(ranges), ranges, 0.0)).max(axis=0)
    slack = _SUMMING * (sizes @ magnitudes + np.abs(least) + np.abs(most))
    return bool(((low >= least - slack) & (high <= most + slack)).all())


def _largest(matrices: Floats, ranges: Floats) -> Floats:
    """For each row, the most that `matrix @ z` can be, over the matrices and the box of `z`."""
    worst = np.where(matrices > 0, ranges[1], np.where(matrices < 0, ranges[0], 0.0))
    return np.asarray((matrices * worst).sum(axis=2).max(axis=0))
