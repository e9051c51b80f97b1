"""The figures of docs/logs.md: python -m scripts.measure.logs PART"""

from __future__ import annotations

import argparse
import itertools
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import safe_envs
import shield
from agents.controllers.reference import Random, Riskiest
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Gaussian, Log, Problem, SampleTable, System, Task
from safe_envs.envs.episodes import Episodes
from safe_envs.support.arrays import Floats

_SPREAD = np.array([0.02, 0.05])
_TRUTHS = {
    "balance": {"cart": 1.05, "length": 0.47},
    "quadrotor": {"mass": 0.52, "inertia": 0.0022},
}


def lost_truths(logs: int, is_skewed: bool, episodes: int = 3) -> tuple[int, float]:
    """In how many closed-loop logs some narrowing at confidence 0.9 lost the true parameters,
    and the mean share of a range that was left at the end."""
    rng, ranges = np.random.default_rng(1), {"mass": (0.5, 2.0), "drag": (0.0, 0.4)}

    def matrices(mass: Any, drag: Any) -> Any:
        return [[1, 0.5], [0, 1 - drag]], [[0], [1 / mass]]

    def noise(count: int) -> Floats:
        shape = (count, 2)
        return _SPREAD * (rng.exponential(size=shape) - 1 if is_skewed else rng.normal(size=shape))

    system = System.from_parameters(matrices, ranges, Box([-1], [1]))
    task = Task(40, Box([-9, -9], [9, 9]), Box([-1, -1], [1, 1]))
    lost, shares = 0, []
    for _ in range(logs):
        known = SampleTable(noise(4000)) if is_skewed else Gaussian(np.diag(_SPREAD**2))
        problem, truth = (
            Problem(system, known, task),
            rng.uniform(*np.transpose([*ranges.values()])),
        )
        A, B = map(np.array, matrices(*truth))
        steps, is_lost, mass = [], False, 1.0
        for _ in range(episodes):
            x = rng.uniform(-1, 1, 2)
            for push in noise(task.horizon):
                # The input feeds the noise back, with a gain that the last narrowing chose.
                u = np.clip([-mass * (0.5 * x[0] + 0.7 * x[1]) + rng.uniform(-0.2, 0.2)], -1, 1)
                steps.append((x, u, x := A @ x + B @ u + push))
            log = Log(*map(np.array, zip(*steps, strict=True)))
            try:
                found = shield.narrow(problem, log, confidence=0.9).system.parameters
            except safe_envs.InputError:
                is_lost = True
                break
            is_lost |= any(not p.low <= v <= p.high for p, v in zip(found, truth, strict=True))
            mass = found[0].nominal
        else:
            shares += [(p.high - p.low) / np.ptp(ranges[p.name]) for p in found]
        lost += is_lost
    return lost, float(np.mean(shares))


def random_log(certificate: shield.Certificate, truth: Any, episodes: int) -> Log:
    """Whole episodes of a random agent under the shield."""
    problem, rng, guard = certificate.problem, np.random.default_rng(0), shield.Shield(certificate)
    batch, steps = Episodes(problem, episodes), []
    batch.start(rng, pins={"parameters": truth})
    guard.reset(batch.readings)
    running = np.ones(episodes, dtype=np.bool_)
    while running.any():
        states = batch.readings.copy()
        inputs = guard.filter(states, problem.system.inputs.sample(rng, episodes)).input
        step = batch.advance(inputs)
        steps.append((states[running], inputs[running], batch.readings[running]))
        running &= ~(step.succeeded | step.failed)
    return Log(*map(np.concatenate, zip(*steps, strict=True)))


def coverage() -> None:
    for is_skewed in (False, True):
        lost, share = lost_truths(1000, is_skewed)
        print(
            f"skewed={is_skewed}: lost in {lost} of 1,000; {share:.1%} of a range is left",
            flush=True,
        )


