from dataclasses import replace

import numpy as np
import pytest

import safe_envs
import shield
from agents.cli import main
from safe_envs import Box, InputError, Log, Polytope, Region, Task, fit
from scripts.measure.fitted_logs import bang_bang
from scripts.measure.rigs import INPUTS, TASK, Rig
from shield.fitting import certified_fit
from shield.fitting.logs import lasting, problem
from shield.fitting.logs.held_out import HeldOut, folds_of
from shield.fitting.logs.lags import Lags, Series
from shield.fitting.tails import wider_gaussian

UNIT, SHORT = Box([-1], [1]), replace(TASK, horizon=40)


def logged(step, policy=None, count=1500, noise=0.002):
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for dither in rng.uniform(-1, 1, count // 5).repeat(5):
        u = dither if policy is None else policy(x, dither)
        rows.append([x, u, x := step(x, u) + noise * rng.normal()])
    return Log(*np.transpose(rows))


def leak(x, u):
    return 0.9 * x + 0.2 * u


def test_a_rig_with_friction_and_delay_is_shielded_from_its_readings():
    rig = Rig("cart", 1, 1, 0.05, delay=1, resolution=5e-4, noise=0.01, reach=1 / 3, dither=0.2)
    certificate = certified_fit(rig.log(np.random.default_rng(0), 4), TASK, INPUTS, lags=3)
    assert certificate.problem.needs_observer
    assert 0.25 < certificate.problem.task.safe.high[0] < 0.45
    assert "starts at rest" in certificate.assumptions
    assert "each predicted by a fit that left it out" in certificate.assumptions
    failures, alarms, peak = bang_bang(rig, certificate, 10, seed=0)
    assert (failures, alarms) == (0, 0)
    assert peak > 0.9
    assert not shield.verify.check(certificate)


def test_the_shield_keeps_to_what_the_log_covers():
    def runaway(x, u):
        return x + 0.05 * u + 2 * max(abs(x) - 0.4, 0) * np.sign(x)

    log = logged(runaway, lambda x, dither: np.clip(dither - 3 * x, -1, 1))
    found = fit(log, SHORT, inputs=UNIT)
    assert found.task.safe.extent[0] <= abs(log.states).max() < 0.4
    assert found.system.vertices[0, 0] == pytest.approx([1, 0.05, 0], abs=0.003)
    with pytest.raises(InputError, match="fit it to both logs"):
        shield.narrow(found, log)


def test_what_the_state_explains_is_not_taken_for_noise():
    def rippled(x, u):
        return leak(x, u) + 0.01 * np.sin(40 * x * u)

    found = fit(logged(rippled, noise=0, count=5000), SHORT, lags=1)
    assert found.fit.error_bound >= 0.009


def test_held_out_errors_are_those_of_separate_fits():
    rng = np.random.default_rng(0)
    columns, targets, folds = (
        rng.normal(size=(60, 3)),
        rng.normal(size=(60, 2)),
        np.arange(60) // 20,
    )
    held_out, slow = HeldOut(columns, targets, folds), np.zeros((60, 2))
    for own in (folds == fold for fold in range(3)):
        slow[own] = targets[own] - columns[own] @ np.linalg.lstsq(columns[~own], targets[~own])[0]
    assert held_out.residuals() == pytest.approx(slow)
    assert held_out.squared_errors(np.arange(3)) == pytest.approx(np.square(slow).sum(axis=0))
    assert folds_of(np.repeat([3, 4, 7, 9], [2, 1, 2, 3])).tolist() == [0, 0, 1, 2, 2, 3, 3, 3]


def test_each_lasting_error_is_found_and_noise_has_none():
    rng, runs = np.random.default_rng(0), np.arange(4000) // 500
    white, signals = rng.normal(size=(4000, 1)), rng.normal(size=(4000, 2))
    assert lasting.slow_part(white, runs, 500) < 0.15
    assert lasting.part_by_range(white, signals) < 0.15
    assert lasting.part_by_neighbours(white, signals, runs) == 0
    assert 0.8 < lasting.slow_part(white + (runs == 3)[:, None], runs, 500) < 1.4
    assert 0.8 < lasting.part_by_range(white + (signals[:, :1] > 1), signals) < 1.2


def test_the_assumed_tail_is_wider_than_any_seen():
    rows = np.random.default_rng(0).standard_t(3, (2000, 1))
    assert wider_gaussian(rows, 1.5).deviation * 3.5 > abs(rows).max()


def test_lags_and_longer_steps_by_hand():
    series = Series.of(
        Log([0, 1, 3, 6, 10, 50, 51], [1, 3, 5, 7, 9, 0, 2], [1, 3, 6, 10, 15, 51, 53]).steps, 2
    )
    assert np.hstack([series.readings, series.inputs, series.changes]).tolist() == [
        [0, 2, 3],
        [3, 6, 7],
        [50, 1, 3],
    ]
    assert series.ages.tolist() == [0, 1, 0]
    assert series.points(np.array([1]), Lags(2, 1)).tolist() == [[3, 3, 2, 6]]
    assert Lags(3, 2).advanced([10, 1, 2, 7, 8], [9], [5]) == [15, 5, 1, 9, 7]


def test_a_delay_is_found():
    u = np.random.default_rng(0).normal(size=1000)
    y = np.convolve(u, np.append([0, 0, 0], 0.8 ** np.arange(999)))[:1000]
    series = Series.of(Log(y[:-1], u[:-1], y[1:]).steps, 1)
    assert series.likely_lags(np.arange(999), np.random.default_rng(0))[0] == (1, 2)


@pytest.mark.parametrize(
    "safe", [UNIT, Polytope([[-1], [1]]), Region(lambda x: x[0] ** 2 - 1, UNIT)]
)
def test_a_task_is_the_same_on_the_longer_state(safe):
    task = Task(9, safe, Box([0], [0]), [Box([0.8], [0.9])], [Polytope([[-0.5], [-0.3]])])
    lifted = problem._lifted(task, Box([-2], [2]), Box([0], [0]))
    states = Box([-1.2, -2], [1.2, 2]).sample(np.random.default_rng(0), 500)
    assert np.array_equal(lifted.outcome(states, 0), task.outcome(states[:, :1], 0))


@pytest.mark.parametrize(
    ("log", "task", "message"),
    [
        (logged(leak, lambda x, dither: 0.0, noise=0.1), SHORT, "'u0' never moves"),
        (logged(leak, lambda x, dither: -x, noise=0.1), SHORT, "moves only with the readings"),
        (logged(leak, count=50), SHORT, "a fit needs 100 or more"),
        (logged(leak), Task(9, Box([-9], [9]), Box([5], [6])), "covers 'x0' only from"),
        (logged(leak), Task(9, Box([-1, -1], [1, 1]), Box([0, 0], [0, 0])), "states has shape"),
    ],
)
def test_a_log_that_cannot_serve_is_refused_with_the_cause(log, task, message):
    with pytest.raises(InputError, match=message):
        fit(log, task)


def test_a_glitch_is_named():
    log = logged(leak)
    successors = log.successors + 30 * np.eye(len(log))[:, [700]]
    with pytest.raises(InputError, match=r"step 700 .*a glitch"):
        fit(Log(log.states, log.inputs, successors), SHORT, lags=1)


BRIEF = """
state_names = ["level"]
input_names = ["flow"]
system.inputs = {low = [-1], high = [1]}
task = {horizon = 40, safe = {low = [-1], high = [1]}, initial = {low = [0], high = [0]}}
"""


def test_the_command_writes_a_problem_and_its_certificate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log = logged(leak)
    table = np.column_stack([np.arange(len(log)) / 10, log.inputs, log.states])
    np.savetxt("log.csv", table, delimiter=",", header="time [s],flow,level", comments="")
    (tmp_path / "tank.toml").write_text(BRIEF)
    command = ["fit", "log.csv", "tank.toml", "-o", "tank.npz", "--certificate"]
    assert main([*command, "log.csv"]) == main([*command, "tank.npz"]) == 2
    assert main([*command, "proof.npz"]) == 0
    assert "measured and not proven" in capsys.readouterr().out
    found = safe_envs.load("tank.npz")
    assert (found.name, found.input_names, found.system.plant.dt) == ("tank", ("flow",), 0.1)
    assert found.system.vertices[0, 0] == pytest.approx([0.9, 0.2, 0], abs=0.002)
    assert shield.load("proof.npz").summary()["start_bound"] > 0.99
    (tmp_path / "tank.toml").write_text(BRIEF + "system.A = [[1]]")
    assert main(command[:3]) == 2
    assert "leave out system.A" in capsys.readouterr().err
