"""Training and scoring with finitely many inputs, on Gymnasium's own envs, and under a funnel."""

import gymnasium as gym
import numpy as np
import pytest

import agents
import safe_envs
from agents.simulation.gymnasium_envs import observations_of, rewards_of
from agents.training import load_run, resume, train
from safe_envs import Box, Choices, Gaussian, InputError, Problem, System, Task
from safe_envs.benchmarks.classic_control import GYMNASIUM_MODELS, read_state
from tests.agents.short_runs import QUICK, STATES, ledge, shielded, short

STEPS = Problem(
    System([[1]], [[1]], Choices([-0.6, 0.1, 0.7])),
    Gaussian([[0]]),
    Task(6, Box([-1], [1]), Box([-0.5], [0.5])),
    name="steps",
)


@pytest.mark.parametrize("algorithm", ["ppo", "maskable-ppo", "dqn"])
def test_choices_are_learnt_as_they_are(algorithm, certified, tmp_path):
    run = train(STEPS, certificate=certified(STEPS), folder=tmp_path, **short(algorithm))
    assert run.model.action_space == gym.spaces.Discrete(3)
    assert run.episodes["success"].all()
    assert run.episodes["interventions"].any() == (algorithm != "maskable-ppo")
    assert not train(STEPS, **short(algorithm)).episodes["success"].all()
    assert (load_run(tmp_path).act(STATES, 0) == run.act(STATES, 0)).all()
    assert set(run.act(STATES, 0).ravel()) <= {-0.6, 0.1, 0.7}
    assert resume(tmp_path, steps=384).steps == 384


def test_what_needs_continuous_inputs_is_refused():
    with pytest.raises(InputError, match="sac needs continuous actions"):
        train(STEPS, algorithm="sac")
    with pytest.raises(InputError, match="choices is for continuous inputs"):
        train(STEPS, algorithm="dqn", choices=5)


def test_dqn_takes_continuous_inputs_through_a_table():
    run = shielded("dqn", choices=5)
    assert run.model.action_space == gym.spaces.Discrete(6)
    assert ledge().system.inputs.contains(run.act(STATES, 0)).all()


def test_a_funnel_shields_training_and_scoring(certified, tmp_path):
    certificate = certified(ledge(), method="funnel")
    options = {"seeds": [0], "steps": 128, "envs": 8, "episodes": 50}
    rows = agents.sweep(
        [certificate],
        tmp_path,
        algorithms=["maskable-ppo", "dqn"],
        probabilities=[0.99],
        hyperparameters=QUICK["ppo"] | QUICK["dqn"],
        **options,
    )
    assert [(row["error"], row["promise"]) for row in rows] == [(None, 0.99)] * 2
    assert all(row["failures"] + row["training_failures"] <= 3 for row in rows)


@pytest.mark.parametrize("name", GYMNASIUM_MODELS)
def test_observations_and_rewards_are_gymnasiums(name):
    problem, env = safe_envs.load(name), gym.make(name).unwrapped
    rng, wrap = np.random.default_rng(0), problem.system.wrap
    for state, u in zip(
        problem.domain.sample(rng, 200), problem.system.inputs.sample(rng, 200), strict=True
    ):
        env.reset()
        env.state = state
        action = problem.actions_from(u) if problem.is_discrete else u
        observation, reward, terminated, _, _ = env.step(action)
        assert rewards_of(name, state[None], u[None], terminated) == pytest.approx([reward])
        seen = observations_of(name, wrap(read_state(env))[None])
        assert seen[0] == pytest.approx(observation, abs=1e-6)


def test_cart_pole_is_trained_and_scored_in_gymnasiums_env(tmp_path, certified):
    certificate = certified("CartPole-v1")
    bare = train("CartPole-v1", folder=tmp_path, **short("dqn"))
    assert bare.model.observation_space == gym.make("CartPole-v1").observation_space
    assert (bare.episodes["return"] == bare.episodes["length"]).all()
    assert len(bare.episodes["success"]) > 4
    assert not bare.episodes["success"].any()
    safe = train("CartPole-v1", certificate=certificate, **short("dqn", envs=1, steps=500))
    assert safe.episodes["return"] == pytest.approx([500])
    assert safe.episodes["success"].all()
    options = {"controllers": [], "scenarios": ["adversary"], "episodes": 3}
    rows = agents.evaluate("CartPole-v1", certificate=certificate, runs=[tmp_path], **options).rows
    assert {(row.shielded, row.rate, row.mean_return == 500) for row in rows} == {
        (False, 0, False),
        (True, 1, True),
    }


@pytest.mark.parametrize("algorithm", ["sac", "dqn"])
def test_the_pendulum_takes_physical_actions_and_runs_on_after_a_failure(algorithm):
    run = train("Pendulum-v1", **short(algorithm, envs=2, steps=128))
    action = run.model.predict(np.float32([np.cos(1), np.sin(1), 2]), deterministic=True)[0]
    torque = action if algorithm == "sac" else [np.linspace(-2, 2, 21)[action]]
    assert run.act([[1, 2]], 0)[0] == pytest.approx(torque, abs=1e-6)
    for pins in (None, {"state": [3, 0]}):
        outcomes = agents.simulate("Pendulum-v1", run.act, episodes=2, pins=pins)
        assert (outcomes.lengths.tolist(), outcomes.successes) == ([200, 200], 0)
        assert (outcomes.returns < -500).all()
