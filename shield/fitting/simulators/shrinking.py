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
_JUMP = 0.4
_FEWEST_POINTS = 400
_SIDES, _PREFERENCES = ((0,), (1,), (0, 1)), (1.0, 1.0, 0.8)
_USEFUL = 0.03  # The least fall in the logarithm of the error, for one cut of one side.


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
        cuts = []
        for axis, depth in itertools.product(model.probe.can_cut, _DEPTHS):
            boxes = [_cut(region, core, first, axis, sides, _KEPT**depth) for sides in _SIDES]
            errors = [_error(model, terms, box) if box else np.inf for box in boxes]
            gains = np.log(error) - np.log(errors)
            # One side alone must do nearly as well as both, or chance would make a region lopsided.
            at = int(np.argmax(gains * _PREFERENCES))
            if (box := boxes[at]) and (rate := gains[at] / len(_SIDES[at]) / depth) > _USEFUL:
                cuts.append((rate, errors[at], box))
        if not cuts:
            break
        before, (_, error, region) = error, max(cuts, key=lambda cut: cut[0])
        if error < _JUMP * before:  # The terms were chosen for a jump that is now left out.
            break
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
