"""Whether a proof about one problem holds for another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.inequalities import Inequalities
from safe_envs.model.noise import Gaussian, Noise, SampleTable
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import are_close


def difference(first: Problem, second: Problem, *, also: Sequence[str] = ()) -> str | None:
    """The first thing that proofs depend on and that differs, or None.

    The "cost", "start box", "grid" and "cells" count only if they are in `also`; names never do.
    """
    if first is second:
        return None
    one, other = first.system, second.system
    checks = {
        "dynamics": one.plant.matches(other.plant) and one.periods == other.periods,
        "inputs": first.is_discrete == second.is_discrete
        and _same_sets([one.inputs], [other.inputs]),
        "disturbance": _same_sets([one.disturbance], [other.disturbance]),
        "noise": type(first.noise) is type(second.noise)
        and are_close(_noise_arrays(first.noise), _noise_arrays(second.noise)),
        "noise's bound": _same_sets(
            *([b] if (b := p.noise.bound) else [] for p in (first, second))
        ),
        "sensor": first.reactive_disturbance == second.reactive_disturbance
        and _same_sets(*([p.sensor] if p.sensor else [] for p in (first, second))),
        "horizon": first.task.horizon == second.task.horizon,
        "hold_from": first.task.hold_from == second.task.hold_from,
        "safe set": _same_sets([first.task.safe], [second.task.safe]),
        "goal": _same_sets(first.task.goal, second.task.goal),
        "obstacles": _same_sets(first.task.obstacles, second.task.obstacles),
    }
    optional = {
        "cost": first.cost == second.cost
        and _same_sets(*([p.reference] if p.reference else [] for p in (first, second))),
        "start box": _same_sets([first.task.initial], [second.task.initial]),
        "grid": _same_sets([first.domain], [second.domain]),
        "cells": first.cells == second.cells,
    }
    checks |= {name: optional[name] for name in also}
    return next((name for name, same in checks.items() if not same), None)


def _same_sets(first: Sequence[InputSet], second: Sequence[InputSet]) -> bool:
    return [_numbers(each) for each in first] == [_numbers(each) for each in second]


def _numbers(region: InputSet) -> Any:
    if isinstance(region, Box):
        return region.low.tolist(), region.high.tolist()
    if isinstance(region, Inequalities):
        return {"rows": np.column_stack(region.halfspaces).tolist()}
    return region.vertices.tolist()


def _noise_arrays(noise: Noise) -> list[Any]:
    if isinstance(noise, Gaussian):
        return [noise.covariance, noise.mean]
    return [noise.rows if isinstance(noise, SampleTable) else noise.probe]
