from dataclasses import replace

import numpy as np
import pytest

import safe_envs
from safe_envs import Box, Gaussian, InputError, Part, Task
from safe_envs.model.matching import difference

SAFE, START = Box([0], [10]), Box([1], [2])


def outcomes(task, states, step):
    succeeded, failed = task.outcome(np.array(states, dtype=float)[:, None], step)
    return (succeeded.astype(int) - failed).tolist()


def test_reach_avoid_by_hand():
    task = Task(5, SAFE, START, goal=[Box([8], [12])], obstacles=[Box([4], [5]), Box([9], [9.5])])
    states = [-0.1, 0, 4, 4.5, 8, 9.2, 10, 11, np.nan]
    assert outcomes(task, states, 4) == [-1, 0, 0, -1, 1, -1, 1, -1, -1]
    assert outcomes(task, states, 5) == [-1, -1, -1, -1, 1, -1, 1, -1, -1]


def test_safety_succeeds_only_at_the_deadline():
    task = Task(5, SAFE, START)
    assert outcomes(task, [3, 11], 4) == [0, -1]
    assert outcomes(task, [3, 11], 5) == [1, -1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 0}, "at least 1"),
        ({"horizon": True}, "whole number"),
        ({"horizon": 100_001}, "past the limit of 100,000"),
        ({"safe": Box([1], [1])}, "some width"),
        ({"initial": Box([0], [np.inf])}, "initial must be bounded"),
        ({"goal": [Box([0, 0], [1, 1])]}, r"goal\[0\] has shape \(2,\), expected \(1,\)"),
        ({"obstacles": [Box([1], [1])]}, "some width"),
        ({"goal": [(0, 1)]}, "list of Boxes"),
    ],
)
def test_bad_tasks_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(Task(5, SAFE, START), **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": Gaussian([[1]])}, r"shape \(1,\), expected \(2,\)"),
        ({"noise": np.zeros((9, 2))}, "SampleTable"),
        ({"grid": None}, "needs a grid"),
        ({"cells": (10, 10**7)}, "past the limit"),
        ({"cost": "efort"}, "did you mean 'effort'"),
        ({"parts": [Part([0], [0])]}, "exactly once"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(safe_envs.load("drone"), **changes)


def test_problems_differ_only_in_what_proofs_depend_on():
    drone = safe_envs.load("drone")
    assert difference(drone, replace(safe_envs.load("drone"), name="mine", cost="none")) is None
    assert difference(drone, safe_envs.load("drone", friction=0.1000001)) == "dynamics"
    assert difference(drone, replace(drone, noise=Gaussian(2e-7 * np.eye(2)))) == "noise"
    for name, value in {"horizon": 11, "goal": [], "obstacles": [Box([0, 0], [1, 1])]}.items():
        assert difference(drone, replace(drone, task=replace(drone.task, **{name: value}))) == name
