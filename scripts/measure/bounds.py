"""Each problem and method: its bound, its cost, and how far below the truth it is."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import shield
from agents.controllers.reference import Certified
from agents.evaluation.scenarios import worst_corner
from agents.simulation.montecarlo import Outcomes, contradicts, simulate
from scripts.measure.common import Row, median_seconds
from shield.certification.certificate import shown


class Case(NamedTuple):
    problem: str
    method: str
    cells: tuple[int, ...] | None = None
    samples: int | str | None = None
    least_mean: float | None = None
    most_seconds: float | None = None


CASES = [
    Case("drone", "setvalued", None, None, 0.912, 2),
    Case("drone", "interval"),
    Case("drone-spring", "setvalued", None, None, 0.92, 2),
    Case("drone-spring", "interval"),
    Case("room", "setvalued", None, None, 0.985, 2),
    Case("room", "setvalued", (15, 25), 20_000, 0.68),
    Case("room", "setvalued", (25, 35), 20_000, 0.85),
    Case("room", "setvalued", (50, 70), 20_000, 0.96, 0.2),
    Case("room", "setvalued", (70, 100), 20_000, 0.978),
    Case("room", "tube", None, None, 0.995, 10),
    Case("room", "interval", (70, 100), None, None, 3),
    Case("building", "setvalued"),
    Case("building", "tube", None, None, 0.85, 5),
    Case("building", "interval"),
    Case("anaesthesia", "tube", None, None, 0.8, 5),
    Case("anaesthesia", "setvalued"),
    Case("anaesthesia", "interval"),
    Case("parking", "setvalued"),
    Case("parking", "setvalued", (1000, 1000), 20_000, 0.25, 10),
    Case("parking", "setvalued", (500, 500), "exact", 0.41, 10),
    Case("parking", "interval"),
    Case("dubins", "setvalued", None, "exact", 0.89, 5),
]


def rows(quick: bool) -> Iterator[Row]:
    """Each case has a process of its own, so that the peak memory is its own."""
    context = multiprocessing.get_context("spawn")
    for case in CASES[5:6] if quick else CASES:
        with ProcessPoolExecutor(1, context) as pool:
            yield pool.submit(_measure, case, 500 if quick else 20_000).result()


def _measure(case: Case, episodes: int) -> Row:
    warnings.simplefilter("ignore", shield.GuaranteeWarning)
    made: list[shield.Certificate] = []

    def certify() -> None:
        made.clear()
        options = {"method": case.method, "cells": case.cells, "samples": case.samples}
        made.append(shield.certify(case.problem, **options))  # type: ignore[arg-type]
        made[0].summary()

    seconds = median_seconds(certify, 3)
    peak = _peak_bytes()
    summary, (bound, outcomes) = made[0].summary(), _at_worst_corner(made[0], episodes)
    mean, low, high = summary["mean_bound"], *outcomes.interval()
    is_contradicted = contradicts(outcomes.successes, episodes, bound, len(CASES))
    measured = (
        f"mean {shown(mean, 3)}, start {shown(summary['start_bound'])}; {seconds:.2f} s, "
        f"{peak / 1e6:.0f} MB; gap {outcomes.rate - bound:.3f} ± {(high - low) / 2:.3f}"
        f"{', CONTRADICTED' if is_contradicted else ''}"
    )
    goals = {}
    if case.least_mean:
        goals[f"mean {case.least_mean}"] = mean >= case.least_mean
    if case.most_seconds:
        goals[f"{case.most_seconds} s"] = seconds <= case.most_seconds
    met = False if is_contradicted else all(goals.values()) if goals else None
    return Row(_name(case, summary), measured, ", ".join(goals), met)


def _peak_bytes() -> int:
    # On Linux `getrusage` starts from the parent's peak.
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _name(case: Case, summary: dict[str, Any]) -> str:
    cells = summary.get("solved_parts", [summary])[0].get("cells")
    grid = f", {' x '.join(map(str, cells))}{' by parts' * ('parts' in summary)}" if cells else ""
    noise = "exact noise" if case.samples == "exact" else f"{summary['samples']:,} samples"
    return f"{case.problem}, `{case.method}`{grid}, {noise}"


def _at_worst_corner(certificate: shield.Certificate, episodes: int) -> tuple[float, Outcomes]:
    """The mean bound at starts all over the domain, and the certified controller from them."""
    problem, controller = certificate.problem, Certified(certificate)
    starts = problem.domain.sample(np.random.default_rng(0), episodes)

    def run(pins: Any, count: int, seed: int) -> Outcomes:
        return simulate(
            problem, controller, episodes=count, seed=seed, pins={**pins, "state": starts[:count]}
        )

    corner = worst_corner(problem.system, lambda pins: run(pins, episodes // 2, 1), episodes // 2)
    return float(certificate.bound(starts).mean()), run(corner.pins, episodes, 0)
