"""Narrowing the ranges from the steps of training, and certifying again, within one confidence."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import shield
from agents.training import folder as files
from agents.training.relay import Relay, Step
from agents.training.settings import Settings
from safe_envs.files.archive import read_archive, write_archive
from safe_envs.model.log import Log
from safe_envs.model.noise import Sampler
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_floats, as_probability
from shield.certification.certificate import Certificate
from shield.narrowing.narrow import narrowed
from shield.narrowing.ranges import current_ranges

RISK = 0.01  # Half for all narrowings, and half for all later certificates.
_MOST_NUMBERS = 20_000_000  # In the log. Later steps would narrow little more.
_WORTH_NARROWING = 1.1  # The log must have grown by this factor, which keeps the work linear.
_WORTH_CERTIFYING = 0.8  # Some range must have shrunk to this share since the last try.
_KIND, _VERSION = "safe learning", 1


@dataclass(frozen=True)
class Stage:
    """What was known after `step` steps, and the bounds of the shield for the episodes to come."""

    step: int
    ranges: dict[str, tuple[float, float]]
    mean_bound: float
    start_bound: float
    is_tried: bool  # Whether these ranges were certified.


@dataclass(frozen=True, eq=False)
class SafeLearning:
    """How a run has narrowed its plant.

    Attributes:
        parameters: The plant's true ones, which neither agent nor shield sees.
        stages: The start, then each narrowing.
        certificate: The last to take over.
        confidence: That the ranges and the certificates of all stages hold together.
        step: How many steps it has seen.
        rows: The first of them, each as state, input and successor.
    """

    parameters: dict[str, Any]
    stages: tuple[Stage, ...]
    certificate: Certificate
    confidence: float
    step: int
    rows: Floats

    @property
    def log(self) -> Log:
        size = self.certificate.problem.system.state_dimension
        return Log(*np.split(self.rows, [size, -size], axis=1))

    @property
    def assumption(self) -> str:
        return (
            "the parameters never change, and all the ranges and shields that training found hold "
            f"together with confidence {self.confidence:.10g}"
        )

    @classmethod
    def start(cls, problem: Problem, certificate: Certificate, settings: Settings) -> SafeLearning:
        system = problem.system
        if not certificate.robust:
            raise InputError("narrow_every needs a robust certificate, not the unsafe baseline")
        if certificate.confidence <= RISK:
            raise InputError(f"narrow_every spends a risk of {RISK}: raise the confidence")
        ranges = current_ranges(system)
        if not ranges:
            raise InputError("narrow_every needs an uncertain parameter, and the system has none")
        drawn = system.sample_points(np.random.default_rng([settings.seed, 0x9A8]), 1)
        point = system.pin(drawn, settings.parameters or {})
        truth = {name: value.tolist() for name, value in system.describe(point[0]).items()}
        first = _stage(0, ranges, certificate, True)
        empty = np.zeros((0, 2 * system.state_dimension + system.input_dimension))
        return cls(truth, (first,), certificate, certificate.confidence - RISK, 0, empty)

    def save(self, folder: Path) -> None:
        self.certificate.save(folder / files.NARROWED)
        own = {name: value for name, value in vars(self).items() if name != "certificate"}
        own["stages"] = [asdict(stage) for stage in self.stages]
        write_archive(folder / files.SAFE_LEARNING, _KIND, _VERSION, own)

    @classmethod
    def load(cls, folder: Path) -> SafeLearning:
        certificate = shield.load(folder / files.NARROWED)
        with read_archive(folder / files.SAFE_LEARNING, _KIND, _VERSION) as own:
            stages = tuple(
                Stage(**each | {"ranges": {k: tuple(v) for k, v in each["ranges"].items()}})
                for each in own["stages"]
            )
            facts = as_probability(own["confidence"], "confidence"), int(own["step"])
            rows = as_floats(own["rows"], "the log")
            return cls(dict(own["parameters"]), stages, certificate, *facts, rows)


class Learner(Relay):
    """The shield of a run that narrows. It is shown the steps, and never the parameters."""

    def __init__(self, problem: Problem, settings: Settings, past: SafeLearning) -> None:
        if (rows := problem.noise.logged) is not None:
            # Each proof needs fresh samples. The env draws from the rows, so they are its noise.
            bound = Box(rows.min(axis=0), rows.max(axis=0))
            problem = replace(problem, noise=Sampler(problem.noise.sample, bound))
        self._problem, self._settings, self._past = problem, settings, past
        self._chunks, self._logged, self._steps = [past.rows], len(past.rows), past.step
        self._used = min(past.stages[-1].step, self._logged)
        super().__init__(self._shield(), self._log, self._narrow)

    def so_far(self) -> SafeLearning:
        self._chunks = [np.concatenate(self._chunks)]
        return replace(self._past, step=self._steps, rows=self._chunks[0])

    def _shield(self) -> shield.Shield:
        return shield.Shield(self._past.certificate, self._settings.probability or 0.0)

    def _log(self, step: Step) -> None:
        rows = np.hstack(step)
        self._steps += len(rows)
        if self._logged * rows.shape[1] < _MOST_NUMBERS:
            self._chunks.append(rows)
            self._logged += len(rows)

    def _narrow(self) -> shield.Shield | None:
        past, every = self._past, self._settings.narrow_every or 1
        is_due = self._steps // every > past.stages[-1].step // every
        if not is_due or self._logged <= _WORTH_NARROWING * self._used:
            return None
        self._used = self._logged
        ranges, best, is_tried = past.stages[-1].ranges, past.certificate, False
        try:
            # Always from the original problem: one event covers every length of the log.
            problem = narrowed(self._problem, self.so_far().log, RISK / 2, ranges)
            assert problem.system.narrowing is not None
            ranges = problem.system.narrowing.after
            tried = [stage.ranges for stage in past.stages if stage.is_tried]
            if is_tried := any(
                np.ptp(ranges[name]) <= _WORTH_CERTIFYING * np.ptp(old)
                for name, old in tried[-1].items()
            ):
                # These shares add up to 1, however many tries there are.
                best = self._better(problem, RISK / 2 / (len(tried) * (len(tried) + 1)))
        except InputError as error:
            warnings.warn(f"the shield stays as it is: {error}", shield.GuaranteeWarning, 2)
        stages = (*past.stages, _stage(self._steps, ranges, best, is_tried))
        self._past = replace(past, stages=stages, certificate=best)
        return None if best is past.certificate else self._shield()

    def _better(self, problem: Problem, risk: float) -> Certificate:
        """A new certificate, unless it promises less than the one in force or covers less."""
        old = self._past.certificate
        before, seed = old.summary(), self._settings.seed
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", shield.GuaranteeWarning)
            new = shield.certify(problem, confidence=1 - risk, seed=seed, **old.recipe())
        # Draws from a table repeat, which is no ground for a new doubt.
        notes = {name: value for name, value in new.notes.items() if name != "doubts"}
        new = replace(new, notes=notes | ({"doubts": old.doubts} if old.doubts else {}))
        if not new.is_exact:  # It is the best of several tries, and bears all their risks.
            new = replace(new, confidence=1 - problem.system.narrowing_risk - RISK / 2)
        wanted, after = min(before["start_bound"], self._settings.probability or 0), new.summary()
        is_better = after["start_bound"] >= wanted and after["mean_bound"] >= before["mean_bound"]
        return new if is_better else old


def _stage(step: int, ranges: dict[str, Any], certificate: Certificate, is_tried: bool) -> Stage:
    summary = certificate.summary()
    return Stage(step, ranges, summary["mean_bound"], summary["start_bound"], is_tried)
