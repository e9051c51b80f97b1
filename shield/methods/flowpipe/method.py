"""The `flowpipe` method, as the table lists it."""

from __future__ import annotations

from dataclasses import replace

from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError
from shield.core.method import Rank
from shield.core.noise_source import as_gaussian
from shield.core.request import Request
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.noise import gaussian_rungs, noise_rungs
from shield.methods.flowpipe.proof import FlowpipeProof
from shield.methods.flowpipe.vectors import WIDTHS
from shield.plans.method import PlanMethod

_QUICK_EFFORT = 0.1


class Flowpipes(PlanMethod):
    name, proof, options = FlowpipeProof.method, FlowpipeProof, ("backup",)
    takes_formulas = takes_regions = takes_endless = True

    def solve(self, request: Request) -> FlowpipeProof:
        from shield.methods.flowpipe.solver import solve

        assert request.hull
        problem, evidence = request.problem, request.noise.evidence
        noise, risk, witnesses = noise_rungs(problem, evidence, request.risk, request.hull)
        model = Model.of(problem, noise)
        planner, more = solve(model)
        return FlowpipeProof.of(model, planner, risk, witnesses | more)

    def least_work(self, request: Request) -> float:
        """Tuning checks some thousands of plans, even if each is dear."""
        problem = request.problem
        model = Model.of(problem, gaussian_rungs(problem, as_gaussian(request.noise.evidence)))
        lags = min(problem.task.horizon, 100) * 2000 + problem.task.horizon * 100
        return lags * (model.lag_work + 4 * len(model.limits.conditions))

    def rank(self, request: Request) -> Rank:
        """On a linear plant the funnel is as good and quicker, but cannot use constancy."""
        problem = request.problem
        is_of_use = not problem.system.is_linear or problem.system.constant or problem.backup
        return Rank(0.5 if is_of_use else 0, "it works on the true equations")

    def would_reach(self, request: Request, bound: float) -> bool:
        from shield.methods.flowpipe.solver import solve

        rungs = gaussian_rungs(request.problem, as_gaussian(request.noise.evidence))
        rung = min(int(rungs.bounds.searchsorted(bound)), len(rungs.bounds) - 1)
        one = type(rungs)(*(each[rung : rung + 1] for each in rungs))
        return solve(Model.of(request.problem, one), _QUICK_EFFORT)[0].start_rung >= 0

    def advice(self, request: Request, wanted: float) -> list[str]:
        system = request.problem.system
        if not system.switching:
            return []
        steady = replace(request.problem, system=system.with_constant(True))
        if not self.would_reach(replace(request, problem=steady), wanted):
            return []
        names = ", ".join(system.switching)
        return [
            f"The proof lets {names} change at every step. If none does within an episode, say so "
            f"with constant=True, which would give {wanted:g} (an estimate)."
        ]

    def refusal(self, problem: Problem) -> str | None:
        if problem.task.hazards and problem.task.endless:
            return "among hazards a flowpipe's plans run to the horizon, and this task is endless"
        try:
            step = problem.system.step_tape
        except InputError as error:
            return f"a flowpipe needs the plant as formulas: {error}"
        size = problem.system.state_dimension + int((step.low < step.high).sum())
        if size > WIDTHS[-1]:
            return f"{size} states and parameters are too many for a flowpipe (limit {WIDTHS[-1]})"
        return super().refusal(problem)
