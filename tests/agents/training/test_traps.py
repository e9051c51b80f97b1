"""Mistakes that are easy to make between an env, a shield and a learning library."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

import shield
from agents.training import DiscreteActions, NativeVecEnv, VectorDiscreteActions
from safe_envs import Box, Task
from tests.agents.short_runs import ledge_certificate, plain_vector, single, vector, walk

START = Box([0], [0])
# Full thrust is at 3 after the third and last step.
LAST_STEP = {
    "reaches the goal": (Task(3, Box([-5], [5]), START, [Box([2.5], [5])]), True),
    "misses the goal": (Task(3, Box([-5], [5]), START, [Box([3.5], [5])]), False),
    "stays safe": (Task(3, Box([-5], [5]), START), True),
    "leaves the safe set": (Task(3, Box([-5], [2.5]), START), False),
}


def last_step_envs(task, native, shielded):
    problem = walk(task, 0.9, 1.0)  # Too little choice for a shield to change the outcome.
    if shielded:
        certificate = shield.certify(problem, method="setvalued", samples=2000)
        if native:
            return NativeVecEnv(vector(certificate, 2, probability=0.0))
        return DummyVecEnv([lambda: single(certificate, 0.0)] * 2)
    if native:
        return NativeVecEnv(plain_vector(problem, 2))
    return DummyVecEnv([lambda: gym.make("safe_envs/Custom-v0", problem=problem)] * 2)


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
@pytest.mark.parametrize("shielded", [False, True])
@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize("case", LAST_STEP)
def test_the_last_step_counts_once_and_is_not_bootstrapped(case, native, shielded):
    task, succeeds = LAST_STEP[case]
    envs = VecMonitor(last_step_envs(task, native, shielded))
    model = PPO("MlpPolicy", envs, n_steps=6, batch_size=12, n_epochs=1, gamma=1.0, gae_lambda=1.0)
    with torch.no_grad():
        model.policy.action_net.bias.fill_(50)
        model.policy.value_net.bias.fill_(100)  # Any bootstrapping would show in the returns.
    model.set_logger(Logger(None, []))
    model.learn(12)
    reward = 1.0 if succeeds else -1.0
    assert model.rollout_buffer.rewards.T.tolist() == [[0, 0, reward] * 2] * 2
    assert model.rollout_buffer.returns.ravel() == pytest.approx([reward] * 12, abs=1e-3)
    assert list(model.ep_success_buffer) == [succeeds] * 4


@pytest.mark.parametrize("native", [False, True])
def test_a_replay_buffer_takes_the_deadline_for_an_end_and_keeps_the_last_observation(native):
    envs = last_step_envs(LAST_STEP["stays safe"][0], native, shielded=False)
    model = SAC("MlpPolicy", envs, buffer_size=12, policy_kwargs={"net_arch": [4]})
    model.set_logger(Logger(None, []))
    buffer = model.learn(12).replay_buffer
    assert buffer.dones.T.tolist() == [[0, 0, 1] * 2] * 2
    assert not buffer.timeouts.any()
    assert buffer.next_observations[:, 0, -1] == pytest.approx([2 / 3, 1 / 3, 0] * 2)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_ignored_action_of_a_next_step_reset_moves_neither_clock_nor_slack(discrete):
    certificate = ledge_certificate()
    guarded = vector(certificate, 3, "NextStep")
    envs = VectorDiscreteActions(guarded, [0.0, 1.0]) if discrete else guarded
    calm, wild = (np.full(3, a) if discrete else np.full((3, 1), a, np.float32) for a in (0, 1))
    envs.reset(seed=0)
    for _ in range(6):
        ended = envs.step(calm)[2]
    assert ended.all()
    if discrete:
        assert envs.action_masks().any(axis=1).all()
        wild[0] = 2  # The certified action, past the horizon.
    _, rewards, ended, _, info = envs.step(wild)
    assert not (rewards.any())
    assert not (ended.any())
    assert not (info["shield"]["intervened"].any())
    assert guarded.shield.step.tolist() == [0, 0, 0]
    assert guarded.shield.slack == pytest.approx(certificate.bound(envs.unwrapped.state) - 0.9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_callers_action_array_is_unchanged(dtype):
    certificate, pins = ledge_certificate(), {"state": [0.5]}
    env, envs = single(certificate), vector(certificate, 2)
    native = NativeVecEnv(vector(certificate, 2))
    env.reset(seed=0, options=pins)
    envs.reset(seed=0, options=pins)
    native.set_options(pins)
    native.reset()
    actions = np.ones((2, 1), dtype)
    assert env.step(actions[0])[4]["shield"]["intervened"]
    assert envs.step(actions)[4]["shield"]["intervened"].all()
    assert all(info["shield"]["intervened"] for info in native.step(actions)[3])
    assert (actions == 1).all()


@pytest.mark.parametrize("method", ["setvalued", "tube"])
def test_the_last_allowed_input_is_still_safe_after_its_float32_cast(method):
    problem = walk(Task(1, Box([-1], [1]), Box([-0.5], [0.5])), -2.1, 3.3)
    certificate = shield.certify(problem, method=method, samples="exact")
    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 1))
    guard = shield.Shield(certificate, 0.95)
    guard.reset(starts)
    allowed, refused = -starts, 2 - starts
    for _ in range(60):
        middle = (allowed + refused) / 2
        passes = guard.margins(starts, middle[:, None]) >= 0
        allowed, refused = np.where(passes, middle, allowed), np.where(passes, refused, middle)

    def successes(inputs):
        envs = plain_vector(problem, 200, "NextStep")
        envs.reset(seed=0, options={"state": starts})
        return envs.step(problem.actions_from(inputs))[4]["is_success"].sum()

    assert np.abs(starts + allowed - 1).max() < 1e-2
    assert successes(allowed) == 200
    assert successes(1 - 1e-12 - starts) < 150  # Safe in float64, but not once it is cast.


def test_the_input_that_an_env_applies_is_one_that_the_shield_allows():
    certificate = ledge_certificate()
    envs = vector(certificate, 64, "Disabled", probability=0.5)
    envs.reset(seed=0)
    rng, corrected = np.random.default_rng(0), 0
    for _ in range(60):
        before, states = copy.deepcopy(envs.shield), envs.unwrapped.state
        _, _, ended, _, info = envs.step(rng.uniform(-1, 1, (64, 1)).astype(np.float32))
        assert (before.margins(states, info["input"][:, None]) >= 0).all()
        corrected += info["shield"]["intervened"].sum()
        if ended.any():
            envs.reset(options={"reset_mask": ended})
    assert corrected > 500


def test_parameters_can_be_pinned_through_a_vector_env():
    certificate, gains = ledge_certificate(), [0.9, 1.0, 1.1]
    native = NativeVecEnv(vector(certificate, 3))
    native.set_options({"parameters": {"gain": gains}})
    dummy = DummyVecEnv([lambda: single(certificate)] * 3)
    dummy.set_options([{"parameters": {"gain": gain}} for gain in gains])
    for envs in (native, dummy):
        envs.reset()
        assert [each["gain"] for each in envs.get_attr("parameters")] == gains
    ends = sum(native.step(np.zeros((3, 1), np.float32))[2] for _ in range(13))
    assert ends.min() >= 2
    assert [each["gain"] for each in native.get_attr("parameters")] == gains


def rollout(env, actions):
    steps = [env.step(action) for action in actions]
    return [(step[0].tolist(), step[1], step[4]["shield"]) for step in steps]


COPIES = {"pickle": lambda env: pickle.loads(pickle.dumps(env)), "deepcopy": copy.deepcopy}


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("how", [*COPIES, "spec"])
def test_a_shielded_env_survives_copying(how, discrete):
    env = single(ledge_certificate(), penalty=0.5, observe_slack=True)
    env = DiscreteActions(env, 5) if discrete else env
    push = 4 if discrete else np.ones(1, np.float32)
    env.reset(seed=3)
    env.step(push)
    if how == "spec":
        twin = gym.make(env.spec)
        twin.reset(seed=3)
        twin.step(push)
    else:
        twin = COPIES[how](env)
    expected = rollout(env, [push] * 3)
    assert rollout(twin, [push] * 3) == expected
    assert all(step[2]["intervened"] and step[2]["penalty"] > 0 for step in expected)
