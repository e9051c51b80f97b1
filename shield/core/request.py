"""What `certify` was asked for, and what one try at it gave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.core.lattice import spread_over
from shield.core.noise_source import NoiseSource
from shield.core.proof import Proof

GOOD_START = 0.99  # Below this bound on the start box, a search goes on to its next try.
WORK_A_SECOND = 1e9  # Work is counted, in units of about a nanosecond of one core.
_HULL_SHARE = 0.97  # Of the risk. The hull's claim lowers a bound at every step, so it gets most.
SAMPLED_STARTS, NEARLY_ALL = 200, 0.95


class Hull(NamedTuple):
    """The claim that an ellipsoid about the samples holds nearly all the noise. It concerns the
    noise alone, so all proofs that build the ellipsoid alike spend its risk once."""

    risk: float
    scale: Floats  # Of each state. It gives a width to axes on which the samples do not vary.


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    noise: NoiseSource
    risk: float
    cells: Sequence[int] | None
    nominal: Mapping[str, Any]  # The nominal model's parameters, where they are not the default.
    options: Mapping[str, Any]  # Arguments that belong to one method.
    samples_given: bool
    target: float | None
    seconds: float
    memory: float
    sensed: Problem | None = None  # The user's problem, if `problem` is it `as_seen`.
    may_regrid: bool = False  # Whether the method may leave the problem's default grid.
    work: float = 60 * WORK_A_SECOND  # A method that cannot stop early refuses to do more.
    least_mean: float = 0.0  # A proof with a lower mean bound would be of no use.
    hull: Hull | None = None  # Its risk is beside `risk`.

    def with_hull(self) -> Request:
        """With most of the risk set aside for the hull, unless that has been done."""
        if self.hull:
            return self
        hull = Hull(_HULL_SHARE * self.risk, self.problem.domain.radius)
        return replace(self, risk=self.risk - hull.risk, hull=hull)

    def require_work(self, needed: float, what: str) -> None:
        if needed > self.work:
            seconds, limit = needed / WORK_A_SECOND, self.work / WORK_A_SECOND
            raise InputError(
                f"{what} would take about {seconds:,.0f} s of one core, past the limit of "
                f"{limit:,.0f} s: use fewer states, steps, obstacles or samples, or raise "
                "time_limit"
            )

    def shortfall(self, attempt: Attempt) -> float:
        return (self.target or 0) - attempt.start


@dataclass(frozen=True, eq=False)
class Attempt:
    proof: Proof
    notes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def start(self) -> float:
        """The bound on the whole start box."""
        return self.proof.lowest(self.proof.problem.task.initial)

    @cached_property
    def likely_start(self) -> float:
        """`start` or, where a box was too much for a proof by plans, what nearly all of a seeded
        sample of starts are promised one by one."""
        if self.start > 0 or not self.proof.proves_starts_singly:
            return self.start
        starts = spread_over(self.proof.problem.task.initial, SAMPLED_STARTS)
        return float(np.quantile(self.proof.values(*starts), 1 - NEARLY_ALL, method="lower"))
