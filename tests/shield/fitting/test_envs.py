import gymnasium as gym
import numpy as np
import pytest

import shield
from safe_envs import Box, InputError, Simulator, Task, fit
from shield.fitting import envs

TASK = Task(40, Box([-1], [1]), Box([0], [0]))


class Tank(gym.Env):
    observation_space = action_space = gym.spaces.Box(-2, 2, (1,))
    inflow = 0.1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = np.zeros(1)
        return self.level.astype(np.float32), {}

    def step(self, action):
        self.level = 1.02 * self.level + self.inflow * action
        return self.level.astype(np.float32), 0.0, bool(abs(self.level) > 1), False, {}


ACCESS = {"state": lambda env: env.level, "set_state": lambda env, x: setattr(env, "level", x)}


@pytest.fixture
def tank(monkeypatch):
    monkeypatch.setitem(gym.registry, "Tank-v0", gym.envs.registration.EnvSpec("Tank-v0", Tank))
    return "Tank-v0"


def lasts(env, agent, steps, seed=0):
    env.reset(seed=seed)
    for _ in range(steps):
        _, _, terminated, _, info = env.step(agent())
        assert not terminated
        assert info["shield"]["valid"]
        assert info["shield"]["measured"]
    return info


@pytest.mark.filterwarnings("ignore:the shield truncates")
def test_any_env_whose_state_can_be_set_is_fitted_once_until_it_changes(tank, monkeypatch):
    fits, real = [], envs.certified
    monkeypatch.setattr(envs, "certified", lambda *given: fits.append(1) or real(*given))
    for inflow, count in ((0.1, 1), (0.1, 1), (0.15, 2)):
        monkeypatch.setattr(Tank, "inflow", inflow)
        env = shield.make(tank, task=TASK, **ACCESS)
        assert lasts(env, lambda: np.float32([2]), 40)["is_success"]
        assert env.unwrapped.level > 0.8
        assert len(fits) == count
    many = shield.make_vec(tank, 2, task=TASK, **ACCESS)
    assert many.reset(seed=0)[1]["shield"]["promise"].min() >= 0.95
    assert len(fits) == 2


def test_what_is_missing_is_named(tank):
    with pytest.raises(InputError, match="give task="):
        shield.make(tank, **ACCESS)
    with pytest.raises(InputError, match=r"state of Tank cannot be found: give state\(env\)"):
        shield.make(tank, task=TASK)
    with pytest.raises(InputError, match="go together"):
        shield.make(tank, task=TASK, state=ACCESS["state"])
    with pytest.raises(InputError, match="has a model"):
        shield.make("drone", task=TASK)


def test_a_constant_that_is_drawn_at_reset_is_hidden_state():
    class Varied(Tank):
        def reset(self, **given):
            result = super().reset(**given)
            self.inflow = self.np_random.uniform(0.1, 0.2)
            return result

    with pytest.raises(InputError, match="hidden state"):
        fit(Simulator.from_env(Varied(), **ACCESS), TASK)


@pytest.mark.filterwarnings("error::shield.GuaranteeWarning")
def test_mujocos_pole_stays_up_with_no_argument():
    env, plain = shield.make("InvertedPendulum-v5"), gym.make("InvertedPendulum-v5")
    assert (env.action_space, env.observation_space) == (
        plain.action_space,
        plain.observation_space,
    )
    env.action_space.seed(0)
    for agent in (env.action_space.sample, lambda: np.float32([3])):
        assert lasts(env, agent, 1000)["is_success"]
    env.reset(seed=0)
    env.unwrapped.model.actuator_gear[0, 0] *= 1.2
    with pytest.warns(shield.GuaranteeWarning, match="do not fit"):
        assert env.step(np.float32([0.5]))[4]["shield"]["alarm"]


def test_contacts_are_named():
    with pytest.raises(InputError, match=r"contacts \(floor and foot_geom\)"):
        shield.make("Hopper-v5")
    start = np.eye(12)[1] * 1.25
    safe = Box([-np.inf, 0.7, -0.2, *[-np.inf] * 9], [np.inf, np.inf, 0.2, *[np.inf] * 9])
    with pytest.raises(InputError, match="contacts of floor and foot_geom"):
        shield.make("Hopper-v5", task=Task(1000, safe, Box(start - 0.005, start + 0.005)))
