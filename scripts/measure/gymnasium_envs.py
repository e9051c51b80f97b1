"""Agents in Gymnasium's own envs, judged by those envs' states."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import shield
from agents.controllers.reference import Random, Riskiest
from agents.simulation.montecarlo import Controller, simulate
from safe_envs.benchmarks.classic_control import GYMNASIUM_MODELS
from scripts.measure.common import CONTRADICTED, Line


def rows(quick: bool) -> Iterator[Line]:
    yield "Env", "Agent", "Successes", "Actions changed"
    count = 2 if quick else 1000
    for name in ["CartPole-v1"] if quick else GYMNASIUM_MODELS:
        certificate = shield.certify(name)
        highest = certificate.problem.system.inputs.bounding_box.high
        agents: dict[str, Controller] = {
            "random": Random(certificate.problem),
            "constant": lambda states, *_, u=highest: np.tile(u, (len(states), 1)),  # type: ignore[misc]
            "riskiest": Riskiest(certificate),
        }
        for kind, agent in agents.items():
            seen = simulate(name, agent, episodes=count, certificate=certificate, probability=1)
            verdict = f"{seen.successes:,} of {count:,}" + f", {CONTRADICTED}" * (seen.rate < 1)
            yield f"`{name}`", kind, verdict, f"{seen.interventions.sum() / seen.lengths.sum():.1%}"
