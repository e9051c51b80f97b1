"""What an evaluation found."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from agents.simulation.montecarlo import Outcomes
from agents.training.safe_learning import SafeLearning
from safe_envs.model.problem import Problem
from shield.certification.certificate import Certificate

SCENARIOS = {
    "sampled": "Parameters, disturbance and start are drawn uniformly for each episode.",
    "nominal": "The nominal plant, with the disturbance at its centre.",
    "worst-corner": "The corner of the ranges where each controller did worst in a separate pilot.",
    "adversary": "An adversary changes parameters and disturbance at every step.",
    "parameter": "One parameter is pinned, inside and outside its range.",
    "start": "The start is pinned, across the whole domain.",
    "promise": "The shield is asked for different probabilities.",
}
HEADLINES = ("sampled", "nominal", "worst-corner", "adversary")
NO_BOUND, CONSISTENT, CONTRADICTED = "no bound", "consistent", "contradicted"
UNCOVERED, BROKEN = "outside assumptions", "broken outside assumptions"


@dataclass(frozen=True)
class Row:
    """One controller under one condition. docs/evaluation.md describes the fields."""

    scenario: str
    controller: str
    shielded: bool
    probability: float | None
    episodes: int
    successes: int
    rate: float
    low: float
    high: float
    bound: float | None
    unsafe_baseline: bool
    in_range: bool
    verdict: str
    mean_return: float
    return_error: float | None
    intervention_rate: float | None
    parameter: str | None = None
    value: float | None = None
    start: tuple[float, ...] | None = None
    corner: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Training:
    """A trained controller's history. Runs of one `group` differ in their seeds alone."""

    controller: str
    group: str
    settings: dict[str, Any]
    episodes: dict[str, Any]
    safe_learning: SafeLearning | None = None
    history: dict[str, Any] | None = None

    @property
    def stretches(self) -> dict[str, Any]:
        """Rewards and interventions as training went on; of an older run, those of its episodes."""
        if self.history is not None and len(self.history["step"]):
            return self.history
        return self.episodes | {"reward": self.episodes["return"]}

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.episodes["success"] == 0))

    @property
    def shielded(self) -> bool:
        return self.settings["probability"] is not None

    def to_dict(self) -> dict[str, Any]:
        allowed = float(np.sum(1 - self.episodes["promise"])) if self.shielded else None
        learnt = self.safe_learning
        return {
            "controller": self.controller,
            "group": self.group,
            "settings": self.settings,
            "episodes": len(self.episodes["success"]),
            "failures": self.failures,
            "failures_allowed": allowed,
            **({"stages": [asdict(stage) for stage in learnt.stages]} if learnt else {}),
        }


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What a report shows.

    Attributes:
        problem: What was simulated.
        certificate: What the shields and the bounds rest on.
        seed: Of the episodes.
        comparisons: How many rows test a bound within its assumptions.
        rows: One for each controller, bare or shielded, under each condition.
    """

    problem: Problem
    certificate: Certificate
    seed: int
    comparisons: int
    rows: tuple[Row, ...]
    trainings: tuple[Training, ...]
    traces: dict[tuple[str, bool], Outcomes]  # The "sampled" scenario, by controller and shield.

    @property
    def contradictions(self) -> tuple[Row, ...]:
        """The rows whose corrected interval lies below a bound that should hold there."""
        return self.select(verdict=CONTRADICTED)

    def select(self, **wanted: Any) -> tuple[Row, ...]:
        """The rows whose fields have the given values."""
        return tuple(
            row for row in self.rows if all(getattr(row, k) == v for k, v in wanted.items())
        )
