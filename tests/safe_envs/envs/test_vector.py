import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from safe_envs import InputError
from safe_envs.envs.vector import PlantVectorEnv
from tests.safe_envs.envs.test_env import NAMES, make

# The first env reaches the goal in one step, and the second stays still.
STARTS = {"state": [[7, 5], [0, 0]]}
STILL = np.zeros((2, 1), dtype=np.float32)


def drones(mode):
    envs = gym.make_vec("safe_envs/Drone-v0", 2, autoreset_mode=mode)
    assert envs.metadata["autoreset_mode"] is mode
    return envs, envs.reset(seed=0, options=STARTS)[0]


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_runs_the_episodes_that_one_env_would(name):
    env = make(name)
    arguments = {"problem": env.unwrapped.problem} if name == "Custom" else {}
    envs = gym.make_vec(f"safe_envs/{name}-v0", 3, **arguments)
    assert isinstance(envs, PlantVectorEnv)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(env.unwrapped.problem.task.horizon)]
    starts = envs.reset(seed=5)[0]
    steps = [envs.step(action) for action in actions]
    assert all(step[0] in envs.observation_space for step in steps)
    for row in range(3):
        assert (env.reset(seed=None if row else 5)[0] == starts[row]).all()
        for action, (observations, rewards, ended, _, info) in zip(actions, steps, strict=True):
            observation, reward, terminated, _, own = env.step(action[row])
            assert (observation == observations[row]).all()
            assert (reward, terminated) == (pytest.approx(rewards[row]), ended[row])
            if terminated:
                assert own["is_success"] == info["is_success"][row]
                break


def test_next_step_mode_ignores_the_action_of_the_resetting_step():
    envs, starts = drones(AutoresetMode.NEXT_STEP)
    _, rewards, ended, _, info = envs.step(STILL)
    assert (rewards.tolist(), ended.tolist()) == ([1, 0], [True, False])
    assert info["_is_success"].tolist() == [True, False]
    observations, rewards, ended, _, info = envs.step(np.float32([[np.nan], [0]]))
    assert (observations[0] == starts[0]).all()
    assert observations[1, -1] == pytest.approx(10 / 12)
    assert (rewards[0], ended[0], info["_input"].tolist()) == (0, False, [False, True])


def test_same_step_mode_keeps_the_last_observation_in_the_info():
    envs, starts = drones(AutoresetMode.SAME_STEP)
    observations, rewards, ended, _, info = envs.step(STILL)
    assert (observations[0] == starts[0]).all()
    assert (rewards[0], ended.tolist()) == (1, [True, False])
    assert info["final_obs"][0][0] == pytest.approx(10 / 12, abs=1e-3)
    assert info["final_obs"][1] is None
    assert info["final_info"]["is_success"][0]
    assert info["final_info"]["state"][0, 0] == pytest.approx(12, abs=0.01)
    assert info["state"][0].tolist() == [7, 5]


def test_disabled_mode_waits_for_a_masked_reset():
    envs, starts = drones(AutoresetMode.DISABLED)
    moved, _, ended, _, _ = envs.step(STILL)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(STILL)
    observations, _ = envs.reset(options={"reset_mask": ended})
    assert (observations == [starts[0], moved[1]]).all()
    assert envs.step(STILL)[2].tolist() == [True, False]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_gymnasiums_statistics_wrapper_counts_whole_episodes(mode):
    envs = gym.wrappers.vector.RecordEpisodeStatistics(
        gym.make_vec("safe_envs/Drone-v0", 2, autoreset_mode=mode)
    )
    envs.reset(seed=0, options={"state": [0, 0]})
    for _ in range(26):
        envs.step(STILL)
    assert list(envs.length_queue) == [12] * 4
    assert list(envs.return_queue) == [-1] * 4


def test_each_env_may_have_its_own_pin():
    envs = gym.make_vec("safe_envs/Drone-v0", 2)
    _, info = envs.reset(options={"parameters": {"mass": [0.5, 1.0]}})
    assert info["in_range"].tolist() == [False, True]
    assert envs.parameters["mass"].tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_envs": 0}, "at least 1"),
        ({"num_envs": 10**12}, "GB, past the limit"),
        ({"autoreset_mode": "nextstep"}, "did you mean 'NextStep'"),
        ({"sampling": "corner"}, "did you mean 'corners'"),
        ({"problem": None}, "needs problem="),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        PlantVectorEnv(**{"problem": "drone", **arguments})
