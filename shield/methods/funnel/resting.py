"""Balls about equilibria in which a plan may end, because its gain keeps the task from there."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.regulator import spaced_responses
from shield.methods.funnel.check import HIGH, LOW, NO_FREE_RESTS, FreeRests, Funnel
from shield.methods.funnel.model import ErrorModel
from shield.methods.funnel.responses import PADDING, Responses
from shield.methods.funnel.rows import Rows


def resting_norm(model: ErrorModel, responses: Responses) -> Floats:
    """`T` for a norm `|T e|` whose ball is about as large as the rows' limits allow at all lags.

    It is on the loop's state, and upper triangular: its first block is the norm where `ε` is 0.
    """
    loop, size = responses.loop, len(model.regulator.scale)
    rows, scale, n = loop.rows[:size] / model.regulator.scale[:, None], loop.scale, len(loop.scale)
    points = spaced_responses(rows, loop.step, len(responses.lags))[0].reshape(-1, n) * scale
    weights = np.full(len(points), 1 / len(points))
    for _ in range(8):
        shape = (points.T * weights) @ points
        shape += 1e-9 * np.trace(shape) * np.eye(n)
        weights *= np.einsum("in,in->i", points @ np.linalg.inv(shape), points) / n
    return np.ascontiguousarray(np.linalg.cholesky(shape).T / scale)


def _lasting_responses(
    model: ErrorModel, responses: Responses, norm: Floats
) -> tuple[Floats, Floats, Floats, Floats] | None:
    """`H` and `a`; the model's error at rest for each unit of a row's size, and at a size of 0.

    None if that error feeds on itself without bound.
    """
    weights, whole, own = model.weights, responses.whole, slice(len(model.rows.matrix))
    gains = np.zeros(weights.shape[::-1])
    for channel, direction in enumerate(responses.loop.channels.T):
        gains[:, channel] = PADDING * whole.sums(direction[:, None])[-1, own]
    rounding = np.zeros(len(weights))
    if model.choices.size:
        rounding[-len(model.rounding) :] = model.rounding
    loop = weights @ gains
    if len(loop) and not np.abs(np.linalg.eigvals(loop)).max() < 0.999:
        return None
    settled = PADDING * np.linalg.solve(np.eye(len(loop)) - loop, weights)
    inverse = np.linalg.inv(norm)
    reach = np.linalg.norm(whole.lags[:, own] @ inverse, axis=2).max(axis=0)
    reach = PADDING * (reach + whole.beyond(np.linalg.norm(inverse, axis=1))[own])
    return gains, reach, settled, PADDING * rounding + settled @ (PADDING * gains @ rounding)


def free_rests(model: ErrorModel, responses: Responses, norm: Floats) -> FreeRests:
    """Only hazards need them: no table of balls could keep clear of every layout."""
    task = model.problem.task
    lasting = task.hazards and not task.ends_at_goal and _lasting_responses(model, responses, norm)
    if not lasting:
        return NO_FREE_RESTS
    growth, settled = (
        np.ascontiguousarray(np.column_stack(each)) for each in (lasting[:2], lasting[2:])
    )
    return FreeRests(growth, np.maximum(settled, 0.0), np.array(model.drift_allowed))


def resting_balls(
    model: ErrorModel, responses: Responses, norm: Floats, margins: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """The radius about each point, and the model's error within it, at each rung's `margins`."""
    rows, weights, n = model.rows, model.weights, len(model.A)
    radii = np.full((len(margins), len(points)), -1.0)
    errors = np.zeros((*radii.shape, len(weights)))
    if (lasting := _lasting_responses(model, responses, norm)) is None:
        return radii, errors
    gains, reach, settled, floor = lasting
    values = points @ rows.matrix.T
    drift = points @ model.nominal[:, :-1].T + model.nominal[:, -1] - points[:, :n]
    is_still = (np.abs(drift) <= model.drift_allowed).all(axis=1)
    # Everything is affine in the radius: a part that is there at 0, and a rate.
    error_rate = settled @ reach
    for rung, margin in enumerate(margins):
        away = values - rows.origin
        error = np.maximum(away + margin[HIGH], margin[LOW] - away) @ settled.T
        error += floor
        low, high = values - margin[LOW] - error @ gains.T, values + margin[HIGH] + error @ gains.T
        rate = reach + gains @ error_rate
        radius = clearance(rows, low, high, rate)
        if len(goals := goals_of(model)):
            radius = np.minimum(radius, depth_in(goals, low[:, :n], high[:, :n], rate[:n]))
        radii[rung] = np.where(is_still & (radius > 0), radius / PADDING, -1.0)
        errors[rung] = error + np.maximum(radii[rung], 0.0)[:, None] * error_rate
    return radii, errors


def goals_of(model: ErrorModel) -> Floats:
    goals = [[goal.low, goal.high] for goal in model.problem.task.convex.goal]
    return np.array(goals, dtype=np.float64).reshape(-1, 2, len(model.nominal))


def clearance(rows: Rows | Funnel, low: Floats, high: Floats, rate: Floats) -> Floats:
    """How far each line of row ranges may widen at `rate`, within limits and clear of obstacles.

    A row whose rate is NaN does not count.
    """
    room = np.minimum(low - rows.limits[LOW], rows.limits[HIGH] - high)
    found = _times(room, rate).min(axis=1)
    if len(rows.obstacles) > 1:
        if (np.diff(rows.obstacles) == 0).any():
            return np.full(len(low), -np.inf)
        row, side = rows.faces.T
        chunk = 2**20 // len(row) + 1
        for first in range(0, len(low), chunk):
            span = slice(first, first + chunk)
            beyond = np.where(
                side == HIGH, low[span, row] - rows.face_limits, rows.face_limits - high[span, row]
            )
            each = np.maximum.reduceat(_times(beyond, rate[row]), rows.obstacles[:-1], axis=1)
            found[span] = np.minimum(found[span], each.min(axis=1))
    return np.asarray(found)


def depth_in(goals: Floats, low: Floats, high: Floats, rate: Floats) -> Floats:
    """How far each box may widen at `rate` and stay within one goal."""
    rooms = (np.minimum(low - goal[LOW], goal[HIGH] - high) for goal in goals)
    return np.asarray(np.max([_times(room, rate).min(axis=1) for room in rooms], axis=0))


def _times(room: Floats, rate: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(
            rate > 0, room / rate, np.where((room >= 0) | np.isnan(rate), np.inf, -np.inf)
        )
