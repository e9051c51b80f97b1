"""Small plants, each of which leans on one term of the funnel's check."""

import functools
import warnings

import numpy as np

import shield
from safe_envs import Box, Choices, Gaussian, Polytope, Problem, Sampler, System, Task
from safe_envs.benchmarks.textbook import about_zero, independent

A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
PUSH, SAFE, START = about_zero(1), about_zero(3, 2), about_zero(0.3, 0.2)
SILENT, NOISE, INF = Gaussian(np.zeros((2, 2))), independent(2e-3, 0.01), np.inf
CART = System(A, [0.7 * B, 1.3 * B], PUSH)
STAY = Task(60, SAFE, START)


def curved(gain):
    """Greatest in the middle of its range, where no vertex is."""
    return A.tolist(), [[0.02], [0.2 * (1.3 - 0.6 * gain**2)]]


PROBLEMS = {
    "vertices": Problem(
        System([A, A + np.diag([0, 0.08])], [0.7 * B, 1.3 * B], PUSH), SILENT, STAY
    ),
    "gap": Problem(System.from_parameters(curved, {"gain": (-1, 1)}, PUSH), SILENT, STAY),
    "disturbance": Problem(
        System(A, B, PUSH, disturbance=Polytope([[0.02, 0.05], [-0.01, -0.04], [0, 0.05]])),
        SILENT,
        Task(60, Polytope([[-3, -2], [3, -2], [1, 2], [-3, 2]]), START),
    ),
    "choices": Problem(System(A, [0.9 * B, B], Choices([[-1], [0], [1]])), SILENT, STAY),
    "faces of the inputs": Problem(
        System(
            1.1 * np.eye(2),
            [0.1 * np.eye(2), 0.15 * np.eye(2)],
            Polytope([[-1, -1], [2, 0], [0, 2]]),
        ),
        SILENT,
        STAY,
    ),
    "blocks": Problem(
        System([[1, 0.01], [0, 1]], [[[0], [0.007]], [[0], [0.013]]], PUSH),
        SILENT,
        Task(600, SAFE, START),
    ),
    "hold": Problem(CART, SILENT, Task(60, SAFE, START, [Box([1, -0.5], [2, 0.5])], hold_from=30)),
    "obstacle": Problem(
        CART,
        SILENT,
        Task(40, SAFE, START, [Box([2, -2], [3, 2])], [Box([0.5, 0.6], [1.5, 2])]),
    ),
    "goal at speed": Problem(CART, SILENT, Task(40, SAFE, START, [Box([1, 0.8], [2.5, 2])])),
}
NOISY = {
    "gaussian": Problem(CART, NOISE, STAY),
    "skewed": Problem(CART, Sampler(lambda rng, n: rng.exponential([2e-3, 0.01], (n, 2))), STAY),
}


def scalar_problem(A=1.0, B=1.0, inputs=PUSH, disturbance=None, noise=None, **task):
    """`x' = A x + B u`, to be kept within 1 for two steps. `A` and `B` may list vertices."""
    system = System(*(np.reshape(each, (-1, 1, 1)) for each in (A, B)), inputs, None, disturbance)
    task = {"horizon": 2, "safe": about_zero(1), "initial": about_zero(0)} | task
    return Problem(system, noise or Gaussian([[0]]), Task(**task))


@functools.cache
def funnel_of(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        samples = 40_000 if name == "skewed" else None
        return shield.certify((PROBLEMS | NOISY)[name], method="funnel", samples=samples)


def edge_states(certificate, count=40):
    """Certified states that are as near as can be to uncertified ones, where plans are tight."""
    problem, rng = certificate.problem, np.random.default_rng(0)
    ways = rng.normal(size=(count, problem.domain.dimension))
    inside = problem.task.initial.sample(rng, count)
    outside = inside + 3 * problem.domain.radius * ways / np.abs(ways).max(axis=1, keepdims=True)
    for _ in range(30):
        middle = (inside + outside) / 2
        passes = (certificate.bound(middle) > 0)[:, None]
        inside, outside = np.where(passes, middle, inside), np.where(passes, outside, middle)
    return inside[~np.logical_or(*problem.task.outcome(inside, 0))]
