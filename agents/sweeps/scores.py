"""The results of a sweep: one row for each job."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from agents.simulation.binomial import mean_bound
from agents.support.output import csv_text
from agents.sweeps.jobs import Job, score
from agents.training import folder as files
from agents.training.run import Run
from safe_envs.model.problem import Problem

Row = dict[str, Any]

RESULTS = "results.csv"
_SCORES = ("episodes", "return", "return_error", "failures", "promise", "intervention_rate")
COLUMNS = (
    *("problem", "algorithm", "probability", "seed", "run", "error", "steps", "seconds"),
    *("training_episodes", "training_failures", "training_promise"),
    *_SCORES,
    "assumptions",
)


def empty_row(problem: Problem, job: Job, error: str | None) -> Row:
    return dict.fromkeys(COLUMNS) | {
        "problem": problem.name,
        "algorithm": job.settings.algorithm,
        "probability": job.settings.probability,
        "seed": job.settings.seed,
        "run": job.name,
        "error": error,
    }


def row_of(run: Run, job: Job) -> Row:
    log = run.episodes
    row = empty_row(run.problem, job, None) | _score_of(run, job.episodes)
    row |= {
        "steps": run.steps,
        "seconds": run.seconds,
        "training_episodes": len(log["success"]),
        "training_failures": int((~log["success"]).sum()),
    }
    if run.certificate is None:
        return row | {"promise": None, "intervention_rate": None}
    promise = mean_bound(log["promise"]) if len(log["promise"]) else None
    return row | {"training_promise": promise, "assumptions": run.certificate.assumptions}


def as_csv(rows: Iterable[Row]) -> bytes:
    lines = ([row[name] for name in COLUMNS] for row in rows)
    return csv_text([COLUMNS, *lines]).encode(errors="replace")


def _score_of(run: Run, episodes: int) -> Row:
    """The score that the run keeps; a new one if that is gone or is of other episodes."""
    path = files.as_folder(run.folder) / files.SCORE
    try:
        kept = json.loads(path.read_bytes())
        if kept["episodes"] == episodes:
            return {name: kept[name] for name in _SCORES}
    except (OSError, ValueError, KeyError, TypeError):
        pass
    fresh = score(run, episodes)
    files.write_json(path, fresh)
    return fresh
