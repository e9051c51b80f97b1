"""The conditions that controllers are measured under."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.simulation.adversary import pushes_of
from agents.simulation.montecarlo import Outcomes
from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import Parameter
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, unknown

PROMISES = (0.5, 0.8, 0.9, 0.95, 0.99)

# Places along a range: 0 and 1 are its ends.
_POSITIONS = (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
_MOST_CURVES = 4
_MOST_JOINT_CORNERS = 16
_STARTS = {1: 15, 2: 6}  # On each axis.


@dataclass(frozen=True)
class Condition:
    """One point of a scenario: the pins that set it up, and the fields that describe it."""

    scenario: str
    pins: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, Any] = field(default_factory=dict)


def is_uncertain(system: System) -> bool:
    return system.vertex_count > 1 or bool(system.disturbance.bounding_box.radius.any())


def nominal(system: System) -> Condition:
    parameters = system.describe(system.nominal_point)
    return Condition(
        "nominal", {"parameters": parameters, "disturbance": system.disturbance.centre}
    )


def starts(problem: Problem) -> list[Condition]:
    """A grid over the first two axes, through the start box's centre, less what is decided."""
    domain = problem.domain
    axes = min(domain.dimension, 2)
    shares = np.linspace(0.025, 0.975, _STARTS[axes])  # Bounds change most near the edges.
    grid = np.array(list(itertools.product(shares, repeat=axes)))
    states = np.tile(problem.task.initial.centre, (len(grid), 1))
    states[:, :axes] = domain.low[:axes] + 2 * domain.radius[:axes] * grid
    if problem.readout and problem.needs_observer:
        states = states[problem.readout.hides_no_more_than(problem.task.initial, states)]
    undecided = states[~np.logical_or(*problem.task.outcome(states, 0))]
    return [Condition("start", {"state": x}, {"start": tuple(x.tolist())}) for x in undecided]


def sweeps(system: System, names: Sequence[str] | None = None) -> list[list[Condition]]:
    """A curve for each of `names`; by default for each parameter, or for all of many at once."""
    known: dict[str, Callable[[float], tuple[float, dict[str, Any]]]] = {}
    for parameter in system.parameters:
        known[parameter.name] = _moving([parameter])
    default = list(known)
    if len(default) > 1:
        known.setdefault("all", _moving(system.parameters))
        default = default if len(default) <= _MOST_CURVES else ["all"]
    if not system.parameters and system.vertex_count > 1:
        known |= {f"vertex_{i}": _weighting(system, i) for i in range(system.vertex_count)}
        default = [f"vertex_{index}" for index in _outlying_vertices(system)]
    if system.disturbance.bounding_box.radius.any() and "disturbance" not in known:
        known["disturbance"] = _pushing(system)
        default.append("disturbance")
    for name in names or ():
        if name not in known:
            raise unknown("parameter", name, known)
    return [list(_curve(system, name, known[name])) for name in dict.fromkeys(names or default)]


def worst_corner(
    system: System, pilot: Callable[[dict[str, Any]], Outcomes], episodes: int
) -> Condition:
    """The corner with the fewest successes, then the lowest return, when `pilot` runs at many.

    Few corners are compared outright. Among many, each source of uncertainty takes the option that
    did worst on average, so that twenty rooms need no list of their 2²⁰ corners.
    """
    points = [system.plant.candidates(factor) for factor in system.plant.factors]
    sources = points + pushes_of(system.disturbance)
    sizes = [len(source) for source in sources]

    def pins_of(picks: Any) -> dict[str, Any]:
        chosen = [source[pick] for source, pick in zip(sources, picks, strict=True)]
        point = np.concatenate(chosen[: len(points)], axis=-1)
        return {"parameters": system.describe(point), "disturbance": sum(chosen[len(points) :])}

    def scores(picks: Any) -> Floats:
        outcomes = pilot(pins_of(picks))
        return outcomes.succeeded + 1e-6 * outcomes.returns

    if math.prod(sizes) <= _MOST_JOINT_CORNERS:
        corners = np.array(list(itertools.product(*map(range, sizes))))
        tried = np.arange(episodes) % len(corners)
        worst = list(corners[_lowest_mean(tried, scores(corners[tried].T))])
    else:
        rng = np.random.default_rng(0)
        picks = [rng.permutation(episodes) % size for size in sizes]
        results = scores(picks)
        worst = [_lowest_mean(pick, results) for pick in picks]
    pins = pins_of(worst)
    named = {name: value.tolist() for name, value in pins["parameters"].items()}
    corner = {"parameters": named, "disturbance": pins["disturbance"].tolist()}
    return Condition("worst-corner", pins, {"corner": corner})


