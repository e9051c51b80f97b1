import gymnasium as gym
import numpy as np
import pytest

import shield
from safe_envs import Box, Problem, System, Task
from tests import plants

HORIZON, ROWS, EPISODES = 10, 400, 10


def alarm_share(certificate, draw, rate):
    """Of episodes on `x' = noise`, where no uncertainty hides anything from the monitor."""
    guard, rng, alarms = (
        shield.Shield(certificate, 0, false_alarm_rate=rate),
        np.random.default_rng(1),
        0,
    )
    for _ in range(EPISODES):
        states = np.zeros((ROWS, 2))
        guard.reset(states)
        for _ in range(HORIZON):
            guard.filter(states, np.zeros((ROWS, 1)))
            states = draw(rng, ROWS)
        guard.observe(states)
        alarms += guard.alarm.sum()
    return alarms / (ROWS * EPISODES)


def pure_noise(shape):
    system = System(np.zeros((2, 2)), np.zeros((2, 1)), Box([0], [0]))
    task = Task(HORIZON, safe=Box([-1e3] * 2, [1e3] * 2), initial=Box([0, 0], [0, 0]))
    problem = Problem(system, plants.noise(shape, 1.0, 2), task)
    return shield.certify(problem, cells=4, samples=10_000)


@pytest.mark.filterwarnings("ignore:the plant's transitions")
@pytest.mark.parametrize("shape", plants.SHAPES)
def test_false_alarms_keep_to_their_rate_and_stronger_noise_is_noticed(shape):
    certificate = pure_noise(shape)
    draw = certificate.problem.noise.sample
    assert alarm_share(certificate, draw, 0.05) <= 0.05
    assert alarm_share(certificate, lambda rng, count: 3 * draw(rng, count), 0.05) > 0.6


@pytest.mark.filterwarnings("ignore:the plant's transitions")
def test_the_rate_is_not_met_merely_by_never_firing():
    certificate = pure_noise("gaussian")
    assert 0.005 < alarm_share(certificate, certificate.problem.noise.sample, 0.2) <= 0.2


def test_a_drone_of_half_the_least_mass_is_flagged(certified):
    env = shield.ShieldWrapper(gym.make("safe_envs/Drone-v0"), certified("drone"))
    assert not env.reset(seed=0, options={"parameters": {"mass": 0.375}})[1]["shield"]["alarm"]
    with pytest.warns(shield.GuaranteeWarning, match="promise does not hold"):
        own = env.step([0.3])[4]["shield"]
    assert (own["alarm"], own["valid"]) == (True, False)
    assert env.step([0.0])[4]["shield"]["alarm"], "the flag lasts to the end of the episode"
    assert env.reset(seed=0)[1]["shield"]["valid"]


@pytest.mark.parametrize("name", ["drone", "room", "building", "anaesthesia"])
def test_the_corners_of_the_range_raise_no_alarm(certified, name):
    certificate = certified(name)
    envs = gym.make_vec("safe_envs/Custom-v0", 200, problem=name, sampling="corners")
    envs = shield.VectorShieldWrapper(envs, certificate, false_alarm_rate=1e-4)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(45):
        assert not envs.step(envs.action_space.sample())[4]["shield"]["alarm"].any()


def test_a_control_loop_that_only_calls_filter_is_watched(certified):
    guard = shield.Shield(certified("room"))
    guard.reset([21.0, 42.0])
    guard.filter([21.0, 42.0], [22.0])
    with pytest.warns(shield.GuaranteeWarning, match="do not fit"):
        guard.filter([21.0, 44.0], [22.0])
    assert guard.alarm


def test_the_float32_cast_of_a_small_input_raises_no_alarm():
    system = System([[0.9]], [[1.0]], Box([0], [100]), offset=[-0.3])
    task = Task(10, safe=Box([-1], [1]), initial=Box([-0.1], [0.1]))
    problem = Problem(system, plants.noise("gaussian", 0, 1), task)
    envs = gym.make_vec("safe_envs/Custom-v0", 300, problem=problem)
    envs, rng = shield.VectorShieldWrapper(envs, shield.certify(problem)), np.random.default_rng(0)
    envs.reset(seed=0)
    for _ in range(10):
        assert not envs.step(rng.uniform(-1.5, 0, (300, 1)))[4]["shield"]["alarm"].any()
