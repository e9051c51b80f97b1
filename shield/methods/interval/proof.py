"""The solved interval MDP as a proof."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, as_count, as_probability
from safe_envs.support.limits import require_memory
from shield.core.alerts import GuaranteeWarning
from shield.core.cells import values_at
from shield.core.compiled import partial
from shield.core.grid import Grid
from shield.core.proof import Record
from shield.core.records import stored_array
from shield.core.slack.guard import ValueProof
from shield.methods.interval import online
from shield.methods.interval.abstraction import Abstraction
from shield.methods.interval.intervals import Transitions, transitions
from shield.methods.interval.iteration import cell_values, final_values
from shield.methods.interval.merging import Merged
from shield.methods.interval.nominal import grown, rounding_margin
from shield.methods.interval.program import ControlProgram
from shield.methods.interval.steering import whitened

MAX_SAMPLES = 10**8
_ALL = np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class IntervalProof(ValueProof):
    """V is the value of a state's cell, and π steers to the target of the cell's best action.

    Attributes:
        abstraction: The cells and their actions.
        noise: The merged samples.
        risk: The probability, over the samples, that any interval is wrong.
        action_values: The worst-case value of each action at each step.
        size: The MDP's transitions, counted for each pair of a cell and an action.
    """

    abstraction: Abstraction
    noise: Merged
    risk: float
    action_values: Floats
    size: int
    method = "interval"

    @property
    def samples(self) -> int:
        return int(self.noise.weights.sum())

    @property
    def problem(self) -> Problem:
        return self.abstraction.problem

    @property
    def decision_work(self) -> float:
        own = self.abstraction
        return own.nominal.size + 2 * len(own.nominal) * int(np.diff(own.starts).max())

    @property
    def grid(self) -> Grid:
        return self.abstraction.grid

    @cached_property
    def table(self) -> Floats:
        """V for each step and cell."""
        table = np.empty((len(self.action_values) + 1, self.grid.size))
        for step, row in enumerate(self.action_values):
            table[step] = cell_values(self.abstraction, row)
        table[-1] = final_values(self.abstraction)
        return table

    def transitions(self) -> Transitions:
        """The intervals, counted anew: only an export needs them."""
        return transitions(self.abstraction, self.noise, self.risk)

    def values(self, states: Floats, steps: Ints) -> Floats:
        return self._values(states, steps, np.empty(len(states)))

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        return self._q(states, steps, inputs, _ALL if enough is None else enough)

    def controls(self, states: Floats, steps: Ints) -> Floats:
        return self.steer(states, steps)[0]

    def steer(self, states: Floats, steps: Ints) -> tuple[Floats, Ints]:
        """π, and the action that it takes: -1 where none is worth anything."""
        admissible = self.problem.system.inputs
        inputs = np.empty((len(states), admissible.dimension))
        actions = np.empty(len(states), dtype=np.int64)
        missed = self._control(states, steps, inputs, actions)
        if not isinstance(admissible, Box):
            inputs[actions < 0] = admissible.centre
            outside = ~admissible.contains(inputs)
            if outside.any():
                inputs[outside], missed = admissible.nearest(inputs[outside]), True
        if missed:
            self._repair(states, steps, inputs, actions)
        return inputs, actions

    def _repair(self, states: Floats, steps: Ints, inputs: Floats, actions: Ints) -> None:
        """Hand the general solver any state at which the compiled one fell short."""

        def short() -> Ints:
            rows = np.flatnonzero(actions >= 0)
            reached = self.q_values(states[rows], steps[rows], inputs[rows, None])[:, 0]
            return np.asarray(rows[reached < self.action_values[steps[rows], actions[rows]]])

        for row in short():
            target = grown(self.abstraction.targets[actions[row]], self.abstraction.tolerance / 2)
            found = self.program.solve(states[row], target)
            if found is not None:
                inputs[row] = found
        if len(short()):
            message = "no input was found that reaches the target: the bound does not hold here"
            warnings.warn(message, GuaranteeWarning, stacklevel=2)

    @cached_property
    def program(self) -> ControlProgram:
        return ControlProgram(self.problem.system, self.abstraction.nominal)

    @cached_property
    def _actions(self) -> online.Actions:
        own = self.abstraction
        accepted = grown(own.targets, own.tolerance)
        cells = own.cell_index, self.table, own.starts, own.enabled
        return online.Actions(*cells, self.action_values, own.nominal, accepted)

    @cached_property
    def _values(self) -> Callable[..., Floats]:
        return partial(values_at, self.abstraction.cell_index, self.table, 1.0)

    @cached_property
    def _q(self) -> Callable[..., Floats]:
        return partial(online.q_values, self._actions)

    @cached_property
    def _control(self) -> Callable[..., int]:
        own, system = self.abstraction, self.problem.system
        aimed = grown(own.targets, 2 * rounding_margin(self.problem, own.nominal, self.grid))
        program = whitened(system.split(own.nominal)[1], system.inputs)
        return partial(online.control, self._actions, aimed, program)

    def lowest(self, box: Box) -> float:
        return float(self.grid.lowest(self.table[0], box))

    def mean(self) -> float:
        return self.grid.mean(self.table[0], self.problem.domain)

    def details(self) -> dict[str, Any]:
        return {
            "cells": self.grid.cells,
            "actions": len(self.abstraction.targets),
            "pairs": len(self.abstraction.enabled),
            "transitions": self.size,
            "merged_samples": len(self.noise.weights),
        }

    def record(self) -> Record:
        own = self.abstraction
        return {
            "kind": "interval",
            "risk": self.risk,
            "transitions": self.size,
            "axes": self.grid.record(),
            "nominal": own.nominal,
            "targets": own.targets,
            "tolerance": own.tolerance,
            "successors": own.successors,
            "starts": own.starts,
            "enabled": own.enabled,
            "enclosed": own.enclosed,
            "noise": self.noise.boxes,
            "weights": self.noise.weights,
            "values": self.action_values,
        }

    @classmethod
    def from_record(cls, problem: Problem, record: Record) -> IntervalProof:
        n, horizon = problem.system.state_dimension, problem.task.horizon
        grid = Grid.from_record(record, n)
        targets = _boxes(record, "targets", None, n)
        enabled = stored_array(record, "enabled", np.int32, (None,), (0, len(targets) - 1))
        starts = stored_array(record, "starts", np.int64, (grid.size + 1,), (0, len(enabled)))
        if starts[0] != 0 or starts[-1] != len(enabled) or (np.diff(starts) < 0).any():
            raise InputError("starts must rise from 0 to the number of enabled actions")
        if not isinstance(record.get("enclosed"), bool):
            raise InputError("enclosed must be true or false")
        require_memory(8 * horizon * grid.size, "the values of all steps", "use a larger machine")
        abstraction = Abstraction(
            problem,
            grid,
            stored_array(record, "nominal", np.float64, problem.system.gap.shape),
            targets,
            stored_array(record, "tolerance", np.float64, (n,), (0, float(np.finfo(float).max))),
            _boxes(record, "successors", len(targets), n),
            starts,
            enabled,
            record["enclosed"],
        )
        weights = stored_array(record, "weights", np.int64, (None,), (1, MAX_SAMPLES))
        as_count(weights.sum(), "the sum of the weights", most=MAX_SAMPLES)
        return cls(
            abstraction,
            Merged(_boxes(record, "noise", len(weights), n), weights),
            as_probability(record.get("risk"), "risk", closed=False),
            stored_array(record, "values", np.float64, (horizon, len(targets)), (0, 1)),
            as_count(record.get("transitions"), "transitions", least=0),
        )


def _boxes(record: Record, name: str, count: int | None, dimension: int) -> Floats:
    boxes: Floats = stored_array(record, name, np.float64, (count, 2, dimension))
    if (boxes[:, 0] > boxes[:, 1]).any():
        raise InputError(f"{name} holds an empty box")
    return boxes
