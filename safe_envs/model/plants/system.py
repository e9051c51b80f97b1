"""An uncertain plant with its inputs and disturbance: `x' = f(x, u) + disturbance + noise`."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.choices import Choices, InputSet, require_inputs
from safe_envs.model.periodic import Period, as_periods, wrapped
from safe_envs.model.plants.calling import traced
from safe_envs.model.plants.fit import Fit
from safe_envs.model.plants.formula import FormulaPlant
from safe_envs.model.plants.linear import LinearPlant
from safe_envs.model.plants.narrowing import Narrowing
from safe_envs.model.plants.parametric import ParametricMatrices, held, parametric_factor
from safe_envs.model.plants.plant import Plant
from safe_envs.model.plants.statespace import read_models
from safe_envs.model.plants.step_tape import StepTape
from safe_envs.model.plants.uncertainty import WEIGHTS, Factor, Parameter, parameters_from, spans_of
from safe_envs.model.sets import Box, ConvexSet, Polytope, require_set
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count, as_floats, unknown
from safe_envs.support.limits import MAX_INPUTS, MAX_STATES, MAX_VERTICES, require_memory

_MOST_HELD_VERTICES = 8

Constant = bool | str | Collection[str]


class System:
    """Linear dynamics whose matrices lie anywhere in the hull of some vertices.

    Args:
        A: One (n, n) matrix, or one for each vertex.
        B: One (n, m) matrix, or one for each vertex.
        inputs: The admissible inputs: a `Box`, a `Polytope` or `Choices`.
        offset: One constant term of length n, or one for each vertex.
        disturbance: A set that holds an unknown additive term.
        constant: True if the matrices do not change within an episode.
    """

    plant: Plant
    inputs: InputSet
    disturbance: ConvexSet
    periods: tuple[Period, ...] = ()
    constant: tuple[str, ...] = ()  # What the user says does not change within an episode.
    narrowing: Narrowing | None = None  # Set if the ranges rest on a log.
    fit: Fit | None = None  # Set if the model is measured, and not stated.

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        inputs: InputSet,
        offset: ArrayLike | None = None,
        disturbance: ConvexSet | None = None,
        *,
        constant: bool = False,
    ) -> None:
        system = self.from_factors([Factor(_stack_vertices(A, B, offset))], inputs, disturbance)
        vars(self).update(vars(system.with_constant(constant)))

    @classmethod
    def from_parameters(
        cls,
        function: Callable[..., Any],
        ranges: Mapping[str, tuple[float, float]],
        inputs: InputSet,
        *,
        nominal: Mapping[str, float] | None = None,
        dt: float | None = None,
        disturbance: ConvexSet | None = None,
        constant: Constant = False,
    ) -> System:
        """Build a system from a function of named parameters.

        Where the matrices leave the hull of the corners' matrices, the gap is bounded by interval
        arithmetic and certificates add it to the disturbance.

        Args:
            function: Takes each parameter by name; returns `(A, B)` or `(A, B, offset)`.
            ranges: `(low, high)` for each parameter.
            inputs: The admissible inputs.
            nominal: The best guess of any parameter; by default the middle of its range.
            dt: If given, the function is in continuous time and inputs are held for `dt`.
            disturbance: A set that holds an unknown additive term of the discrete-time step.
            constant: The names of the parameters that do not change within an episode, or True
                for all. The others may switch at every step.
        """
        if not callable(function):
            raise InputError("from_parameters takes a function, then a dict of (low, high) by name")
        parameters, dt = parameters_from(ranges, nominal or {}), _as_step(dt)
        as_count(len(parameters), "the number of parameters")
        exact = ParametricMatrices.of(function, parameters, dt)
        factor, gap = parametric_factor(exact, parameters)
        return cls.from_factors(
            [factor], inputs, disturbance, gap, exact if gap.any() else None, dt
        ).with_constant(constant)

    @classmethod
    def from_statespace(
        cls,
        models: Any,
        inputs: InputSet,
        *,
        dt: float | None = None,
        disturbance: ConvexSet | None = None,
        constant: bool = False,
    ) -> System:
        """Build a system from python-control's or SciPy's `StateSpace`, on its own states.

        Args:
            models: One model, or a list of them as vertices. They must share `C` and `D`.
            inputs: The admissible inputs.
            dt: How long inputs are held, for models in continuous time.
            disturbance: A set that holds an unknown additive term of the discrete-time step.
            constant: True if the plant does not move between the models within an episode.
        """
        A, B, period, is_continuous = read_models(models, dt)
        factors = [Factor(_stack_vertices(A, B, None))]
        system = cls.from_factors(factors, inputs, disturbance, dt=period).with_constant(constant)
        return discretised(system, period) if is_continuous and period else system

    @classmethod
    def from_function(
        cls,
        function: Callable[..., Any],
        states: int,
        ranges: Mapping[str, tuple[float, float]],
        inputs: InputSet,
        *,
        nominal: Mapping[str, float] | None = None,
        dt: float | None = None,
        disturbance: ConvexSet | None = None,
        periodic: Mapping[int, tuple[float, float]] | None = None,
        substeps: int = 1,
        constant: Constant = False,
    ) -> System:
        """Build a nonlinear system. What the function computes is noted now, for good.

        Args:
            function: `function(x, u, **parameters)` returns the next state as a list. It may use
                `+ - * / **`, comparisons and NumPy's elementary functions, but no `if`.
            states: How many there are.
            ranges: `(low, high)` for each parameter; there may be none.
            inputs: The admissible inputs.
            nominal: The best guess of any parameter; by default the middle of its range.
            dt: If given, the function returns the derivative, and the plant is one Runge-Kutta
                step of this length.
            disturbance: A set that holds an unknown additive term of the discrete-time step.
            periodic: `(low, high)` for each axis that wraps round, such as an angle.
            substeps: Into how many Runge-Kutta steps `dt` is cut, for a plant with fast modes.
            constant: The names of the parameters that do not change within an episode, or True
                for all. The others may switch at every step.
        """
        if not (callable(function) and isinstance(inputs, Box | Polytope | Choices)):
            raise InputError("from_function takes a function, a count, a dict and the inputs' set")
        states, parameters = (
            as_count(states, "states", most=MAX_STATES),
            parameters_from(ranges, nominal or {}),
        )
        dt, tape = _as_step(dt), traced(function, (states, inputs.dimension), parameters)
        if len(tape.outputs) != states:
            raise InputError(f"the function returns {len(tape.outputs)} values for {states} states")
        plant = FormulaPlant.of(tape, parameters, dt, substeps)
        return cls.from_formulas(plant, inputs, disturbance, periodic).with_constant(constant)

    @classmethod
    def from_formulas(
        cls, plant: FormulaPlant, inputs: InputSet, disturbance: ConvexSet | None, periodic: Any
    ) -> System:
        states = len(plant.tape.outputs)
        system = cls._around(plant, states, plant.input_dimension, inputs, disturbance)
        vars(system).update(periods=as_periods(periodic, states))
        return system

    @classmethod
    def from_factors(
        cls,
        factors: Sequence[Factor],
        inputs: InputSet,
        disturbance: ConvexSet | None = None,
        gap: Floats | None = None,
        exact: ParametricMatrices | None = None,
        dt: float | None = None,
    ) -> System:
        states, columns = factors[0].vertices.shape[1:]
        gap = np.zeros((states, columns)) if gap is None else gap
        plant = LinearPlant(tuple(factors), gap, exact, _as_step(dt))
        return cls._around(plant, states, columns - states - 1, inputs, disturbance)

    @classmethod
    def _around(
        cls, plant: Plant, states: int, width: int, inputs: InputSet, disturbance: ConvexSet | None
    ) -> System:
        as_count(states, "the number of states", most=MAX_STATES)
        as_count(width, "the number of inputs", most=MAX_INPUTS)
        if disturbance is None:
            disturbance = Box(np.zeros(states), np.zeros(states))
        require_inputs(inputs, width)
        require_set(disturbance, "disturbance", states, bounded=True)
        system = cls.__new__(cls)
        vars(system).update(plant=plant, inputs=inputs, disturbance=disturbance)
        return system

    def with_plant(self, plant: Plant, narrowing: Narrowing | None = None) -> System:
        """With another plant of the same size."""
        system = self._around(
            plant, self.state_dimension, self.input_dimension, self.inputs, self.disturbance
        )
        vars(system).update(periods=self.periods, narrowing=narrowing, fit=self.fit)
        return system.with_constant([name for name in self.constant if name in system.uncertain])

    def with_constant(self, constant: Constant) -> System:
        """With these parameters, and no others, said not to change within an episode."""
        if isinstance(constant, bool | np.bool_):
            constant = self.uncertain if constant else ()
        names = [constant] if isinstance(constant, str) else constant
        if not isinstance(names, Collection) or isinstance(names, Mapping):
            raise InputError(f"constant must be True, False or a list of names, got {names!r:.60}")
        for name in names:
            if not isinstance(name, str) or name not in self.uncertain:
                raise unknown("ranged parameter in constant", name, self.uncertain)
        system = copy.copy(self)
        vars(system).update(constant=tuple(name for name in self.uncertain if name in names))
        vars(system).pop("step_tape", None)
        return system

    @property
    def uncertain(self) -> tuple[str, ...]:
        """The parameters' names, with "weights" for a hull of vertices."""
        has_vertices = any(len(f.vertices) > 1 and not f.parameters for f in self.plant.factors)
        return (*(each.name for each in self.parameters), *[WEIGHTS] * has_vertices)

    @property
    def unchanging(self) -> tuple[str, ...]:
        """`constant` or, since narrowing assumes one plant, everything that is uncertain."""
        return self.uncertain if self.narrowing else self.constant

    @property
    def switching(self) -> tuple[str, ...]:
        """What proofs must allow to change at every step."""
        return tuple(name for name in self.uncertain if name not in self.unchanging)

    @property
    def constancy(self) -> str | None:
        """What a certificate must say about `constant`."""
        names = ", ".join(self.constant) if self.parameters else "the matrices"
        return f"nothing changes {names} within an episode" if self.constant else None

    @cached_property
    def step_tape(self) -> StepTape:
        return self.plant.step_tape(self.unchanging)

    def with_inputs(self, inputs: InputSet) -> System:
        if self.fit:
            self.fit.require_inputs_within(inputs.bounding_box)
        system = copy.copy(self)
        vars(system).update(inputs=inputs)
        return system

    def with_fit(self, fit: Fit | None) -> System:
        system = copy.copy(self)
        vars(system).update(fit=fit)
        return system

    def with_disturbance(self, disturbance: Box) -> System:
        system = copy.copy(self)
        vars(system).update(disturbance=disturbance)
        return system

    @property
    def narrowing_risk(self) -> float:
        """The chance that the true parameters are not in the ranges, which certificates add."""
        return self.narrowing.risk if self.narrowing else 0.0

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a System is immutable: certificates depend on it")

    @property
    def state_dimension(self) -> int:
        return self.disturbance.dimension

    @property
    def input_dimension(self) -> int:
        return self.inputs.dimension

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.plant.parameters

    @property
    def vertex_count(self) -> int:
        return math.prod(len(factor.vertices) for factor in self.plant.factors)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.plant, LinearPlant)

    def wrap(self, states: Floats) -> Floats:
        """`states` with each periodic axis in its range."""
        return wrapped(states, self.periods) if self.periods else states

    def fixed_at(self, point: Floats) -> System:
        """With no uncertainty: the plant at one point, and the disturbance at its centre."""
        coefficients = self.plant.coefficients(point[None])[0]
        plant, push = self.plant.fixed_at(coefficients, self.disturbance.centre)
        return self.with_plant(plant).with_disturbance(Box(push, push))

    @property
    def linear(self) -> LinearPlant:
        """The plant, for code that needs its matrices."""
        if not isinstance(self.plant, LinearPlant):
            raise InputError("this needs matrices, and the plant is given by formulas")
        return self.plant

    @property
    def formulas(self) -> FormulaPlant:
        """The plant, for code that needs its formulas."""
        if not isinstance(self.plant, FormulaPlant):
            raise InputError("this needs formulas, and the plant is given by matrices")
        return self.plant

    @property
    def lacks_function(self) -> bool:
        """Whether the true matrices came from a Python function that a file has left out."""
        return self.plant.lacks_function

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.linear.factors

    @property
    def gap(self) -> Floats:
        return self.linear.gap

    @property
    def vertices(self) -> Floats:
        """`[A | B | offset]` at every vertex. Code for large systems works on `factors`."""
        return self.linear.vertices

    def matrices(self, points: Floats) -> Floats:
        return self.linear.coefficients(points)

    def split(self, blocks: Floats) -> tuple[Floats, Floats, Floats]:
        """`(A, B, offset)` from `[A | B | offset]`, batched or not."""
        states = self.state_dimension
        return blocks[..., :states], blocks[..., states:-1], blocks[..., -1]

    @cached_property
    def nominal_coefficients(self) -> Floats:
        return np.asarray(self.plant.coefficients(self.nominal_point[None])[0])

    @property
    def nominal_point(self) -> Floats:
        return np.concatenate([factor.nominal for factor in self.plant.factors])

    def sample_points(self, rng: np.random.Generator, count: int, corners: bool = False) -> Floats:
        return np.hstack([factor.sample(rng, count, corners) for factor in self.plant.factors])

    def covers(self, points: Floats) -> Bools:
        """Whether each point is within the ranges that certificates assume."""
        covered = [factor.covers(points[:, span]) for factor, span in spans_of(self.plant.factors)]
        return np.asarray(np.all(covered, axis=0))

    def describe(self, points: Floats) -> dict[str, Floats]:
        """Points by name, as `pin` takes them."""
        if not self.parameters:
            return {WEIGHTS: points.copy()}
        return {name: points[..., column].copy() for name, column in self._columns.items()}

    def pin(self, points: Floats, values: Mapping[str, Any]) -> Floats:
        """`points` with the named parameters replaced, by one value or one for each row.

        A system given by its vertices has `vertex` (an index) and `weights` in place of names.
        """
        if not isinstance(values, Mapping):
            raise InputError(f"parameters must map names to values, got {values!r}")
        pinned = points.copy()
        known = list(self._columns) or ["vertex", WEIGHTS]
        for name, value in values.items():
            if name not in known:
                raise unknown("parameter", name, known)
            if self.parameters:
                pinned[:, self._columns[name]] = per_row(value, (len(points),), name)
            elif name == "vertex":
                index = per_row(value, (len(points),), name)
                pinned[:] = np.arange(points.shape[1]) == index[:, None]
                if not pinned.any(axis=1).all():
                    raise InputError(f"vertex must be a whole number below {points.shape[1]}")
            else:
                pinned[:] = per_row(value, points.shape, name)
                if np.abs(pinned.sum(axis=1) - 1).max() > 1e-12:
                    raise InputError("weights must add up to 1")
        return pinned

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {
            parameter.name: span.start + column
            for factor, span in spans_of(self.plant.factors)
            for column, parameter in enumerate(factor.parameters)
        }


