"""What an evaluation found, and its JSON and CSV forms."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from agents.simulation.binomial import LEVEL
from agents.support.output import csv_cell, writable
from safe_envs.model.problem import Problem
from safe_envs.support.atomic import replacing
from safe_envs.support.errors import InputError

if TYPE_CHECKING:
    from agents.simulation.montecarlo import Outcomes
    from shield.certification.certificate import Certificate

FORMAT_VERSION = 1
SUFFIXES = (".json", ".csv", ".html")

NO_BOUND, CONSISTENT, CONTRADICTED = "no bound", "consistent", "contradicted"
UNCOVERED, BROKEN = "outside assumptions", "broken outside assumptions"


@dataclass(frozen=True)
class Row:
    """One controller under one condition. docs/evaluation.md describes the fields."""

    scenario: str
    controller: str
    shielded: bool
    probability: float | None
    episodes: int
    successes: int
    rate: float
    low: float
    high: float
    bound: float | None
    unsafe_baseline: bool
    in_range: bool
    verdict: str
    mean_return: float
    return_error: float | None
    intervention_rate: float | None
    parameter: str | None = None
    value: float | None = None
    start: tuple[float, ...] | None = None
    corner: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Training:
    """A trained controller's history. Runs of one `group` differ in their seeds alone."""

    controller: str
    group: str
    settings: dict[str, Any]
    episodes: dict[str, Any]

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.episodes["success"] == 0))

    @property
    def shielded(self) -> bool:
        return self.settings["probability"] is not None

    def to_dict(self) -> dict[str, Any]:
        allowed = float(np.sum(1 - self.episodes["promise"])) if self.shielded else None
        return {
            "controller": self.controller,
            "group": self.group,
            "settings": self.settings,
            "episodes": len(self.episodes["success"]),
            "failures": self.failures,
            "failures_allowed": allowed,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Controllers measured side by side. Made by `evaluate`; `print` it for the main tables.

    Attributes:
        problem: What was simulated.
        certificate: What the shields and the bounds rest on.
        seed: Of the episodes.
        comparisons: How many rows test a bound within its assumptions.
        rows: One for each controller, bare or shielded, under each condition.
    """

    problem: Problem
    certificate: Certificate
    seed: int
    comparisons: int
    rows: tuple[Row, ...]
    _trainings: tuple[Training, ...]
    _traces: dict[tuple[str, bool], Outcomes]  # The "sampled" scenario, by controller and shield.

    @property
    def contradictions(self) -> tuple[Row, ...]:
        """The rows whose corrected interval lies below a bound that should hold there."""
        return self.select(verdict=CONTRADICTED)

    def select(self, **wanted: Any) -> tuple[Row, ...]:
        """The rows whose fields have the given values."""
        return tuple(
            row for row in self.rows if all(getattr(row, k) == v for k, v in wanted.items())
        )

    def to_dict(self) -> dict[str, Any]:
        """Everything but the trajectories, ready for JSON."""
        return {
            "format_version": FORMAT_VERSION,
            "safe_envs_version": version("safe-envs"),
            "problem": self.problem.name,
            "seed": self.seed,
            "level": LEVEL,
            "comparisons": self.comparisons,
            "contradictions": len(self.contradictions),
            "certificate": self.certificate.summary(),
            "training": [each.to_dict() for each in self._trainings],
            "rows": [asdict(row) for row in self.rows],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.json`, `.csv` or self-contained `.html` file, atomically."""
        writers: dict[str, Callable[[Evaluation], str]] = dict(
            zip(SUFFIXES, (as_json, as_csv, as_html), strict=True)
        )
        text = writers[suffix_of(path)](self)
        with replacing(writable(path)) as stream:
            stream.write(text.encode("utf-8", "backslashreplace"))

    def __str__(self) -> str:
        from agents.report.tables import as_text

        return as_text(self)

    def __repr__(self) -> str:
        counts = f"{len(self.rows)} rows, {len(self.contradictions)} contradictions"
        return f"Evaluation({self.problem.name!r}, {counts})"


def suffix_of(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix is None or suffix not in SUFFIXES:
        raise InputError(f"{path}: the name must end in .json, .csv or .html, for the format")
    return suffix


def as_json(evaluation: Evaluation) -> str:
    return json.dumps(evaluation.to_dict(), indent=1, allow_nan=False) + "\n"


def as_csv(evaluation: Evaluation) -> str:
    """One line for each row. Each bound stands beside what it assumes."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["problem", *(each.name for each in fields(Row)), "assumptions"])
    certificate = evaluation.certificate
    for row in evaluation.rows:
        assumptions = None if row.bound is None else certificate.assumptions
        if row.unsafe_baseline and certificate.robust:
            assumptions = "UNSAFE BASELINE: exactly the nominal plant, with no disturbance"
        writer.writerow(
            map(csv_cell, [evaluation.problem.name, *asdict(row).values(), assumptions])
        )
    return text.getvalue()


def as_html(evaluation: Evaluation) -> str:
    from agents.report.page import page

    return page(evaluation)
