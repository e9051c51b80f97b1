import json
from dataclasses import replace

import numpy as np
import pytest

import shield
from agents import evaluate
from agents.cli import main
from agents.training import load_run, resume, train
from agents.training.relay import Relay
from safe_envs import Box, Gaussian, InputError, Problem, SampleTable, System, Task
from tests.agents.short_runs import LEDGE_FILE, short, vector

pytestmark = pytest.mark.filterwarnings("error::shield.GuaranteeWarning")
SYSTEM = System.from_parameters(lambda a: ([[a]], [[1.0]]), {"a": (0.8, 2.0)}, Box([-0.4], [0.4]))
PROBLEM = Problem(SYSTEM, Gaussian([[1e-3]]), Task(6, Box([-1], [1]), Box([-0.1], [0.1])))
OPTIONS = {"narrow_every": 100, "parameters": {"a": 1.1}}


def certified(problem=PROBLEM, **options):
    return shield.certify(problem, **{"method": "setvalued", "cells": 200} | options)


@pytest.fixture(scope="module")
def wide():
    return certified(samples="exact")


@pytest.fixture(scope="module")
def run(wide, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return train(PROBLEM, certificate=wide, folder=folder, **short(steps=512, **OPTIONS))


def test_the_ranges_close_in_on_the_plant_and_the_shield_covers_more(run):
    stages = run.safe_learning.stages
    ranges = np.array([stage.ranges["a"] for stage in stages])
    assert [stage.step // 100 for stage in stages] == [0, 1, 2, 3, 4, 5][: len(stages)]
    assert (np.diff(ranges, axis=0) * [1, -1] >= 0).all()
    assert 1.05 < ranges[-1, 0] < 1.1 < ranges[-1, 1] < 1.15
    assert stages[-1].mean_bound > 1.5 * stages[0].mean_bound
    assert not shield.verify.check(run.safe_learning.certificate)
    assert run.episodes["promise"].min() == 0.95
    assert not run.episodes["alarm"].any()
    assert "confidence 0.99" in run.assumptions


def test_the_log_holds_the_plants_own_steps_across_resets(run):
    log = run.safe_learning.log
    assert len(log) == run.steps - run.settings.envs
    noise = log.successors - 1.1 * log.states - log.inputs
    assert noise.std() == pytest.approx(1e-3**0.5, rel=0.1)


def test_a_resumed_run_goes_on_with_its_plant_its_log_and_its_shield(run):
    before, stored = run.safe_learning, load_run(run.folder).safe_learning
    assert stored.stages == before.stages
    assert json.loads((run.folder / "run.json").read_text())["version"] == 3
    after = resume(run.folder, steps=1024).safe_learning
    assert after.stages[: len(before.stages)] == before.stages
    assert np.array_equal(after.rows[: len(before.rows)], before.rows)
    assert len(np.unique(after.rows[:, -1])) == len(after.rows) > 1000
    assert np.ptp(after.stages[-1].ranges["a"]) < np.ptp(before.stages[-1].ranges["a"])
    assert (after.parameters, after.confidence) == (before.parameters, before.confidence)


def test_the_report_shows_the_narrowing(run, tmp_path):
    last = run.safe_learning.certificate
    options = {"controllers": [], "runs": [run], "scenarios": [], "episodes": 20}
    found = evaluate(last.problem, certificate=last, **options)
    assert len(found.to_dict()["training"][0]["stages"]) == len(run.safe_learning.stages)
    found.save(tmp_path / "report.html")
    for caption in ("The range of a", "Certified share", "Reliance on", "Learning curves"):
        assert caption in (tmp_path / "report.html").read_text()


def test_the_risks_of_all_certificates_fit_in_the_confidence(monkeypatch):
    problem = replace(
        PROBLEM, noise=SampleTable(PROBLEM.noise.sample(np.random.default_rng(0), 5000))
    )
    first, made, certify = certified(problem), [], shield.certify
    monkeypatch.setattr(
        shield,
        "certify",
        lambda *a, **k: (
            made.append(
                certify(
                    *a,
                    **k,
                )
            )
            or made[-1]
        ),
    )
    options = short("maskable-ppo", narrow_every=60, steps=256)
    learnt = train(problem, certificate=first, **options).safe_learning
    assert len(made) > 1
    spent = sum(each.proof.risk for each in [first, *made]) + made[0].problem.system.narrowing.risk
    assert spent <= 1 - learnt.confidence == pytest.approx(0.02)
    low, high = learnt.stages[-1].ranges["a"]
    assert low < learnt.parameters["a"] < high


def test_an_episode_keeps_the_shield_that_it_began_under(wide):
    envs, waiting = vector(wide, 2, "NextStep"), []
    envs.shield = Relay(envs.shield, lambda step: None, lambda: waiting and waiting.pop())
    envs.reset(seed=0)
    envs.step(np.zeros((2, 1)))
    waiting.append(shield.Shield(wide, 0.5))
    envs.reset(options={"reset_mask": np.array([True, False])})
    promises = [envs.step(np.zeros((2, 1)))[4]["shield"]["promise"].tolist() for _ in range(6)]
    assert promises == [[0.5, 0.9]] * 5 + [[0.5, 0.5]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"certificate": None}, "this run is bare"),
        ({"narrow_every": 0}, "narrow_every"),
        ({"parameters": {"a": 2.1}}, "within the problem's ranges"),
        ({"parameters": {"b": 1}}, "unknown parameter"),
        ({"parameters": [1]}, "must map names"),
    ],
)
def test_bad_settings(wide, changes, message):
    with pytest.raises(InputError, match=message):
        train(PROBLEM, **{"certificate": wide, **OPTIONS, **changes})


def test_the_flags_on_a_plant_of_vertices(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ledge.toml").write_text(LEDGE_FILE)
    command = "train ledge.toml -o run --method setvalued --cells 50 --samples exact --envs 16"
    command += " --narrow-every 200 --parameter weights=0.25,0.75"
    assert main(f"{command} --steps 512".split()) == 0
    assert "ranges" in capsys.readouterr().out
    assert main(f"{command} --steps 1024 --resume".split()) == 0
    low, high = load_run("run").safe_learning.stages[-1].ranges["B[0, 0]"]
    assert 1 < low < 1.05 < high <= 1.1
