"""The C, compiled with the system's compiler."""

import platform
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import shield
from scripts import cortex_m4
from scripts.measure.in_c import (
    GUARDING,
    STRICT,
    SUCCEEDED,
    UNPROVEN,
    Compiled,
    against_the_adversary,
)
from tests.shield.export.machines import SMALL
from tests.shield.methods.funnel.plants import A, B

pytestmark = pytest.mark.usefixtures("cc")
WILD = str(Path(__file__).with_name("wild.c"))
BUILT_IN = ["lane", "cruise", "quadrotor", "robot", "CartPole-v1"]
VARIED = ["choices", "faces of the inputs", "obstacle", "blocks", "endless, from readings"]


@pytest.fixture(scope="module")
def funnel(certified):
    return lambda name: (
        certified(SMALL[name], method="funnel") if name in SMALL else certified(name)
    )


@pytest.fixture(scope="module")
def compiled(funnel):
    return cache(lambda name, *flags: Compiled(funnel(name), 0.999, "-O1", *flags))


def run(folder, *arguments):
    subprocess.run(["cc", "-I.", *arguments, "-lm", "-o", "program"], cwd=folder, check=True)
    done = subprocess.run(folder / "program", capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


@pytest.mark.parametrize("name", SMALL)
def test_it_builds_clean_and_passes_its_self_test(funnel, tmp_path, name):
    shield.export_c(funnel(name), tmp_path, probability=0.999)
    flags = *STRICT, "-Wshadow", "-Wconversion", "-Wdouble-promotion"
    subprocess.run(["cc", *flags, "-O2", "-c", "shield.c"], cwd=tmp_path, check=True)
    printed = run(tmp_path, *flags, "shield.o", "shield_self_test.c")
    assert int(re.fullmatch(r"self-test: (\d+) of \1 calls agree\n", printed)[1]) > 20
    assert re.match("guarding|succeeded", run(tmp_path, *flags, "shield.o", "shield_example.c"))


def test_the_self_test_catches_a_check_that_leaves_out_the_models_error(funnel, tmp_path):
    shield.export_c(funnel("gaussian"), tmp_path, probability=0.999)
    check = tmp_path / "shield_check.h"
    check.write_text(check.read_text().replace("error = at->past[row]", "error = 0.0"))
    with pytest.raises(AssertionError, match="first that differs"):
        run(tmp_path, "shield.c", "shield_self_test.c")


@pytest.mark.parametrize("name", [*VARIED, "periodic"])
def test_wild_numbers_get_admissible_inputs_under_the_sanitisers(funnel, tmp_path, name):
    shield.export_c(funnel(name), tmp_path, probability=0.999)
    flags = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    guarding, unproven, *_ = map(int, run(tmp_path, *flags, "-DCALLS=1800", WILD).split())
    assert min(guarding, unproven) > 100


@pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="counts with __float128"
)
@pytest.mark.parametrize("name", VARIED)
def test_no_call_does_more_work_than_the_header_says(funnel, tmp_path, name):
    shield.export_c(funnel(name), tmp_path, probability=0.999)
    calls = "addtf3 subtf3 multf3 divtf3 eqtf2 netf2 lttf2 letf2 gttf2 getf2 extendsftf2"
    flags = "-DCOUNT", "-DCALLS=300", *(f"-Wl,--wrap=__{call}" for call in calls.split())
    for budget, slack in (("SHIELD_FILTER_LAGS", 100), (7, 100), (0, 1000)):
        printed = run(tmp_path, *flags, f"-DSHIELD_LAG_BUDGET={budget}", WILD)
        most, bound = map(int, printed.split()[3:])
        assert bound / slack < most <= bound


@pytest.mark.parametrize("name", [*BUILT_IN, *VARIED[:2], "hold", "misread", VARIED[-1]])
def test_it_keeps_the_promise_with_plans_that_verify_and_decides_as_python(compiled, name):
    trial = against_the_adversary(compiled(name), episodes=8, plans_each=10)
    assert (trial.successes, trial.unguarded, trial.faults) == (trial.episodes, 0, [])
    assert trial.plans > 10
    assert trial.refused > 0.02 * trial.decisions
    assert trial.agreed >= 0.99 * trial.decisions


def test_a_small_budget_refuses_more_than_python_and_keeps_the_promise(compiled):
    trial = against_the_adversary(compiled("gaussian", "-DSHIELD_LAG_BUDGET=8"), episodes=8)
    assert (trial.successes, trial.unguarded, trial.faults) == (8, 0, [])
    assert 0.3 * trial.decisions < trial.agreed < 0.9 * trial.decisions


@pytest.mark.parametrize("name", ["obstacle", "hold", "periodic", "misread", VARIED[-1]])
def test_every_corner_of_the_start_box_gets_the_promise(compiled, name):
    problem, rng = SMALL[name], np.random.default_rng(0)
    readings = problem.task.initial.sample_corners(rng, 64)
    if problem.readout:
        readings = problem.readings_of(readings, problem.readout.sample(rng, 64, corners=True))
    assert (compiled(name).reset(readings)["status"] == GUARDING).all()


