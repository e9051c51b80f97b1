import copy
import pickle
import subprocess
import sys
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

import safe_envs
from safe_envs import Box, Gaussian, InputError, Polytope, Problem, SampleTable, System, Task

NAMES = ["Drone", "DroneSpring", "Room", "Building", "Anaesthesia", "Parking", "Custom"]
CUSTOM = Problem(
    System([[[0.5]], [[1.0]]], [[1, 2]], Polytope([[0, 0], [1, 0], [0, 1]])),
    SampleTable([-0.1, 0.1]),
    Task(4, Box([-5], [5]), Box([-1], [1])),
)


def make(name, **arguments):
    if name == "Custom":
        arguments.setdefault("problem", CUSTOM)
    return gym.make(f"safe_envs/{name}-v0", **arguments)


def quiet_drone(**arguments):
    problem = replace(safe_envs.load("drone"), noise=Gaussian(np.zeros((2, 2))))
    return make("Custom", problem=problem, **arguments)


@pytest.mark.parametrize("name", NAMES)
def test_both_libraries_accept_every_env(name):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(name).unwrapped, skip_render_check=True)
        checker.check_env(make(name))


def test_a_flight_worked_by_hand():
    env = quiet_drone()
    observation, info = env.reset(options={"state": [2, 0], "parameters": {"mass": 1.25}})
    assert_allclose(observation, [0, 0, 1])
    observation, reward, terminated, truncated, info = env.step(np.float32([1]))
    assert_allclose(env.unwrapped.state, [4, 4])
    assert_allclose(observation, [1 / 6, 0.4, 11 / 12], rtol=1e-6)
    assert (reward, terminated, truncated) == (pytest.approx(-0.5 / 12), False, False)
    assert (info["input"].tolist(), info["cost"], "is_success" in info) == ([5], 0, False)
    _, reward, terminated, _, info = env.step(np.float32([0]))
    assert_allclose(info["state"], [8, 3.68])
    assert (reward, terminated, info["is_success"]) == (1, True, True)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.float32([0]))


def test_the_deadline_terminates_as_a_failure():
    env = quiet_drone()
    env.reset(options={"state": [0, 0]})
    steps = [env.step(np.float32([0])) for _ in range(12)]
    assert [step[2] for step in steps] == [False] * 11 + [True]
    _, reward, _, truncated, info = steps[-1]
    assert (reward, truncated, info["cost"], info["is_success"]) == (-1, False, 1, False)


@pytest.mark.parametrize(("state", "success"), [([9, 0], True), ([0, 11], False)])
def test_a_decided_start_ends_without_moving(state, success):
    env = make("Drone")
    env.reset(options={"state": state})
    _, _, terminated, _, info = env.step(np.float32([-1]))
    assert (terminated, info["is_success"], info["state"].tolist()) == (True, success, state)


def test_actions_become_the_nearest_admissible_input():
    env = make("Custom")
    env.reset(seed=0)
    assert_allclose(env.step(np.float32([1, 1]))[4]["input"], [0.5, 0.5])
    assert_allclose(env.step(np.float32([-7, 0]))[4]["input"], [0, 0.5])


@pytest.mark.parametrize("action", [[np.nan], [np.inf], [0, 0], "up"])
def test_a_bad_action_is_refused_and_moves_nothing(action):
    env = make("Drone").unwrapped
    before = env.reset(seed=0)[1]["state"]
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert (env.state == before).all()


def test_each_reset_draws_the_parameter_uniformly_or_from_the_corners():
    def masses(env):
        env.reset(seed=0)
        return [env.reset() and env.unwrapped.parameters["mass"] for _ in range(600)]

    quartiles = np.quantile(masses(make("Drone")), [0, 0.25, 0.5, 0.75, 1])
    assert_allclose(quartiles, np.linspace(0.75, 1.25, 5), atol=0.03)
    assert set(masses(make("Drone", sampling="corners"))) == {0.75, 1.25}
    assert set(masses(make("Drone", parameters={"mass": 0.9}))) == {0.9}


def test_pins_outside_the_certified_range_apply_and_are_flagged():
    env = quiet_drone()
    assert not env.reset(options={"state": [0, 0], "parameters": {"mass": 0.5}})[1]["in_range"]
    assert_allclose(env.step(np.float32([0.2]))[4]["state"], [1, 2])
    assert not env.reset(options={"state": [0, 0], "disturbance": [0, 1]})[1]["in_range"]
    assert_allclose(env.step(np.float32([0]))[4]["state"], [0, 1])
    assert env.reset()[1]["in_range"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Drone", {"stat": [0, 0]}, "did you mean 'state'"),
        ("Drone", {"state": [0]}, "shape"),
        ("Drone", {"parameters": {"mas": 1}}, "did you mean 'mass'"),
        ("Drone", {"parameters": {"mass": 0}}, "cannot be 0"),
        ("Custom", {"parameters": {"vertex": 2}}, "below 2"),
        ("Custom", {"parameters": {"weights": [0.5, 0.6]}}, "add up to 1"),
    ],
)
def test_bad_pins_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        make(name).reset(options=options)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_as_the_original_does(duplicate):
    env = make("Anaesthesia").unwrapped
    env.reset(seed=1)
    twin = duplicate(env)
    assert (env.step([0.3])[0] == twin.step([0.3])[0]).all()
    assert (env.reset()[0] == twin.reset()[0]).all()


def test_twenty_rooms_run_without_listing_their_million_vertices():
    env = make("Building", rooms=20)
    env.reset(seed=0)
    assert env.step(np.zeros(20, dtype=np.float32))[0].shape == (41,)
    system = env.unwrapped.problem.system
    assert system.vertex_count == 2**20
    with pytest.raises(InputError, match="1,048,576, past the limit"):
        _ = system.vertices


def test_importing_and_stepping_load_nothing_heavy():
    code = (
        "import sys, gymnasium as gym\n"
        "env = gym.make('safe_envs:safe_envs/Drone-v0'); env.reset(); env.step([0.0])\n"
        "heavy = {'numba', 'matplotlib', 'torch', 'cvxpy', 'scipy.stats', 'shield', 'agents'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_an_action_that_no_float_can_hold_is_bad_input():
    single, many = gym.make("safe_envs/Drone-v0").unwrapped, gym.make_vec("safe_envs/Drone-v0", 2)
    for env, action in ((single, 10**400), (many, [[-(10**5000)], [0]])):
        env.reset(seed=0)
        with pytest.raises(InputError, match="too large"):
            env.step(action)
