"""Backup plans: the question that a search is asked, its answer, and the plans that are kept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats, Ints

NO_PLAN = -1
NO_REST, FREE_REST = -1, -2  # A free rest is in no table: the check works its ball out.

# What a check says of one lag of a plan. A verdict from 0 up rejects it, and is the broken limit.
GO_ON, ACCEPT, ACCEPT_AT_REST, MISSES_GOAL, NO_END, MEETS_HAZARD = -1, -2, -3, -4, -5, -6

# Why a plan is wanted: there is none yet, for the agent's input, or for an input in its place.
START, PROPOSAL, CORRECTION = range(3)


class Query(NamedTuple):
    state: Floats
    step: int
    rung: int
    first_input: Floats  # Empty if the plan may choose it.
    purpose: int
    relief: Floats  # As `Batch.relief`.
    hazards: Floats  # Their centres at lag 0. No rows if there are none.


class Found(NamedTuple):
    """What a search found. The plan itself is in its scratch space."""

    last: int  # The plan's last lag, or NO_PLAN.
    rest: int  # The resting set that it ends in, FREE_REST or NO_REST.
    controller: int  # The backup controller to try first next time.


class BackupPlans(NamedTuple):
    """The last plan that passed, for each episode."""

    plans: Floats  # (episodes, lags, columns): `[z; v]`, then whatever else the method keeps.
    last: Ints
    lag: Ints  # How many of its steps have been taken.
    rest: Ints
    controller: Ints
    rung: Ints

    @classmethod
    def empty(cls, count: int, lags: int, columns: int) -> BackupPlans:
        last, lag, rest, controller, rung = np.zeros((5, count), dtype=np.int64)
        last[:] = NO_PLAN
        return cls(np.zeros((count, lags, columns)), last, lag, rest, controller, rung)
