"""One job of a sweep. It takes and returns plain data, so that workers need no shared disk."""

from __future__ import annotations

import math
import pickle
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from agents.simulation.montecarlo import simulate
from agents.training import folder as files
from agents.training.learning import start
from agents.training.run import Run
from agents.training.settings import Settings
from safe_envs.model.problem import Problem
from shield.certification.certificate import Certificate


@dataclass(frozen=True)
class Job:
    """`name` is the run's folder within the sweep's, and `subject` names its packed problem."""

    name: str
    subject: str
    settings: Settings
    episodes: int


@dataclass(frozen=True)
class Outcome:
    """The files of a run by their relative paths, or what went wrong."""

    contents: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None


def pack(problem: Problem, certificate: Certificate | None) -> bytes:
    return bytes(cloudpickle.dumps((problem, certificate)))


def perform(job: Job, packed: bytes, within: str | None = None) -> Outcome:
    """Train and score. An error is returned, since raising it would end the other jobs."""
    try:
        problem, certificate = pickle.loads(packed)
        certificate = certificate if job.settings.shielded else None
        with tempfile.TemporaryDirectory(prefix="safe-envs-", dir=within) as scratch:
            folder = Path(scratch)
            run = start(problem, certificate, job.settings, folder, progress=False)
            files.write_json(folder / files.SCORE, score(run, job.episodes))
            paths = (path for path in folder.rglob("*") if path.is_file())
            return Outcome({p.relative_to(folder).as_posix(): p.read_bytes() for p in paths})
    except Exception as error:
        return failure(error)


def failure(error: BaseException) -> Outcome:
    return Outcome(error=" ".join(f"{type(error).__name__}: {error}".split()))


def score(run: Run, episodes: int) -> dict[str, Any]:
    """How the deterministic agent fares, shielded as in training. All runs meet one sequence."""
    probability = run.settings.probability
    outcomes = simulate(
        run.problem,
        run.act,
        episodes=episodes,
        certificate=run.certificate,
        probability=0.0 if probability is None else probability,
    )
    return {
        "episodes": episodes,
        "return": float(outcomes.returns.mean()),
        "return_error": float(outcomes.returns.std()) / math.sqrt(max(episodes - 1, 1)),
        "failures": episodes - outcomes.successes,
        "promise": outcomes.promise,
        "intervention_rate": float(outcomes.interventions.sum() / outcomes.lengths.sum()),
    }


def unpack(outcome: Outcome, folder: Path) -> None:
    """Put a run in its place in one step, so that a folder that exists is a finished job."""
    with files.using(folder):
        draft = Path(tempfile.mkdtemp(prefix=f".{folder.name}.", dir=folder.parent))
        try:
            whole = draft / folder.name
            for name, content in outcome.contents.items():
                (whole / name).parent.mkdir(parents=True, exist_ok=True)
                (whole / name).write_bytes(content)
            whole.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
