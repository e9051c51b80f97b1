from dataclasses import replace

import pytest

import shield
from safe_envs import Box, Gaussian, Problem, System, Task
from tests import facts

pytestmark = pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")


def braking(wall=-float("inf")):
    """From -2 at speed -2 the cart stops at -4, beyond the grid, and then comes back."""
    system = System([[1, 1], [0, 1]], [[0.5], [1]], Box([-1], [1]))
    goal = [Box([2, -2], [float("inf"), 2])]
    task = Task(12, Box([wall, -2], [float("inf"), 2]), Box([0, 0], [0, 0]), goal)
    noise = Gaussian([[1e-8, 0], [0, 1e-8]])
    return Problem(system, noise, task, grid=Box([-2, -2], [3, 2]), cells=(50, 40))


def test_auto_widens_only_the_side_that_cuts_the_bound():
    wide = shield.certify(braking(), samples="exact")
    plain = shield.certify(braking(), samples="exact", method="setvalued")
    assert plain.bound([-1.9, -1.8]) == 0
    assert wide.bound([-1.9, -1.8]) > 0.999
    assert wide.summary()["cells"] == [88, 40]
    assert wide.proof.grid.edges[0][-2] == 3
    assert plain.summary()["mean_bound"] + 0.05 < wide.summary()["mean_bound"] <= 1
    assert shield.verify.check(wide) == []
    facts.check_values_and_controls(wide)


def test_a_grid_is_kept_if_it_was_asked_for_or_ends_with_the_safe_set():
    for problem, cells in ((braking(), (50, 40)), (braking(-2), None)):
        assert shield.certify(problem, samples="exact", cells=cells).summary()["cells"] == [50, 40]


def test_a_target_starts_from_the_wider_grid():
    problem = braking()
    task = replace(problem.task, initial=Box([-1.9, -1.8], [-1.8, -1.7]))
    summary = shield.certify(replace(problem, task=task), samples="exact", target=0.99).summary()
    assert (summary["method"], summary["refinement"]["attempts"]) == ("setvalued", 1)
    assert summary["refinement"]["reached"]


def test_wide_noise_gets_finer_cells():
    task = Task(5, Box([-3], [3]), Box([0], [0]), obstacles=[Box([2], [2.5])])
    problem = Problem(System([[1]], [[1]], Box([-1], [1])), Gaussian([[1]]), task, cells=[36])
    fine, plain = (shield.certify(problem, samples=2000, cells=cells) for cells in (None, 36))
    assert fine.summary()["cells"][0] > 150
    assert fine.bound([0.0]) > plain.bound([0.0])
    assert shield.verify.check(fine) == []
