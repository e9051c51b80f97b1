"""A plant given by formulas, as a tape over `[x; u; parameters]`."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.plants import intervals
from safe_envs.model.plants.calculus import jacobian, tightened
from safe_envs.model.plants.intervals import Bounds
from safe_envs.model.plants.tape import POINTS, Tape
from safe_envs.model.plants.tracing import EXPRESSIONS, PURITY, Expressions, Recorder, explained
from safe_envs.model.plants.uncertainty import MAX_PARAMETERS, Factor, Parameter
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, are_close
from safe_envs.support.errors import InputError, as_count

MAX_FORMULA_STATES, MAX_OPERATIONS = 24, 10_000
_LEVELS = 5  # Of each parameter, in the search for the worst, which need not be at an end.
_PROBES = 24
_FAR = 1e30  # Stands for an unbounded side, where interval arithmetic needs a number.


@dataclass(frozen=True, eq=False)
class FormulaPlant:
    """A `Plant` whose coefficients are its parameters. `dt` is set if it is a Runge-Kutta step."""

    tape: Tape
    parameters: tuple[Parameter, ...]
    dt: float | None = None
    lacks_function, version = False, 2

    def __post_init__(self) -> None:
        as_count(len(self.tape.outputs), "the number of formulas", most=MAX_FORMULA_STATES)
        as_count(self.input_dimension, "the number of inputs", most=MAX_FORMULA_STATES)
        as_count(len(self.parameters), "the number of parameters", least=0, most=MAX_PARAMETERS)
        as_count(len(self.tape.nodes), "the number of operations", least=0, most=MAX_OPERATIONS)
        if not np.isfinite([node.number for node in self.tape.nodes]).all():
            raise InputError("a constant in the formulas is NaN or infinite")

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
        return None if self.dt is None else f"a step is exactly one Runge-Kutta step of {self.dt:g}"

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
        return replace(self, tape=recorder.tape(outputs), parameters=()), push

    def restricted(self, parameters: Sequence[Parameter]) -> FormulaPlant:
        return replace(self, parameters=tuple(parameters))

    def matches(self, other: object) -> bool:
        if not (isinstance(other, FormulaPlant) and self.tape == other.tape):
            return False
        return are_close([self.pieces(())], [other.pieces(())])

    def record(self) -> dict[str, Any]:
        parameters = [parameter.record() for parameter in self.parameters]
        return {"tape": self.tape.record(), "parameters": parameters, "dt": self.dt}


def traced(
    function: Callable[..., Any], states: int, inputs: int, parameters: Sequence[Parameter]
) -> Tape:
    """The tape of `function(x, u, **parameters)`, from one call, and checked on numbers."""
    recorder = Recorder(states + inputs + len(parameters))
    x, u, rest = np.split(np.array(recorder.variables).view(Expressions), [states, states + inputs])
    named = {parameter.name: value for parameter, value in zip(parameters, rest, strict=True)}
    try:
        inspect.signature(function).bind(x, u, **named)
    except TypeError as error:
        raise InputError(
            f"the function must take x, u and the parameters in ranges: {error}"
        ) from None
    try:
        tape = recorder.tape(_entries(function(x, u, **named)))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the function cannot be traced: {explained(error)}") from error
    if len(tape.outputs) != states:
        raise InputError(f"the function returns {len(tape.outputs)} values for {states} states")
    if len(tape.nodes) <= MAX_OPERATIONS:
        _require_agreement(function, tape, parameters)
    return tape


def _entries(result: Any) -> list[Any]:
    """With one input, `u` stands as well as `u[0]`, and gives arrays of one entry."""
    parts = (
        result if isinstance(result, list | tuple) else np.atleast_1d(np.asarray(result, object))
    )
    return [entry for part in parts for entry in np.asarray(part, dtype=object).ravel()]


def _require_agreement(
    function: Callable[..., Any], tape: Tape, parameters: Sequence[Parameter]
) -> None:
    """A tape holds one call: a random draw or a counter would become a constant in silence."""
    rng, states = np.random.default_rng(0), len(tape.outputs)
    size = tape.variables - len(parameters)
    free = rng.normal(size=(_PROBES, size)) * np.logspace(-3, 3, _PROBES)[:, None]
    points = np.column_stack([free, *(rng.uniform(p.low, p.high, _PROBES) for p in parameters)])
    found = np.full((_PROBES, states), np.nan)
    for point, values in zip(points, found, strict=True):
        x, u, rest = np.split(point.copy(), [states, size])
        named = {parameter.name: value for parameter, value in zip(parameters, rest, strict=True)}
        # The point may be one that the function was never meant for.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            values[:] = _entries(function(x, u, **named))
    for probe, row in np.argwhere(intervals.differs(tape, points, found))[:1]:
        x, u, _ = np.split(points[probe], [states, size])
        raise InputError(
            f"the function gives {found[probe, row]:.6g} for state {row} at x = {x}, u = {u}, but "
            f"{tape.at(points[probe])[row]:.6g} as traced. {PURITY}"
        )


def runge_kutta(derivative: Tape, dt: float) -> Tape:
    """One classical fourth-order step, with the input held."""
    recorder, size = Recorder(derivative.variables), len(derivative.outputs)
    state, held = recorder.variables[:size], recorder.variables[size:]
    rates = [derivative.run(EXPRESSIONS, recorder.variables)]
    for stride in (dt / 2, dt / 2, dt):
        ahead = [x + stride * rate for x, rate in zip(state, rates[-1], strict=True)]
        rates.append(derivative.run(EXPRESSIONS, [*ahead, *held]))
    stages = zip(state, *rates, strict=True)
    return recorder.tape([x + dt / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in stages])
