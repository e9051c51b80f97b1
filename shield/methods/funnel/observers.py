"""Choosing an observer's gain, and bounding the error of its estimates."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.special import ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.core.observer import ModelError, Observer
from shield.core.proof import ROUNDING
from shield.methods.funnel.check import Funnel
from shield.methods.funnel.model import ErrorModel
from shield.methods.funnel.responses import PADDING, Responses

_TYPICAL_QUANTILE = 6.0
_SETTLED = 0.02  # Later ages share one bound, once each is within this share of it.
_MOST_AGES = 512
_FORGOTTEN, _MOST_STEPS_BACK = 0.03, 64


def kalman_gain(model: ErrorModel, noise: Gaussian, log_weights: Floats) -> Floats:
    """For pushes and errors of about the problem's sizes, times a weight for each state and each
    reading. Any gain is sound."""
    problem, sensor, n = model.problem, model.problem.readout, len(model.A)
    assert sensor
    scale, units = problem.domain.radius, problem.reading_domain.radius
    weights = np.exp(log_weights / 2)
    sizes = problem.system.disturbance.bounding_box.radius + 1e-4 * scale
    sizes = sizes + 0.02 * np.abs(sensor.unread(problem.task.initial)) @ problem.task.initial.radius
    errors = model.channels * model.largest_errors
    if not (sensor.is_noisy or sensor.error.radius.any()):
        # Exact readings can show a push in full, if its direction is left as it is.
        sizes = problem.system.disturbance.bounding_box.radius + 1e-3 * sizes * weights[:n]
        weights = np.ones(len(weights))
    pushes = np.hstack([_TYPICAL_QUANTILE * noise.factor, model.pushes, errors, np.diag(sizes)])
    pushes *= (weights[:n] / scale)[:, None]
    misreadings = np.hstack(
        [_TYPICAL_QUANTILE * sensor.noise.factor, np.diag(sensor.error.radius + 1e-6 * units)]
    )
    misreadings *= (weights[n:] / units)[:, None]
    C, R = sensor.C * scale / units[:, None], misreadings @ misreadings.T
    # The Riccati equation, by doubling.
    power, seen, spread = model.regulator.A.T, C.T @ dgesv(R, C)[2], pushes @ pushes.T
    for _ in range(16):
        solved = dgesv(np.eye(n) + seen @ spread, np.hstack([power, seen]))[2]
        spread = spread + power.T @ spread @ solved[:, :n]
        seen, power = seen + power @ solved[:, n:] @ power.T, power @ solved[:, :n]
        if not 1e-5 < np.abs(power).max() < 1e8:
            break
    gain = dgesv(C @ spread @ C.T + R, C @ spread)[2].T
    return np.ascontiguousarray(np.nan_to_num(scale[:, None] * gain / units))


def unobserved_states(model: ErrorModel) -> list[str]:
    """The states in a motion that shows in no reading and does not die out."""
    problem, sensor, A = model.problem, model.problem.readout, model.regulator.A
    assert sensor
    C, rate = sensor.C * problem.domain.radius, A - np.eye(len(A))
    C, rate = C / np.linalg.norm(C, axis=1)[:, None], rate / (np.linalg.norm(rate, 2) + 1e-300)
    hidden = _null_space(C)
    for _ in range(len(A)):
        # Keep the part that a step does not move out of the subspace.
        if hidden.size:
            hidden = hidden @ _null_space(rate @ hidden - hidden @ (hidden.T @ rate @ hidden))
    lasting = hidden @ np.linalg.matrix_power(hidden.T @ A @ hidden / _growth(A, hidden), 2**20)
    is_lost = np.abs(lasting).max(axis=1, initial=0.0) > 1e-6 * max(
        np.abs(lasting).max(initial=0), 1
    )
    return [name for name, lost in zip(problem.state_names, is_lost, strict=True) if lost]


def _growth(A: Floats, basis: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(basis.T @ A @ basis)).max(initial=1.0))


def _null_space(matrix: Floats) -> Floats:
    _, sizes, right = np.linalg.svd(matrix)
    return right[(sizes > 1e-9).sum() :].T


def first_errors(problem: Problem, risks: Floats) -> tuple[Floats, Floats]:
    """For each risk of one claim: how far the first estimate can be from the state, and from the
    start box's centre."""
    sensor, start = problem.readout, problem.task.initial
    assert sensor
    gain = sensor.first_gain(start)
    quantiles = np.maximum(-ndtri(risks), 0.0) if sensor.is_noisy else np.zeros_like(risks)
    misread = sensor.error.radius + np.outer(quantiles, sensor.noise.deviation)
    sizes = np.abs(sensor.C) @ problem.domain.extent + np.abs(sensor.offset)
    misread = PADDING * (misread + ROUNDING * sizes) @ np.abs(gain).T
    unread = np.abs(sensor.unread(start)) @ start.radius + ROUNDING * start.extent
    return PADDING * unread + misread, np.abs(gain @ sensor.C) @ start.radius + misread


