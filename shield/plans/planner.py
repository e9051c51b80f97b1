"""All that the guard asks of a method of plans."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.compiled import compiled_methods
from shield.core.work import in_parallel
from shield.plans.backup import BackupPlans, Found, Query
from shield.plans.decisions import SEARCH
from shield.plans.starts import Starts


@compiled_methods("find_plan", "follow", "make_admissible", "is_same", "may_have_ended")
class Planner(Protocol):
    """A `NamedTuple` of a method's tables. Kernels call its methods from `find_plan` on."""

    @property
    def starts(self) -> Starts: ...

    @property
    def kernel(self) -> Any:
        """`decisions.run`, compiled for this class."""

    @property
    def plan_shape(self) -> tuple[int, int]:
        """The most lags that a plan has, and its columns."""

    def scratch(self) -> Any:
        """Work space for one thread: a `NamedTuple` with `plan`, and `spare` for three inputs."""

    def find_plan(self, scratch: Any, kept: BackupPlans, row: int, query: Query) -> Found:
        """Search for a plan that passes the method's check, and leave it in `scratch.plan`."""

    def follow(self, kept: BackupPlans, row: int, state: Floats, inputs: Floats) -> None:
        """Write the input that the kept plan asks for."""

    def make_admissible(self, inputs: Floats) -> None:
        """Move an input to the nearest one that can be applied."""

    def is_same(self, inputs: Floats, others: Floats) -> bool:
        """Whether two inputs are so close that the check allows for the difference."""

    def may_have_ended(self, scratch: Any, state: Floats, step: int) -> bool:
        """True at least wherever the task has succeeded or failed."""


def first_lags(planner: Planner, count: int) -> BackupPlans:
    """Room for the first step of each plan alone."""
    return BackupPlans.empty(count, 1, planner.plan_shape[1])


def search(
    planner: Planner, batch: Batch, rows: Ints, kept: BackupPlans, rows_to_a_thread: int = 256
) -> None:
    """Keep a plan for each of `rows` at its rung, if one is found. The others stay as they are."""

    def job(start: int, stop: int) -> None:
        planner.kernel(planner, planner.scratch(), kept, batch, rows[start:stop].copy(), SEARCH)

    in_parallel(job, len(rows), rows_to_a_thread)


def plan_from(planner: Planner, scratch: Any, batch: Batch, rung: int) -> tuple[Floats, int] | None:
    """A plan from the batch's one state, with its resting set."""
    kept = first_lags(planner, 1)
    kept.rung[0] = rung
    planner.kernel(planner, scratch, kept, batch, np.zeros(1, dtype=np.int64), SEARCH)
    return (scratch.plan[: kept.last[0] + 1].copy(), kept.rest[0]) if kept.last[0] >= 0 else None
