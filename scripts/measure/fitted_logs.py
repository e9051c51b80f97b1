"""Shields from logs, judged on the plants that made them."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import islice, pairwise
from typing import cast

import numpy as np

import shield
from agents.simulation.binomial import contradicts
from safe_envs import Box, Gaussian, InputError, Log, Task
from safe_envs.support.arrays import Floats
from scripts.measure.rigs import INPUTS, TASK, Rig
from shield.core.batch import Batch
from shield.core.noise_quantiles import NoiseQuantiles
from shield.fitting import certified_fit
from shield.fitting.logs.lags import Lags, Series
from shield.runtime.monitor import Monitor

_HOLDS = (3, 10, 30, 100, np.inf)  # For how many steps a bang-bang agent keeps its input.


def shielded(guard: shield.Shield, agent: Callable[[], float]) -> Callable[[float], float]:
    """A policy for one episode."""
    is_first = iter([True])

    def policy(reading: float) -> float:
        if next(is_first, False):
            guard.reset([reading])
        return float(guard.filter([reading], [agent()]).input[0])

    return policy


def bang_bang(
    rig: Rig, certificate: shield.Certificate, episodes: int, seed: int
) -> tuple[int, int, float]:
    """How many episodes fail, how many alarm, and the largest share of a limit that is reached."""
    rng, guard, safe = (
        np.random.default_rng(seed),
        shield.Shield(certificate),
        certificate.problem.task.safe.bounding_box,
    )
    peaks, alarms = [], 0
    for episode in range(episodes):
        flips = rng.random(TASK.horizon) < 1 / _HOLDS[episode % len(_HOLDS)]
        agent = iter((-1.0) ** (episode + flips.cumsum())).__next__
        path = np.array(list(islice(rig.run(shielded(guard, agent), 0, rng), TASK.horizon)))[:, 0]
        peaks.append(max(path.max() / safe.high[0], path.min() / safe.low[0]))
        alarms += guard.alarm
    return int(np.sum(np.greater(peaks, 1))), alarms, max(peaks)


def rigs(count: str = "100", first: str = "0", episodes: int = 20) -> None:
    tally = Counter[str]()
    for seed in range(int(first), int(first) + int(count)):
        rig = Rig.drawn(seed)
        try:
            certificate = certified_fit(rig.log(np.random.default_rng(seed)), TASK, INPUTS)
        except InputError as error:
            print(f"{seed} {rig.kind}: {error}", flush=True)
            tally["refused"] += 1
            continue
        failures, alarms, peak = bang_bang(rig, certificate, episodes, seed)
        promise = min(certificate.summary()["start_bound"], 0.95)
        tally.update(shields=1, failures=failures, alarms=alarms, episodes=episodes)
        tally["contradicted"] += contradicts(episodes - failures, episodes, promise)
        print(
            f"{seed} {rig.kind}: promise {promise}, {failures} fail, {alarms} alarms, {peak=:.3f}",
            flush=True,
        )
    print(dict(tally))


def heater(path: str, every: str = "5") -> None:
    """`path` is the Dowling lab's runs of a TCLab board, with the columns run, time, T1 and Q1."""
    stride, began = int(every), time.process_time()
    task, power = Task(900 // stride, Box([-np.inf], [45]), Box([20], [25])), Box([0], [100])
    certificate = certified_fit(path, task, power, stride, reading={"columns": ["T1", "Q1"]})
    print(f"{certificate.problem.fit}\n{time.process_time() - began:.1f} CPU seconds")
    policy = shielded(shield.Shield(certificate), lambda: 100.0)
    element, path_of_sensor = 22.5, [22.5]
    for _ in range(task.horizon):
        heat = policy(round(path_of_sensor[-1] / 0.322) * 0.322)
        for _ in range(10 * stride):  # The board's published model.
            flow = 0.0094 * (element - path_of_sensor[-1])
            element += 0.1 * (0.0417 * (22.5 - element) - flow + 0.032 * heat) / 6.0274
            path_of_sensor.append(path_of_sensor[-1] + 0.1 * flow / 0.1714)
    late = path_of_sensor[5000:8000]
    print(
        f"full power: peak {max(path_of_sensor):.2f}, mean {np.mean(late):.2f} from 500 to 800 s",
        flush=True,
    )
    table = np.genfromtxt(path, delimiter=",", names=True)
    runs = [table[table["run"] == run] for run in np.unique(table["run"])]
    alarms = 0
    for left_out in runs:
        others = [own for own in runs if own is not left_out]
        steps = [np.column_stack([own["T1"][:-1], own["Q1"][:-1], own["T1"][1:]]) for own in others]
        certificate = certified_fit(Log(*np.vstack(steps).T), task, power, stride)
        alarms += _alarms(certificate, left_out["T1"], left_out["Q1"], stride)
    print(f"{alarms} of {len(runs)} runs alarm, each under a fit to the others")


def _alarms(certificate: shield.Certificate, readings: Floats, inputs: Floats, every: int) -> bool:
    """The monitor alone, on a whole run with its own inputs. Its past makes up the state."""
    problem = replace(certificate.problem, sensor=None)
    changes = sum("change" in name for name in problem.state_names)
    lags = Lags(changes + 1, len(problem.state_names) - changes - 1)
    series = Series.of(Log(readings[:-1], inputs[:-1], readings[1:]).steps, every)
    points = series.points(np.arange(lags.reach, len(series.ages)), lags)
    batch, alarm = Batch.of(problem, 1), np.zeros(1, dtype=np.bool_)
    monitor = Monitor(problem, NoiseQuantiles.of(cast(Gaussian, problem.noise)), 1e-6, batch, alarm)
    for before, after in pairwise(points):
        batch.before[0, :-1], batch.x[0], batch.unwatched[0], batch.mask[0] = (
            before,
            after[:-1],
            True,
            True,
        )
        monitor.update()
    return bool(alarm[0])


def scale() -> None:
    rig, rng = Rig.drawn(8), np.random.default_rng(0)
    certified_fit(rig.log(rng), TASK, INPUTS)
    for runs in (200, 600, 2000):
        log = rig.log(rng, runs)
        tracemalloc.start()
        began = time.process_time()
        bound = certified_fit(log, TASK, INPUTS).summary()["start_bound"]
        taken, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{len(log):,} steps: {taken:.1f} CPU seconds, {peak / 1e6:.0f} MB, bound {bound}",
            flush=True,
        )


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {each.__name__: each for each in (rigs, heater, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("settings", nargs="*", help="rigs [COUNT [FIRST]], or heater PATH [EVERY]")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    parts[arguments.part](*arguments.settings)
