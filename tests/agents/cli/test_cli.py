import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import shield
from agents.cli import COMMANDS, main
from agents.training import extras
from agents.training.run import training_difference
from safe_envs.benchmarks.catalogue import BUILT_IN, load
from tests.agents.toys import WALK

QUICK = "walk.toml --method setvalued --cells 100 --samples 2e4"
SCRIPT = "import sys; from agents.cli import main; status = main(sys.argv[1:])"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds walk.toml; gives status, output and errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "walk.toml").write_text(WALK)

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


def test_help_lists_every_command(command):
    status, output, _ = command("")
    assert status == 0
    assert all(name in output for name in COMMANDS)
    assert command("--version")[1].startswith("safe-envs 0.")


def test_list(command):
    assert [line.split()[0] for line in command("list")[1].splitlines()] == ["name", *BUILT_IN]
    assert json.loads(command("list --json")[1])[0]["parameters"] == {"mass": [0.75, 1.25]}


def test_a_certificate_is_stored_verified_and_evaluated(command, tmp_path):
    status, output, errors = command(f"certify {QUICK} --confidence 0.9 --seed 3 -o c.npz --json")
    expected = shield.certify(
        "walk.toml", method="setvalued", cells=100, samples=20_000, confidence=0.9, seed=3
    )
    assert (status, errors) == (0, "")
    assert json.loads(output)["mean_bound"] == expected.summary()["mean_bound"]
    status, output, _ = command("verify c.npz")
    assert (status, output.splitlines()[0]) == (0, "c.npz: verified")
    assert expected.assumptions in output
    options = "--probability 0.9 --episodes 50 --controllers random --scenarios adversary"
    status, output, errors = command(f"evaluate --certificate c.npz {options} --json -o e.json")
    assert (status, errors) == (0, "")
    assert output == (tmp_path / "e.json").read_text()
    assert len(json.loads(output)["rows"]) == 4
    status, _, errors = command("evaluate drone --certificate c.npz")
    assert status == 2
    assert "for another problem" in errors


def test_a_false_bound_exits_1_and_the_files_are_still_written(command, tmp_path):
    # These samples are ten times calmer than the plant's noise.
    np.savetxt("calm.csv", np.random.default_rng(0).normal(0, 0.02, 20_000))
    assert command("certify walk.toml --method setvalued --samples calm.csv -o c.npz")[0] == 0
    options = "--controllers riskiest --scenarios sampled -o e.html"
    status, output, errors = command(f"evaluate walk.toml --certificate c.npz {options}")
    assert status == 1
    assert "riskiest, shielded, sampled: bound 0.9500" in output
    assert "contradicted" in errors
    assert "CONTRADICTED" in (tmp_path / "e.html").read_text(encoding="utf-8")


def test_a_failed_verification_exits_1_and_shows_no_bound(command, monkeypatch):
    command(f"certify {QUICK} -o c.npz")
    monkeypatch.setattr("shield.verify.check", lambda certificate: ["step 0: too high"])
    assert command("verify c.npz")[:2] == (1, "c.npz: FAILED verification\n  step 0: too high\n")


@pytest.mark.filterwarnings("always")
def test_a_target_out_of_reach_warns_and_keeps_the_best_certificate(command):
    status, output, errors = command(f"certify {QUICK} --target 0.999999 --time-limit 1 -o c.npz")
    assert (status, errors.count("\n")) == (0, 1)
    assert "short of 0.999999" in errors
    assert shield.load("c.npz").summary()["refinement"]["explanation"] in output


def test_the_baseline_says_what_it_is(command):
    assert "UNSAFE BASELINE" in command(f"certify {QUICK} --unsafe-baseline")[1]


