import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import shield
from safe_envs import Box, Choices, Gaussian, InputError, Problem, Sampler, System, Task
from shield.certification import cache

LEDGE = Problem(
    System([[1]], [[1]], Choices([-0.3, 0, 0.3])),
    Gaussian([[0]]),
    Task(8, Box([-1], [1]), Box([-0.1], [0.1])),
    cells=(100,),
)


@pytest.fixture
def proven(tmp_path, monkeypatch):
    """The problems that have been certified, with an empty cache in `tmp_path / "cache"`."""
    problems = []
    monkeypatch.setenv("SAFE_ENVS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        cache, "certify", lambda each, **rest: problems.append(each) or shield.certify(each, **rest)
    )
    return problems


def made(problem=LEDGE, **options):
    return shield.make("safe_envs/Custom-v0", problem=problem, **options)


def test_the_cache_is_keyed_by_the_problem_the_options_and_the_release(proven, monkeypatch):
    made(), made(probability=0.9, penalty=1, sampling="corners")
    shield.make_vec("safe_envs/Custom-v0", 2, problem=LEDGE)
    assert len(proven) == 1
    made(cells=50), made(replace(LEDGE, noise=Gaussian([[1e-9]])))
    monkeypatch.setattr(cache, "_release", lambda: "later")
    made()
    assert len(proven) == 4


def test_a_damaged_or_misplaced_file_is_replaced(proven, tmp_path):
    made()
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(path.read_bytes()[:200])
    made()
    shield.certify(replace(LEDGE, task=replace(LEDGE.task, horizon=2))).save(path)
    assert made().shield.certificate.problem.task.horizon == 8
    made()
    assert len(proven) == 3


