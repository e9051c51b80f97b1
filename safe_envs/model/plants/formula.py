"""A plant given by formulas, as a tape over `[x; u; parameters]`."""

from __future__ import annotations

import inspect
import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.plants import intervals
from safe_envs.model.plants.calculus import slopes_of, tightened
from safe_envs.model.plants.linear import LinearPlant
from safe_envs.model.plants.linear_cover import LinearCover
from safe_envs.model.plants.plant import Bounds
from safe_envs.model.plants.tape import POINTS, Tape
from safe_envs.model.plants.tracing import EXPRESSIONS, Expressions, Recorder, explained
from safe_envs.model.plants.uncertainty import MAX_PARAMETERS, Factor, Parameter
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count

MAX_FORMULA_STATES, MAX_OPERATIONS = 24, 10_000
_LEVELS = 5  # Of each parameter, in the search for the worst, which need not be at an end.
_PROBES, _PROBE_WIDTH = 24, 1e-6  # The width covers float32, and sums in another order.


@dataclass(frozen=True, eq=False)
class FormulaPlant:
    """A `Plant` whose coefficients are its parameters. `dt` is set if it is a Runge-Kutta step."""

    tape: Tape
    parameters: tuple[Parameter, ...]
    dt: float | None = None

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

    @cached_property
    def _jacobian(self) -> Tape:
        recorder, size = Recorder(self.tape.variables), self.tape.variables - len(self.parameters)
        columns = [slopes_of(self.tape, recorder.variables, along) for along in range(size)]
        return recorder.tape(list(itertools.chain(*columns)))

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
        found = (
            intervals.enclose(self._jacobian, everything, everything)[0].reshape(len(point), -1).T
        )
        matrix, moved = np.nan_to_num(found), self.step(state[None], inputs[None], coefficients)[0]
        return np.column_stack([matrix, np.nan_to_num(moved) - matrix @ point])

    def linear_cover(self, states: Box, inputs: Box) -> LinearPlant:
        return LinearCover.of(self.tape, self.parameters, states, inputs).plant()

    def fixed_at(self, coefficients: Floats) -> FormulaPlant:
        recorder = Recorder(self.tape.variables - len(self.parameters))
        outputs = self.tape.run(EXPRESSIONS, [*recorder.variables, *coefficients.tolist()])
        return FormulaPlant(recorder.tape(outputs), (), self.dt)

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
    widths = _PROBE_WIDTH * np.abs(points)
    lows, highs = intervals.enclose(tape, points - widths, points + widths)
    for point, low, high in zip(points, lows, highs, strict=True):
        x, u, rest = np.split(point, [states, size])
        named = {parameter.name: value for parameter, value in zip(parameters, rest, strict=True)}
        try:
            with warnings.catch_warnings(action="ignore"):
                found = np.array(_entries(function(x.copy(), u.copy(), **named)), dtype=np.float64)
                room = _PROBE_WIDTH * np.abs(found)
                differs = (found + room < low) | (found - room > high)
        except Exception:  # The point may be one that the function was never meant for.
            continue
        for row in np.flatnonzero(differs):
            raise InputError(
                f"the function gives {found[row]:.6g} for state {row} at x = {x}, u = {u}, but "
                f"{low[row] / 2 + high[row] / 2:.6g} as traced. It must depend on its arguments "
                "alone: give random terms as the noise, and make a clock or a memory a state. It "
                "must not test types, catch errors or add comparisons (write |)"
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
