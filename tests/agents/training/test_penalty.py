"""The default penalty, staggered starts, and the history that a run keeps."""

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure

import agents
from agents.report import curves
from agents.report.page import page
from agents.training import NativeVecEnv, TunedPenalty, load_run, resume, train
from safe_envs import Box, InputError, Task
from shield import VectorShieldWrapper
from tests.agents.short_runs import (
    ledge_certificate,
    plain_vector,
    shielded,
    short,
    vector,
    walk,
)


def tuned(reward, count=256):
    certificate = ledge_certificate()
    plants = plain_vector(certificate.problem, count)
    plants = gym.wrappers.vector.TransformReward(plants, lambda own: np.full_like(own, reward))
    envs = TunedPenalty(NativeVecEnv(VectorShieldWrapper(plants, certificate, 0.9)))
    envs.seed(0)
    envs.reset()
    return envs


@pytest.mark.parametrize("reward", [0.001, -1000.0])
def test_a_correction_costs_the_weight_times_the_size_of_a_reward(reward):
    envs = tuned(reward)
    envs.weight = 3.0
    _, rewards, _, infos = envs.step(np.linspace(-1, 1, 256, dtype=np.float32)[:, None])
    corrected = np.array([info["shield"]["intervened"] for info in infos])
    assert 0 < corrected.sum() < 256
    assert rewards == pytest.approx(reward - 3 * abs(reward) * corrected)
    assert [info["shield"]["penalty"] for info in infos] == pytest.approx(reward - rewards)


def test_the_weight_rises_while_the_agent_is_corrected_and_falls_once_it_is_not():
    envs = tuned(1.0)
    for _ in range(16):
        envs.step(np.ones((256, 1), dtype=np.float32))
    assert envs.weight == pytest.approx(np.exp(0.32))
    envs.reset()
    for _ in range(8):
        towards_zero = ledge_certificate().problem.actions_from(-0.5 * envs.venv.envs.state)
        envs.step(towards_zero)
    assert envs.weight == pytest.approx(np.exp(0.16))


def test_the_penalty_needs_a_shield_and_a_vec_env():
    with pytest.raises(InputError, match="VecEnv"):
        TunedPenalty(vector(ledge_certificate(), 2))
    envs = TunedPenalty(NativeVecEnv(plain_vector(ledge_certificate().problem, 2)))
    envs.reset()
    with pytest.raises(InputError, match="shielded envs"):
        envs.step(np.zeros((2, 1), dtype=np.float32))


def test_staggered_envs_are_cut_once_and_then_end_in_turn():
    problem = walk(Task(8, Box([-9], [9]), Box([0], [0])), -1, 1)
    envs = NativeVecEnv(plain_vector(problem, 4), stagger=8)
    first, ends = envs.reset(), []
    for step in range(1, 15):
        observations, _, dones, infos = envs.step(np.full((4, 1), 0.5, dtype=np.float32))
        for row in np.flatnonzero(dones):
            ends.append((step, row, infos[row]["TimeLimit.truncated"]))
            assert np.array_equal(observations[row], first[row])
            assert infos[row]["terminal_observation"][0] > first[row, 0]
    cuts = [(2, 1, True), (4, 2, True), (6, 3, True)]
    assert ends == [*cuts, (8, 0, False), (10, 1, False), (12, 2, False), (14, 3, False)]


def test_cut_episodes_are_not_logged_and_a_given_penalty_cuts_none():
    options = {"steps": 96, "hyperparameters": {"n_steps": 4, "batch_size": 32, "net_arch": [4]}}
    auto, fixed = (shielded(penalty=penalty, **options).episodes for penalty in (None, 0.1))
    assert set(auto["length"][auto["success"]]) == {6}
    assert set(fixed["step"][fixed["success"]]) == {48, 96}
    assert len(set(auto["step"])) > 5


def test_the_history_adds_up_and_a_resumed_run_keeps_its_weight(tmp_path):
    options = {"envs": 512, "hyperparameters": {"n_steps": 6, "n_epochs": 1, "net_arch": [4]}}
    run = shielded(steps=3072, folder=tmp_path, **options)
    assert run.history["length"].tolist() == [3072]
    assert run.history["interventions"][0] >= run.episodes["interventions"].sum() > 100
    assert run.history["reward"][0] == pytest.approx(run.episodes["return"].sum(), rel=0.01)
    assert load_run(tmp_path).settings.penalty == "auto"
    weights = resume(tmp_path, steps=6144).history["penalty_weight"]
    assert weights == pytest.approx(np.exp([0.16, 0.32]))


def test_a_run_in_which_no_episode_ends_still_has_its_curves():
    certificate = ledge_certificate()
    own = short(steps=32, hyperparameters={"n_steps": 4, "batch_size": 32, "net_arch": [4]})
    run = train(certificate.problem, certificate=certificate, **own)
    assert not len(run.episodes["step"])
    found = agents.evaluate(
        run.problem, certificate=certificate, controllers=[], runs=[run], scenarios=[], episodes=5
    )
    for draw in (curves.draw_step_rewards, curves.draw_leaning):
        draw(panel := Figure().subplots(), found)
        (line,) = panel.lines
        assert line.get_marker() == "o"
        assert np.isfinite(line.get_xydata()).all()
    assert "Reward per step" in page(found)
