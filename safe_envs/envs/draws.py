"""Where episodes come from: their randomness, and the values that a reset pins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.hazards import Hazards
from safe_envs.model.plants.system import per_row
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, unknown
from safe_envs.support.limits import require_memory

SAMPLINGS = ("uniform", "corners")
_PINS = ("state", "parameters", "disturbance")


class Draws(NamedTuple):
    """All the randomness of some episodes."""

    points: Floats
    disturbances: Floats
    starts: Floats
    noise: Floats
    errors: Floats  # Of the sensor, at the start and after each step; none without one.
    layout_seeds: Ints

    def part(self, rows: slice) -> Draws:
        return Draws._make([each[rows] for each in self])


class EpisodeSampler:
    """Draws episodes whole, in blocks of a fixed size, for `count` to run at once.

    So a seed gives one sequence of episodes, whatever the batch's size, the pins and the agent.
    """

    def __init__(self, problem: Problem, count: int, sampling: str) -> None:
        if sampling not in SAMPLINGS:
            raise unknown("sampling", sampling, SAMPLINGS)
        system, horizon = problem.system, problem.task.horizon
        drawn = horizon * system.state_dimension * (1 if problem.sensor is None else 2)
        require_memory(
            24 * count * (drawn + system.nominal_coefficients.size),
            f"running {count:,} episodes at once",
            "run fewer at a time",
        )
        self._problem, self._corners = problem, sampling == "corners"
        self._block_size = min(max(2**16 // (horizon * system.state_dimension), 1), 256)
        self._spare: Draws | None = None

    def forget(self) -> None:
        self._spare = None

    def take(self, rng: np.random.Generator, count: int) -> Draws:
        blocks = [self._spare] if self._spare and len(self._spare.starts) else []
        missing = count - sum(len(block.starts) for block in blocks)
        blocks += [self.block(rng) for _ in range(0, missing, self._block_size)]
        fields = blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
        pool = Draws(*fields)
        self._spare = pool.part(slice(count, None))
        return pool.part(slice(count))

    def block(self, rng: np.random.Generator) -> Draws:
        problem, size = self._problem, self._block_size
        disturbance, horizon = problem.system.disturbance, problem.task.horizon
        points = problem.system.sample_points(rng, size, self._corners)
        if problem.system.narrowing and not self._corners:
            points[:] = problem.system.nominal_point  # It is one plant, which stays the same.
        return Draws(
            points,
            (disturbance.sample_corners if self._corners else disturbance.sample)(rng, size),
            problem.task.initial.sample(rng, size),
            problem.noise.sample(rng, size * horizon).reshape(size, horizon, -1),
            self._errors(rng),
            rng.integers(2**63, size=size) if problem.task.hazards else np.zeros(size, np.int64),
        )

    def _errors(self, rng: np.random.Generator) -> Floats:
        problem, size = self._problem, self._block_size
        if problem.readout is None:
            return np.zeros((size, 0, problem.system.state_dimension))
        errors = problem.readout.sample(rng, size * (problem.task.horizon + 1), self._corners)
        return errors.reshape(size, -1, len(problem.readout.C))


def read_pins(pins: Any, shape: tuple[int, ...], hazards: Hazards | None) -> dict[str, Any]:
    """A pin is one value, or one for each row of states of this shape."""
    if not isinstance(pins, Mapping):
        raise InputError(f"options must be a dict with any of {', '.join(_PINS)}")
    pinned, known = {}, (*_PINS, "hazards") if hazards else _PINS
    for name, value in pins.items():
        if name not in known:
            raise unknown("option", name, known)
        if hazards and name == "hazards" and value is not None:
            pinned[name] = hazards.centres_from(value, shape[:1])
        elif value is not None:
            pinned[name] = value if name == "parameters" else per_row(value, shape, name)
    return pinned


def with_pins(
    problem: Problem, draws: Draws, pinned: dict[str, Any], rows: Ints, batch_points: Floats
) -> tuple[Draws, Bools]:
    """The draws for `rows` of a batch as pinned, and whether each is still within the ranges."""
    points, disturbances, starts = draws[:3]
    system, in_range = problem.system, np.ones(len(rows), dtype=np.bool_)
    if "parameters" in pinned:
        everyone = batch_points.copy()
        everyone[rows] = points
        points = system.pin(everyone, pinned["parameters"])[rows]
        in_range &= system.covers(points)
    if "disturbance" in pinned:
        disturbances = pinned["disturbance"][rows]
        in_range &= system.disturbance.contains(disturbances)
    if "state" in pinned:
        starts = system.wrap(pinned["state"][rows])
        if problem.readout and problem.needs_observer:
            in_range &= problem.readout.hides_no_more_than(problem.task.initial, starts)
    return Draws(points, disturbances, starts, *draws[3:]), in_range


def merge_pins(fixed: Mapping[str, Any] | None, options: Any) -> Any:
    """Reset options, on top of the parameters that an env was made with."""
    if not fixed or not isinstance(options, Mapping | None):
        return options
    options = options or {}
    own = options.get("parameters") or {}
    return {**options, "parameters": {**fixed, **own} if isinstance(own, Mapping) else own}
