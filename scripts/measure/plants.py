"""What the defaults give on fast, unstable and larger plants, and how agents fare there."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import safe_envs
import shield
from agents.controllers.reference import Random
from agents.evaluation.scenarios import worst_corner
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import Controller, Outcomes, contradicts, simulate
from safe_envs import Gaussian, Problem, SampleTable
from safe_envs.support.arrays import Floats
from scripts.measure.common import CONTRADICTED, Line, apart, peak_megabytes, seconds
from scripts.measure.curved_plants import CURVED
from scripts.measure.other_plants import PLANTS, maze
from shield.certification.certificate import shown

TEXTBOOK = ("balance", "lane", "cruise", "quadrotor")
_OTHERS = {build.__name__: build for build in (*PLANTS, *CURVED)}
_MAZES = 20
_HEADER = "Plant", "States", "Steps", "Noise", "Method", "Start", "Covered", "Seconds", "MB"


def defaults(quick: bool) -> Iterator[Line]:
    yield _HEADER
    cases = [(name, False) for name in (*TEXTBOOK, "robot", "hall")]
    cases += [(build.__name__, False) for build in PLANTS]
    cases += [(name, True) for name in (*TEXTBOOK, "chain")]
    if not quick:
        shield.certify("robot")  # Compiles the kernels.
    for name, is_skewed in [("cruise", False)] if quick else cases:
        yield apart(quick, _certified, name, is_skewed)


def nonlinear(quick: bool) -> Iterator[Line]:
    yield _HEADER
    for build in CURVED[:1] if quick else CURVED:
        yield apart(quick, _certified, build.__name__, False)


def _certified(name: str, is_skewed: bool) -> Line:
    warnings.simplefilter("ignore", shield.GuaranteeWarning)
    problem = _OTHERS[name]() if name in _OTHERS else safe_envs.load(name)
    if is_skewed:
        assert isinstance(problem.noise, Gaussian)
        draws = np.random.default_rng(3).exponential(size=(200_000, problem.domain.dimension))
        problem = replace(problem, noise=SampleTable((draws - 1) * problem.noise.deviation))
    made: list[shield.Certificate] = []
    taken = seconds(lambda: made.append(shield.certify(problem)))
    peak, summary = peak_megabytes(), made[0].summary()
    return (
        name.replace("_", " "),
        f"{problem.domain.dimension}",
        f"{problem.task.horizon:,}",
        "skewed" if is_skewed else "Gaussian",
        f"`{made[0].method}`",
        shown(summary["start_bound"], 6),
        f"{covered(made[0]):.3f}",
        f"{taken:.1f}",
        peak,
    )


def covered(certificate: shield.Certificate, count: int = 10_000) -> float:
    """The share of the safe states, outside obstacles, whose bound is at least 0.95."""
    problem = certificate.problem
    states = problem.domain.sample(np.random.default_rng(7), count)
    return float((certificate.bound(states[~problem.task.outcome(states, 0)[1]]) >= 0.95).mean())


def mazes(quick: bool) -> Iterator[Line]:
    yield "Mazes", "Certified at 0.99", "Seconds, at most"
    count, size = (1, 2) if quick else (_MAZES, 4)
    made: list[shield.Certificate] = []
    taken = [
        seconds(lambda seed=seed: made.append(shield.certify(maze(seed, size))))  # type: ignore[misc]
        for seed in range(count)
    ]
    good = sum(each.summary()["start_bound"] >= 0.99 for each in made)
    yield f"{size} x {size} rooms", f"{good} of {count}", f"{max(taken):.1f}"


def agents_among_obstacles(quick: bool) -> Iterator[Line]:
    yield "Plant", "Agent", "Bare", "Shielded, worst corner", "Shielded, adversary"
    for name in ("robot",) if quick else ("robot", "hall"):
        certificate = shield.certify(name)
        for kind, agent in _agents(certificate.problem).items():
            yield name, kind, *_successes(certificate, agent, 4 if quick else 1000)


def _successes(certificate: shield.Certificate, agent: Controller, count: int) -> Iterator[str]:
    problem = certificate.problem

    def run(episodes: int = count, **options: Any) -> Outcomes:
        return simulate(problem, agent, episodes=episodes, certificate=certificate, **options)

    yield f"{simulate(problem, agent, episodes=count).successes:,} of {count:,}"
    pilot = max(count // 5, 2)
    corner = worst_corner(problem.system, lambda pins: run(pilot, seed=1, pins=pins), pilot)
    for each in run(pins=corner.pins), run(adversary=Adversary(problem, certificate)):
        is_broken = contradicts(each.successes, count, each.promise, 12)
        yield f"{each.successes:,} of {count:,}" + f", {CONTRADICTED}" * is_broken


def _agents(problem: Problem) -> dict[str, Controller]:
    """For a point mass whose states are its positions and then its speeds."""
    size, limit = problem.system.input_dimension, problem.system.inputs.bounding_box.high

    def still(states: Floats, *_: Any) -> Floats:
        return np.asarray(np.clip(-2 * states[:, size:], -limit, limit))

    def crashing(states: Floats, *_: Any) -> Floats:
        ways = np.array([each.nearest(states) - states for each in problem.task.convex.obstacles])
        way = ways[np.linalg.norm(ways, axis=2).argmin(axis=0), range(len(states)), :size]
        return np.asarray(limit * way / np.maximum(np.abs(way).max(axis=1, keepdims=True), 1e-9))

    return {"random": Random(problem), "stands still": still, "steers at obstacles": crashing}
