import signal

import pytest

from agents.cli import main
from agents.sweeps import jobs
from agents.training import load_run, recorder
from tests.agents.short_runs import LEDGE_FILE

SMALL = "--steps 256 --envs 8 --hyperparameter n_steps=16 --hyperparameter batch_size=64"
TRAIN = f"train ledge.toml -o run {SMALL}"
SWEEP = f"sweep -o runs --seeds 4 --episodes 100 {SMALL}"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ledge.toml").write_text(LEDGE_FILE)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_train_is_shielded_unless_told_otherwise(command):
    options = "--probability 0.9 --penalty 2 --observe-slack --hyperparameter net_arch=8,4 --seed 7"
    status, out, err = command(f"{TRAIN} {options} --method setvalued --cells 100 --samples 2e4")
    run = load_run("run")
    settings = run.settings
    assert (status, err) == (0, "")
    assert (settings.label, settings.penalty, settings.observe_slack) == ("ppo-p0.9", 2, True)
    assert (settings.seed, settings.hyperparameters["net_arch"]) == (7, [8, 4])
    assert run.certificate.samples == 20_000
    assert f"{(~run.episodes['success']).sum()} of {len(run.episodes['step'])} episodes" in out
    assert "0.9000" in out
    assert run.certificate.assumptions in out
    status, out, _ = command(f"{TRAIN} --bare --overwrite")
    assert (status, load_run("run").certificate) == (0, None)
    assert "promise" not in out


def test_ctrl_c_then_the_same_command_with_resume(command, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(
            recorder.Recorder, "_on_rollout_end", lambda _: signal.raise_signal(signal.SIGINT)
        )
        status, _, err = command(f"{TRAIN} --bare --seed 3")
    assert status == 130
    assert "run keeps the model after 136 steps: go on with --resume" in err
    assert "holds a run" in command(f"{TRAIN} --bare --seed 3")[2]
    assert "has seed 3, not 0" in command(f"{TRAIN} --seed 0 --resume")[2]
    assert "has probability None, not 0.9" in command(f"{TRAIN} --probability 0.9 --resume")[2]
    assert "another problem" in command("train drone -o run --resume")[2]
    assert command(f"{TRAIN} --bare --seed 3 --resume")[0] == 0
    assert load_run("run").steps == 264
    assert command("train -o run --resume --steps 300")[0] == 0
    assert load_run("run").steps == 392


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{TRAIN} --bare --cells 10", "cannot go with --bare"),
        (f"{TRAIN} --bare --penalty 1", "need a shield"),
        (f"{TRAIN} --hyperparameter gamma", "NAME=NUMBER"),
        (f"{TRAIN} --hyperparameter n_epochs=2.5", "whole number"),
        (f"{TRAIN} --resume", "not a run"),
        ("train ledge.toml -o ledge.toml", "ledge.toml: cannot be used"),
        ("train -o run", "give a PROBLEM"),
        (SWEEP, "give a PROBLEM"),
        (f"{SWEEP} drone --probabilities none", "a number or 'bare'"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(command, tmp_path, line, message):
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["ledge.toml"]


def test_sweep_prints_what_finished_and_exits_1_for_what_failed(command, monkeypatch):
    command("certify ledge.toml --method setvalued --cells 100 --samples 2e4 -o ledge.npz")
    line, score = f"{SWEEP} --certificate ledge.npz --probabilities bare 0.9", jobs.score
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "score", lambda run, n: score(run, n) if run.certificate else 1 / 0)
        status, out, err = command(line)
    assert status == 1
    assert "ledge/ppo-bare-seed4 failed: ZeroDivisionError" in err
    assert "ledge/ppo-p0.9-seed4" in out
    assert "like the 20,000 samples" in out
    status, out, err = command(line)
    assert (status, err) == (0, "")
    assert "ledge/ppo-bare-seed4" in out
