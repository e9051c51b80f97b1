"""The share of cells whose bound survives simulation, as the true drone leaves the nominal one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

import safe_envs
import shield
from agents.controllers.reference import Certified
from agents.simulation.montecarlo import contradicts, simulate
from agents.support.output import markdown
from safe_envs.support.arrays import Floats
from scripts.paper.common import COLOURS, DRONE_CELLS, LABELS, METHODS, Settings, centres, certify

_EPISODES = 40  # From each cell, each from a random point of it.
_SERIES = list(itertools.product(METHODS, (True, False)))


@dataclass(frozen=True)
class Sweep:
    problem: str
    parameters: dict[str, Floats]  # The true values at each point.
    limits: tuple[int, int]  # The points at the ends of the certified range.
    marked: tuple[int, ...]  # The points that get a tick and a row.
    axis: str

    def name(self, point: int, separator: str) -> str:
        return separator.join(f"{values[point]:.2f}" for values in self.parameters.values())


_STEPS = np.arange(-6, 7) / 2
SWEEPS = (
    Sweep("drone", {"mass": np.arange(8, 31) / 20}, (7, 17), (2, 7, 12, 17, 22), "true mass"),
    Sweep(
        "drone-spring",
        {"mass": (1 + _STEPS / 10).round(6), "spring": (0.5 - _STEPS / 10).round(6)},
        (4, 8),
        (0, 2, 4, 6, 8, 10, 12),
        "true mass and spring",
    ),
)


def run(settings: Settings) -> Iterator[str]:
    for sweep in SWEEPS:
        points = list(sweep.marked if settings.quick else range(len(sweep.parameters["mass"])))
        seeds = range(1 if settings.quick else 10)
        shares = {}
        for method, robust in _SERIES:
            certificates = (
                certify(sweep.problem, method, cells=DRONE_CELLS, robust=robust, seed=seed)
                for seed in seeds
            )
            each = [
                [safe_share(certificate, sweep, point, seed, len(seeds)) for point in points]
                for seed, certificate in enumerate(certificates)
            ]
            shares[method, robust] = np.array(each)
            for point, worst in zip(points, np.min(each, axis=0), strict=True):
                if robust and sweep.limits[0] <= point <= sweep.limits[1] and worst < 100:
                    settings.contradictions.append(f"{sweep.problem}, {method}, point {point}")
        settings.save(_figure(sweep, points, shares), f"{sweep.problem}-sweep")
        yield _table(sweep, points, shares)


def safe_share(
    certificate: shield.Certificate, sweep: Sweep, point: int, seed: int, repetitions: int
) -> float:
    """The percentage of the cells from which simulation does not contradict the bound."""
    problem = safe_envs.load(sweep.problem)
    everywhere = centres(problem, DRONE_CELLS).reshape(-1, 2)
    # No simulation can contradict a bound of 0, or the 1 of a start in the goal.
    bounds = certificate.bound(everywhere)
    starts, bounds = (each[(bounds > 0) & (bounds < 1)] for each in (everywhere, bounds))
    shifts = np.random.default_rng([seed, 1]).uniform(-1, 1, (len(starts) * _EPISODES, 2))
    pins = {
        "state": starts.repeat(_EPISODES, axis=0) + shifts * problem.domain.radius / DRONE_CELLS,
        "parameters": {name: values[point] for name, values in sweep.parameters.items()},
    }
    outcomes = simulate(
        problem, Certified(certificate), episodes=len(starts) * _EPISODES, seed=seed, pins=pins
    )
    successes = outcomes.succeeded.reshape(-1, _EPISODES).sum(axis=1).tolist()
    comparisons = len(starts) * repetitions * (sweep.limits[1] - sweep.limits[0] + 1)
    unsafe = sum(
        count < _EPISODES and contradicts(count, _EPISODES, bound, comparisons)
        for count, bound in zip(successes, bounds, strict=True)
    )
    return 100 * (1 - unsafe / len(everywhere))


def _table(sweep: Sweep, points: list[int], shares: dict[tuple[str, bool], Floats]) -> str:
    rows = [
        [
            sweep.name(point, ", "),
            "yes" if sweep.limits[0] <= point <= sweep.limits[1] else "no",
            # Rounded down, so that 100 means every cell in every repetition.
            *(
                f"{np.floor(10 * each[:, points.index(point)].mean()) / 10:.1f}%"
                for each in shares.values()
            ),
        ]
        for point in sweep.marked
    ]
    columns = [f"`{method}` {LABELS[robust]}" for method, robust in shares]
    return markdown([sweep.axis.capitalize(), "In range", *columns], rows)


def _figure(sweep: Sweep, points: list[int], shares: dict[tuple[str, bool], Floats]) -> Figure:
    figure, mass = Figure(figsize=(9, 3.5), layout="constrained"), sweep.parameters["mass"]
    panels = figure.subplots(1, len(METHODS), sharey=True)
    for panel, method in zip(panels, METHODS, strict=True):
        panel.axvspan(*mass[list(sweep.limits)], color="0.92", label="certified range")
        for robust in (True, False):
            each, colour = shares[method, robust], COLOURS[robust]
            panel.fill_between(
                mass[points], each.min(0), each.max(0), color=colour, alpha=0.25, lw=0
            )
            style = "o-" if robust else "s--"
            panel.plot(mass[points], each.mean(0), style, ms=3, color=colour, label=LABELS[robust])
        panel.set_xticks(mass[list(sweep.marked)], [sweep.name(p, "\n") for p in sweep.marked])
        panel.set(title=method, xlabel=sweep.axis)
        panel.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel("cells whose bound holds (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
