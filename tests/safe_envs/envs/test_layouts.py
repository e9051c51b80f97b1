from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import safe_envs
from safe_envs import Box, Hazards, InputError, Sensor, Task
from safe_envs.files.problem_record import load_problem, save_problem, version_of
from safe_envs.model.matching import difference

STILL = Box([-np.inf, -np.inf, -0.1, -0.1], [np.inf, np.inf, 0.1, 0.1])
FILE = """
[system]
A = [[1.0, 0.1], [0.0, 1.0]]
B = [[0.0], [0.1]]
inputs = {low = [-1], high = [1]}
[noise]
covariance = [[1e-6, 0], [0, 1e-6]]
[task]
horizon = 20
safe = {low = [-5, -1], high = [5, 1]}
initial = {low = [0, 0], high = [0, 0]}
[task.hazards]
count = 2
radius = 0.5
axes = [0]
speed = 0.01
harmless = {low = [-inf, -0.1], high = [inf, 0.1]}
"""


def test_contact_is_being_inside_while_not_harmless():
    hazards, centres = Hazards(2, 5, [1, 0], harmless=STILL), np.array([[4, 3], [np.inf, 0]])
    states = np.array([[0, 0, 1, 0], [0, 0.1, 1, 0], [0, 0.1, 0.1, 0]])
    assert hazards.harms(states, centres).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Hazards(0, 1, [0]), "count"),
        (lambda: Hazards(1, 0, [0]), "radius"),
        (lambda: Hazards(1, np.nan, [0]), "radius"),
        (lambda: Hazards(1, 1, [0], speed=np.inf, harmless=STILL), "speed"),
        (lambda: Hazards(1, 1, [0, 0]), "differ"),
        (lambda: Hazards(1, 1, 0), "list"),
        (lambda: Hazards(1, 1, [0], speed=0.1), "harmless"),
        (lambda: Task(1, STILL, Box([0] * 4, [0] * 4), hazards=Hazards(1, 1, [4])), "below 4"),
        (lambda: replace(safe_envs.load("crowd"), sensor=Sensor(np.eye(4))), "sensor"),
        (lambda: Hazards(1, 1, [0]).centres_from([[np.nan]]), "NaN"),
        (lambda: Hazards(1, 1, [0]).centres_from([[0], [1]]), "shape"),
    ],
)
def test_bad_hazards_are_refused_by_their_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_files_keep_hazards(tmp_path):
    (tmp_path / "own.toml").write_text(FILE)
    problem = safe_envs.load(tmp_path / "own.toml")
    save_problem(problem, tmp_path / "own.problem")
    again = load_problem(tmp_path / "own.problem")
    hazards = again.task.hazards
    assert (hazards.count, hazards.radius, hazards.axes, hazards.speed) == (2, 0.5, (0,), 0.01)
    assert (version_of(problem), difference(problem, again)) == (3, None)
    faster = replace(problem.task, hazards=replace(hazards, speed=0.02))
    assert difference(problem, replace(problem, task=faster)) == "hazards"


@pytest.mark.parametrize(("name", "speed"), [("Hazards", 0), ("Crowd", 0.05)])
def test_one_env_and_a_vector_agree_and_keep_to_the_speed(name, speed):
    one, many = gym.make(f"safe_envs/{name}-v0"), gym.make_vec(f"safe_envs/{name}-v0", 2)
    check_env(one.unwrapped, skip_render_check=True)
    reached = furthest = 0
    for seed in range(4):
        (seen, info), ended = one.reset(seed=seed), False
        many.reset(seed=seed)
        while not ended:
            action, before = np.clip(5 * seen[5:7] - 3 * seen[2:4], -1, 1), info["hazards"]
            seen, reward, ended, _, info = one.step(action)
            rows = many.step(np.tile(action, (2, 1)))
            assert rows[0][0] == pytest.approx(seen, abs=1e-6)
            assert (rows[1][0], rows[2][0]) == (pytest.approx(reward), ended)
            furthest = max(furthest, np.linalg.norm(info["hazards"] - before, axis=1).max())
        reached += info["goals_reached"]
    assert reached
    assert 0.5 * speed <= furthest <= speed


def test_a_pinned_layout_is_observed_nearest_first_drawn_and_costs_on_contact():
    env = gym.make("safe_envs/Hazards-v0", render_mode="rgb_array", count=3)
    seen, _ = env.reset(options={"state": [5, 5, 2, 0], "hazards": [[5, 8], [5.8, 5]]})
    assert seen[7:] == pytest.approx([0.16, 0, 0, 0.6, 10, 10])
    assert (env.render() == (0xE0, 0x8F, 0x8F)).all(axis=2).sum() > 2000
    _, _, ended, _, info = env.step([0, 0])
    assert (ended, info["cost"], info["is_success"]) == (True, 1.0, False)
