import re
from dataclasses import replace

import numpy as np
import pytest

import shield
from safe_envs import Box, Gaussian, Problem, System, Task
from shield.core.grid import Grid
from shield.methods.setvalued.budget import Budget
from shield.methods.setvalued.forecast import small_steps_advice
from shield.methods.setvalued.frontier import Frontier
from shield.methods.setvalued.solver import solve_on
from tests import facts
from tests.shield.methods.setvalued.test_formulas import ring, stored

pytestmark = pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")


def sliding(deviation, **task):
    """Beyond 1 the input cannot hold it, so cells go on failing for many steps."""
    system = System.from_function(
        lambda x, u: x + 0.2 * x * np.abs(x) + u, 1, {}, Box([-0.2], [0.2])
    )
    task = Task(30, Box([-3], [3]), Box([0.8], [0.85]), **task)
    return Problem(system, Gaussian([[deviation**2]]), task)


GOAL = [Box([-1.1], [0.1])]


@pytest.mark.parametrize("task", [{}, {"goal": GOAL}, {"goal": GOAL, "hold_from": 15}], ids=str)
@pytest.mark.parametrize("deviation", [0, 0.02])
def test_a_solver_that_is_cut_short_anywhere_stays_sound(task, deviation, tmp_path):
    problem = sliding(deviation, **task)
    whole = shield.certify(problem, samples="exact", cells=400)
    assert whole.summary()["start_bound"] > 0.99
    grid, cost, means = whole.proof.grid, Budget(), []
    solve_on(problem, grid, problem.noise, cost)
    for share in (0, 0.1, 0.2, 0.5, 0.8):
        budget = Budget(share * cost.spent)
        cut = replace(whole, proof=solve_on(problem, grid, problem.noise, budget))
        assert shield.verify.check(stored(cut, tmp_path)) == []
        if cut.proof.mean() > 0.25:  # More than the goal itself.
            facts.check_values_and_controls(cut, 300)
        if budget.needed:
            assert budget.spent < cost.spent
            means.append(cut.proof.mean())
    assert means[0] < whole.proof.mean()
    assert max(means) <= whole.proof.mean()


@pytest.mark.parametrize("goal", [[], GOAL], ids=str)
def test_a_light_solve_takes_less_work_and_verifies(goal, monkeypatch):
    monkeypatch.setattr("shield.methods.setvalued.iteration._LARGE_WORK", 0)
    problem, full, less = sliding(0.02, goal=goal), Budget(), Budget()
    whole = shield.certify(problem, samples="exact", cells=400)
    solve_on(problem, whole.proof.grid, problem.noise, full)
    light = solve_on(problem, whole.proof.grid, problem.noise, less, is_light=True)
    assert less.spent < full.spent
    assert bool(light.smoothing) == (not goal)
    assert not whole.proof.smoothing
    assert light.lowest(problem.task.initial) > 0.99
    assert shield.verify.check(replace(whole, proof=light)) == []


def test_only_a_default_grid_is_cut_short_and_the_warning_says_so(monkeypatch):
    for name in ("AUTO_WORK", "NAMED_WORK"):
        monkeypatch.setattr(f"shield.methods.setvalued.method.{name}", 1e3)
    problem, options = ring(Gaussian([[0.01]])), {"method": "setvalued", "samples": "exact"}
    free = replace(problem, cells=None)
    with pytest.warns(shield.GuaranteeWarning, match="only 0.*too much work.*cells"):
        assert shield.verify.check(shield.certify(free, **options)) == []
    for given in (shield.certify(problem, **options), shield.certify(free, cells=200, **options)):
        assert given.summary()["start_bound"] > 0.95
        assert "grid_limit" not in given.summary()


def test_the_work_counted_does_not_depend_on_the_threads(monkeypatch):
    problem, spent = sliding(0.02, goal=GOAL), set()
    for threads in (1, 3):
        monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", threads)
        solve_on(problem, Grid.uniform(problem, [3000]), problem.noise, budget := Budget())
        spent.add(budget.spent)
    assert len(spent) == 1


@pytest.mark.parametrize("slots", [1, 3, 1000])
def test_kept_successors_change_no_value(slots, monkeypatch):
    def step(x, u):
        return [x[0] + np.sqrt(x[0] + u[0] + 0.1) - 0.8 + u[0]]  # Undefined for some inputs.

    task = Task(12, Box([0], [3]), Box([0.5], [0.6]), [Box([2], [3])], hold_from=10)
    system = System.from_function(step, 1, {}, Box([-0.7], [0.7]))
    problem, module = Problem(system, Gaussian([[1e-3]]), task), "shield.methods.setvalued.memo"
    grid, found = Grid.uniform(problem, [100]), []
    monkeypatch.setattr(f"{module}._BYTES", slots * grid.size * 18)
    for price in (np.inf, 0):
        monkeypatch.setattr(f"{module}._WORTHWHILE", price)
        found.append((solve_on(problem, grid, problem.noise, budget := Budget()), budget.spent))
    (plain, plain_work), (kept, kept_work) = found
    assert plain.mean() > 0.5
    np.testing.assert_array_equal(kept.table, plain.table)
    np.testing.assert_array_equal(kept.policy, plain.policy)
    assert kept_work < plain_work or slots == 1


def test_the_frontier_holds_the_cells_that_can_step_onto_a_mark():
    turn = {1: (0, 10)}
    system = System.from_function(
        lambda x, u: [x[0] + u[0], x[1] + 2.5], 2, {}, Box([0.3], [1.5]), periodic=turn
    )
    task = Task(3, Box([0, 0], [10, 10]), Box([1, 1], [1, 1]))
    problem = Problem(system, Gaussian(np.zeros((2, 2))), task)
    grid = Grid.uniform(problem, [10, 10])
    frontier = Frontier(problem, grid, np.array([[-1.0, 0], [0, 0]]))
    is_marked = np.arange(grid.size) == grid.locate(np.array([[5.5, 4.5]]))
    near = grid.corners(frontier.near(is_marked, np.flatnonzero(grid.bounded)))[0]
    # Whatever crosses the seam counts as anywhere on that axis.
    assert near.tolist() == [[x, y] for x in (3, 4, 5, 6) for y in (1, 2, 7, 8, 9)]


def unicycle(dt, horizon):
    def rates(x, u):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    inputs, turn = Box([0, -1.5], [1, 1.5]), {2: (-np.pi, np.pi)}
    system = System.from_function(rates, 3, {}, inputs, dt=dt, periodic=turn)
    safe, goal = Box([0, 0, -np.inf], [5, 5, np.inf]), Box([4, 4, -np.inf], [4.8, 4.8, np.inf])
    task = Task(horizon, safe, Box([0.4, 0.4, 0], [0.6, 0.6, 0.2]), [goal])
    return Problem(system, Gaussian(1e-5 * np.eye(3)), task)


def test_a_vehicle_with_narrow_noise_fits_the_default_work():
    summary = shield.certify(unicycle(0.25, 80), samples="exact").summary()
    assert summary["start_bound"] > 0.99
    assert "grid_limit" not in summary


def test_steps_that_the_cells_swallow_are_named():
    (advice,) = small_steps_advice(unicycle(0.1, 200))
    # A step turns by at most 0.15, and it should cross 2.2 cells: 2.2 · 2π / 0.15 is 92.2.
    assert re.search(r"cells=\(1\d\d, 1\d\d, 9[34]\)", advice)
    assert small_steps_advice(unicycle(0.5, 40)) == []
