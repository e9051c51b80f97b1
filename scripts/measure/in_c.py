"""The exported C against the adversary, with `verify` and the Python shield looking on."""

from __future__ import annotations

import ctypes
import re
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import shield
from agents.simulation.adversary import Adversary
from agents.simulation.binomial import contradicts
from safe_envs.envs.episodes import Episodes
from safe_envs.support.arrays import Floats
from scripts.measure.common import CONTRADICTED, Line
from shield.export.folder import paths_for, write
from shield.export.one_rung import OneRung
from shield.verify.funnel.plans import plan_fault
from shield.verify.funnel.statement import Statement

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
GUARDING, UNPROVEN, SUCCEEDED = range(3)
_BATCH = Path(__file__).parent / "c" / "batch.c"
_PROBLEMS = "lane", "cruise", "quadrotor", "robot", "CartPole-v1"


class Compiled:
    """A certificate's C, loaded. An array of `layout` holds one `shield_t` for each episode."""

    def __init__(self, certificate: shield.Certificate, probability: float, *flags: str) -> None:
        self.cut = OneRung.of(certificate, probability)
        with tempfile.TemporaryDirectory() as folder:
            self.header = write(self.cut, paths_for(folder, "shield"))[0].read_text("utf-8")
            command = ["cc", *STRICT, "-O2", *flags, "-shared", "-fPIC", "-I.", "shield.c"]
            subprocess.run(
                [*command, str(_BATCH), "-lm", "-o", "shield.so"], cwd=folder, check=True
            )
            self._library = ctypes.CDLL(str(Path(folder, "shield.so")))
        sizes = {name: int(n) for name, n in re.findall(r"#define SHIELD_(\w+) (\d+)", self.header)}
        n, m = sizes["STATES"], sizes["INPUTS"]
        fields: list[Any] = [("state", "d", (n,)), ("applied", "d", (m,)), ("step", "l")]
        fields += [("status", "i"), *((name, "?") for name in ("alarm", "has_moved", "has_plan"))]
        fields += [(name, "i") for name in ("kept", "last", "lag", "rest", "controller")]
        fields += [("lags_left", "l"), ("plans", "d", (2, sizes["LONGEST"] + 1, 2, m))]
        fields += [(name.lower(), "d", (sizes[f"{name}_ENTRIES"],)) for name in ("ERROR", "SPARE")]
        self.layout = np.dtype([*fields, ("relief", "d", (n,))], align=True)
        if self.layout.itemsize != self._library.shield_bytes():
            raise RuntimeError("shield_t has changed: change its layout here too")

    def reset(self, readings: Any) -> Any:
        readings = np.array(readings, dtype=np.float64, ndmin=2, order="C")
        shields = np.zeros(len(readings), self.layout)
        for row, reading in enumerate(readings):
            self._library.shield_reset(shields[row:].ctypes, reading.ctypes)
        return shields

    def filter(self, shields: Any, readings: Any, proposals: Any) -> Floats:
        call, inputs, _ = self.prepared(shields, readings, proposals)
        call()
        return inputs

    def prepared(self, shields: Any, readings: Any, proposals: Any) -> tuple[Any, Floats, Floats]:
        """The call that decides a step, and where it leaves the inputs and the seconds of each."""
        given = [np.array(each, np.float64, ndmin=2, order="C") for each in (readings, proposals)]
        inputs, seconds = np.empty_like(given[1]), np.empty(len(shields))
        arrays = [
            each.ctypes.data_as(ctypes.c_void_p) for each in (shields, *given, inputs, seconds)
        ]
        return partial(self._library.filter_all, len(shields), *arrays), inputs, seconds

    def kept_plan(self, one: Any) -> Floats:
        """`[z; v]` by lag, for a plan that was made at the last call."""
        funnel, state, plan = self.cut.proof.planner.funnel, one["state"], []
        for command, anchor in one["plans"][one["kept"], : one["last"] + 1]:
            plan.append(np.append(state, command + (funnel.gain @ state - anchor)))
            state = funnel.nominal @ np.append(plan[-1], 1.0)
        if one["rest"] >= 0:
            plan[-1] = funnel.resting_points[one["rest"]]
        return np.array(plan)


