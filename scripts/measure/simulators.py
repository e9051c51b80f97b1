"""Shields from simulators, judged by the simulators themselves."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import shield
from safe_envs import Box, InputError, Problem, Simulator, Task, fit
from safe_envs.benchmarks.textbook import about_zero
from safe_envs.support.arrays import Floats
from scripts.measure.curved_plants import CURVED
from shield.fitting import certified_fit
from shield.fitting.envs import TASKS

INF, POLE = np.inf, "InvertedPendulum-v5"
Agent = Callable[[Any], Any]


def agents_for(env: Any) -> dict[str, Agent]:
    """The riskiest takes the extreme action that the fitted model says leads nearest to failure."""
    space, problem = env.action_space, env.shield.certificate.problem
    extremes, system = Box(space.low, space.high).vertices, problem.system
    coefficients = np.repeat(system.nominal_coefficients[None], len(extremes), axis=0)

    def riskiest(state: Floats) -> Any:
        states = np.tile(state, (len(extremes), 1))
        inputs = system.inputs.nearest(extremes)
        for _ in range(3):
            states = system.plant.step(states, inputs, coefficients)
        return extremes[
            abs((states - problem.domain.centre) / problem.domain.radius).max(1).argmax()
        ]

    space.seed(0)
    return {
        "random": lambda _: space.sample(),
        "constant": lambda _: space.high,
        "riskiest": riskiest,
    }


def judge(env: Any, episodes: int, read: Agent, before: Callable[[int], object] = int) -> None:
    certificate = env.shield.certificate
    print(certificate.problem.fit, flush=True)
    for name, agent in agents_for(env).items():
        lasted = alarms = replaced = steps = 0
        began = time.process_time()
        for seed in range(episodes):
            before(seed)
            env.reset(seed=seed)
            terminated = truncated = False
            while not (terminated or truncated):
                _, _, terminated, truncated, info = env.step(agent(read(env.unwrapped)))
                replaced, steps = replaced + info["shield"]["intervened"], steps + 1
            lasted += info["is_success"] and not terminated
            alarms += info["shield"]["alarm"]
        print(
            f"{name}: {lasted} of {episodes} last, {alarms} alarms, "
            f"{replaced / steps:.0%} replaced, "
            f"{1e6 * (time.process_time() - began) / steps:.0f} µs a step",
            flush=True,
        )


def made(name: str, **arguments: Any) -> Any:
    began = time.process_time()
    try:
        return shield.make(name, **arguments)
    finally:
        print(f"{name}: {time.process_time() - began:.1f} CPU seconds", flush=True)


def _state_vector(unwrapped: Any) -> Any:
    return unwrapped.state_vector()


def pendulum(episodes: int) -> None:
    judge(made(POLE), episodes, _state_vector)


def ppo(episodes: int) -> None:
    """With a penalty on corrections, since a shielded agent cannot fall and so learn not to."""
    from stable_baselines3 import PPO

    falls: list[bool] = []

    class Counting(gym.Wrapper[Any, Any, Any, Any]):
        def step(self, action: Any) -> Any:
            result = self.env.step(action)
            falls.append(result[2])
            return result

    model = PPO("MlpPolicy", Counting(made(POLE, penalty=5.0)), seed=0).learn(300 * episodes)
    bare, lengths = gym.make(POLE), []
    for seed in range(20):
        (observation, _), steps, ends = bare.reset(seed=seed), 0, [False]
        while not any(ends):
            observation, _, *ends, _ = bare.step(model.predict(observation, deterministic=True)[0])
            steps += 1
        lengths.append(steps)
    print(f"{sum(falls)} falls in {len(falls):,} steps; unshielded it then lasts {lengths}")


def mass(episodes: int) -> None:
    """The pole's mass and inertia are within ±10%, and at an end in two episodes of three."""
    inner, original = gym.make(POLE), gym.make(POLE).unwrapped.model  # type: ignore[attr-defined]
    plain = Simulator.from_env(inner)

    def weigh(env: Any, share: float) -> None:
        pole, model = original.body("pole"), env.unwrapped.model
        model.body_mass[pole.id], model.body_inertia[pole.id] = (
            share * pole.mass[0],
            share * pole.inertia,
        )

    def step(x: Floats, u: Floats, share: float) -> Any:
        weigh(inner, share)
        return plain.step(x, u)

    simulator = Simulator(step, plain.inputs, {"share": (0.9, 1.1)}, constant=True)
    safe = about_zero(0.9, 0.2, INF, INF)
    problem = fit(simulator, Task(1000, safe, TASKS[POLE].initial))
    env = shield.make(POLE, certificate=shield.certify(problem))
    judge(env, episodes, _state_vector, lambda seed: weigh(env, (0.9, 1.1, 1.03)[seed % 3]))