def drive(c, shields, state, steps, read=lambda state: state):
    """Full throttle on the nominal cart: the states, and each call's status."""
    states, statuses = [np.array(state, dtype=float)], []
    for _ in range(steps):
        push = c.filter(shields, read(states[-1]), [1.0])[0]
        states.append(A @ states[-1] + B @ push)
        statuses.append(shields["status"].item())
    return np.array(states), statuses


def test_past_the_horizon_it_stops_promising_and_goes_on_protecting(compiled):
    c = compiled("gaussian")
    states, statuses = drive(c, c.reset([0, 0]), [0, 0], 400)
    assert statuses == [GUARDING] * 60 + [SUCCEEDED] * 340
    assert 2.5 < states[:, 0].max() <= 3


@pytest.mark.parametrize("start", [[3.5, 0], [2.9, 1.9], [-20, 0]])
def test_from_a_start_with_no_plan_it_is_unproven_and_comes_back(compiled, start):
    c = compiled("gaussian")
    shields = c.reset(start)
    assert shields["status"] == UNPROVEN
    states, statuses = drive(c, shields, start, 300)
    assert set(statuses) == {UNPROVEN}
    assert (np.abs(states[150:]) <= [3, 2]).all()


@pytest.mark.parametrize(
    ("name", "afterwards"),
    [("gaussian", UNPROVEN), ("endless", GUARDING), ("endless, from readings", UNPROVEN)],
)
def test_lost_readings_are_bridged_by_the_prediction(compiled, name, afterwards):
    c, seen = compiled(name), slice(1 if SMALL[name].sensor else 2)
    shields = c.reset(np.zeros(2)[seen])
    first, statuses = drive(c, shields, [0, 0], 12, lambda state: state[seen])
    blind, lost = drive(c, shields, first[-1], 30, lambda state: state[seen] * np.nan)
    last, back = drive(c, shields, blind[-1], 100, lambda state: state[seen])
    assert (set(statuses), set(lost), back[-1]) == ({GUARDING}, {UNPROVEN}, afterwards)
    assert (np.abs([*blind, *last]) <= [3, 2]).all()


@pytest.mark.parametrize("name", ["endless", "endless, from readings"])
def test_with_no_end_it_guards_until_a_step_does_not_fit_the_model(compiled, name):
    c, seen = compiled(name), slice(1 if SMALL[name].sensor else 2)
    shields = c.reset(np.zeros(2)[seen])
    states, statuses = drive(c, shields, [0, 0], 1000, lambda state: state[seen])
    assert (set(statuses), shields["step"]) == ({GUARDING}, 60)
    states, statuses = drive(c, shields, states[-1] - [2, 0], 100, lambda state: state[seen])
    assert (set(statuses), shields["alarm"]) == ({UNPROVEN}, True)
    assert (np.abs(states[50:]) <= [3, 2]).all()


def test_a_first_call_with_another_reading_does_not_inherit_the_resets_plan(compiled):
    c = compiled("gaussian")
    assert drive(c, c.reset([0, 0]), [2.9, 1.9], 1)[1] == [UNPROVEN]
    assert drive(c, c.reset([np.nan, 0]), [0, 0], 1)[1] == [GUARDING]


def test_a_goal_ends_the_promise_with_success(compiled):
    c = compiled("obstacle")
    states, statuses = drive(c, c.reset([0, 0]), [0, 0], 41)
    assert statuses.index(SUCCEEDED) == np.argmax(states[:, 0] >= 2)
    assert UNPROVEN not in statuses[: statuses.index(SUCCEEDED)]


def test_an_angle_may_be_read_in_any_turn(compiled):
    shields = compiled("periodic").reset([[0.05 + 2 * np.pi * turn, 0] for turn in (-3, 0, 1)])
    assert (shields["status"] == GUARDING).all()
    assert shields["state"][:, 0] == pytest.approx(0.05)


def test_the_header_does_not_understate_the_memory(compiled):
    for c in map(compiled, ["lane", "endless, from readings"]):
        stated = int(re.search(r"takes at most ([\d,]+) bytes", c.header)[1].replace(",", ""))
        assert stated - 64 <= c.layout.itemsize <= stated
    assert compiled("lane").layout.itemsize < 12_000


def test_fast_maths_is_refused(funnel, tmp_path):
    shield.export_c(funnel("gaussian"), tmp_path, probability=0.9)
    command = ["cc", "-ffast-math", "-fsyntax-only", "shield.c"]
    assert (
        b"without fast maths" in subprocess.run(command, cwd=tmp_path, capture_output=True).stderr
    )


@pytest.mark.skipif(not all(map(shutil.which, cortex_m4.TOOLS)), reason="needs ARM's GCC, and QEMU")
def test_lane_fits_a_cortex_m4(funnel, tmp_path, capsys):
    funnel("lane").save(tmp_path / "lane.npz")
    assert cortex_m4.main(["--certificate", str(tmp_path / "lane.npz")]) == 0
    printed = capsys.readouterr().out.replace(",", "")
    assert int(re.search(r"flash: (\d+)", printed)[1]) <= 64_000
    assert int(re.search(r"RAM: (\d+)", printed)[1]) <= 14_000
