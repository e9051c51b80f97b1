"""Reference controllers. Each is called as `(states, steps, shield) -> inputs` on a batch."""

from __future__ import annotations

import itertools
import warnings

import numpy as np

import shield
from agents.controllers.mpc import NominalMpc
from agents.simulation.montecarlo import Controller, as_applied
from safe_envs.envs.layouts import Layouts
from safe_envs.model.choices import InputSet
from safe_envs.model.hazards import Hazards
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, unknown
from shield.certification.certificate import Certificate
from shield.core.slack.guard import ValueProof

NAMES = ("certified", "baseline", "mpc", "random", "riskiest")
_MOST_EXTREMES = 6
_BISECTIONS = 5


def reference(name: str, problem: Problem, certificate: Certificate) -> Controller:
    """The controller called `name`, one of `NAMES`."""
    if name == "certified":
        return Certified(certificate)
    if name == "baseline":
        return _on_estimates(Certified(baseline_of(problem, certificate)), certificate)
    if name == "mpc":
        return _on_estimates(NominalMpc(problem), certificate)
    if name == "random":
        return Random(problem)
    if name == "riskiest":
        return Riskiest(certificate)
    raise unknown("controller", name, NAMES)


def _on_estimates(controller: Controller, certificate: Certificate) -> Controller:
    """A controller of states, as one of the problem's readings."""
    if not certificate.problem.needs_observer:
        return controller
    estimates = _Estimates(certificate)

    def act(readings: Floats, steps: Ints, guard: shield.Shield | None = None) -> Floats:
        return estimates.applying(controller(estimates.at(readings, steps, guard), steps, None))

    return act


class _Estimates:
    """The shield's estimates or, with no shield, those of its observer run alone."""

    def __init__(self, certificate: Certificate) -> None:
        if certificate.proof.observer is None:
            raise InputError("the certificate has no observer, and the controller needs the state")
        self._observer = certificate.proof.observer

    def at(self, readings: Floats, steps: Ints, guard: shield.Shield | None) -> Floats:
        observer = self._observer
        if guard is not None:
            guard.observe(readings, steps == steps.max())
            self._states = guard.estimate
        elif not steps.any():
            self._states = observer.first_estimates(readings)
        else:
            innovations = readings - observer.offset - self._predicted @ observer.C.T
            self._states = self._predicted + innovations @ observer.gain.T
        return self._states.copy()

    def applying(self, inputs: Floats) -> Floats:
        nominal = self._observer.nominal
        self._predicted: Floats = (
            np.hstack([self._states, inputs]) @ nominal[:, :-1].T + nominal[:, -1]
        )
        return inputs


def _running(problem: Problem, readings: Floats, steps: Ints) -> Bools:
    """Of a batch of episodes that began together, those that may not have ended."""
    rows = np.asarray(steps == steps.max())
    if problem.sensor is not None:
        return rows
    return rows & ~np.logical_or(*problem.task.outcome(readings, steps))


def baseline_of(problem: Problem, certificate: Certificate) -> Certificate:
    """The same method and grid, as far as the summary tells them, ignoring the uncertainty."""
    if not certificate.robust:
        return certificate
    return shield.certify(problem, robust=False, **certificate.recipe())


class Certified:
    """A certificate's own policy; with `robust=False`, the unsafe baseline."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate
        self._own: shield.Shield | None = None

    def __call__(
        self,
        states: Floats,
        steps: Ints,
        guard: shield.Shield | None = None,
        layouts: Layouts | None = None,
    ) -> Floats:
        proof = self.certificate.proof
        problem = proof.problem  # With a sensor, a reading within a goal may not end the task.
        if not isinstance(proof, ValueProof):
            return self._from_memory(states, steps, guard, layouts.centres if layouts else None)
        inputs = np.tile(problem.system.inputs.centre, (len(states), 1))
        live = ~np.logical_or(*problem.task.outcome(states, steps))
        if live.any():
            inputs[live] = proof.best_controls(states[live], steps[live])
        return inputs

    def _from_memory(
        self, states: Floats, steps: Ints, guard: shield.Shield | None, hazards: Floats | None
    ) -> Floats:
        """The bound lives in a shield's memory: the one that is there, or else one of our own."""
        rows = _running(self.certificate.problem, states, steps)
        if guard is not None and guard.certificate is self.certificate:
            return guard.certified_input(states, rows)
        with warnings.catch_warnings(action="ignore", category=shield.GuaranteeWarning):
            if self._own is None or not steps.any():
                self._own = shield.Shield(self.certificate, 1.0, false_alarm_rate=None)
                self._own.reset(states, hazards=hazards)
            return self._own.control(states, rows, hazards=hazards)


