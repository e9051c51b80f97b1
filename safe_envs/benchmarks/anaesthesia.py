"""Propofol in three compartments (ARCH-COMP). A benchmark, not a medical model."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian
from safe_envs.model.plants.system import System
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.errors import as_probability

# Rates are per minute.
_NOMINAL = {"k10": 0.4436, "k21": 0.0550, "V1": 16.044}
_K12, _K13, _K31 = 0.1140, 0.0419, 0.0033


def anaesthesia(uncertainty: float = 0.1) -> Problem:
    """Keep three concentrations in range for 20 steps of 20 s, for an uncertain patient."""
    share = as_probability(uncertainty, "uncertainty", closed=False)
    ranges = {name: (value * (1 - share), value * (1 + share)) for name, value in _NOMINAL.items()}
    system = System.from_parameters(_rates, ranges, Box([0], [7]), nominal=_NOMINAL, dt=20 / 60)
    task = Task(horizon=20, safe=Box([1, 0, 0], [6, 10, 10]), initial=Box([2, 4, 2], [5, 8, 8]))
    return Problem(
        system,
        Gaussian(1e-3 * np.eye(3)),
        task,
        cost="consumption",
        name="anaesthesia",
        state_names=("compartment 1", "compartment 2", "compartment 3"),
    )


def _rates(k10: Any, k21: Any, V1: Any) -> tuple[Any, Any]:
    A = [[-(k10 + _K12 + _K13), _K12, _K13], [k21, -k21, 0], [_K31, 0, -_K31]]
    return A, [[1 / V1], [0], [0]]
