import numpy as np
import pytest

import safe_envs
from agents.controllers import mpc
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Gaussian, Problem, System, Task


@pytest.mark.parametrize("name", ["drone", "room", "building", "anaesthesia", "parking"])
def test_newtons_method_finds_cvxpys_optimum(name):
    problem = safe_envs.load(name)
    program = mpc.plan(problem, 4)
    states = problem.domain.sample(np.random.default_rng(0), 25)
    plans, settled = program._newton(states, np.zeros((25, len(program.slope))))
    assert settled.all()
    assert plans == pytest.approx(np.array([program.solve_one(x) for x in states]), abs=2e-3)


def test_cvxpy_takes_over_where_newtons_method_stops_short(monkeypatch):
    problem = safe_envs.load("drone")
    program, states = mpc.plan(problem, 4), problem.domain.sample(np.random.default_rng(0), 5)
    expected = program.solve(states)
    monkeypatch.setattr(mpc, "_NEWTON_STEPS", 0)
    assert program.solve(states) == pytest.approx(expected, abs=1e-4)


def test_the_last_plan_as_a_first_guess_changes_no_input():
    problem = safe_envs.load("robot")
    states, steps = problem.task.initial.sample(np.random.default_rng(0), 4), np.zeros(4, int)
    warm = mpc.NominalMpc(problem)
    warm(states + 0.1, steps)
    cold = mpc.NominalMpc(problem)(states, steps + 1)
    assert warm(states, steps + 1) == pytest.approx(cold, abs=1e-3)


def test_an_integrator_is_driven_to_the_goal_in_equal_steps():
    task = Task(4, Box([-10], [10]), Box([0], [0]), goal=[Box([2], [10])])
    problem = Problem(System([[1.0]], [[1.0]], Box([-1], [1])), Gaussian([[0.0]]), task)
    outcomes = simulate(problem, mpc.NominalMpc(problem), episodes=1, traced=1)
    steps = np.diff(outcomes.paths[0, :, 0])
    assert outcomes.successes == 1
    # The goal, backed off by 2% of the radius, less what the soft constraint gives way.
    assert steps == pytest.approx(np.full(4, 2.2 / 4), abs=0.03)
    assert np.ptp(steps) < 1e-6


def test_it_keeps_clear_of_an_obstacle_on_the_straight_path():
    goal, obstacle = Box([3, -1], [5, 1]), Box([1, 0.5], [2.5, 5])
    task = Task(8, Box([-5, -5], [5, 5]), Box([-2, 3], [-2, 3]), [goal], [obstacle])
    system = System(np.eye(2), np.eye(2), Box([-1, -1], [1, 1]))
    problem = Problem(system, Gaussian(np.zeros((2, 2))), task)
    assert simulate(problem, mpc.NominalMpc(problem), episodes=1).successes == 1


def test_it_solves_the_nominal_spring_drone_and_not_the_uncertain_one():
    problem = safe_envs.load("drone-spring")
    controller, pins = mpc.NominalMpc(problem), {"parameters": {"mass": 1.0, "spring": 0.5}}
    assert simulate(problem, controller, episodes=100, pins=pins).rate == 1
    assert simulate(problem, controller, episodes=100).rate < 0.9


@pytest.mark.parametrize("growth", [1.5, 3.0])
def test_an_unstable_plant_is_held_without_the_slow_solver(monkeypatch, growth):
    monkeypatch.setattr(mpc.Program, "solve_one", None)
    task = Task(30, Box([-1], [1]), Box([-0.5], [0.5]))
    problem = Problem(System([[growth]], [[1.0]], Box([-4], [4])), Gaussian([[1e-5]]), task)
    assert simulate(problem, mpc.NominalMpc(problem), episodes=100).rate == 1


@pytest.mark.filterwarnings("error")
def test_a_plant_that_overflows_gives_no_error_and_no_warning():
    task = Task(120, Box([-1], [np.inf]), Box([1], [2]))
    system = System([[1e3]], [[1.0]], Box([-1], [1]))
    problem = Problem(system, Gaussian([[0.1]]), task, grid=Box([-1], [3]))
    outcomes = simulate(problem, mpc.NominalMpc(problem), episodes=2, traced=1)
    assert np.isinf(outcomes.paths[0, -1, 0])
    assert np.isfinite(outcomes.returns).all()
