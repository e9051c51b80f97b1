"""The linear system of a plan's error, from the equations of the plant and of the observer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.core.proof import Record


class Loop(NamedTuple):
    """On `x - z` and then, with an observer, `x - x̂`. Beside the funnel's rows it has the axes of
    the second. Each matrix from `plant` on says how something enters it."""

    rows: Floats
    step: Floats
    scale: Floats
    plant: Floats  # A push on the plant.
    known: Floats  # One that the observer knows of, or an error in the plan.
    estimate: Floats  # A move of the estimate alone.
    start: Floats  # The estimate's error, when a plan is made.


def loop_of(problem: Problem, record: Record) -> Loop:
    nominal, matrix, gain = (record["funnel"][name] for name in ("nominal", "matrix", "gain"))
    n, scale, sensor = len(nominal), problem.domain.radius, problem.readout
    A, B, identity = nominal[:, :n], nominal[:, n:-1], np.eye(n)
    if sensor is None:
        rows, none = matrix @ np.vstack([identity, gain]), identity[:, :0]
        return Loop(rows, A + B @ gain, scale, identity, identity, none, none)
    # The state, the estimate and the input, less the plan's, as functions of the loop's state.
    state, missed = np.split(np.eye(2 * n), 2)
    estimate = state - missed
    inputs, correction = gain @ estimate, record["observer_gain"] @ sensor.C
    moved, predicted = A @ state + B @ inputs, A @ estimate + B @ inputs
    corrected = predicted + correction @ (moved - predicted)
    return Loop(
        np.vstack([matrix @ np.vstack([state, inputs]), missed]),
        np.vstack([moved, moved - corrected]),
        np.append(scale, scale),
        np.vstack([identity, identity - correction]),
        state.T,
        -missed.T,
        (state + missed).T,
    )
