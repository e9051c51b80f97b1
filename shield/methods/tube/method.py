"""The `tube` method, as the table lists it."""

from __future__ import annotations

from functools import partial

from safe_envs.model.problem import Problem
from shield.core.method import Method, Rank
from shield.core.request import Request
from shield.methods.tube.proof import TubeProof, refusal
from shield.methods.tube.selection import forecast
from shield.methods.tube.solver import least_work, solve


class Tubes(Method):
    name, proof, options, is_automatic = TubeProof.method, TubeProof, ("plans",), True

    def solve(self, request: Request) -> TubeProof:
        require = partial(request.require_work, what="the tube method")
        problem, evidence = request.problem, request.noise.evidence
        return solve(problem, evidence, request.risk, require_work=require, **request.options)

    def least_work(self, request: Request) -> float:
        return least_work(request.problem, request.noise.count)

    def refusal(self, problem: Problem) -> str | None:
        return refusal(problem)

    def rank(self, request: Request) -> Rank:
        states = request.problem.system.state_dimension
        return Rank(2, f"a grid over {states} states would be coarse")

    def may_reach(self, request: Request, bound: float) -> bool:
        is_possible = super().may_reach(request, bound)
        return is_possible and bound <= forecast(request.problem, request.noise.evidence)

    def unseen_noise(self, request: Request, proof: TubeProof) -> tuple[float, float]:
        """Its box of noise has only a share of the risk, and its losses add up."""
        rate = request.problem.task.horizon * proof.leak
        return min(rate, 1.0), rate
