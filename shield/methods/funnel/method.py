"""The `funnel` method, as the table lists it."""

from __future__ import annotations

from safe_envs.model.problem import Problem
from shield.core.method import Rank
from shield.core.request import Request
from shield.methods.funnel.proof import FunnelProof
from shield.plans.method import PlanMethod

_MOST_STATES = 100


class Funnels(PlanMethod):
    name, proof = FunnelProof.method, FunnelProof
    takes_endless = takes_sensors = True

    def solve(self, request: Request) -> FunnelProof:
        from shield.methods.funnel.solver import solve

        assert request.hull
        return solve(request.problem, request.noise.evidence, request.risk, request.hull)

    def least_work(self, request: Request) -> float:
        from shield.methods.funnel.estimates import tuning_work

        return tuning_work(request.problem)

    def rank(self, request: Request) -> Rank:
        return Rank(1, "it needs no grid")

    def would_reach(self, request: Request, bound: float) -> bool:
        from shield.methods.funnel.estimates import has_plans

        return has_plans(request.problem, request.noise.evidence, bound)

    def advice(self, request: Request, wanted: float) -> list[str]:
        from shield.methods.funnel.estimates import obstructions

        return obstructions(request.problem, request.noise.evidence, wanted)

    def refusal(self, problem: Problem) -> str | None:
        system = problem.system
        if system.state_dimension > _MOST_STATES:
            return (
                f"{system.state_dimension} states are too many for a funnel (limit {_MOST_STATES})"
            )
        return super().refusal(problem)
