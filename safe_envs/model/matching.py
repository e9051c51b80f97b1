"""Whether a proof about one problem holds for another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.hazards import Hazards
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region
from safe_envs.model.sensor import Sensor

_Set = InputSet | Region | Sensor | None


def difference(first: Problem, second: Problem, *, also: Sequence[str] = ()) -> str | None:
    """The first thing that proofs depend on and that differs, or None.

    The "cost", "start box", "grid" and "cells" count only if they are in `also`; names never do.
    """
    if first is second:
        return None
    one, other = first.system, second.system
    checks = {
        "dynamics": one.plant.matches(other.plant) and one.periods == other.periods,
        "parameters that are constant": one.constant == other.constant,
        "inputs": _same_sets([one.inputs], [other.inputs]),
        "disturbance": _same_sets([one.disturbance], [other.disturbance]),
        "noise": first.noise.matches(second.noise),
        "noise's bound": _same_sets([first.noise.bound], [second.noise.bound]),
        "sensor": first.reactive_disturbance == second.reactive_disturbance
        and _same_sets([first.readout], [second.readout]),
        "horizon": first.task.horizon == second.task.horizon,
        "end, as only one task is endless": first.task.endless == second.task.endless,
        "hold_from": first.task.hold_from == second.task.hold_from,
        "safe set": _same_sets([first.task.safe], [second.task.safe]),
        "goal": _same_sets(first.task.goal, second.task.goal),
        "obstacles": _same_sets(first.task.obstacles, second.task.obstacles),
        "hazards": _same_hazards(first.task.hazards, second.task.hazards),
    }
    optional = {
        "cost": first.cost == second.cost and _same_sets([first.reference], [second.reference]),
        "start box": _same_sets([first.task.initial], [second.task.initial]),
        "grid": _same_sets([first.domain], [second.domain]),
        "cells": first.cells == second.cells,
    }
    # An observer starts from the start box.
    also = [*also, "start box"] if first.needs_observer else also
    checks |= {name: optional[name] for name in also}
    return next((name for name, same in checks.items() if not same), None)


def _same_hazards(first: Hazards | None, second: Hazards | None) -> bool:
    if first is None or second is None:
        return first is second
    numbers = [(each.count, each.radius, each.axes, each.speed) for each in (first, second)]
    return numbers[0] == numbers[1] and _same_sets([first.harmless], [second.harmless])


def _same_sets(first: Sequence[_Set], second: Sequence[_Set]) -> bool:
    def numbers(region: _Set) -> Any:
        return region and {
            name: np.asarray(part).tolist() for name, part in region.record().items()
        }

    return list(map(numbers, first)) == list(map(numbers, second))
