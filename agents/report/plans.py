"""The plans that a shield keeps in reserve, at a few steps of one episode."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from agents.controllers.reference import Random
from agents.report import theme
from agents.simulation.montecarlo import simulate
from safe_envs.envs.drawing import View, draw_funnel, draw_layout, points_of
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from shield.certification.certificate import Certificate
from shield.core.alerts import GuaranteeWarning

_SNAPSHOTS = 3


class Snapshot(NamedTuple):
    path: Floats  # The states so far.
    funnel: Floats
    problem: Problem
    hazards: Floats  # Their centres.


def snapshots_of(certificate: Certificate, probability: float, seed: int) -> list[Snapshot]:
    """Under a random agent. There are none if the method keeps no plans."""
    agent, funnels, centres = Random(certificate.problem), [], []
    agent.restart(seed)

    def watching(states: Floats, steps: Ints, shield: Any, layouts: Any = None) -> Floats:
        centres.append(layouts.centres[0].copy() if layouts else np.empty((0, 0)))
        funnels.append(shield.guard.funnel(0))
        return agent(states, steps, shield)

    options: Any = {"certificate": certificate, "probability": probability, "traced": 1}
    # The evaluation has already given the warnings about this shield.
    with warnings.catch_warnings(action="ignore", category=GuaranteeWarning):
        path = simulate(certificate.problem, watching, episodes=1, seed=seed, **options).paths[0]
    steps = [step for step, funnel in enumerate(funnels) if len(funnel)]
    chosen = [part[0] for part in np.array_split(steps, _SNAPSHOTS) if len(part)]
    return [
        Snapshot(path[: step + 1], funnels[step], certificate.problem, centres[step])
        for step in chosen
    ]


def draw_snapshot(panel: Any, snapshot: Snapshot, view: View) -> None:
    points = points_of(snapshot.path, view)
    draw_layout(panel, snapshot.problem, view, snapshot.hazards, snapshot.hazards[:0])
    draw_funnel(panel, snapshot.funnel, view, len(points) - 1)
    panel.plot(*points.T, color=theme.INK, linewidth=1, label="path so far")
    panel.plot(*points[-1], "o", color=theme.INK, markersize=4)
