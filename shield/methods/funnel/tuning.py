"""Choosing the gain and the controllers that find plans from the most states.

No proof rests on this file. It sees the noise only as `TuningNoise`, and its work is counted,
not timed, so that a problem always gets the same result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_envs.model.hazards import Hazards
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.core.batch import Batch
from shield.core.evolution import WIDEST_WEIGHT, minimised
from shield.core.regulator import spaced_responses
from shield.core.work import tracked
from shield.methods.funnel.equilibria import Equilibria
from shield.methods.funnel.gains import Estimator
from shield.methods.funnel.model import ErrorModel, lookahead
from shield.methods.funnel.noise import Tail, TuningNoise, ladder
from shield.methods.funnel.observers import error_memory, estimated_start, kalman_gain
from shield.methods.funnel.planner import Planner
from shield.methods.funnel.responses import Responses
from shield.methods.funnel.roadmap import build_roadmap
from shield.methods.funnel.steering import BackupControllers, Roadmap
from shield.methods.funnel.tables import NoiseMargins, build_funnel, noise_margins
from shield.plans.backup import NO_PLAN
from shield.plans.planner import first_lags, search
from shield.plans.starts import Starts

_MOST_CONTROLLERS = 10
_LEAST_GAIN = 0.003  # The share of the states that one more controller must add.
_START_WEIGHT = 0.5  # Of the start box's states together, beside 1 for all others.
_TUNED_BOUND, _TUNED_ENDLESS_BOUND = 0.999, 1 - 1e-9
_ACTIVITY = 0.2  # The share of its range by which a row is taken to have moved of late.
_PLACES = 10  # Of rest, to tune at where the middle has too little room.
_WIDEST_GAP = (
    0.3  # To the hazard that a state is tuned with, as a share of the domain's half-width.
)
_BLOCKS_TO_SETTLE = 128
_OPERATIONS = 8e9  # For all rollouts, roughly.
_ROLLOUTS = 250  # From each state, over all rounds.


class ControllerDesign(NamedTuple):
    log_weights: Floats
    pull: float  # How far the aim goes from the roadmap's middle to the state's own place.
    foresight: float  # From the place that the state is at, 0, to where it would come to rest, 1.
    log_leads: Floats
    snap: float


@dataclass(frozen=True, eq=False)
class Design:
    """All that a planner is made from, but for the noise."""

    equilibria: Equilibria
    roadmap: Roadmap
    log_weights: Floats
    controllers: tuple[ControllerDesign, ...]
    longest: int
    block: int
    observer_gain: Floats | None = None

    @cached_property
    def model(self) -> ErrorModel:
        model, gain = self.equilibria.model, self.observer_gain
        return model if gain is None else replace(model, observer_gain=gain)

    @cached_property
    def gain(self) -> Floats:
        return self.model.regulator.gain(self.log_weights)

    @cached_property
    def responses(self) -> Responses:
        return Responses.of(self.model, self.gain, self.longest + 1)

    def planner(self, noise: NoiseMargins) -> Planner:
        n, size = len(self.model.nominal), len(self.log_weights)
        points = self.equilibria.points(self.roadmap.places.T)
        funnel = build_funnel(
            self.model, self.gain, self.responses, noise, points, self.longest, self.block
        )
        starts = Starts.of([], n, size - n, size)
        planner = Planner(funnel, self.roadmap, self.packed(self.controllers), starts, self.longest)
        if not self.model.problem.task.hazards:
            return planner
        equilibria = np.column_stack([self.equilibria.directions, self.equilibria.base])
        return planner._replace(equilibria=np.ascontiguousarray(equilibria))

    def planner_for(self, tail: Tail, bounds: Floats) -> Planner:
        return self.planner(noise_margins(self.model, self.responses, tail, bounds))

    def packed(self, controllers: tuple[ControllerDesign, ...]) -> BackupControllers:
        n, size, dimension = (
            len(self.model.nominal),
            len(self.log_weights),
            self.equilibria.dimension,
        )
        controllers = controllers if len(self.roadmap.last) else ()
        packed = BackupControllers(
            np.zeros((len(controllers), size - n, n)),
            np.zeros((len(controllers), dimension, n + 1)),
            np.zeros((len(controllers), 3)),
            np.array([controller.snap for controller in controllers], dtype=np.float64),
        )
        for index, controller in enumerate(controllers):
            packed.gains[index], cost = self.model.regulator.solve(controller.log_weights)
            here, there = self.equilibria.locator(np.eye(n)), self.equilibria.locator(cost)
            packed.locators[index] = controller.pull * (
                here + controller.foresight * (there - here)
            )
            packed.locators[index, :, -1] += (1 - controller.pull) * self.roadmap.places[:, 0]
            packed.leads[index] = np.exp(controller.log_leads)
        return packed


def tuned_design(
    model: ErrorModel, noise: TuningNoise, effort: float = 1.0
) -> tuple[Design, Floats]:
    """The design, and gains that suit the start box. `effort` scales the work."""
    problem, regulator, rng = model.problem, model.regulator, np.random.default_rng(0)
    task, size = problem.task, len(regulator.scale)
    equilibria = Equilibria.of(model).or_start_centre()
    middle = equilibria.sample(problem.domain, 1, rng)
    estimator = Estimator(
        model, noise, equilibria.points(middle)[0] if len(middle) else equilibria.base
    )
    evaluations = int(min(40 * size, 600, 1e7 / size**3) * max(effort, 0.25))
    observer_weights = np.zeros(0)
    if problem.sensor is not None:
        estimator, observer_weights = _with_observer(estimator, evaluations)

    def best_weights(start: Floats, activity: float, state_weight: float, share: float) -> Floats:
        def cost(weights: Floats) -> float:
            usage = estimator.usage(regulator.gain(weights), activity, state_weight)
            return usage + 1e-4 * float(weights @ weights)

        return minimised(cost, start, int(share * evaluations), 2.0 * share)

    first = best_weights(np.zeros(size), 0.1, 1.0, 1.0)
    elsewhere = []
    if equilibria.dimension and estimator.usage(regulator.gain(first), 0.1, 1.0) > 0:
        # The margins do not fit at the middle. They may where an input is near its own limit.
        found = [(estimator.usage(regulator.gain(first), 0.1, 1.0), estimator, first)]
        for point in equilibria.points(equilibria.sample(problem.domain, _PLACES, rng)[1:]):
            estimator = replace(estimator, point=point)
            weights = best_weights(first, 0.1, 1.0, 0.25)
            found.append((estimator.usage(regulator.gain(weights), 0.1, 1.0), estimator, weights))
        found.sort(key=lambda each: each[0])
        (_, estimator, first), elsewhere = found[0], [each[2] for each in found[1:]]
    margins = estimator.margins(regulator.gain(first), 0.1)
    for_start = minimised(
        lambda w: estimator.start_usage(regulator.gain(w), margins), first, evaluations, 2.0
    )
    others = [best_weights(first, *pair, 0.5) for pair in ((0.3, 2.0), (0.1, 6.0))]
    settling = max(_settling(model, regulator.gain(each)) for each in (first, np.zeros(size)))
    roadmap = build_roadmap(equilibria, estimator.margins(regulator.gain(others[0]), 0.1))
    typical = task.horizon if task.goal else min(settling, lookahead(problem))
    longest = task.horizon if task.goal else min(max(3 * settling, 64), lookahead(problem))
    # Rounding to a choice is large and sudden, which blocks would overstate.
    block = max(round(typical / _BLOCKS_TO_SETTLE / (4 if model.choices.size else 1)), 1)
    design = Design(equilibria, roadmap, first, (), longest, block, estimator.model.observer_gain)
    tuner = _Tuner(design, noise, typical, effort, observer_weights)
    if task.endless and not design.responses.is_finite:
        return design, np.array([design.gain])
    may_run_out = not (task.goal or task.endless)
    if may_run_out and not (tuner.planner(design).funnel.resting_radii >= 0).any():
        block = max(task.horizon // (4 * _BLOCKS_TO_SETTLE), design.block)
        design = replace(design, longest=task.horizon, block=block)
        tuner = _Tuner(design, noise, task.horizon, effort, observer_weights)
    if len(roadmap.last):
        design = tuner.improved(
            design, [first, *others, *elsewhere], [for_start, first, np.zeros(size)]
        )
    return design, np.array([regulator.gain(for_start), design.gain])


def _with_observer(estimator: Estimator, evaluations: int) -> tuple[Estimator, Floats]:
    """An observer's gain and its weights, tuned together with a gain for the plans."""
    model, size = estimator.model, len(estimator.model.regulator.scale)

    def observing(weights: Floats) -> Estimator:
        gain = kalman_gain(model, estimator.tail.noise, weights[size:])
        return replace(estimator, model=replace(model, observer_gain=gain))

    def cost(weights: Floats) -> float:
        usage = observing(weights).usage(model.regulator.gain(weights[:size]), 0.1, 2.0)
        return usage + 1e-4 * float(weights @ weights)

    count = size + len(model.A) + model.problem.reading_domain.dimension
    best = minimised(cost, np.zeros(count), 3 * evaluations, 1.5)
    return observing(best), best[size:]


