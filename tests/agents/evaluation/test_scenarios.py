import numpy as np
import pytest

import safe_envs
from agents.evaluation import scenarios
from agents.simulation.montecarlo import simulate
from safe_envs import Box, System
from safe_envs.benchmarks.catalogue import BUILT_IN
from tests.agents.toys import idle, walk


def names_of(system, chosen=None):
    return [curve[0].labels["parameter"] for curve in scenarios.sweeps(system, chosen)]


def test_which_parameters_are_swept():
    building = safe_envs.load("building").system
    assert names_of(safe_envs.load("drone-spring").system) == ["mass", "spring"]
    assert names_of(safe_envs.load("room").system) == ["radiator", "disturbance"]
    assert names_of(safe_envs.load("parking").system) == []
    assert names_of(walk().system) == ["vertex_1", "disturbance"]
    assert names_of(building) == ["all"]
    assert names_of(building, ["radiator_3"]) == ["radiator_3"]


@pytest.mark.parametrize("name", [*BUILT_IN, None])
def test_a_point_is_labelled_in_range_exactly_when_the_simulator_says_so(name):
    problem = safe_envs.load(name or walk())
    centre = problem.system.inputs.centre
    for curve in scenarios.sweeps(problem.system):
        pins = scenarios.stacked([point.pins for point in curve], 1)
        outcomes = simulate(
            problem, lambda x, *_: np.tile(centre, (len(x), 1)), episodes=len(curve), pins=pins
        )
        assert outcomes.in_range.tolist() == [point.labels["in_range"] for point in curve]
        assert outcomes.in_range.tolist() == [False] * 3 + [True] * 5 + [False] * 3


def test_a_positive_parameter_stays_positive():
    (curve,) = scenarios.sweeps(safe_envs.load("drone", mass=(0.2, 2.0)).system)
    values = [point.labels["value"] for point in curve]
    assert values == sorted(values)
    assert values[0] == pytest.approx(0.05)


def test_values_where_the_model_is_undefined_are_left_out():
    system = System.from_parameters(
        lambda k: ([[np.sqrt(k - 0.8)]], [[1.0]]), {"k": (1.0, 1.5)}, Box([-1], [1])
    )
    (curve,) = scenarios.sweeps(system)
    assert curve[0].labels["value"] == 0.875


def test_starts_cover_the_domain_but_for_the_goal():
    states = np.array([each.pins["state"] for each in scenarios.starts(safe_envs.load("drone"))])
    assert sorted(set(states[:, 0].round(9))) == [-9.4, -4.84, -0.28, 4.28]
    assert len(states) == 24


def test_the_worst_of_few_corners_is_found():
    problem = walk()

    def pilot(pins):
        return simulate(problem, lambda x, *_: idle(x, *_) - 0.05, episodes=2000, pins=pins)

    corner = scenarios.worst_corner(problem.system, pilot, 2000).labels["corner"]
    assert corner == {"parameters": {"weights": [0, 1]}, "disturbance": [-0.1]}


def test_the_worst_of_a_million_corners_is_found():
    system = safe_envs.load("building", rooms=20).system
    worst = {f"radiator_{i + 1}": 1.2 if i % 3 else 0.8 for i in range(20)}

    class Pilot:
        def __init__(self, pins):
            self.returns = sum(np.abs(pins["parameters"][name] - worst[name]) for name in worst)
            self.succeeded = self.returns > 4

    assert scenarios.worst_corner(system, Pilot, 2000).labels["corner"]["parameters"] == worst
