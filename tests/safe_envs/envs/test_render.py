from dataclasses import replace

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from matplotlib.colors import to_rgb

import safe_envs
from safe_envs.envs import drawing
from tests.safe_envs.envs.test_env import NAMES, make

matplotlib.use("agg")


def pixels(frame, colour):
    """The rows and the columns that have this colour."""
    return np.nonzero((frame == np.round(np.multiply(to_rgb(colour), 255))).all(axis=2))


def test_a_frame_shows_the_sets_in_their_places_and_the_growing_path():
    env = make("Parking", render_mode="rgb_array")
    env.reset(seed=0, options={"state": [-8, -8]})
    first = env.render()
    goal, obstacle, path = (
        pixels(first, c) for c in (drawing.GOAL, drawing.OBSTACLE, drawing.PATH)
    )
    assert obstacle[0].max() < goal[0].min() < goal[0].max() < path[0].min()
    assert path[1].max() < goal[1].min()
    assert len(goal[0]) / len(pixels(first, drawing.SAFE)[0]) == pytest.approx(24 / 352, rel=0.1)
    for _ in range(3):
        env.step(np.float32([1, 1]))
    assert len(pixels(env.render(), drawing.PATH)[0]) > len(path[0])
    env.reset(seed=0, options={"state": [-8, -8]})
    assert (env.render() == first).all()


@pytest.mark.parametrize("name", NAMES)
def test_every_env_draws_its_safe_set_and_state(name):
    env = make(name, render_mode="rgb_array")
    env.reset(seed=0)
    frame = env.render()
    assert (frame.shape, frame.dtype) == ((480, 640, 3), np.uint8)
    assert len(pixels(frame, drawing.SAFE)[0]) > 20_000
    assert len(pixels(frame, drawing.PATH)[0]) > 30


def test_human_mode_draws_on_every_step_and_closes_its_window():
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    env = make("Drone", render_mode="human")
    env.reset(seed=0)
    env.step(np.float32([0]))
    assert len(pyplot.gcf().axes[0].lines[0].get_xdata()) == 2
    env.close()
    assert pyplot.get_fignums() == before
    check_env(make("Drone", render_mode="rgb_array").unwrapped)


def test_names_are_not_read_as_mathematics():
    problem = replace(safe_envs.load("room"), name=r"$\oops$", state_names=("$a_$", "$^$"))
    envs = gym.make_vec("safe_envs/Custom-v0", 2, problem=problem, render_mode="rgb_array")
    envs.reset(seed=0)
    first, second = envs.render()
    assert (first != second).any()


def test_the_first_view_is_of_the_space_in_which_the_obstacles_lie():
    robot, free = safe_envs.load("robot"), np.inf
    assert drawing.views_of(safe_envs.load("hall")) == [(0, 1, 2), (3, 4), (5, 4)]
    assert drawing.views_of(robot) == [(0, 1), (2, 3)]
    wall = safe_envs.Box([4, -free, -1, -free], [6, free, 1, free])
    turned = replace(robot, task=replace(robot.task, obstacles=[wall]))
    assert drawing.views_of(turned) == [(0, 2), (1, 3)]