def discretised(system: System, dt: float) -> System:
    """A system whose matrices are in continuous time, with its inputs held for `dt`.

    The hold is not linear in the matrices, so the hull of several vertices is swept by
    parameters: `share{i}` is how far the mix of the vertices before `i` moves towards it.
    """
    first, *others = vertices = system.vertices
    as_count(len(vertices), "the number of vertices with dt", most=_MOST_HELD_VERTICES)
    varies = (vertices != first).any(axis=0)

    def mixed(**shares: Any) -> Any:
        block = first.astype(object)
        for vertex, share in zip(others, shares.values(), strict=True):
            pairs = zip(block[varies], vertex[varies].tolist(), strict=True)
            block[varies] = [(1 - share) * old + share * new for old, new in pairs]
        return system.split(block)

    if others:
        nominal = {f"share{index}": 1 / (index + 1) for index in range(1, len(vertices))}
        options: Any = {"nominal": nominal, "dt": dt, "disturbance": system.disturbance}
        return System.from_parameters(
            mixed, dict.fromkeys(nominal, (0, 1)), system.inputs, **options
        ).with_constant(bool(system.constant))
    factors = [Factor(held(vertices, dt))]
    return System.from_factors(factors, system.inputs, system.disturbance, dt=dt)


def _as_step(dt: Any) -> float | None:
    if dt is not None and not (as_floats(dt, "dt").ndim == 0 and dt > 0):
        raise InputError(f"dt must be a positive number, got {dt!r}")
    return None if dt is None else float(dt)


