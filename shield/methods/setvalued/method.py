"""The `setvalued` method, as the table lists it."""

from __future__ import annotations

from collections.abc import Iterator

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from shield.core.grid import Grid
from shield.core.method import Method, Rank, grid_refusal
from shield.core.noise_source import unseen_loss
from shield.core.proof import Proof
from shield.core.refinement import Progress, more_samples, require_within, sample_ladder
from shield.core.request import Attempt, Request
from shield.methods.setvalued.forecast import drift_ceiling, small_steps_advice
from shield.methods.setvalued.proof import SetValuedProof
from shield.methods.setvalued.regridding import AUTO_WORK, NAMED_WORK, GridSearch
from shield.methods.setvalued.sampled import Sampled, Trusted
from shield.methods.setvalued.solver import (
    GridProof,
    checked_cells,
    known_by,
    memory_needed,
    solve_on,
)
from shield.methods.setvalued.splitting import finer_grid

_CUT_SHORT = (
    "The default grid was too much work to solve in full: give cells, which lifts the limit on "
    "work and may take minutes."
)


class SetValued(Method):
    name, proof, options = SetValuedProof.method, SetValuedProof, ("cells",)
    is_automatic = works_by_parts = can_trust_samples = takes_formulas = takes_regions = True

    def solve(self, request: Request) -> Proof:
        return self.attempt(request).proof

    def attempt(self, request: Request) -> Attempt:
        search = _begun(request, known_by(request.noise.evidence, request.risk))
        search.grow()
        if request.may_regrid:
            search.refine_for_wide_noise()
        notes = {"grid_limit": _CUT_SHORT} if search.is_limited else {}
        return Attempt(search.best, notes)

    def refusal(self, problem: Problem) -> str | None:
        return grid_refusal(problem)

    def rank(self, request: Request) -> Rank:
        task, states = request.problem.task, request.problem.system.state_dimension
        if request.cells is not None:
            return Rank(10, "a grid was given")
        reason = "the task needs a grid" if task.goal or task.obstacles else "a fine grid fits"
        return Rank(3 if states <= 2 else 1 if states <= 4 else 0, reason)

    def may_reach(self, request: Request, bound: float) -> bool:
        return super().may_reach(request, bound) and bound <= drift_ceiling(request.problem)

    def advice(self, request: Request, wanted: float) -> list[str]:
        return small_steps_advice(request.problem)

    def refinements(self, request: Request, progress: Progress) -> Iterator[Attempt]:
        """Finer grids cost no risk, since the confidence is about the noise alone."""
        problem, rungs = request.problem, sample_ladder(request)
        grid = Grid.uniform(problem, checked_cells(problem, request.cells))
        require_within(request, memory_needed(problem, grid.cells))
        for number, progress.last in enumerate(rungs):
            rung = progress.last
            noise = known_by(rung.noise.evidence, rung.risk)
            proof = solve_on(problem, grid, noise) if number else _begun(request, noise).best
            grid = proof.grid
            yield (attempt := Attempt(proof))
            if _lacks_samples(rung):
                continue
            weak_rounds = 0
            while weak_rounds < 2:
                finer = finer_grid(proof, noise)
                require_within(request, memory_needed(problem, finer.cells))
                before, coverage = attempt, proof.coverage()
                grid, proof = finer, solve_on(problem, finer, noise)
                attempt = Attempt(proof)
                room = progress.note_finer_grid(before, attempt, coverage, proof.coverage())
                weak_rounds = weak_rounds + 1 if room < request.shortfall(attempt) else 0
                yield attempt

    def solve_again(self, request: Request, proof: GridProof) -> GridProof:
        noise = known_by(request.noise.evidence, request.risk, Trusted)
        return solve_on(request.problem, proof.grid, noise)


def _begun(request: Request, noise: Gaussian | Sampled) -> GridSearch:
    work = AUTO_WORK if request.may_regrid else NAMED_WORK
    search = GridSearch(request.problem, noise, request.cells, work)
    if request.may_regrid:
        search.widen()
    return search


def _lacks_samples(request: Request) -> bool:
    """Whether more samples can be drawn, and unseen noise takes much of what the target allows."""
    count, allowed = request.noise.count, 1 - (request.target or 0)
    if not more_samples(request, count):
        return False
    return unseen_loss(request.problem, count, request.risk) > allowed / 3
