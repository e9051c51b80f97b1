"""One flight at the lightest mass under each controller, with the successors that it expected."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import safe_envs
import shield
from agents.controllers.reference import Certified
from agents.simulation.montecarlo import Outcomes, simulate
from agents.support.output import markdown
from safe_envs.support.arrays import Floats
from scripts.paper.common import COLOURS, DRONE_CELLS, LABELS, METHODS, Settings, centres, certify
from shield.certification.certificate import shown

_MASS = 0.75


def run(settings: Settings) -> Iterator[str]:
    problem = safe_envs.load("drone")
    starts = centres(problem, [5 * count for count in DRONE_CELLS]).reshape(-1, 2)
    certificates = [
        certify(problem, method, cells=DRONE_CELLS, robust=robust)
        for robust in (True, False)
        for method in METHODS
    ]
    flights = [_fly(certificate, starts) for certificate in certificates]
    # Of the starts that all certify, one where the most baselines fail, as late as can be.
    certified = np.all([certificate.bound(starts) > 0.9 for certificate in certificates], axis=0)
    failures = np.sum([~flown.succeeded for flown in flights[len(METHODS) :]], axis=0)
    shortest = np.min([flown.lengths for flown in flights], axis=0)
    chosen = np.lexsort([-starts[:, 0], shortest, failures, certified])[-1]

    figure, rows = Figure(figsize=(9, 6.6), layout="constrained"), []
    panels = figure.subplots(2, len(METHODS), sharex=True, sharey=True)
    for panel, certificate, flown in zip(panels.flat, certificates, flights, strict=True):
        path, method = flown.paths[chosen, : flown.lengths[chosen] + 1], certificate.method
        label, bound = LABELS[certificate.robust], shown(certificate.bound(path[0]), 3)
        outcome = "reaches the goal" if flown.succeeded[chosen] else "fails"
        _draw(panel, certificate, path)
        panel.set_title(f"{method}, {label}: {outcome}", fontsize=11)
        start = f"({path[0, 0]:g}, {path[0, 1]:g})"
        rows.append([f"`{method}`", label, start, bound, f"{outcome} at step {len(path) - 1}"])
    for panel in panels[-1]:
        panel.set_xlabel("position")
    for panel in panels[:, 0]:
        panel.set_ylabel("velocity")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    settings.save(figure, "drone-trajectories")
    yield markdown(["Method", "Controller", "Start", "Bound", f"At mass {_MASS}"], rows)


def _fly(certificate: shield.Certificate, starts: Floats) -> Outcomes:
    pins, count = {"state": starts, "parameters": {"mass": _MASS}}, len(starts)
    return simulate("drone", Certified(certificate), episodes=count, traced=count, pins=pins)


def expected_successors(certificate: shield.Certificate, states: Floats) -> Floats:
    """At each state of a path, the box that the proof allows for the next one, noise aside."""
    proof: Any = certificate.proof
    steps = np.arange(len(states))
    if certificate.method == "interval":
        actions = proof.steer(states, steps)[1]
        return np.asarray(proof.abstraction.successors[actions[actions >= 0]])
    system, inputs = proof.problem.system, proof.controls(states, steps)
    cells = proof.grid.corners(proof.grid.locate(states))
    boxes = np.stack(system.plant.enclose(cells, (inputs, inputs)), axis=1)
    return np.asarray(boxes[proof.values(states, steps) > 0])


def _draw(panel: Any, certificate: shield.Certificate, path: Floats) -> None:
    domain, colour = certificate.problem.domain, COLOURS[certificate.robust]
    (goal,), safe = certificate.problem.task.goal_boxes, certificate.problem.task.safe.bounding_box
    left, right, reach = domain.low[0] - 1, domain.high[0] + 3, safe.high[1] + 3
    panel.fill_between(
        [goal.low[0], right], goal.low[1], goal.high[1], color="#cdebd3", label="goal"
    )
    panel.axhspan(safe.high[1], reach, color="0.8", label="unsafe")
    panel.axhspan(-reach, safe.low[1], color="0.8")
    edges = [
        np.linspace(*each)
        for each in zip(domain.low, domain.high, np.add(DRONE_CELLS, 1), strict=True)
    ]
    panel.vlines(edges[0], domain.low[1], domain.high[1], color="0.88", lw=0.4)
    panel.hlines(edges[1], domain.low[0], domain.high[0], color="0.88", lw=0.4)
    for index, (low, high) in enumerate(expected_successors(certificate, path[:-1])):
        label = None if index else "successors allowed for"
        panel.add_patch(
            Rectangle(low, *(high - low), fc=(colour, 0.12), ec=colour, label=label, zorder=3)
        )
    panel.plot(*path.T, "o-", color="black", ms=4, lw=1, label=f"flight at mass {_MASS}", zorder=4)
    panel.plot(*path[0], "o", color="black", mfc="white", ms=7, zorder=5)
    panel.set(xlim=(left, right), ylim=(-reach, reach))