def test_set_varies_a_built_in_problem(command):
    command("certify drone --set mass=0.9,1.1 --set friction=0 --cells 12x10 -o c.npz")
    system = shield.load("c.npz").problem.system
    assert (system.parameters[0].low, system.vertices[0, 1, 1]) == (0.9, 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("certfy drone", "did you mean 'certify'"),
        ("certify", "PROBLEM"),
        ("certify xyz", "'xyz' (known: drone,"),
        ("certify dron", "did you mean 'drone'"),
        ("certify missing.toml", "missing.toml: cannot be read"),
        ("certify drone --cells many", "--cells"),
        ("certify drone --cells 0", "cells"),
        ("certify drone --cells 3,4,5", "cells"),
        ("certify drone --samples 1.5", "whole number"),
        ("certify drone --samples missing.csv", "missing.csv"),
        ("certify drone --confidence nan", "confidence"),
        ("certify drone --seed -1", "seed"),
        ("certify drone --time-limit 5", "needs --target"),
        ("certify drone --set mass", "NAME=NUMBER"),
        ("certify drone --set mas=1,2", "did you mean 'mass'"),
        ("certify drone --set mass=1", "mass"),
        ("certify drone --set friction=1,2", "friction"),
        ("certify room --set radiator=1,2,3", "radiator"),
        ("verify walk.toml", "walk.toml"),
        ("evaluate", "give a PROBLEM"),
        ("evaluate --certificate c.npz --cells 3", "--cells"),
        ("evaluate drone --runs .", "run"),
    ],
)
def test_bad_input_exits_2_with_one_line(command, line, message):
    status, output, errors = command(line)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("certify drone -o nowhere/c.npz", "nowhere does not exist"),
        ("certify drone -o .", "is a folder"),
        ("certify walk.toml -o ./walk.toml", "is an input"),
        ("evaluate drone -o e.json -o e.txt", ".json, .csv or .html"),
        ("evaluate drone -o nowhere/e.csv", "does not exist"),
        ("evaluate drone --controllers mcp", "did you mean 'mpc'"),
        ("demo -o nowhere/report.html", "does not exist"),
        ("demo -o report.pdf", ".html"),
        ("demo --steps 0", "steps"),
    ],
)
def test_mistakes_are_caught_before_long_work(command, monkeypatch, line, message):
    monkeypatch.setattr(shield, "certify", None)
    status, _, errors = command(line)
    assert status == 2
    assert message in errors


@pytest.mark.parametrize(
    "line",
    [
        "certify plant/logged.toml -o plant/log.csv",
        "evaluate plant/logged.toml -o ./plant/../plant/log.csv",
        "export plant/logged.toml -o link.drn",
        "evaluate walk.toml --runs runs/a/b -o runs/a/b/run.json",
        "evaluate walk.toml --runs runs -o runs/a/b/episodes.csv",
    ],
)
def test_files_that_are_read_indirectly_are_not_overwritten(command, tmp_path, line):
    kept = [tmp_path / n for n in ("plant/log.csv", "runs/a/b/run.json", "runs/a/b/episodes.csv")]
    for path in kept:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("0.1\n-0.1\n")
    logged = WALK.replace("covariance = [[0.04]]", 'file = "log.csv"')
    (tmp_path / "plant/logged.toml").write_text(logged)
    (tmp_path / "link.drn").symlink_to(kept[0])
    status, _, errors = command(line)
    assert (status, "is an input" in errors) == (2, True)
    assert all(path.read_text() == "0.1\n-0.1\n" for path in kept)


def test_a_certificate_in_place_of_a_problem_is_pointed_to_its_flag(command):
    command(f"certify {QUICK} -o c.npz")
    status, _, errors = command("evaluate c.npz")
    assert (status, "--certificate" in errors) == (2, True)


def test_a_run_of_another_plant_is_said_to_differ_in_its_dynamics():
    assert training_difference(load("drone"), load("anaesthesia")) == "dynamics"


def test_without_the_extra_only_agents_are_refused(command, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    for line in ("demo", "evaluate drone --runs runs"):
        status, _, errors = command(line)
        assert status == 2
        assert 'pip install ".[rl]"' in errors
    assert command(f"evaluate {QUICK} --episodes 10 --scenarios sampled")[0] == 0


@pytest.mark.filterwarnings("always")
def test_a_warning_is_one_line_and_ctrl_c_is_clean(command, monkeypatch):
    def interrupted(*_, **__):
        for _ in range(2):
            warnings.warn("few\nsamples", shield.GuaranteeWarning, stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(shield, "certify", interrupted)
    errors = "safe-envs: warning: few samples\nsafe-envs: interrupted\n"
    assert command("certify drone") == (130, "", errors)


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-c", f"{SCRIPT}; sys.exit(status)", "list"]
    done = subprocess.run(line, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("line", ["certify drone --cells 12", "--help"])
def test_slow_libraries_load_only_when_used(line):
    slow = {"torch", "cvxpy", "matplotlib", "scipy.stats", "stable_baselines3"}
    script = f"{SCRIPT}; print(status, sorted(sys.modules.keys() & {slow}))"
    output = subprocess.check_output([sys.executable, "-c", script, *line.split()], text=True)
    assert output.splitlines()[-1] == "0 []"
