"""The nominal plant and the task's limits at many points, for searches. No proof rests on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.compiled import lean_kernel
from shield.methods.flowpipe import taylor
from shield.methods.flowpipe.flow import LIMITS, STEP
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.program import Program


@dataclass(frozen=True, eq=False)
class Points:
    """Every method takes a batch along the leading axes."""

    model: Model

    def step(self, points: Floats) -> Floats:
        """The unwrapped successors of `[x; u]`, at the middle of the parameters' ranges."""
        return np.asarray(self._outputs(STEP, points) + self.model.pushes[0][0])

    def slacks(self, states: Floats) -> list[Floats]:
        """For each of the task's sets, how far within each of its conditions the states are."""
        limits = self.model.limits
        row, low, high, turn = (limits.conditions[name] for name in ("row", "low", "high", "turn"))
        values = np.concatenate([states, self._outputs(LIMITS, states)], axis=-1)[..., row]
        if (wraps := turn > 0).any():
            middle = (low[wraps] + high[wraps]) / 2
            values[..., wraps] -= turn[wraps] * np.rint((values[..., wraps] - middle) / turn[wraps])
        slacks = np.minimum(values - low, high - values) / self._scales[row]
        return np.split(np.nan_to_num(slacks, nan=-1.0).clip(-1e6, 1e6), limits.ends[1:-1], axis=-1)

    def clearances(self, states: Floats) -> Floats:
        """From each of the safe set's limits, and from each obstacle."""
        safe, *obstacles = self.slacks(states)[: self.model.limits.first_goal]
        outside = [-each.min(axis=-1, keepdims=True, initial=1.0) for each in obstacles]
        return np.concatenate([safe, *outside], axis=-1)

    @cached_property
    def _scales(self) -> Floats:
        """About half of each row's range."""
        domain = self.model.problem.domain
        formulas = self._outputs(LIMITS, domain.sample(np.random.default_rng(0), 256))
        spreads = 1.7 * np.nan_to_num(formulas, posinf=0.0, neginf=0.0).std(axis=0)
        return np.append(domain.radius, np.where(spreads > 0, spreads, 1.0))

    def _outputs(self, section: int, variables: Floats) -> Floats:
        program, flat = self.model.program, variables.reshape(-1, variables.shape[-1])
        slots = np.zeros(len(program.operations), dtype=taylor.SLOT)
        slots["value"][len(self.model.scale) : program.sections[0, 0]] = self._middle
        count = int(program.sections[section + 1, 1] - program.sections[section, 1])
        outputs = np.empty((len(flat), count))
        if count:
            _evaluate(program, slots, section, np.array(flat, order="C"), outputs)
        return outputs.reshape(*variables.shape[:-1], count)

    @cached_property
    def _middle(self) -> Floats:
        return np.asarray(self.model.ranges.mean(axis=0))


@lean_kernel
def _evaluate(
    program: Program, slots: Any, section: int, variables: Floats, outputs: Floats
) -> None:
    for point in range(len(variables)):
        for index in range(variables.shape[1]):
            slots[index].value = variables[point, index]
        taylor.evaluate(program, slots, section)
        for index in range(outputs.shape[1]):
            outputs[point, index] = slots[
                program.outputs[program.sections[section, 1] + index]
            ].value
