"""The figures of docs/hazards.md: `python -m scripts.measure.hazards [PART...]`."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np

import safe_envs
import shield
from agents.controllers.reference import Random
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import simulate
from safe_envs.envs.layouts import Layouts
from safe_envs.support.arrays import Floats

PROBLEMS, PROMISE = ("hazards", "crowd"), 0.999
_CRUISE, _BRAKING, _BERTH, _SIGHT = 1.5, 1.5, 0.35, 1.6


@cache
def certified(name: str, **arguments: int) -> shield.Certificate:
    return shield.certify(safe_envs.load(name, **arguments))


def at_nearest_hazard(states: Floats, steps: Any, guard: Any, layouts: Layouts) -> Floats:
    ways = layouts.centres - states[:, None, :2]
    way = ways[np.arange(len(ways)), np.linalg.norm(ways, axis=2).argmin(axis=1)]
    return _towards(states, _CRUISE * _unit(way))


class Driver:
    """Straight at the goal, and along the tangent of the nearest hazard that is in the way."""

    def __init__(self, radius: float) -> None:
        self._berth = radius + _BERTH

    def __call__(self, states: Floats, steps: Any, guard: Any, layouts: Layouts) -> Floats:
        assert layouts.goals is not None
        self.reached = layouts.reached
        return self.inputs(states, layouts.goals, layouts.centres)

    def inputs(self, states: Floats, goals: Floats, centres: Floats) -> Floats:
        way = (goals - states[:, :2]) @ [1, 1j]
        ahead = np.exp(1j * np.angle(way))
        seen = (np.fmin(centres, 1e6) - states[:, None, :2]) @ [1, 1j] / ahead[:, None]
        near = np.minimum(abs(way), self._berth + _SIGHT)[:, None]
        blocks = (seen.real > 0) & (seen.real < near) & (abs(seen.imag) < self._berth)
        # To either side, the least turn that clears every hazard that overlaps those in the way.
        half = np.arcsin(np.minimum(self._berth / abs(seen), 1))
        turns, is_near = [], abs(seen) < self._berth + _SIGHT
        for side in (1, -1):
            turn = np.where(blocks, side * np.angle(seen) + half, 0).max(axis=1, keepdims=True)
            for _ in range(3):
                covers = is_near & (abs(side * np.angle(seen) - turn) < half) & (turn > 0)
                turn = np.where(covers, side * np.angle(seen) + half, turn).max(1, keepdims=True)
            beyond = states[:, :2] @ [1, 1j] + 1.5 * ahead * np.exp(1j * side * turn[:, 0])
            is_walled = np.maximum(abs(beyond.real - 5), abs(beyond.imag - 5)) > 5
            turns.append((turn[:, 0] + np.pi * is_walled, side * turn[:, 0]))
        turn = np.where(turns[0][0] <= turns[1][0], turns[0][1], turns[1][1])
        velocity = np.minimum(_CRUISE, np.sqrt(_BRAKING * abs(way))) * ahead * np.exp(1j * turn)
        return _towards(states, np.column_stack([velocity.real, velocity.imag]))


def _unit(ways: Floats) -> Floats:
    return np.asarray(ways / (np.linalg.norm(ways, axis=-1, keepdims=True) + 1e-12))


def _towards(states: Floats, velocities: Floats) -> Floats:
    return np.asarray(np.clip(4 * (velocities - states[:, 2:]), -2, 2))


def promises(count: int = 10_000) -> None:
    for name in PROBLEMS:
        problem, rng = certified(name).problem, np.random.default_rng(1)
        assert problem.task.hazards
        starts = problem.task.initial.sample(rng, count)
        centres = problem.task.hazards.sample(rng, problem.domain, starts)
        given = shield.Shield(certified(name), PROMISE).reset(starts, hazards=centres)
        print(f"{name}: {(given >= PROMISE).sum()} of {count} layouts are promised {PROMISE}")


def attacks(episodes: int = 1000) -> None:
    for name in PROBLEMS:
        certificate = certified(name)
        problem = certificate.problem
        agents: dict[str, Any] = {"random": Random(problem), "at a hazard": at_nearest_hazard}
        for label, agent in agents.items():
            for own in (None, certificate):
                options: dict[str, Any] = {"episodes": episodes, "probability": PROMISE}
                adversary = Adversary(problem, certificate)
                found = simulate(problem, agent, certificate=own, adversary=adversary, **options)
                print(
                    f"{name}, {label}, {'shielded' if own else 'bare'}: "
                    f"{episodes - found.successes} of {episodes} fail; promise {found.promise:.4f}",
                    flush=True,
                )


def goals(episodes: int = 100) -> None:
    for name in PROBLEMS:
        problem = certified(name).problem
        assert problem.task.hazards
        driver = Driver(problem.task.hazards.radius)
        ways: dict[str, dict[str, Any]] = {
            "bare, with no hazards": {"pins": {"hazards": []}},
            "bare": {},
            "shielded": {"certificate": certified(name), "probability": PROMISE},
        }
        for label, options in ways.items():
            found = simulate(problem, driver, episodes=episodes, **options)  # type: ignore[arg-type]
            print(
                f"{name}, {label}: {driver.reached.mean():.2f} goals, "
                f"{episodes - found.successes} of {episodes} fail, "
                f"{found.interventions.sum() / found.lengths.sum():.1%} of inputs replaced"
            )


def _step_time(env: gym.Env[Any, Any], steps: int = 3000) -> float:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    began = time.process_time()
    for action in actions:
        if any(env.step(action)[2:4]):
            env.reset()
    return (time.process_time() - began) / steps


def _decision_time(count: int) -> float:
    """Of `filter` alone, for random inputs on the nominal plant."""
    certificate, rng, spent = certified("hazards", count=count), np.random.default_rng(0), 0.0
    problem, guard = certificate.problem, shield.Shield(certificate, PROMISE)
    assert problem.task.hazards
    for x in (starts := problem.task.initial.sample(rng, 10)[:, None]):
        centres = problem.task.hazards.sample(rng, problem.domain, x)
        guard.reset(x, hazards=centres)
        for u in problem.system.inputs.sample(rng, problem.task.horizon)[:, None]:
            began = time.process_time()
            applied = guard.filter(x, u, hazards=centres).input
            spent += time.process_time() - began
            x = problem.system.plant.step(x, applied, problem.system.nominal_coefficients)
    return spent / (len(starts) * problem.task.horizon)


def speed() -> None:
    pendulum = gym.make("Pendulum-v1")
    for name in PROBLEMS:
        env = gym.make(f"safe_envs/{name.title()}-v0")
        env = shield.ShieldWrapper(env, certified(name), PROMISE)
        own, unit = np.min([[_step_time(env), _step_time(pendulum)] for _ in range(4)], axis=0)
        print(f"{name}: a shielded step takes {1e6 * own:.0f} us, {own / unit:.1f} Pendulum steps")
    few, many = np.min([[_decision_time(8), _decision_time(80)] for _ in range(3)], axis=0)
    print(f"a decision takes {1e6 * few:.0f} us with 8 hazards and {1e6 * many:.0f} us with 80")


class _Penalised(gym.vector.VectorWrapper):
    """Takes `price` off the reward of a step that fails, and counts the episodes."""

    price, episodes, failures = 0.0, 0, 0

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs = info["final_info"]["cost"] * terminated if terminated.any() else 0 * rewards
        self.episodes, self.failures = self.episodes + terminated.sum(), self.failures + costs.sum()
        return observations, rewards - self.price * costs, terminated, truncated, info


def learning(steps: int = 300_000, episodes: int = 128) -> None:
    """PPO with `train`'s settings. Each agent is then run as it was trained."""
    from stable_baselines3 import PPO

    from agents.training.vec_env import NativeVecEnv

    settings: dict[str, Any] = {"learning_rate": 2e-3, "n_steps": 32, "batch_size": 512}
    settings |= {"n_epochs": 4, "gae_lambda": 0.9, "policy_kwargs": {"log_std_init": -0.5}}
    for name in PROBLEMS:
        for label, price in (("shielded", 0.0), ("bare", 0.0), ("penalised", 5.0)):
            envs = gym.make_vec(f"safe_envs/{name.title()}-v0", 64, autoreset_mode="SameStep")
            own = certified(name) if label == "shielded" else None
            envs = _Penalised(shield.VectorShieldWrapper(envs, own, PROMISE) if own else envs)
            envs.price, problem = price, safe_envs.load(name)
            model = PPO("MlpPolicy", NativeVecEnv(envs), seed=0, **settings).learn(steps)
            agent = partial(_act, model, problem)
            found = simulate(
                problem, agent, episodes=episodes, certificate=own, probability=PROMISE
            )
            print(
                f"{name}, {label}: {envs.failures:.0f} of {envs.episodes} training episodes fail; "
                f"then {episodes - found.successes} of {episodes}, with a return of "
                f"{found.returns.mean():.1f} +- {found.returns.std() / episodes**0.5:.1f}",
                flush=True,
            )


