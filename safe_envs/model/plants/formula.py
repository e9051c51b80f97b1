"""A plant given by formulas, as a tape over `[x; u; parameters]`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.plants import intervals
from safe_envs.model.plants.calculus import jacobian, tightened
from safe_envs.model.plants.intervals import Bounds
from safe_envs.model.plants.step_tape import StepTape
from safe_envs.model.plants.tape import MAX_OPERATIONS, POINTS, Tape
from safe_envs.model.plants.tracing import EXPRESSIONS, Recorder
from safe_envs.model.plants.uncertainty import MAX_PARAMETERS, Factor, Parameter
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, are_close
from safe_envs.support.errors import InputError, as_count

MAX_FORMULA_STATES, _MOST_SUBSTEPS = 24, 256
_LEVELS = 5  # Of each parameter, in the search for the worst, which need not be at an end.
_PROBES = 16
# A step this many times the fastest time constant keeps a fifth too much of that mode.
_TOO_LONG = 1.5
_FAR = 1e30  # Stands for an unbounded side, where interval arithmetic needs a number.


@dataclass(frozen=True, eq=False)
class FormulaPlant:
    """A `Plant` whose coefficients are its parameters.

    If `dt` is set, the tape is `substeps` Runge-Kutta steps of `rates`, which no file keeps.
    """

    tape: Tape
    parameters: tuple[Parameter, ...]
    dt: float | None = None
    substeps: int = 1
    rates: Tape | None = None
    lacks_function = False

    @classmethod
    def of(
        cls, tape: Tape, parameters: Sequence[Parameter], dt: float | None, substeps: int
    ) -> FormulaPlant:
        """From the tape of the next state or, with `dt`, of the derivative."""
        substeps = as_count(substeps, "substeps", most=_MOST_SUBSTEPS)
        if dt is not None:
            return cls(
                _runge_kutta(tape, dt / substeps, substeps), tuple(parameters), dt, substeps, tape
            )
        if substeps > 1:
            raise InputError("substeps needs dt, and a function that returns the derivative")
        return cls(tape, tuple(parameters))

    def __post_init__(self) -> None:
        as_count(len(self.tape.outputs), "the number of formulas", most=MAX_FORMULA_STATES)
        as_count(self.input_dimension, "the number of inputs", most=MAX_FORMULA_STATES)
        as_count(len(self.parameters), "the number of parameters", least=0, most=MAX_PARAMETERS)
        as_count(self.substeps, "substeps")
        self.tape.require_usable()

    @property
    def input_dimension(self) -> int:
        return self.tape.variables - len(self.tape.outputs) - len(self.parameters)

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        units = np.eye(len(self.parameters))
        pairs = zip(self.parameters, units, strict=True)
        own = tuple(Factor(np.outer([p.low, p.high], unit), (p,)) for p, unit in pairs)
        return own or (Factor(np.zeros((1, 0))),)

    @cached_property
    def enclosure(self) -> Tape:
        """The tape to run on intervals."""
        return tightened(self.tape)

    @property
    def assumption(self) -> str | None:
        steps = (
            f"{self.substeps} Runge-Kutta steps" if self.substeps > 1 else "one Runge-Kutta step"
        )
        return f"a step is exactly {steps} of {self.dt / self.substeps:g}" if self.dt else None

    @property
    def version(self) -> int:
        return 3 if self.substeps > 1 else 2

    def doubt(self, starts: Box, domain: Box, inputs: Box) -> str | None:
        """Whether the step is too long at some start, or in most of the domain."""
        if self.rates is None or self.dt is None:
            return None
        rng, size = np.random.default_rng(0), starts.dimension
        states = np.vstack([starts.sample(rng, _PROBES), domain.sample(rng, _PROBES)])
        ranges = [factor.sample(rng, len(states), corners=True) for factor in self.factors]
        points = np.hstack(
            [states, inputs.sample(rng, len(states)), self.coefficients(np.hstack(ranges))]
        )
        slopes = intervals.enclose(jacobian(self.rates, range(size)), points, points)[0]
        speeds = abs(np.linalg.eigvals(np.nan_to_num(slopes).reshape(-1, size, size))).max(axis=1)
        fastest = min(max(speeds[:_PROBES].max(), np.median(speeds[_PROBES:])), _FAR)
        if not fastest * self.dt / self.substeps > _TOO_LONG:
            return None
        enough = math.ceil(0.999 * fastest * self.dt)
        return (
            f"a Runge-Kutta step of {self.dt / self.substeps:g} is too long for the plant's "
            f"fastest time constant, about {1 / fastest:.2g}, so the step is far from the "
            f"differential equation: give substeps={enough}, or a shorter dt"
        )

    def coefficients(self, points: Floats) -> Floats:
        return points[:, : len(self.parameters)].copy()

    def candidates(self, factor: Factor) -> Floats:
        return (
            np.linspace(factor.corner(0), factor.corner(-1), _LEVELS)
            if factor.parameters
            else np.ones((1, 1))
        )

    def step(self, states: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        moved = np.empty_like(states)
        for axis, value in enumerate(
            self.tape.run(POINTS, [*states.T, *inputs.T, *coefficients.T])
        ):
            moved[:, axis] = value
        return moved

    def step_one(self, state: list[float], inputs: list[float], coefficients: Floats) -> Floats:
        return np.array(self.tape.run(POINTS, [*state, *inputs, *coefficients]), dtype=np.float64)

    def step_tape(self, constant: Collection[str]) -> StepTape:
        low, high = self.pieces(())[0]
        nominal = np.array([each.nominal for each in self.parameters], dtype=np.float64)
        is_constant = np.array([each.name in constant for each in self.parameters], dtype=np.bool_)
        return StepTape(self.tape, low, high, nominal, is_constant)

    def enclose(self, states: Bounds, inputs: Bounds, splits: Sequence[int] = ()) -> Bounds:
        """`splits` cuts each parameter's range into so many pieces. NaN may mean anywhere."""
        found = []
        for piece in self.pieces(splits):
            sides = zip(states, inputs, piece, strict=True)
            low, high = (np.hstack([x, u, np.tile(p, (len(x), 1))]) for x, u, p in sides)
            found.append(intervals.enclose(self.enclosure, low, high))
        lows, highs = zip(*found, strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def pieces(self, splits: Sequence[int]) -> Floats:
        """Boxes that cover the parameters' ranges: (piece, side, parameter)."""
        counts = zip(self.parameters, splits or [1] * len(self.parameters), strict=True)
        cuts = [itertools.pairwise(np.linspace(p.low, p.high, count + 1)) for p, count in counts]
        boxes = list(itertools.product(*cuts))
        return np.reshape(boxes, (len(boxes), len(self.parameters), 2)).transpose(0, 2, 1).copy()

    def linearised(self, state: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        point, everything = np.append(state, inputs), np.concatenate([state, inputs, coefficients])
        slopes = jacobian(self.tape, range(len(point)))
        found = intervals.enclose(slopes, everything, everything)[0].reshape(-1, len(point))
        matrix, moved = np.nan_to_num(found), self.step(state[None], inputs[None], coefficients)[0]
        return np.column_stack([matrix, np.nan_to_num(moved) - matrix @ point])

    def model_error(self, states: Box, inputs: Box) -> Floats:
        return np.zeros(states.dimension)

    def reading_effect(self, states: Box, inputs: Box, errors: Box) -> Bounds:
        """By bounds on `∂f/∂x` between a state and its reading, on the axes that are misread."""
        erring, pad = np.flatnonzero(errors.extent).tolist(), 1e-6 * inputs.extent
        ranges, size = self.pieces(())[0], states.dimension
        low = np.concatenate([states.low - errors.extent, inputs.low - pad, ranges[0]])
        high = np.concatenate([states.high + errors.extent, inputs.high + pad, ranges[1]])
        found = intervals.enclose(
            jacobian(self.tape, tuple(erring)), *np.clip([low, high], -_FAR, _FAR)
        )
        slopes = np.zeros((2, size, size))
        slopes[:, :, erring] = np.reshape(found, (2, size, -1))
        for _, row, axis in np.argwhere(~(abs(slopes) < _FAR**0.5))[:1]:
            raise InputError(
                f"a sensor's error on axis {axis} has no bounded effect on axis {row}: the "
                "formulas jump, or grow ever steeper, within the safe set. Smooth them, or bound "
                "the safe set"
            )
        ends = [-slope * error for slope in slopes for error in (errors.low, errors.high)]
        return np.min(ends, axis=0).sum(axis=1), np.max(ends, axis=0).sum(axis=1)

    def fixed_at(self, coefficients: Floats, push: Floats) -> tuple[FormulaPlant, Floats]:
        recorder = Recorder(self.tape.variables - len(self.parameters))
        outputs = self.tape.run(EXPRESSIONS, [*recorder.variables, *coefficients.tolist()])
        return replace(self, tape=recorder.tape(outputs), parameters=(), rates=None), push

    def restricted(self, parameters: Sequence[Parameter]) -> FormulaPlant:
        return replace(self, parameters=tuple(parameters))

    def matches(self, other: object) -> bool:
        if not (isinstance(other, FormulaPlant) and self.tape == other.tape):
            return False
        return are_close([self.pieces(())], [other.pieces(())])

    def record(self) -> dict[str, Any]:
        parameters = [parameter.record() for parameter in self.parameters]
        steps = {"substeps": self.substeps} if self.substeps > 1 else {}
        return {"tape": self.tape.record(), "parameters": parameters, "dt": self.dt, **steps}


def _runge_kutta(rates: Tape, dt: float, steps: int) -> Tape:
    """Classical fourth-order steps of `dt`, with the input held."""
    recorder, size = Recorder(rates.variables), len(rates.outputs)
    state, held = recorder.variables[:size], recorder.variables[size:]
    for _ in range(steps):
        slopes = [rates.run(EXPRESSIONS, [*state, *held])]
        for stride in (dt / 2, dt / 2, dt):
            ahead = [x + stride * rate for x, rate in zip(state, slopes[-1], strict=True)]
            slopes.append(rates.run(EXPRESSIONS, [*ahead, *held]))
        stages = zip(state, *slopes, strict=True)
        state = [x + dt / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in stages]
        if (count := len(recorder.tape(state).nodes)) > MAX_OPERATIONS and steps > 1:
            raise InputError(
                f"{steps} substeps need over {count:,} operations, past the limit of "
                f"{MAX_OPERATIONS:,}: take fewer, or replace the fastest state by its steady value"
            )
    return recorder.tape(state)
