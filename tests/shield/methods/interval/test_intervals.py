"""Merging, counting, the intervals and value iteration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import pdist
from scipy.stats import binom, norm

from safe_envs import Box
from shield.methods.interval import solve
from shield.methods.interval.abstraction import FAILURE, GOAL, abstract
from shield.methods.interval.counting import count_samples
from shield.methods.interval.intervals import hoeffding_upper, scenario_lower, transitions
from shield.methods.interval.merging import merge
from tests.shield.methods.interval.plants import draws, line, solved, solved_varied


def row(table, action):
    span = slice(table.starts[action], table.starts[action + 1])
    states, first, second = (column[span].tolist() for column in table[1:])
    return dict(zip(states, zip(first, second, strict=True), strict=True))


def test_counts_by_hand():
    # The cells [0, 1] and [1, 2] are states 2 and 3, and the other two are the goal.
    own = abstract(line(goal=[Box([2], [4])]), 4, None, Box([1.3], [1.7]))
    samples = np.array([[0.0], [0.0], [0.1], [0.4], [1.5], [2.4], [3.0]])
    counts = row(count_samples(own, merge(samples, 0.0, own.grid)), 0)
    assert counts == {FAILURE: (1, 2), GOAL: (1, 3), 3: (3, 4)}


@pytest.mark.parametrize("seed", range(1, 9))
def test_counts_agree_with_testing_every_cell_against_every_sample(seed):
    own = solved_varied(seed).abstraction
    samples = 5 * draws(own.problem, 200)
    counts = count_samples(own, merge(samples, 0.0, own.grid))
    low, high = own.grid.corners(np.arange(own.grid.size))
    for action in np.random.default_rng(0).integers(len(own.targets), size=5):
        boxes = own.successors[action] + samples[:, None]
        meets = ((boxes[:, None, 1] >= low) & (boxes[:, None, 0] < high)).all(axis=2)
        listed = row(counts, action)
        for state in range(own.state_count):
            touching = meets[:, own.states == state].any(axis=1)
            inside = touching & ~meets[:, own.states != state].any(axis=1)
            assert listed.get(state, (0, 0)) == (inside.sum(), touching.sum())


def test_merged_samples_lie_within_the_radius_and_only_widen_the_intervals():
    own = solved("room", (15, 25)).abstraction
    samples = draws(own.problem, 3000)
    merged, exact = merge(samples, 0.05, own.grid), merge(samples, 0.0, own.grid)
    assert len(merged.weights) < 200
    assert len(exact.weights) == merged.weights.sum() == 3000
    for (low, high), weight in zip(*merged, strict=True):
        members = samples[Box(low, high).contains(samples)]
        assert len(members) == weight
        assert pdist(members).max(initial=0) <= 0.05
    wide, tight = transitions(own, merged, 0.01), transitions(own, exact, 0.01)
    assert np.array_equal(wide.states, tight.states)
    assert (wide.lower <= tight.lower).all()
    assert (wide.upper >= tight.upper).all()
    assert (wide.upper > tight.upper).any()


def test_the_scenario_bound_solves_the_papers_equation():
    counts = np.array([1, 17, 500, 999, 1000])
    lower = scenario_lower(counts, 1000, 1e-6)
    tails = binom.sf(counts - 1, 1000, lower)
    assert (tails <= 1e-9).all()
    assert tails == pytest.approx(1e-9, rel=1e-5, abs=0)
    assert scenario_lower(np.array([0]), 1000, 1e-6) == 0


def test_upper_bounds_by_hand():
    upper = hoeffding_upper(np.array([0, 1, 100, 199]), 200, np.exp(-4))
    assert upper == pytest.approx([1 - np.exp(-0.02), 0.105, 0.6, 1])


@pytest.mark.parametrize("truth", [0.001, 0.059, 0.06, 0.3, 0.9, 0.999])
def test_each_bound_is_wrong_with_a_probability_of_at_most_beta(truth):
    counts = np.arange(51)
    chances = binom.pmf(counts, 50, truth)
    assert chances[hoeffding_upper(counts, 50, 0.05) < truth].sum() <= 0.05
    assert chances[scenario_lower(counts, 50, 0.05) > truth].sum() <= 0.05 / 50


def test_failure_covers_the_noise_beyond_the_samples():
    # Every sample keeps the successor far from failure, and many states go unlisted.
    own = abstract(line(), 400, None, Box([2], [2]))
    wrong, beta = 0, 0.5 / (2 * 402)
    for seed in range(200):
        samples = draws(own.problem, 30, seed)
        intervals = row(transitions(own, merge(samples, 0.0, own.grid), 0.5), 0)
        held = norm.cdf(samples.max() / 0.1) - norm.cdf(samples.min() / 0.1)
        wrong += intervals[FAILURE][1] < 1 - held
    assert wrong == 0
    assert binom.sf(30 - 2 - 1, 30, 1 - intervals[FAILURE][1]) == pytest.approx(beta / 30)


def test_a_cell_that_no_sample_hit_keeps_a_transition():
    own = abstract(line(), 4, None, Box([1.4], [1.6]))
    intervals = row(transitions(own, merge(np.array([[-1.0], [1.0]] * 50), 0.0, own.grid), 0.12), 0)
    assert intervals[3] == pytest.approx((0, 1 - 0.01 ** (1 / 100)))
    assert 5 not in intervals


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 9])
def test_value_iteration_agrees_with_a_linear_program(seed):
    proof = solved_varied(seed)
    own, model = proof.abstraction, proof.transitions()
    actions = np.random.default_rng(0).integers(len(own.targets), size=6)
    for step, action in itertools.product(range(3), actions):
        values = np.concatenate([[0, 1], proof.table[step + 1, own.live]])
        intervals = row(model, action)
        ones = np.ones((1, len(intervals)))
        worst = linprog(values[list(intervals)], A_eq=ones, b_eq=[1], bounds=[*intervals.values()])
        assert proof.action_values[step, action] == pytest.approx(worst.fun, abs=1e-7)


def test_values_by_hand():
    # With no noise every sample agrees, and each step keeps the scenario bound of all 1000.
    problem = line(horizon=3, goal=[Box([3], [4])], deviation=0)
    proof = solve(problem, np.zeros((1000, 1)), 0.01, cells=4, targets=0.45)
    assert proof.details()["pairs"] == 4  # A cell cannot be sure to reach a neighbour.
    assert proof.table[0].tolist() == [0, 0, 0, 0, 1, 0]
    problem = line(horizon=3, goal=[Box([3], [4])], deviation=0, inputs=Box([-1.5], [1.5]))
    proof = solve(problem, np.zeros((1000, 1)), 0.01, cells=4, targets=0.45)
    step = (0.01 / (2 * 5 * 4) / 1000) ** (1 / 1000)
    assert proof.table[0] == pytest.approx([0, step**3, step**2, step, 1, 0])
    assert proof.table[1] == pytest.approx([0, 0, step**2, step, 1, 0])


def test_a_cell_with_no_action_is_worth_0_even_if_it_is_safe():
    proof = solve(line(horizon=2), draws(line()), 0.01, cells=4, targets=Box([1.4], [1.6]))
    assert (proof.table[:, 1:-1] > 0).tolist() == [[0, 1, 0, 0], [0, 1, 0, 0], [1, 1, 1, 1]]