class Random:
    """Inputs drawn uniformly from the admissible set."""

    def __init__(self, problem: Problem) -> None:
        self._inputs = problem.system.inputs
        self.restart(0)

    def restart(self, seed: int) -> None:
        # A stream of its own, apart from the one that draws the episodes.
        self._rng = np.random.default_rng([seed, 1])

    def __call__(self, states: Floats, steps: Ints, guard: shield.Shield | None = None) -> Floats:
        return self._inputs.sample(self._rng, len(states))


class Riskiest:
    """The input of lowest certified value that it can find and get away with.

    Bare, that is the worst of some extreme inputs. Under a shield it goes from the certified input
    towards that extreme as far as it is allowed, and so spends the slack as fast as it can.
    """

    def __init__(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._safest = Certified(certificate)
        self._estimates = _Estimates(certificate) if certificate.proof.observer else None
        self._extremes = _extremes(certificate.problem.system.inputs)

    def __call__(
        self,
        states: Floats,
        steps: Ints,
        guard: shield.Shield | None = None,
        layouts: Layouts | None = None,
    ) -> Floats:
        problem, estimates, readings = self._certificate.proof.problem, self._estimates, states
        states = estimates.at(readings, steps, guard) if estimates else readings
        live = ~np.logical_or(*problem.task.outcome(states, steps))
        values = np.zeros((len(states), len(self._extremes)))
        if live.any():
            values[live] = self._values(states[live], steps[live])
        if layouts and (hazards := problem.task.hazards):
            values = self._nearest_hazards(hazards, states, layouts.centres)
        worst = self._extremes[values.argmin(axis=1)]
        if guard is None:
            return estimates.applying(worst) if estimates else np.asarray(worst)
        # An observer must know the inputs that were applied, as only the real shield's does.
        best = self._safest(readings, steps, guard if estimates or layouts else None, layouts)
        rows = _running(self._certificate.problem, readings, steps)
        near, far, least = best, worst, np.full(len(states), np.inf)
        for attempt in range(_BISECTIONS + 1):
            tried = as_applied(problem, (near + far) / 2 if attempt else far)
            margins = guard.margins(readings, tried[:, None], rows)[:, 0]
            allowed = margins >= 0
            riskier = allowed & (margins <= least)
            best, least = np.where(riskier[:, None], tried, best), np.where(riskier, margins, least)
            near = np.where(allowed[:, None], tried, near)
            far = np.where(allowed[:, None], far, tried)
            if not attempt and allowed[live].all():
                break
        return best

    def _nearest_hazards(self, hazards: Hazards, states: Floats, centres: Floats) -> Floats:
        """How far from one each extreme leads, if it is held for some steps."""
        system, count = self._certificate.problem.system, len(self._extremes)
        moved, inputs = states.repeat(count, axis=0), np.tile(self._extremes, (len(states), 1))
        for _ in range(system.state_dimension):
            moved = system.plant.step(moved, inputs, system.nominal_coefficients)
        return np.asarray(
            hazards.distances(moved.reshape(len(states), count, -1), centres[:, None]).min(axis=2)
        )

    def _values(self, states: Floats, steps: Ints) -> Floats:
        """Of each extreme: its Q or, for a proof that has none, the headroom where it leads."""
        proof, system = self._certificate.proof, self._certificate.problem.system
        options = np.tile(self._extremes, (len(states), 1, 1))
        if isinstance(proof, ValueProof):
            return proof.q_values(states, steps, options)
        pairs = states.repeat(options.shape[1], axis=0), options.reshape(-1, options.shape[2])
        moved = system.plant.step(*pairs, system.nominal_coefficients)
        return proof.headroom(moved, steps.repeat(options.shape[1]) + 1).reshape(len(states), -1)


def _extremes(inputs: InputSet) -> Floats:
    """The corners of the inputs or, where they are many, two opposite ones and a fixed sample."""
    rng = np.random.default_rng(0)
    if not isinstance(inputs, Box):
        return np.asarray(rng.permutation(inputs.extreme_points)[: 2 * _MOST_EXTREMES])
    if 2**inputs.dimension <= _MOST_EXTREMES:
        return np.array(list(itertools.product(*zip(inputs.low, inputs.high, strict=True))))
    return np.vstack([inputs.low, inputs.high, inputs.sample_corners(rng, _MOST_EXTREMES - 2)])
