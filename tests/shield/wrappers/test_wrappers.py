from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_checker import check_env as check_for_training

import safe_envs
import shield
from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from safe_envs.benchmarks.catalogue import BUILT_IN, env_id
from tests import facts, plants

KEYS = {"promise", "status", "slack", "intervened", "correction", "penalty", "alarm", "valid"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", BUILT_IN)
def test_both_checkers_pass_on_every_shielded_env(certified, name):
    bare = gym.make(env_id(name))
    cells = {"parking": 30, "dubins": 12, "following": 6, "segway": 4, "arm": 4}
    cheaper = {"cells": cells[name]} if name in cells else {}
    env = shield.ShieldWrapper(bare, certified(name, **cheaper))
    assert (env.observation_space, env.action_space) == (bare.observation_space, bare.action_space)
    check_env(env, skip_render_check=True)
    check_for_training(env)
    assert set(env.reset(seed=0)[1]["shield"]) == KEYS


@pytest.mark.parametrize("method", ["setvalued", "interval"])
@pytest.mark.parametrize("agent", ["random", "low", "high"])
@pytest.mark.filterwarnings("ignore:a start is certified")
def test_the_coupled_building_keeps_the_promise_of_its_rooms(certified, method, agent):
    certificate = certified("building", method=method)
    envs = gym.make_vec("safe_envs/Building-v0", 400, sampling="corners")
    envs = shield.VectorShieldWrapper(envs, certificate)
    promise = envs.reset(seed=0)[1]["shield"]["promise"].mean()
    envs.action_space.seed(0)
    failures = 0
    for _ in range(15):
        pinned = np.full((400, 5), -1.0 if agent == "low" else 1.0)
        info = envs.step(envs.action_space.sample() if agent == "random" else pinned)[4]
        failures += int(info["cost"].sum())
        assert info["shield"]["valid"].all()
    assert promise > (0.949 if method == "setvalued" else 0.2)
    assert facts.keeps_promise(400 - failures, 400, promise)


@pytest.mark.parametrize(
    ("arguments", "what"), [({"mass": (0.5, 1.25)}, "dynamics"), ({"friction": 0.05}, "dynamics")]
)
def test_a_certificate_for_another_problem_is_refused(certified, arguments, what):
    with pytest.raises(InputError, match=f"another problem.*{what}"):
        shield.ShieldWrapper(gym.make("safe_envs/Drone-v0", **arguments), certified("drone"))
    with pytest.raises(InputError, match=f"another problem.*{what}"):
        shield.VectorShieldWrapper(
            gym.make_vec("safe_envs/Drone-v0", 2, **arguments), certified("drone")
        )


def test_every_part_of_a_problem_is_compared():
    certificate = shield.certify(plants.ledge(), cells=20, samples="exact")
    for other, what in (
        (plants.ledge(horizon=21), "horizon"),
        (plants.ledge(scale=0.11), "noise"),
        (plants.ledge("skewed"), "noise"),
    ):
        with pytest.raises(InputError, match=what):
            shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=other), certificate)


def test_actions_rescaled_below_the_shield_are_refused(certified):
    env = gym.wrappers.RescaleAction(gym.make("safe_envs/Drone-v0"), np.float32(0), np.float32(1))
    with pytest.raises(InputError, match="outside the shield"):
        shield.ShieldWrapper(env, certified("drone"))


def test_nan_actions_fly_the_certified_controller(certified):
    certificate = certified("drone")
    env = shield.ShieldWrapper(gym.make("safe_envs/Drone-v0"), certificate, penalty=0.5)
    info, step, done = env.reset(seed=0)[1], 0, False
    while not done:
        control = certificate.control(info["state"], step)
        assert env.allowed([env.certified_action()]).all()
        _, reward, done, _, info = env.step(np.float32([np.nan]))
        assert info["input"] == pytest.approx(control, abs=1e-6)
        assert info["shield"]["intervened"]
        assert reward == pytest.approx(done - 0.5 - 0.5 / 12 * (control[0] / 5) ** 2, abs=1e-6)
        step += 1
    assert info["is_success"]
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])


def test_a_parameter_pinned_out_of_range_is_not_valid(certified):
    env = shield.ShieldWrapper(gym.make("safe_envs/Drone-v0"), certified("drone"))
    assert env.reset(options={"parameters": {"mass": 1.2}})[1]["shield"]["valid"]
    assert not env.reset(options={"parameters": {"mass": 1.3}})[1]["shield"]["valid"]


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("vectorization", ["vector_entry_point", "sync"])
def test_the_vector_shield_agrees_with_the_single_one(certified, mode, vectorization):
    options = {"observe_slack": True, "penalty": 0.3}
    single = shield.ShieldWrapper(gym.make("safe_envs/Room-v0"), certified("room"), **options)
    key = {"autoreset_mode": mode}
    key = key if vectorization != "sync" else {"vector_kwargs": key}
    envs = gym.make_vec("safe_envs/Room-v0", 1, vectorization_mode=vectorization, **key)
    envs = shield.VectorShieldWrapper(envs, certified("room"), **options)
    assert np.array_equal(single.reset(seed=5)[0], envs.reset(seed=5)[0][0])
    interventions = 0
    for _ in range(50):
        observation, reward, done, _, info = single.step([-1.0])
        observations, rewards, dones, _, infos = envs.step([[-1.0]])
        is_final = done and mode is AutoresetMode.SAME_STEP
        own = (infos["final_info"] if is_final else infos)["shield"]
        assert {key: own[key][0] for key in KEYS} == info["shield"]
        assert np.array_equal(infos["final_obs"][0] if is_final else observations[0], observation)
        assert (rewards[0], dones[0]) == (reward, done)
        interventions += info["shield"]["intervened"]
        if done:
            if mode is AutoresetMode.NEXT_STEP:
                observations = envs.step([[np.nan]])[0]
            elif mode is AutoresetMode.DISABLED:
                observations = envs.reset(options={"reset_mask": dones})[0]
            assert np.array_equal(single.reset()[0], observations[0])
    assert interventions > 5


