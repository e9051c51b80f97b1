"""The problems of a sweep, each with its folder and its certificate."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import safe_envs
import shield
from agents.training import folder as files
from agents.training.run import Run, load_run, training_difference, with_functions
from agents.training.settings import Settings
from safe_envs.model.matching import difference
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate

_MARKS = ("method", "robust", "confidence", "samples", "mean_bound", "start_bound")
_ADVICE = "choose another folder, or remove that one"


@dataclass(frozen=True)
class Subject:
    problem: Problem
    certificate: Certificate | None
    folder: Path

    def certified(self) -> Subject:
        """With the certificate that the sweep keeps, so that a rerun shields with the same one."""
        path = self.folder / files.CERTIFICATE
        if not path.exists():
            certificate = self.certificate or shield.certify(self.problem)
            certificate.save(path)
            return replace(self, certificate=certificate)
        kept = shield.load(path)
        if differing := difference(self.problem, kept.problem):
            raise InputError(f"{path} is for a problem with a different {differing}: {_ADVICE}")
        if self.certificate is not None and not _alike(self.certificate, kept):
            raise InputError(f"{path} is not the certificate that was given: {_ADVICE}")
        return replace(self, certificate=kept)

    def finished_run(self, folder: Path, settings: Settings) -> Run | None:
        """The job's run if it is there. Anything else in its place is refused, and left alone."""
        if not folder.exists():
            return None
        run = load_run(folder)
        changed = [
            name for name, value in vars(settings).items() if vars(run.settings)[name] != value
        ]
        if differing := training_difference(self.problem, run.problem):
            changed.append(differing)
        if run.certificate and self.certificate and not _alike(run.certificate, self.certificate):
            changed.append("certificate")
        if changed:
            raise InputError(f"{folder} holds a run that differs in {changed[0]}: {_ADVICE}")
        if not run.finished:
            raise InputError(f"{folder} holds an unfinished run: resume it, or remove it")
        return replace(run, problem=self.problem)


def subjects_of(problems: Sequence[Any], root: Path) -> list[Subject]:
    subjects: dict[str, Subject] = {}
    for each in problems:
        certificate = each if isinstance(each, shield.Certificate) else None
        problem = safe_envs.load(each) if certificate is None else with_functions(each.problem)
        name = re.sub(r"[^\w-]+", "-", problem.name.lower())[:60].strip("-") or "problem"
        if name in subjects:
            raise InputError(f"two problems would share the folder {name!r}: name them apart")
        subjects[name] = Subject(problem, certificate, root / name)
    return list(subjects.values())


def _alike(first: Certificate, second: Certificate) -> bool:
    one, other = first.summary(), second.summary()
    return all(
        abs(one[mark] - other[mark]) <= 1e-12  # A mean's last bits depend on the machine.
        if isinstance(one[mark], float)
        else one[mark] == other[mark]
        for mark in _MARKS
    )
