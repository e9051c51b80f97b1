import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO
from stable_baselines3.common.logger import Logger

import safe_envs
from agents.training import DiscreteActions, VectorDiscreteActions
from agents.training.discrete import action_table
from safe_envs import InputError
from tests.agents.short_runs import ledge, ledge_certificate, plain_vector, single, vector


def test_the_mask_says_exactly_which_choices_pass_unchanged():
    env = DiscreteActions(single(ledge_certificate()), 9)
    env.reset(seed=0)
    for _ in range(5):
        mask = env.action_masks()
        passed = [not copy.deepcopy(env).step(a)[4]["shield"]["intervened"] for a in range(10)]
        assert mask.tolist() == passed
        assert not mask.all()
        env.step(np.flatnonzero(mask[:-1])[-1])


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
@pytest.mark.parametrize("start", [0.0, 0.999, 5.0])
def test_the_mask_is_never_empty(start):
    env = DiscreteActions(single(ledge_certificate(), 1.0), [1.0])
    env.reset(seed=0, options={"state": [start]})
    ended = False
    while not ended:
        assert env.action_masks()[-1]
        assert start > 1 or not env.action_masks()[0]
        _, _, ended, _, info = env.step(1)
        assert not info["shield"]["intervened"]
    assert env.action_masks().any()


def test_the_shield_holds_when_the_mask_is_ignored():
    envs = VectorDiscreteActions(vector(ledge_certificate(), 500, "NextStep"), [1.0])
    envs.reset(seed=0)
    assert not envs.action_masks()[:, 0].any()
    for _ in range(6):
        info = envs.step(np.zeros(500, np.int64))[4]
    assert info["is_success"].mean() >= 0.9


def test_the_vector_wrapper_agrees_with_the_single_one():
    env = DiscreteActions(single(ledge_certificate()), 7)
    envs = VectorDiscreteActions(vector(ledge_certificate(), 1), 7)
    env.reset(seed=2)
    envs.reset(seed=2)
    for choice in np.random.default_rng(0).integers(8, size=40):
        assert env.action_masks().tolist() == envs.action_masks()[0].tolist()
        _, reward, ended, _, _ = env.step(choice)
        assert envs.step([choice])[1].tolist() == [reward]
        if ended:
            env.reset()


def test_maskable_ppo_finds_the_masks_and_is_never_corrected():
    corrected = []

    def note(variables, _):
        corrected.extend(info["shield"]["intervened"] for info in variables["infos"])
        return True

    env = DiscreteActions(single(ledge_certificate()))
    model = MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0)
    model.set_logger(Logger(None, []))
    model.learn(64, note)
    assert corrected == [False] * 64


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_a_bare_env_has_only_the_fixed_actions():
    env = DiscreteActions(gym.make("safe_envs/Drone-v0"), 3)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True] * 3
    assert [env.step(choice)[4]["input"][0] for choice in range(3)] == [-5, 0, 5]


@pytest.mark.parametrize(
    ("name", "most", "count"),
    [("drone", None, 21), ("parking", None, 225), ("building", None, 243), ("building", 2, 2)],
)
def test_the_number_of_choices(name, most, count):
    assert len(np.unique(action_table(safe_envs.load(name), most), axis=0)) == count


@pytest.mark.parametrize("action", [-1, 4, 0.5, [0, 1], "0", None])
def test_an_action_outside_the_choices_is_refused(action):
    env = DiscreteActions(single(ledge_certificate()), 3)
    env.reset(seed=0)
    with pytest.raises(InputError, match="from 0 to 3"):
        env.step(action)


@pytest.mark.parametrize("choices", [1, 2.5, True, [], [2.0], [[0, 0]], [np.nan]])
def test_bad_choices_are_refused(choices):
    with pytest.raises(InputError, match="choices"):
        VectorDiscreteActions(plain_vector(ledge(), 2), choices)


def test_a_wrapper_that_would_falsify_the_masks_is_refused():
    rescaled = gym.wrappers.RescaleAction(
        single(ledge_certificate()), np.float32(-2), np.float32(2)
    )
    with pytest.raises(InputError, match="RescaleAction changes actions"):
        DiscreteActions(rescaled)
