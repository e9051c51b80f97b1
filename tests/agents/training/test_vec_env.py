"""Our vector adapters answer as stable-baselines3's and Gymnasium's own do, in every mode."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

import shield
from agents.training import DiscreteActions, NativeVecEnv, VectorDiscreteActions

DRONE = "safe_envs/Drone-v0"
MODES = ["vector_entry_point", "sync", "async"]


def made(how):
    mode = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
    return gym.make_vec(DRONE, 2, how, **(mode if how == MODES[0] else {"vector_kwargs": mode}))


@pytest.mark.parametrize("how", MODES)
def test_attributes_are_those_of_one_env(certified, how):
    ours = NativeVecEnv(shield.VectorShieldWrapper(made(how), certified("drone")))
    theirs = DummyVecEnv([lambda: gym.make(DRONE)] * 2)
    ours.reset()
    for name in ("action_space", "observation_space", "render_mode"):
        assert ours.get_attr(name) == theirs.get_attr(name)
        assert ours.env_method("get_wrapper_attr", name, indices=1) == theirs.get_attr(name, 1)
    assert [each.name for each in ours.env_method("get_wrapper_attr", "problem")] == ["drone"] * 2
    assert np.shape(ours.get_attr("state")) == (2, 2)
    assert 0.75 <= ours.get_attr("parameters")[1]["mass"] <= 1.25
    assert ours.env_method("has_wrapper_attr", "level") == [False, False]
    with pytest.raises(AttributeError):
        ours.env_method("get_wrapper_attr", "level")
    ours.env_method("set_wrapper_attr", "level", 3)
    assert ours.get_attr("level") == [3, 3]
    ours.close()


@pytest.mark.parametrize("how", MODES[1:])
def test_masks_in_a_generic_vector_env_are_each_envs_own(certified, how):
    envs = VectorDiscreteActions(shield.VectorShieldWrapper(made(how), certified("drone")))
    one = DiscreteActions(shield.ShieldWrapper(gym.make(DRONE), certified("drone")))
    envs.reset(seed=3)
    one.reset(seed=4)
    forbidden = 0
    for choice in (21, 0, 0, 0):
        forbidden += (~one.action_masks()).sum()
        assert envs.action_masks()[1].tolist() == one.action_masks().tolist()
        assert envs.step(np.array([choice] * 2))[0][1].tolist() == one.step(choice)[0].tolist()
    assert forbidden
    envs.close()
