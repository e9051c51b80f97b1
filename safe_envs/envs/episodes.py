"""A batch of running episodes: the simulator behind the vector env and the Monte Carlo."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safe_envs.envs.draws import EpisodeSampler, read_pins, with_pins
from safe_envs.envs.layouts import Layouts
from safe_envs.envs.rewards import RewardFunction, Tracking, checked_reward, own_rewards
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints, loop_order


class Step(NamedTuple):
    rewards: Floats
    succeeded: Bools
    failed: Bools


class Episodes:
    """`count` episodes side by side.

    With few states, arrays are stored column by column, so that NumPy's inner loops run over the
    episodes.
    """

    def __init__(
        self,
        problem: Problem,
        count: int,
        sampling: str = "uniform",
        reward: RewardFunction | None = None,
    ) -> None:
        self.problem, self._reward = problem, checked_reward(reward)
        self._sampler, self._tracking = (
            EpisodeSampler(problem, count, sampling),
            Tracking.of(problem),
        )
        system, horizon = problem.system, problem.task.horizon
        states = system.state_dimension
        self._order = order = loop_order(states)
        self.states = np.zeros((count, states), order=order)
        # What agents and shields see. Without a sensor it is the very same array.
        read = problem.reading_domain.dimension
        self.readings = np.zeros((count, read), order=order) if problem.sensor else self.states
        self._errors = np.zeros((count, horizon + 1 if problem.sensor else 0, read))
        self.steps = np.zeros(count, dtype=np.int64)
        self.points = np.tile(system.nominal_point, (count, 1))
        shape = count, *system.nominal_coefficients.shape
        self.coefficients = np.zeros(shape, order=order)
        self.disturbances = np.zeros_like(self.states)
        self.in_range = np.ones(count, dtype=np.bool_)
        self._noise = np.zeros((count, horizon, states))
        self._decided = np.zeros(count, dtype=np.bool_)
        self._rows, self.layouts = np.arange(count), Layouts.of(problem, count)
        self._first_noise = horizon * self._rows

    def forget_draws(self) -> None:
        """Call after seeding, so that the next episode comes from the new seed."""
        self._sampler.forget()

    def start(
        self,
        rng: np.random.Generator,
        rows: Ints | None = None,
        pins: Mapping[str, Any] | None = None,
    ) -> None:
        """Begin new episodes in `rows`. A pin is one value, or one for each row of the batch."""
        rows = self._rows if rows is None else rows
        system = self.problem.system
        pinned = read_pins(pins or {}, self.states.shape, self.problem.task.hazards)
        draws = self._sampler.take(rng, len(rows))
        draws, in_range = with_pins(self.problem, draws, pinned, rows, self.points)
        points, disturbances, starts, noise, errors, layout_seeds = draws
        self.coefficients[rows] = system.plant.coefficients(points)
        self.points[rows], self.disturbances[rows] = points, disturbances
        self.states[rows], self.steps[rows] = starts, 0
        self._noise[rows], self.in_range[rows] = noise, in_range
        self._decided[rows] = np.logical_or(
            *self.problem.task.outcome(np.asfortranarray(starts), 0)
        )
        if self.layouts:
            self.layouts.start(rows, layout_seeds, starts, pinned.get("hazards"))
            self._decided[rows] |= self.layouts.harms(self.states)[rows]
        if self.problem.sensor is not None:
            self._errors[rows] = errors
            self.readings[rows] = self.problem.readings_of(starts, errors[:, 0])

    def carry_on(self, rng: np.random.Generator, rows: Ints) -> None:
        """Begin the next stretch of an endless task, with the same plant and new noise."""
        draws = self._sampler.take(rng, len(rows))
        self._noise[rows], self._errors[rows] = draws.noise, draws.errors
        self.steps[rows], self._decided[rows] = 0, False

    def advance(self, inputs: Floats) -> Step:
        """Apply admissible `inputs`. A row that has ended stays as it ended, until `start`."""
        task, moving = self.problem.task, ~self._decided
        # A row past its horizon reads the next row's noise, and does not move.
        noise = self._noise.reshape(-1, self.states.shape[1])
        noise = noise.take(self._first_noise + self.steps, axis=0, mode="clip")
        moved = self.problem.system.plant.step(self.states, inputs, self.coefficients)
        moved += np.add(self.disturbances, noise, order=self._order)
        own = None if self._reward is None else self._own_rewards(self._reward, inputs, moved)
        np.copyto(self.states, self.problem.system.wrap(moved), where=moving[:, None])
        self.steps += moving
        if self.problem.sensor is not None:
            errors = self._errors[self._rows, self.steps]
            self.readings[...] = self.problem.readings_of(self.states, errors)
        succeeded, failed = task.outcome(self.states, self.steps)
        if self.layouts:
            pay = self.layouts.advance(self.states, moving)
            failed = failed | self.layouts.harms(self.states)
            succeeded = succeeded & ~failed
        self._decided = succeeded | failed
        won = 0.0 if task.endless else succeeded
        if own is not None:
            return Step(won + own - failed, succeeded, failed)
        rewards = won - self.problem.running_cost(inputs) - failed
        if self._tracking is not None:
            rewards += self._tracking.of_batch(self.states, self.steps, succeeded)
        if self.layouts:
            rewards += pay
        return Step(rewards, succeeded, failed)

    def _own_rewards(self, function: RewardFunction, inputs: Floats, moved: Floats) -> Floats:
        """The function sees only the rows that take a step."""
        rewards, rows = np.zeros(len(moved)), ~self._decided
        if rows.any():
            rewards[rows] = own_rewards(function, self.states[rows], inputs[rows], moved[rows])
        return rewards

    def observe(self) -> Any:
        own = self.problem.observe(self.readings, self.steps)
        return np.hstack([own, self.layouts.observe(self.states)]) if self.layouts else own
