import gymnasium as gym
import numpy as np
import pytest

import safe_envs
from safe_envs.benchmarks.classic_control import GYMNASIUM_MODELS, read_state
from safe_envs.model.periodic import shortest


@pytest.mark.parametrize("name", GYMNASIUM_MODELS)
def test_the_model_holds_the_installed_envs_steps(name):
    problem, made, rng = safe_envs.load(name), gym.make(name), np.random.default_rng(0)
    env, system, task = made.unwrapped, problem.system, problem.task
    assert GYMNASIUM_MODELS[name].mismatch(env) is None
    assert task.horizon == made.spec.max_episode_steps
    for seed in range(50):
        env.reset(seed=seed)
        assert task.initial.contains(read_state(env))
    states, inputs = problem.domain.sample(rng, 1500), system.inputs.sample(rng, 1500)
    if "Mountain" in name:  # Within a few roundings of hitting the wall.
        states[:500, 1] = -rng.uniform(0.01, 0.06, 500)
        states[:500, 0] = -1.2 - states[:500, 1] - 0.002
        for _ in range(4):
            speeds = system.plant.step(states, inputs, np.array([-9.0]))[:500, 1]
            states[:500, 0] = -1.2 - speeds + rng.normal(0, 1e-7, 500)
    is_float32 = name == "MountainCarContinuous-v0"
    states = states.astype(np.float32 if is_float32 else float)
    points = system.sample_points(rng, len(states))
    landed, ended = np.empty(states.shape), np.empty(len(states), dtype=bool)
    for row, (x, u) in enumerate(zip(states, inputs, strict=True)):
        env.state, env.steps_beyond_terminated = x.copy(), None
        if name == "Pendulum-v1":
            env.m = float(points[row, 0])
        action = problem.actions_from(u) if problem.is_discrete else u.astype(np.float32)
        ended[row], landed[row] = env.step(action)[2], read_state(env)
    applied = inputs.astype(np.float32).astype(float)
    trials = system.plant.candidates(system.plant.factors[0]) if "Mountain" in name else [points]
    moved = [
        system.plant.step(
            states.astype(float), applied, np.atleast_2d(p)[:, : len(system.parameters)]
        )
        for p in trials
    ]
    if name == "Acrobot-v1":  # Only this env wraps its own angles.
        moved = [landed - shortest(landed - moved[0], system.periods)]
        assert 100 < ended.sum() < 1000
        assert (task.outcome(landed, 1)[0] == ended).all()
        assert task.is_safe(landed, landed).all()
    assert np.any([system.disturbance.contains(landed - each) for each in moved], axis=0).all()
    if name == "CartPole-v1":
        assert ended.any()
        assert task.outcome(landed, 1)[1][ended].all()
    elif "Mountain" in name:
        assert 50 < (landed[:500, 1] == 0).sum() < 450
        assert (task.outcome(landed, 1)[0] == ended).all()


def test_an_env_outside_its_model_is_named():
    model, env = GYMNASIUM_MODELS["Pendulum-v1"], gym.make("Pendulum-v1").unwrapped
    env.m, env.g = np.array(1.1), np.array([10.0])
    assert model.mismatch(env) is None
    env.m = 1.2
    assert model.mismatch(env) == "its m is 1.2, outside the model's 0.9 to 1.1"
    assert "its g is 9.8" in model.mismatch(gym.make("Pendulum-v1", g=9.8).unwrapped)


def test_the_acrobots_backup_lifts_the_real_one():
    problem, env = safe_envs.load("Acrobot-v1"), gym.make("Acrobot-v1")
    for seed in range(5):
        env.reset(seed=seed)
        terminated = truncated = False
        while not (terminated or truncated):
            torque = problem.backup_tapes[0].at(read_state(env.unwrapped))
            *_, terminated, truncated, _ = env.step(problem.actions_from(torque))
        assert terminated
