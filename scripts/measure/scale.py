"""Where a default could be dear: three states, a long horizon, a long file, and a first run."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import safe_envs
import shield
from safe_envs import Box, Gaussian, Problem, SampleTable, System, Task
from scripts.measure.common import Line, apart, median_seconds, peak_megabytes, seconds
from shield.certification.certificate import shown


def rows(quick: bool) -> Iterator[Line]:
    yield "What", "Result", "Seconds", "MB"
    cases: dict[str, Callable[[], Problem]] = {
        "Three integrators: a goal behind an obstacle": _integrators,
        "A noisy unicycle: a goal behind an obstacle": partial(_unicycle, 0.01),
        "The same with five times the noise": partial(_unicycle, 0.05),
        "Van der Pol, by Runge-Kutta: a goal": _van_der_pol,
        "The room over 100,000 steps, exact noise": partial(_long, "room", 100_000),
        "The drone over 100,000 steps": partial(_long, "drone", 100_000),
    }
    if quick:
        cases = {"The drone over 300 steps": lambda: replace(_long("drone", 300), cells=(12, 10))}
    else:
        for build in (partial(safe_envs.load, "drone"), _integrators, _van_der_pol):
            _certified(build, None)  # Compiles the kernels.
    for what, build in cases.items():
        yield what, *apart(quick, _certified, build, "exact" if "exact" in what else None)
    count = 1000 if quick else 1_000_000
    yield f"{count:,} rows of noise from CSV", *apart(quick, _read, count)
    if not quick:
        yield from _first_runs()


def _certified(build: Callable[[], Problem], samples: str | None) -> Line:
    problem, found = build(), dict[str, Any]()
    with warnings.catch_warnings(action="ignore", category=shield.GuaranteeWarning):
        taken = seconds(lambda: found.update(shield.certify(problem, samples=samples).summary()))
    bounds = f"start {shown(found['start_bound'])}, mean {shown(found['mean_bound'], 3)}"
    limit = ", at the limit of work" * ("grid_limit" in found)
    return f"`{found['method']}`: {bounds}{limit}", f"{taken:.1f}", peak_megabytes()


def _read(count: int) -> Line:
    with tempfile.TemporaryDirectory() as folder:
        path, noise = Path(folder, "noise.csv"), np.random.default_rng(0).normal(size=(count, 2))
        np.savetxt(path, noise, "%.9g", ",", header="position,speed", comments="")
        taken = median_seconds(lambda: SampleTable.from_file(path), 3)
        return f"2 columns, {path.stat().st_size / 1e6:.0f} MB", f"{taken:.2f}", peak_megabytes()


def _first_runs() -> Iterator[Line]:
    """Whole processes, each with an empty cache of kernels and then with the one that it filled."""
    for verb in ("certify", "evaluate"):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(
                subprocess.run,
                [sys.executable, "-m", "safe_envs", verb, "drone"],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
                capture_output=True,
            )
            first, second = seconds(run), seconds(run)
        yield f"First `safe-envs {verb} drone`", f"then {second:.1f} s", f"{first:.1f}", ""


def _long(name: str, horizon: int) -> Problem:
    problem = safe_envs.load(name)
    return replace(problem, task=replace(problem.task, horizon=horizon))


def _integrators() -> Problem:
    system = System(np.eye(3), np.eye(3), Box([-1] * 3, [1] * 3))
    goal, obstacle = Box([3] * 3, [4.5] * 3), Box([-1, -1, -5], [1, 1, 5])
    task = Task(30, Box([-5] * 3, [5] * 3), Box([-4] * 3, [-3.5] * 3), [goal], [obstacle])
    return Problem(system, Gaussian(0.1**2 * np.eye(3)), task)


def _unicycle(deviation: float) -> Problem:
    def step(x: Any, u: Any) -> list[Any]:
        ahead = 0.5 * u[0]
        return [x[0] + ahead * np.cos(x[2]), x[1] + ahead * np.sin(x[2]), x[2] + 0.5 * u[1]]

    def square(low: float, high: float, heading: float = np.inf) -> Box:
        return Box([low, low, -heading], [high, high, heading])

    turn = {2: (-np.pi, np.pi)}
    system = System.from_function(step, 3, {}, Box([0, -1], [1, 1]), periodic=turn)
    task = Task(40, square(-3, 3), square(-2.2, -2, 0.1), [square(1.5, 2.7)], [square(-0.5, 0.5)])
    return Problem(system, Gaussian(deviation**2 * np.eye(3)), task)


def _van_der_pol() -> Problem:
    def rates(x: Any, u: Any, damping: Any) -> list[Any]:
        return [x[1], damping * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]

    system = System.from_function(rates, 2, {"damping": (0.9, 1.1)}, Box([-2], [2]), dt=0.1)
    goal = Box([-0.3, -0.3], [0.3, 0.3])
    task = Task(100, Box([-3, -3], [3, 3]), Box([1, -0.5], [1.5, 0.5]), [goal])
    return Problem(system, Gaussian(0.01**2 * np.eye(2)), task)
