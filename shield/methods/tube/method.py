"""The `tube` method, as the table lists it."""

from __future__ import annotations

from safe_envs.model.problem import Problem
from shield.core.method import Method, Rank
from shield.core.request import Request
from shield.methods.tube.proof import TubeProof, refusal
from shield.methods.tube.selection import forecast
from shield.methods.tube.solver import least_work, solve

_ADVICE = "use fewer states, steps or noise samples"


class Tubes(Method):
    name, proof, options, is_automatic = TubeProof.method, TubeProof, ("plans",), True

    def solve(self, request: Request) -> TubeProof:
        def require(work: float) -> None:
            request.require_work(work, "the tube method", _ADVICE)

        problem, evidence = request.problem, request.noise.evidence
        require(least_work(problem, request.noise.count))
        return solve(problem, evidence, request.risk, require_work=require, **request.options)

    def refusal(self, problem: Problem) -> str | None:
        return refusal(problem)

    def rank(self, request: Request) -> Rank:
        states = request.problem.system.state_dimension
        return Rank(2, f"a grid over {states} states would be coarse")

    def may_reach(self, request: Request, bound: float) -> bool:
        return (
            super().may_reach(request, bound)
            and least_work(request.problem, request.noise.count) <= request.work
            and bound <= forecast(request.problem, request.noise.evidence)
        )

    def unseen_noise(self, request: Request, proof: TubeProof) -> tuple[float, float]:
        """Its box of noise has only a share of the risk, and its losses add up."""
        rate = request.problem.task.horizon * proof.leak
        return min(rate, 1.0), rate