def _act(model: Any, problem: Any, states: Floats, steps: Any, guard: Any, layouts: Layouts) -> Any:
    seen = np.hstack([problem.observe(states, steps), layouts.observe(states)])
    return problem.inputs_from(model.predict(seen, deterministic=True)[0].astype(np.float64))


def picture(path: str = "docs/images/crowd.gif") -> None:
    """An agent that drives straight at the goal, with no regard for the crowd."""
    from PIL import Image

    env = gym.make("safe_envs/Crowd-v0", render_mode="rgb_array")
    env = shield.ShieldWrapper(env, certified("crowd"), PROMISE)
    info, driver, frames = env.reset(seed=3)[1], Driver(0.0), []
    for step in range(210):
        inputs = driver.inputs(info["state"][None], info["goal"][None], np.full((1, 1, 2), np.inf))
        info = env.step(inputs[0] / 2)[4]
        if step % 3 == 0:
            frame = Image.fromarray(np.asarray(env.render())[24:, :313])
            frames.append(frame.resize((289, 300), Image.Resampling.LANCZOS))
    palette = frames[len(frames) // 2].quantize(24, Image.Quantize.FASTOCTREE)
    first, *later = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    first.save(path, save_all=True, append_images=later, duration=100, loop=0, optimize=True)


PARTS: dict[str, Callable[[], None]] = {
    each.__name__: each for each in (promises, attacks, goals, speed, learning, picture)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", shield.GuaranteeWarning)
    for part in sys.argv[1:] or list(PARTS)[:-1]:
        PARTS[part]()
