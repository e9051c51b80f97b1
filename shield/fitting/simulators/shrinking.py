"""Which sides of a region to move in, so that a model fits better."""

from __future__ import annotations

import itertools

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.fitting.polynomials import Polynomials, Term, linear_terms
from shield.fitting.regions import core_of, joined
from shield.fitting.simulators.model import Model

_KEPT = 0.75  # Of the way from the core to a side, in one cut.
_DEPTHS = (1, 2, 4)
_LEAST = 0.05  # Of that way in the first region.
_FEWEST_POINTS = 400
_COSTS = {1: 1.0, 2: 1.5}  # By the sides that are cut, so that chance makes no region lopsided.
_USEFUL = 0.97  # A cut must leave at most this share of the error.


def core_for(model: Model) -> Box:
    """The task's core, and the input that comes nearest to holding its start still."""
    probe, region = model.probe, model.region
    inputs = np.arange(probe.size, region.dimension)
    centre = probe.with_parameters(region).centre.copy()
    centre[: probe.size] = probe.task.initial.centre
    moves = np.eye(len(centre))[inputs] * region.radius[inputs, None]
    drift, *pushed = model.polynomials(np.vstack([centre, centre + moves / 2])) / model.scale
    shares = np.linalg.lstsq(2 * (pushed - drift).T, -drift)[0].clip(-1, 1)
    holding = (centre + shares @ moves)[inputs]
    return joined(core_of(probe.task), Box(holding, holding))


def shrunk(model: Model, core: Box, first: Box, gain: float, straighten: bool) -> Box | None:
    """A region where the error should be `gain` times smaller, or as far towards one as the
    model's points can tell. None if no cut helps.

    With `straighten` the error is that of a linear model, since curvature costs margins too.
    """
    polynomials, region = model.polynomials, model.region
    terms = (
        [linear_terms(polynomials.factors)] * model.probe.size if straighten else polynomials.terms
    )
    error = _error(model, terms, region)
    wanted = error / gain
    while error > wanted:
        # A jump shows no gain until a cut is deep enough to leave it out.
        options = itertools.product(model.probe.can_cut, ((0,), (1,), (0, 1)), _DEPTHS)
        cuts = [
            (np.log(error / own) / _COSTS[len(sides)] / depth, own, box)
            for axis, sides, depth in options
            if (box := _cut(region, core, first, axis, sides, _KEPT**depth))
            and (own := _error(model, terms, box)) < _USEFUL ** (len(sides) * depth) * error
        ]
        if not cuts:
            break
        _, error, region = max(cuts, key=lambda cut: cut[0])
    return None if region is model.region else region


def _cut(
    region: Box, core: Box, first: Box, axis: int, sides: tuple[int, ...], kept: float
) -> Box | None:
    ends, inner, outer = (np.array([box.low, box.high]) for box in (region, core, first))
    for side in sides:
        way = kept * (ends[side, axis] - inner[side, axis])
        if abs(way) <= _LEAST * abs(outer[side, axis] - inner[side, axis]):
            return None
        ends[side, axis] = inner[side, axis] + way
    return Box(*ends)


def _error(model: Model, terms: list[list[Term]], region: Box) -> float:
    """Of a new fit to the model's points within `region`, as a norm that favours the worst."""
    is_within = region.contains(model.points[:, : region.dimension])
    if is_within.sum() < _FEWEST_POINTS:
        return np.inf
    points, changes = model.points[is_within], model.changes[is_within]
    fitted = Polynomials.least_squares(model.polynomials.factors, terms, points, changes)
    errors: Floats = (changes - fitted(points)) / model.scale
    return float(np.mean(errors**4) ** 0.25) + 1e-9