class Cart(gym.Env):
    """Somebody else's env: physical actions, and no end."""

    action_space = gym.spaces.Box(-2.0, 2.0, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = 0.0
        return np.float32([self.position]), {}

    def step(self, action):
        assert action in self.action_space
        self.position += 0.25 * float(action[0])
        return np.float32([self.position]), 1.0, False, False, {}


def cart_certificate(limit=2.0):
    system = System([[1.0]], [[0.25]], Box([-limit], [limit]))
    task = Task(10, safe=Box([-1], [1]), initial=Box([0], [0]))
    return shield.certify(Problem(system, Gaussian([[0.0]]), task))


def test_another_env_is_kept_safe_and_truncated_at_the_horizon():
    env = shield.ShieldWrapper(Cart(), cart_certificate(), state=lambda cart: cart.position)
    env.reset()
    for _ in range(9):
        _, _, terminated, truncated, info = env.step(np.float32([2.0]))
        assert (terminated, truncated, info["shield"]["truncated"]) == (False, False, False)
    with pytest.warns(shield.GuaranteeWarning, match="covers no later step"):
        observation, _, terminated, truncated, info = env.step(np.float32([2.0]))
    assert 0.9 < observation[0] <= 1
    assert (terminated, truncated, info["is_success"]) == (False, True, True)
    assert info["shield"]["truncated"]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.float32([0.0]))


def test_another_env_must_fit_its_model():
    certificate = cart_certificate()
    with pytest.raises(InputError, match="needs state="):
        shield.ShieldWrapper(Cart(), certificate)
    with pytest.raises(InputError, match="could not apply"):
        shield.ShieldWrapper(Cart(), cart_certificate(3.0), state=lambda cart: cart.position)
    with pytest.raises(InputError, match="must be Choices with 2 rows"):
        shield.ShieldWrapper(gym.make("CartPole-v1"), certificate, state=lambda env: env.state)
    with pytest.raises(InputError, match="another problem"):
        shield.ShieldWrapper(Cart(), certificate, state=id, problem=safe_envs.load("room"))
    with pytest.raises(InputError, match=r"shape \(2,\), expected \(1,\)"):
        shield.ShieldWrapper(Cart(), certificate, state=lambda cart: [0, 0]).reset()
    with pytest.raises(InputError, match="before vectorising"):
        shield.VectorShieldWrapper(gym.vector.SyncVectorEnv([Cart]), certificate)


@pytest.mark.filterwarnings("ignore:the shield truncates")
def test_another_env_that_starts_in_the_goal_has_succeeded():
    problem = cart_certificate().problem
    problem = replace(problem, task=replace(problem.task, goal=[Box([-0.1], [0.1])]))
    env = shield.ShieldWrapper(Cart(), shield.certify(problem), state=lambda cart: cart.position)
    env.reset()
    _, _, _, truncated, info = env.step(np.float32([2.0]))
    assert (truncated, info["is_success"]) == (True, True)


def test_actions_changed_below_the_shield_are_noticed(certified):
    def halved(env):
        return gym.wrappers.TransformAction(env, lambda action: action / 2, env.action_space)

    env = shield.ShieldWrapper(halved(gym.make("safe_envs/Room-v0")), certified("room"))
    envs = gym.make_vec("safe_envs/Room-v0", 1, vectorization_mode="sync", wrappers=[halved])
    for each in (env, shield.VectorShieldWrapper(envs, certified("room"))):
        each.reset(seed=0)
        with pytest.raises(InputError, match="outside the shield"):
            each.step(np.full(each.action_space.shape, 0.5))
        with pytest.raises(gym.error.ResetNeeded):
            each.step(np.zeros(each.action_space.shape))


def test_samplers_that_differ_in_rare_jumps_are_told_apart():
    def jumpy(rate):
        def draw(rng, count):
            return 0.1 * rng.standard_normal((count, 1)) + (rng.random((count, 1)) < rate)

        return replace(plants.ledge(), noise=safe_envs.Sampler(draw))

    certificate = shield.certify(jumpy(0), cells=20, samples=20_000)
    shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=jumpy(0)), certificate)
    with pytest.raises(InputError, match="noise"):
        shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=jumpy(5e-4)), certificate)


def test_a_sampler_is_recognised_as_it_was_when_it_was_made():
    settings = {"rate": 0.0}

    def draw(rng, count):
        return 0.1 * rng.standard_normal((count, 1)) + (rng.random((count, 1)) < settings["rate"])

    calm = replace(plants.ledge(), noise=safe_envs.Sampler(draw))
    certificate = shield.certify(calm, cells=20, samples=20_000)
    settings["rate"] = 5e-4
    env = gym.make("safe_envs/Custom-v0", problem=replace(calm, noise=safe_envs.Sampler(draw)))
    with pytest.raises(InputError, match="noise"):
        shield.ShieldWrapper(env, certificate)


def test_a_wrapper_below_the_shield_may_drop_the_info(certified):
    class Terse(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {}

    env = shield.ShieldWrapper(Terse(gym.make("safe_envs/Room-v0")), certified("room"))
    env.reset(seed=0)
    assert set(env.step([0.0])[4]) == {"shield"}