def stacked(pins: Sequence[Any], episodes: int) -> Any:
    """Pins of one shape as a single batch, with `episodes` rows for each."""
    if isinstance(pins[0], dict):
        return {name: stacked([each[name] for each in pins], episodes) for name in pins[0]}
    return np.repeat(np.array(pins, dtype=np.float64), episodes, axis=0)


def _lowest_mean(groups: Ints, scores: Floats) -> int:
    return int((np.bincount(groups, scores) / np.bincount(groups)).argmin())


def _curve(system: System, name: str, at: Callable[[float], Any]) -> Iterator[Condition]:
    for position in _POSITIONS:
        value, pins = at(position)
        try:
            with np.errstate(all="ignore"):
                point = system.pin(system.nominal_point[None], pins.get("parameters", {}))
                defined = bool(np.isfinite(system.plant.coefficients(point)).all())
        except (InputError, ArithmeticError):
            defined = False  # A model need not make sense outside its ranges.
        if defined:
            labels = {"parameter": name, "value": value, "in_range": 0 <= position <= 1}
            yield Condition("parameter", pins, labels)


def _along(parameter: Parameter, position: float) -> float:
    """Linear, except that a range of one sign is not left for 0 or the other sign."""
    low, high = parameter.low, parameter.high
    value = (1 - position) * low + position * high
    if low > 0 and position < 0:
        return low + position * min(high - low, 0.75 * low)
    if high < 0 and position > 1:
        return high + (position - 1) * min(high - low, -0.75 * high)
    return value


def _moving(parameters: Sequence[Parameter]) -> Callable[[float], Any]:
    def at(position: float) -> tuple[float, dict[str, Any]]:
        values = {parameter.name: _along(parameter, position) for parameter in parameters}
        return position if len(values) > 1 else next(iter(values.values())), {"parameters": values}

    return at


def _weighting(system: System, vertex: int) -> Callable[[float], Any]:
    def at(position: float) -> tuple[float, dict[str, Any]]:
        weights = np.full(system.vertex_count, (1 - position) / (system.vertex_count - 1))
        weights[vertex] = position
        return position, {"parameters": {"weights": weights}}

    return at


def _pushing(system: System) -> Callable[[float], Any]:
    region = system.disturbance
    if isinstance(region, Box):
        first, last = region.low, region.high
    else:
        corners = region.extreme_points
        first = corners[np.abs(corners - region.centre).sum(axis=1).argmax()]
        last = corners[np.abs(corners - first).sum(axis=1).argmax()]

    def at(position: float) -> tuple[float, dict[str, Any]]:
        push = (1 - position) * first + position * last
        inside = 0 <= position <= 1
        return position, {"disturbance": region.nearest(push) if inside else push}

    return at


def _outlying_vertices(system: System) -> list[int]:
    if system.vertex_count == 2:
        return [1]  # The other curve would be its mirror image.
    spread = np.abs(system.vertices - system.vertices.mean(axis=0)).sum(axis=(1, 2))
    return sorted(np.argsort(-spread, kind="stable")[:_MOST_CURVES].tolist())
