"""Run folders: opening, stopping, resuming and overwriting."""

import dataclasses
import io
import json
import pickle
import shutil
import signal
import subprocess
import sys
import zipfile
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from agents.training import load_run, recorder, resume, train
from agents.training.settings import ALGORITHMS
from safe_envs import Box, InputError, Sampler, System
from tests.agents.short_runs import (
    STATES,
    ledge,
    ledge_certificate,
    same_log,
    shielded,
    short,
    weights,
)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def after_steps(monkeypatch, steps, action):
    """Call `action` once, from within training."""
    original = recorder.Recorder._on_step

    def on_step(self):
        if self.num_timesteps == steps:
            action()
        return original(self)

    monkeypatch.setattr(recorder.Recorder, "_on_step", on_step)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_run_opens_elsewhere_without_unpickling(tmp_path, monkeypatch, algorithm):
    run = shielded(algorithm, folder=tmp_path / "here", seed=3)
    inputs = run.act(STATES, 2)
    (tmp_path / "here").rename(tmp_path / "there")
    with monkeypatch.context() as patch:
        for name in ("pickle.loads", "pickle.load", "cloudpickle.loads"):
            patch.setattr(name, None)
        loaded = load_run(tmp_path / "there")
        assert np.array_equal(loaded.act(STATES, 2), inputs)
    assert (loaded.settings, loaded.steps, loaded.finished) == (run.settings, 256, True)
    assert same_log(loaded, run)
    assert loaded.certificate.bound([0.3]) == run.certificate.bound([0.3])
    assert loaded.versions["torch"] == torch.__version__
    assert np.array_equal(pickle.loads(pickle.dumps(loaded)).act(STATES, 2), inputs)
    with zipfile.ZipFile(tmp_path / "there" / "model.zip") as archive:
        entries = json.loads(archive.read("data")).values()
    pickles = b"".join(b64decode(e[":serialized:"]) for e in entries if ":serialized:" in str(e))
    assert b"stable_baselines3" in pickles
    assert not any(name in pickles for name in (b"agents", b"shield", b"safe_envs"))