def test_a_cache_that_cannot_be_written_costs_only_time(proven, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert made().reset(seed=0)[1]["shield"]["promise"] == 0.95


def test_a_sampler_is_never_cached(proven):
    noisy = replace(LEDGE, noise=Sampler(lambda rng, count: rng.normal(0, 0.01, (count, 1))))
    for _ in range(2):
        made(noisy, method="setvalued", samples=3000)
    assert len(proven) == 2


def test_only_our_own_old_files_are_pruned(proven, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_KEPT", 1)
    made()
    (tmp_path / "cache" / "mine.certificate").touch()
    made(cells=50)
    assert len(list((tmp_path / "cache").iterdir())) == 2
    assert (tmp_path / "cache" / "mine.certificate").exists()


@pytest.mark.parametrize("name", ["Taxi-v3", "LunarLander-v3", "Nothing-v0", "CartPole-v7"])
@pytest.mark.parametrize("make", [shield.make, shield.make_vec])
def test_an_id_with_no_model_points_to_the_manual(make, name):
    with pytest.raises(InputError, match=r"no model of .*own-plant.md.*CartPole-v1"):
        make(name)


def test_masks_of_our_vector_env_say_what_passes():
    envs = shield.make_vec("safe_envs/Custom-v0", 2, problem=LEDGE)
    envs.reset(options={"state": [[0.9], [-0.9]]})
    assert envs.action_masks().tolist() == [[True, True, False], [False, True, True]]


class Ledge(gym.Env):
    observation_space = gym.spaces.Box(-9, 9, (1,), np.float64)
    action_space = gym.spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x = self.x + 0.3 * action
        return self.x, 0.0, bool(abs(self.x[0]) > 1), False, {}


def test_another_librarys_discrete_env_is_masked_and_corrected():
    certificate = made().shield.certificate
    env = shield.ShieldWrapper(Ledge(), certificate, state=lambda env: env.x)
    env.reset()
    assert [env.step(1)[0][0] for _ in range(4)] == pytest.approx([0.3, 0.6, 0.9, 0.9])
    assert env.action_masks().tolist() == env.allowed([-1, 0, 1]).tolist() == [True, True, False]
    assert env.certified_action() in (-1, 0)
    with pytest.raises(InputError, match="whole number from -1 to 1, got 2"):
        env.step(2)
    mirrored = gym.wrappers.TransformAction(Ledge(), lambda action: -action, Ledge.action_space)
    env = shield.ShieldWrapper(mirrored, certificate, state=lambda env: env.x)
    env.reset()
    with pytest.warns(shield.GuaranteeWarning) as caught:
        assert not env.step(1)[4]["shield"]["valid"]
    assert "changes the actions" in str(caught[0].message)
    with pytest.raises(InputError, match="Choices with 2 rows"):
        shield.ShieldWrapper(gym.make("CartPole-v1"), certificate, state=lambda env: env.state[:1])


def kept_promise(name, angles, terminated):
    """By Gymnasium's own state and ends."""
    if name == "Pendulum-v1":
        return len(angles) == 200 and min(np.cos(angles[99:])) >= np.cos(0.3)
    return (len(angles) == 500 and not terminated) if name == "CartPole-v1" else terminated


@pytest.mark.parametrize(
    "name", ["CartPole-v1", "MountainCar-v0", "MountainCarContinuous-v0", "Pendulum-v1"]
)
@pytest.mark.usefixtures("sharing")
def test_gymnasiums_envs_are_unchanged_but_for_the_actions_that_are_replaced(name):
    env, bare = shield.make(name), gym.make(name)
    assert (env.observation_space, env.action_space) == (bare.observation_space, bare.action_space)
    env.action_space.seed(0)
    constant = env.action_space.sample()
    for seed, agent in enumerate([env.action_space.sample, lambda: constant]):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            observation, info = env.reset(seed=seed)
            assert info["shield"]["promise"] == 1
            assert (observation == bare.reset(seed=seed)[0]).all()
            angles, terminated, truncated = [], False, False
            while not (terminated or truncated):
                action, bare.unwrapped.state = agent(), env.unwrapped.state
                masks = env.action_masks() if np.ndim(action) == 0 else None
                observation, reward, terminated, truncated, info = env.step(action)
                expected = bare.step(action)
                if masks is not None:
                    assert masks.any()
                    assert masks[action] != info["shield"]["intervened"]
                if not info["shield"]["intervened"]:
                    assert (observation.tolist(), reward) == (expected[0].tolist(), expected[1])
                else:
                    bare.reset()
                angles.append(env.unwrapped.state[0])
        assert kept_promise(name, angles, terminated)
        assert info["is_success"]
        assert info["shield"]["valid"]


def test_attributes_outside_the_model_are_refused_or_void_the_promise():
    with pytest.raises(InputError, match="its g is 9.0"):
        shield.make("Pendulum-v1", g=9.0)
    with pytest.raises(InputError, match="time limit of 50"):
        shield.make("Pendulum-v1", max_episode_steps=50)
    env = shield.make("Pendulum-v1")
    env.unwrapped.m = 1.1
    assert env.reset(seed=0)[1]["shield"]["valid"]
    env.unwrapped.m = 1.2
    with pytest.warns(shield.GuaranteeWarning, match="its m is 1.2"):
        assert not env.step(np.float32([0]))[4]["shield"]["valid"]


def test_make_vec_shields_each_of_gymnasiums_envs():
    envs = shield.make_vec("CartPole-v1", 3, autoreset_mode="SameStep", max_episode_steps=30)
    envs.reset(seed=0)
    steps = [envs.step(np.ones(3, dtype=int)) for _ in range(30)]
    assert not np.any([step[2] for step in steps])
    assert steps[-1][4]["final_info"]["is_success"].all()
    assert envs.action_masks().shape == (3, 2)


def test_make_vec_passes_on_reset_options_and_attributes():
    envs = shield.make_vec("CartPole-v1", 2, reset_options={"low": 0.01, "high": 0.02})
    assert (abs(envs.reset(seed=0)[0] - 0.015) <= 0.005).all()
    envs.set_attr("x_threshold", [2.5, 2.6])
    assert envs.get_attr("x_threshold") == (2.5, 2.6)
    assert [each.unwrapped.x_threshold for each in envs.unwrapped.envs] == [2.5, 2.6]
    assert envs.call("get_wrapper_attr", "tau") == (0.02, 0.02)


@pytest.mark.parametrize(
    ("name", "flag", "start", "action"),
    [
        ("MountainCar-v0", 0.3, [0.28, 0.05], 2),
        ("MountainCarContinuous-v0", 0.45, [0.41999998688697815, 0.03076453134417534], [0.0]),
    ],
)
def test_a_car_that_its_env_stops_at_the_flag_has_succeeded(name, flag, start, action):
    env = shield.make(name)
    env.unwrapped.goal_position = flag
    env.reset(seed=0)
    env.unwrapped.state = np.float32(start)
    *_, terminated, _, info = env.step(action)
    assert float(env.unwrapped.state[0]) < env.shield.certificate.problem.task.goal[0].low[0]
    assert (terminated, info["is_success"], info["shield"]["valid"]) == (True, True, True)
