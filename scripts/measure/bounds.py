"""Each problem and method: its bound, its cost, and how far below the truth it is."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import shield
from agents.controllers.reference import Certified
from agents.evaluation.scenarios import worst_corner
from agents.simulation.montecarlo import Outcomes, contradicts, simulate
from scripts.measure.common import CONTRADICTED, Line, apart, median_seconds, peak_megabytes
from shield.certification.certificate import shown


class Case(NamedTuple):
    problem: str
    method: str
    cells: tuple[int, ...] | None = None
    samples: int | str | None = None


CASES = [
    Case("drone", "auto"),
    Case("drone", "interval"),
    Case("drone-spring", "auto"),
    Case("drone-spring", "interval"),
    Case("room", "auto"),
    Case("room", "tube"),
    Case("building", "auto"),
    Case("building", "setvalued"),
    Case("building", "interval"),
    Case("anaesthesia", "auto"),
    Case("anaesthesia", "setvalued"),
    Case("parking", "auto", None, 20_000),
    Case("parking", "auto"),
    Case("parking", "auto", None, "exact"),
    Case("parking", "interval"),
    Case("dubins", "auto", None, "exact"),
]


def rows(quick: bool) -> Iterator[Line]:
    yield "Problem", "Method", "Noise", "Start", "Mean", "Gap", "Seconds", "MB"
    for case in CASES[1:2] if quick else CASES:
        yield apart(quick, _measure, case, 500 if quick else 20_000)


def _measure(case: Case, episodes: int) -> Line:
    warnings.simplefilter("ignore", shield.GuaranteeWarning)
    made: list[shield.Certificate] = []

    def certify() -> None:
        made.clear()
        options = {"method": case.method, "cells": case.cells, "samples": case.samples}
        made.append(shield.certify(case.problem, **options))  # type: ignore[arg-type]
        made[0].summary()

    seconds = median_seconds(certify, 3)
    peak = peak_megabytes()
    summary, (bound, outcomes) = made[0].summary(), _at_worst_corner(made[0], episodes)
    mean, low, high = summary["mean_bound"], *outcomes.interval()
    is_contradicted = contradicts(outcomes.successes, episodes, bound, len(CASES))
    return (
        case.problem,
        _method(case, summary),
        "exact" if summary["samples"] == "exact" else f"{summary['samples']:,}",
        shown(summary["start_bound"]),
        shown(mean, 3),
        f"{outcomes.rate - bound:.3f} ± {(high - low) / 2:.3f}"
        + f", {CONTRADICTED}" * is_contradicted,
        f"{seconds:.2f}",
        peak,
    )


def _method(case: Case, summary: dict[str, Any]) -> str:
    cells = summary.get("solved_parts", [summary])[0].get("cells")
    grid = f", {' x '.join(map(str, cells))}{' by parts' * ('parts' in summary)}" if cells else ""
    return "`auto`: " * (case.method == "auto") + f"`{summary['method']}`{grid}"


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
