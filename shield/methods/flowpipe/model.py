"""A problem as the kernels read it, before any choice of pieces, gains or controllers."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from shield.methods.flowpipe.flow import BACKUPS, LIMITS, Dynamics
from shield.methods.flowpipe.limits import Inputs, Limits, input_limits, task_limits
from shield.methods.flowpipe.noise import NoiseRungs
from shield.methods.flowpipe.program import (
    Builder,
    Program,
    constant,
    is_multiple,
    shifts_of_outputs,
)
from shield.methods.flowpipe.taylor import PADDING
from shield.methods.flowpipe.vectors import WIDTHS, matrix_of

MOST_PIECES = 32
_DIFFERENCE = 1e-6  # As a share of each variable's range.


@dataclass(frozen=True, eq=False)
class Model:
    problem: Problem
    noise: NoiseRungs
    uncertain: Ints  # The tape's parameters that have a range, the constant ones first.
    program: Program
    limits: Limits
    inputs: Inputs

    @classmethod
    def of(cls, problem: Problem, noise: NoiseRungs) -> Model:
        system, step = problem.system, problem.system.step_tape
        n, size = system.state_dimension, system.state_dimension + system.input_dimension
        order = np.argsort(~step.is_constant, kind="stable")
        uncertain = order[(step.low < step.high)[order]]
        builder, parameters = Builder(size + len(uncertain)), list(map(constant, step.low))
        for index, variable in zip(uncertain, builder.variables[size:], strict=True):
            parameters[index] = variable
        builder.end_section(builder.run(step.tape, [*builder.variables[:size], *parameters]))
        limits = task_limits(problem, builder)
        backups = [builder.run(tape, builder.variables[:n]) for tape in problem.backup_tapes]
        builder.end_section([output for each in backups for output in each])
        program = builder.program()
        limits = limits._replace(repeats=_repeats(program, limits.turns))
        return cls(problem, noise, uncertain, program, limits, input_limits(problem))

    @property
    def n(self) -> int:
        return self.problem.system.state_dimension

    @property
    def m(self) -> int:
        return self.problem.system.input_dimension

    @property
    def constants(self) -> int:
        return int(self.problem.system.step_tape.is_constant[self.uncertain].sum())

    @property
    def width(self) -> int:
        return next(width for width in WIDTHS if width >= self.n + len(self.uncertain))

    @property
    def lag_work(self) -> float:
        """About how many operations a lag of one piece takes. Four lanes count as one."""
        size, curved = (
            self.n + len(self.uncertain),
            np.count_nonzero(self.program.operations["kind"]),
        )
        vectors = 6 * len(self.program.terms) + curved * (size**2 + 20) + 30 * self.n**2 + 300
        return float(vectors * self.width / 4)

    @cached_property
    def ranges(self) -> Floats:
        """(side, parameter), of the uncertain ones."""
        step = self.problem.system.step_tape
        return np.array([step.low, step.high])[:, self.uncertain]

    @cached_property
    def scale(self) -> Floats:
        """Of each state and each input."""
        inputs = self.problem.system.inputs.bounding_box.radius
        return np.append(self.problem.domain.radius, np.where(inputs > 0, inputs, 1.0))

    @cached_property
    def pushes(self) -> tuple[Floats, Floats]:
        """The centre and the radius, at each rung, of the disturbance and the noise's box."""
        box = self.problem.system.disturbance.bounding_box
        rounding = PADDING * (box.extent + abs(self.noise.centres))
        return box.centre + self.noise.centres, box.radius + self.noise.radii + rounding

    def dynamics(self, splits: Sequence[int], metrics: Floats, period: int) -> Dynamics:
        """`splits` cuts each constant parameter's range into so many pieces."""
        (low, high), counts = self.ranges, [*splits, *[1] * (len(self.uncertain) - len(splits))]
        shares = [(np.arange(count) + 0.5) / count for count in counts]
        pieces = low + (high - low) * np.array(list(itertools.product(*shares)))
        radii = (high - low) / 2 / counts + PADDING * abs(self.ranges).max(axis=0)
        noise, metric, outer = (
            matrix_of(each, self.width) for each in (self.noise.shapes, *metrics)
        )
        return Dynamics(
            self.program, pieces, radii, self.constants, *self.pushes, noise, metric, outer, period
        )

    def step(self, points: Floats, parameters: Floats | None = None) -> Floats:
        """The unwrapped successors of `[x; u]`, by default at the middle of the ranges."""
        step = self.problem.system.step_tape
        every = np.tile(step.low / 2 + step.high / 2, (*points.shape[:-1], 1))
        if parameters is not None:
            every[..., self.uncertain] = parameters
        return step.tape.at(np.concatenate([points, every], axis=-1)) + self.pushes[0][0]

    def slopes(self, points: Floats) -> Floats:
        """About the Jacobians in `[x; u]`, for the search."""
        moves = np.diag(_DIFFERENCE * self.scale)
        above, below = self.step(
            points[..., None, :]
            + np.array([moves, -moves]).reshape(2, *[1] * (points.ndim - 1), *moves.shape)
        )
        return np.nan_to_num(
            (above - below).swapaxes(-1, -2) / (2 * np.diag(moves)), posinf=0, neginf=0
        )


def _repeats(program: Program, turns: Floats) -> bool:
    """Whether a whole turn of any periodic axis moves only periodic axes, and by whole turns."""
    limit_rows = program.sections[BACKUPS, 1] - program.sections[LIMITS, 1]
    allowed = np.pad(np.where(turns > 0, turns, np.nan), (0, limit_rows), constant_values=np.nan)
    return all(
        is_multiple(shifts_of_outputs(program, axis, turns[axis])[: len(allowed)], allowed).all()
        for axis in np.flatnonzero(turns).tolist()
    )
