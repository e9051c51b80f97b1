"""The `funnel` method, as the table lists it."""

from __future__ import annotations

import math

import numpy as np

from safe_envs.model.noise import Noise
from safe_envs.model.problem import Problem
from shield.core.method import Method, Rank
from shield.core.request import Request
from shield.methods.funnel.proof import FunnelProof

_MOST_STATES = 100


class Funnels(Method):
    name, proof, is_automatic = FunnelProof.method, FunnelProof, True
    can_estimate = uses_hull = True

    def solve(self, request: Request) -> FunnelProof:
        from shield.methods.funnel.solver import solve

        assert request.hull
        return solve(request.problem, request.noise.evidence, request.risk, request.hull)

    def default_samples(self, noise: Noise) -> int:
        return 0 if noise.gaussian else super().default_samples(noise)

    def rank(self, request: Request) -> Rank:
        return Rank(1, "it needs no grid")

    def would_reach(self, request: Request, bound: float) -> bool:
        from shield.methods.funnel.estimates import has_plans

        return has_plans(request.problem, request.noise.evidence, bound)

    def advice(self, request: Request, wanted: float) -> list[str]:
        from shield.methods.funnel.estimates import obstructions

        return obstructions(request.problem, request.noise.evidence, wanted)

    def unseen_noise(self, request: Request, proof: FunnelProof) -> tuple[float, float]:
        rate = 1 - proof.bounds[-1]
        return rate, rate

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
