"""The result of the `setvalued` method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints, Ints32
from shield.core.batch import Batch
from shield.core.cells import values_at
from shield.core.compiled import bind_arguments, partial
from shield.core.grid import Grid
from shield.core.proof import Record
from shield.core.records import stored_array, stored_list
from shield.core.slack.guard import SlackState, ValueProof, Writer
from shield.methods.setvalued.backup import Policy, Space, controls_at, q_at_states, scratch
from shield.methods.setvalued.candidate_inputs import stored_inputs
from shield.methods.setvalued.formulas import at_least_values, stored_splits
from shield.methods.setvalued.halves import SplitShares
from shield.methods.setvalued.model import Model
from shield.methods.setvalued.noise_boxes import ONE, NoiseBoxes
from shield.methods.setvalued.smoothing import Smoothing
from shield.methods.setvalued.steps import StepsProof
from shield.methods.setvalued.timeline import Timeline

_EVERY_ENTRY = np.zeros(0)


@dataclass(frozen=True, eq=False)
class SetValuedProof(ValueProof):
    """V and π on a grid.

    The noise is a sum of independent terms. Those in `smoothing` smooth `V_{k+1}`, in order, and
    the one in `cover` is added to the successors.
    """

    method: ClassVar[str] = "setvalued"

    problem: Problem
    grid: Grid
    smoothing: tuple[NoiseBoxes | SplitShares, ...]
    cover: NoiseBoxes
    table: Ints32  # In multiples of 1 / ONE, of shape (rows + 1, cells).
    inputs: Floats
    policy: Policy  # Of shape (rows, cells).
    splits: tuple[int, ...] = ()  # Of a formula plant's parameters.
    timeline: Timeline | None = None  # With none, row `k` is V at step `k`.

    @property
    def risk(self) -> float:
        return sum(each.risk for each in (*self.smoothing, self.cover))

    @property
    def samples(self) -> int:
        return max(each.source.count for each in (*self.smoothing, self.cover))

    @property
    def version(self) -> int:
        return 2 if self.timeline else 1

    @property
    def decision_work(self) -> float:
        return float(self._model.prices[:3] @ [1, 1, self.cover.boxes])

    @property
    def rows(self) -> Ints:
        """The row of each step."""
        return self.timeline.rows if self.timeline else np.arange(len(self.table))

    def values(self, states: Floats, steps: Ints) -> Floats:
        result = np.empty(len(states))
        if line := self.timeline:
            return np.asarray(self._values(states, line.rows[steps], result) * line.scales[steps])
        return self._values(states, steps, result)

    def q_values(
        self, states: Floats, steps: Ints, inputs: Floats, enough: Floats | None = None
    ) -> Floats:
        room = self._space(), np.empty(inputs.shape[:2])
        if line := self.timeline:
            need = _EVERY_ENTRY if enough is None else line.unscaled(enough, steps)
            q = self._q(states, line.rows[steps + 1] - line.rows[1], inputs, need, *room)
            q *= line.q_scales[steps, None]
        else:
            q = self._q(states, steps, inputs, _EVERY_ENTRY if enough is None else enough, *room)
        return (
            q if self._model.enclosure is None else at_least_values(self, q, states, steps, inputs)
        )

    def writers(self, batch: Batch, own: SlackState) -> tuple[Writer, Writer]:
        if self.timeline or self._model.enclosure is not None:
            return super().writers(batch, own)
        at, inputs, q = (batch.states, batch.steps), batch.inputs[:, None], own.q[:, None]
        return (
            bind_arguments(values_at, self._model.grid, self.table, 1 / ONE, *at, own.values),
            bind_arguments(q_at_states, *self._q_tables, *at, inputs, own.enough, self._space(), q),
        )

    def _space(self) -> Space:
        return scratch(len(self.grid.shape), *self._model.room)

    def controls(self, states: Floats, steps: Ints) -> Floats:
        return self._controls(states, self.timeline.rows[steps] if self.timeline else steps)

    def lowest(self, box: Box) -> float:
        return int(self.grid.lowest(self.table[0], box)) * float(self._units[0])

    def mean(self) -> float:
        return self.grid.mean(self.table[0], self.problem.domain) * float(self._units[0])

    def coverage(self) -> float:
        """V averaged over the domain and over the steps before the horizon."""
        means = np.array([self.grid.mean(row, self.problem.domain) for row in self.table])
        return float((means[self.rows] * self._units)[:-1].mean())

    @property
    def _units(self) -> Floats:
        return (self.timeline.scales if self.timeline else np.ones(len(self.table))) / ONE

    def details(self) -> dict[str, Any]:
        boxes = sum(each.boxes for each in self.smoothing or [self.cover])
        return {"cells": self.grid.cells, "noise_boxes": boxes}

    @cached_property
    def _model(self) -> Model:
        return Model.of(self.problem, self.grid, self.cover, self.splits, len(self.policy))

    @cached_property
    def _values(self) -> Callable[..., Floats]:
        return partial(values_at, self._model.grid, self.table, 1 / ONE)

    @cached_property
    def _controls(self) -> Callable[..., Floats]:
        return partial(controls_at, self._model.grid, self.table, self.policy, self.inputs)

    @cached_property
    def _q(self) -> Callable[..., Floats]:
        return partial(q_at_states, *self._q_tables)

    @cached_property
    def _q_tables(self) -> tuple[Model, Ints32, Ints]:
        model = self._model
        smoothed = Smoothing(self.grid, self.smoothing)
        rows = self.table[self.rows[1] :]
        tables = np.zeros((len(rows), model.table_size), dtype=np.int32)
        tops = np.empty(len(tables), dtype=np.int64)
        for step, following in enumerate(rows):
            tops[step] = model.fill(tables[step], smoothed(following))
        return model, tables, tops

    def record(self) -> Record:
        return {
            "kind": self.method,
            "axes": self.grid.record(),
            "covers": [each.record() for each in (*self.smoothing, self.cover)],
            "values": self.table,
            "inputs": self.inputs,
            "policy": self.policy,
            **({} if self.problem.system.is_linear else {"splits": self.splits}),
            **({"timeline": self.timeline.record()} if self.timeline else {}),
        }

    @classmethod
    def from_record(cls, problem: Problem, record: Record) -> SetValuedProof | StepsProof:
        if "latest" in record:
            return StepsProof.from_record(problem, record)
        system, horizon = problem.system, problem.task.horizon
        grid = Grid.from_record(record, system.state_dimension)
        *earlier, last = stored_list(record, "covers")
        smoothing = tuple(_smoothing_from(each, len(grid.shape)) for each in earlier)
        cover = NoiseBoxes.from_record(last, len(grid.shape))
        line = Timeline.from_record(record["timeline"], horizon) if "timeline" in record else None
        rows = len(line.repeats) if line else horizon
        table = stored_array(record, "values", np.int32, (rows + 1, grid.size), (0, ONE))
        inputs = stored_inputs(problem, record)
        policy = stored_array(record, "policy", np.uint16, (rows, grid.size), (0, len(inputs) - 1))
        splits = stored_splits(problem, record)
        return cls(problem, grid, smoothing, cover, table, inputs, policy, splits, line)


def _smoothing_from(record: Any, dimension: int) -> NoiseBoxes | SplitShares:
    is_halves = isinstance(record, dict) and str(record.get("kind")) == "halves"
    return (SplitShares if is_halves else NoiseBoxes).from_record(record, dimension)
