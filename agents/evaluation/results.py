"""An evaluation's findings as text, JSON, CSV and a page."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from agents.report.findings import Findings, Row
from agents.report.tables import as_text
from agents.simulation.binomial import LEVEL
from agents.support.output import csv_text, writable
from safe_envs.support.atomic import replacing
from safe_envs.support.errors import InputError

FORMAT_VERSION = 1
SUFFIXES = (".json", ".csv", ".html")


class Evaluation(Findings):
    """Controllers measured side by side. Made by `evaluate`; `print` it for the main tables."""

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
            "training": [each.to_dict() for each in self.trainings],
            "rows": [asdict(row) for row in self.rows],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.json`, `.csv` or self-contained `.html` file, atomically."""
        text = {".json": as_json, ".csv": as_csv, ".html": as_html}[suffix_of(path)](self)
        with replacing(writable(path)) as stream:
            stream.write(text.encode("utf-8", "backslashreplace"))

    def __str__(self) -> str:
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
    lines: list[list[Any]] = [["problem", *(each.name for each in fields(Row)), "assumptions"]]
    certificate = evaluation.certificate
    for row in evaluation.rows:
        assumptions = None if row.bound is None else certificate.assumptions
        if row.unsafe_baseline and certificate.robust:
            assumptions = "UNSAFE BASELINE: exactly the nominal plant, with no disturbance"
        lines.append([evaluation.problem.name, *asdict(row).values(), assumptions])
    return csv_text(lines)


def as_html(evaluation: Evaluation) -> str:
    from agents.report.page import page

    return page(evaluation)
