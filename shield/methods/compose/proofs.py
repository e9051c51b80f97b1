"""Proofs made of proofs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, as_count
from shield.core.lattice import spread_over
from shield.core.proof import Proof, Record
from shield.core.records import stored_array, stored_list
from shield.core.slack.guard import ValueProof
from shield.methods.compose.parts import part_problem

Restore = Callable[[Problem, Record], Proof]
_MEAN_POINTS = 2**16
_START_PIECES = 64


class Composite(Proof):
    """A proof that is made of its `children`. Their risks add."""

    kind: ClassVar[str]  # Its name in records.
    checker: ClassVar[str]  # The function that lists its faults, other than its children's.
    child_name: ClassVar[str] = ""  # What a fault calls one of several children.

    @property
    def method(self) -> str:
        return self.children()[0].method

    @property
    def risk(self) -> float:
        return sum(child.risk for child in self.children())


@dataclass(frozen=True, eq=False)
class Maximum(Composite, ValueProof):
    """The pointwise maximum of proofs for one problem.

    Each member's Q bounds the expectation of its own V, and so of the maximum.
    """

    members: Sequence[ValueProof]
    method = kind = "maximum"
    checker, child_name = "shield.verify.dispatch:check_members", "member"

    @property
    def problem(self) -> Problem:
        return self.members[0].problem

    def children(self) -> Sequence[ValueProof]:
        return self.members

    def values(self, states: Floats, steps: Ints) -> Floats:
        return _largest([member.values(states, steps) for member in self.members])

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        return _largest([each.q_values(states, steps, inputs, enough) for each in self.members])

    def controls(self, states: Floats, steps: Ints) -> Floats:
        best = np.argmax([member.values(states, steps) for member in self.members], axis=0)
        controls = np.array([member.controls(states, steps) for member in self.members])
        return np.asarray(controls[best, np.arange(len(states))])

    def lowest(self, box: Box) -> float:
        """Different members may serve different pieces, so the worst piece is split again."""
        pieces = [(max(member.lowest(box) for member in self.members), box)]
        for _ in range(_START_PIECES):
            pieces.sort(key=lambda piece: piece[0])
            bound, worst = pieces[0]
            points = worst.sample_corners(np.random.default_rng(0), 256)
            if self.values(points, np.zeros(len(points), dtype=np.int64)).min() <= bound + 1e-4:
                break
            cut = np.arange(box.dimension) == (worst.radius / self.problem.domain.radius).argmax()
            halves = (
                Box(worst.low, np.where(cut, worst.centre, worst.high)),
                Box(np.where(cut, worst.centre, worst.low), worst.high),
            )
            pieces[:1] = [(max(bound, *(m.lowest(h) for m in self.members)), h) for h in halves]
        return min(bound for bound, _ in pieces)

    def mean(self) -> float:
        """The best member's mean, plus an estimate of what the others add to it."""
        means = [member.mean() for member in self.members]
        states, steps = spread_over(self.problem.domain, _MEAN_POINTS)
        gain = self.values(states, steps) - self.members[int(np.argmax(means))].values(
            states, steps
        )
        return max(means) + float(gain.mean())

    def details(self) -> dict[str, Any]:
        members = [{"method": member.method, **member.details()} for member in self.members]
        return {"members": members, "mean_is_estimate": True}

    def record(self) -> Record:
        return {"kind": self.method, "members": [member.record() for member in self.members]}

    @classmethod
    def from_record(cls, problem: Problem, record: Record, restore: Restore) -> Maximum:
        return cls(value_proofs(restore(problem, each) for each in stored_list(record, "members")))


