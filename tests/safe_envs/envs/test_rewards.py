from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents.training.run import training_difference
from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from safe_envs.files.problem_record import load_problem, save_problem, version_of
from safe_envs.model.matching import difference


def walker(**task):
    """Moves by its input, within [0, 4], for five steps."""
    task = Task(5, Box([0], [4]), Box([1], [1]), **task)
    system = System([[1]], [[1]], Box([-1], [1]))
    return Problem(system, Gaussian([[0]]), task, cost="none", reference=Box([4], [np.inf]))


def rewards_of(problem, actions, **options):
    env = gym.make("safe_envs/Custom-v0", problem=problem, **options)
    env.reset(seed=0)
    return [env.step(np.float32([action]))[1] for action in actions]


def test_the_reference_pays_as_worked_by_hand():
    assert rewards_of(walker(), [0, 1, 1, 1, 0]) == [2 / 16, 2 / 4, 2 * 9 / 16, 2, 2 + 1]
    assert rewards_of(walker(), [-1, -1]) == [0, -1]
    # Success collects the three steps that are left.
    assert rewards_of(walker(goal=Box([3], [4])), [1, 1]) == [2 / 4, 2 * 9 / 16 + 3 * 2 + 1]


def test_the_reference_is_stored_and_matters_to_agents_but_not_to_proofs(tmp_path):
    problem, plain = walker(), replace(walker(), reference=None)
    save_problem(problem, tmp_path / "stored")
    assert training_difference(problem, load_problem(tmp_path / "stored")) is None
    assert training_difference(problem, plain) == "cost"
    assert difference(problem, plain) is None
    assert (version_of(plain), version_of(problem)) == (1, 2)


def test_a_function_replaces_all_but_the_outcome_and_cannot_move_the_plant():
    def reward(states, inputs, successors):
        successors *= 100
        return states[:, 0] + 10 * inputs[:, 0] + successors[:, 0]

    assert rewards_of(walker(), [-1, -1], reward=reward) == [1 - 10, -10 - 100 - 1]
    envs = gym.make_vec("safe_envs/Custom-v0", 2, problem=walker(), reward=reward)
    envs.reset(seed=0)
    paid = [envs.step(np.float32([[-1], [0]]))[1].tolist() for _ in range(3)]
    assert paid == [[-9, 101], [-111, 101], [0, 101]]


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (3, "must be a function"),
        (lambda *_: 1.0, r"shape \(\), expected \(1,\)"),
        (lambda *_: [np.nan], "the reward contains NaN"),
    ],
)
def test_a_bad_reward_is_named(reward, message):
    with pytest.raises(InputError, match=message):
        rewards_of(walker(), [0], reward=reward)
