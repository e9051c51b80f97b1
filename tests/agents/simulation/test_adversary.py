from dataclasses import replace

import numpy as np
import pytest

import safe_envs
import shield
from agents.simulation.adversary import Adversary, pushes_of
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Polytope, System
from safe_envs.envs.episodes import Episodes
from tests.agents.toys import certified_walk, idle, walk


def struck(problem, certificate, states, inputs, seed=0):
    batch = Episodes(problem, len(states))
    batch.start(np.random.default_rng(seed), pins={"state": states})
    Adversary(problem, certificate).choose(batch, np.array(inputs), np.ones(len(states), bool))
    return batch


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_pushes_towards_the_nearer_edge_whatever_noise_is_coming(seed):
    # The successors are about 0.7, -0.7 and -0.4: the last has crossed the centre.
    states, inputs = [[0.5], [-0.5], [0.1]], [[0.2], [-0.2], [-0.5]]
    batch = struck(walk(), certified_walk(), states, inputs, seed)
    assert batch.coefficients[:, 0, 0].tolist() == [1.1, 1.1, 0.9]
    assert batch.disturbances[:, 0].tolist() == [0.1, -0.1, -0.1]


def test_it_does_more_harm_than_any_fixed_corner():
    problem = walk()
    adversary = Adversary(problem, certified_walk())
    attacked = simulate(problem, idle, episodes=4000, adversary=adversary)
    for vertex in (0, 1):
        for push in (-0.1, 0.1):
            pins = {"parameters": {"vertex": vertex}, "disturbance": [push]}
            fixed = simulate(problem, idle, episodes=4000, pins=pins)
            assert attacked.interval()[1] < fixed.interval()[0]


def test_twenty_rooms_each_get_their_own_worst_radiator():
    problem = safe_envs.load("building", rooms=20)
    certificate = shield.certify(problem, method="setvalued", cells=(20, 30) * 20, samples="exact")
    hot = np.arange(20) % 3 == 0
    state = np.column_stack([np.where(hot, 23.2, 18.8), np.full(20, 42.5)]).ravel()
    batch = struck(problem, certificate, [state], [np.where(hot, 23.0, 19.0)])
    expected = problem.system.matrices(np.where(hot, 1.2, 0.8)[None])
    assert batch.coefficients == pytest.approx(expected)


def test_pushes_add_up_to_the_corners():
    first, second, third = pushes_of(Box([-1, 5, 0], [1, 5, 2]))
    sums = {tuple(a + b + c) for a in first for b in second for c in third}
    assert sums == {(-1, 5, 0), (-1, 5, 2), (1, 5, 0), (1, 5, 2)}
    triangle = [[0, 0], [1, 0], [0, 1]]
    assert [each.tolist() for each in pushes_of(Polytope(triangle))] == [triangle]


@pytest.mark.parametrize("is_linear", [False, True])
def test_it_keeps_a_constant_parameter_and_switches_the_other(is_linear):
    ranges, problem = {"a": (0.9, 1.1), "b": (0.5, 1)}, walk()
    options = {"inputs": problem.system.inputs, "ranges": ranges, "constant": "a"}
    if is_linear:
        system = System.from_parameters(lambda a, b: ([[a]], [[b]]), **options)
    else:
        system = System.from_function(lambda x, u, a, b: a * x + b * u, 1, **options)
    problem, rng = replace(problem, system=system), np.random.default_rng(0)
    batch, adversary, met = Episodes(problem, 32), Adversary(problem, certified_walk()), []
    batch.start(rng)
    for step in range(5):
        batch.steps[:], batch.states[:] = step, rng.uniform(-0.5, 0.5, (32, 1))
        adversary.choose(batch, rng.uniform(-0.5, 0.5, (32, 1)), np.ones(32, bool))
        met.append(batch.coefficients.reshape(32, -1)[:, :2].copy())
    changes = np.ptp(met, axis=0).max(axis=0)
    assert changes.tolist() == [0, 0.5]
    assert np.ptp(met[0][:, 0]) == pytest.approx(0.2)
