"""The worked example of docs/own-plant.md, run from the page itself."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import shield

PAGE = Path(__file__).parents[3] / "docs" / "own-plant.md"


@pytest.fixture(scope="module")
def example():
    section = PAGE.read_text(encoding="utf-8").split("## Another library's env")[1]
    names = {}
    exec(re.findall(r"```python\n(.*?)```", section, re.DOTALL)[0], names)
    return names


def test_the_model_covers_gymnasiums_own_step(example):
    problem, env = example["pendulum"], gym.make("Pendulum-v1").unwrapped
    system, rng = problem.system, np.random.default_rng(0)
    residuals = []
    for index in range(1000):
        draw = "sample_corners" if index % 2 else "sample"
        (state,), (u,) = (getattr(box, draw)(rng, 1) for box in (problem.task.safe, system.inputs))
        point = system.sample_points(rng, 1, corners=index % 2)
        env.state, env.m = state, point.item()
        env.step(u.astype(np.float32))
        residuals.append(env.state - system.matrices(point)[0] @ [*state, *u, 1])
    assert not system.gap.any()
    assert system.disturbance.contains(np.array(residuals)).all()
    assert (np.abs(residuals).max(axis=0) > 0.98 * system.disturbance.high).all()


def stays_up(env, seed, act):
    env.unwrapped.m = (0.9, 1.1, 1.0)[seed % 3]
    _, info = env.reset(seed=seed, options={"x_init": 0.15, "y_init": 0.3})
    env.action_space.seed(seed)
    for _ in range(200):
        _, _, _, truncated, info = env.step(act(env))
        if (np.abs(env.unwrapped.state) > [0.4, 2]).any():
            return False, info
    return truncated, info


@pytest.mark.parametrize(
    "act",
    [
        lambda env: env.action_space.sample(),
        lambda env: np.float32([2 * np.sign(env.unwrapped.state[0])]),
    ],
    ids=["random", "pushing it over"],
)
def test_an_agent_drops_the_bare_pendulum_and_never_the_shielded_one(example, act):
    bare = gym.make("Pendulum-v1")
    shielded = shield.ShieldWrapper(
        gym.make("Pendulum-v1"), example["certificate"], 1.0, state=lambda env: env.state
    )
    for seed in range(9):
        assert not stays_up(bare, seed, act)[0]
        succeeded, info = stays_up(shielded, seed, act)
        assert succeeded
        assert (info["shield"]["promise"], info["shield"]["valid"]) == (1, True)
