"""The interval MDP as files for the model checkers Storm (DRN) and PRISM (explicit files).

State 0 is failure, state 1 the goal, and the others are the live cells. A cell with no action
moves to failure. The formats repeat an action's intervals in every state that enables it.
"""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from safe_envs.model.task import Task
from safe_envs.support.atomic import replacing
from safe_envs.support.errors import InputError, unknown
from safe_envs.support.limits import require_memory
from shield.core.work import tracked
from shield.methods.interval.abstraction import FAILURE, FIRST_CELL, GOAL
from shield.methods.interval.proof import IntervalProof

# The model itself comes first.
SUFFIXES = {
    "drn": (".drn", ".props", ".states.csv"),
    "prism": (".tra", ".lab", ".sta", ".props", ".states.csv"),
}
# PRISM rejects a lower bound of 0.
PRISM_FLOOR = 1e-14
_BYTES_PER_LINE = 64


def paths_for(path: str | os.PathLike[str], form: str) -> list[Path]:
    """The files of an export: `path`, with or without the model's suffix, and its companions."""
    if form not in SUFFIXES:
        raise unknown("format", form, SUFFIXES)
    stem = os.fspath(path).removesuffix(SUFFIXES[form][0])
    return [Path(stem + suffix) for suffix in SUFFIXES[form]]


def query(task: Task, form: str) -> str:
    """The property whose value is the bound or, for a safety task, 1 minus the bound."""
    if task.goal:
        return f'{"Pmax" if form == "drn" else "Pmaxmin"}=? [ !"bad" U<={task.horizon} "goal" ]'
    return f'{"Pmin" if form == "drn" else "Pminmax"}=? [ F<={task.horizon} "bad" ]'


def export(
    proof: IntervalProof, path: str | os.PathLike[str], form: str = "drn", note: str = ""
) -> list[Path]:
    """Write the model, its property, and a table of the states with their cells and bounds.

    `note` becomes a comment in the property's file. A failure while writing replaces no file.
    """
    paths = paths_for(path, form)
    _require_disk(paths[0], _BYTES_PER_LINE * proof.size)
    model = _Model(proof)
    parts = [model.drn()] if form == "drn" else [model.tra(), model.lab(), model.sta()]
    parts += [_properties(proof.problem.task, form, note), model.table()]
    with contextlib.ExitStack() as stack:
        for each, texts in zip(paths, parts, strict=True):
            stream = stack.enter_context(replacing(each))
            stream.writelines(text.encode() for text in texts)
            stream.flush()
    return paths


def _require_disk(path: Path, needed: int) -> None:
    folder = path.absolute().parent
    if folder.is_dir() and needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path}: the model takes about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are "
            "free: use fewer cells"
        )


def _properties(task: Task, form: str, note: str) -> Iterator[str]:
    comments = [
        *note.splitlines(),
        "A state's bound is " + ("this value." if task.goal else "1 minus this value."),
        "Resolve the intervals against the controller (Storm's robust mode)."
        if form == "drn"
        else f"Lower bounds of 0 were raised to {PRISM_FLOOR}, since PRISM rejects them.",
    ]
    yield from (f"// {comment}\n" for comment in comments)
    yield query(task, form) + "\n"


class _Model:
    def __init__(self, proof: IntervalProof) -> None:
        own, self.proof = proof.abstraction, proof
        self._transitions = proof.transitions()
        require_memory(160 * len(self._transitions.states), "the export", "use fewer cells")
        self._cells = np.flatnonzero(own.live)
        # Two actions more than the abstraction's: to failure for sure, and to the goal for sure.
        fail, stay = np.arange(2)[:, None] + len(own.targets)
        enabled = (own.enabled[own.starts[cell] : own.starts[cell + 1]] for cell in self._cells)
        self._choices = [fail, stay, *(each if len(each) else fail for each in enabled)]
        spans = proof.grid.covering(proof.table[0], proof.problem.task.initial)
        self._initial = set(own.states.reshape(proof.grid.shape)[spans].ravel().tolist())

    def _labels(self, state: int) -> list[str]:
        holds = {"init": state in self._initial, "bad": state == FAILURE, "goal": state == GOAL}
        return [label for label, held in holds.items() if held]

    def _rows(self, floor: float) -> Iterator[list[tuple[int, float, float]]]:
        """Each action's successors, with their lower and upper bounds."""
        starts, states, lower, upper = self._transitions
        columns = (states, np.maximum(lower, floor), upper)
        for start, stop in pairwise(starts):
            yield list(zip(*(column[start:stop].tolist() for column in columns), strict=True))
        yield [(FAILURE, 1.0, 1.0)]
        yield [(GOAL, 1.0, 1.0)]

    def drn(self) -> Iterator[str]:
        blocks = [
            f"\taction a{action}\n" + "".join(f"\t\t{to} : [{a!r}, {b!r}]\n" for to, a, b in row)
            for action, row in enumerate(self._rows(0.0))
        ]
        yield "@type: MDP\n@value_type: double-interval\n@parameters\n\n@reward_models\n\n"
        yield f"@nr_states\n{len(self._choices)}\n"
        yield f"@nr_choices\n{sum(map(len, self._choices))}\n@model\n"
        for state, actions in enumerate(tracked(self._choices, "export")):
            yield " ".join(["state", str(state), *self._labels(state)]) + "\n"
            yield "".join(blocks[action] for action in actions)

    def tra(self) -> Iterator[str]:
        # Joining on a line's start puts that before each line, thanks to the empty first item.
        lines = [
            ["", *(f"{to} [{a!r},{b!r}] a{action}\n" for to, a, b in row)]
            for action, row in enumerate(self._rows(PRISM_FLOOR))
        ]
        taken = np.concatenate(self._choices)
        total = np.array([len(each) - 1 for each in lines])[taken].sum()
        yield f"{len(self._choices)} {len(taken)} {total}\n"
        for state, actions in enumerate(tracked(self._choices, "export")):
            for choice, action in enumerate(actions):
                yield f"{state} {choice} ".join(lines[action])

    def lab(self) -> Iterator[str]:
        names = ["init", "deadlock", "bad", "goal"]
        yield " ".join(f'{index}="{name}"' for index, name in enumerate(names)) + "\n"
        for state in range(len(self._choices)):
            if labels := self._labels(state):
                yield f"{state}: {' '.join(str(names.index(label)) for label in labels)}\n"

    def sta(self) -> Iterator[str]:
        yield "(s)\n"
        yield from (f"{state}:({state})\n" for state in range(len(self._choices)))

    def table(self) -> Iterator[str]:
        low, high = self.proof.grid.corners(self._cells)
        names = [f"{side}_{axis}" for side in ("low", "high") for axis in range(low.shape[1])]
        yield ",".join(["state", *names, "bound"]) + "\n"
        rows = np.column_stack([low, high, self.proof.table[0, self._cells]])
        for state, row in enumerate(rows.tolist(), FIRST_CELL):
            yield ",".join(map(repr, [state, *row])) + "\n"
