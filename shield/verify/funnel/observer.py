"""Whether the stored bounds on an observer's error hold, and the check makes room for them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.verify.funnel.statement import Statement


def check_estimates(statement: Statement, rung: int, risk: float, margins: Floats) -> Iterator[str]:
    """`margins`, (ages, side, n), are what the noise and the bounded pushes do to `x - x̂`."""
    funnel, sensor, n = statement.funnel, statement.problem.readout, statement.n
    assert sensor
    start, stored = statement.problem.task.initial, funnel.estimate_errors[rung]
    gain = sensor.first_gain(start)
    quantile = max(norm.isf(risk), 0.0) if sensor.is_noisy else 0.0
    misread = np.abs(gain) @ (sensor.error.radius + quantile * sensor.noise.deviation)
    first = np.abs(np.eye(n) - gain @ sensor.C) @ start.radius + misread
    ranges = -statement.region.support(-funnel.matrix), statement.region.support(funnel.matrix)
    pushes = statement.channels * statement.errors(*ranges, statement.rounding)
    answers = statement.answers[:, -n:]
    needed = np.zeros((len(answers) + 2, n))
    needed[1:-1] = np.abs(answers @ pushes).sum(axis=2).cumsum(axis=0)
    needed[-1] = needed[-2] + statement.older(np.abs(pushes).sum(axis=1))[-n:]
    needed[:-2] += np.abs(answers[..., n:]) @ first
    needed[-2:] += statement.older(np.append(0 * first, first))[-n:]
    needed = needed[: len(margins)] + margins.max(axis=1)
    # The clock stops at the last step, whose line must then hold for ever.
    last = min(len(stored), statement.problem.task.horizon) - 1
    for age, axis in np.argwhere(~(needed <= stored[np.minimum(range(len(needed)), last)]))[:1]:
        yield f"rung {rung}, step {age}: the estimate of state {axis} may err by more than allowed"
    if statement.record["start_rung"] >= 0:
        reach = np.abs(gain @ sensor.C) @ start.radius + misread
        yield from _check_first_estimates(
            statement, Box(start.centre - reach, start.centre + reach)
        )


def _check_first_estimates(statement: Statement, estimates: Box) -> Iterator[str]:
    boxes, task = statement.record["starts"]["boxes"], statement.problem.task
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    if not Box(low, high).contains_boxes(estimates.low, estimates.high):
        yield "the stored boxes leave out some first estimates"
    errors = statement.funnel.estimate_errors[-1, 0]
    low, high = (low - errors)[None], (high + errors)[None]
    if not (task.is_safe(low, high)[0] and (task.hold_from != 0 or task.is_goal(low, high)[0])):
        yield "a first estimate may stand for a state that has failed"


def check_estimate_response(statement: Statement) -> Iterator[str]:
    if statement.problem.sensor is None:
        return
    funnel, lags = statement.funnel, statement.record["longest"] + 1
    needed = statement.with_norm(statement.answers[:lags] @ statement.loop.start)
    if not (needed <= funnel.estimate_response[:lags] + 1e-12 * needed.max(axis=0)).all():
        yield "plans make too little room for the error of the estimate that they begin at"
    memory = statement.record["observer_memory"]
    answers = np.abs(statement.answers[: len(memory), -statement.n :] @ statement.channels)
    if len(answers) < len(memory) or not ((memory >= 0) & (memory <= answers)).all():
        yield "a small error of the model takes more off the estimate's error than it adds to it"
    if not (np.diff(funnel.estimate_errors, axis=0) >= 0).all():
        yield "the estimate's errors fall from one rung to the next"
