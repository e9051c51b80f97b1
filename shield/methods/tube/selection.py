"""Choosing the few plans that pay. A guess is enough: the risk is split over all candidates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.core.noise_source import as_gaussian
from shield.core.proof import Evidence
from shield.core.work import tracked
from shield.methods.tube.candidates import candidate_plans, narrowed
from shield.methods.tube.chains import follow
from shield.methods.tube.mean_model import MeanModel
from shield.methods.tube.noise_bounds import NoiseBounds
from shield.methods.tube.plans import Plan
from shield.methods.tube.tubes import DEADLINE

MOST_PLANS = 6
_LEAST_GAIN = 5e-4
_DOMAIN_POINTS, _START_POINTS = 768, 128
_STEPS, _FORECAST_STEPS, _DEADLINES = 60, 500, 10


def select(model: MeanModel, candidates: Sequence[Plan], noise: NoiseBounds) -> list[Plan]:
    """Greedily, the plans that add most on the domain and on the starts. At least one."""
    problem, rng = model.problem, np.random.default_rng(0)
    initial = problem.task.initial
    points = np.vstack(
        [
            problem.domain.sample(rng, _DOMAIN_POINTS),
            initial.sample(rng, _START_POINTS // 2),
            initial.sample_corners(rng, _START_POINTS // 2),
        ]
    )
    moments = noise.moments()
    losses = [_guess(model, plan, points, *moments) for plan in tracked(candidates, "trying plans")]
    # The second part ranks plans that certify nothing; the third rewards a start's last digits.
    merits = np.maximum(1 - np.array(losses), 0) + 0.01 / (1 + np.array(losses))
    merits[:, _DOMAIN_POINTS:] += 0.02 / (1 + np.array(losses)[:, _DOMAIN_POINTS:] / 0.005)
    weights = np.repeat([1 / _DOMAIN_POINTS, 1 / _START_POINTS], [_DOMAIN_POINTS, _START_POINTS])
    chosen: list[Plan] = []
    best = np.zeros(len(points))
    while len(chosen) < MOST_PLANS:
        gains = np.maximum(merits - best, 0) @ weights
        if chosen and gains.max() < _LEAST_GAIN:
            break
        chosen.append(candidates[gains.argmax()])
        best = np.maximum(best, merits[gains.argmax()])
    return chosen


def forecast(problem: Problem, evidence: Evidence) -> float:
    """1 if some plan looks good from the start box, 0 if none looks good anywhere."""
    if problem.task.horizon <= _STEPS or not problem.system.is_linear:
        return 1.0
    rng, law = np.random.default_rng(0), as_gaussian(evidence)
    noise = law.mean, law.covariance
    points = np.vstack(
        [problem.task.initial.sample_corners(rng, 32), problem.domain.sample(rng, 96)]
    )
    with np.errstate(all="ignore"):
        model = MeanModel(problem)
        plans = candidate_plans(model)
        plans.sort(key=lambda plan: np.fmin(_guess(model, plan, points, *noise), 1).mean())
        best = [*plans[:3], *narrowed(model, plans[0])[:3]] if plans else []
        losses = [_guess(model, plan, points, *noise, _FORECAST_STEPS) for plan in best]
    least = np.min([*losses, np.ones(len(points))], axis=0)
    return 1.0 if least[:32].max() < 0.5 else 1e-3 * float(least.min() < 0.5)


def _guess(
    model: MeanModel,
    plan: Plan,
    points: Floats,
    mean: Floats,
    covariance: Floats,
    steps: int = _STEPS,
) -> Floats:
    """The plan's chance of failure from each point if the noise were Gaussian, from a few terms."""
    horizon = model.problem.task.horizon
    chains = follow(model, plan, min(horizon, steps))
    directions, excesses = chains.directions[DEADLINE], chains.excesses[DEADLINE]
    length, before = len(excesses), directions[:-1]
    losses = np.full(len(points), np.inf)
    if length == 0 or (length < min(horizon, steps) and directions[-1].any()):
        return losses
    limits = plan.offsets - (excesses + model.push(before) + before @ mean).cumsum(axis=0)
    variances = ((before @ covariance) * before).sum(axis=-1).cumsum(axis=0)
    deviations = np.sqrt(np.maximum(variances, 1e-300))
    deadlines = np.unique(np.geomspace(1, length, _DEADLINES).round().astype(np.int64))
    weights = np.diff(deadlines, prepend=0)
    weights[-1] += horizon - length
    inside = (points @ plan.normals.T <= plan.offsets).all(axis=1)
    losses[inside] = 0.0
    for deadline, weight in zip(deadlines, weights, strict=True):
        beyond = points[inside] @ directions[deadline].T - limits[deadline - 1]
        losses[inside] += weight * ndtr(beyond / deviations[deadline - 1]).sum(axis=1)
    return np.where(np.isnan(losses), np.inf, losses)
