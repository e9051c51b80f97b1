"""All that the rest of the package knows of a way to certify."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from safe_envs.model.noise import Noise
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError
from safe_envs.support.limits import MAX_GRID_DIMENSION
from shield.core.noise_source import NoiseSource, default_samples, unseen_loss
from shield.core.proof import Proof
from shield.core.refinement import Progress, sample_ladder
from shield.core.request import Attempt, Request


class Unsuited(InputError):
    """A method cannot take a problem. `certify` adds the names of those that may."""


class Rank(NamedTuple):
    """`auto` tries the highest priority first, and the next too unless its priority is 0."""

    priority: float
    reason: str


class Method(ABC):
    """A subclass lives in `shield.methods.NAME.method`, and has a line in the table."""

    name: str
    proof: Any  # The class of its proofs, with `from_record(problem, record)`.
    options: tuple[str, ...] = ()  # The arguments of `certify` that only some methods take.
    is_automatic = False  # Whether `auto` may choose it; it then needs `rank`.
    works_by_parts = False  # On a problem that names parts. Only a `ValueProof` can.
    takes_exact_noise = True
    takes_formulas = False  # If not, it is given a formula plant's linear cover.
    takes_regions = False
    takes_endless = False
    takes_hazards = False
    takes_sensors = False  # If not, it is given the problem `as_seen`, which may have no sensor.
    uses_hull = False  # Whether its requests need a `hull`.
    can_estimate = False  # Whether it has `would_reach`.
    can_trust_samples = False  # Whether `solve_again` takes the samples at their word.

    @property
    def checker(self) -> str:
        """The function that lists a proof's faults, with no code of the solver's."""
        return f"shield.verify.{self.name}:check"

    @abstractmethod
    def solve(self, request: Request) -> Proof:
        """Prove bounds for the whole problem, spending at most the request's risk."""

    def why_not(self, problem: Problem) -> str | None:
        """Why it cannot take the problem, if that shows at a glance."""
        if problem.task.has_regions and not self.takes_regions:
            return f"the {self.name} method takes boxes and polytopes, and the task has a Region"
        if problem.task.endless and not self.takes_endless:
            return f"the {self.name} method needs a task that ends, and this one is endless"
        if problem.task.hazards and not self.takes_hazards:
            return (
                f"the {self.name} method needs obstacles that are fixed, and the task has hazards"
            )
        if problem.needs_observer and not self.takes_sensors:
            return (
                f"the {self.name} method has no observer, so it needs readings of every state "
                "with bounded errors"
            )
        return self.refusal(problem)

    def seen(self, problem: Problem) -> Problem:
        """What it proves, of a problem that may have a sensor."""
        sensor = problem.readout
        # A reading that is wrapped is not linear in the state.
        may_observe = self.takes_sensors and not problem.system.periods
        return problem if may_observe and sensor and sensor.error.extent.any() else problem.as_seen

    def with_own_problem(self, request: Request) -> Request:
        is_reduced = request.sensed is not None and request.problem is request.sensed.as_seen
        return (
            replace(request, problem=self.seen(request.sensed))
            if request.sensed and is_reduced
            else request
        )

    def refusal(self, problem: Problem) -> str | None:
        """The reasons of `why_not` that are this method's own."""
        return None

    def rank(self, request: Request) -> Rank:
        raise NotImplementedError

    def least_work(self, request: Request) -> float:
        """What `solve` would take at least, if it cannot stop early. Too much is refused."""
        return 0.0

    def may_reach(self, request: Request, bound: float) -> bool:
        """A cheap and generous guess about the start box, by which `auto` skips hopeless tries."""
        return self.uses_hull or has_enough_samples(request, bound)

    def would_reach(self, request: Request, bound: float) -> bool:
        """A quick estimate about the start box, by which a diagnosis tries changes to a problem."""
        raise NotImplementedError

    def advice(self, request: Request, wanted: float) -> list[str]:
        """Sentences for a diagnosis, on what only this method knows to hold its bound back."""
        return []

    def default_samples(self, noise: Noise) -> int:
        """How many to draw if the caller does not say, or 0 to take the noise's law exactly."""
        return default_samples(noise)

    def own_request(self, request: Request) -> Request:
        """What `auto` hands it: its own options alone, and exact noise if that is its default."""
        law, noise = request.problem.noise.gaussian, request.noise
        if law and not (request.samples_given or self.default_samples(law)):
            noise = NoiseSource(law)
        options = {name: each for name, each in request.options.items() if name in self.options}
        return replace(request, noise=noise, options=options, may_regrid=request.cells is None)

    def needs_cover(self, problem: Problem) -> bool:
        return not (problem.system.is_linear or self.takes_formulas)

    def attempt(self, request: Request) -> Attempt:
        return Attempt(self.solve(request))

    def refinements(self, request: Request, progress: Progress) -> Iterator[Attempt]:
        """Ever better attempts at the target, which share the risk. By default on more samples."""
        progress.grid_room, previous = 0.0, -math.inf
        for progress.last in sample_ladder(request):
            yield (attempt := self.attempt(progress.last))
            if attempt.start > 0 and attempt.start - previous < request.shortfall(attempt) / 3:
                return
            previous = attempt.start

    def unseen_noise(self, request: Request, proof: Any) -> tuple[float, float]:
        """About what noise beyond the samples takes from the bound; its rate over the horizon."""
        loss = unseen_loss(request.problem, proof.samples, request.risk)
        return loss, -math.log(max(1 - loss, 1e-300))

    def solve_again(self, request: Request, proof: Any) -> Proof:
        """For a diagnosis only: solve an altered problem by the means that gave `proof`."""
        return self.solve(request)


def has_enough_samples(request: Request, bound: float) -> bool:
    """Whether noise beyond the samples' bounding box may leave room for `bound`."""
    can_draw_more = request.target is not None and request.noise.origin is not None
    if request.problem.task.ends_at_goal or can_draw_more:
        return True
    return bound <= 1 - unseen_loss(request.problem, request.noise.count, request.risk)


def grid_refusal(problem: Problem) -> str | None:
    if (states := problem.system.state_dimension) <= MAX_GRID_DIMENSION:
        return None
    return f"{states} states are too many for a grid (limit {MAX_GRID_DIMENSION}) unless in parts"
