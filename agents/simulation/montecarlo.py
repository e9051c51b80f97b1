"""Vectorised Monte Carlo, on the simulator that the envs use."""

from __future__ import annotations

import functools
import inspect
import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

import safe_envs
import shield
from agents.simulation.adversary import Adversary
from agents.simulation.binomial import LEVEL, clopper_pearson, contradicts, mean_bound
from agents.simulation.gymnasium_envs import ModelEpisodes, RealEpisodes, is_gymnasiums
from safe_envs.envs.episodes import Episodes
from safe_envs.model.plants.system import per_row
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_count
from safe_envs.support.limits import require_memory
from shield.certification.certificate import Certificate, require_certificate_for

__all__ = ["Controller", "Outcomes", "clopper_pearson", "contradicts", "mean_bound", "simulate"]

# (states, steps, the batch's shield or None) -> physical inputs. Rows that have ended are included.
# Where the problem has a sensor, the states are its readings.
# A controller that draws random numbers also has `restart(seed)`, which `simulate` calls first.
# Among hazards, one that has an argument `layouts` is given the batch's `Layouts` by that name.
Controller = Callable[[Floats, Ints, Any], Floats]

_HUGE = 1e100
_BATCH_ROWS = 4096
_EXPLAINED_STEPS, _EXPLAINED_EPISODES = 24, 64
_BATCH_NUMBERS = 2**22


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What happened, with one entry for each episode.

    Attributes:
        starts: The first states or, with a sensor, its readings of them.
        succeeded: Whether the task was met.
        returns: The sums of the rewards.
        lengths: The numbers of steps.
        interventions: How many inputs the shield replaced.
        promises: What the shield promised; 0 with no shield.
        in_range: Whether parameters and disturbance were within their stated ranges.
        paths: The states of the traced episodes, (traced, horizon + 1, n); NaN after the end.
        replaced: Whether the shield replaced each input of those, (traced, horizon).
        causes: Likewise the limit that was at stake, where the shield was asked; else None.
    """

    starts: Floats
    succeeded: Bools
    returns: Floats
    lengths: Ints
    interventions: Ints
    promises: Floats
    in_range: Bools
    paths: Floats
    replaced: Bools
    causes: Any

    @property
    def episodes(self) -> int:
        return len(self.succeeded)

    @property
    def successes(self) -> int:
        return int(self.succeeded.sum())

    @property
    def rate(self) -> float:
        return self.successes / self.episodes

    @property
    def promise(self) -> float:
        """The mean promise, which is what `rate` should reach under a shield."""
        return mean_bound(self.promises)

    def interval(self, level: float = LEVEL) -> tuple[float, float]:
        """The Clopper-Pearson interval of `rate`."""
        return clopper_pearson(self.successes, self.episodes, level)

    def part(self, start: int, stop: int) -> Outcomes:
        return Outcomes(*(getattr(self, each.name)[start:stop] for each in fields(self)))


def simulate(
    problem: Problem | str | os.PathLike[str],
    controller: Controller,
    *,
    episodes: int = 1000,
    seed: int = 0,
    certificate: Certificate | None = None,
    probability: float = 0.95,
    pins: Mapping[str, Any] | None = None,
    sampling: str = "uniform",
    adversary: Adversary | None = None,
    traced: int = 0,
    explained: bool = False,
) -> Outcomes:
    """Run the episodes that an env reset with `seed` would run, in batches of bounded size.

    For one of Gymnasium's ids the episodes are the env's own, with a seed for each. With pins, an
    adversary or corners they are its model's, with the env's rewards.

    Args:
        problem: A `Problem`, a built-in name or the path of a TOML file.
        controller: `(states, steps, shield) -> inputs`, on batches, in physical units.
        episodes: How many.
        seed: Fixes starts, parameters, disturbances and noise, whatever the controller.
        certificate: If given, the controller runs under its shield.
        probability: What that shield is asked to promise.
        pins: An env's reset options, each with one value or one for each episode.
        sampling: Draw parameters and disturbance "uniform"ly or from the "corners".
        adversary: Chooses parameters and disturbance at each step, in place of the draws.
        traced: How many of the first episodes keep their paths.
        explained: Whether to ask the shield, at some steps of those, why it replaces an input.
    """
    problem = safe_envs.load(problem)
    episodes, seed = as_count(episodes, "episodes"), as_count(seed, "seed", least=0)
    traced = min(as_count(traced, "traced", least=0), episodes)
    if not callable(controller):
        raise InputError(f"a controller is a function (states, steps, shield), got {controller!r}")
    if certificate is not None:
        require_certificate_for(problem, certificate)
    states, horizon = problem.system.state_dimension, problem.task.horizon
    needed = 16 * (episodes * (states + 6) + traced * horizon * states)
    require_memory(needed, f"keeping {episodes:,} episodes", "ask for fewer")
    pins = _for_each_episode(problem, pins, episodes)
    if adversary is not None and pins.keys() & {"parameters", "disturbance"}:
        raise InputError("an adversary chooses the parameters and the disturbance: do not pin them")

    numbers = horizon * states + problem.system.nominal_coefficients.size
    most = min(max(_BATCH_NUMBERS // numbers, 1), _BATCH_ROWS)
    size = math.ceil(episodes / math.ceil(episodes / most))
    is_plain = not pins and adversary is None and sampling == "uniform"
    batch, rng = _episodes_of(problem, size, sampling, is_plain), np.random.default_rng(seed)
    guard = None
    if certificate is not None:
        guard = shield.Shield(certificate, probability, false_alarm_rate=None)
    if hasattr(controller, "restart"):
        controller.restart(seed)
    parts = []
    for first in range(0, episodes, size):
        # The last batch may run a few episodes too many, which are dropped.
        rows = np.minimum(np.arange(first, first + size), episodes - 1)
        batch.start(rng, pins=_select(pins, rows))
        own = min(max(traced - first, 0), size)
        with warnings.catch_warnings():
            # Some episodes are expected to lose their bound, and the outcomes count them.
            warnings.filterwarnings("ignore", "the (state has left|goal is reached)")
            parts.append(_run(batch, controller, guard, adversary, own, explained))
    joined = (np.concatenate([getattr(p, each.name) for p in parts]) for each in fields(Outcomes))
    return Outcomes(*joined).part(0, episodes)


def _episodes_of(problem: Problem, count: int, sampling: str, is_plain: bool) -> Episodes:
    if not is_gymnasiums(problem):
        return Episodes(problem, count, sampling)
    return RealEpisodes(problem, count) if is_plain else ModelEpisodes(problem, count, sampling)


def as_applied(problem: Problem, inputs: Floats) -> Floats:
    """What an env applies for finite `inputs`: they pass through a float32 action."""
    if problem.is_discrete:
        return problem.system.inputs.nearest(inputs)
    return problem.inputs_from(problem.actions_from(inputs).astype(np.float64))


def _run(
    batch: Episodes,
    controller: Controller,
    guard: shield.Shield | None,
    adversary: Adversary | None,
    traced: int,
    explained: bool,
) -> Outcomes:
    problem, count = batch.problem, len(batch.states)
    running, succeeded = np.ones(count, dtype=np.bool_), np.zeros(count, dtype=np.bool_)
    if adversary is not None:
        adversary.misread(batch, running)
    hazards = batch.layouts.centres if batch.layouts else None  # They move in place.
    if batch.layouts and "layouts" in inspect.signature(controller).parameters:
        controller = functools.partial(controller, layouts=batch.layouts)  # type: ignore[call-arg]
    horizon, starts = problem.task.horizon, batch.readings.copy()
    promises = np.zeros(count) if guard is None else np.array(guard.reset(starts, hazards=hazards))
    lengths, interventions = np.zeros((2, count), dtype=np.int64)
    returns = np.zeros(count)
    paths = np.full((traced, horizon + 1, batch.states.shape[1]), np.nan)
    replaced = np.zeros((traced, horizon), dtype=np.bool_)
    causes = np.full(replaced.shape, None)
    asked = np.arange(count) < min(traced, _EXPLAINED_EPISODES) * explained
    paths[:, 0] = batch.states[:traced]
    for step in range(horizon):
        # A plant far outside its ranges may overflow, and controllers expect numbers.
        states = np.fmax(np.fmin(batch.readings, _HUGE), -_HUGE)
        if guard is not None and hazards is not None:
            guard.observe(states, hazards=hazards)
        inputs = _proposal(problem, controller(states.copy(), batch.steps.copy(), guard), running)
        if guard is not None:
            if step % -(-horizon // _EXPLAINED_STEPS) == 0 and (asked & running).any():
                reasons = guard.explain(states, inputs, asked & running)
                causes[:, step] = [each.limit for each in reasons[:traced]]
            decision = guard.filter(states, inputs, running)
            changed = decision.intervened & running
            inputs[changed] = as_applied(problem, decision.input[changed])
            interventions += changed
            replaced[:, step] = changed[:traced]
        elif not np.isfinite(inputs).all():
            raise InputError("the controller gave NaN or infinity (a shield would replace it)")
        with np.errstate(over="ignore", invalid="ignore"):
            if adversary is not None:
                adversary.choose(batch, inputs, running, guard.guard if guard else None)
            result = batch.advance(inputs)
        returns += result.rewards * running
        lengths += running
        paths[running[:traced], step + 1] = batch.states[:traced][running[:traced]]
        succeeded |= result.succeeded
        running &= ~(result.succeeded | result.failed)
        if not running.any():
            break
        if adversary is not None:
            adversary.misread(batch, running)
    in_range = batch.in_range.copy()
    counts = starts, succeeded, returns, lengths, interventions, promises, in_range
    return Outcomes(*counts, paths, replaced, causes)


def _proposal(problem: Problem, given: Any, running: Bools) -> Floats:
    """A controller's answer as an env would read it. Rows that are not finite stay so."""
    shape = (len(running), problem.system.input_dimension)
    try:
        inputs = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"the controller must return numbers, got {given!r}") from None
    if shape not in (inputs.shape, (*inputs.shape, 1)):
        raise InputError(f"the controller's inputs have shape {inputs.shape}, expected {shape}")
    inputs = inputs.reshape(shape)
    inputs[~running] = problem.system.inputs.centre
    finite = running & np.isfinite(inputs).all(axis=1)
    inputs[finite] = as_applied(problem, inputs[finite])
    return inputs


def _for_each_episode(problem: Problem, pins: Any, episodes: int) -> dict[str, Any]:
    if not isinstance(pins, Mapping | None):
        raise InputError("pins must be a dict with any of state, parameters, disturbance")
    system = problem.system
    spread = {name: value for name, value in (pins or {}).items() if value is not None}
    for name in spread.keys() & {"state", "disturbance"}:
        spread[name] = per_row(spread[name], (episodes, system.state_dimension), name)
    if "hazards" in spread and problem.task.hazards:
        spread["hazards"] = problem.task.hazards.centres_from(spread["hazards"], (episodes,))
    if "parameters" in spread:
        if not isinstance(spread["parameters"], Mapping):
            raise InputError(f"parameters must map names to values, got {spread['parameters']!r}")
        shapes = {} if system.parameters else {"weights": (episodes, system.vertex_count)}
        spread["parameters"] = {
            name: per_row(value, shapes.get(name, (episodes,)), name)
            for name, value in spread["parameters"].items()
        }
    return spread


def _select(pins: Any, rows: Ints) -> Any:
    if isinstance(pins, dict):
        return {name: _select(value, rows) for name, value in pins.items()}
    return pins[rows] if isinstance(pins, np.ndarray) and pins.ndim else pins
