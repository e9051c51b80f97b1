"""The paths that need trained agents."""

import re

import pytest

import agents
from agents.cli import main
from safe_envs import InputError
from tests.agents.toys import certified_walk, walk


def test_the_demo_prints_one_table_and_writes_the_report(tmp_path, monkeypatch, capsys, sharing):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--steps", "4000", "--episodes", "10"]) == 0
    output, errors = capsys.readouterr()
    _, table, notes = output.split("\n\n")
    lines = {tuple(line.split()[:2]): line.split()[2:] for line in table.splitlines()[1:]}
    names = ("certified", "random", "ppo-bare", "ppo-p0.95")
    assert list(lines) == [(name, switch) for name in names for switch in ("off", "on")]
    assert all(lines[name, "on"][0] == "0.9500" <= lines[name, "on"][3][:-1] for name in names)
    assert float(lines["random", "off"][1]) < 0.8
    assert int(lines["ppo-bare", "off"][-1]) > 0 == int(lines["ppo-p0.95", "on"][-1])
    assert errors == ""
    assert [path.name for path in tmp_path.iterdir()] == ["safe-envs-demo.html"]
    page = (tmp_path / "safe-envs-demo.html").read_text(encoding="utf-8")
    assert page.count("<figcaption>Failures in training") == 2
    assert re.search(r"CartPole-v1, the pole fell \d\d+ times bare and 0 times shielded", notes)


def test_a_folder_of_runs_is_grouped_by_everything_but_the_seed(tmp_path):
    options = {"steps": 64, "envs": 16, "certificate": certified_walk(), "probability": 0.7}
    for name, own in {"a": {}, "b": {"seed": 1}, "c": {"penalty": 0.123}}.items():
        agents.train(walk(), folder=tmp_path / "walk" / name, **options | own)
    agents.train(walk(horizon=3), steps=64, envs=16, folder=tmp_path / "other" / "a")
    evaluation = agents.evaluate(
        walk(),
        certificate=certified_walk(),
        controllers=[],
        runs=tmp_path,
        scenarios="promise",
        probability=0.9,
        episodes=20,
    )
    assert [(run["controller"], run["group"]) for run in evaluation.to_dict()["training"]] == [
        ("ppo-p0.7 seed 0", "ppo-p0.7"),
        ("ppo-p0.7 seed 1", "ppo-p0.7"),
        ("ppo-p0.7 (2)", "ppo-p0.7 (2)"),
    ]
    assert len(evaluation.select(scenario="promise", probability=0.7)) == 3
    with pytest.raises(InputError, match="trained on another problem.*horizon"):
        agents.evaluate(walk(), runs=tmp_path / "other")
