"""The cost of a step, with random actions, and of the command."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import shield
from safe_envs.benchmarks.catalogue import BUILT_IN, env_id
from scripts.measure.common import Line, median_seconds

_ENVS = 1024
Trial = Callable[[], Any]  # Runs for a moment, and returns one or more times in seconds.


def rows(quick: bool) -> Iterator[Line]:
    yield "What", "Measured", "In steps of `Pendulum-v1`"
    names = ("room", "cruise") if quick else ("room", "drone", "lane", "CartPole-v1", "hall")
    certificates = {name: shield.certify(name) for name in names}
    turns, steps = (3, 30) if quick else (25, 1000)
    yield from _single(certificates, turns, steps)
    for name in ("room",) if quick else ("room", "drone", "lane"):
        yield from _vector(name, certificates[name], turns, steps)
    if not quick:
        command = [str(Path(sys.executable).with_name("safe-envs")), "certify", "drone"]
        whole = median_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 5)
        yield "`safe-envs certify drone`, whole process", f"{whole:.2f} s", ""


def _single(certificates: dict[str, shield.Certificate], turns: int, steps: int) -> Iterator[Line]:
    trials = {
        "A step of Gymnasium's `Pendulum-v1`": _stepping(gym.make("Pendulum-v1"), steps),
        "The same, unwrapped": _stepping(gym.make("Pendulum-v1").unwrapped, steps),
    }
    for name, certificate in certificates.items():
        full_name = env_id(name) if name in BUILT_IN else name
        trials[f"A step of `{full_name}`"] = _stepping(gym.make(full_name), steps)
        shielded = shield.make(name, certificate=certificate)
        trials[f"A shielded step of `{full_name}`"] = _stepping(shielded, steps)
        if name in BUILT_IN:
            trials[f"One `Shield.filter` call, {name}"] = _filtering(certificate, steps)
    found = _in_turns(trials, turns)
    pendulum, unwrapped, *_ = found.values()
    for what, seconds in found.items():
        if np.ndim(seconds) == 0:
            yield what, f"{seconds * 1e6:.1f} µs", f"{seconds / pendulum:.2f}"
        else:
            median, tail = seconds
            yield (
                what,
                f"median {median * 1e6:.1f} µs, 99th percentile {tail * 1e6:.1f} µs",
                f"median {median / pendulum:.2f}, or {median / unwrapped:.2f} of the unwrapped",
            )


def _vector(name: str, certificate: shield.Certificate, turns: int, steps: int) -> Iterator[Line]:
    own = max(steps // 30, 2)
    trials = {
        "pendulum": _stepping(gym.make("Pendulum-v1"), steps),
        "bare": _stepping(gym.make_vec(env_id(name), _ENVS), own),
        "shielded": _stepping(shield.make_vec(name, _ENVS, certificate=certificate), own),
    }
    found = _in_turns(trials, turns)
    for kind in ("bare", "shielded"):
        yield (
            f"A step of {_ENVS:,} envs, {name}, {kind}",
            f"{found[kind] * 1e6:,.0f} µs: {_ENVS / found[kind] / 1e6:.2f} million steps a second",
            f"{found[kind] / found['pendulum']:.1f}",
        )


def _in_turns(trials: dict[str, Trial], turns: int) -> dict[str, Any]:
    """Each trial's median. They take turns, so that a drifting clock rate hits all alike."""
    _, *results = [{name: trial() for name, trial in trials.items()} for _ in range(1 + turns)]
    return {name: np.median([each[name] for each in results], axis=0) for name in trials}


def _stepping(env: Any, steps: int) -> Trial:
    """The mean time of a step, with the resets. Episodes run on from one call to the next."""
    is_single = isinstance(env, gym.Env)
    env.action_space.seed(0)
    env.reset(seed=0)

    def trial() -> float:
        actions = [env.action_space.sample() for _ in range(steps)]
        began = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if is_single and (terminated or truncated):
                env.reset()
        return (time.perf_counter() - began) / steps

    return trial


def _filtering(certificate: shield.Certificate, steps: int) -> Trial:
    """The median and the 99th percentile of a call between real steps, with the monitor on."""
    problem, guard, rng = certificate.problem, shield.Shield(certificate), np.random.default_rng(0)
    env: Any = gym.make("safe_envs/Custom-v0", problem=problem).unwrapped
    guard.reset(env.reset(seed=0)[1]["state"])

    def trial() -> Any:
        times = []
        for proposal in list(problem.system.inputs.sample(rng, steps)):
            state, began = env.state, time.perf_counter()
            decision = guard.filter(state, proposal)
            times.append(time.perf_counter() - began)
            if env.step(problem.actions_from(decision.input))[2]:
                guard.reset(env.reset()[1]["state"])
        return np.percentile(times, [50, 99])

    return trial