def _settling(model: ErrorModel, gain: Floats) -> int:
    """About how many steps an error takes to fall to a tenth."""
    scale, horizon = model.problem.domain.radius, lookahead(model.problem)
    lags, spans = spaced_responses(np.diag(1 / scale), model.A + model.B @ gain, horizon)
    return int(spans[np.abs(lags * scale).max(axis=(1, 2)) > 0.1].sum())


def _close_layouts(
    hazards: Hazards, domain: Box, states: Floats, rng: np.random.Generator
) -> Floats:
    """One hazard for each state, mostly so near that only a short and thin funnel passes."""
    ways = rng.standard_normal((len(states), len(hazards.axes)))
    gaps = domain.select(hazards.axes).radius.min() * _WIDEST_GAP * rng.random((len(ways), 1)) ** 2
    ways *= (hazards.radius + gaps) / np.linalg.norm(ways, axis=1, keepdims=True)
    return hazards.centres_from((states[:, hazards.axes] + ways)[:, None], (len(states),))


class _Tuner:
    """Scores designs by the states, of a fixed sample, from which they find a plan."""

    def __init__(
        self,
        design: Design,
        tail: TuningNoise,
        typical: int,
        effort: float,
        observer_weights: Floats,
    ) -> None:
        model, self._rng, self._tail = design.model, np.random.default_rng(1), tail
        problem, (channels, rows) = model.problem, model.weights.shape
        bounds, self._observer_weights = ladder(tail, problem), observer_weights
        wanted = _TUNED_ENDLESS_BOUND if problem.task.endless else _TUNED_BOUND
        self._bounds = bounds[bounds >= wanted][:1]
        step = 3 * model.nominal.size + rows * (12 + 2 * channels) + 2 * len(model.rows.faces)
        step += rows * channels * typical / (16 * design.block**2)
        rollouts = effort * _OPERATIONS / (typical * step / 2 + 2 * design.roadmap.places.size)
        count = int(np.clip(rollouts / _ROLLOUTS, 60, 800 * effort + 60))
        self._share = float(np.clip(rollouts / (_ROLLOUTS * count), 0.2, 1.0)) * min(2 * effort, 1)
        start, domain = estimated_start(problem, 1e-12), problem.domain
        corners = np.unique(start.sample_corners(self._rng, max(count // 8, 16)), axis=0)
        # In many dimensions hardly any uniform state has a plan, so some lie nearer the start.
        spread = domain.sample(self._rng, count)
        shrink = (
            np.ones(count)
            if problem.task.goal
            else self._rng.uniform(0.2, 1 + 12 / domain.dimension, count)
        )
        spread = start.centre + np.minimum(shrink, 1.0)[:, None] * (spread - start.centre)
        spread = spread[~np.logical_or(*problem.task.outcome(spread, 0))]
        self._states = np.vstack([corners, spread])
        self._batch = Batch.at(problem, self._states, 0)
        if (hazards := problem.task.hazards) and not problem.task.goal:
            # The start box's plans are made with none, so its corners are left so.
            self._batch.hazards[len(corners) :] = _close_layouts(hazards, domain, spread, self._rng)
        if problem.sensor is not None and not problem.task.goal:
            self._batch.steps[len(corners) :] = (
                problem.task.horizon // 4
            )  # The observer has settled.
        shares = [_START_WEIGHT / len(corners), 1 / max(len(spread), 1)]
        self._weights = np.repeat(shares, [len(corners), len(spread)])

    def planner(self, design: Design) -> Planner:
        """It also sets the batch's relief: about what it is after some steps near each state."""
        if (model := design.model).problem.sensor is not None:
            rows, n = model.rows, len(model.A)
            sizes = np.abs(self._states @ rows.matrix[:, :n].T - rows.origin)
            sizes += _ACTIVITY * np.abs(rows.matrix) @ model.regulator.scale
            spare = np.maximum(model.largest_errors - sizes @ model.weights.T, 0.0)
            relief = spare @ error_memory(model, design.responses).sum(axis=0).T
            self._batch.relief[...] = relief * (self._batch.steps > 0)[:, None]
        return design.planner_for(self._tail, self._bounds)

    def improved(self, design: Design, gains: list[Floats], seeds: list[Floats]) -> Design:
        """Controllers and the gain in turn, each time with changes to the best so far."""
        pool = [self._random_controller(design, seed, 0.0) for seed in seeds]
        pool += [
            self._random_controller(design, seeds[i % len(seeds)], 2.5)
            for i in range(self._some(36))
        ]
        design = self._with_best_controllers(replace(design, log_weights=gains[1]), pool)
        design = max((replace(design, log_weights=each) for each in gains), key=self._score)
        for spread in tracked((1.5, 1.0, 0.7), "tuning"):
            controllers = design.controllers
            changed = [
                self._changed(design, controllers[i % len(controllers)], spread)
                for i in range(self._some(36))
            ]
            design = self._with_best_controllers(design, [*controllers, *changed])
            if spread > 0.7:
                design = self._with_better_gain(design, 0.5 * spread)
        return design

    def _with_better_gain(self, design: Design, spread: float) -> Design:
        size, start = len(design.log_weights), np.append(design.log_weights, self._observer_weights)

        def changed(weights: Floats) -> Design:
            gain = None
            if len(weights) > size:
                gain = kalman_gain(design.model, self._tail.noise, weights[size:])
            return replace(design, log_weights=weights[:size], observer_gain=gain)

        tries = self._some(24 if len(start) == size else 72)
        best = minimised(lambda weights: -self._score(changed(weights)), start, tries, spread)
        self._observer_weights = best[size:]
        return changed(best)

    def _some(self, count: int) -> int:
        return int(count * self._share) + 1

    def _random_controller(self, design: Design, seed: Floats, spread: float) -> ControllerDesign:
        rng, weights = self._rng, seed.copy()
        weights[len(design.model.nominal) :] += spread * rng.normal()
        lead = np.log(np.median(design.roadmap.clearance) + 1e-3)
        controller = ControllerDesign(
            weights, 1.0, 0.5, np.array([0.3, lead - 1.0, lead + 1.0]), 0.5
        )
        return self._changed(design, controller, spread)

    def _changed(
        self, design: Design, controller: ControllerDesign, spread: float
    ) -> ControllerDesign:
        rng, task = self._rng, design.model.problem.task
        weights = controller.log_weights + spread * rng.standard_normal(len(controller.log_weights))
        pull, foresight = np.clip(
            [controller.pull, controller.foresight] + 0.25 * spread * rng.standard_normal(2), 0, 1
        )
        return ControllerDesign(
            np.clip(weights, -WIDEST_WEIGHT, WIDEST_WEIGHT),
            1.0 if task.goal or task.obstacles or task.hazards else pull,
            foresight,
            controller.log_leads + 0.3 * spread * rng.standard_normal(3),
            float(np.clip(controller.snap + 0.25 * spread * rng.normal(), 0, 1)),
        )

    def _with_best_controllers(self, design: Design, pool: list[ControllerDesign]) -> Design:
        planner = self.planner(design)
        merits = np.array(
            [self._merits(planner._replace(controllers=design.packed((each,)))) for each in pool]
        )
        best, chosen = np.zeros(len(self._states)), list[int]()
        while len(chosen) < _MOST_CONTROLLERS:
            gains = np.maximum(merits - best, 0.0) @ self._weights
            if chosen and gains.max() < _LEAST_GAIN:
                break
            chosen.append(int(gains.argmax()))
            best = np.maximum(best, merits[chosen[-1]])
        return replace(design, controllers=tuple(pool[index] for index in chosen))

    def _score(self, design: Design) -> float:
        if not design.responses.is_finite:
            return -np.inf
        return float(self._merits(self.planner(design)) @ self._weights)

    def _merits(self, planner: Planner) -> Floats:
        """For each state, 0 with no plan; else near 1, and more for a shorter plan."""
        count = len(self._states)
        kept = first_lags(planner, count)
        search(planner, self._batch, np.arange(count), kept, count)
        haste = 0.5 if planner.funnel.must_reach else 0.1
        return np.where(kept.last == NO_PLAN, 0.0, 1 - haste * kept.last / planner.longest)
