import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from scipy import stats

import safe_envs
import shield
from agents.controllers.reference import Random
from agents.simulation import montecarlo
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from tests.agents.toys import certified_walk, idle, walk

EPISODES, SEED = 120, 7


def careless(states, steps=None, guard=None):
    """Deterministic, often wrong, and smooth, so that episodes end in every way and at any step."""
    return 4 * np.sin(states[:, :1] + 0.3 * states[:, 1:]) + 0.7


def in_single_env(problem, certificate):
    env = gym.make("safe_envs/Custom-v0", problem=problem)
    env = shield.ShieldWrapper(env, certificate) if certificate else env
    found = {}
    for episode in range(EPISODES):
        start = env.reset(seed=None if episode else SEED)[1]["state"]
        total, length, replaced, over = 0.0, 0, 0, False
        while not over:
            action = problem.actions_from(careless(env.unwrapped.state[None]))[0]
            _, reward, over, _, info = env.step(action)
            total, length = total + reward, length + 1
            replaced += bool(certificate and info["shield"]["intervened"])
        found[tuple(start)] = (info["is_success"], length, replaced, total)
    return found


def in_vector_env(problem, certificate, mode):
    envs = gym.make_vec("safe_envs/Custom-v0", 7, problem=problem, autoreset_mode=mode)
    envs = shield.VectorShieldWrapper(envs, certificate) if certificate else envs
    envs.reset(seed=SEED)
    starts, sums = envs.unwrapped.state, np.zeros((7, 3))
    found, resetting = {}, np.zeros(7, dtype=bool)
    while len(found) < EPISODES + 100:  # Enough for the first EPISODES to have ended.
        _, rewards, over, _, info = envs.step(problem.actions_from(careless(envs.unwrapped.state)))
        last = info.get("final_info", info)
        replaced = np.zeros(7)
        if certificate:
            replaced = np.where(over, last["shield"]["intervened"], info["shield"]["intervened"])
        sums += np.column_stack([np.ones(7), replaced, rewards]) * ~resetting[:, None]
        for row in np.flatnonzero(over):
            found[tuple(starts[row])] = (last["is_success"][row], *sums[row])
        if mode is AutoresetMode.DISABLED and over.any():
            envs.reset(options={"reset_mask": over})
        fresh = resetting if mode is AutoresetMode.NEXT_STEP else over
        starts[fresh], sums[fresh] = envs.unwrapped.state[fresh], 0
        resetting = over & (mode is AutoresetMode.NEXT_STEP)
    return found


@pytest.mark.parametrize("shielded", [False, True])
@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_every_env_runs_the_same_episodes_as_simulate(certified, mode, shielded):
    problem = safe_envs.load("drone")
    certificate = certified("drone") if shielded else None
    outcomes = simulate(problem, careless, episodes=EPISODES, seed=SEED, certificate=certificate)
    if mode is None:
        found = in_single_env(problem, certificate)
    else:
        found = in_vector_env(problem, certificate, mode)
    succeeded, lengths, replaced, returns = np.array([found[tuple(x)] for x in outcomes.starts]).T
    assert outcomes.succeeded.tolist() == succeeded.tolist()
    assert outcomes.lengths.tolist() == lengths.tolist()
    assert outcomes.interventions.tolist() == replaced.tolist()
    assert outcomes.returns == pytest.approx(returns, abs=1e-9)
    assert len(set(lengths)) > 1
    assert replaced.sum() > 0 if shielded else 0 < outcomes.successes < EPISODES


def test_the_rate_matches_a_probability_worked_by_hand():
    system = System([[0.0]], [[1.0]], Box([-1], [1]))
    problem = Problem(system, Gaussian([[1.0]]), Task(3, Box([-1], [1]), Box([0], [0])))
    low, high = simulate(problem, idle, episodes=20_000).interval()
    assert low < (2 * stats.norm.cdf(1) - 1) ** 3 < high < low + 0.02


def test_batches_change_nothing_even_with_a_pin_for_each_episode(monkeypatch):
    weights = np.linspace([1.5, -0.5], [0, 1], 101)
    pins = {"state": np.linspace([-0.5], [0.5], 101), "parameters": {"weights": weights}}
    options = {"episodes": 101, "pins": pins, "certificate": certified_walk(), "traced": 40}
    whole = simulate(walk(), idle, probability=0.5, **options)
    monkeypatch.setattr(montecarlo, "_BATCH_ROWS", 16)
    pieces = simulate(walk(), idle, probability=0.5, **options)
    for name, value in vars(whole).items():
        np.testing.assert_array_equal(value, getattr(pieces, name), err_msg=name)
    assert whole.in_range.tolist() == (weights >= 0).all(axis=1).tolist()
    assert whole.paths.shape == (40, 6, 1)


def test_memory_does_not_grow_with_episodes_times_horizon(monkeypatch):
    monkeypatch.setattr(montecarlo, "_BATCH_NUMBERS", 2**17)
    tracemalloc.start()
    simulate(walk(deviation=3, horizon=200), idle, episodes=10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 200 * 8 / 2  # Half of what the noise alone would take.


def test_a_random_controller_repeats_with_the_seed():
    problem = walk()
    random = Random(problem)
    first, again, other = (simulate(problem, random, episodes=50, seed=s) for s in (1, 1, 2))
    assert first.returns.tolist() == again.returns.tolist() != other.returns.tolist()


def test_starts_that_are_already_decided_count_once():
    pins = {"state": [[9, 0], [0, 11]]}
    outcomes = simulate("drone", idle, episodes=2, pins=pins)
    assert outcomes.succeeded.tolist() == [True, False]
    assert outcomes.returns.tolist() == [1, -1]


def test_a_shield_replaces_nan_and_a_bare_run_refuses_it():
    def broken(states, steps, guard):
        return np.full(len(states), np.nan)

    outcomes = simulate(walk(), broken, episodes=50, certificate=certified_walk(), probability=0.9)
    assert outcomes.interventions.tolist() == outcomes.lengths.tolist()
    with pytest.raises(InputError, match="NaN"):
        simulate(walk(), broken)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": 0}, "episodes"),
        ({"episodes": 10**13}, "ask for fewer"),
        ({"seed": -1}, "seed"),
        ({"pins": {"stat": [0]}}, "did you mean 'state'"),
        ({"pins": {"state": [0, 0]}}, "shape"),
        ({"pins": {"parameters": 3}}, "must map names"),
        ({"sampling": "corner"}, "corners"),
        ({"certificate": "file.npz"}, "certify or load"),
        ({"controller": "mpc"}, "is a function"),
        ({"controller": lambda *_: np.zeros(3)}, r"shape \(3,\), expected \(1000, 1\)"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(InputError, match=message):
        simulate(walk(), **{"controller": idle} | options)


def test_another_problems_certificate_and_pins_under_an_adversary_are_refused():
    with pytest.raises(InputError, match="differ in the horizon"):
        simulate(walk(horizon=6), idle, certificate=certified_walk())
    adversary = Adversary(walk(), certified_walk())
    with pytest.raises(InputError, match="do not pin"):
        simulate(walk(), idle, adversary=adversary, pins={"disturbance": [0]})
