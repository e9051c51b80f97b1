"""Controllers side by side, bare and shielded, against the bounds that should hold for them."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import safe_envs
import shield
from agents.controllers.reference import Certified, reference
from agents.evaluation import scenarios
from agents.evaluation.contenders import Controllers, read_controllers, read_runs, trainings_of
from agents.evaluation.results import Evaluation
from agents.evaluation.scenarios import PROMISES, Condition
from agents.report import findings
from agents.report.findings import SCENARIOS, Row
from agents.report.tables import shortfall
from agents.simulation.adversary import Adversary
from agents.simulation.binomial import contradicts, mean_bound
from agents.simulation.montecarlo import Controller, Outcomes, simulate
from agents.training.run import Run
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_count, as_list, as_probability, unknown
from shield.certification.certificate import Certificate, require_certificate_for
from shield.core.work import tracked

# Scenarios of many points divide the episodes by this, and so does the search for a corner.
_DIVISORS = {"parameter": 10, "start": 10, "promise": 2, "pilot": 2}
_TRACED = 500
_TRACED_NUMBERS = 2**20


def evaluate(
    problem: Problem | str | os.PathLike[str],
    *,
    certificate: Certificate | None = None,
    controllers: Controllers | None = None,
    runs: Sequence[Run | str | os.PathLike[str]] = (),
    probability: float = 0.95,
    scenarios: Sequence[str] | None = None,
    parameters: Sequence[str] | None = None,
    episodes: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Measure controllers, each bare and shielded, on the same random numbers.

    Args:
        problem: A `Problem`, a built-in name or the path of a TOML file.
        certificate: For the shields and the bounds; by default `shield.certify(problem)`.
        controllers: Any of "certified", "baseline", "mpc", "random" and "riskiest" (by default
            all), and dicts from a name to a function `(states, steps, shield) -> inputs`.
        runs: Trained agents, as `Run`s or their folders.
        probability: What the shields are asked to promise.
        scenarios: Any of "nominal", "worst-corner", "adversary", "parameter", "start" and
            "promise" (by default all). "sampled" is always run.
        parameters: What the "parameter" scenario varies; by default each one, or all at once.
        episodes: For each row; by default 30,000 steps' worth, from 20 to 1,000. Those of
            "promise" get half, of "parameter" and "start" a tenth.
        seed: Of the episodes.
    """
    options = (controllers, runs, probability, scenarios, parameters, episodes, seed)
    return Plan(safe_envs.load(problem), *options).carry_out(certificate)