def per_row(value: Any, shape: tuple[int, ...], field: str) -> Floats:
    """`value` for every row of a batch, given once or for each row."""
    array = as_floats(value, field)
    if array.shape not in (shape, shape[1:]):
        raise InputError(f"{field} has shape {array.shape}, expected {shape[1:]} or {shape}")
    return np.broadcast_to(array, shape)


def _stack_vertices(A: ArrayLike, B: ArrayLike, offset: ArrayLike | None) -> Floats:
    A, B = as_floats(A, "A"), as_floats(B, "B")
    if A.ndim not in (2, 3) or A.size == 0 or A.shape[-1] != A.shape[-2]:
        raise InputError(f"A has shape {A.shape}, expected (n, n) or (vertices, n, n)")
    states = A.shape[-1]
    if B.ndim not in (2, 3) or B.size == 0 or B.shape[-2] != states:
        raise InputError(
            f"B has shape {B.shape}, expected ({states}, m) or (vertices, {states}, m) since A has "
            f"shape {A.shape}"
        )
    offset = as_floats(np.zeros(states) if offset is None else offset, "offset")
    if offset.ndim not in (1, 2) or offset.size == 0 or offset.shape[-1] != states:
        raise InputError(
            f"offset has shape {offset.shape}, expected ({states},) or (vertices, {states})"
        )
    parts = [part.reshape(-1, states, part.shape[-1]) for part in (A, B, offset[..., None])]
    count = max(len(part) for part in parts)
    if any(len(part) not in (1, count) for part in parts):
        raise InputError(
            f"A, B and offset list different numbers of vertices: their shapes are {A.shape}, "
            f"{B.shape} and {offset.shape}"
        )
    as_count(count, "the number of vertices", most=MAX_VERTICES)
    require_memory(16 * count * states * (states + B.shape[-1]), "the system", "use fewer vertices")
    return np.concatenate([np.broadcast_to(p, (count, *p.shape[1:])) for p in parts], axis=2)
