"""States, targets, enabling and the epistemic error."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import safe_envs
import shield
from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from shield.core.proof import INPUT_ROUNDING
from shield.methods.interval import solve
from shield.methods.interval.abstraction import abstract
from shield.methods.interval.nominal import epistemic_error, nominal_model
from shield.methods.interval.targets import choose_cells
from tests.shield.methods.interval.plants import awkward_states, draws, line, solved, solved_varied


@pytest.mark.parametrize(
    ("problem", "cells", "pairs", "mean"),
    [
        (safe_envs.load("drone", friction=0.05), None, 7_913, 0.786),
        (safe_envs.load("drone"), None, 7_941, 0.809),
        (safe_envs.load("drone").without_uncertainty(), None, 7_941, 0.902),
        (safe_envs.load("drone-spring"), None, 6_014, 0.847),
        (safe_envs.load("room"), (15, 25), 3_584, 0.080),
        (safe_envs.load("room"), None, 10_552, 0.309),
        (safe_envs.load("room"), (35, 45), 39_499, 0.242),
        (safe_envs.load("room"), (50, 70), 83_463, 0.587),
    ],
)
def test_the_papers_cases_match_an_independent_implementation(problem, cells, pairs, mean):
    proof = solve(problem, draws(problem, 20_000), 0.01, cells=cells)
    assert proof.details()["pairs"] == pairs
    assert proof.mean() == pytest.approx(mean, abs=0.015)


def actions_of(abstraction, cell):
    return abstraction.enabled[abstraction.starts[cell] : abstraction.starts[cell + 1]]


@pytest.mark.parametrize(("half_width", "expected"), [(0.5, [0.5, 1.5, 2.5]), (0.5 - 1e-8, [1.5])])
def test_a_cell_that_touches_the_boundary_is_enabled_and_one_past_it_is_not(half_width, expected):
    # From [1, 2], inputs of at most 1 reach [0, 1] and [2, 3] with nothing to spare.
    own = abstract(line(), 4, None, half_width)
    cell = own.grid.locate(np.array([[1.5]]))[0]
    assert own.targets[actions_of(own, cell)].mean(axis=1).ravel() == pytest.approx(expected)


def room_to_spare(own, state, target):
    """By a linear program: how deep inside the target, in cells, the state can land."""
    system = own.problem.system
    A, B, offset = system.split(own.nominal)
    unit = own.problem.domain.radius
    pushes, drift = B @ system.inputs.vertices.T / unit[:, None], A @ state + offset
    rows = np.column_stack([np.vstack([pushes, -pushes]), np.ones(2 * len(A))])
    limits = np.concatenate([(target[1] - drift) / unit, (drift - target[0]) / unit])
    weights = [1.0] * pushes.shape[1]
    bounds = [(0, None)] * len(weights) + [(None, None)]
    return -linprog([0] * len(weights) + [-1], rows, limits, [[*weights, 0]], [1], bounds).fun


@pytest.mark.parametrize("seed", [1, 4, 5, 7, 8, 10, 11, 16, 19, 22])
def test_enabling_agrees_with_a_linear_program_at_each_corner(seed):
    own, rng = solved_varied(seed).abstraction, np.random.default_rng(0)
    for cell in rng.choice(np.flatnonzero(own.live & (np.diff(own.starts) > 0)), 3):
        corners = Box(*(side[0] for side in own.grid.corners(np.array([cell])))).vertices
        enabled = actions_of(own, cell)
        others = np.setdiff1d(np.arange(len(own.targets)), enabled)
        gaps = np.abs(own.targets[others] - own.targets[enabled[0]]) / own.problem.domain.radius
        for action in [*enabled[[0, -1]], *others[gaps.sum(axis=(1, 2)).argsort()[:3]]]:
            spare = min(room_to_spare(own, corner, own.targets[action]) for corner in corners)
            assert (spare > -1e-8) == (action in enabled)


def test_the_drones_error_by_hand():
    # At a mass of 0.75, 1/m is 1/3 above nominal: the error is (u/2, u - 0.1 v) / 3.
    problem = safe_envs.load("drone")
    nominal = nominal_model(problem.system, None)
    error = epistemic_error(problem, nominal, np.array([[0.0, 2.0]]), np.array([[1.0, 3.0]]))
    assert error[0] == pytest.approx(np.array([[-2.5, -5.3], [2.5, 4.8]]) / 3)


def test_the_disturbance_widens_the_successors_and_its_centre_moves_the_nominal_model():
    own = abstract(line(disturbance=Box([0.1], [0.3])), 4, None, 0.5)
    assert own.nominal[0, -1] == pytest.approx(0.2)
    assert own.successors[0] - own.targets[0] == pytest.approx(np.array([[-0.1], [0.1]]), abs=1e-5)


@pytest.mark.parametrize("name", ["drone-spring", "room", "anaesthesia"])
def test_successor_boxes_hold_the_true_plant_under_a_rounded_input(name):
    problem = safe_envs.load(name)
    own, system = abstract(problem, 8, None, problem.domain.radius / 3), problem.system
    rng, count = np.random.default_rng(0), 300
    pairs = rng.integers(len(own.enabled), size=count)
    cells, actions = np.searchsorted(own.starts, pairs, side="right") - 1, own.enabled[pairs]
    states = np.where(rng.random((count, len(own.nominal))) < 0.5, *own.grid.corners(cells))
    inputs = system.inputs.sample_corners(rng, count)
    nominal = system.plant.step(states, inputs, own.nominal)
    for corners, sign in itertools.product((False, True), (-1, 1)):
        matrices = system.matrices(system.sample_points(rng, count, corners))
        cast = inputs + sign * INPUT_ROUNDING * system.inputs.extent
        errors = system.plant.step(states, cast, matrices)
        errors += system.disturbance.sample_corners(rng, count)
        errors -= nominal
        margins = own.successors[actions] - own.targets[actions]
        assert (margins[:, 0] <= errors - own.tolerance).all()
        assert (margins[:, 1] >= errors + own.tolerance).all()


def test_the_nominal_parameters_can_be_chosen():
    own = abstract(safe_envs.load("drone"), None, {"mass": 0.8}, None)
    assert own.nominal[:, 2] == pytest.approx([0.625, 1.25])


def test_a_singular_nominal_model_is_refused_and_another_is_accepted():
    problem = line(A=[[[-0.5]], [[0.5]]])
    with pytest.raises(InputError, match="nominal A is singular"):
        solve(problem, draws(problem), 0.01)
    assert solve(problem, draws(problem), 0.01, nominal={"vertex": 1}).details()["pairs"] > 0


def test_units_do_not_make_a_model_singular():
    system = System([[1, 1e12], [1e-13, 1]], [[1], [1]], Box([-1], [1]))
    assert nominal_model(system, None)[0, 1] == 1e12


def test_the_users_own_targets_give_the_built_in_ones():
    drone = safe_envs.load("drone")
    own = abstract(drone, (24, 20), None, [(1.2, 1.2), Box([9.5, -6], [12.5, 6])])
    assert np.array_equal(own.targets, solved("drone").abstraction.targets)
    assert np.array_equal(abstract(drone, None, None, 1.2).targets, own.targets[:-1])
    assert len(abstract(drone, None, None, Box([9.5, -6], [12.5, 6])).targets) == 1


@pytest.mark.parametrize(
    ("name", "cells", "least"),
    [("drone", None, 0.85), ("drone", (31, 27), 0.8), ("room", None, 0.8), ("room", 30, 0.5)],
)
def test_the_default_targets_give_useful_bounds(name, cells, least):
    problem = dataclasses.replace(safe_envs.load(name), partitions=())
    proof = solve(problem, draws(problem, 20_000), 0.01, cells=cells)
    assert proof.mean() > least


@pytest.mark.parametrize(
    ("own", "expected"), [(None, (50, 50)), ((96, 80), (96, 80)), ((400, 100), (100, 25))]
)
def test_the_problems_own_grid_is_the_default_unless_it_is_too_fine(own, expected):
    assert choose_cells(dataclasses.replace(safe_envs.load("parking"), cells=own), None) == expected


def test_the_buildings_default_partition_certifies_its_start_box_and_the_papers_remain():
    summary = shield.certify("building", method="interval").summary()
    assert summary["samples"] == 20_000
    assert summary["start_bound"] > 0.75
    assert safe_envs.load("building").partitions[1:] == safe_envs.load("room").partitions


def test_a_goal_beyond_the_grid_is_reached():
    task = Task(6, Box([0], [np.inf]), Box([1], [2]), [Box([4], [np.inf])])
    problem = Problem(line().system, Gaussian([[1e-4]]), task, grid=Box([0], [4]))
    assert solve(problem, draws(problem, 20_000), 0.01).lowest(task.initial) > 0.98


@pytest.mark.parametrize("options", [{"targets": Box([50], [51])}, {"cells": 1, "targets": 0}])
def test_with_no_action_every_bound_is_0(options):
    proof = solve(line(), draws(line()), 0.01, **options)
    states, steps = awkward_states(proof, 5)
    assert proof.details()["pairs"] == proof.mean() == 0
    assert not proof.q_values(states, steps, proof.controls(states, steps)[:, None]).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nominal": {"mas": 1}}, "did you mean 'mass'"),
        ({"nominal": {"mass": 2}}, "within the parameters' ranges"),
        ({"nominal": 1.0}, "names to values"),
        ({"targets": -1}, "negative"),
        ({"targets": [1, 2, 3]}, "has shape"),
        ({"targets": []}, "has shape"),
        ({"targets": "wide"}, "real numbers"),
        ({"targets": [Box([0], [1])]}, "a target has shape"),
        ({"targets": Box([0, 0], [1, np.inf])}, "bounded"),
        ({"merge_radius": -1}, "merge_radius"),
        ({"merge_radius": float("nan")}, "merge_radius"),
        ({"cells": 0}, "cells"),
        ({"cells": 500_000}, "GB"),
        ({"samples": np.zeros((5, 3))}, "samples has shape"),
        ({"samples": np.zeros((0, 2))}, "number of samples"),
        ({"risk": 0}, "risk"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        solve(safe_envs.load("drone"), **{"samples": np.zeros((5, 2)), "risk": 0.01, **options})


def test_too_many_transitions_are_refused_before_any_pair_is_tested(monkeypatch):
    monkeypatch.setattr("shield.methods.interval.abstraction.enabled_actions", None)
    problem = safe_envs.load("parking")
    with pytest.raises(InputError, match="the transitions"):
        solve(problem, draws(problem), 0.01, cells=600)


def test_too_many_dimensions_are_refused():
    whole = dataclasses.replace(safe_envs.load("building"), parts=())
    with pytest.raises(InputError, match="10 states are too many for a grid"):
        shield.certify(whole, method="interval")
