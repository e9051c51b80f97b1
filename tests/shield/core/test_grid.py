"""Many boxes, and very many cells."""

from dataclasses import replace

import numpy as np
import pytest

import shield
from safe_envs import Box, InputError, Problem, System, Task
from safe_envs.model.noise import Gaussian
from shield.core.grid import Grid
from shield.methods.setvalued import model
from tests import plants


def cluttered(goals, obstacles, size=0.01):
    problem, rng = plants.pair(), np.random.default_rng(0)
    boxes = [Box(at, at + size) for at in rng.uniform(-1.1, 1, (goals + obstacles, 2))]
    return replace(problem, task=replace(problem.task, goal=boxes[:goals], obstacles=boxes[goals:]))


@pytest.mark.parametrize(("goals", "obstacles"), [(1, 1), (3, 0), (9, 12)])
@pytest.mark.parametrize("is_fitted", [True, False])
def test_cells_are_classified_as_box_by_box(goals, obstacles, is_fitted):
    problem = cluttered(goals, obstacles, 0.3)
    endless = Box([-np.inf, 0.7], [-0.5, np.inf])
    task = replace(problem.task, goal=[*problem.task.goal, endless])
    grid = Grid.uniform(problem if is_fitted else plants.pair(), [23, 17])
    low, high = grid.corners(np.arange(grid.size))
    safe, reached = task.safe.contains_boxes(low, high), np.zeros(grid.size, dtype=bool)
    for box in task.obstacles:
        safe &= ~((high > box.low) & (low < box.high)).all(axis=1)
    for box in task.goal:
        reached |= ((low >= box.low) & (high <= box.high)).all(axis=1)
    assert reached.any()
    assert (task.is_safe(low, high) == safe).all()
    assert (task.is_goal(low, high) == reached).all()
    goal, live = grid.classify(task)
    assert (goal == safe & reached).all()
    assert (live == safe & ~reached).all()


def test_many_obstacles_add_few_cells_and_too_many_are_refused():
    problem, wall = cluttered(0, 2000), Box([0.123, -0.5], [0.456, 0.5])
    problem = replace(
        problem, task=replace(problem.task, obstacles=[*problem.task.obstacles, wall])
    )
    grid = Grid.uniform(problem, [30, 30])
    assert max(grid.cells) <= 30 + 256
    assert {0.123, 0.456} <= set(grid.edges[0])
    with pytest.raises(InputError, match="obstacles is 10,001, past the limit of 10,000"):
        replace(problem.task, obstacles=[wall] * 10_001)


def test_a_long_axis_keeps_its_levels_and_a_hopeless_grid_is_refused(monkeypatch):
    monkeypatch.setattr(model, "_TABLE_ENTRIES", 3 * 4100 * 13)
    grid = Grid.uniform(plants.pair(), [4096, 1])
    assert model._levels(grid, np.array([2.0, 2.0]), model._TABLE_ENTRIES) == ([12, 1], 2)
    with pytest.raises(InputError, match="4096 x 64 cells would take hours"):
        shield.certify(plants.pair(scale=0.3), method="setvalued", cells=(4096, 64), samples=500)


def test_a_goal_in_200_states_is_not_sent_to_a_grid():
    ones = np.ones(200)
    system = System(np.eye(200) / 2, ones[:, None], Box([-1], [1]))
    task = Task(5, Box(-ones, ones), Box(0 * ones, 0 * ones), goal=[Box(ones / 2, ones)])
    with pytest.raises(InputError, match="200 states") as refusal:
        shield.certify(Problem(system, Gaussian(np.eye(200)), task), samples=500)
    assert "setvalued" not in str(refusal.value)
