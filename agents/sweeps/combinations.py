"""Problems x algorithms x promises x seeds."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from agents.sweeps import backends
from agents.sweeps import scores as table
from agents.sweeps.jobs import Job, Outcome, failure, pack, unpack
from agents.sweeps.subjects import Subject, subjects_of
from agents.training import folder as files
from agents.training.extras import require_extra
from agents.training.settings import ENVS, HYPERPARAMETERS, STEPS, Settings, settings_from
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_count, as_list, unknown
from shield.core.work import tracked

EPISODES = 10_000
_MAX_JOBS = 100_000


def sweep(
    problems: Iterable[Any],
    folder: str | os.PathLike[str],
    *,
    algorithms: Iterable[str] = ("ppo",),
    probabilities: Iterable[float | None] = (None, 0.95),
    seeds: Iterable[int] = (0, 1, 2),
    steps: int = STEPS,
    episodes: int = EPISODES,
    penalty: float | str | None = None,
    observe_slack: bool | None = None,
    envs: int = ENVS,
    hyperparameters: Mapping[str, Any] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Train and score every combination that `folder` does not hold yet.

    Returns a row for each job, as written to `results.csv`. A job that fails has its cause in the
    row's "error" and stops no other; a rerun tries it again.

    Args:
        problems: Certificates; or names, paths and `Problem`s, to be certified with the defaults.
        folder: Gets a folder for each problem, and in that a run for each job.
        algorithms: As `train` takes them.
        probabilities: The promises to ask for; None stands for no shield.
        seeds: One run for each.
        steps: As in `train`.
        episodes: How many to score each final agent on.
        penalty: As in `train`, for the shielded jobs.
        observe_slack: Likewise.
        envs: As in `train`.
        hyperparameters: Each goes to the algorithms that have it.
        workers: How many processes train on this machine.
        scheduler: The address of a Dask scheduler, to train on its workers instead.
    """
    root, episodes = files.as_folder(folder), as_count(episodes, "episodes")
    if as_count(workers, "workers") > 1 and scheduler is not None:
        raise InputError("workers is for this machine: with a scheduler, start Dask workers")
    subjects = subjects_of(_listed(problems, "problems"), root)
    axes = {"algorithms": algorithms, "probabilities": probabilities, "seeds": seeds}
    axes = {name: _listed(values, name) for name, values in axes.items()}
    shared = steps, penalty, observe_slack, envs, hyperparameters or {}
    grids = [_grid(subject.problem, axes, *shared) for subject in subjects]
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            require_extra("rl")
        else:
            client = stack.enter_context(backends.connected(scheduler))
        plan = _Plan(root, subjects, grids, episodes)
        stack.callback(plan.write_results)
        if scheduler is None:
            finished = backends.on_this_machine(plan.waiting, plan.packed(), workers)
        else:
            finished = backends.on_cluster(plan.waiting, plan.packed(), client)
        stack.enter_context(contextlib.closing(finished))
        for _ in tracked(plan.waiting, "jobs"):
            plan.take(*next(finished))
    return list(plan.rows.values())


class _Plan:
    """The jobs of a sweep: those that wait, and a row for each."""

    def __init__(
        self, root: Path, subjects: list[Subject], grids: list[list[Settings]], episodes: int
    ) -> None:
        self._root = root
        self._subjects: dict[str, Subject] = {}
        self.waiting: list[Job] = []
        self.rows: dict[str, table.Row] = {}
        for subject, grid in zip(subjects, grids, strict=True):
            with files.using(subject.folder):
                subject.folder.mkdir(parents=True, exist_ok=True)
            if any(settings.shielded for settings in grid):
                subject = subject.certified()
            name = subject.folder.name
            self._subjects[name] = subject
            for settings in grid:
                job = Job(f"{name}/{settings.label}-seed{settings.seed}", name, settings, episodes)
                if not self._collect(job):
                    self.waiting.append(job)
                    self.rows[job.name] = table.empty_row(subject.problem, job, "not run yet")

    def packed(self) -> dict[str, bytes]:
        needed = {job.subject: self._subjects[job.subject] for job in self.waiting}
        return {name: pack(each.problem, each.certificate) for name, each in needed.items()}

    def take(self, job: Job, outcome: Outcome) -> None:
        error = outcome.error
        if error is None:
            try:
                unpack(outcome, self._root / job.name)
                self._collect(job)
            except InputError as refusal:
                error = failure(refusal).error
        if error is not None:
            self.rows[job.name] = table.empty_row(self._subjects[job.subject].problem, job, error)

    def write_results(self) -> None:
        files.write(self._root / table.RESULTS, table.as_csv(self.rows.values()))

    def _collect(self, job: Job) -> bool:
        run = self._subjects[job.subject].finished_run(self._root / job.name, job.settings)
        if run is not None:
            self.rows[job.name] = table.row_of(run, job)
        return run is not None


def _grid(
    problem: Problem,
    axes: dict[str, Any],
    steps: int,
    penalty: float | str | None,
    observe_slack: bool | None,
    envs: int,
    hyperparameters: Mapping[str, Any],
) -> list[Settings]:
    if not isinstance(hyperparameters, Mapping):
        raise InputError(f"hyperparameters must map names to values, got {hyperparameters!r}")
    grid = {}
    combinations = itertools.product(*axes.values())
    for algorithm, probability, seed in combinations:
        known = settings_from(algorithm).hyperparameters
        shielding = (None, None) if probability is None else (penalty, observe_slack)
        own = {name: value for name, value in hyperparameters.items() if name in known}
        settings = settings_from(
            algorithm, probability, steps, seed, *shielding, envs, None, own, problem=problem
        )
        grid[settings.label, settings.seed] = settings
        as_count(len(grid), "the number of jobs", most=_MAX_JOBS)
    names = {name: None for each in grid.values() for name in HYPERPARAMETERS[each.algorithm]}
    for name in hyperparameters.keys() - names.keys():
        raise unknown("hyperparameter", name, names)
    return list(grid.values())


def _listed(values: Any, name: str) -> list[Any]:
    if not (listed := as_list(values, _MAX_JOBS + 1)):
        raise InputError(f"{name} is empty")
    return listed
