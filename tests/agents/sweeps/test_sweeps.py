import csv
import dataclasses
import os
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import shield
from agents.simulation.montecarlo import simulate
from agents.sweeps import backends, sweep
from agents.sweeps import combinations as grid
from agents.training import load_run, train
from safe_envs import InputError, Sampler
from tests.agents.cluster import LOOPBACK, cluster
from tests.agents.short_runs import QUICK, SHORT, ledge, ledge_certificate, same_log, short, weights

SMALL = {**SHORT, "episodes": 200, "hyperparameters": QUICK["ppo"], "seeds": [0, 1]}
GRID = SMALL | {"algorithms": ["ppo", "sac"], "hyperparameters": QUICK["ppo"] | QUICK["sac"]}


def untimed(rows):
    return [row | {"seconds": None} for row in rows]


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/*/*")}


def faulty(name, fault):
    """A problem whose noise calls `fault` once training draws from it."""
    armed = []

    def noise(rng, count):
        if armed:
            fault()
        return rng.normal(0, 0.1, (count, 1))

    sampler = Sampler(noise)
    armed.append(True)
    return ledge(sampler, name)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    return folder, sweep([ledge_certificate()], folder, **GRID)


def assert_same_runs(folder, rows, local):
    expected = {row["run"]: row for row in local[1]}
    assert untimed(rows) == untimed(expected[row["run"]] for row in rows)
    for row in rows:
        ours, theirs = load_run(folder / row["run"]), load_run(local[0] / row["run"])
        assert same_log(ours, theirs)
        assert np.array_equal(weights(ours), weights(theirs))


def test_a_job_is_the_run_that_train_gives(local):
    folder, rows = local
    labels = ["ppo-bare", "ppo-p0.95", "sac-bare", "sac-p0.95"]
    assert [row["run"] for row in rows] == [f"ledge/{a}-seed{s}" for a in labels for s in (0, 1)]
    own = QUICK["ppo"] | {"batch_size": 32}
    run = train(ledge(), certificate=ledge_certificate(), **short(seed=1, hyperparameters=own))
    outcomes = simulate(ledge(), run.act, episodes=200, certificate=ledge_certificate())
    row = rows[3]
    assert same_log(load_run(folder / row["run"]), run)
    assert (row["return"], row["failures"]) == (outcomes.returns.mean(), 200 - outcomes.successes)
    assert row["assumptions"] == ledge_certificate().assumptions
    with open(folder / "results.csv") as file:
        written = list(csv.DictReader(file))
    assert [float(line["return"]) for line in written] == [row["return"] for row in rows]


def test_dask_gives_the_same_results_though_a_worker_is_lost(tmp_path, local):
    folder, nodes = tmp_path / "sweep", tmp_path / "nodes"
    with ThreadPoolExecutor(1) as pool, cluster(nodes, workers=2) as (address, workers):
        running = pool.submit(sweep, [ledge_certificate()], folder, scheduler=address, **GRID)
        # The first worker is in the midst of a job while it has that job's scratch folder.
        while not list((nodes / "node-1").glob("safe-envs-*")):
            assert not running.done(), running.result()
            time.sleep(0.005)
        workers[0].kill()
        rows = running.result(timeout=300)
    assert list((nodes / "node-1").glob("safe-envs-*"))
    assert len(rows) == 8
    assert_same_runs(folder, rows, local)


def test_a_sweep_that_loses_its_last_worker_says_that_it_waits():
    workers = iter([{"a": 1}, {}, {}, {"b": 1}, {"b": 1}])
    client = SimpleNamespace(nthreads=lambda: next(workers))
    finished = SimpleNamespace(has_ready=iter([False] * 5 + [True]).__next__)
    with pytest.warns(UserWarning, match="no workers: .* waiting for some, with 3 jobs") as said:
        backends._wait_for_one(finished, client, 3)
    assert len(said) == 1


def test_a_worker_process_that_dies_loses_only_its_own_job(tmp_path, local):
    problems = [faulty("deadly", lambda: os._exit(1)), ledge()]
    options = GRID | {"algorithms": ["ppo"], "probabilities": [None], "seeds": [0]}
    options["hyperparameters"] = QUICK["ppo"] | {"batch_size": 32}
    dead, alive = sweep(problems, tmp_path, workers=2, **options)
    assert "worker process died" in dead["error"]
    assert_same_runs(tmp_path, [alive], local)


def test_a_failing_job_loses_no_other_and_is_tried_again(tmp_path):
    options = SMALL | {"probabilities": [None]}
    rows = sweep([faulty("=flaky", lambda: 1 / 0), ledge()], tmp_path, **options)
    assert [row["error"] for row in rows] == ["ZeroDivisionError: division by zero"] * 2 + [
        None
    ] * 2
    assert "\n'=flaky," in (tmp_path / "results.csv").read_text()
    before = stamps(tmp_path)
    again = sweep([faulty("=flaky", lambda: None), ledge()], tmp_path, **options)
    assert [row["error"] for row in again] == [None] * 4
    assert again[2:] == rows[2:]
    assert before.items() < stamps(tmp_path).items()


def test_a_rerun_trains_only_what_is_missing_with_the_kept_certificate(tmp_path, local):
    shutil.copytree(local[0], tmp_path, dirs_exist_ok=True)
    shutil.rmtree(tmp_path / "ledge" / "ppo-p0.95-seed1")
    before = stamps(tmp_path)
    assert untimed(sweep([ledge()], tmp_path, **GRID)) == untimed(local[1])
    assert before.items() < stamps(tmp_path).items()
    rescored = sweep([ledge()], tmp_path, **GRID | {"episodes": 50})
    assert [(row["episodes"], row["steps"]) for row in rescored] == [(50, 256)] * 8


def test_ctrl_c_keeps_the_finished_jobs(tmp_path, monkeypatch):
    def unpack_then_interrupt(outcome, folder):
        monkeypatch.setattr(backends, "perform", interrupt)
        unpack(outcome, folder)

    def interrupt(*_):
        raise KeyboardInterrupt

    unpack = grid.unpack
    monkeypatch.setattr(grid, "unpack", unpack_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        sweep([ledge()], tmp_path, probabilities=[None], **SMALL)
    assert [path.name for path in (tmp_path / "ledge").iterdir()] == ["ppo-bare-seed0"]
    with open(tmp_path / "results.csv") as file:
        assert [line["error"] for line in csv.DictReader(file)] == ["", "not run yet"]


def test_runs_of_another_sweep_are_neither_reused_nor_overwritten(local):
    folder, before = local[0], stamps(local[0])
    coarse = shield.certify(ledge(), method="setvalued", cells=20, samples=2000)
    longer = dataclasses.replace(ledge(), task=dataclasses.replace(ledge().task, horizon=7))
    for problem, changes, message in [
        (ledge(), {"steps": 512}, "differs in steps"),
        (dataclasses.replace(ledge(), cost="none"), {}, "differs in cost"),
        (longer, {}, "different horizon"),
        (coarse, {}, "not the certificate that was given"),
    ]:
        with pytest.raises(InputError, match=message):
            sweep([problem], folder, **GRID | changes)
    assert stamps(folder) == before


def test_a_problems_name_cannot_lead_out_of_the_folder(tmp_path):
    options = SMALL | {"probabilities": None, "seeds": 0}
    (row,) = sweep(ledge(name="../Up"), tmp_path / "sweep", **options)
    assert (row["problem"], row["run"]) == ("../Up", "up/ppo-bare-seed0")
    assert [path.name for path in tmp_path.iterdir()] == ["sweep"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problems": []}, "problems is empty"),
        ({"problems": ["drone", "drone"]}, "share the folder"),
        ({"algorithms": ["nonesuch"]}, "unknown algorithm"),
        ({"probabilities": [0.9, 90]}, "probability"),
        ({"seeds": [0.5]}, "seed"),
        ({"hyperparameters": {"tau": 0.1}}, "unknown hyperparameter"),
        ({"workers": 0}, "workers"),
        ({"workers": 2, "scheduler": f"tcp://{LOOPBACK}:1"}, "start Dask workers"),
        ({"scheduler": ""}, "must be an address"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(**{"problems": ["drone"], "folder": tmp_path / "sweep"} | arguments)
    assert not (tmp_path / "sweep").exists()


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(backends, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"):
            sweep(["drone"], tmp_path / "sweep", scheduler=address)
    assert not (tmp_path / "sweep").exists()