@dataclass
class Trial:
    episodes: int
    successes: int = 0
    decisions: int = 0
    refused: int = 0
    unguarded: int = 0  # Decisions whose status was "unproven".
    agreed: int = 0  # With the whole certificate's Python shield, on whether the proposal passes.
    plans: int = 0
    faults: list[str] = field(default_factory=list)  # That `verify` found in those plans.


def against_the_adversary(compiled: Compiled, episodes: int, plans_each: int = 20) -> Trial:
    """Agents push to a corner of the inputs or at random, and change their minds at many rates."""
    cut, rng, trial = compiled.cut, np.random.default_rng(0), Trial(episodes)
    certificate, problem = cut.certificate, cut.certificate.problem
    statement, allowed = Statement(cut.whole.problem, cut.whole.record()), problem.system.inputs
    batch, adversary = Episodes(problem, episodes, "corners"), Adversary(problem, certificate)
    python = shield.Shield(certificate, cut.promise, false_alarm_rate=None)
    running, rates = np.ones(episodes, dtype=np.bool_), np.geomspace(0.005, 1, episodes)
    batch.start(rng)
    adversary.misread(batch, running)
    python.reset(batch.readings)
    shields, proposals = compiled.reset(batch.readings), np.zeros((episodes, allowed.dimension))
    for step in range(problem.task.horizon):
        corners = allowed.nearest(allowed.bounding_box.sample_corners(rng, episodes))
        fresh = np.where(rng.random((episodes, 1)) < 0.7, corners, allowed.sample(rng, episodes))
        proposals = np.where(
            (rng.random(episodes) < rates)[:, None] | (step == 0), fresh, proposals
        )
        before = shields.copy()
        inputs = compiled.filter(shields, batch.readings, proposals)
        passed = (np.abs(inputs - proposals) <= 1e-5 * allowed.bounding_box.extent).all(axis=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", shield.GuaranteeWarning)
            passes = python.margins(batch.readings, proposals[:, None], running)[:, 0] >= 0
            python.filter(batch.readings, inputs, running)
        trial.decisions += running.sum()
        trial.refused += (running & ~passed).sum()
        trial.agreed += (running & (passed == passes)).sum()
        trial.unguarded += (running & (shields["status"] == UNPROVEN)).sum()
        is_checked = running & (rng.random(episodes) * problem.task.horizon < plans_each)
        for row in np.flatnonzero(is_checked & (shields["status"] == GUARDING)):
            old, new = before[row], shields[row]
            if step == 0 or (old["plans"][old["kept"]] != new["plans"][new["kept"]]).any():
                plan, ending = compiled.kept_plan(new), (new["rest"], cut.rung)
                fault = plan_fault(statement, plan, *ending, step=step, relief=old["relief"])
                trial.plans, trial.faults = trial.plans + 1, trial.faults + [fault] * bool(fault)  # type: ignore[list-item]
        with np.errstate(over="ignore", invalid="ignore"):
            adversary.choose(batch, inputs, running, python.guard)
            result = batch.advance(inputs)
        trial.successes += (running & result.succeeded).sum()
        running &= ~(result.succeeded | result.failed)
        if not running.any():
            break
        adversary.misread(batch, running)
    return trial


def rows(quick: bool) -> Iterator[Line]:
    yield "Problem", "Successes", "Inputs refused", "Agrees with Python", "Plans that verify"
    if not shutil.which("cc"):
        yield "There is no C compiler, cc", "", "", "", ""
        return
    for name in _PROBLEMS[1:2] if quick else _PROBLEMS:
        compiled = Compiled(shield.certify(name, method="funnel"), 0.99)
        trial = against_the_adversary(compiled, 2 if quick else 100)
        is_wrong = trial.faults or contradicts(
            trial.successes, trial.episodes, compiled.cut.promise
        )
        yield (
            name,
            f"{trial.successes} of {trial.episodes}" + f" {CONTRADICTED}" * bool(is_wrong),
            f"{trial.refused / trial.decisions:.0%}",
            f"{trial.agreed / trial.decisions:.2%}",
            f"{trial.plans - len(trial.faults):,} of {trial.plans:,}",
        )
