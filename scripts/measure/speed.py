"""The cost of a step, with random actions, and of the command."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import shield
from scripts.measure.common import Line, median_seconds

_REPLAYS = 7


def rows(quick: bool) -> Iterator[Line]:
    yield "What", "Measured"
    scale = 1 if quick else 100
    (pendulum,) = _step_seconds([gym.make("Pendulum-v1")], 10 * scale)
    yield ("A step of Gymnasium's `Pendulum-v1`", f"{pendulum * 1e6:.1f} µs")
    for name in ("room",) if quick else ("room", "drone"):
        yield from _of_problem(name, scale)
    command = [str(Path(sys.executable).with_name("safe-envs")), "certify", "drone"]
    whole = median_seconds(
        lambda: subprocess.run(command, check=True, capture_output=True), 1 if quick else 5
    )
    yield ("`safe-envs certify drone`, whole process", f"{whole:.2f} s")


def _of_problem(name: str, scale: int) -> Iterator[Line]:
    certificate, env_id = shield.certify(name), f"safe_envs/{name.title()}-v0"
    median, tail, replaced = _filter_microseconds(certificate, 20 * scale)
    yield (
        f"One `Shield.filter` call, {name}",
        f"median {median:.1f} µs, 99th percentile {tail:.1f} µs; {replaced:.1%} replaced",
    )
    bare, shielded = _step_seconds(
        [gym.make(env_id), shield.ShieldWrapper(gym.make(env_id), certificate)], 10 * scale
    )
    measured = (
        f"{bare * 1e6:.1f} µs bare, {shielded * 1e6:.1f} µs shielded: {shielded / bare:.2f} times"
    )
    yield (f"A step of one env, {name}", measured)
    envs = [
        gym.make_vec(env_id, 1024),
        shield.VectorShieldWrapper(gym.make_vec(env_id, 1024), certificate),
    ]
    bare, shielded = 1024 / _step_seconds(envs, scale)
    measured = f"{bare / 1e6:.2f} million bare, {shielded / 1e6:.2f} million shielded"
    yield (f"Steps a second, 1,024 envs, {name}", measured)


def _step_seconds(envs: list[Any], steps: int) -> Any:
    """For each env, with its resets. They take turns, so that a drifting clock rate hits all."""
    shape = (steps, *envs[0].action_space.shape)
    actions = np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)

    def run(env: Any) -> float:
        is_single = isinstance(env, gym.Env)
        env.reset(seed=0)
        began = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if is_single and (terminated or truncated):
                env.reset()
        return (time.perf_counter() - began) / steps

    return np.median([[run(env) for env in envs] for _ in range(25)], axis=0)


def _filter_microseconds(
    certificate: shield.Certificate, episodes: int
) -> tuple[float, float, float]:
    """Each call is timed while real episodes are replayed, with the monitor on."""
    problem, guard, rng = certificate.problem, shield.Shield(certificate), np.random.default_rng(0)
    env: Any = gym.make("safe_envs/Custom-v0", problem=problem).unwrapped
    env.reset(seed=0)
    recorded: list[list[Any]] = [[] for _ in range(episodes)]
    for calls in recorded:
        guard.reset(env.reset()[1]["state"])
        for proposal in problem.system.inputs.sample(rng, problem.task.horizon):
            calls.append((env.state, proposal))
            if env.step(problem.actions_from(guard.filter(*calls[-1]).input))[2]:
                break
    times, replaced = [], []
    for calls in recorded * _REPLAYS:
        guard.reset(calls[0][0])
        for state, proposal in calls:
            began = time.perf_counter()
            decision = guard.filter(state, proposal)
            times.append(time.perf_counter() - began)
            replaced.append(decision.intervened)
    median, tail = 1e6 * np.median(
        np.percentile(np.reshape(times, (_REPLAYS, -1)), [50, 99], axis=1), axis=1
    )
    return float(median), float(tail), float(np.mean(replaced))
