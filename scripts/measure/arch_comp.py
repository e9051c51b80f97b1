"""ARCH-COMP's four-state building, as SReachTools states it, beside that tool's own figures."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator

import numpy as np

import shield
from agents.controllers.reference import Certified
from agents.simulation.montecarlo import contradicts, simulate
from safe_envs import Box, Problem, System, Task
from safe_envs.benchmarks.textbook import independent
from scripts.measure.common import CONTRADICTED, Line
from shield.certification.certificate import shown

_LEVEL = 0.8


def building() -> Problem:
    """Two zones and their radiators. Other tools read these deviations as variances."""
    A = [
        [0.6682, 0, 0.02632, 0],
        [0, 0.6830, 0, 0.02096],
        [1.0005, 0, -0.000499, 0],
        [0, 0.8004, 0, 0.1996],
    ]
    B, offset = [[0.1320], [0.1402], [0.0], [0.0]], [3.3378, 2.9272, 13.0207, 10.4166]
    # The benchmark leaves the radiators free. Limits on them can only lower our bound.
    safe = Box([19.5, 19.5, 15, 15], [20.5, 20.5, 40, 40])
    start = Box([19.5, 19.5, 20, 20], [20.5, 20.5, 20, 20])
    system = System(A, B, Box([15], [22]), offset=offset)
    return Problem(system, independent(0.0774, 0.0774, 0.3872, 0.3098), Task(6, safe, start))


def rows(quick: bool) -> Iterator[Line]:
    yield "Tool", "Best start", f"Share of starts at {_LEVEL}", "Simulated there", "Seconds"
    yield "SReachTools, open loop, as published", "0.99784", "0.969", "", ""
    problem, began = building(), time.process_time()
    with warnings.catch_warnings():
        # The benchmark's starts reach the edge of the safe set, where little can be promised.
        warnings.simplefilter("ignore", shield.GuaranteeWarning)
        certificate = shield.certify(problem, method="tube")
    seconds, box = time.process_time() - began, problem.task.initial
    side, episodes = (10, 1000) if quick else (100, 200_000)
    shares = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    starts = box.low + np.pad(shares, ((0, 0), (0, 2))) * (box.high - box.low)
    bounds = certificate.bound(starts)
    pins = {"state": starts[bounds.argmax()]}
    found = simulate(problem, Certified(certificate), episodes=episodes, pins=pins)
    is_contradicted = contradicts(found.successes, episodes, bounds.max(), 1)
    yield (
        f"Here: `{certificate.method}`",
        shown(bounds.max(), 5),
        f"{np.mean(bounds >= _LEVEL):.3f}",
        f"{found.rate:.4f}" + f", {CONTRADICTED}" * is_contradicted,
        f"{seconds:.1f}",
    )
