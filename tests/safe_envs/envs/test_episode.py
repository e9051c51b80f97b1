"""The one episode in Python floats, against the batch in arrays."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import safe_envs
from safe_envs import Box, Polytope, Task
from safe_envs.benchmarks.catalogue import NAMED
from safe_envs.envs.episode import ActionMap, Episode
from safe_envs.envs.episodes import Episodes
from safe_envs.envs.rewards import Tracking
from tests.safe_envs.envs.test_env import CUSTOM

VARIED = {
    "polytope": lambda: CUSTOM,
    "sensor": lambda: replace(safe_envs.load("drone"), sensor=Box([-0.1, -0.2], [0.1, 0])),
    "free": lambda: replace(safe_envs.load("room"), cost="none"),
}
UNIT, SMALL = Box([-2, -2], [2, 2]), Box([0, 0], [1, 1])


@pytest.mark.parametrize("name", [*NAMED, *VARIED])
def test_one_episode_runs_as_a_row_of_a_batch_does(name):
    problem = (NAMED | VARIED)[name]()
    one, batch, actions = (
        Episode(problem, "uniform", None),
        Episodes(problem, 6),
        ActionMap(problem),
    )
    rng, own = np.random.default_rng(1), np.random.default_rng(0)
    shape = min(problem.task.horizon, 25), 6, problem.action_size
    given = 1.0 * rng.integers(2, size=shape) if problem.is_discrete else rng.normal(size=shape)
    batch.start(np.random.default_rng(0))
    steps = [
        (*batch.advance(problem.inputs_from(each)), batch.states.copy(), batch.observe())
        for each in given
    ]
    for row in range(6):
        one.start(own, None)
        assert_array_equal(one.point, batch.points[row])
        for action, (reward, succeeded, failed, states, seen) in zip(given, steps, strict=True):
            inputs = actions.inputs_from(action[row].tolist())
            assert inputs == problem.inputs_from(action)[row].tolist()
            assert_array_equal(
                *(f(np.array(inputs)) for f in (actions.action_from, problem.actions_from))
            )
            assert one.advance(inputs) == pytest.approx(reward[row], rel=1e-11, abs=1e-13)
            assert (one.succeeded, one.failed) == (succeeded[row], failed[row])
            assert_allclose(one.state, states[row], rtol=1e-11, atol=1e-12)
            assert_allclose(one.observe(), seen[row], rtol=2e-7, atol=1e-12)
            if one.succeeded or one.failed:
                break


def test_pins_and_the_ends_of_blocks_leave_the_sequence_of_episodes_alone():
    problem = replace(
        safe_envs.load("drone"), task=replace(safe_envs.load("drone").task, horizon=8192)
    )
    one, batch, rng = (
        Episode(problem, "uniform", None),
        Episodes(problem, 10),
        np.random.default_rng(0),
    )
    batch.start(np.random.default_rng(0))
    starts = batch.states.copy()
    batch.advance(np.ones((10, 1)))
    for row in range(10):
        one.start(rng, {"state": starts[row]} if row % 3 == 2 else None)
        one.advance([1.0])
        assert_allclose(one.state, batch.states[row], rtol=1e-13)


@pytest.mark.parametrize(
    "task",
    [
        Task(3, UNIT, UNIT),
        Task(3, Box([-2, -np.inf], [2, np.inf]), UNIT, [SMALL]),
        Task(3, UNIT, UNIT, [SMALL], hold_from=2),
        Task(3, UNIT, UNIT, [SMALL], [Box([-2, -1], [0, 1]), Polytope([[0, 0], [2, 0], [0, -2]])]),
        Task(3, Polytope([[-2, -2], [2, -2], [0, 2]]), UNIT, obstacles=[SMALL] * 70),
    ],
)
def test_one_state_is_judged_as_a_batch_is_on_every_boundary(task):
    values = [-np.inf, -2.5, -2, -1, -0.5, 0, 0.5, 1, 2, 2.5, np.nan]
    states = np.array(list(itertools.product(values, repeat=2)))
    for step in range(4):
        expected = list(zip(*task.outcome(states, step), strict=True))
        assert [task.outcome_of_one(state, step) for state in states.tolist()] == expected


@pytest.mark.parametrize("far", [1e300, -1e300, np.inf, -np.inf, np.nan])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_state_that_has_run_away_is_observed_and_paid_as_in_a_batch(far, axis):
    problem, states = safe_envs.load("lane"), np.zeros((1, 4))
    one, tracking = Episode(problem, "uniform", None), Tracking.of(problem)
    states[0, axis] = far
    one.reading = states[0].tolist()
    assert_array_equal(one.observe(), problem.observe(states, 0)[0])
    assert tracking.of_one(one.reading, 1, False) == tracking.of_batch(states, 1, False)[0]
