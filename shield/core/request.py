"""What `certify` was asked for, and what one try at it gave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from safe_envs.model.problem import Problem
from shield.core.noise_source import NoiseSource
from shield.core.proof import Proof

GOOD_START = 0.99  # Below this bound on the start box, a search goes on to its next try.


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
    may_regrid: bool = False  # Whether the method may leave the problem's default grid.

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
