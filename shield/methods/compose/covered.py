"""A formula plant under a method that needs matrices: a proof about its linear cover."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from safe_envs.model.plants.linear_cover import MOST_BOXES, LinearCover, Uncoverable
from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, Polytope
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from shield.core.batch import Batch
from shield.core.enclosure import applied_inputs
from shield.core.proof import Proof, Record
from shield.core.records import stored_array, stored_list
from shield.core.slack.guard import ValueProof
from shield.methods.compose.proofs import Composite, Restore
from shield.methods.compose.regions import REGION_SHARES, operating_point


def cover_of(problem: Problem, region: Box | None = None) -> LinearCover:
    """A cover for the safe states in `region`, by default the problem's domain."""
    box = region or problem.domain
    return _cover_within(problem, tuple(box.low), tuple(box.high))


@lru_cache(maxsize=len(REGION_SHARES))  # Each method that is tried asks for the same ones.
def _cover_within(problem: Problem, low: tuple[float, ...], high: tuple[float, ...]) -> LinearCover:
    plant, safe = problem.system.formulas, problem.task.safe.bounding_box
    states = Box(safe.nearest(np.array(low)), safe.nearest(np.array(high)))
    if not (states.low < states.high).all():
        raise InputError("the region of a linear cover must overlap the safe set")
    inputs, origin = applied_inputs(problem), operating_point(problem)
    return LinearCover.of(plant.tape, plant.parameters, states, inputs, origin)


def on_covers(problem: Problem, regions: list[Box]) -> Iterator[Problem]:
    """The linear problem of each region that can be covered."""
    for region in regions:
        with contextlib.suppress(Uncoverable):
            yield covered_problem(problem, cover_of(problem, region))


def covered_problem(problem: Problem, cover: LinearCover) -> Problem:
    """The linear problem. Leaving the cover's region fails it, so its bounds hold for `problem`."""
    system, safe, linear = problem.system, problem.task.convex.safe, cover.plant()
    box, outer = cover.region.select(range(system.state_dimension)), safe.bounding_box
    if isinstance(safe, Box):
        safe = Box(safe.nearest(box.low), safe.nearest(box.high))
    elif not box.contains_boxes(outer.low, outer.high):
        faces = zip(safe.halfspaces, box.halfspaces, strict=True)
        safe = Polytope.from_inequalities(*map(np.concatenate, faces))
    # With no periodic axis: the region lies within one turn.
    plain = System.from_factors(linear.factors, system.inputs, system.disturbance)
    system = plain.with_plant(linear)
    return replace(
        problem, system=system, task=replace(problem.task, safe=safe), grid=box, parts=()
    )


@dataclass(frozen=True, eq=False)
class Covered(Composite):
    """`inner` is a proof of `covered_problem(problem, cover)`, and so of `problem`."""

    problem: Problem
    cover: LinearCover
    inner: Any
    kind, checker = "covered", "shield.verify.cover:check"

    def children(self) -> list[Proof]:
        return [self.inner]

    def values(self, states: Floats, steps: Ints) -> Floats:
        return self.inner.values(states, steps)

    def headroom(self, states: Floats, steps: Ints) -> Floats:
        return self.inner.headroom(states, steps)

    def best_controls(self, states: Floats, steps: Ints) -> Floats:
        return self.inner.best_controls(states, steps)

    def guard(self, batch: Batch) -> Any:
        return self.inner.guard(batch)

    def lowest(self, box: Box) -> float:
        return self.inner.lowest(box)

    def mean(self) -> float:
        share = np.prod(self.inner.problem.domain.radius / self.problem.domain.radius)
        return self.inner.mean() * min(float(share), 1.0)

    def details(self) -> dict[str, Any]:
        box = self.inner.problem.domain
        region = {"low": box.low.tolist(), "high": box.high.tolist()}
        return {**self.inner.details(), "linear_cover": region}

    def record(self) -> Record:
        return {"kind": self.kind, "cover": self.cover.record(), "proof": self.inner.record()}

    @classmethod
    def from_record(cls, problem: Problem, record: Record, restore: Restore) -> Covered:
        tape, own, states = (
            problem.system.formulas.tape,
            record["cover"],
            problem.system.state_dimension,
        )
        size = states + problem.system.input_dimension
        low, high, origin = (
            stored_array(own, name, np.float64, (size,)) for name in ("low", "high", "origin")
        )
        pieces = stored_array(own, "pieces", np.int64, (size + 2, tape.variables), (1, MOST_BOXES))
        if pieces.prod(axis=1, dtype=np.float64).max() > MOST_BOXES:
            raise InputError("the linear cover is cut into too many pieces")
        cover = LinearCover(
            tape,
            Box(low, high),
            origin,
            tuple(map(Factor.from_record, stored_list(own, "fit"))),
            stored_array(own, "radius", np.float64, (states, size + 1), (0, np.inf)),
            stored_array(own, "rough", np.bool_, (states,)),
            pieces,
        )
        return covered(problem, cover, restore(covered_problem(problem, cover), record["proof"]))


class _CoveredValues(Covered, ValueProof):
    """With the inner proof's Q and π, so that it can join a maximum."""

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        return self.inner.q_values(states, steps, inputs, enough)

    def controls(self, states: Floats, steps: Ints) -> Floats:
        return self.inner.controls(states, steps)


def covered(problem: Problem, cover: LinearCover, inner: Proof) -> Covered:
    return (_CoveredValues if isinstance(inner, ValueProof) else Covered)(problem, cover, inner)
