"""What `certify` was asked for, and what one try at it gave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from safe_envs.model.problem import Problem
from shield.core.noise_source import NoiseSource
from shield.core.proof import Proof


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    supply: NoiseSource
    risk: float
    cells: Sequence[int] | None
    options: Mapping[str, Any]  # Arguments that belong to one method.
    target: float | None
    seconds: float
    memory: float


@dataclass(frozen=True, eq=False)
class Attempt:
    proof: Any
    samples: int | str
    notes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def start(self) -> float:
        """The bound on the whole start box."""
        return self.proof.lowest(self.proof.problem.task.initial)


def solve_once(method: str, request: Request) -> Attempt:
    """Run one method as it is asked, on the whole problem."""
    problem, evidence, risk = request.problem, request.supply.evidence, request.risk
    proof: Proof
    if method == "setvalued":
        from shield.methods import setvalued

        proof = setvalued.solve(problem, evidence, risk, cells=request.cells)
    elif method == "tube":
        from shield.methods import tube

        proof = tube.solve(problem, evidence, risk, **request.options)
    else:
        from shield.methods import interval

        samples: Any = evidence
        proof = interval.solve(problem, samples, risk, cells=request.cells, **request.options)
    return Attempt(proof, request.supply.count)
