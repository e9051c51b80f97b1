import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import safe_envs
from safe_envs import Box, Choices, InputError, System
from safe_envs.files.problem_record import load_problem, save_problem
from safe_envs.model.matching import difference
from tests import plants

FILE = """
[system]
A = [[1.0]]
B = [[1.0]]
inputs = { choices = [0.5, -0.25, 0] }
[noise]
covariance = [[0]]
[task]
horizon = 4
hold_from = 2
safe = { low = [-2], high = [2] }
initial = { low = [0], high = [0] }
goal = [{ low = [0.4], high = [1] }]
"""


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "steps.toml").write_text(FILE)
    return safe_envs.load(tmp_path / "steps.toml")


def test_the_nearest_choice_is_found_on_scaled_axes():
    choices = Choices([[0, 0], [100, 1], [40, 1]])
    assert choices.index(np.array([[25.0, 0.1], [10, 0.9], [1e300, 1e300]])).tolist() == [0, 2, 1]
    assert choices.contains(np.array([[40.0, 1], [40, 0]])).tolist() == [True, False]


@pytest.mark.parametrize("points", [[], [0.0, -0.0], [[[1]]], [np.nan], "ab", range(1025)])
def test_bad_choices_are_refused(points):
    with pytest.raises(InputError, match="choices"):
        Choices(points)


@pytest.mark.parametrize(
    ("actions", "success"), [([0, 0, 2, 1], True), ([0, 1], False), ([0, 0, 2, 0], False)]
)
def test_actions_index_the_choices_and_the_goal_must_be_held(problem, actions, success):
    env = gym.make("safe_envs/Custom-v0", problem=problem)
    assert env.action_space == gym.spaces.Discrete(3)
    env.reset(seed=0)
    steps = [env.step(action) for action in actions]
    assert [step[4]["input"][0] for step in steps] == [[0.5, -0.25, 0][a] for a in actions]
    assert [step[2] for step in steps] == [False] * (len(actions) - 1) + [True]
    assert steps[-1][4]["is_success"] is success


@pytest.mark.parametrize("action", [3, -1, 0.5])
def test_an_action_that_is_no_index_is_refused(problem, action):
    env = gym.make("safe_envs/Custom-v0", problem=problem).unwrapped
    check_env(env, skip_render_check=True)
    env.reset()
    with pytest.raises(InputError, match="whole number from 0 to 2"):
        env.step(action)


def test_both_are_stored_and_matched(problem, tmp_path):
    save_problem(problem, tmp_path / "p.npz")
    assert difference(load_problem(tmp_path / "p.npz"), problem) is None
    task = dataclasses.replace(problem.task, hold_from=3)
    assert difference(dataclasses.replace(problem, task=task), problem) == "hold_from"
    hull = System([[1]], [[1]], safe_envs.Polytope([[0.5], [-0.25], [0]]))
    assert difference(dataclasses.replace(problem, system=hull), problem) == "inputs"


@pytest.mark.parametrize(
    ("goal", "first"), [([], 1), ([Box([0], [1])], 21), ([Box([0], [1])], 1.0)]
)
def test_a_bad_hold_is_refused(goal, first):
    with pytest.raises(InputError, match="hold_from"):
        dataclasses.replace(plants.ledge().task, goal=goal, hold_from=first)
