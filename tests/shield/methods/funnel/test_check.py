"""The check of a plan, against values worked by hand, a slow version and the true plant."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

import shield
from safe_envs import Box, Choices, Gaussian, Problem, System, Task
from shield.methods.funnel.model import error_model
from shield.methods.funnel.noise import GaussianTail
from shield.methods.funnel.responses import Responses, in_blocks
from shield.methods.funnel.tables import build_funnel, noise_margins
from shield.verify.funnel.plans import plan_fault
from shield.verify.funnel.statement import Statement
from tests.shield.methods.funnel.plants import NOISY, PROBLEMS, edge_states, funnel_of

HALVING = np.array([[-0.5]])  # The gain under which an error of `x' = x + u` halves at each step.


def scalar_funnel(system, deviation=0.0):
    noise = Gaussian([[deviation**2]])
    problem = Problem(system, noise, Task(10, Box([-1], [1]), Box([0], [0])))
    model = error_model(problem, noise.mean)
    responses = Responses.of(model, HALVING, 11)
    margins = noise_margins(model, responses, GaussianTail(noise), np.array([0.9]))
    return build_funnel(model, HALVING, responses, margins, np.zeros((1, 2)), 10, 1)


def test_the_margins_of_noise_and_disturbance_by_hand():
    funnel = scalar_funnel(System([[1]], [[1]], Box([-1], [1]), disturbance=Box([0], [0.04])), 0.01)
    quantile = norm.isf(0.1 / (2 * 2 * 55))  # Two rows, two sides, and 55 pairs of start and lag.
    state = [0, 0.02 + 0.01 * quantile, 0.03 + 0.01 * quantile * np.sqrt(1.25)]
    expected = np.multiply.outer(state, [[1, 0.5]] * 2)
    assert (funnel.margins[0, :3] >= expected).all()
    assert funnel.margins[0, :3] == pytest.approx(expected, rel=1e-3)
    assert funnel.nominal.tolist() == [[1, 1, 0.02]]


def test_at_rest_rounding_to_a_choice_takes_its_whole_share_by_hand():
    # Roundings of 0.1 add up to 0.2 in x and 0.1 in u, which leaves 0.2 of u's 0.3 for x / 2.
    funnel = scalar_funnel(System([[1]], [[1]], Choices([[-0.2], [0], [0.2]])))
    assert funnel.limits[:, 1] == pytest.approx([-0.3, 0.3])
    assert funnel.resting_radii[0, 0] / abs(funnel.norm[0, 0]) == pytest.approx(0.4, rel=1e-3)


def test_the_cast_of_an_action_and_float64_rounding_are_allowed_for():
    funnel = scalar_funnel(System([[1]], [[1]], Box([-1], [1])))
    assert funnel.margins[0, 1, 0, 0] > 2 * 2.0**-21
    assert scalar_funnel(System([[1]], [[1]], Box([0], [0]))).margins[0, 1, 0, 0] > 1e-11


def test_a_resting_ball_by_hand():
    # Pushes of s add up to H s. The input is then at most (r + H s) / 2, and s is a fifth of that.
    # With r + H s = 1 that leaves r = 1 - H / 10, where H = 2 - 2^-10 over the 11 lags.
    funnel = scalar_funnel(System([[1]], [[[0.8]], [[1.2]]], Box([-1], [1])))
    assert funnel.resting_radii[0, 0] / abs(funnel.norm[0, 0]) == pytest.approx(0.8000977, rel=2e-5)


def test_a_block_remembers_the_most_that_its_lags_can_add():
    answers = np.array([1.0, 5.0, 2.0, 0.5, 0.25, 3.0])
    assert in_blocks(answers, 1, 3).tolist() == [0, 1, 5, 2]
    assert in_blocks(answers, 2, 2).tolist() == [1, 7, 2.5]


@pytest.mark.parametrize("name", PROBLEMS | NOISY)
def test_the_tables_and_the_tightest_plans_pass_the_slow_check(name):
    certificate = funnel_of(name)
    assert certificate.summary()["start_bound"] >= 0.98
    assert shield.verify.check(certificate) == []
    states = edge_states(certificate, 8 if name == "blocks" else 30)
    guard = shield.Shield(certificate, 0.0)
    guard.reset(states)
    statement, kept = Statement(certificate.problem, certificate.proof.record()), guard.guard.kept
    for row in range(len(states)):
        plan = kept.plans[row, : kept.last[row] + 1]
        assert plan_fault(statement, plan, kept.rest[row], kept.rung[row]) is None


def test_the_blocks_case_has_blocks():
    assert funnel_of("blocks").proof.planner.funnel.block > 1


def true_models(problem):
    system = problem.system
    if system.parameters:
        return system.matrices(np.linspace(-1, 1, 3)[:, None])
    return system.vertices


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("is_agent", [False, True])
def test_with_no_noise_no_switching_plant_fails(name, is_agent):
    """From the edge, each episode has its own direction, along which plant and agent push."""
    certificate = funnel_of(name)
    problem, system = certificate.problem, certificate.problem.system
    edge = edge_states(certificate, 4 if name == "blocks" else 30)
    turns = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    ways = np.repeat(np.column_stack([np.cos(turns), np.sin(turns)]), len(edge), axis=0)
    states, rows = np.tile(edge, (len(turns), 1)), np.arange(len(ways))
    guard = shield.Shield(certificate, 1.0)
    assert (guard.reset(states) == 1).all()
    options = list(itertools.product(true_models(problem), system.disturbance.vertices))
    extremes, running = system.inputs.vertices, np.ones(len(states), dtype=bool)
    for step in range(problem.task.horizon):
        wanted = extremes[(ways @ options[0][0][:, 2:-1] @ extremes.T).argmax(axis=1)]
        inputs = guard.filter(states, wanted).input if is_agent else guard.control(states)
        assert system.inputs.contains(inputs[running]).all()
        known = np.column_stack([states, inputs, np.ones(len(states))])
        moved = np.stack([known @ matrix.T + push for matrix, push in options], axis=1)
        worst = moved[rows, np.einsum("bon,bn->bo", moved, ways).argmax(axis=1)]
        states = np.where(running[:, None], worst, states)
        succeeded, failed = problem.task.outcome(states, step + 1)
        assert not (failed & running).any()
        running &= ~succeeded
    assert not running.any()


@pytest.mark.parametrize("name", ["vertices", "choices", "obstacle", "goal at speed", "skewed"])
def test_the_start_bound_holds_all_over_the_start_box(name):
    certificate, rng = funnel_of(name), np.random.default_rng(0)
    start = certificate.problem.task.initial
    states = np.vstack([start.vertices, start.sample(rng, 300)])
    assert certificate.bound(states).min() >= certificate.summary()["start_bound"]
    assert certificate.proof.lowest(Box(start.low, start.high + 1e-9)) == 0


def test_the_certified_set_of_a_scalar_plant_by_hand():
    # At the weakest input and the worst push, 1.1 x - 0.08 + 0.02 <= x just if x <= 0.6.
    system = System([[1.1]], [[[0.08]], [[0.12]]], Box([-1], [1]), disturbance=Box([-0.02], [0.02]))
    problem = Problem(system, Gaussian([[0]]), Task(300, Box([-1], [1]), Box([-0.1], [0.1])))
    edge = np.abs(edge_states(shield.certify(problem, method="funnel")))
    assert 0.25 < edge.min() <= edge.max() <= 0.6
