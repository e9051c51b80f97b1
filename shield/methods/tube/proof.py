"""The proof that some tubes make together: V is the best of their bounds."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, vertex_refusal
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, as_probability
from shield.core.compiled import partial
from shield.core.proof import Record
from shield.core.slack.guard import ValueProof
from shield.methods.tube import kernels
from shield.methods.tube.mean_model import MeanModel
from shield.methods.tube.packing import pack_dynamics, pack_tubes
from shield.methods.tube.records import read_noise, read_tubes, tube_record
from shield.methods.tube.tubes import Tube

_MEAN_POINTS = 2**14
_MEAN_WORK = 2**30  # Multiplications; larger proofs average over fewer points.
_SPLIT_ROUNDS, _SPLITS_PER_ROUND, _CLOSE_ENOUGH = 40, 32, 1e-5


class TubeProof(ValueProof):
    """Backup plans, and for each a bound on the chance that it lets the state out.

    Args:
        problem: A safety task.
        risk: The probability that the samples misled.
        leak: What each step loses to noise outside its box.
        tubes: One for each plan.
        noise: What the tubes assume of the noise, for a verifier.
    """

    method = "tube"

    problem: Problem
    risk: float

    def __init__(
        self, problem: Problem, risk: float, leak: float, tubes: Sequence[Tube], noise: Record
    ) -> None:
        self.problem, self.risk = problem, risk
        self.leak, self._tubes, self._noise = leak, tubes, noise
        self._packed = pack_tubes(tubes, problem.task.horizon, leak)
        with np.errstate(all="ignore"):
            dynamics = pack_dynamics(MeanModel(problem))
        self._values = partial(kernels.box_values, self._packed)
        self._q = partial(kernels.q_values, self._packed, dynamics)
        laws = [np.column_stack([tube.plan.gain, tube.plan.u0]) for tube in tubes]
        self._laws = np.ascontiguousarray(laws)

    @property
    def samples(self) -> int:
        return self._noise["samples"] if "ranks" in self._noise else 0

    @property
    def decision_work(self) -> float:
        return self._packed.terms.size

    def values(self, states: Floats, steps: Ints) -> Floats:
        return self._values(states, states, steps)[0]

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        enough = np.full(len(states), np.inf) if enough is None else enough
        return self._q(states, steps, inputs, enough)

    def controls(self, states: Floats, steps: Ints) -> Floats:
        admissible = self.problem.system.inputs
        box = admissible.bounding_box
        plans = self._values(states, states, steps)[1]
        inputs = kernels.plan_inputs(states, plans, self._laws, box.low, box.high)
        return inputs if admissible is box else admissible.nearest(inputs)

    def lowest(self, box: Box) -> float:
        """Each term at its own worst corner, on ever smaller parts of the box."""
        lows, highs = np.array([box.low]), np.array([box.high])
        bounds, attained = self._over(lows, highs), 1.0
        scale = self.problem.domain.radius
        for _ in range(_SPLIT_ROUNDS):
            worst = np.argsort(bounds)[:_SPLITS_PER_ROUND]
            low, high = lows[worst], highs[worst]
            attained = min(attained, self._over(low, low).min(), self._over(high, high).min())
            if bounds.min() >= attained - _CLOSE_ENOUGH:
                break
            axes = ((high / 2 - low / 2) / scale).argmax(axis=1)
            cut = np.arange(box.dimension) == axes[:, None]
            middle = np.clip(low / 2 + high / 2, low, high)
            low = np.vstack([low, np.where(cut, middle, low)])
            high = np.vstack([np.where(cut, middle, high), high])
            lows = np.vstack([np.delete(lows, worst, axis=0), low])
            highs = np.vstack([np.delete(highs, worst, axis=0), high])
            bounds = np.append(np.delete(bounds, worst), self._over(low, high))
        return float(bounds.min())

    def mean(self) -> float:
        return self._mean

    def details(self) -> dict[str, Any]:
        return {
            "plans": len(self._tubes),
            "terms": self._packed.terms.shape[1],
            "mean_is_estimate": True,
            "mean_bound_note": f"an estimate from {self._mean_points:,} quasi-random states",
        }

    def record(self) -> Record:
        return {
            "kind": "tube",
            "risk": self.risk,
            "leak": self.leak,
            "noise": dict(self._noise),
            "tubes": [tube_record(tube) for tube in self._tubes],
        }

    @classmethod
    def from_record(cls, problem: Problem, record: Record) -> TubeProof:
        if reason := refusal(problem):
            raise InputError(reason)
        risk, leak = (as_probability(record.get(name), name) for name in ("risk", "leak"))
        tubes = read_tubes(problem, record)
        return cls(problem, risk, leak, tubes, read_noise(problem, record.get("noise"), tubes))

    def __reduce__(self) -> tuple[Any, ...]:
        return TubeProof, (self.problem, self.risk, self.leak, self._tubes, self._noise)

    def _over(self, lows: Floats, highs: Floats) -> Floats:
        steps = np.zeros(len(lows), dtype=np.int64)
        return self._values(lows, highs, steps)[0]

    @property
    def _mean_points(self) -> int:
        return int(np.clip(_MEAN_WORK // (self._packed.terms.size + 1), 1024, _MEAN_POINTS))

    @cached_property
    def _mean(self) -> float:
        """Over a shifted Kronecker sequence: SciPy's own are slow to import."""
        domain = self.problem.domain
        shift = np.random.default_rng(0).random(domain.dimension)
        strides = np.sqrt(_primes(domain.dimension))
        shares = (shift + np.arange(self._mean_points)[:, None] * strides) % 1
        states = domain.centre + domain.radius * (2 * shares - 1)
        return float(self._over(states, states).mean())


def refusal(problem: Problem) -> str | None:
    """Why this method cannot take the problem, or None if it can."""
    task = problem.task
    if task.goal or task.obstacles:
        return (
            "the tube method proves only that the state stays in a convex safe set, and this task "
            f"has {'a goal' if task.goal else 'obstacles'}"
        )
    if problem.is_discrete:
        return "the tube method's plans need continuous inputs, and these are Choices"
    return vertex_refusal("tube", safe=task.convex.safe, input=problem.system.inputs)


def _primes(count: int) -> Ints:
    sieve = np.ones(12 * count + 2, dtype=np.bool_)
    for factor in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[factor * factor :: factor] = False
    return np.flatnonzero(sieve)[2 : count + 2]
