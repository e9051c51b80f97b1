"""`setvalued` for a formula plant with no noise: two counts of steps for each cell."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError
from shield.core.cells import CellIndex
from shield.core.compiled import partial
from shield.core.enclosure import Enclosure
from shield.core.grid import Grid
from shield.core.lattice import input_lattice
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.core.slack.guard import ValueProof
from shield.core.work import in_parallel, tracked
from shield.methods.setvalued import counting
from shield.methods.setvalued.budget import Budget, enclosing_work
from shield.methods.setvalued.candidate_inputs import stored_inputs
from shield.methods.setvalued.counting import Counts, Moves, Stepper
from shield.methods.setvalued.formulas import (
    at_least_values,
    padded_disturbance,
    parameter_splits,
    stored_splits,
)

_CHUNK = 4096
_LOOK_WORK = 12  # For one successor cell of a move.


def counts_steps(problem: Problem, noise: object) -> bool:
    return noise is problem.noise and problem.noise.is_constant and not problem.system.is_linear


def candidate_inputs(problem: Problem) -> Floats:
    """The most central first."""
    inputs, box = problem.system.inputs, problem.system.inputs.bounding_box
    most = len(inputs.vertices) if problem.is_discrete else 9 if box.dimension == 1 else 81
    lattice = input_lattice(inputs, most)
    offsets = (lattice - box.centre) / np.where(box.radius > 0, box.radius, 1.0)
    return lattice[np.argsort(np.square(offsets).sum(axis=1), kind="stable")]


@dataclass(frozen=True, eq=False)
class StepsProof(ValueProof):
    method: ClassVar[str] = "setvalued"
    risk: ClassVar[float] = 0.0

    problem: Problem
    grid: Grid
    splits: tuple[int, ...]
    inputs: Floats
    counts: Counts

    @classmethod
    def solved(cls, problem: Problem, grid: Grid, budget: Budget) -> StepsProof:
        task, horizon = problem.task, problem.task.horizon
        latest, stay = np.full((2, grid.size), -1, dtype=np.int32)
        counts = Counts(latest, stay, np.zeros((2, grid.size), dtype=np.uint16), horizon)
        proof = cls(problem, grid, parameter_splits(problem), candidate_inputs(problem), counts)
        goal, live = grid.classify(task)
        bounded_goal, targets = goal & grid.bounded, goal
        cell, move = enclosing_work(proof._stepper.enclosure)
        work = int(live.sum()) * (cell + len(proof.inputs) * (move + 20 * len(grid.shape)))
        if not budget.allows(work):
            return proof
        budget.spent += work
        if not task.ends_at_goal:
            stay[goal], kept = 0, bounded_goal if task.goal else live
            stay[kept], moves = horizon, proof._moves(kept)
            for steps in tracked(range(1, horizon + 1), "certifying"):
                dropped, looks = counting.drop_leavers(proof._stepper, moves, counts, steps)
                budget.spent += (work := _LOOK_WORK * looks + 2 * len(moves.cells))
                if not dropped and steps > 1:
                    break
                if steps < horizon and not budget.allows(work, work * min(horizon - steps, steps)):
                    np.minimum(stay, steps, out=stay)
                    break
            targets = stay == horizon
        if task.goal:
            latest[targets] = horizon if task.hold_from is None else task.hold_from
            others = (live | bounded_goal) & ~targets
            if targets.any() and others.any():
                moves = proof._moves(others)
                ends = np.flatnonzero(targets)
                budget.spent += _LOOK_WORK * counting.count_back(
                    proof._stepper, moves, counts, ends
                )
        return proof

    @property
    def decision_work(self) -> float:
        return sum(enclosing_work(self._stepper.enclosure))

    def _moves(self, chosen: Bools) -> Moves:
        cells = np.flatnonzero(chosen)
        shape = (len(cells), len(self.inputs), len(self.grid.shape), 2)
        moves = Moves(cells, np.empty(shape, dtype=np.int32))
        job = functools.partial(counting.find_moves, self._stepper, self.inputs, moves)
        in_parallel(job, len(cells), _CHUNK)
        return moves

    def values(self, states: Floats, steps: Ints) -> Floats:
        return (self._choices(states, steps) >= 0).astype(np.float64)

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        return at_least_values(self, self._q(states, steps, inputs), states, steps, inputs)

    def controls(self, states: Floats, steps: Ints) -> Floats:
        return self.inputs.take(self._choices(states, steps), axis=0, mode="clip")

    def lowest(self, box: Box) -> float:
        return float(self.grid.lowest(self._at_start, box))

    def mean(self) -> float:
        return self.grid.mean(self._at_start, self.problem.domain)

    def coverage(self) -> float:
        """V averaged over the domain and over the steps before the horizon."""
        latest, stay, _, horizon = self.counts
        steps = np.minimum(latest + 1 + np.maximum(stay, 0), horizon)
        return self.grid.mean(steps / horizon, self.problem.domain)

    def details(self) -> dict[str, Any]:
        return {"cells": self.grid.cells, "noise_boxes": 1}

    @property
    def _at_start(self) -> Bools:
        return (self.counts.latest >= 0) | (self.counts.stay == self.counts.horizon)

    @cached_property
    def _stepper(self) -> Stepper:
        problem, grid = self.problem, self.grid
        mean: Floats = problem.noise.arrays["mean"]
        rings = np.column_stack([grid.shape, grid.shape])
        for axis, low, high in problem.system.periods:
            inner = grid.edges[axis][1:-1]
            last = np.searchsorted(inner, high, side="left")
            rings[axis] = last, last + 1 - np.searchsorted(inner, low, side="right")
        added = (
            padded_disturbance(problem, grid, mean != 0)
            + mean
            + np.outer([-1, 1], 1e-11 * abs(mean))
        )
        enclosure: Any = Enclosure.of(problem, self.splits)
        return Stepper(CellIndex.of(grid), enclosure, added, rings)

    @cached_property
    def _choices(self) -> Callable[..., Ints]:
        return partial(counting.choices_at, self._stepper.grid, self.counts)

    @cached_property
    def _q(self) -> Callable[..., Floats]:
        return partial(counting.q_at_states, self._stepper, self.counts)

    def record(self) -> Record:
        return {
            "kind": self.method,
            "axes": self.grid.record(),
            "splits": self.splits,
            "inputs": self.inputs,
            "latest": self.counts.latest,
            "stay": self.counts.stay,
            "policy": self.counts.policy,
        }

    @classmethod
    def from_record(cls, problem: Problem, record: Record) -> StepsProof:
        system, horizon = problem.system, problem.task.horizon
        if not counts_steps(problem, problem.noise):
            raise InputError("counts of steps prove nothing with noise, or for a linear plant")
        grid = Grid.from_record(record, system.state_dimension)
        inputs = stored_inputs(problem, record)
        latest, stay = (
            stored_array(record, name, np.int32, (grid.size,), (-1, horizon))
            for name in ("latest", "stay")
        )
        policy = stored_array(record, "policy", np.uint16, (2, grid.size), (0, len(inputs) - 1))
        counts = Counts(latest, stay, policy, horizon)
        return cls(problem, grid, stored_splits(problem, record), inputs, counts)
