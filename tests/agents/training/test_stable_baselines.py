"""The shield under stable-baselines3's own tools, and our vector env as one of them."""

import csv
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

import shield
from agents.training import NativeVecEnv
from safe_envs import InputError, System
from tests.agents.short_runs import ledge, ledge_certificate, plain_vector, single, vector


def made(count, **options):
    return make_vec_env(
        "safe_envs:safe_envs/Custom-v0",
        count,
        seed=0,
        env_kwargs={"problem": ledge()},
        wrapper_class=shield.ShieldWrapper,
        wrapper_kwargs={"certificate": ledge_certificate(), "probability": 0.9},
        **options,
    )


def native(count):
    envs = NativeVecEnv(vector(ledge_certificate(), count))
    envs.seed(0)
    return envs


def push(envs, steps):
    """The infos under full thrust, which takes a bare agent off the ledge within two steps."""
    envs.reset()
    actions = np.ones((envs.num_envs, 1), np.float32)
    return [info for _ in range(steps) for info in envs.step(actions)[3]]


def trace(infos):
    return [(info["state"].tolist(), info["input"].tolist(), info["shield"]) for info in infos]


def test_make_vec_env_shields_every_env():
    outcomes = [info["is_success"] for info in push(made(4), 300) if "episode" in info]
    bare = push(NativeVecEnv(plain_vector(ledge(), 4)), 20)
    assert len(outcomes) >= 200
    assert np.mean(outcomes) >= 0.9
    assert not any(info.get("is_success") for info in bare)


def test_spawned_workers_run_the_same_shielded_episodes():
    spawned = made(1, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"})
    try:
        assert trace(push(spawned, 20)) == trace(push(made(1), 20))
    finally:
        spawned.close()


@pytest.mark.parametrize("make", [made, native])
def test_the_shield_sees_the_physical_state_under_vec_normalize(make):
    normalised = VecNormalize(make(3))
    assert trace(push(normalised, 30)) == trace(push(make(3), 30))
    assert not np.allclose(normalised.reset(), normalised.get_original_obs(), atol=0.1)


@pytest.mark.parametrize(("inside", "penalised"), [(True, False), (False, True)])
def test_monitor_works_on_either_side_of_the_shield(tmp_path, inside, penalised):
    def monitored(env):
        return Monitor(env, str(tmp_path / "log"), info_keywords=("is_success",))

    env = gym.make("safe_envs/Custom-v0", problem=ledge())
    env = shield.ShieldWrapper(monitored(env) if inside else env, ledge_certificate(), penalty=1.0)
    env = env if inside else monitored(env)
    env.reset(seed=0)
    steps = [env.step(np.ones(1, np.float32)) for _ in range(6)]
    env.close()
    rewards, penalties = sum(s[1] for s in steps), sum(s[4]["shield"]["penalty"] for s in steps)
    (episode,) = csv.DictReader((tmp_path / "log.monitor.csv").read_text().splitlines()[1:])
    assert penalties > 1
    assert (episode["l"], episode["is_success"]) == ("6", "True")
    assert float(episode["r"]) == pytest.approx(rewards + (0 if penalised else penalties), abs=1e-5)


@pytest.mark.parametrize("make", [made, lambda count: VecMonitor(native(count))])
def test_eval_callback_scores_a_shielded_agent(tmp_path, make):
    callback = EvalCallback(
        VecNormalize(make(4), training=False),
        n_eval_episodes=40,
        eval_freq=16,
        log_path=str(tmp_path),
        deterministic=False,
        verbose=0,
    )
    model = PPO("MlpPolicy", VecNormalize(make(2)), n_steps=16, batch_size=32, n_epochs=1, seed=0)
    model.set_logger(Logger(None, []))
    model.learn(64, callback)
    with np.load(tmp_path / "evaluations.npz") as evaluations:
        assert evaluations["successes"].shape == (2, 40)
        assert evaluations["successes"].mean() >= 0.9


def plain(value):
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def test_the_native_vec_env_answers_as_a_dummy_vec_env_does():
    # One env steps by BLAS, which fuses products and sums on some processors, and a batch does not.
    # With a gain of 1 every product is exact, so that both must agree to the last bit.
    problem = replace(ledge(), system=System([[1.0]], [[1.0]], ledge().system.inputs))
    certificate = shield.certify(problem, method="setvalued", samples=20_000)
    options = {"penalty": 0.3, "observe_slack": True}
    ours = NativeVecEnv(vector(certificate, 1, **options))
    theirs = DummyVecEnv([lambda: single(certificate, **options)])
    for envs in (ours, theirs):
        envs.seed(4)
    assert np.array_equal(ours.reset(), theirs.reset())
    assert plain(ours.reset_infos[0]) == plain(theirs.reset_infos[0])
    for action in np.random.default_rng(0).uniform(-1, 1, (40, 1, 1)).astype(np.float32):
        *arrays, (info,) = ours.step(action)
        *expected, (expected_info,) = theirs.step(action)
        assert [(a.dtype, a.tolist()) for a in arrays] == [(a.dtype, a.tolist()) for a in expected]
        assert plain(info) == plain(expected_info)
        for key in ("promise", "slack"):
            assert ours.reset_infos[0]["shield"][key] == theirs.reset_infos[0]["shield"][key]


def test_envs_that_end_apart_each_get_their_own_info():
    envs = NativeVecEnv(plain_vector(ledge(), 3))
    envs.set_options({"state": [[0.0], [0.5], [0.0]]})
    envs.reset()
    observations, _, dones, infos = envs.step(np.array([[0], [1], [0]], np.float32))
    assert dones.tolist() == [False, True, False]
    assert [info.get("is_success") for info in infos] == [None, False, None]
    assert [info["cost"] for info in infos] == [0, 1, 0]
    assert infos[1]["terminal_observation"][0] == pytest.approx(infos[1]["state"][0])
    assert infos[1]["state"][0] > 1
    assert observations[1].tolist() == [0.5, 1]


def test_attributes_and_methods_of_the_shared_env():
    envs = native(3)
    envs.reset()
    assert np.array_equal(envs.get_attr("state", [2, 0]), envs.envs.unwrapped.state[[2, 0]])
    assert envs.env_is_wrapped(shield.VectorShieldWrapper) == [True] * 3
    assert envs.has_attr("action_masks")
    assert not envs.has_attr("nonesuch")
    envs.set_attr("note", 7)
    assert envs.get_attr("note", 1) == [7]
    with pytest.raises(InputError, match="only some envs"):
        envs.env_method("close", indices=[0])
    with pytest.raises(InputError, match="one dict"):
        envs.set_options([{}, {}, {}])


def test_other_envs_are_refused():
    with pytest.raises(InputError, match="SameStep"):
        NativeVecEnv(plain_vector(ledge(), 2, "NextStep"))
    with pytest.raises(InputError, match="make_vec"):
        NativeVecEnv(single(ledge_certificate()))
