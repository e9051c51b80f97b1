"""Car parking under heavy noise, as in IntervalMDPAbstractions.jl and SySCoRe."""

from __future__ import annotations

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.errors import as_probability

_GAIN = 0.7


def parking(gain_uncertainty: float = 0.0) -> Problem:
    """Reach a bay within 10 steps without entering the one beside it."""
    share = as_probability(gain_uncertainty, "gain_uncertainty")
    A, inputs = 0.9 * np.eye(2), Box([-1, -1], [1, 1])
    if share:
        ranges = {"gain": (_GAIN * (1 - share), _GAIN * (1 + share))}
        system = System.from_parameters(lambda gain: (A, [[gain, 0], [0, gain]]), ranges, inputs)
    else:
        system = System(A, _GAIN * np.eye(2), inputs)
    task = Task(
        horizon=10,
        safe=Box([-10, -10], [10, 10]),
        initial=Box([-2, -6], [3, 0]),
        goal=[Box([4, -4], [10, 0])],
        obstacles=[Box([4, 0], [10, 4])],
    )
    return Problem(
        system, Gaussian(np.eye(2)), task, cells=(300, 300), name="parking", state_names=("x", "y")
    )
