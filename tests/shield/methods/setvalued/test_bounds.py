"""Bounds against probabilities that are known, and against the figures that the docs give."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import norm

import shield
from safe_envs import Box, Gaussian, Problem, System, Task
from tests import plants

DEVIATION, HORIZON = 0.3, 6


def walk():
    system = System([[1.0]], [[1.0]], Box([-0.2], [0.2]))
    task = Task(HORIZON, safe=Box([-1], [1]), initial=Box([0], [0]))
    return Problem(system, Gaussian([[DEVIATION**2]]), task)


def exact_probability(starts):
    """By quadrature. V is symmetric and unimodal, so steering towards 0 is optimal."""
    nodes = (np.arange(2000) + 0.5) / 1000 - 1

    def back_up(points, values):
        aimed = points - np.clip(points, -0.2, 0.2)
        return norm.pdf(nodes, aimed[:, None], DEVIATION) @ values / 1000

    values = np.ones(len(nodes))
    for _ in range(HORIZON - 1):
        values = back_up(nodes, values)
    return back_up(starts, values)


@pytest.mark.parametrize(
    ("samples", "cells", "gap"),
    [("exact", 2000, 0.005), (200_000, 2000, 0.03), ("exact", 28, 0.17), (200_000, 28, 0.17)],
)
def test_one_dimension_stays_just_below_its_exact_probability(samples, cells, gap):
    starts = np.linspace(-0.99, 0.99, 41)
    certificate = shield.certify(walk(), method="setvalued", samples=samples, cells=cells)
    shortfall = exact_probability(starts) - certificate.bound(starts[:, None])
    assert 0 < shortfall.min() <= shortfall.max() < gap


def test_a_plant_without_noise_worked_by_hand():
    """Steps of at most 1.25 reach the goal at 3 in two, from cells that start at 0.6 or later."""
    system = System([[1.0]], [[1.0]], Box([-1.25], [1.25]))
    task = Task(2, safe=Box([-5], [np.inf]), initial=Box([1], [2]), goal=[Box([3], [np.inf])])
    problem = Problem(system, Gaussian([[0.0]]), task, grid=Box([0], [4]))
    certificate = shield.certify(problem, cells=20)
    states = np.array([[-6], [-1], [0.55], [0.65], [2.9], [3], [100]])
    assert certificate.bound(states).tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert certificate.bound(states, 1).tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert certificate.bound(states, 2).tolist() == [0, 0, 0, 0, 0, 1, 1]
    summary = certificate.summary()
    assert (summary["confidence"], summary["samples"]) == (1.0, "exact")
    assert summary["mean_bound"] == pytest.approx(3.4 / 4)


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("drone", 0.90),
        ("drone-spring", 0.92),
        ("room", 0.985),
        ("anaesthesia", 0.8),
        ("building", 0.85),
    ],
)
def test_defaults_reach_their_figures(certified, name, mean):
    summary = certified(name).summary()
    assert summary["mean_bound"] >= mean
    assert summary["start_bound"] >= 0.99


@pytest.mark.parametrize(
    ("cells", "mean"), [((15, 25), 0.68), ((25, 35), 0.85), ((50, 70), 0.96), ((70, 100), 0.978)]
)
def test_the_room_on_the_papers_partitions(cells, mean):
    certificate = shield.certify("room", method="setvalued", cells=cells, samples=20_000)
    assert certificate.summary()["mean_bound"] >= mean


def test_a_state_on_an_upper_face_is_certified_like_one_on_a_lower_face():
    problem = plants.pair(scale=0.01)
    problem = replace(problem, task=replace(problem.task, initial=problem.task.safe))
    certificate = shield.certify(problem, method="setvalued", samples="exact")
    corners = problem.task.safe.vertices
    assert certificate.bound(corners).min() >= certificate.summary()["start_bound"] > 0.999
    assert not certificate.bound(np.nextafter(corners, 2 * corners)).any()
    guard = shield.Shield(certificate)
    guard.reset(corners)
    assert (guard.margins(corners, certificate.control(corners)[:, None]) >= 0).all()


@pytest.mark.parametrize("far", [3.0, 1e12, 1e30])
def test_a_far_side_is_as_good_as_an_infinite_one(far):
    def means(side):
        problem = plants.ledge()
        tasks = (
            replace(problem.task, obstacles=[Box([0.9], [side])]),
            replace(problem.task, safe=Box([-1], [side])),
            replace(problem.task, safe=Box([-1], [side]), goal=[Box([0.5], [side])]),
        )
        variants = (replace(problem, task=task, grid=problem.domain) for task in tasks)
        options = {"method": "setvalued", "samples": "exact", "cells": 40}
        return [shield.certify(each, **options).summary()["mean_bound"] for each in variants]

    assert means(far) == pytest.approx(means(np.inf), abs=1e-4)
    assert min(means(far)) > 0.9


def test_noise_with_an_atom_at_zero_verifies():
    system = System([[0.9]], [[0.3]], Box([-1], [1]))
    task = Task(5, safe=Box([-1], [1]), initial=Box([0], [0]), goal=[Box([0.5], [0.8])])
    certificate = shield.certify(
        Problem(system, plants.noise("tied", 0.1, 1), task), samples=20_000
    )
    assert certificate.proof.smoothing
    assert shield.verify.check(certificate) == []
    assert "claims 1,000,000 samples" in shield.verify.check(replace(certificate, samples=10**6))[0]


@pytest.mark.parametrize("far", [20.0, np.inf])
def test_a_goal_well_outside_the_grid_counts(far):
    task = Task(1, safe=Box([-1], [np.inf]), initial=Box([0], [0]), goal=[Box([5], [far])])
    system = System([[1.0]], [[1.0]], Box([-8], [8]))
    problem = Problem(system, Gaussian([[1e-6]]), task, grid=Box([-1], [1]))
    assert shield.certify(problem, samples="exact", cells=20).summary()["start_bound"] > 0.999


@pytest.mark.parametrize("method", ["setvalued", "interval"])
def test_a_start_on_an_obstacles_face_has_its_own_bound(method):
    problem = plants.ledge(scale=0.03)
    task = replace(problem.task, initial=Box([0.5], [0.5]), obstacles=[Box([0.5], [0.7])])
    certificate = shield.certify(replace(problem, task=task), method=method, cells=20)
    assert certificate.summary()["start_bound"] == certificate.bound([0.5]) > 0.9


def test_a_successor_that_reaches_the_goal_only_by_rounding_does_not_count():
    """No input acts, so the padding for a float32 cast cannot stand in for this one."""
    door = 0.2 + 0.1
    assert Fraction(0.2) + Fraction(0.1) < Fraction(door)
    system = System([[1.0]], [[0.0]], Box([0], [0]), offset=[0.1])
    task = Task(1, safe=Box([0.2], [1]), initial=Box([0.2], [0.2]), goal=[Box([door], [1])])
    certificate = shield.certify(Problem(system, Gaussian([[0.0]]), task), cells=80)
    assert certificate.bound([[0.2], [0.25]]).tolist() == [0, 1]
