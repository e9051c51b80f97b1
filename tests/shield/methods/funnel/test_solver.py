"""What gets certified with the default settings, and what is said when nothing does."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import shield
from safe_envs import Box, Choices, InputError, Problem, System, Task
from safe_envs.benchmarks.textbook import about_zero, independent
from scripts.measure.other_plants import levitation, maze, pressure
from tests.shield.methods.funnel.plants import INF, NOISY, funnel_of, scalar_problem


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("balance", 0.25),
        ("lane", 0.78),
        ("cruise", 0.82),
        ("quadrotor", 0.33),
        ("robot", 0.87),
        ("hall", 0.62),
    ],
)
def test_a_textbook_plant_is_certified_and_mostly_covered(certified, name, least):
    certificate = certified(name)
    assert (certificate.method, certificate.samples) == ("funnel", "exact")
    assert certificate.summary()["start_bound"] >= 0.99
    states = certificate.problem.domain.sample(np.random.default_rng(0), 3000)
    states = states[certificate.problem.task.is_safe(states, states)]
    assert (certificate.bound(states) >= 0.95).mean() >= least
    assert shield.verify.check(certificate) == []


@pytest.mark.parametrize("build", [levitation, pressure, lambda: maze(0, size=3)])
def test_awkward_units_long_horizons_and_a_maze_need_no_tuning(build):
    certificate = shield.certify(build())
    assert certificate.summary()["start_bound"] >= 0.99
    assert shield.verify.check(certificate) == []


def test_auto_keeps_a_proof_by_values_where_one_is_good_enough_or_cells_are_given():
    short = replace(NOISY["gaussian"], task=replace(NOISY["gaussian"].task, horizon=8))
    assert shield.certify(short).method == "setvalued"
    assert shield.certify(NOISY["gaussian"], cells=6).method == "setvalued"


def test_with_no_equilibrium_a_linear_program_finds_the_way_round_an_obstacle():
    # The third state is a clock, which no input stops.
    system = System(
        [[1, 0.2, 0], [0, 1, 0], [0, 0, 1]], [[0.02], [0.2], [0]], about_zero(1), [0, 0, 0.2]
    )
    goal, wall = Box([-1, -2, 8], [1, 2, 10]), Box([-1, -INF, 4], [3, INF, 5])
    task = Task(50, Box([-5, -2, -1], [5, 2, 11]), about_zero(0.2, 0.1, 0.05), [goal], [wall])
    certificate = shield.certify(
        Problem(system, independent(1e-3, 1e-3, 1e-4), task), method="funnel"
    )
    assert (certificate.summary()["styles"], certificate.summary()["start_bound"]) == (0, 0.999999)
    assert shield.verify.check(certificate) == []


def test_a_closed_maze_gets_0_and_the_reason():
    with pytest.warns(shield.GuaranteeWarning, match="obstacles block it"):
        certificate = shield.certify(maze(0, size=2, is_closed=True))
    assert certificate.summary()["start_bound"] == 0


def test_a_poor_bound_names_the_changes_that_would_mend_it():
    # An input of 0.1 holds |x| <= 0.2, and the start box reaches 0.3.
    system = System([[1.05]], [[0.1]], about_zero(0.1))
    problem = Problem(system, independent(1e-4), Task(500, about_zero(1), about_zero(0.3)))
    with pytest.warns(shield.GuaranteeWarning, match="certified at only 0.0000"):
        advice = shield.certify(problem, method="funnel").summary()["diagnosis"]
    assert "input limits 2 times wider; a start box 2 times smaller" in advice
    assert "noise" not in advice


def test_a_goal_that_is_held_from_step_0_must_hold_the_start_box():
    def held(*goals, since=0):
        return scalar_problem(horizon=5, initial=about_zero(0.5), goal=goals, hold_from=since)

    with pytest.warns(shield.GuaranteeWarning, match="every start must lie in a goal"):
        assert shield.certify(held(about_zero(0.2)), method="funnel").summary()["start_bound"] == 0
    for low, bound in ((0.1, 0), (-0.1, 1)):
        problem = held(Box([-0.6], [0.05]), Box([low], [0.6]))
        with warnings.catch_warnings(action="ignore"):
            certificate = shield.certify(problem, method="funnel")
        assert certificate.summary()["start_bound"] == certificate.bound([0.07]) == bound
        assert shield.verify.check(certificate) == []
    record = shield.certify(held(about_zero(0.2), since=1), method="funnel").proof.record()
    record["funnel"]["hold_from"] = 0
    proof = certificate.proof.from_record(held(about_zero(0.2)), record)
    faults = shield.verify.check(replace(certificate, problem=proof.problem, proof=proof))
    assert faults == ["start box 0 is not within the goal that must be held from the start"]


def test_a_start_gets_the_start_bound_though_no_lower_rung_has_a_plan():
    certificate = funnel_of("gaussian")
    record = certificate.proof.record() | {"start_rung": 4, "longest": 30}
    funnel = record["funnel"]
    # Plans are too short for the horizon, and only the start box's rung lets them rest.
    funnel["memory"] = funnel["memory"][:, -30 * len(funnel["weights"]) :].copy()
    funnel["resting_radii"] = np.where(np.c_[:7] == 4, funnel["resting_radii"], -1.0)
    thin = replace(certificate, proof=certificate.proof.from_record(certificate.problem, record))
    assert shield.verify.check(thin) == []
    assert thin.summary()["start_bound"] == 0.99
    assert (shield.Shield(thin, 0.99).reset(thin.problem.task.initial.vertices) == 0.99).all()


def test_plants_that_it_cannot_take_are_refused():
    problem = NOISY["gaussian"]
    runaway = System([[1.2, 0], [0, 1]], [[0], [1]], about_zero(1))
    with pytest.raises(InputError, match="stabilises"):
        shield.certify(
            replace(problem, system=runaway, task=replace(problem.task, horizon=5000)),
            method="funnel",
        )
    scattered = System(np.eye(2), np.eye(2), Choices([[0, 1], [1, 0], [-1, -1]]))
    with pytest.raises(InputError, match="every combination"):
        shield.certify(replace(problem, system=scattered), method="funnel")


FORGERIES = [
    ("gaussian", "funnel/margins", lambda a: 0.99 * a, "margin of row"),
    ("skewed", "funnel/margins", lambda a: 0.99 * a, "margin of row"),
    ("choices", "funnel/rounding", lambda a: 0.99 * a, "further from a choice"),
    ("gaussian", "bounds", lambda a: 1 - 0.5 * (1 - a), "margin of row"),
    ("vertices", "funnel/weights", lambda a: 0.99 * a, "margin of row"),
    ("gap", "funnel/weights", lambda a: 0.99 * a, "margin of row"),
    ("vertices", "funnel/nominal", lambda a: a + 1e-4, "margin of row"),
    ("blocks", "funnel/memory", lambda a: 0.99 * a, "remembered too lightly"),
    ("blocks", "funnel/recent", lambda a: 0.99 * a, "remembered too lightly"),
    ("vertices", "funnel/resting_radii", lambda a: 1.01 * a, "resting ball"),
    ("vertices", "funnel/resting_errors", lambda a: 0.99 * a, "too small an error"),
    ("vertices", "funnel/resting_points", lambda a: a + 1e-6, "no equilibrium"),
    ("disturbance", "funnel/limits", lambda a: 1.001 * a, "no row keeps the face"),
    ("vertices", "funnel/limits", lambda a: a * [1, 1, 0.99, 1, 1], "for all of the inputs"),
    ("obstacle", "funnel/face_limits", lambda a: a + 0.01, "cuts into it"),
    ("hold", "funnel/hold_from", lambda k: k + 1, "horizon or goals"),
    ("choices", "funnel/choices", lambda a: 1.1 * a, "not one of the choices"),
    ("vertices", "starts/boxes", lambda a: 9 * a, "start box 0"),
    ("obstacle", "starts/plans", lambda a: a + 0.001, "nominal model"),
]


def forged(name, path, change):
    certificate = funnel_of(name)
    record = certificate.proof.record()
    *folder, key = path.split("/")
    place = record[folder[0]] if folder else record
    place[key] = change(place[key])
    return replace(certificate, proof=certificate.proof.from_record(certificate.problem, record))


@pytest.mark.parametrize(("name", "path", "change", "fault"), FORGERIES)
def test_verify_finds_a_table_that_promises_too_much(name, path, change, fault):
    assert fault in " ".join(shield.verify.check(forged(name, path, change)))


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("funnel/faces", lambda a: a + 100),
        ("funnel/block", lambda _: 0),
        ("funnel/memory", lambda a: a[:, 1:]),
        ("roadmap/following", lambda a: np.arange(len(a))),
        ("starts/first", lambda a: a + 1),
        ("longest", lambda k: k - 1),
    ],
)
def test_a_record_that_would_take_a_kernel_outside_its_arrays_is_refused(path, change):
    with pytest.raises(InputError, match="do not fit"):
        forged("obstacle", path, change)