@dataclass(frozen=True, eq=False)
class Product(Composite, ValueProof):
    """`V = max(0, 1 - Σ (1 - V_i))` over the problem's parts, and likewise Q.

    Part `i` is proven by `proofs[which[i]]`. Parts share a proof only if their noise is known to
    have one distribution, so the proof's risk is spent once.
    """

    problem: Problem
    proofs: Sequence[ValueProof]
    which: Sequence[int]
    kind, checker, child_name = "product", "shield.verify.product:check", "part proof"

    def children(self) -> Sequence[ValueProof]:
        return self.proofs

    @property
    def decision_work(self) -> float:
        return sum(self.proofs[index].decision_work for index in self.which)

    @cached_property
    def _batches(self) -> list[tuple[ValueProof, Ints, Ints]]:
        """Each proof with the states and inputs of its parts, which it answers for in one call."""
        pairs = list(zip(self.problem.parts, self.which, strict=True))
        return [
            (
                proof,
                np.array([part.states for part, own in pairs if own == index]),
                np.array([part.inputs for part, own in pairs if own == index]),
            )
            for index, proof in enumerate(self.proofs)
        ]

    def values(self, states: Floats, steps: Ints) -> Floats:
        each = [
            proof.values(*_of_parts(states, steps, axes)).reshape(len(states), len(axes))
            for proof, axes, _ in self._batches
        ]
        return _union_bound(each)

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        each, (batch, count, _) = [], inputs.shape
        for proof, axes, columns in self._batches:
            own = np.ascontiguousarray(inputs.take(columns, axis=2).transpose(0, 2, 1, 3))
            own = own.reshape(batch * len(axes), count, columns.shape[1])
            q = proof.q_values(*_of_parts(states, steps, axes), own)
            each.append(q.reshape(batch, len(axes), count))
        # A part's model holds only while the others are safe.
        return np.where(self.problem.task.safe.contains(states)[:, None], _union_bound(each), 0.0)

    def controls(self, states: Floats, steps: Ints) -> Floats:
        inputs = np.empty((len(states), self.problem.system.input_dimension))
        for proof, axes, columns in self._batches:
            own = proof.controls(*_of_parts(states, steps, axes))
            inputs[:, columns] = own.reshape(len(states), *columns.shape)
        return inputs

    def lowest(self, box: Box) -> float:
        each = [
            [[proof.lowest(box.select(row)) for row in axes]] for proof, axes, _ in self._batches
        ]
        return float(_union_bound([np.array(values) for values in each])[0])

    def mean(self) -> float:
        return float(self.values(*spread_over(self.problem.domain, _MEAN_POINTS)).mean())

    def details(self) -> dict[str, Any]:
        each = [proof.details() for proof in self.proofs]
        totals = {
            key: sum(own[key] for own in each)
            for key in ("pairs", "transitions")
            if all(key in own for own in each)
        }
        return {**totals, "parts": len(self.which), "solved_parts": each, "mean_is_estimate": True}

    def record(self) -> Record:
        proofs = [proof.record() for proof in self.proofs]
        return {"kind": self.kind, "proofs": proofs, "which": np.array(self.which, dtype=np.int64)}

    @classmethod
    def from_record(cls, problem: Problem, record: Record, restore: Restore) -> Product:
        records, parts = stored_list(record, "proofs"), problem.parts
        as_count(len(parts), "the number of parts")
        which = stored_array(
            record, "which", np.int64, (len(parts),), (0, len(records) - 1)
        ).tolist()
        sizes = {(own, len(p.states), len(p.inputs)) for own, p in zip(which, parts, strict=True)}
        if not len(sizes) == len(set(which)) == len(records):
            raise InputError("each proof must serve one or more parts of one size")
        first = [part_problem(problem, parts[which.index(own)]) for own in range(len(records))]
        return cls(problem, value_proofs(map(restore, first, records)), which)


def value_proofs(proofs: Iterable[Proof]) -> list[ValueProof]:
    """`proofs`, if they are all of the kind that can be combined."""
    found = []
    for proof in proofs:
        if not isinstance(proof, ValueProof):
            raise InputError(
                f"a {proof.method} proof has a shield of its own and no Q function, so it cannot "
                "be combined with others: use the certificate with the best bound alone"
            )
        found.append(proof)
    return found


def _largest(arrays: list[Floats]) -> Floats:
    for array in arrays[1:]:
        np.maximum(arrays[0], array, out=arrays[0])
    return arrays[0]


def _of_parts(states: Floats, steps: Ints, axes: Ints) -> tuple[Floats, Ints]:
    return states.take(axes, axis=1).reshape(-1, axes.shape[1]), steps.repeat(len(axes))


def _union_bound(each: list[Floats]) -> Floats:
    """Parts lie along axis 1. Rounding down to 40 bits makes the sum exact, in any order."""
    failing = sum((1 - np.floor(values * 2.0**40) / 2.0**40).sum(axis=1) for values in each)
    return np.asarray(np.maximum(1 - failing, 0.0))
