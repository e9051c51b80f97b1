"""Who takes part in an evaluation: reference controllers, the user's own, and trained agents."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from agents.controllers.reference import NAMES
from agents.evaluation.scenarios import is_uncertain
from agents.report.findings import Training
from agents.simulation.montecarlo import Controller
from agents.training.extras import require_extra
from agents.training.folder import runs_under
from agents.training.run import Run, load_run, training_difference
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_list, unknown

Controllers = Sequence[str | Mapping[str, Controller]] | Mapping[str, Controller] | str


def read_controllers(problem: Problem, given: Controllers | None) -> dict[str, Controller | None]:
    """Controllers by name; None stands for the reference controller of that name."""
    if given is None:
        # With nothing uncertain, the baseline is the certified policy over again.
        given = [name for name in NAMES if name != "baseline" or is_uncertain(problem.system)]
    found: dict[str, Controller | None] = {}
    for item in as_list(given):
        if isinstance(item, str):
            if item not in NAMES:
                raise unknown("controller", item, NAMES)
            found[item] = None
            continue
        is_named = isinstance(item, Mapping) and all(isinstance(key, str) for key in item)
        if not is_named or not all(map(callable, item.values())):
            raise InputError(
                f"a controller is one of {', '.join(NAMES)}, or a dict from names to functions "
                f"(states, steps, shield); got {item!r}"
            )
        for name in item.keys() & {*NAMES, *found}:
            raise InputError(f"the controller name {name!r} is taken: choose another")
        found |= item
    return found


def read_runs(problem: Problem, given: Any) -> list[Run]:
    """Runs, from themselves, their folders or folders of them, that were trained on `problem`."""
    return [run for item in as_list(given) for run in _runs_in(problem, item)]


def _runs_in(problem: Problem, item: Any) -> list[Run]:
    require_extra("rl")
    if isinstance(item, Run):
        found = [item]
    elif not isinstance(item, str | os.PathLike):
        raise InputError(f"a run is a Run or its folder, got {item!r}")
    else:
        found = [load_run(folder) for folder in runs_under(item)]
    # A sweep may hold other problems' runs too.
    fitting = [run for run in found if _fits(problem, run)]
    if not fitting:
        differing = training_difference(problem, found[0].problem)
        raise InputError(f"{item}: trained on another problem: they differ in the {differing}")
    return fitting


def _fits(problem: Problem, run: Run) -> bool:
    """An agent for wide ranges also suits the plant that a log has narrowed them to."""
    pairs = [(problem, run.problem)]
    if narrowing := problem.system.narrowing:
        wide = replace(problem, system=problem.system.with_plant(narrowing.original))
        pairs.append((wide, run.problem))
    if run.safe_learning:
        pairs.append((problem, run.safe_learning.certificate.problem))
    return any(training_difference(*pair) is None for pair in pairs)


def trainings_of(runs: Sequence[Run], taken: Iterable[str]) -> list[Training]:
    """Histories with distinct names. Runs share a group only if all but their seeds agree."""
    variants: dict[str, list[dict[str, Any]]] = {}
    groups = []
    for run in runs:
        own, label = run.settings.record() | {"seed": None}, run.settings.label
        seen = variants.setdefault(label, [])
        if own not in seen:
            seen.append(own)
        groups.append(f"{label} ({seen.index(own) + 1})" if seen.index(own) else label)
    sizes, names, trainings = Counter(groups), set(taken), []
    for run, group in zip(runs, groups, strict=True):
        name = group if sizes[group] == 1 else f"{group} seed {run.settings.seed}"
        while name in names:
            name += "'"
        names.add(name)
        history = run.settings.record(), run.episodes, run.safe_learning, run.history
        trainings.append(Training(name, group, *history))
    return trainings