def reacher(episodes: int) -> None:
    """Its joints and their speeds. The other four states are the target's."""
    safe, start = (
        about_zero(1.5, 2, INF, INF, 6, 6, INF, INF),
        about_zero(*[0.1, 0.1, 0.2, 0.2], 0.005, 0.005, 0, 0),
    )
    judge(made("Reacher-v5", task=Task(50, safe, start)), episodes, _state_vector)


def motor(episodes: int) -> None:
    """A DC motor's speed and current. It needs `pip install gym-electric-motor`."""

    def read(env: Any) -> Any:
        return env.physical_system._ode_solver.y  # noqa: SLF001

    def write(env: Any, x: Floats) -> None:
        solver = env.physical_system._ode_solver  # noqa: SLF001
        solver.set_initial_value(x, solver.t)

    task = Task(1000, about_zero(150, 100), about_zero(1, 1))
    name = "gym_electric_motor:Cont-SC-PermExDc-v0"
    judge(made(name, task=task, state=read, set_state=write, visualization=()), episodes, read)


def double(episodes: int) -> None:
    """From starts a quarter as wide as the env's own, and from those."""
    for scale in (0.025, 0.1):
        start = about_zero(*[scale] * 3, *[3 * scale] * 3)
        task = Task(1000, about_zero(INF, 0.35, 0.35, INF, INF, INF), start)
        try:
            env = made("InvertedDoublePendulum-v5", task=task, reset_noise_scale=scale)
        except InputError as error:
            print(error)
        else:
            judge(env, episodes, _state_vector)


def black_box(problem: Problem, rng: np.random.Generator) -> Simulator:
    system, noise = problem.system, iter(problem.noise.sample(rng, 3_000_000))
    ranges = {each.name: (each.low, each.high) for each in system.parameters}
    step = system.formulas.tape

    def run(x: Floats, u: Floats, **parameters: float) -> Any:
        return step.at(np.array([*x, *u, *parameters.values()])) + next(noise)

    return Simulator(run, system.inputs, ranges, constant=system.constant)


def curved(episodes: int, *names: str) -> None:
    """Covered shares of the whole safe set, and a bang-bang agent on the true plant."""
    for build in (each for each in CURVED if each.__name__ in names or not names):
        true, rng, began = build(), np.random.default_rng(0), time.process_time()
        states = true.domain.sample(rng, 600)
        try:
            certificate = certified_fit(black_box(true, rng), true.task)
        except InputError as error:
            print(f"{build.__name__}: {error}", flush=True)
            continue
        taken, covered = time.process_time() - began, certificate.bound(states) >= 0.95
        stated = np.mean(shield.certify(true).bound(states) >= 0.95)
        starts = np.vstack([true.task.initial.sample(rng, episodes // 2), states[covered]])[
            :episodes
        ]
        failures, alarms = _bang_bang(true, certificate, starts, rng)
        print(
            f"{build.__name__}: {certificate.method}, start "
            f"{certificate.summary()['start_bound']:.6f}, covers {covered.mean():.2f} of the "
            f"formulas' {stated:.2f}; {failures} of {len(starts)} fail, {alarms} alarms; "
            f"{taken:.0f} CPU seconds",
            flush=True,
        )


def _bang_bang(
    true: Problem, certificate: shield.Certificate, states: Floats, rng: Any
) -> tuple[int, int]:
    system, count, guard = true.system, len(states), shield.Shield(certificate)
    coefficients = system.plant.coefficients(system.sample_points(rng, count, corners=True))
    asked, failed = system.inputs.sample_corners(rng, count), np.zeros(count, dtype=np.bool_)
    guard.reset(states)
    for _ in range(true.task.horizon):
        asked = np.where(
            rng.random((count, 1)) < 0.03, system.inputs.sample_corners(rng, count), asked
        )
        moved = system.plant.step(states, guard.filter(states, asked).input, coefficients)
        states = np.where(failed[:, None], states, moved + true.noise.sample(rng, count))
        failed |= ~certificate.problem.task.is_safe(states, states)
    return int(failed.sum()), int(guard.alarm.sum())


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {
        each.__name__: each for each in (pendulum, ppo, mass, reacher, motor, double, curved)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("plants", nargs="*", help="for curved: only these")
    parser.add_argument("--episodes", type=int, default=200)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the shield truncates")
    parts[arguments.part](arguments.episodes, *arguments.plants)
