"""Heated rooms, with the constants of Cauchi and Abate's building benchmarks."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.plants.uncertainty import Factor, Parameter
from safe_envs.model.problem import Part, Partition, Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.errors import as_count

MAX_ROOMS = 100

_MINUTES = 20
_CAPACITY = 51.5203
_RESISTANCE = 5.4176
_AIR_FLOW = 1.204 / 6
_RADIATOR_OUTPUT = 0.8 * 0.025
_WATER_FLOW = 0.0193 * 5 / 60
_RADIATOR_LOSS = 8.9e-4
_WALL, _BOILER = 18.0, 55.0
_HEAT_GAIN = -0.02399
# The share of a temperature difference that crosses a wall of resistance 4R in one step.
_COUPLING = _MINUTES / (_CAPACITY * 4 * _RESISTANCE)

_PARTITIONS = (
    Partition((25, 35), (0.1, 0.3)),
    Partition((15, 25), (0.2, 0.5)),
    Partition((35, 45), (0.1, 0.3)),
    Partition((50, 70), (0.05, 0.15)),
    Partition((70, 100), (0.05, 0.15)),
)
# Five rooms add up their losses, so the building starts from a grid that is fine only along the
# radiator, which the input cannot steer. On that axis the target just holds a cell's image.
_BUILDING_PARTITIONS = (Partition((10, 140), (0.05, 0.054)), *_PARTITIONS)


def room(radiator: tuple[float, float] = (0.8, 1.2)) -> Problem:
    """Keep a room within 21 ± 2.5 °C for 15 steps, beside a neighbour up to 5 °C away."""
    neighbour = 5 * _COUPLING
    system = System.from_parameters(
        _matrices,
        {"radiator": radiator},
        Box([15], [30]),
        disturbance=Box([-neighbour, 0], [neighbour, 0]),
    )
    names = ("room (°C)", "radiator (°C)")
    return _problem(system, 1, name="room", state_names=names, partitions=_PARTITIONS)


def building(rooms: int = 5, radiator: tuple[float, float] = (0.8, 1.2)) -> Problem:
    """A ring of coupled rooms, each with its own input and its own uncertain radiator."""
    rooms = as_count(rooms, "rooms", least=2, most=MAX_ROOMS)
    single = room(radiator).system
    (parameter,) = single.parameters
    parts = [Part((2 * index, 2 * index + 1), (index,)) for index in range(rooms)]
    factors = []
    for index, part in enumerate(parts):
        vertices = np.zeros((2, 2 * rooms, 3 * rooms + 1))
        columns = [*part.states, 2 * rooms + index, -1]
        vertices[np.ix_([0, 1], part.states, columns)] = single.vertices
        for neighbour in (index - 1, index + 1):
            vertices[:, 2 * index, 2 * (neighbour % rooms)] += _COUPLING / 2
            vertices[:, 2 * index, 2 * index] -= _COUPLING / 2
        own = Parameter(f"radiator_{index + 1}", parameter.low, parameter.high, parameter.nominal)
        factors.append(Factor(vertices, (own,)))
    system = System.from_factors(factors, Box([15] * rooms, [30] * rooms))
    names = [f"{kind} {i + 1} (°C)" for i in range(rooms) for kind in ("room", "radiator")]
    return _problem(
        system,
        rooms,
        name="building",
        state_names=names,
        parts=parts,
        partitions=_BUILDING_PARTITIONS,
    )


def _matrices(radiator: Any) -> tuple[Any, Any, Any]:
    """One forward Euler step."""
    output, rate = _RADIATOR_OUTPUT * radiator, _MINUTES / _CAPACITY
    A = [
        [1 - rate * (1 / _RESISTANCE + _AIR_FLOW + output), rate * output],
        [_MINUTES * _RADIATOR_LOSS, 1 - _MINUTES * (_RADIATOR_LOSS + _WATER_FLOW)],
    ]
    offset = [rate * (_WALL / _RESISTANCE + _HEAT_GAIN), _MINUTES * _WATER_FLOW * _BOILER]
    return A, [[rate * _AIR_FLOW], [0]], offset


def _problem(system: System, rooms: int, **hints: Any) -> Problem:
    task = Task(
        horizon=15,
        safe=Box([18.5, 39] * rooms, [23.5, 46] * rooms),
        initial=Box([19.5, 41] * rooms, [22.5, 44] * rooms),
    )
    noise = Gaussian(np.diag([0.002, 0.01] * rooms))
    return Problem(system, noise, task, cells=(80, 160) * rooms, cost="consumption", **hints)