def test_stable_baselines_opens_the_model_itself(tmp_path):
    run = train(ledge(), folder=tmp_path, **short())
    actions = PPO.load(tmp_path / "model.zip").predict(
        ledge().observe(STATES, 0), deterministic=True
    )
    assert np.array_equal(ledge().inputs_from(actions[0].astype(float)), run.act(STATES, 0))


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_ctrl_c_keeps_the_model_and_the_run_resumes(tmp_path, monkeypatch, algorithm):
    after_steps(monkeypatch, 160, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as caught:
        shielded(algorithm, folder=tmp_path, steps=512)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    stopped = load_run(tmp_path)
    assert (stopped.steps, stopped.finished) == (160, False)
    assert np.array_equal(weights(stopped), weights(caught.value.run))
    seen = []
    with monkeypatch.context() as patch:
        original = recorder.Recorder._on_training_start
        patch.setattr(
            recorder.Recorder,
            "_on_training_start",
            lambda self: (seen.append(weights(self)), original(self)),
        )
        resumed = resume(tmp_path)
    assert np.array_equal(seen[0], weights(stopped))
    assert resumed.finished
    count = len(stopped.episodes["step"])
    assert np.array_equal(resumed.episodes["return"][:count], stopped.episodes["return"])
    assert resumed.episodes["step"][count:].min() > 160
    assert same_log(load_run(tmp_path), resumed)


def test_resuming_sac_keeps_its_replay_buffer_and_entropy_weight(tmp_path):
    first = shielded("sac", folder=tmp_path)
    with np.load(tmp_path / "replay.npz") as replay:
        before = replay["observations"]
    resume(tmp_path, steps=256 + 16)
    with np.load(tmp_path / "replay.npz") as replay:
        assert np.array_equal(replay["observations"][:-2], before[2:])
    assert abs(first.model.log_ent_coef.item() - np.log(0.005)) > 0.01


def test_a_crash_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_SECONDS_PER_CHECKPOINT", 0.0)
    after_steps(monkeypatch, 304, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        shielded(folder=tmp_path, steps=512)
    assert load_run(tmp_path).steps == 256


def test_resuming_checks_the_problem_and_the_steps(tmp_path):
    shielded(folder=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="different cost"):
        resume(tmp_path, steps=512, problem=dataclasses.replace(ledge(), cost="none"))
    with pytest.raises(InputError, match="256 already"):
        resume(tmp_path, steps=100)
    assert resume(tmp_path).steps == 256
    assert contents(tmp_path) == before


CURVED = System.from_parameters(lambda a: ([[a * a]], [[1.0]]), {"a": (0.5, 1)}, Box([-1], [1]))


@pytest.mark.parametrize(
    "problem",
    [
        ledge(Sampler(lambda rng, count: rng.uniform(-0.1, 0.1, (count, 1)))),
        dataclasses.replace(ledge(), system=CURVED),
    ],
)
def test_resuming_needs_the_functions_that_a_run_cannot_store(tmp_path, problem):
    train(problem, folder=tmp_path, **short())
    with pytest.raises(InputError, match="Python function.*original problem"):
        resume(tmp_path, steps=512)
    assert resume(tmp_path, steps=512, problem=problem).steps == 512


def test_a_built_in_problem_gets_its_functions_back(tmp_path):
    train("anaesthesia", folder=tmp_path, **short())
    assert resume(tmp_path, steps=384).steps == 384


def test_a_run_is_never_overwritten_unasked(tmp_path):
    shielded("sac", folder=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="holds a run"):
        shielded(folder=tmp_path)
    with pytest.raises(InputError, match="another problem"):
        train("drone", certificate=ledge_certificate(), folder=tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    train(ledge(), folder=tmp_path, overwrite=True, **short())
    kept = {"run.json", "problem.npz", "model.zip", "episodes.csv", "history.csv"}
    kept |= {"tensorboard", "notes.txt"}
    assert {path.name for path in tmp_path.iterdir()} == kept
    assert load_run(tmp_path).certificate is None


@pytest.mark.parametrize("name", ["model.zip", "run.json"])
def test_a_folder_that_is_not_a_run_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for folder in (tmp_path, tmp_path / name, tmp_path / name / "below"):
        with pytest.raises(InputError, match=str(tmp_path)):
            train(ledge(), folder=folder, overwrite=True, **short())
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", None, "not a run"),
        ("run.json", lambda data: data[:40], "not valid JSON"),
        ("run.json", lambda data: data.replace(b'"version": 3', b'"version": 4'), "upgrade"),
        ("run.json", lambda data: data.replace(b'"seconds"', b'"s"'), "'seconds' is missing"),
        ("run.json", lambda data: data.replace(b'"ppo"', b'"xyz"'), "unknown algorithm"),
        ("episodes.csv", lambda data: data + b"1,2\n", "episode log"),
        ("history.csv", lambda data: data + b"1,2\n", "history"),
        ("model.zip", lambda data: data[:-100], "model.zip: damaged"),
        ("model.zip", lambda data: b"", "model.zip"),
        ("model.zip", None, "model.zip"),
        ("certificate.npz", None, "certificate.npz"),
    ],
)
def test_a_damaged_run_is_refused(tmp_path, name, damage, message):
    shielded(folder=tmp_path, steps=1)
    path = tmp_path / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(InputError, match=message):
        load_run(tmp_path).act(STATES, 0)


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "sb3_contrib", "distributed"]))
import agents, agents.sweeps, agents.training
from agents.cli import main
run = agents.load_run(sys.argv[1])
print(run.steps)
for use in (
    lambda: agents.train("drone"),
    lambda: run.act([[0.0]], 0),
    lambda: agents.training.NativeVecEnv,
    lambda: agents.sweeps.sweep("drone", "unused"),
    lambda: agents.sweeps.sweep("drone", "unused", scheduler="tcp://127.0.0.1:1"),
):
    try:
        use()
    except ImportError as error:
        print(error)
sys.exit(main(["train", "drone", "-o", "unused"]))
"""


def test_without_the_extras_runs_open_and_training_says_what_to_install(tmp_path):
    train(ledge(), folder=tmp_path / "run", **short())
    command = [sys.executable, "-c", WITHOUT_EXTRAS, "run"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    steps, *errors, cluster = done.stdout.splitlines()
    assert (done.returncode, steps) == (2, "256")
    assert ['pip install ".[rl]"' in line for line in (*errors, done.stderr)] == [True] * 5
    assert done.stderr.count("\n") == 1
    assert 'pip install ".[cluster]"' in cluster
    assert not (tmp_path / "unused").exists()


def test_a_run_of_format_1_still_opens_and_resumes(tmp_path):
    # Written by release 0.1.0. Never regenerate it: users have runs like it.
    folder = shutil.copytree(Path(__file__).parents[1] / "stored_run", tmp_path / "run")
    run = load_run(folder)
    with zipfile.ZipFile(folder / "model.zip") as archive:
        saved = torch.load(io.BytesIO(archive.read("policy.pth")), weights_only=True)
    layer = {name: value.numpy() for name, value in saved.items()}
    observations = np.column_stack([STATES, np.full(len(STATES), 0.5)])
    hidden = observations @ layer["mlp_extractor.policy_net.0.weight"].T
    hidden = np.tanh(hidden + layer["mlp_extractor.policy_net.0.bias"])
    actions = hidden @ layer["action_net.weight"].T + layer["action_net.bias"]
    assert run.act(STATES, 3) == pytest.approx(0.2 + 1.1 * actions, abs=1e-6)
    assert (run.settings.label, run.steps) == ("ppo-bare", 256)
    assert resume(folder, steps=384).steps == 384
