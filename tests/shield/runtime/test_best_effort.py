"""Where nothing is proven, the shield says so and goes on protecting the plant."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import pytest

import shield
from safe_envs import Box, Gaussian, Problem, System, Task
from safe_envs.vector import PlantVectorEnv

METHODS = ["setvalued", "interval", "tube", "funnel"]


def line(**task):
    system = System([[1.0]], [[1.0]], Box([-0.3], [0.3]))
    task = Task(10, Box([-1], [1]), Box([-0.1], [0.1]), **task)
    names = {"state_names": ["x"], "input_names": ["push"]}
    return Problem(system, Gaussian([[1e-4]]), task, cells=40, **names)


@functools.cache
def certified(method):
    return shield.certify(line(), method=method)


def run(guard, x, steps, rng, push=0.3):
    """The states and the statuses, under an agent that always asks for the same."""
    states, statuses = [], []
    for _ in range(steps):
        x = x + guard.filter(x, np.full_like(x, push)).input + 0.01 * rng.normal(size=x.shape)
        states.append(x)
        statuses.append(guard.status)
    return np.array(states), statuses


@pytest.mark.parametrize("method", METHODS)
def test_past_the_horizon_the_state_stays_safe_and_returns_after_a_push(method):
    guard, rng = shield.Shield(certified(method), 0.99), np.random.default_rng(0)
    promise = guard.reset([0.0])
    with pytest.warns(shield.GuaranteeWarning, match="covers 10 steps") as caught:  # noqa: PT031
        states, statuses = run(guard, np.zeros(1), 300, rng)
        later, after = run(guard, np.array([1.2]), 30, rng)
    assert len(caught) == 1
    assert statuses == ["guarding"] * 10 + ["succeeded"] * 290
    assert after == ["unproven"] * 30
    assert 0.5 < states[10:].min() <= states.max() <= 1  # The agent still has its way.
    assert np.abs(later).max() <= 1
    assert (guard.promise, guard.first_promise) == (0, promise)
    assert (guard.reset([0.0]), guard.status) == (promise, "guarding")


@pytest.mark.parametrize("method", ["setvalued", "funnel"])
def test_one_bad_reading_lapses_its_own_row_alone(method):
    guard = shield.Shield(certified(method), 0.99, false_alarm_rate=None)
    guard.reset(np.zeros((2, 1)))
    with pytest.warns(shield.GuaranteeWarning, match="has left all that is certified"):
        decision = guard.filter([[1.001], [0.0]], [[0.3], [0.3]])
    assert decision.input[0] < 0
    assert decision.intervened.tolist() == [True, False]
    assert guard.filter([[0.9], [0.3]], [[0.3], [0.3]]).intervened.tolist() == [True, False]
    assert guard.status.tolist() == ["unproven", "guarding"]
    assert guard.promise.tolist() == [0, 0.99]


def test_an_alarm_is_the_one_warning_and_harmless_inputs_still_pass():
    guard = shield.Shield(certified("funnel"), 0.99)
    guard.reset([0.0])
    guard.filter([0.0], [0.0])
    with pytest.warns(shield.GuaranteeWarning, match="do not fit") as caught:  # noqa: PT031
        assert guard.filter([0.9], [0.3]).intervened
        assert not guard.filter([0.5], [0.3]).intervened
    assert (len(caught), guard.status) == (1, "unproven")


def test_an_alarm_does_not_cost_the_kept_plan_in_case_it_is_false():
    guard = shield.Shield(certified("funnel"), 0.99)
    guard.reset([0.0])
    guard.filter([0.0], [0.0])
    with pytest.warns(shield.GuaranteeWarning, match="do not fit"):
        applied = guard.filter([0.9], [0.3]).input
    assert (guard.status, guard.promise) == ("unproven", 0)
    assert guard.guard.kept.plans[0, 0].tolist() == [0.9, applied[0]]


def test_a_cart_is_braked_in_time_after_its_goal():
    """The proof of reaching says nothing here, so the rollouts do it all."""
    A, B = np.array([[1, 0.05], [0, 1]]), np.array([[0.0], [0.05]])
    task = Task(60, Box([-1, -2], [1, 2]), Box([-0.1, 0], [0, 0]), [Box([0.2, -0.5], [0.5, 0.5])])
    problem = Problem(System(A, B, Box([-1], [1])), Gaussian(1e-6 * np.eye(2)), task)
    guard, x, path = shield.Shield(shield.certify(problem, method="funnel")), np.zeros(2), []
    guard.reset(x)
    with pytest.warns(shield.GuaranteeWarning, match="does its best"):  # noqa: PT031
        for _ in range(200):
            path.append(x := A @ x + B @ guard.filter(x, [1.0]).input)
    assert guard.status == "succeeded"
    assert 0.8 < np.max(path, axis=0)[0] < 1


@pytest.mark.parametrize("method", METHODS)
def test_explain_names_the_limit_and_agrees_with_filter(method):
    guard = shield.Shield(certified(method), 0.99)
    for x, limit in ((0.9, "x <= 1"), (-0.9, "x >= -1")):
        guard.reset([x])
        why = guard.explain([x], [x / 3])
        assert (why.passes, why.limit, why.steps_ahead) == (False, limit, 1)
        assert str(why) == f'The input is replaced: after it, "{limit}" is at stake 1 step ahead.'
        assert str(guard.explain([x], [-x / 3])) == "The input passes."
        assert guard.explain([x], [0.5]).limit == "push <= 0.3"
        assert guard.explain([x], [np.nan]).limit == "push is finite"
        assert guard.step == 0
        assert guard.filter([x], [x / 3]).intervened
    assert guard.explain([1.2], [0.0]).limit == "x <= 1"
    assert guard.status == "guarding"


def test_the_wrappers_give_the_status_and_explain():
    certificate = certified("funnel")
    env = shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=line()), certificate)
    envs = shield.VectorShieldWrapper(PlantVectorEnv(2, line()), certificate)
    statuses = [env.reset(seed=0)[1]["shield"]["status"]]
    envs.reset(seed=0)
    with warnings.catch_warnings(action="error", category=shield.GuaranteeWarning):
        for step in range(10):
            if step == 8:
                assert env.explain([1.0]).limit == "x <= 1"
                assert [each.limit for each in envs.explain([[1.0], [0.0]])] == ["x <= 1", None]
            statuses.append(env.step([1.0])[4]["shield"]["status"])
            info = envs.step([[1.0], [0.0]])[4]
    assert statuses == ["guarding"] * 10 + ["succeeded"]
    assert info["shield"]["status"].tolist() == ["succeeded"] * 2
