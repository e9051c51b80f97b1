"""A model of a simulator within one region, and a bound on its error."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.fit import Fit
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.fitting import tails
from shield.fitting.polynomials import Polynomials, Size, factors_for
from shield.fitting.regions import task_within
from shield.fitting.simulators.probing import Probe

WIDENING, _NOISE_WIDENING = 1.5, 1.1
_POINTS, _FRESH_POINTS, _SHOWN_POINTS, _LARGEST = 3000, 3000, 300, Size(60, 12)
_TOLERANCE = 1e-3  # Of the largest change of a state in one step.
_FLOOR = 1e-7  # Of a state's range, for rounding.
_STARTS, _TRIES, _STRIDES = 4, 6, np.geomspace(0.5, 0.02, 12)  # Of the search for the worst error.
# How often a random simulator repeats a step: to fit it, to search, and to measure the worst.
_REPEATS = (4, 8, 1024)
_UNSEEN = 0.25  # Of the noise's deviation: an error that averages over so few steps may miss.
_NOISE_REACH = 6.0  # Deviations.
_MOST_TESTS = 4


class Model:
    """Polynomials for the change of each state.

    Attributes:
        scale: Of each state's change, against which errors are judged.
        worst: The largest lasting error of each state that has been found.
    """

    def __init__(self, probe: Probe, region: Box, noise: Floats | None) -> None:
        self.probe, self.region, self._draws, self._first_step = probe, region, noise, probe.steps
        self.noise = Gaussian(np.zeros((probe.size, probe.size)))
        if noise is not None:
            self.noise = tails.wider_gaussian(noise, _NOISE_WIDENING)
        self._repeats = (1, 1, 1) if noise is None else _REPEATS
        self._spread = np.zeros(probe.size) if noise is None else noise.std(axis=0)
        self.points = probe.sample(region, _POINTS)
        self.changes = probe.changes(self.points, self._repeats[0])
        self._floor = _FLOOR * region.radius[: probe.size]
        self.scale = (
            np.maximum(abs(self.changes).max(axis=0), 50 * self._spread) + 1e3 * self._floor
        )
        factors = factors_for(probe.with_parameters(region), probe.size, probe.periods)
        self.polynomials = Polynomials.selected(
            factors, self.points, self.changes, _TOLERANCE * self.scale, _LARGEST
        )
        self.worst = np.zeros(probe.size)

    @property
    def misfit(self) -> float:
        """The largest error on the fitted points that noise does not explain, for its scale."""
        errors = abs(self.changes - self.polynomials(self.points)).max(axis=0)
        reach = _NOISE_REACH * self.noise.deviation / self._repeats[0] ** 0.5
        return float((np.maximum(errors - reach, 0) / self.scale).max())

    @property
    def bound(self) -> Floats:
        return np.asarray(WIDENING * self.worst + _UNSEEN * self._spread + self._floor)

    def exceeds(self, points: Floats, changes: Floats) -> Floats:
        """Those of these single steps that the bound and the noise do not explain."""
        reach = self.bound + _NOISE_REACH * self.noise.deviation
        return np.asarray(points[(abs(changes - self.polynomials(points)) > reach).any(axis=1)])

    def search(self, points: Floats, errors: Floats | None = None) -> None:
        """Raise `worst` to what hill climbing finds, from the worst of these points."""
        probe, radius = self.probe, self.probe.with_parameters(self.region).radius
        errors = self._errors(points, self._repeats[1]) if errors is None else errors
        for axis in range(probe.size):
            order = np.argsort(-errors[:, axis])[:_STARTS]
            best, heights = points[order], errors[order, axis]
            for stride in _STRIDES:
                moves = probe.rng.normal(size=(len(best) * _TRIES, len(radius)))
                moves *= stride * radius * (probe.rng.random(moves.shape) < 0.5)
                tried = probe.admissible(best.repeat(_TRIES, axis=0) + moves, self.region)
                found = self._errors(tried, self._repeats[1])[:, axis].reshape(-1, _TRIES)
                is_higher = found.max(axis=1) > heights
                winners = tried[_TRIES * np.arange(len(best)) + found.argmax(axis=1)]
                best[is_higher], heights = (
                    winners[is_higher],
                    np.maximum(heights, found.max(axis=1)),
                )
            # The climb also selects lucky noise, so its summits are measured anew.
            summits = np.vstack([best[heights.argmax()], points[order[0]]])
            self.worst = np.maximum(self.worst, self._errors(summits, self._repeats[2]).max(axis=0))

    def _errors(self, points: Floats, repeats: int) -> Floats:
        return np.asarray(abs(self.probe.changes(points, repeats) - self.polynomials(points)))

    def measured(self) -> Problem | None:
        """With a bound that fresh points do not exceed. None if they keep doing so."""
        self.search(self.points, abs(self.changes - self.polynomials(self.points)))
        for _ in range(_MOST_TESTS):
            points = self.probe.sample(self.region, _FRESH_POINTS)
            changes = self.probe.changes(points)
            if not len(beyond := self.exceeds(points, changes)):
                return self._problem(self._fit(points, changes))
            self.search(beyond)
        return None

    def _fit(self, points: Floats, changes: Floats) -> Fit:
        probe, predicted = self.probe, self.polynomials(points)
        return Fit(
            source="simulator",
            names=probe.names,
            model=f"{self.polynomials}, with an error bound {WIDENING:g} times the worst found",
            steps=probe.steps - self._first_step - len(points),
            held_out=len(points),
            asked=probe.asked,
            seen=self.region,
            region=self.region,
            typical_error=np.sqrt(np.mean(np.square(changes - predicted), axis=0)),
            worst_error=abs(changes - predicted).max(axis=0),
            error_bound=self.bound,
            noise=self.noise.deviation,
            points=points[:_SHOWN_POINTS, : len(probe.names)],
            predicted=predicted[:_SHOWN_POINTS],
            observed=changes[:_SHOWN_POINTS],
            premises=() if self._draws is None else (tails.premise(len(self._draws)),),
        )

    def _problem(self, fit: Fit) -> Problem:
        probe, simulator, size = self.probe, self.probe.simulator, self.probe.size
        inputs, push = probe.inputs_in(self.region), Box(-self.bound, self.bound)

        def step(x: Any, u: Any, /, **parameters: Any) -> list[Any]:
            changes = self.polynomials.formulas([*x, *u, *parameters.values()])
            return [state + change for state, change in zip(x, changes, strict=True)]

        if self.polynomials.is_linear(len(probe.names)) and not (
            probe.periods or simulator.parameters
        ):
            A, B, offset = np.split(self.polynomials.matrix(len(probe.names)), [size, -1], axis=1)
            system = System(np.eye(size) + A, B, inputs, offset[:, 0], push)
        else:
            ranges = {each.name: (each.low, each.high) for each in simulator.parameters}
            system = System.from_function(
                step, size, ranges, inputs, disturbance=push, periodic=simulator.periodic
            ).with_constant(simulator.constant)
        task = task_within(probe.task, self.region.select(np.arange(size)))
        names = probe.names[:size]
        return Problem(
            system.with_fit(fit), self.noise, task, name=simulator.name, state_names=names
        )