def speed() -> None:
    for name, truth in _TRUTHS.items():
        problem = safe_envs.load(name)
        certificate = shield.certify(problem)
        log = random_log(certificate, truth, 4)
        result = _timed(name, problem, log)
        means = (each.summary()["mean_bound"] for each in (certificate, shield.certify(result)))
        print("  mean bound {:.2f} to {:.2f}".format(*means))
        for count in (100_000, 1_000_000):
            # Any states and inputs will do for timing.
            rng, system = np.random.default_rng(0), problem.system
            states, inputs = problem.domain.sample(rng, count), system.inputs.sample(rng, count)
            true = system.plant.coefficients(system.pin(system.nominal_point[None], truth))[0]
            moved = system.plant.step(states, inputs, true) + problem.noise.sample(rng, count)
            _timed(name, problem, Log(states, inputs, moved))


def _timed(name: str, problem: Problem, log: Log) -> Problem:
    began = time.process_time()
    result = shield.narrow(problem, log)
    seconds = time.process_time() - began
    pairs = zip(result.system.parameters, problem.system.parameters, strict=True)
    shares = ", ".join(f"{a.name} {(a.high - a.low) / (b.high - b.low):.2%}" for a, b in pairs)
    print(f"{name}, {len(log):,} steps: {shares}, in {seconds:.2f} CPU seconds")
    return result


def sensor() -> None:
    errors = np.array([2e-3, 1e-2, 5e-4, 1e-3])
    problem = replace(safe_envs.load("lane"), sensor=Box(-errors, errors))
    certificate = shield.certify(problem)
    print("lane: start bound", certificate.summary()["start_bound"])
    for agent in (Random(problem), Riskiest(certificate)):
        options: Any = {"certificate": certificate, "adversary": Adversary(problem, certificate)}
        found = simulate(problem, agent, episodes=200, probability=0.99, **options)
        print(f"  {type(agent).__name__}: {found.successes} of {found.episodes} succeed")


def learning() -> None:
    """The same plant and seeds under a fixed shield, and under one that narrows."""
    from agents.training import train

    problem = safe_envs.load("balance")
    same: Any = {"certificate": shield.certify(problem), "parameters": _TRUTHS["balance"]}
    for (steps, envs), seed in itertools.product([(200_000, 64), (96_000, 16)], range(3)):
        for every in (None, 8000):
            run = train(problem, steps=steps, envs=envs, seed=seed, narrow_every=every, **same)
            last = run.safe_learning.certificate if run.safe_learning else same["certificate"]
            log, late = run.episodes, run.episodes["step"] > 0.75 * run.steps
            print(
                f"{envs} envs, seed {seed}, narrow_every {every}: mean bound "
                f"{last.summary()['mean_bound']:.3f}, {(~log['success']).sum()} of "
                f"{len(log['step'])} failed, least promise {log['promise'].min():.3f}, return "
                f"{log['return'].mean():.3f} ({log['return'][late].mean():.3f} in the last "
                f"quarter), {log['interventions'].sum() / log['length'].sum():.1%} replaced, "
                f"{run.seconds:.0f} CPU seconds",
                flush=True,
            )


def ranges() -> None:
    """How much narrowing gains on `balance`, by the width of the ranges that it starts from."""
    log = random_log(shield.certify("balance"), _TRUTHS["balance"], 4)
    for width in (0.1, 0.13, 0.2):
        ends = np.array([1 - width, 1 + width])
        problem = safe_envs.load("balance", cart=tuple(ends), length=tuple(ends / 2))
        both = (shield.certify(each).summary() for each in (problem, shield.narrow(problem, log)))
        print(f"±{width:.0%}: mean bound", " to ".join(f"{s['mean_bound']:.3f}" for s in both))


if __name__ == "__main__":
    parts = {each.__name__: each for each in (coverage, speed, sensor, learning, ranges)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.filterwarnings("ignore", "the log is too short")
    parts[parser.parse_args().part]()
