"""Small problems for the interval method's tests."""

import dataclasses
import functools

import numpy as np

import safe_envs
from safe_envs import Box, Gaussian, Polytope, Problem, System, Task
from shield.methods.interval import solve


def draws(problem, count=2000, seed=0):
    return problem.noise.sample(np.random.default_rng(seed), count)


@functools.cache
def solved(name, cells=None):
    problem = safe_envs.load(name)
    return solve(problem, draws(problem, 20_000), 0.01, cells=cells)


def line(horizon=1, goal=(), obstacles=(), deviation=0.1, **system):
    """`x' = x + u` on [0, 4], with `|u| <= 1`."""
    plant = System(**{"A": [[1.0]], "B": [[1.0]], "inputs": Box([-1], [1]), **system})
    task = Task(horizon, Box([0], [4]), Box([1], [3]), goal, obstacles)
    return Problem(plant, Gaussian([[deviation**2]]), task)


def open_ended(dimension=1, B=None):
    """`x' = x + B u` with `|u| <= 1`, gridded on [0, 4], whose goal is all that lies past 4."""
    B = np.eye(dimension) if B is None else np.array(B)
    ones, inputs = np.ones(dimension), np.ones(B.shape[1])
    task = Task(
        1, Box(0 * ones, np.inf * ones), Box(0 * ones, ones), [Box(4 * ones, np.inf * ones)]
    )
    system = System(np.eye(dimension), B, Box(-inputs, inputs))
    return Problem(system, Gaussian(1e-4 * np.eye(dimension)), task, grid=Box(0 * ones, 4 * ones))


def varied(seed):
    """`(problem, options)` with 1 to 3 states, 1 to 4 inputs, and most kinds of awkwardness."""
    rng = np.random.default_rng(seed)
    n, m = 1 + seed % 3, 1 + seed // 3 % 4
    units = 10.0 ** rng.integers(-3, 4, n) if rng.random() < 0.4 else np.ones(n)
    A = 0.8 * np.eye(n) + rng.normal(0, 0.1, (n, n))
    B = rng.normal(0, 0.5, (n, m)) * (rng.random((n, m)) < 0.8)
    if rng.random() < 0.3:
        # Round numbers put cells exactly on the faces of backward reachable sets.
        A, B = np.eye(n), np.round(2 * B) / 2
    A = (A + rng.normal(0, 0.01, (2, n, n))) * units[:, None] / units
    B = B * rng.uniform(0.95, 1.05, (2, 1, 1)) * units[:, None]
    A[1], B[1] = (A[1], B[1]) if seed % 2 else (A[0], B[0])
    inputs = [
        Box(-np.ones(m), np.ones(m)),
        Box(-np.ones(m), np.append(np.ones(m - 1), -1.0 if m > 1 else 0.5)),
        Polytope(rng.normal(0, 1, (m + 4, m))),
        Polytope(np.eye(m) - 0.3 if m > 1 else [[-1.0], [1.0]]),
    ][rng.integers(4)]
    disturbance = Box(-0.01 * units, 0.03 * units)
    safe = Box(-2 * units, 2 * units)
    if rng.random() < 0.3:
        safe = Polytope(np.vstack([2.2 * np.eye(n) * units, 0.9 * safe.vertices]))
    goal = [Box(np.append(0.5, [-1.0] * (n - 1)) * units, np.full(n, np.inf))] * (
        rng.random() < 0.5
    )
    obstacles = [Box(-1.7 * units, -1.2 * units)] * (rng.random() < 0.5)
    task = Task(3, safe, Box(-0.2 * units, 0.2 * units), goal, obstacles)
    system = System(A, B, inputs, disturbance=disturbance)
    problem = Problem(system, Gaussian(np.diag((0.05 * units) ** 2)), task)
    return problem, {"cells": (16, 8, 6)[n - 1]}


@functools.cache
def solved_varied(seed):
    problem, options = varied(seed)
    return solve(problem, draws(problem, 1000), 0.05, **options)


def shuffled(proof, seed=0):
    """The proof with made-up values, so that the policy takes all sorts of actions."""
    values = np.random.default_rng(seed).uniform(0.1, 1, proof.action_values.shape)
    return dataclasses.replace(proof, action_values=values)


def awkward_states(proof, count, seed=0):
    """States and steps in live cells, most of them on a face or at a corner of their cell."""
    rng = np.random.default_rng(seed)
    low, high = proof.grid.corners(rng.choice(np.flatnonzero(proof.abstraction.live), count))
    choices = [low, high, np.nextafter(high, low), rng.uniform(low, high)]
    states = np.choose(rng.integers(4, size=low.shape), choices)
    return np.ascontiguousarray(states), rng.integers(proof.problem.task.horizon, size=count)
