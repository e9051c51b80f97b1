"""Endless tasks, observers and the best effort: `python -m scripts.measure.machines [PART...]`."""

from __future__ import annotations

import resource
import sys
import time
import warnings
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

import safe_envs
import shield
from agents.controllers.reference import Random, Riskiest
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Gaussian, Log, Problem, Sensor, System, Task
from safe_envs.envs.episodes import Episodes
from shield.certification.certificate import Certificate

# The states that are read, and the deviations of the readings.
READINGS = {
    "quadrotor": ([0, 1, 2], [1e-3, 1e-3, 5e-4]),
    "lane": ([0, 2], [2e-3, 5e-4]),
    "balance": ([0, 2], [5e-4, 5e-4]),
}
_RISK = 1e-9


def without_end(problem: Problem) -> Problem:
    return replace(problem, task=replace(problem.task, endless=True))


def with_readings(problem: Problem) -> Problem:
    axes, deviations = READINGS[problem.name]
    C = np.eye(problem.system.state_dimension)[axes]
    return replace(problem, sensor=Sensor(C, noise=Gaussian(np.diag(np.square(deviations)))))


def covered(certificate: Certificate, bound: float = 0.95, step: int = 0) -> float:
    problem = certificate.problem
    states = problem.domain.sample(np.random.default_rng(0), 4000)
    states = states[problem.task.is_safe(states, states)]
    return float(np.mean(certificate.bound(states, step) >= bound))


def run_on(certificate: Certificate, probability: float, rows: int, steps: int) -> tuple[int, int]:
    """The failures and the stretches, of episodes that go on until they fail.

    The agent holds an extreme input for a while, and the adversary picks the rest.
    """
    problem, rng = certificate.problem, np.random.default_rng(0)
    batch, adversary = Episodes(problem, rows), Adversary(problem, certificate)
    guard, inputs = shield.Shield(certificate, probability), problem.system.inputs
    batch.start(rng)
    guard.reset(batch.readings)
    everyone, asked, failures = np.ones(rows, np.bool_), inputs.sample_corners(rng, rows), 0
    for _ in range(steps):
        asked = np.where(rng.random((rows, 1)) < 0.02, inputs.sample_corners(rng, rows), asked)
        applied = guard.filter(batch.readings, asked).input
        adversary.choose(batch, applied, everyone, guard.guard)
        _, stretch_over, failed = batch.advance(applied)
        if stretch_over.any():
            batch.carry_on(rng, np.flatnonzero(stretch_over))
        if failed.any():
            failures += int(failed.sum())
            batch.start(rng, np.flatnonzero(failed))
            guard.reset(batch.readings, failed)
    return failures, rows * steps // problem.task.horizon


def endless(millions: str = "10") -> None:
    """`endless:2` runs each plant for 2 million steps."""
    for name in ("lane", "balance", "cruise", "quadrotor"):
        problem = safe_envs.load(name)
        ending, certificate = (
            shield.certify(p, method="funnel") for p in (problem, without_end(problem))
        )
        summary = certificate.summary()
        print(
            f"{name}: risk {1 - summary['start_bound']:.0e}, {summary['risk_per_hour']:.1e}/h;"
            f" covered {covered(certificate, 1 - _RISK):.3f} at 1 - {_RISK:g}, against"
            f" {covered(ending):.3f} at 0.95 with an end",
            flush=True,
        )
        print(
            "  failures, stretches:",
            run_on(certificate, 1 - _RISK, 250, 4000 * int(millions)),
            flush=True,
        )


def million() -> None:
    problem = without_end(safe_envs.load("lane"))
    env = gym.make("safe_envs/Custom-v0", problem=problem)
    env = shield.ShieldWrapper(env, shield.certify(problem), 1 - _RISK)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (100_000, 1))
    for tenth in range(10):
        began = time.process_time()
        for action in actions:
            *_, terminated, _, info = env.step(action)
            assert not terminated
        spent, memory = time.process_time() - began, resource.getrusage(0).ru_maxrss
        print(f"{tenth}: {10 * spent:.1f} µs a step, {memory:,} kB, {info['shield']['status']}")


