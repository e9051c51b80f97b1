"""One running episode. It holds Python floats: on so few numbers, each NumPy call costs more
than all the arithmetic."""

from __future__ import annotations

from collections.abc import Mapping
from operator import mul, sub
from typing import Any

import numpy as np

from safe_envs.envs.draws import Draws, EpisodeSampler, read_pins, with_pins
from safe_envs.envs.layouts import OneLayout
from safe_envs.envs.rewards import RewardFunction, Tracking, checked_reward, own_rewards
from safe_envs.model.choices import Choices
from safe_envs.model.problem import OBSERVATION_LIMIT, Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats

_ONLY_ROW = np.zeros(1, dtype=np.int64)
_MOST_NUMBERS = 2**18  # In the coefficients of a whole block, if they are worked out at once.


class Episode:
    """What `Episodes` does with one row, to rounding. Its lists are replaced, never changed."""

    def __init__(self, problem: Problem, sampling: str, reward: RewardFunction | None) -> None:
        self._problem, self._reward = problem, checked_reward(reward)
        self._sampler = EpisodeSampler(problem, 1, sampling)
        self._scales = _by_axis(problem.reading_domain.centre, problem.reading_domain.radius)
        self._cost_origin, self._cost_weights = (each.tolist() for each in problem.cost_terms)
        self._tracking = Tracking.of(problem)
        self.layout = OneLayout(problem) if problem.task.hazards else None
        self.state, self.reading = [0.0] * problem.system.state_dimension, [0.0] * len(self._scales)
        self._ends = not problem.task.endless
        self.point, self.steps, self.in_range = problem.system.nominal_point, 0, True
        self._coefficients = problem.system.nominal_coefficients
        self.forget_draws()

    def forget_draws(self) -> None:
        """Call after seeding, so that the next episode comes from the new seed."""
        self._block: Draws | None = None
        self._sampler.forget()

    def start(self, rng: np.random.Generator, pins: Mapping[str, Any] | None) -> None:
        system = self._problem.system
        pinned = read_pins(pins, (1, len(self.state)), self._problem.task.hazards) if pins else {}
        if self._block is None or self._taken == len(self._block.starts):
            self._block = self._sampler.block(rng)
            self._taken: int = 0
            self._block_coefficients: Floats | None = None
        draws, row, in_range = self._block, self._taken, True
        self._taken += 1
        # The first episode is worked out alone, since every reset may bring a seed.
        if pinned or row == 0 or len(draws.points) * self._coefficients.size > _MOST_NUMBERS:
            draws, row = draws.part(slice(row, row + 1)), 0
            draws, covered = with_pins(self._problem, draws, pinned, _ONLY_ROW, draws.points)
            self._coefficients, in_range = (
                system.plant.coefficients(draws.points)[0],
                covered.item(),
            )
        else:
            if self._block_coefficients is None:
                self._block_coefficients = system.plant.coefficients(draws.points)
            self._coefficients = self._block_coefficients[row]
        self.point, self.steps, self.in_range = draws.points[row], 0, in_range
        self._disturbance = draws.disturbances[row]
        self._pushes, self._errors = self._disturbance + draws.noise[row], draws.errors[row]
        if self.layout:
            self.layout.start(draws.layout_seeds[row], draws.starts[row], pinned.get("hazards"))
        self._arrive(draws.starts[row])

    def carry_on(self, rng: np.random.Generator) -> None:
        """Begin the next stretch of an endless task, with the same plant and new noise."""
        draws = self._sampler.take(rng, 1)
        self._pushes, self._errors = self._disturbance + draws.noise[0], draws.errors[0]
        self.steps, self.succeeded = 0, False

    def advance(self, inputs: list[float]) -> float:
        """Apply admissible `inputs`, and return the reward. A decided episode does not move."""
        problem, own, pay = self._problem, 0.0, 0.0
        if not (self.succeeded or self.failed):
            system = problem.system
            moved = system.plant.step_one(self.state, inputs, self._coefficients)
            moved += self._pushes[self.steps]
            if self._reward is not None:
                step = np.array([self.state]), np.array([inputs]), moved[None]
                own = own_rewards(self._reward, *step).item()
            self.steps += 1
            if self.layout:
                pay = self.layout.advance(moved.tolist())
            self._arrive(system.wrap(moved))
        is_won = self.succeeded and self._ends
        if self._reward is not None:
            return is_won + own - self.failed
        is_squared = problem.cost == "effort"
        used = map(mul, inputs, inputs) if is_squared else map(sub, inputs, self._cost_origin)
        reward: float = is_won - sum(map(mul, used, self._cost_weights)) - self.failed
        if self._tracking is not None:
            reward += self._tracking.of_one(self.state, self.steps, self.succeeded)
        return reward + pay

    def _arrive(self, state: Floats) -> None:
        problem = self._problem
        self.state = self.reading = state.tolist()
        if problem.sensor is not None:
            self.reading = problem.readings_of(state, self._errors[self.steps]).tolist()
        self.succeeded, self.failed = problem.task.outcome_of_one(self.state, self.steps)
        if self.layout and self.layout.harms(state):
            self.succeeded, self.failed = False, True

    def observe(self) -> Any:
        """As `Episodes.observe`."""
        limit, reading, entries = OBSERVATION_LIMIT, self.reading, []
        for axis, centre, radius in self._scales:
            scaled = (reading[axis] - centre) / radius
            entries.append(limit if scaled > limit else scaled if scaled > -limit else -limit)
        if self._ends:
            entries.append(1 - self.steps / self._problem.task.horizon)
        if self.layout:
            entries += self.layout.observe()
        return np.array(entries, np.float32)


class ActionMap:
    """`Problem.inputs_from` and its inverse, for one action."""

    def __init__(self, problem: Problem) -> None:
        self._problem, inputs = problem, problem.system.inputs
        is_box = isinstance(inputs, Box)
        box = inputs.bounding_box
        self._axes = _by_axis(box.centre, box.radius, box.low, box.high) if is_box else []
        points = inputs.points.tolist() if isinstance(inputs, Choices) else []
        self.choices: dict[float, list[float]] = dict(enumerate(points))
        self._indices = {tuple(point): index for index, point in enumerate(points)}

    def inputs_from(self, action: list[float]) -> list[float]:
        """For a finite action."""
        if not self._axes:
            chosen = self.choices.get(action[0])
            return chosen or self._problem.inputs_from(np.array([action]))[0].tolist()
        inputs = []
        for axis, centre, radius, low, high in self._axes:
            value = centre + radius * action[axis]
            inputs.append(low if value < low else high if value > high else value)
        return inputs

    def action_from(self, inputs: Floats) -> Any:
        index = self._indices.get(tuple(inputs.tolist())) if self._indices else None
        return self._problem.actions_from(inputs) if index is None else np.int64(index)


def _by_axis(*vectors: Floats) -> list[tuple[Any, ...]]:
    """Each axis with its entry of each vector."""
    return [(axis, *entries) for axis, entries in enumerate(np.column_stack(vectors).tolist())]
