"""The `funnel` method, as the table lists it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian, Noise
from safe_envs.model.problem import Problem
from shield.core.method import Method, Rank
from shield.core.proof import Record
from shield.core.request import Request
from shield.methods.funnel.proof import FunnelProof

_MOST_STATES = 100


class Funnels(Method):
    name, proof, is_automatic = FunnelProof.method, FunnelProof, True

    def solve(self, request: Request) -> FunnelProof:
        from shield.methods.funnel.solver import solve

        return solve(request.problem, request.noise.evidence, request.risk)

    def default_samples(self, noise: Noise) -> int | str:
        return "exact" if isinstance(noise, Gaussian) else super().default_samples(noise)

    def rank(self, request: Request) -> Rank:
        return Rank(1, "it needs no grid")

    def remedies(self, request: Request, wanted: float) -> list[str]:
        from shield.methods.funnel.remedies import remedies

        return remedies(request.problem, request.noise.evidence, wanted, request.samples_given)

    def unseen_noise(self, request: Request, proof: FunnelProof, count: int) -> tuple[float, float]:
        rate = 1 - proof.bounds[-1]
        return rate, rate

    def sample_count(self, record: Record) -> Any:
        return record["witnesses"].get("samples")

    def refusal(self, problem: Problem) -> str | None:
        system = problem.system
        if system.state_dimension > _MOST_STATES:
            return (
                f"{system.state_dimension} states are too many for a funnel (limit {_MOST_STATES})"
            )
        points = getattr(system.inputs, "points", None)
        if points is not None and math.prod(len(np.unique(axis)) for axis in points.T) > len(
            points
        ):
            return "a funnel needs every combination of the values that each input can take"
        return None