def loud() -> None:
    """One state and short stretches, where the union bound gives away the least."""
    task = Task(2, Box([-1], [1]), Box([-0.1], [0.1]), endless=True)
    problem = Problem(System([[1.0]], [[1.0]], Box([-1], [1])), Gaussian([[0.01]]), task)
    certificate = shield.certify(problem)
    for probability in (0.5, 0.9, 0.99):
        failures, stretches = run_on(certificate, probability, 500, 2000)
        print(f"{1 - probability:.2g} promised: {failures / stretches:.2g} ({failures:,} failures)")


def _against_the_adversary(certificate: Certificate) -> None:
    problem = certificate.problem
    options: Any = {"certificate": certificate, "adversary": Adversary(problem, certificate)}
    for agent in (Random(problem), Riskiest(certificate)):
        found = simulate(problem, agent, episodes=100, probability=0.999, **options)
        share = found.interventions.sum() / found.lengths.sum()
        print(
            f"  {type(agent).__name__}: {found.successes} of 100, {share:.0%} replaced", flush=True
        )


def _narrowed(problem: Problem) -> Problem:
    """From a log of the whole state, under a random agent on the nominal plant."""
    certificate, rng = shield.certify(problem, method="funnel"), np.random.default_rng(0)
    batch, guard, steps = Episodes(problem, 8), shield.Shield(certificate), []
    batch.start(rng, pins={"parameters": problem.system.describe(problem.system.nominal_point)})
    guard.reset(batch.states)
    for _ in range(problem.task.horizon):
        states = batch.states.copy()
        inputs = guard.filter(states, problem.system.inputs.sample(rng, 8)).input
        batch.advance(inputs)
        steps.append((states, inputs, batch.states.copy()))
    return shield.narrow(problem, Log(*map(np.vstack, zip(*steps, strict=True))))


def observers() -> None:
    plants = [safe_envs.load(name) for name in READINGS]
    for problem in (*plants, _narrowed(plants[-1])):
        whole, read = (
            shield.certify(p, method="funnel") for p in (problem, with_readings(problem))
        )
        print(
            f"{problem.name}{' narrowed' * bool(problem.system.narrowing)}: start bound"
            f" {read.summary()['start_bound']}; covered {covered(read):.3f} at the start,"
            f" {covered(read, step=problem.task.horizon // 4):.3f} after any past, and"
            f" {covered(whole):.3f} with the whole state"
        )
        _against_the_adversary(read)


def errors() -> None:
    """Three times the errors that `logs.sensor` has."""
    sizes = 3 * np.array([2e-3, 1e-2, 5e-4, 1e-3])
    certificate = shield.certify(replace(safe_envs.load("lane"), sensor=Box(-sizes, sizes)))
    print(f"lane: start bound {certificate.summary()['start_bound']}, {covered(certificate):.3f}")
    _against_the_adversary(certificate)


def best_effort() -> None:
    system = System([[1.0]], [[1.0]], Box([-0.3], [0.3]))
    problem = Problem(system, Gaussian([[1e-4]]), Task(10, Box([-1], [1]), Box([-0.1], [0.1])))
    for method in ("setvalued", "interval", "tube", "funnel"):
        guard = shield.Shield(shield.certify(problem, method=method), 0.99)
        rng, path = np.random.default_rng(0), [0.0]
        guard.reset([0.0])
        began = time.process_time()
        for step in range(1100):
            x = 1.2 if step == 1000 else path[-1]
            path.append(x + guard.filter([x], [0.3]).input[0] + 0.01 * rng.normal())
        print(
            f"{method}: at most {max(path[:1001]):.3f}, and {max(path[1001:]):.3f} after the push;"
            f" {(time.process_time() - began) / 1.1:.2f} ms a step"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", shield.GuaranteeWarning)
    parts: Any = {f.__name__: f for f in (best_effort, loud, errors, observers, endless, million)}
    for part in sys.argv[1:] or parts:
        part, *arguments = part.split(":")
        parts[part](*arguments)
