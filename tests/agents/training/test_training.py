import io
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import shield
from agents.simulation.montecarlo import simulate
from agents.training import load_run, train
from agents.training.settings import ALGORITHMS
from safe_envs import InputError
from tests.agents.short_runs import QUICK, STATES, ledge, same_log, shielded, short, weights


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_same_seed_gives_the_same_episodes_and_agent(algorithm):
    first, again, other = (shielded(algorithm, seed=seed) for seed in (1, 1, 2))
    assert len(first.episodes["step"]) >= 40
    assert same_log(first, again)
    assert np.array_equal(weights(first), weights(again))
    assert not same_log(first, other)


def test_runs_disturb_neither_each_other_nor_the_callers_random_numbers():
    torch.manual_seed(5)
    expected = torch.rand(3)
    torch.manual_seed(5)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: shielded(), range(2))
    assert same_log(first, second)
    assert same_log(first, shielded())
    assert torch.equal(torch.rand(3), expected)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_shield_keeps_its_promise_while_a_bare_agent_fails(algorithm):
    bare = train(ledge(), **short(algorithm, steps=128)).episodes
    guarded = shielded(algorithm, probability=0.9, steps=512).episodes
    assert bare["success"].mean() < 0.5
    assert not (bare["promise"].any())
    assert not (bare["interventions"].any())
    assert (guarded["promise"] == 0.9).all()
    assert guarded["success"].mean() >= 0.9
    assert guarded["interventions"].any() == (algorithm != "maskable-ppo")


def test_a_shielded_agent_learns_the_drone(certified):
    certificate = certified("drone")
    run = train("drone", certificate=certificate, steps=40_000)
    outcomes = simulate("drone", run.act, certificate=certificate)
    first = run.episodes["return"][:200].mean()
    assert outcomes.returns.mean() > max(0.95, first + 0.03)


def test_logged_returns_leave_the_penalty_out():
    # One rollout comes before any update, so both agents act alike.
    free, fined = (shielded(steps=128, penalty=penalty) for penalty in (0.0, 5.0))
    assert fined.episodes["interventions"].sum() > 10
    assert fined.episodes["return"] == pytest.approx(free.episodes["return"], abs=1e-5)
    assert not np.array_equal(weights(free), weights(fined))


@pytest.mark.parametrize("algorithm", ["ppo", "maskable-ppo"])
def test_act_chooses_what_the_model_does_in_its_env(algorithm):
    run = shielded(algorithm, observe_slack=True, penalty=0.1)
    envs = run.model.get_env()
    observations = envs.reset()
    guard, plant = envs.get_attr("shield")[0], envs.envs.unwrapped
    for _ in range(4):
        masks = {"action_masks": envs.envs.action_masks()} if algorithm != "ppo" else {}
        expected = run.act(plant.state, guard.step, guard)
        actions = run.model.predict(observations, deterministic=True, **masks)[0]
        observations, _, _, infos = envs.step(actions)
        kept = [not info["shield"]["intervened"] for info in infos]
        assert sum(kept) >= 4
        assert np.array_equal(np.array([info["input"] for info in infos])[kept], expected[kept])
    assert run.problem.system.inputs.contains(run.act(STATES, 0)).all()


def test_tensorboard_shows_failures_interventions_and_the_promise(tmp_path):
    run = shielded(folder=tmp_path, probability=0.3, steps=1024)
    log = run.episodes
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert last["task/failures"] == (~log["success"]).sum() > 0
    assert last["shield/promise"] == pytest.approx(0.3)
    rate = run.history["interventions"].sum() / run.steps
    assert last["shield/intervention_rate"] == pytest.approx(rate)
    assert {"rollout/success_rate", "rollout/ep_rew_mean", "train/loss"} <= last.keys()


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(monkeypatch, capsys, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    shielded()
    assert "/256" in stream.getvalue() if terminal else not stream.getvalue()
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "PPO2"}, "unknown algorithm"),
        ({"steps": 0}, "steps"),
        ({"seed": -1}, "seed"),
        ({"probability": 95}, "probability"),
        ({"penalty": 1.0}, "need a shield"),
        ({"observe_slack": True}, "need a shield"),
        ({"choices": 5}, "maskable-ppo"),
        ({"certificate": "drone.npz"}, "certify or load"),
        ({"hyperparameters": {"learning_rat": 1}}, "did you mean 'learning_rate'"),
        ({"hyperparameters": {"learning_rate": float("nan")}}, "finite"),
        ({"hyperparameters": {"gamma": 2}}, "gamma"),
        ({"hyperparameters": {"net_arch": 64}}, "layer widths"),
        ({"hyperparameters": {"n_steps": 10**12}}, "past the limit"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        train(ledge(), folder=tmp_path / "run", **arguments)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("states", "steps"), [([0.0], 0), (STATES, 7), (STATES, [0, 1])])
def test_act_refuses_bad_arguments(states, steps):
    with pytest.raises(InputError):
        shielded(steps=1).act(states, steps)


def test_a_diverging_agent_is_reported(tmp_path):
    wild = QUICK["ppo"] | {"learning_rate": 1e30}
    with pytest.raises(InputError, match="diverged.*learning_rate"):
        train(ledge(), folder=tmp_path, **short(hyperparameters=wild))
    assert np.isfinite(weights(load_run(tmp_path))).all()


def test_a_promise_below_the_one_asked_for_is_warned_of_and_logged():
    with pytest.warns(shield.GuaranteeWarning):
        run = shielded(probability=1.0)
    assert (run.episodes["promise"] < 1).all()
