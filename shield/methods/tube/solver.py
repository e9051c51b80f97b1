"""From a problem and its noise to a proof."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.errors import InputError, as_floats, as_probability
from safe_envs.support.limits import require_memory
from shield.core.noise_source import count_of
from shield.core.proof import Evidence
from shield.methods.tube.candidates import candidate_plans, narrowed, regions
from shield.methods.tube.chains import Chains, follow
from shield.methods.tube.mean_model import MeanModel
from shield.methods.tube.noise_bounds import RANKS, GaussianNoise, NoiseBounds, SampledNoise
from shield.methods.tube.plans import Plan, make_plan, read_plans
from shield.methods.tube.proof import TubeProof, refusal
from shield.methods.tube.selection import select
from shield.methods.tube.tubes import build_tube, noise_directions, table_cells

_LARGEST = 1e100
_ADVICE = "shorten the horizon, or use a safe set with fewer faces or fewer plans"


def solve(
    problem: Problem,
    evidence: Evidence,
    risk: float,
    *,
    plans: Any = None,
    require_work: Callable[[float], None] = lambda work: None,
) -> TubeProof:
    """Prove a safety task by backup plans, with no grid.

    Args:
        problem: A task with no goal and no obstacles.
        evidence: Noise samples of shape (N, n), or a Gaussian that is known exactly.
        risk: The chance allowed that the samples mislead. A Gaussian spends none.
        plans: Pairs `(u0, F)` to use beside the plans that are found, each for `u = u0 + F x`.
            They must be admissible on the whole safe set, and chosen without seeing the samples.
        require_work: Is told the work that is left, once that is known, and may refuse it.
    """
    if reason := refusal(problem):
        raise InputError(reason)
    own = read_plans(problem, plans)
    # An unstable candidate may overflow. Chains end before they take in such a step.
    with np.errstate(all="ignore"):
        model = MeanModel(problem)
        _require_moderate(model.reach, "the safe set and the dynamics")
        _require_room_to_follow(model)
        given = [make_plan(problem, *law, box) for law in own for box in regions(model)]
        candidates = candidate_plans(model)
        variants = {plan: narrowed(model, plan) for plan in candidates}
        every_plan = list(itertools.chain(given, candidates, *variants.values()))
        noise = _noise_bounds(problem, evidence, risk, every_plan)
        _require_moderate(noise.box.extent, "the noise")
        chosen = select(model, candidates, noise)
        if narrow := [variant for plan in chosen for variant in variants[plan]]:
            chosen = select(model, chosen + narrow, noise)
        chosen += given
        chains = _follow_all(model, chosen, noise)

        directions = [noise_directions(each) for each in chains]
        ends = np.cumsum([len(each) for each in directions])
        require_work(_tabulating_work(problem, int(ends[-1]), count_of(evidence)))
        sources = np.split(noise.measure(np.vstack(directions)), ends[:-1])
        cells = table_cells(max(each.excesses.shape[1] for each in chains))
        tubes = [
            build_tube(model, plan, chain, noise, source, cells)
            for plan, chain, source in zip(chosen, chains, sources, strict=True)
        ]
    return TubeProof(problem, noise.risk, noise.leak, tubes, noise.record())


def least_work(problem: Problem, samples: int) -> float:
    """To try some 30 plans, and to tabulate the first steps of one."""
    size, horizon = problem.system.state_dimension, problem.task.horizon
    faces = max(len(problem.task.convex.safe.halfspaces[1]), 2 * size)
    trying = 10 * min(horizon, 60) * faces * size * (size + 300)
    return trying + _tabulating_work(problem, 2 * faces * min(horizon, 10), samples)


def _tabulating_work(problem: Problem, terms: int, samples: int) -> float:
    """Each term gets a table, and every other one sorts the samples along a new direction."""
    return terms * (2.5e5 + samples * (4 + problem.system.state_dimension / 20))


def _noise_bounds(
    problem: Problem, evidence: Evidence, risk: float, plans: Sequence[Plan]
) -> NoiseBounds:
    size = problem.system.state_dimension
    if isinstance(evidence, Gaussian):
        if evidence.dimension != size:
            raise InputError(f"the noise has shape ({evidence.dimension},), expected ({size},)")
        return GaussianNoise(evidence)
    require_memory(24 * np.size(evidence), "sorting the noise samples", "use fewer samples")
    samples = as_floats(evidence, "the noise samples")
    if samples.ndim != 2 or samples.shape[1] != size or len(samples) == 0:
        raise InputError(f"the noise samples have shape {samples.shape}, expected (N, {size})")
    # The samples help to choose among the plans, so the risk must cover every one of them.
    directions = problem.task.horizon * sum(len(plan.offsets) for plan in plans)
    return SampledNoise(samples, as_probability(risk, "risk", closed=False), directions)


def _follow_all(model: MeanModel, plans: Sequence[Plan], noise: NoiseBounds) -> list[Chains]:
    problem = model.problem
    # With more steps left than this, the leak alone makes V zero.
    most = min(problem.task.horizon, math.ceil(1 / noise.leak))
    size, factors = problem.system.state_dimension, len(problem.system.factors)
    faces = sum(len(plan.offsets) for plan in plans)
    require_memory(8 * most * faces * (5 * size + 8 * factors), "the tubes' directions", _ADVICE)
    chains = [follow(model, plan, most) for plan in plans]
    cells = table_cells(max(each.excesses.shape[1] for each in chains))
    terms = sum(each.excesses.size for each in chains)
    require_memory(8 * terms * (2 * cells + RANKS + 10 * size), "the tubes' tables", _ADVICE)
    return chains


def _require_room_to_follow(model: MeanModel) -> None:
    """Trying a plan holds a short chain, and each face's direction at each vertex of a factor."""
    problem = model.problem
    safe, size = problem.task.convex.safe, problem.system.state_dimension
    faces = len(safe.halfspaces[1]) + len(problem.system.inputs.halfspaces[1]) + 2 * size
    corners = 0 if isinstance(safe, Box) else len(safe.vertices)
    vertices = max((len(spread.deviations) for spread in model.spreads), default=1)
    numbers = faces * (
        vertices * (4 * size + corners) + 300 * (size + 2 * len(problem.system.factors)) + 4000
    )
    advice = "use fewer parameters, or a safe set with fewer faces"
    require_memory(8 * numbers, "following the safe set's faces", advice)


def _require_moderate(magnitudes: Any, what: str) -> None:
    if not (magnitudes < _LARGEST).all():
        raise InputError(f"{what} must stay below {_LARGEST:g} in magnitude: change the units")