def default_episodes(problem: Problem) -> int:
    """About 30,000 steps to a row, since a thousand long episodes in each would take an hour."""
    return min(max(30_000 // problem.task.horizon, 20), 1000)


@dataclass(frozen=True)
class _Job:
    name: str
    controller: Controller
    probability: float | None  # None is bare.
    conditions: list[Condition]


class Plan:
    """`evaluate`'s arguments, all checked before any long work starts."""

    def __init__(
        self,
        problem: Problem,
        controllers: Controllers | None,
        runs: Any,
        probability: float,
        wanted: Sequence[str] | None,
        parameters: Sequence[str] | None,
        episodes: int | None,
        seed: int,
    ) -> None:
        self._problem = problem
        self._probability = as_probability(probability, "probability")
        episodes = default_episodes(problem) if episodes is None else episodes
        self._episodes = as_count(episodes, "episodes", most=10**9)
        self._seed = as_count(seed, "seed", least=0)
        self._wanted = ["sampled", *as_list(list(SCENARIOS) if wanted is None else wanted)]
        for name in self._wanted:
            if not isinstance(name, str) or name not in SCENARIOS:
                raise unknown("scenario", name, SCENARIOS)
        if parameters is not None and "parameter" not in self._wanted:
            raise InputError("parameters are varied by the scenario 'parameter', which is left out")
        names = None if parameters is None else list(map(str, as_list(parameters)))
        self._sweeps = scenarios.sweeps(problem.system, names)
        self._controllers = read_controllers(problem, controllers)
        self._runs = read_runs(problem, runs)
        if not (self._controllers or self._runs):
            raise InputError("there is nothing to evaluate: give a controller or a run")

    def carry_out(self, certificate: Certificate | None) -> Evaluation:
        problem = self._problem
        certificate = shield.certify(problem) if certificate is None else certificate
        require_certificate_for(problem, certificate)
        trainings = trainings_of(self._runs, self._controllers)
        rows: list[Row] = []
        traces = {}
        with warnings.catch_warnings():
            # Starts of low promise are tried on purpose, and each row shows its own.
            warnings.simplefilter("ignore", shield.GuaranteeWarning)
            controllers = {
                name: reference(name, problem, certificate) if own is None else own
                for name, own in self._controllers.items()
            }
            for training, run in zip(trainings, self._runs, strict=True):
                controllers[training.controller] = run.act
            for job in tracked(list(self._jobs(controllers)), "evaluating"):
                for condition, outcomes in self._measure(job, certificate):
                    rows.append(_row(job, condition, outcomes, certificate))
                    if condition.scenario == "sampled":
                        kept = outcomes.part(0, len(outcomes.paths))
                        traces[job.name, job.probability is not None] = kept
        judged, comparisons = _judge(rows, scenarios.is_uncertain(problem.system))
        if message := shortfall(judged):
            warnings.warn(message, shield.GuaranteeWarning, stacklevel=3)
        return Evaluation(
            problem, certificate, self._seed, comparisons, judged, tuple(trainings), traces
        )

    def _jobs(self, controllers: dict[str, Controller]) -> Iterator[_Job]:
        system, asked = self._problem.system, self._probability
        batches = [[Condition("sampled")]]
        if scenarios.is_uncertain(system):
            stresses = scenarios.nominal(system), Condition("worst-corner"), Condition("adversary")
            batches += [[each] for each in stresses]
        batches += [*self._sweeps, scenarios.starts(self._problem)]
        for conditions in batches:
            if conditions and conditions[0].scenario in self._wanted:
                for name, controller in controllers.items():
                    yield _Job(name, controller, None, conditions)
                    yield _Job(name, controller, asked, conditions)
        if "promise" in self._wanted:
            trained = [run.settings.probability for run in self._runs]
            for promise in sorted({*PROMISES, asked, *(p for p in trained if p is not None)}):
                for name, controller in controllers.items():
                    yield _Job(name, controller, promise, [Condition("promise")])

    def _measure(self, job: _Job, certificate: Certificate) -> Iterator[tuple[Condition, Outcomes]]:
        problem, conditions, scenario = self._problem, job.conditions, job.conditions[0].scenario
        guard: dict[str, Any] = {}
        if job.probability is not None:
            guard = {"certificate": certificate, "probability": job.probability}

        def run(episodes: int, seed: int, **options: Any) -> Outcomes:
            return simulate(
                problem, job.controller, episodes=episodes, seed=seed, **guard, **options
            )

        if scenario == "worst-corner":
            # The pilot has episodes of its own, so that choosing does not bias the measurement.
            count = math.ceil(self._episodes / _DIVISORS["pilot"])
            conditions = [
                scenarios.worst_corner(
                    problem.system, lambda pins: run(count, self._seed + 2**64, pins=pins), count
                )
            ]
        each = math.ceil(self._episodes / _DIVISORS.get(scenario, 1))
        path_size = (problem.task.horizon + 1) * problem.system.state_dimension
        traced = min(max(_TRACED_NUMBERS // path_size, 1), _TRACED)
        outcomes = run(
            each * len(conditions),
            self._seed,
            pins=scenarios.stacked([condition.pins for condition in conditions], each),
            adversary=Adversary(problem, certificate) if scenario == "adversary" else None,
            traced=traced if scenario == "sampled" else 0,
            explained=True,
        )
        for index, condition in enumerate(conditions):
            yield condition, outcomes.part(index * each, (index + 1) * each)


def _row(job: _Job, condition: Condition, outcomes: Outcomes, certificate: Certificate) -> Row:
    """A measurement beside its bound; `_judge` gives the verdict."""
    shielded, count, bound = job.probability is not None, outcomes.episodes, None
    if shielded:
        bound = outcomes.promise
    elif isinstance(job.controller, Certified) and not certificate.problem.task.hazards:
        # Among hazards only a shield makes a promise.
        certificate = job.controller.certificate
        bound = mean_bound(certificate.bound(outcomes.starts))
    low, high = outcomes.interval()
    steps = int(outcomes.lengths.sum())
    labels: dict[str, Any] = {"in_range": True, **condition.labels}
    return Row(
        scenario=condition.scenario,
        controller=job.name,
        shielded=shielded,
        probability=job.probability,
        episodes=count,
        successes=outcomes.successes,
        rate=outcomes.rate,
        low=low,
        high=high,
        bound=bound,
        unsafe_baseline=bound is not None and not certificate.robust,
        verdict=findings.NO_BOUND,
        mean_return=float(outcomes.returns.mean()),
        return_error=float(np.std(outcomes.returns, ddof=1) / count**0.5) if count > 1 else None,
        intervention_rate=int(outcomes.interventions.sum()) / steps if shielded else None,
        **labels,
    )


def _judge(rows: Sequence[Row], uncertain: bool) -> tuple[tuple[Row, ...], int]:
    """Rows with their verdicts, and the number of comparisons that those are corrected for."""

    def is_covered(row: Row) -> bool:
        return row.in_range and not (
            row.unsafe_baseline and uncertain and row.scenario != "nominal"
        )

    comparisons = sum(bool(row.bound) and is_covered(row) for row in rows)

    def verdict(row: Row) -> str:
        if row.bound is None:
            return findings.NO_BOUND
        below = contradicts(row.successes, row.episodes, row.bound, max(comparisons, 1))
        if is_covered(row):
            return findings.CONTRADICTED if below else findings.CONSISTENT
        return findings.BROKEN if below else findings.UNCOVERED

    return tuple(replace(row, verdict=verdict(row)) for row in rows), comparisons
