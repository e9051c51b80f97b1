"""Running a simulator on a task: where it goes, whether it is random, and what it hides."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from safe_envs.model.choices import Choices, InputSet
from safe_envs.model.periodic import as_periods, shortest, wrapped
from safe_envs.model.periodic_sets import periodic_task
from safe_envs.model.sets import Box
from safe_envs.model.simulator import Simulator
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.certification.samples.dependence import dependence_in
from shield.fitting.regions import core_of, cut_to, hull, inputs_within, joined

_ON_FACE, _IN_CORNER = 0.25, 0.08  # The shares of all coordinates, and of all points.
_EXPLORED_STEPS, _LONGEST_RUN, _BEYOND_SEEN = 2000, 100, 1.1
_CLEARANCE = 0.1  # Of the way from a hard stop to the start box.
_SAME = 1e-7  # Of an axis's range: what a solver's warm start may change.
_HISTORIES, _HISTORY, _REPEATS = 6, 5, 40
_STILL_STEPS, _NOISE_DRAWS, _PLACES, _DRAWS_A_PLACE = 1500, 20_000, 12, 300
_SURE, _NEGLIGIBLE_RATIO = 6.0, 1.2  # In standard errors; and of two spreads.
_HIDDEN = (
    "Make that part of the state, or have the step set it: a filter, a delay, an actuator, a clock "
    "or a value that is drawn at reset. An uncertain constant goes in ranges"
)


@dataclass(frozen=True, eq=False)
class Survey:
    """What runs from the start box showed.

    Attributes:
        region: Over `[x; u]`: the safe set's box, made finite and clear of known stops.
        contacts: What touched in some of the steps and not in others.
        successors: Of those steps, and of some across the region. They identify the simulator.
    """

    region: Box
    contacts: list[str]
    successors: Floats


class Probe:
    """A simulator on a task. Points are rows `[x; u; parameters]`, and boxes are over `[x; u]`."""

    def __init__(
        self, simulator: Simulator, task: Task, inputs: InputSet | None, rng: np.random.Generator
    ) -> None:
        self.simulator, self.rng, self.size = simulator, rng, task.safe.dimension
        self.inputs = simulator.inputs if inputs is None else inputs
        own, given = simulator.inputs.bounding_box, self.inputs.bounding_box
        if given.dimension != own.dimension or not own.contains_boxes(given.low, given.high):
            raise InputError(f"inputs must lie within the simulator's, {own.low} to {own.high}")
        self.periods = as_periods(simulator.periodic, self.size)
        self.task = periodic_task(task, self.periods) if self.periods else task
        names = simulator.state_names or tuple(f"x{axis}" for axis in range(self.size))
        if len(names) != self.size:
            raise InputError(f"the simulator has {len(names)} states, and the task {self.size}")
        self.names = (*names, *(f"u{index}" for index in range(own.dimension)))
        self.asked = joined(self.task.safe.bounding_box, given)
        self._ranges = np.reshape([(p.low, p.high) for p in simulator.parameters], (-1, 2)).T
        self.steps = 0

    def with_parameters(self, region: Box) -> Box:
        return Box(np.append(region.low, self._ranges[0]), np.append(region.high, self._ranges[1]))

    def changes(self, points: Floats, repeats: int = 1) -> Floats:
        """How far a step moves each state, on average."""
        found = np.zeros((len(points), self.size))
        for _ in range(repeats):
            moved = self.simulator.run(points, self.size) - points[:, : self.size]
            found += shortest(moved, self.periods)
        self.steps += repeats * len(points)
        return found / repeats

    def sample(self, region: Box, count: int) -> Floats:
        """With extra weight on faces and corners, where a polynomial errs most."""
        box, rng = self.with_parameters(region), self.rng
        points = box.sample(rng, count)
        is_snapped = (rng.random(points.shape) < _ON_FACE) | (rng.random((count, 1)) < _IN_CORNER)
        sides = np.where(rng.random(points.shape) < 0.5, box.low, box.high)
        return self.admissible(np.where(is_snapped, sides, points), region)

    def admissible(self, points: Floats, region: Box) -> Floats:
        points, axes = (
            self.with_parameters(region).nearest(points),
            slice(self.size, len(self.names)),
        )
        points[:, axes] = self.inputs_in(region).nearest(points[:, axes])
        return points

    def inputs_in(self, region: Box) -> InputSet:
        return inputs_within(self.inputs, region.select(np.arange(self.size, region.dimension)))

    def survey(self) -> Survey:
        task, safe, core = self.task, self.task.safe.bounding_box, core_of(self.task)
        if not safe.contains_boxes(task.initial.low, task.initial.high):
            raise InputError("the start box reaches outside the safe set")
        if stops := self.simulator.stops:
            low, high = (
                (1 - _CLEARANCE) * stop + _CLEARANCE * side
                for stop, side in ((stops.low, core.low), (stops.high, core.high))
            )
            safe = cut_to(hull(Box(low, high), core), safe)
        visited, touching = self._wander(safe)
        seen = hull(core, cut_to(Box(visited.min(axis=0), visited.max(axis=0)), safe))
        # An axis that never moves still needs some width.
        reach = _BEYOND_SEEN * np.maximum(seen.high - core.centre, core.centre - seen.low)
        reach = np.where(reach > 0, reach, 1e-3 * np.maximum(abs(core.centre), 1))
        low = np.where(np.isfinite(safe.low), safe.low, core.centre - reach)
        high = np.where(np.isfinite(safe.high), safe.high, core.centre + reach)
        region = joined(Box(low, high), self.inputs.bounding_box)
        contacts = [name for name, count in touching.most_common() if count < len(visited)]
        spread = self.changes(self.sample(region, _EXPLORED_STEPS // 4))
        return Survey(region, contacts, np.vstack([visited, spread]))

    def _wander(self, safe: Box) -> tuple[Floats, Counter[str]]:
        """Runs from the start box, under inputs held at random, until they leave `safe`."""
        visited, touching, rng = list[Floats](), Counter[str](), self.rng
        while len(visited) < _EXPLORED_STEPS:
            point = self.sample(joined(self.task.initial, self.inputs.bounding_box), 1)
            hold, axes = rng.choice([1, 3, 10, 30]), slice(self.size, len(self.names))
            for _ in range(min(self.task.horizon, _LONGEST_RUN)):
                if rng.random() * hold < 1:
                    point[:, axes] = self.inputs.sample(rng, 1)
                state = wrapped(point[:, : self.size] + self.changes(point), self.periods)
                point[:, : self.size] = state
                touching.update(self.simulator.contacts())
                if not safe.contains(state[0]):
                    # The step that leaves may be long, and says nothing of where a shield may go.
                    visited.append(self.task.initial.centre)
                    break
                visited.append(state[0])
        return np.array(visited), touching

    def noise(self, region: Box) -> Floats | None:
        """Draws of the step less its mean, or None if it is not random. Hidden state is refused."""
        rest = self.sample(joined(self.task.initial, self.inputs.bounding_box), 1)
        same = _SAME * region.radius[: self.size]
        draws = self.changes(rest.repeat(_STILL_STEPS, axis=0))
        is_random = np.ptp(draws, axis=0) > same
        self._require_no_memory(region, rest, is_random, same)
        if not is_random.any():
            self._require_one_spread(region, np.zeros((2, self.size)), same)
            return None
        draws = np.vstack([draws, self.changes(rest.repeat(_NOISE_DRAWS - len(draws), axis=0))])
        draws = (draws - draws.mean(axis=0)) * is_random
        is_late = draws[_HISTORY:].std(axis=0) < 0.9 * draws.std(axis=0)
        if is_late.any() or dependence_in(draws[:, is_random]):
            raise InputError(
                "the simulator has hidden state: steps from one state drift, or each depends on "
                f"the last. {_HIDDEN}"
            )
        self._require_one_spread(region, draws, same)
        return np.asarray(draws)

    def _require_no_memory(
        self, region: Box, rest: Floats, is_random: Floats, same: Floats
    ) -> None:
        """One step, after each of several histories, must have one mean."""
        repeats = _REPEATS if is_random.any() else 2
        histories = self.sample(region, _HISTORIES)
        runs = [np.vstack([np.tile(each, (_HISTORY, 1)), rest] * repeats) for each in histories]
        after = np.array([self.changes(run)[_HISTORY :: _HISTORY + 1] for run in runs])
        error = np.sqrt(2 * after.var(axis=1, ddof=1).mean(axis=0) / repeats)
        for axis in np.flatnonzero(np.ptp(after.mean(axis=1), axis=0) > _SURE * error + same)[:1]:
            raise InputError(
                f"the simulator has hidden state: the step of {self.names[axis]!r} from one state "
                f"depends on the steps before it. {_HIDDEN}"
            )

    def _require_one_spread(self, region: Box, draws: Floats, same: Floats) -> None:
        count = _DRAWS_A_PLACE if draws.any() else 3
        usual, error = abs(draws).mean(axis=0), _SURE * abs(draws).std(axis=0) / count**0.5
        for point in self.sample(region, _PLACES):
            own = self.changes(np.tile(point, (count, 1)))
            spread = abs(own - own.mean(axis=0)).mean(axis=0)
            # Contacts' solvers stop at a tolerance, so a tiny spread joins the model's error.
            room = error + 1000 * same
            differs = (spread > _NEGLIGIBLE_RATIO * usual + room) | (
                _NEGLIGIBLE_RATIO * spread + room < usual
            )
            for axis in np.flatnonzero(differs)[:1]:
                raise InputError(
                    f"the noise of {self.names[axis]!r} depends on the state or the input: it is "
                    f"{usual[axis]:.2g} on average at a start, and {spread[axis]:.2g} at "
                    f"{point[: len(self.names)]}. Make what it multiplies a parameter in ranges"
                )

    @property
    def can_cut(self) -> list[int]:
        """The axes on which a region may shrink."""
        width = self.size if isinstance(self.inputs, Choices) else len(self.names)
        return [axis for axis in range(width) if all(axis != each.axis for each in self.periods)]
