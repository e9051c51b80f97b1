"""A problem: a plant, its noise and its task, with hints on how to certify it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.as_seen import seen_disturbance, seen_task
from safe_envs.model.choices import Choices
from safe_envs.model.noise import Noise
from safe_envs.model.periodic_sets import periodic_task, within_ranges
from safe_envs.model.plants.calling import traced
from safe_envs.model.plants.fit import Fit
from safe_envs.model.plants.system import System
from safe_envs.model.plants.tape import Tape
from safe_envs.model.region import convex_cover
from safe_envs.model.sensor import Sensor
from safe_envs.model.sets import Box, require_box, require_set
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape, unknown
from safe_envs.support.limits import MAX_CELLS_PER_AXIS
from safe_envs.tables.headings import require_order

Backup = Callable[..., Any] | Tape

_MOST_BACKUPS = 16
COSTS = ("effort", "consumption", "none")
_TOTAL_COST = 0.5  # Below the 2 between success and failure, so that failing never pays.


@dataclass(frozen=True)
class Part:
    """The states and inputs, by index, of a subsystem that can be certified alone."""

    states: Sequence[int]
    inputs: Sequence[int]

    def __post_init__(self) -> None:
        for name in ("states", "inputs"):
            given = getattr(self, name)
            if np.ndim(given) != 1 or len(given) == 0:
                raise InputError(f"a part's {name} must be a list of one or more indices")
            indices = tuple(as_count(index, f"a part's {name}", least=0) for index in given)
            object.__setattr__(self, name, indices)


@dataclass(frozen=True, eq=False)
class Partition:
    """A grid for the interval method, with the target sets that suit it."""

    cells: tuple[int, ...]
    half_width: tuple[float, ...]  # Of the target about each cell's centre.
    extra_targets: tuple[Box, ...] = ()

    def __post_init__(self) -> None:
        cells = as_cells(self.cells, np.size(self.cells))
        half_width = as_floats(self.half_width, "half_width")
        require_shape(half_width, (len(cells),), "half_width")
        object.__setattr__(self, "cells", cells)
        object.__setattr__(self, "half_width", tuple(half_width.tolist()))


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that an env or a certificate is made from.

    Args:
        system: The plant.
        noise: Its additive noise.
        task: What counts as success.
        grid: The box that grids cover; by default the safe set's, which must then be bounded.
        cells: The default number of cells on each axis.
        parts: Subsystems to certify one by one, each taking the rest as a disturbance.
        cost: The running cost: "effort" (squared input), "consumption" (input above its
            minimum) or "none". It adds up to at most 0.5 an episode.
        reference: A box of states that the reward draws the agent to, with infinite sides on the
            axes that do not count. Being near it earns up to 10 an episode.
        sensor: A `Sensor`, or a box that holds the error of every reading, `reading - state`. The
            shield and the agent then see only readings, and success is judged on the state.
        reactive_disturbance: Whether the disturbance may depend on the noise of its own step.
        backup: A function of the state that returns an input, or a list of them: controllers for
            the "flowpipe" method to try. They are traced as a plant is, and need not be safe.
        name: Shown in reports.
        state_names: Shown on axes.
        input_names: The headings of the inputs in logs.
        partitions: Defaults for the interval method, the first being its default grid.
    """

    system: System
    noise: Noise
    task: Task
    grid: Box | None = field(default=None, kw_only=True)
    cells: Sequence[int] | None = field(default=None, kw_only=True)
    parts: Sequence[Part] = field(default=(), kw_only=True)
    cost: str = field(default="effort", kw_only=True)
    reference: Box | None = field(default=None, kw_only=True)
    sensor: Box | Sensor | None = field(default=None, kw_only=True)
    reactive_disturbance: bool = field(default=False, kw_only=True)
    backup: Backup | Sequence[Backup] = field(default=(), kw_only=True)
    name: str = field(default="custom", kw_only=True)
    state_names: Sequence[str] = field(default=(), kw_only=True)
    input_names: Sequence[str] = field(default=(), kw_only=True)
    partitions: Sequence[Partition] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.system, System) or not isinstance(self.task, Task):
            raise InputError("a Problem takes a System, its noise and a Task, in that order")
        if not isinstance(self.noise, Noise):
            raise InputError("noise must be a Gaussian, a SampleTable or a Sampler")
        states = self.system.state_dimension
        if self.noise.dimension != states:
            raise InputError(
                f"a noise sample has shape ({self.noise.dimension},), expected ({states},): one "
                "column for each state"
            )
        require_set(convex_cover(self.task.safe), "safe", states)
        if periods := self.system.periods:
            object.__setattr__(self, "task", periodic_task(self.task, periods))
        if self.fit:
            self.fit.require_within(self.task.safe.bounding_box)
        self._check_grid()
        if self.cost not in COSTS:
            raise unknown("cost", self.cost, COSTS)
        if self.reference is not None:
            require_box(self.reference, "reference", states)
        names = tuple(self.state_names) or tuple(f"x{axis}" for axis in range(states))
        if len(names) != states or not all(isinstance(each, str) for each in (self.name, *names)):
            raise InputError(f"name must be text, and state_names a list of {states} texts")
        require_order(self.noise.headers, names)
        object.__setattr__(self, "state_names", names)
        object.__setattr__(self, "partitions", tuple(self.partitions))
        self._check_parts()
        self._check_readings()
        self._check_hazards()
        object.__setattr__(self, "backup", self.backup_tapes)
        if not (self.domain.low < self.domain.high).all():
            raise InputError("grid must be a Box with some width on every axis")
        if not np.isfinite(self.model_error).all():
            raise InputError(
                "the matrices are not multilinear in the parameters, and the gap grows with a "
                "state that the safe set does not bound: bound the safe set"
            )
        inputs = self.system.inputs.bounding_box
        if doubt := self.system.plant.doubt(self.task.initial, self.domain, inputs):
            warnings.warn(doubt, stacklevel=3)

    def _check_grid(self) -> None:
        states = self.system.state_dimension
        if self.grid is not None:
            require_set(self.grid, "grid", states, bounded=True)
            if not isinstance(self.grid, Box):
                raise InputError("grid must be a Box with some width on every axis")
        elif not self.task.safe.is_bounded:
            raise InputError("the safe set is unbounded, so the problem needs a grid: low and high")
        if self.cells is not None:
            object.__setattr__(self, "cells", as_cells(self.cells, states))

    def _check_readings(self) -> None:
        states = self.system.state_dimension
        if isinstance(self.sensor, Sensor):
            require_shape(self.sensor.C, (len(self.sensor.C), states), "the sensor's C")
        elif self.sensor is not None:
            require_box(self.sensor, "sensor", states, bounded=True)
        inputs = self.system.input_dimension
        names = tuple(self.input_names)
        if not names or names == tuple(f"u{index}" for index in range(len(names))):
            names = tuple(f"u{index}" for index in range(inputs))
        if len(names) != inputs or not all(isinstance(each, str) for each in names):
            raise InputError(f"input_names must be a list of {inputs} texts")
        object.__setattr__(self, "input_names", names)

    def _check_hazards(self) -> None:
        if (hazards := self.task.hazards) is None:
            return
        if self.sensor is not None:
            raise InputError(
                "hazards need the state itself, and the problem has a sensor: contact could not "
                "be told from a reading. State those that stay put as obstacles"
            )
        harmless = hazards.harmless
        for axis, _, _ in self.system.periods:
            if axis in hazards.axes or (
                harmless and np.isfinite([harmless.low[axis], harmless.high[axis]]).any()
            ):
                raise InputError(
                    f"{self.state_names[axis]} is periodic, so neither the hazards' axes nor their "
                    "harmless box may use it"
                )

    def _check_parts(self) -> None:
        object.__setattr__(self, "parts", tuple(self.parts))
        if not self.parts:
            return
        if not all(isinstance(part, Part) for part in self.parts):
            raise InputError("parts must be a list of Parts")
        sizes = {"states": self.system.state_dimension, "inputs": self.system.input_dimension}
        for name, size in sizes.items():
            if sorted(i for part in self.parts for i in getattr(part, name)) != list(range(size)):
                raise InputError(f"parts must list each of the {name} 0 to {size - 1} exactly once")

    @cached_property
    def backup_tapes(self) -> tuple[Tape, ...]:
        """Each gives an input from a wrapped state. That input may lie outside the input set."""
        given: Any = self.backup if isinstance(self.backup, list | tuple) else [self.backup]
        as_count(len(given), "the number of backups", least=0, most=_MOST_BACKUPS)
        if not all(callable(each) or isinstance(each, Tape) for each in given):
            raise InputError("backup must be a function of the state, or a list of them")
        states, inputs = self.system.state_dimension, self.system.input_dimension
        tapes = tuple(traced(each, [states], what="the backup") for each in given)
        for count in {len(tape.outputs) for tape in tapes} - {inputs}:
            raise InputError(f"the backup returns {count} values for {inputs} inputs")
        return tuple(dict.fromkeys(tapes))

    def with_backup(self, backup: Backup | Sequence[Backup]) -> Problem:
        """With these as well as its own."""
        return replace(self, backup=self.backup_tapes + replace(self, backup=backup).backup_tapes)

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return self

    def __repr__(self) -> str:
        return (
            f"Problem({self.name!r}, states={self.system.state_dimension}, "
            f"inputs={self.system.input_dimension}, horizon={self.task.horizon})"
        )

    @property
    def fit(self) -> Fit | None:
        """How well a model from `safe_envs.fit` fits, and where. None for a stated model."""
        return self.system.fit

    @cached_property
    def domain(self) -> Box:
        """The box that grids cover, observations are scaled to and mean bounds are taken over."""
        box, periods = self.grid or self.task.safe.bounding_box, self.system.periods
        return within_ranges(box, periods, "the grid") if periods else box

    @cached_property
    def model_error(self) -> Floats:
        """How far a true successor of a safe state may lie from those that the vertices give."""
        system = self.system
        return system.plant.model_error(self.task.safe.bounding_box, system.inputs.bounding_box)

    @cached_property
    def disturbance_box(self) -> Box:
        """Holds the disturbance plus `model_error`: what a proof over the vertices must allow."""
        box = self.system.disturbance.bounding_box
        return Box(box.low - self.model_error, box.high + self.model_error)

    @cached_property
    def readout(self) -> Sensor | None:
        """`sensor`, with a box as the `Sensor` that it stands for."""
        if self.sensor is None or isinstance(self.sensor, Sensor):
            return self.sensor
        return Sensor(np.eye(self.system.state_dimension), error=self.sensor)

    @cached_property
    def needs_observer(self) -> bool:
        """Whether readings are anything but the states with bounded errors."""
        return self.readout is not None and self.readout.box is None

    @property
    def sensor_box(self) -> Box | None:
        """The errors of the readings, for code that takes a reading for the state."""
        if self.needs_observer:
            raise InputError(
                "this needs readings of every state with bounded errors, and the problem's Sensor "
                "hides states or has Gaussian noise"
            )
        return self.readout.box if self.readout else None

    @cached_property
    def reading_domain(self) -> Box:
        return self.readout.image(self.domain) if self.readout else self.domain

    def readings_of(self, states: Floats, errors: Floats) -> Floats:
        """What the sensor gives, where it errs by `errors`."""
        if self.readout and self.needs_observer:
            return states @ self.readout.C.T + errors
        return self.system.wrap(states + errors)

    @property
    def as_seen(self) -> Problem:
        """For a proof with no observer: with a box of errors, a problem whose state is the
        reading. Any other problem is left as it is."""
        return self if self.sensor is None or self.needs_observer else self._of_readings

    @cached_property
    def _of_readings(self) -> Problem:
        system, sensor, grid = self.system, self.sensor_box, self.grid
        assert sensor is not None
        if not sensor.extent.any():
            return replace(self, sensor=None)
        task = seen_task(self.task, sensor, system.periods)
        if grid is not None:
            inner = task.safe.bounding_box
            cut = Box(inner.nearest(grid.low), inner.nearest(grid.high))
            grid = grid if cut.is_flat else cut
        system = system.with_disturbance(
            seen_disturbance(system, self.task.safe.bounding_box, sensor)
        )
        return replace(
            self, system=system, task=task, grid=grid, sensor=None, reactive_disturbance=True
        )

    def as_now(self) -> Problem:
        """This problem or, if its sampler's function has changed, one with the noise of now."""
        noise = self.noise.as_now()
        return self if noise is self.noise else replace(self, noise=noise)

    def without_uncertainty(self, parameters: dict[str, Any] | None = None) -> Problem:
        """The nominal plant: one vertex, the disturbance fixed at its centre, and no sensor."""
        system = self.system
        point = system.pin(system.nominal_point[None], parameters or {})
        return replace(self, system=system.fixed_at(point[0]), sensor=None)

    @cached_property
    def is_discrete(self) -> bool:
        return isinstance(self.system.inputs, Choices)

    @cached_property
    def action_size(self) -> int:
        """How many numbers an env's action has."""
        return 1 if self.is_discrete else self.system.input_dimension

    def inputs_from(self, actions: Floats) -> Floats:
        """The admissible inputs that an env applies for `actions`: in [-1, 1], or indices."""
        inputs = self.system.inputs
        if isinstance(inputs, Choices):
            return inputs.chosen(actions)
        box = inputs.bounding_box
        clipped = box.nearest(box.centre + box.radius * actions)
        return clipped if inputs is box else inputs.nearest(clipped)

    def actions_from(self, inputs: Floats) -> Any:
        """The actions for admissible `inputs`: float32 vectors, or plain indices of choices."""
        if isinstance(self.system.inputs, Choices):
            return self.system.inputs.index(inputs)
        scaled = (inputs - self.system.inputs.bounding_box.centre) * self._action_scale
        return np.minimum(np.maximum(scaled, -1.0), 1.0).astype(np.float32)

    @cached_property
    def _action_scale(self) -> Floats:
        return _inverse_or_zero(self.system.inputs.bounding_box.radius)

    def observe(self, states: Floats, steps: Any) -> Any:
        """Float32 observations: the readings, with `reading_domain` scaled to [-1, 1]; then the
        share of the time left, unless the task is endless."""
        domain, is_timed = self.reading_domain, not self.task.endless
        observations = np.empty((len(states), domain.dimension + is_timed), dtype=np.float32)
        observations[:, : domain.dimension] = scaled_to(domain, states)
        if is_timed:
            observations[:, -1] = 1 - steps / self.task.horizon
        return observations

    def running_cost(self, inputs: Floats) -> Floats:
        origin, weights = self.cost_terms
        used = np.square(inputs) if self.cost == "effort" else inputs - origin
        return np.asarray(used.dot(weights))

    @cached_property
    def cost_terms(self) -> tuple[Floats, Floats]:
        """The inputs that consume nothing, and each input's weight."""
        box = self.system.inputs.bounding_box
        worst = box.extent**2 if self.cost == "effort" else 2 * box.radius
        total = 0.0 if self.cost == "none" else _TOTAL_COST
        return box.low, _inverse_or_zero(worst) * total / (self.task.horizon * box.dimension)


OBSERVATION_LIMIT = 10.0


def scaled_to(box: Box, points: Floats) -> Floats:
    """With the box as [-1, 1], and clipped as observations are."""
    scaled = (points - box.centre) / box.radius
    if np.abs(scaled).max(initial=0.0) <= OBSERVATION_LIMIT:
        return scaled
    return np.fmin(np.fmax(scaled, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)


def as_cells(cells: Any, dimension: int) -> tuple[int, ...]:
    """A number of cells for each axis, given for each or once for all."""
    counts = list(cells) if isinstance(cells, list | tuple) or np.ndim(cells) else None
    counts = [cells] * dimension if counts is None else counts
    if len(counts) != dimension:
        raise InputError(f"cells has shape ({len(counts)},), expected ({dimension},)")
    return tuple(as_count(count, "cells", most=MAX_CELLS_PER_AXIS) for count in counts)


def _inverse_or_zero(values: Floats) -> Floats:
    return np.asarray(np.divide(1.0, values, out=np.zeros_like(values), where=values > 0))
