"""What a decision costs under `flowpipe`, beside a nonlinear predictive safety filter."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

import shield
from agents.controllers.reference import Random, Riskiest
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import contradicts, simulate
from safe_envs import Problem
from safe_envs.support.arrays import Floats
from scripts.measure.common import CONTRADICTED, Line
from scripts.measure.curved_plants import CURVED
from shield.methods.compose.regions import operating_point

_FILTER_HORIZON = 20
_RIVALLED = ("arm", "planar_quadrotor")


def decisions(quick: bool) -> Iterator[Line]:
    yield (
        "Plant",
        "Pieces",
        "Corrected",
        "µs",
        "Pendulum steps",
        "IPOPT, µs",
        "Against the adversary",
    )
    for build in CURVED[:1] if quick else CURVED:
        yield decision_line(build(), build.__name__, 20 if quick else 3000, 1 if quick else 10)


def decision_line(problem: Problem, name: str, steps: int, episodes: int) -> Line:
    certificate = shield.certify(problem, method="flowpipe")
    own = shield.Shield(certificate)
    taken, corrected = _under_a_random_agent(
        problem, own.reset, lambda *xu: own.filter(*xu).input, steps
    )
    pendulum, rival = _pendulum_step(), ""
    if name in _RIVALLED and find_spec("casadi"):
        theirs = _under_a_random_agent(problem, len, _predictive_filter(problem), steps // 6)[0]
        rival = f"{1e6 * theirs:,.0f}"
    found = simulate(
        problem,
        Random(problem) if steps < 100 else Riskiest(certificate),
        episodes=episodes,
        certificate=certificate,
        adversary=Adversary(problem, certificate) if steps >= 100 else None,
    )
    is_broken = contradicts(found.successes, episodes, found.promise, len(CURVED))
    return (
        name.replace("_", " "),
        f"{certificate.proof.details()['pieces']}",
        f"{corrected:.0%}",
        f"{1e6 * taken:,.0f}",
        f"{taken / pendulum:.0f}",
        rival,
        f"{found.successes} of {episodes}" + f", {CONTRADICTED}" * is_broken,
    )


def _under_a_random_agent(
    problem: Problem,
    reset: Callable[[Floats], object],
    decide: Callable[[Floats, Floats], Floats],
    steps: int,
) -> tuple[float, float]:
    """The mean time of a decision, and the share of inputs that are changed."""
    system, rng, taken, corrected = problem.system, np.random.default_rng(0), 0.0, 0
    for step in range(steps):
        if step % problem.task.horizon == 0:
            state = problem.task.initial.sample(rng, 1)
            coefficients = system.plant.coefficients(system.sample_points(rng, 1))
            reset(state[0])
        proposal, began = system.inputs.sample(rng, 1)[0], time.process_time()
        applied = decide(state[0], proposal)
        taken += time.process_time() - began
        corrected += not np.allclose(applied, proposal, atol=1e-3)
        state = system.plant.step(state, applied[None], coefficients) + problem.noise.sample(rng, 1)
    return taken / steps, corrected / steps


def _pendulum_step() -> float:
    env, action = gym.make("Pendulum-v1"), np.zeros(1, dtype=np.float32)
    env.reset(seed=0)
    began = time.process_time()
    for _ in range(5000):
        env.step(action)
    return (time.process_time() - began) / 5000


def _predictive_filter(problem: Problem) -> Callable[[Floats, Floats], Floats]:
    """CasADi with IPOPT, warm-started, on the nominal model: the nearest input from which the
    plant can stay safe. Its limits are soft, and it proves nothing."""
    import casadi

    system, step, safe = problem.system, problem.system.step_tape, problem.domain
    n, m, inputs = system.state_dimension, system.input_dimension, system.inputs.bounding_box
    algebra: dict[str, Any] = {"constant": float, "sin": casadi.sin, "cos": casadi.cos}
    algebra |= {"add": casadi.plus, "subtract": casadi.minus, "multiply": casadi.times}
    algebra |= {"divide": casadi.rdivide, "power": casadi.power, "negate": lambda a: -a}
    x, u, given = (
        casadi.SX.sym("x", n, _FILTER_HORIZON),
        casadi.SX.sym("u", m, _FILTER_HORIZON),
        casadi.SX.sym("p", n + m),
    )
    gaps, before = [], given[:n]
    for lag in range(_FILTER_HORIZON):
        point = [*casadi.vertsplit(before), *casadi.vertsplit(u[:, lag]), *step.nominal]
        gaps.append(casadi.vertcat(*step.tape.run(algebra, point)) - x[:, lag])
        before = x[:, lag]
    cost = casadi.sumsqr((u[:, 0] - given[n:]) / inputs.radius)
    cost += 1e-3 * casadi.sumsqr((x[:, -1] - safe.centre) / safe.radius)
    cost += 1e3 * casadi.sumsqr(
        casadi.fmax(casadi.fabs(casadi.diag(1 / safe.radius) @ (x - safe.centre)) - 0.95, 0)
    )
    program = {"x": casadi.veccat(x, u), "p": given, "f": cost, "g": casadi.vertcat(*gaps)}
    options: Any = {
        "print_level": 0,
        "sb": "yes",
        "warm_start_init_point": "yes",
        "tol": 1e-4,
        "mu_init": 1e-4,
    }
    solver = casadi.nlpsol("filter", "ipopt", program, {"print_time": False, "ipopt": options})
    low, high = (
        np.append(np.full(n * _FILTER_HORIZON, sign * np.inf), np.tile(side, _FILTER_HORIZON))
        for sign, side in ((-1, inputs.low), (1, inputs.high))
    )
    rest = operating_point(problem)
    guess: dict[str, Any] = {
        "x0": np.append(np.tile(rest[:n], _FILTER_HORIZON), np.tile(rest[n:], _FILTER_HORIZON))
    }

    def decide(state: Floats, proposal: Floats) -> Floats:
        found = solver(**guess, p=np.append(state, proposal), lbx=low, ubx=high, lbg=0, ubg=0)
        guess.update(x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])
        return np.array(found["x"])[n * _FILTER_HORIZON :][:m, 0]

    return decide
