from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

import shield
from safe_envs import Box, Choices, Gaussian, InputError, Problem, System, Task
from tests import facts, plants


def switched(hold_from=None):
    system = System([[[0.9]], [[1.0]]], [[1.0]], Choices([0.3, -0.3, 0.0, 0.9]))
    goal = [] if hold_from is None else [Box([0.2], [0.95])]
    task = Task(10, Box([-1], [1]), Box([-0.6], [-0.4]), goal, hold_from=hold_from)
    return Problem(system, Gaussian([[0.11**2]]), task, cells=[100])


@pytest.mark.parametrize("hold_from", [None, 3, 10])
def test_the_facts_hold_and_the_file_verifies(hold_from, tmp_path):
    shield.certify(switched(hold_from), samples="exact").save(tmp_path / "c.npz")
    certificate = shield.load(tmp_path / "c.npz")
    assert certificate.summary()["start_bound"] > 0.7
    assert shield.verify.check(certificate) == []
    facts.check_values_and_controls(certificate)
    assert facts.q_excess(certificate, count=10) <= 0
    assert facts.keeps_promise(*facts.hostile_rate(certificate, 0.7))


def test_a_held_goal_costs_its_chance_at_every_held_step():
    task = Task(6, Box([-9], [9]), Box([0], [0]), [Box([-1], [1])], hold_from=3)
    problem = Problem(System([[0]], [[1]], Choices([0.0, 2.0])), Gaussian([[0.25]]), task)
    certificate = shield.certify(problem, samples="exact")
    exact = (2 * norm.cdf(2) - 1) ** 4
    assert exact - 0.03 < certificate.bound([5.0]) <= exact
    # The same table is no proof for a goal that is held one step sooner.
    sooner = replace(problem, task=replace(task, hold_from=2))
    forged = replace(certificate, problem=sooner, proof=replace(certificate.proof, problem=sooner))
    assert "must be held" in shield.verify.check(forged)[0]


def test_shielded_envs_apply_only_choices():
    problem = switched()
    certificate, rng = shield.certify(problem, samples="exact"), np.random.default_rng(0)
    env = shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=problem), certificate)
    envs = shield.VectorShieldWrapper(
        gym.make_vec("safe_envs/Custom-v0", 50, problem=problem), certificate
    )
    env.reset(seed=0, options={"state": [0.5]})
    assert env.allowed([0, 1, 2, 3]).tolist() == [False, True, True, False]
    assert env.certified_action() in env.action_space
    info = env.step(3)[4]
    assert (info["input"][0], info["shield"]["intervened"]) == (0.0, True)
    envs.reset(seed=0)
    for _ in range(10):
        actions = rng.integers(4, size=50)
        info = envs.step(actions)[4]
        changed = info["input"][:, 0] != problem.system.inputs.points[actions, 0]
        assert (changed == info["shield"]["intervened"])[info["_input"]].all()
    assert info["is_success"].sum() >= 45


@pytest.mark.parametrize("method", ["tube", "interval"])
def test_other_methods_say_why_they_refuse(method):
    with pytest.raises(InputError, match=r"Choices; try the method .*setvalued"):
        shield.certify(switched(), method=method)
    with pytest.raises(InputError, match=r"goal.*; try the method .*setvalued"):
        shield.certify(replace(plants.ledge(), task=switched(3).task), method=method)
