"""Tubes at the limits of their tolerances, and unsound ones that verification must notice."""

from dataclasses import replace

import numpy as np
import pytest

from safe_envs import Box, Gaussian, Polytope, Problem, System, Task
from shield.methods.tube import TubeProof, chains, solve, solver
from shield.methods.tube.plans import Plan
from shield.verify import tube as verifier

STICK, ORIGIN, FIRST = Box([-1], [1]), Box([0], [0]), np.array([0])


def noiseless(system, safe, initial=ORIGIN, **options):
    noise = Gaussian(np.zeros((safe.dimension, safe.dimension)))
    return Problem(system, noise, Task(1, safe, initial), **options)


def faults(problem, proof):
    return "\n".join(verifier.check(TubeProof.from_record(problem, proof.record())))


def past_the_tip_of_a_sliver(floor):
    """`x' = u_0`, which is at most 1. The plan's 1.0001 is within 1e-12 of every face."""
    sliver = Polytope([[-1, -1], [-1, -1 + 1e-8], [1, 1]])
    problem = noiseless(System([[0]], [[1, 0]], sliver), Box([floor], [2]), Box([1.5], [1.5]))
    return problem, solve(problem, problem.noise, 0.0, plans=[([1.0001, 1.0001], [[0], [0]])])


@pytest.mark.parametrize(("floor", "success"), [(1.00005, 0), (0.9, 1)])
def test_a_plan_gains_nothing_from_the_tolerance_of_a_sharp_corner(floor, success):
    problem, proof = past_the_tip_of_a_sliver(floor)
    assert proof.lowest(problem.task.initial) == pytest.approx(success, abs=1e-9)
    assert faults(problem, proof) == ""


@pytest.mark.parametrize("thickness", [0, 1e-11, 1e-9, 1e-6, 1])
def test_a_thin_input_set_costs_nothing_away_from_its_corners(thickness):
    inputs = Polytope([[-1, -1], [-1, -1 + thickness], [1, 1]])
    safe = Box([inputs.centre[0] - 1e-5], [inputs.centre[0] + 1e-5])
    problem = noiseless(System([[0]], [[1, 0]], inputs), safe, safe)
    proof = solve(problem, problem.noise, 0.0)
    assert proof.lowest(safe) == pytest.approx(1, abs=1e-9)
    assert faults(problem, proof) == ""


def test_verify_allows_for_the_tolerance_of_a_sharp_corner(monkeypatch):
    monkeypatch.setattr(chains, "input_error", lambda *_: np.zeros(2))
    problem, proof = past_the_tip_of_a_sliver(1.00005)
    assert proof.lowest(problem.task.initial) > 0.99
    assert "(1)" in faults(problem, proof)


def test_verify_allows_for_the_rounding_of_a_large_gain(monkeypatch):
    """The input is the difference of two numbers near 1e9."""
    system = System(np.zeros((2, 2)), [[0], [1]], STICK, offset=[1e6, 0])
    safe = Box([1e6 - 1e-3, -2], [1e6 + 1e-3, 2])
    problem, plans = noiseless(system, safe, safe), [([-9e8], [[900, 0]])]
    assert faults(problem, solve(problem, problem.noise, 0.0, plans=plans)) == ""
    monkeypatch.setattr(chains, "input_error", lambda *_: np.zeros(1))
    assert "(1)" in faults(problem, solve(problem, problem.noise, 0.0, plans=plans))


def test_a_region_far_from_its_box_is_not_within_a_polytope(monkeypatch):
    """`x' = 200` always fails, yet it stays in the region `x >= 100`."""
    problem = noiseless(System([[0]], [[0]], STICK, offset=[200]), Polytope([[-1], [1]]))
    far = Plan(np.zeros(1), np.zeros((1, 1)), STICK, -np.ones((1, 1)), np.array([-100.0]))
    monkeypatch.setattr(solver, "candidate_plans", lambda _: [far])
    proof = solve(problem, problem.noise, 0.0)
    assert proof.q_values(np.zeros((1, 1)), FIRST, np.zeros((1, 1, 1))) > 0.99
    assert "not within the safe set" in faults(problem, proof)


def test_a_region_must_end_where_q_does(monkeypatch):
    problem = noiseless(System([[0.5]], [[0]], STICK), Box([-1], [np.inf]), grid=STICK)
    wide = Box([-1], [1e4])
    plan = Plan(np.zeros(1), np.zeros((1, 1)), wide, *wide.halfspaces)
    monkeypatch.setattr(solver, "candidate_plans", lambda _: [plan])
    proof, state = solve(problem, problem.noise, 0.0), np.array([[5000.0]])
    assert proof.values(state, FIRST) > 0.99
    assert proof.q_values(state, FIRST, np.zeros((1, 1, 1))) == 0
    assert "where Q is 0" in faults(problem, proof)
    larger = replace(problem, grid=Box([-1], [10]))
    assert faults(larger, solve(larger, larger.noise, 0.0)) == ""


@pytest.mark.parametrize(("step", "holds"), [(1.0, True), (0.5, False), (1e-300, False)])
def test_a_table_cannot_hide_its_nodes_in_the_rounding_of_its_edge(step, holds):
    """With no noise, a table must be above the ramp from 0 at height 0 to 1 at height 1."""
    ramp = np.array([1.0, 0.0])
    current, previous = verifier._Tail(1 - 1e-9, step, ramp), verifier._Tail(1.0, 1.0, ramp)
    assert verifier._dominates(current, previous, np.zeros(1), 0.0, 1.0) == holds
