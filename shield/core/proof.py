"""What every certification method supplies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats, Ints
from shield.core.batch import Batch
from shield.core.guard import Guard
from shield.core.observer import EstimatedTask, Observer

# What a method knows of the noise: independent rows, or a Gaussian that is known exactly.
Evidence = Floats | Gaussian
# Dicts and lists, nested, of JSON values and NumPy arrays.
Record = dict[str, Any]

# Successor sets grow by this share of the magnitudes summed, which covers float64 rounding.
ROUNDING = 1e-11
# Q covers every input within this share of the inputs' extent, and so any action's float32 cast.
INPUT_ROUNDING = 2.0**-21


def cast_margin(problem: Problem, largest: Floats) -> Floats:
    """On each axis, how far that moves a successor, if `largest` bounds the vertices' entries."""
    system = problem.system
    # A cast may leave the inputs' box, and `model_error` covers the gap only within it.
    gains = system.split(largest + system.gap)[1]
    return INPUT_ROUNDING * gains @ system.inputs.bounding_box.extent


class Proof(Protocol):
    """Lower bounds on success that hold unless the noise samples misled (probability `risk`).

    Callers pass C-contiguous arrays: finite float64 `states` of shape (batch, n) and int64 `steps`
    of shape (batch,). Steps are below the horizon, except that `values` takes the horizon too.
    """

    if TYPE_CHECKING:  # At run time these would stand in the way of a subclass's fields.

        @property
        def method(self) -> str: ...

        @property
        def problem(self) -> Problem:
            """The model that was solved."""

        @property
        def risk(self) -> float: ...

    def children(self) -> Sequence[Proof]:
        """The proofs that this one is made of."""
        return ()

    @property
    def samples(self) -> int:
        """How many noise samples it rests on: 0 if it takes the noise's law exactly."""
        return max((child.samples for child in self.children()), default=0)

    @property
    def version(self) -> int:
        """The earliest version of the certificate format that holds its record."""
        return max((child.version for child in self.children()), default=1)

    @property
    def proves_starts_singly(self) -> bool:
        """Whether each start may well have a bound although the start box as a whole has none."""
        return False

    @property
    def decision_work(self) -> float:
        """About how many arithmetic operations it takes to check one input, or 0 if not known."""
        return sum(child.decision_work for child in self.children())

    @property
    def observer(self) -> Observer | None:
        """If there is one, its estimates stand for the states in every call."""
        return next((child.observer for child in self.children()), None)

    @property
    def judge(self) -> Task | EstimatedTask:
        """Says where an episode has ended, from what the shield knows of the state."""
        task, observer = self.problem.task, self.observer
        return EstimatedTask(task, observer) if observer else task

    def values(self, states: Floats, steps: Ints) -> Floats:
        """The bounds V, of shape (batch,)."""

    def best_controls(self, states: Floats, steps: Ints) -> Floats:
        """The certified inputs, of shape (batch, m), and a best effort where V is 0."""

    def guard(self, batch: Batch) -> Guard:
        """The rule under which any agent keeps the bounds in the episodes of `batch`."""

    def headroom(self, states: Floats, steps: Ints) -> Floats:
        """For opponents: in [0, 1], and lower where the proof is harder pressed."""
        return self.values(states, steps)

    def lowest(self, box: Box) -> float:
        """A lower bound on `V_0` over a bounded box."""

    def mean(self) -> float:
        """`V_0` averaged over the problem's domain."""

    def details(self) -> dict[str, Any]:
        """JSON-ready facts for the summary."""

    def record(self) -> Record:
        """All but the problem. The class's `from_record(problem, record)` is its inverse."""


class ValueFunctions(Proof, Protocol):
    """A proof by functions V, Q and π for which:

    1. `V_k(x)` is in [0, 1], is 0 where the task has failed, and at the horizon is 0 unless the
       task has succeeded.
    2. `0 <= Q_k(x, u) <= E[V_{k+1}(x')]` for every parameter and disturbance, where a successor
       at which the task has succeeded counts as 1.
    3. `π_k(x)` is admissible and `Q_k(x, π_k(x)) >= V_k(x)` while the task is undecided.
    """

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        """Q, of shape (batch, count), for admissible `inputs` of shape (batch, count, m).

        With `enough`, the caller wants only each row's first input whose Q reaches it. Any other
        entry may be lower than its Q, down to 0.
        """

    def controls(self, states: Floats, steps: Ints) -> Floats:
        """π, of shape (batch, m). Any admissible input will do where V is 0."""
