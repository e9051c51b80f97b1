"""Sets given by inequalities, and obstacles that are polytopes, under every method."""

import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import agents
import safe_envs
import shield
from safe_envs import Box, Gaussian, InputError, Polytope, Problem, System, Task
from safe_envs.benchmarks.catalogue import BUILT_IN
from safe_envs.files.problem_record import version_of
from safe_envs.model.matching import difference
from shield.certification.jumps import jump_warning

FILE = """
[system]
A = [[0.8, 0], [0, 0.8]]
B = [[1, 0], [0, 1]]
inputs = { H = [[1e-3, 1e-3], [-1e3, -1e3]], h = [1.5e-3, 1.5e3], low = [-1, -1], high = [1, 1] }
disturbance = { H = [[1, 1], [-1, 0], [0, -1]], h = [0.02, 0.01, 0.01] }
[noise]
covariance = [[1e-4, 0], [0, 1e-4]]
[task]
horizon = 6
safe = { H = [[2, 2]], h = [8], low = [-4, -4], high = [4, 4] }
initial = { low = [-0.5, -0.5], high = [0.5, 0.5] }
"""
OBSTACLES = """
obstacles = [{ H = [[-1, 1]], h = [-3] }, { vertices = [[-9, -4], [-9, 9], [4, 9]] }]
"""


def problem_in(tmp_path, text):
    (tmp_path / "plant.toml").write_text(text)
    return safe_envs.load(tmp_path / "plant.toml")


@pytest.mark.parametrize(
    ("method", "obstacles"),
    [("tube", ""), ("setvalued", OBSTACLES), ("interval", OBSTACLES), ("funnel", OBSTACLES)],
    ids=lambda each: each.split("\n")[0],
)
def test_each_method_certifies_stores_and_keeps_them(tmp_path, method, obstacles):
    problem = problem_in(tmp_path, FILE + obstacles)
    options = {"cells": 24, "samples": 4000} if method in ("setvalued", "interval") else {}
    shield.certify(problem, method=method, **options).save(tmp_path / "stored")
    certificate = shield.load(tmp_path / "stored")
    assert version_of(problem) == 2
    assert difference(problem, certificate.problem) is None
    assert shield.verify.check(certificate) == []
    assert certificate.summary()["start_bound"] > 0.9
    unsafe = [[2.1, 2.1], *([[1.6, -1.6], [-2.6, 2.6]] if obstacles else [])]
    assert not certificate.bound(np.array(unsafe)).any()

    def outwards(states, steps, guard):
        return np.tile([1.0, -1.0] if obstacles else [0.75, 0.75], (len(states), 1))

    options = {"episodes": 100, "probability": 0.9, "pins": {"state": [0.5, -0.5]}}
    assert agents.simulate(problem, outwards, certificate=certificate, **options).rate >= 0.85
    assert agents.simulate(problem, outwards, **options).rate == 0


def test_verify_notices_an_obstacle_that_the_proof_ignored(tmp_path):
    problem = problem_in(tmp_path, FILE + OBSTACLES)
    for kept in problem.task.obstacles:
        fewer = replace(problem, task=replace(problem.task, obstacles=[kept]))
        assert difference(problem, fewer) == "obstacles"
        certificate = shield.certify(fewer, method="setvalued", cells=24, samples="exact")
        object.__setattr__(fewer, "task", problem.task)
        assert shield.verify.check(certificate)


def test_an_unbounded_safe_set_is_drawn_and_refused_only_where_vertices_are_needed(tmp_path):
    text = FILE.replace(", low = [-4, -4], high = [4, 4]", "") + OBSTACLES
    problem = problem_in(tmp_path, text + "[grid]\nlow = [-4, -4]\nhigh = [4, 4]")
    certificate = shield.certify(problem, method="setvalued", cells=24, samples="exact")
    assert certificate.summary()["start_bound"] > 0.99
    assert shield.verify.check(certificate) == []
    env = gym.make("safe_envs/Custom-v0", problem=problem, render_mode="rgb_array")
    env.reset(seed=0)
    red = (env.render() == (0xE0, 0x8F, 0x8F)).all(axis=-1)
    assert red[:120, :200].any()
    assert red[300:, 480:].any()
    assert not red[220:260, 300:360].any()
    with pytest.raises(InputError, match="vertices of the safe set, which is an unbounded"):
        shield.certify(replace(problem, task=replace(problem.task, obstacles=())), method="tube")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("h = [8]", "h = [-17]", "task.safe: the polytope is empty"),
        (", h = [8]", "", "task.safe.h is missing"),
        ("[[2, 2]]", "[[2, 2, 2]]", r"task.safe.H has shape \(1, 3\)"),
        ("[[1, 1], [-1, 0],", "[[-1, 1], [-1, 0],", "disturbance must be bounded"),
    ],
)
def test_a_file_names_the_set_that_is_wrong(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        problem_in(tmp_path, FILE.replace(old, new))


def glider(obstacle):
    """Moves up to 1 a step along its first axis, and up to 0.5 along its second."""
    A = np.eye(3)
    A[0, 2] = 0.5
    system = System(A, [[0, 0], [0.5, 0], [0, 1]], Box([-1, -1], [1, 1]))
    task = Task(2, Box([-9, -9, -2], [9, 9, 2]), Box([-8, -8, 0], [-7, -7, 0]), (), [obstacle])
    return Problem(system, Gaussian(1e-6 * np.eye(3)), task)


@pytest.mark.parametrize(
    ("wall", "longest"),
    [
        (lambda width: Box([0, -3, -np.inf], [width, 3, np.inf]), 1),
        (lambda width: Box([0, -3, -2], [width, 3, 2]), 1),
        (lambda width: Polytope.from_inequalities([[1, 1, 0], [-1, -1, 0]], [width, 0]), 1.5),
    ],
)
def test_a_wall_is_jumped_just_when_it_is_thinner_than_the_longest_step(wall, longest):
    assert "obstacles[0]" in jump_warning(glider(wall(0.97 * longest)))
    assert jump_warning(glider(wall(1.03 * longest))) is None


def test_certify_warns_of_a_jump_once_and_of_no_built_in_that_cannot_jump():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shield.certify(glider(Box([0, -3, -2], [0.1, 3, 2])), cells=6, samples="exact")
    assert [each.category for each in caught if "jump" in str(each.message)] == [
        shield.GuaranteeWarning
    ]
    # Its walls are 2 thick, and its steps up to 3 long.
    assert [name for name in BUILT_IN if jump_warning(safe_envs.load(name))] == ["dubins"]