def estimated_start(problem: Problem, risk: float) -> Box:
    """Holds what a first plan begins at, on the event with this risk for each claim."""
    if problem.sensor is None:
        return problem.task.initial
    reach, centre = first_errors(problem, np.array([risk]))[1][0], problem.task.initial.centre
    return Box(centre - reach, centre + reach)


def estimate_errors(
    model: ErrorModel, responses: Responses, margins: Floats, risks: Floats
) -> Floats:
    """(rungs, ages, n): bounds on `|ε|` by the step, of which the last stands for all later ones.

    `margins` are those of the axes of `ε`. They lack only the start and the model's error, which
    is bounded over the whole region.
    """
    whole, loop, n = responses.whole, responses.loop, len(model.A)
    errors = (
        margins.max(axis=2) + PADDING * whole.sums(loop.channels * model.largest_errors)[:, -n:]
    )
    for own, first in zip(errors, first_errors(model.problem, risks)[0], strict=True):
        own[:-2] += PADDING * np.abs(whole.lags[:, -n:, n:]) @ first
        own[-2:] += PADDING * whole.beyond(np.tile(first, 2))[-n:]
    final = errors[-1, -1]
    is_settled = (errors[-1] - final <= _SETTLED * final).all(axis=1)
    is_settled &= (errors[-1] >= 0.5 * final).all(axis=1)
    last = np.flatnonzero(~is_settled).max(initial=0) + 1
    last = min(last, model.problem.task.horizon - 1, _MOST_AGES, errors.shape[1] - 1)
    return np.concatenate([errors[:, :last], errors[:, last:].max(axis=1, keepdims=True)], axis=1)


def error_memory(model: ErrorModel, responses: Responses) -> Floats:
    """`ModelError.memory`: the answers of `ε` to the channels, rounded down, while they matter."""
    each = np.abs(responses.whole.lags[:, -len(model.A) :] @ responses.loop.channels)
    each = np.maximum(each / PADDING - 1e-9 * each.max(axis=0), 0.0)
    older = (each @ model.largest_errors)[::-1].cumsum(axis=0)[::-1]
    count = int((older > _FORGOTTEN * older[0]).any(axis=1).sum())
    return each[: min(count, _MOST_STEPS_BACK)].copy()


def observer_of(
    problem: Problem, funnel: Funnel, gain: Floats, memory: Floats, risk: float
) -> Observer:
    """The observer that goes with these tables, whose top rung has this `risk`."""
    sensor, start, n = problem.readout, problem.task.initial, len(gain)
    assert sensor
    errors, region = funnel.estimate_errors[-1], Box(*funnel.limits[:, : funnel.matrix.shape[1]])
    furthest = np.maximum(
        region.support(funnel.matrix) - funnel.origin,
        region.support(-funnel.matrix) + funnel.origin,
    )
    largest = funnel.weights @ furthest
    # The innovation is `C (A ε + w) + v`. The tables of a plan's first step bound `w`.
    channels = funnel.error_response[:n, funnel.error_response.shape[1] - len(funnel.weights) :]
    pushes = funnel.margins[-1, 1, :, :n].max(axis=0)
    if channels.shape[1] == len(funnel.weights):
        pushes = pushes + channels @ largest
    quantile = -ndtri(max(risk, 1e-300) / (8 * len(sensor.C) * problem.task.horizon))
    before = np.vstack([errors[:1], errors])
    reach = before @ np.abs(sensor.C @ funnel.nominal[:, :n]).T + np.abs(sensor.C) @ pushes
    reach += sensor.error.radius + quantile * sensor.noise.deviation
    arrays = sensor.C, sensor.offset, gain, sensor.first_gain(start), start.centre, errors, reach
    model_error = ModelError(funnel.matrix, funnel.origin, funnel.weights, largest, memory)
    copies = tuple(np.array(each, order="C") for each in arrays)
    return Observer._make((funnel.nominal, *copies, risk, model_error))
