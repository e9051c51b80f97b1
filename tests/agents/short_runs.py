"""Small plants and short runs for the tests of training."""

import functools

import gymnasium as gym
import numpy as np

import shield
from agents.training import train
from safe_envs import Box, Gaussian, Problem, System, Task

STATES = np.linspace(-0.9, 0.9, 7)[:, None]
SHORT = {"steps": 256, "envs": 8}
QUICK = {
    "ppo": {"n_steps": 16, "batch_size": 64, "n_epochs": 2, "net_arch": [16]},
    "sac": {"learning_starts": 64, "batch_size": 32, "buffer_size": 200, "net_arch": [16]},
}
QUICK |= {"maskable-ppo": QUICK["ppo"], "td3": QUICK["sac"], "dqn": QUICK["sac"]}


def short(algorithm="ppo", **changes):
    """Arguments of `train` for a run that takes a moment."""
    return {"algorithm": algorithm, "hyperparameters": QUICK[algorithm], **SHORT, **changes}


def ledge(noise=None, name="ledge"):
    """Stay on [-1, 1] for 6 steps. A random agent falls off in most episodes."""
    system = System.from_parameters(
        lambda gain: ([[1.0]], [[gain]]), {"gain": (0.9, 1.1)}, Box([-0.9], [1.3])
    )
    task = Task(6, Box([-1], [1]), Box([-0.5], [0.5]))
    return Problem(system, noise or Gaussian([[0.01]]), task, cells=(100,), name=name)


@functools.cache
def ledge_certificate():
    return shield.certify(ledge(), method="setvalued", samples=20_000)


def shielded(algorithm="ppo", **changes):
    return train(ledge(), certificate=ledge_certificate(), **short(algorithm, **changes))


def walk(task, least, most):
    """`x' = x + u` with no noise and no running cost."""
    system = System([[1.0]], [[1.0]], Box([least], [most]))
    return Problem(system, Gaussian([[0.0]]), task, cells=(200,), cost="none")


def single(certificate, probability=0.9, **options):
    env = gym.make("safe_envs/Custom-v0", problem=certificate.problem)
    return shield.ShieldWrapper(env, certificate, probability, **options)


def plain_vector(problem, count, mode="SameStep"):
    return gym.make_vec("safe_envs/Custom-v0", count, problem=problem, autoreset_mode=mode)


def vector(certificate, count, mode="SameStep", probability=0.9, **options):
    envs = plain_vector(certificate.problem, count, mode)
    return shield.VectorShieldWrapper(envs, certificate, probability, **options)


def same_log(first, second):
    return all(np.array_equal(first.episodes[key], second.episodes[key]) for key in first.episodes)


def weights(run):
    return np.concatenate([p.detach().numpy().ravel() for p in run.model.policy.parameters()])


LEDGE_FILE = """
[system]
A = [[1.0]]
B = [[[0.9]], [[1.1]]]
inputs = { low = [-0.9], high = [1.3] }

[noise]
covariance = [[0.01]]

[task]
horizon = 6
safe = { low = [-1], high = [1] }
initial = { low = [-0.5], high = [0.5] }
"""
