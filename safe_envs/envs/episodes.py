"""A batch of running episodes: the one simulator behind the envs and the Monte Carlo."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safe_envs.envs.rewards import RewardFunction, own_rewards, tracking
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


class Step(NamedTuple):
    rewards: Floats
    succeeded: Bools
    failed: Bools


class Episodes:
    """`count` episodes side by side.

    Episodes are drawn whole, in blocks of a fixed size, and handed out in order. So a seed gives
    one sequence of episodes, whatever the batch's size, the pins and the agent.
    """

    def __init__(
        self,
        problem: Problem,
        count: int,
        sampling: str = "uniform",
        reward: RewardFunction | None = None,
    ) -> None:
        if reward is not None and not callable(reward):
            raise InputError("reward must be a function of (states, inputs, successors)")
        if sampling not in SAMPLINGS:
            raise unknown("sampling", sampling, SAMPLINGS)
        system, horizon = problem.system, problem.task.horizon
        states = system.state_dimension
        drawn = horizon * states * (1 if problem.sensor is None else 2)
        require_memory(
            24 * count * (drawn + system.nominal_coefficients.size),
            f"running {count:,} episodes at once",
            "run fewer at a time",
        )
        self.problem, self._reward = problem, reward
        self.states = np.zeros((count, states))
        # What agents and shields see. Without a sensor it is the very same array.
        self.readings = self.states if problem.sensor is None else np.zeros((count, states))
        self._errors = np.zeros((count, 0 if problem.sensor is None else horizon + 1, states))
        self.steps = np.zeros(count, dtype=np.int64)
        self.points = np.tile(system.nominal_point, (count, 1))
        self.coefficients = np.zeros((count, *system.nominal_coefficients.shape))
        self.disturbances = np.zeros((count, states))
        self.in_range = np.ones(count, dtype=np.bool_)
        self._noise = np.zeros((count, horizon, states))
        self._decided = np.zeros(count, dtype=np.bool_)
        self._rows = np.arange(count)
        self._corners = sampling == "corners"
        self._block_size = min(max(2**16 // (horizon * states), 1), 256)
        self._spare: Draws | None = None

    def forget_draws(self) -> None:
        """Call after seeding, so that the next episode comes from the new seed."""
        self._spare = None

    def start(
        self,
        rng: np.random.Generator,
        rows: Ints | None = None,
        pins: Mapping[str, Any] | None = None,
    ) -> None:
        """Begin new episodes in `rows`. A pin is one value, or one for each row of the batch."""
        rows = self._rows if rows is None else rows
        system = self.problem.system
        pinned = self._read_pins(pins or {})
        points, disturbances, starts, noise, errors = self._take(rng, len(rows))
        in_range = np.ones(len(rows), dtype=np.bool_)
        if "parameters" in pinned:
            everyone = self.points.copy()
            everyone[rows] = points
            points = system.pin(everyone, pinned["parameters"])[rows]
            in_range &= system.covers(points)
        if "disturbance" in pinned:
            disturbances = pinned["disturbance"][rows]
            in_range &= system.disturbance.contains(disturbances)
        if "state" in pinned:
            starts = system.wrap(pinned["state"][rows])
        self.coefficients[rows] = system.plant.coefficients(points)
        self.points[rows], self.disturbances[rows] = points, disturbances
        self.states[rows], self.steps[rows] = starts, 0
        self._noise[rows], self.in_range[rows] = noise, in_range
        self._decided[rows] = np.logical_or(*self.problem.task.outcome(starts, 0))
        if self.problem.sensor is not None:
            self._errors[rows] = errors
            self.readings[rows] = system.wrap(starts + errors[:, 0])

    def advance(self, inputs: Floats) -> Step:
        """Apply admissible `inputs`. A row that has ended stays as it ended, until `start`."""
        task = self.problem.task
        noise = self._noise[self._rows, np.minimum(self.steps, task.horizon - 1)]
        moved = self.problem.system.plant.step(self.states, inputs, self.coefficients)
        moved += self.disturbances + noise
        own = None if self._reward is None else self._own_rewards(self._reward, inputs, moved)
        np.copyto(self.states, self.problem.system.wrap(moved), where=~self._decided[:, None])
        self.steps += ~self._decided
        if self.problem.sensor is not None:
            errors = self._errors[self._rows, self.steps]
            self.readings[...] = self.problem.system.wrap(self.states + errors)
        succeeded, failed = task.outcome(self.states, self.steps)
        self._decided = succeeded | failed
        if own is not None:
            return Step(succeeded + own - failed, succeeded, failed)
        rewards = succeeded - self.problem.running_cost(inputs) - failed
        if self.problem.reference is not None:
            rewards += tracking(self.problem, self.states, self.steps, succeeded)
        return Step(rewards, succeeded, failed)

    def _own_rewards(self, function: RewardFunction, inputs: Floats, moved: Floats) -> Floats:
        """The function sees only the rows that take a step."""
        rewards, rows = np.zeros(len(moved)), ~self._decided
        if rows.any():
            rewards[rows] = own_rewards(function, self.states[rows], inputs[rows], moved[rows])
        return rewards

    def observe(self) -> Any:
        return self.problem.observe(self.readings, self.steps)

    def _read_pins(self, pins: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(pins, Mapping):
            raise InputError(f"options must be a dict with any of {', '.join(_PINS)}")
        pinned = {}
        for name, value in pins.items():
            if name not in _PINS:
                raise unknown("option", name, _PINS)
            if value is not None:
                is_array = name != "parameters"
                pinned[name] = per_row(value, self.states.shape, name) if is_array else value
        return pinned

    def _take(self, rng: np.random.Generator, count: int) -> Draws:
        blocks = [] if self._spare is None else [self._spare]
        missing = count - sum(len(block.starts) for block in blocks)
        blocks += [self._draw_block(rng) for _ in range(0, missing, self._block_size)]
        fields = blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
        pool = Draws(*fields)
        self._spare = Draws(*(each[count:] for each in pool))
        return Draws(*(each[:count] for each in pool))

    def _draw_block(self, rng: np.random.Generator) -> Draws:
        problem, size = self.problem, self._block_size
        disturbance = problem.system.disturbance
        points = problem.system.sample_points(rng, size, self._corners)
        if problem.system.narrowing and not self._corners:
            points[:] = problem.system.nominal_point  # It is one plant, which stays the same.
        return Draws(
            points,
            (disturbance.sample_corners if self._corners else disturbance.sample)(rng, size),
            problem.task.initial.sample(rng, size),
            problem.noise.sample(rng, size * problem.task.horizon).reshape(
                size, *self._noise.shape[1:]
            ),
            self._draw_errors(rng),
        )

    def _draw_errors(self, rng: np.random.Generator) -> Floats:
        sensor, shape = self.problem.sensor, (self._block_size, *self._errors.shape[1:])
        if sensor is None:
            return np.zeros(shape)
        draw = sensor.sample_corners if self._corners else sensor.sample
        return draw(rng, shape[0] * shape[1]).reshape(shape)


def merge_pins(fixed: Mapping[str, Any] | None, options: Any) -> Any:
    """Reset options, on top of the parameters that an env was made with."""
    if not fixed or not isinstance(options, Mapping | None):
        return options
    options = options or {}
    own = options.get("parameters") or {}
    return {**options, "parameters": {**fixed, **own} if isinstance(own, Mapping) else own}
