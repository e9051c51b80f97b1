from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import safe_envs
from safe_envs import Box, Gaussian, InputError, Problem, Region, System, Task
from safe_envs.files.problem_record import load_problem, save_problem, version_of
from safe_envs.model.matching import difference

PLANE = Box([-2, -2], [2, 2])
FILE = """
state_names = ["x", "y"]

[system]
parameters = { gain = [0.4, 0.5], radius = 0.5 }
definitions = { push = "gain * u0", far = "x**2 + y**2" }
constant = ["gain"]
next = ["x + push", "y + gain * u1"]
inputs = { low = [-1, -1], high = [1, 1] }

[noise]
covariance = [[0, 0], [0, 0]]

[task]
horizon = 20
safe = { where = ["4 >= far"], low = [-2, -2], high = [2, 2] }
initial = { low = [-1.3, -0.1], high = [-1.2, 0.1] }
goal = { where = ["0.8 <= x - y**2 <= 3"] }
obstacles = [{ where = "far <= radius**2" }]

[backup]
input = ["1", "-y"]
"""


def disc(radius, box=PLANE):
    return Region(lambda x: x @ x - radius**2, box)


@pytest.fixture
def problem(tmp_path):
    (tmp_path / "ring.toml").write_text(FILE)
    return safe_envs.load(tmp_path / "ring.toml")


def test_a_safe_set_and_a_goal_have_their_boundaries_and_an_obstacle_has_not(problem):
    states = np.array([[2, 0], [0.5, 0], [0.49, 0], [1.5, 1.5], [0.8, 0], [0.8, 0.1]])
    succeeded, failed = problem.task.outcome(states, 0)
    assert succeeded.tolist() == [True, False, False, False, True, False]
    assert failed.tolist() == [False, False, True, True, False, False]
    each = [problem.task.outcome_of_one(state, 0) for state in states.tolist()]
    assert each == list(zip(succeeded, failed, strict=True))


def test_a_verdict_on_a_box_holds_for_its_points():
    region = Region(lambda x: [np.sin(3 * x[0]) * x[1] - 0.3, np.sqrt(x[0] + 1) - 1.5], PLANE)
    rng = np.random.default_rng(0)
    low = rng.uniform(-2.2, 2, (2000, 2))
    high = low + rng.uniform(0, 0.3, low.shape)
    points = rng.uniform(low, high, (50, *low.shape))
    within, meets = region.contains_boxes(low, high), region.overlaps_boxes(low, high)
    assert region.contains(points)[:, within].all()
    assert not region.overlaps_boxes(points, points)[:, ~meets].any()
    assert within.sum() > 0.8 * region.contains(points).all(axis=0).sum() > 0
    assert (~meets).sum() > 300
    undefined = np.array([-1.5, 0.0])
    assert not region.contains(undefined)
    assert region.overlaps_boxes(undefined, undefined)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda x: x[0] <= 1, PLANE), "return a - b"),
        ((lambda x, u: x, PLANE), "x alone"),
        ((PLANE, lambda x: x), "a function of the state, then a Box"),
        ((lambda x: [], PLANE), "entries"),
    ],
)
def test_a_bad_region_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Region(*arguments)


def test_an_env_ends_on_entering_a_round_obstacle_and_draws_it(problem):
    env = gym.make("safe_envs/Custom-v0", problem=problem, render_mode="rgb_array")
    env.reset(seed=0, options={"state": [-1.2, 0], "parameters": {"gain": 0.4}})
    assert [env.step([1, 0])[4]["cost"] for _ in range(2)] == [0, 1]
    frame = env.render()
    red, safe = ((frame == c).all(axis=2).sum() for c in ([224, 143, 143], [238, 243, 248]))
    assert 0.04 < red / safe < 0.09  # A disc of a quarter the radius.


def test_readings_that_pass_come_only_from_states_that_do(problem):
    sensor, rng = Box([-0.05, -0.01], [0.02, 0.03]), np.random.default_rng(0)
    goal = Region(problem.task.goal[0].tape, PLANE)
    task = replace(problem.task, goal=[goal], obstacles=[disc(0.5, Box([-1, -1], [1, 1]))])
    seen = replace(problem, task=task, sensor=sensor).as_seen.task
    states = PLANE.sample(rng, 50_000)
    readings = states + sensor.sample_corners(rng, len(states))
    for test in (Task.is_safe, Task.is_goal):
        true, shown = test(task, states, states), test(seen, readings, readings)
        assert true[shown].all()
        assert shown.sum() > 0.65 * true.sum()


def test_an_obstacle_that_spans_a_turn_holds_the_seam():
    system = System.from_function(lambda x, u: x + u, 2, {}, PLANE, periodic={0: (-np.pi, np.pi)})
    turn = Box([-np.pi, -2], [np.pi, 2])
    task = Task(5, turn, Box([0, 0], [0, 0]), obstacles=[Region(lambda x: np.cos(x[0]), turn)])
    seam = np.array([np.pi, 0])
    assert not Problem(system, Gaussian(np.zeros((2, 2))), task).task.is_safe(seam, seam)


def test_regions_constants_and_backups_are_stored_as_version_3(problem, tmp_path):
    save_problem(problem, tmp_path / "ring.npz")
    stored = load_problem(tmp_path / "ring.npz")
    assert (version_of(stored), difference(stored, problem)) == (3, None)
    assert stored.system.constant == ("gain",)
    assert stored.backup_tapes[0].at(np.array([0.0, 0.25])).tolist() == [1, -0.25]
    other = replace(problem, task=replace(problem.task, safe=disc(1.9)))
    assert difference(problem, other) == "safe set"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4 >= far", "4 - far", r"task.safe.where\[0\].*must compare"),
        ("4 >= far", "gain >= far", "gain"),
        ('["1", "-y"]', '["1"]', "1 values for 2 inputs"),
        ('["gain"]', '["radius"]', "constant.*'radius'"),
    ],
)
def test_a_bad_file_is_named(tmp_path, old, new, message):
    (tmp_path / "bad.toml").write_text(FILE.replace(old, new))
    with pytest.raises(InputError, match=message):
        safe_envs.load(tmp_path / "bad.toml")


def test_backups_are_added_once_each(problem):
    more = problem.with_backup([lambda x: -x, lambda x: [1, -x[1]]])
    assert len(more.backup_tapes) == 2
    with pytest.raises(InputError, match="the backup cannot be traced.*np.where"):
        problem.with_backup(lambda x: [1 if x[0] > 0 else 0, 0])
