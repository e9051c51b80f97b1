import functools
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import safe_envs
import shield
from agents.controllers.reference import Riskiest
from agents.simulation.adversary import Adversary
from agents.simulation.binomial import clopper_pearson
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Gaussian, InputError, Polytope, Problem, System, Task
from shield.verify.sensor import check_sensor
from tests.agents.toys import WALK
from tests.plants import ledge, maze

pytestmark = pytest.mark.filterwarnings("ignore:a start is certified")
SENSOR = Box([-0.1], [0.15])
BLIND = ledge(horizon=8, scale=0.02)
SENSED = replace(BLIND, sensor=SENSOR)


@functools.cache
def certified(method):
    samples = 20_000 if method == "interval" else "exact"
    cells = {"cells": 40} if method == "interval" else {}
    return shield.certify(SENSED, method=method, samples=samples, **cells)


def ends(box):
    return [*box.low, *box.high]


def test_the_problem_of_the_readings_worked_by_hand():
    task = replace(BLIND.task, goal=[Box([0.2], [0.8])], obstacles=[Box([-0.7], [-0.6])])
    seen = replace(SENSED, task=task).as_seen
    assert ends(seen.task.safe) == pytest.approx([-0.85, 0.9])
    assert ends(seen.task.goal[0]) == pytest.approx([0.35, 0.7])
    assert ends(seen.task.obstacles[0]) == pytest.approx([-0.8, -0.45])
    assert ends(seen.task.initial) == pytest.approx([-0.3, 0.35])
    # q + e' - a e, with a up to 0.55.
    assert ends(seen.system.disturbance) == pytest.approx([-0.2025, 0.225], abs=1e-6)


def angle(goal, function=lambda x, u: [x[0] + 0.5 * np.sin(x[0]) + u[0]]):
    system = System.from_function(function, 1, {}, Box([-1], [1]), periodic={0: (-np.pi, np.pi)})
    task = Task(9, Box([-np.inf], [np.inf]), Box([0], [0]), [goal], [Box([-np.pi], [-3.0])])
    return Problem(system, Gaussian([[0.0]]), task, sensor=SENSOR)


def slanted():
    task = replace(maze().task, obstacles=[Polytope([[0, 0], [1, 0.2], [0, 1]])])
    return replace(maze(), task=task, sensor=Box([-0.2, 0.05], [0.1, 0.3]))


@pytest.mark.parametrize("problem", [slanted(), angle(Box([2.8], [3.2])), SENSED])
def test_the_second_check_passes_it_and_fails_one_for_smaller_errors(problem):
    assert not list(check_sensor(problem, problem.sensor, problem.as_seen))
    smaller = replace(problem, sensor=Box(problem.sensor.low / 2, problem.sensor.high / 2))
    assert len(list(check_sensor(problem, problem.sensor, smaller.as_seen))) >= 2


def test_a_goal_across_the_seam_shrinks_as_one():
    task = angle(Box([2.8], [3.6])).as_seen.task
    readings = np.array([[2.94], [2.96], [np.pi], [-np.pi], [3.49 - 2 * np.pi], [3.51 - 2 * np.pi]])
    assert task.is_goal(readings, readings).tolist() == [False, True, True, True, True, False]


@pytest.mark.parametrize(
    "sets",
    [
        {"safe": Polytope([[-4, -2], [4, -2], [4, 0], [-4, 2]])},
        {"obstacles": [Polytope([[-np.pi, 2], [np.pi, 2], [np.pi, 0]])]},
    ],
)
def test_a_polytope_across_a_misread_seam_is_refused(sets):
    # The state (3.1, 1) is unsafe, and may be read as (-3.08, 1), which the faces call safe.
    system = System.from_function(
        lambda x, u: [x[0], u[0]], 2, {}, Box([-1], [1]), periodic={0: (-np.pi, np.pi)}
    )
    task = replace(Task(5, Box([-np.inf, -2], [np.inf, 2]), Box([0, 0], [0, 0])), **sets)
    problem = Problem(system, Gaussian(np.zeros((2, 2))), task, sensor=Box([0, -0.1], [0, 0.1]))
    assert problem.as_seen.task.outcome_of_one([3.1, 1], 0) == (False, True)
    with pytest.raises(InputError, match="across the seam"):
        shield.certify(replace(problem, sensor=Box([-0.1, 0], [0.1, 0])))


@pytest.mark.parametrize("method", ["setvalued", "interval", "tube", "funnel"])
def test_each_method_keeps_its_promise_against_the_worst_errors(method, tmp_path):
    certified(method).save(tmp_path / "proof.npz")
    certificate = shield.load(tmp_path / "proof.npz")
    assert not shield.verify.check(certificate)
    assert "every reading errs" in certificate.assumptions
    options = {"certificate": certificate, "adversary": Adversary(SENSED, certificate)}
    for agent in (Riskiest(certificate), lambda x, steps, guard: np.sign(x)):
        found = simulate(SENSED, agent, episodes=600, probability=0.9, **options)
        assert found.promise == pytest.approx(0.9)
        for third in found.succeeded.reshape(-1, 3).T:
            assert clopper_pearson(int(third.sum()), len(third), 0.999)[1] >= 0.9


def test_those_errors_defeat_a_shield_that_ignores_them():
    certificate = shield.certify(BLIND, method="setvalued", samples="exact")
    with pytest.raises(InputError, match="differ in the sensor"):
        shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=SENSED), certificate)
    adversary = Adversary(SENSED, certificate)
    forged = replace(certificate, problem=SENSED)
    assert shield.verify.check(forged)
    found = simulate(SENSED, lambda x, *_: np.sign(x), certificate=forged, adversary=adversary)
    assert found.succeeded[::3].mean() < 0.8


def test_wide_noise_is_not_smoothed_since_errors_may_follow_it():
    wide = ledge(horizon=3, scale=0.2)
    assert shield.certify(wide, method="setvalued", samples="exact").proof.smoothing
    sensed = replace(wide, sensor=SENSOR)
    assert not shield.certify(sensed, method="setvalued", samples="exact").proof.smoothing


def test_envs_show_readings_and_shields_act_on_them():
    certificate = certified("setvalued")
    env = shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=SENSED), certificate)
    envs = gym.make_vec("safe_envs/Custom-v0", 1, problem=SENSED, sampling="uniform")
    envs, own = shield.VectorShieldWrapper(envs, certificate), shield.Shield(certificate)
    info, errors = env.reset(seed=0)[1], []
    envs.reset(seed=0)
    own.reset(info["reading"])
    for _ in range(8):
        expected = own.filter(info["reading"], [1.0]).input
        observation, *_, info = env.step([1.0])
        assert info["input"] == pytest.approx(expected, abs=1e-6)
        assert observation[0] == pytest.approx(info["reading"][0], abs=1e-6)
        assert envs.step([[1.0]])[4]["reading"][0] == pytest.approx(info["reading"])
        assert info["shield"]["valid"]
        errors.append(info["reading"] - info["state"])
    assert SENSOR.contains(np.array(errors)).all()
    assert np.ptp(errors) > 0.1


class Foreign(gym.Env):
    """The ledge, whose observations always look safer than it is."""

    observation_space, action_space = gym.spaces.Box(-9, 9, (1,)), gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return np.float32(self.x), {}

    def step(self, action):
        self.x = self.x / 2 + action + self.np_random.normal(0, 0.02)
        return np.float32(self.x - 0.099), 0.0, bool(abs(self.x[0]) > 1), False, {}


@pytest.mark.filterwarnings("ignore:the shield truncates")
def test_a_foreign_env_is_shielded_from_its_observations():
    env, highest = shield.ShieldWrapper(Foreign(), certified("setvalued"), 0.999), 0
    for seed in range(10):
        env.reset(seed=seed)
        for _ in range(8):
            *_, terminated, truncated, info = env.step(np.ones(1))
            highest = max(highest, env.unwrapped.x[0])
        assert (terminated, truncated, info["is_success"]) == (False, True, True)
        assert info["shield"]["valid"]
    assert 0.6 < highest < 1


def test_a_foreign_env_may_end_at_a_goal_that_its_reading_does_not_prove():
    class Arriving(Foreign):
        def step(self, action):
            return np.float32([self.reading]), 0.0, True, False, {}

    problem = replace(SENSED, task=replace(BLIND.task, goal=[Box([0.2], [0.9])]))
    certificate = shield.certify(problem, method="setvalued", samples="exact")
    env = shield.ShieldWrapper(Arriving(), certificate, false_alarm_rate=None)
    env.reset()
    env.unwrapped.reading = 0.11
    info = env.step(np.float32([0.5]))[4]
    assert (info["is_success"], info["shield"]["valid"]) == (True, True)
    env.reset()
    env.unwrapped.reading = 0.09
    with pytest.warns(shield.GuaranteeWarning):
        info = env.step(np.float32([0.5]))[4]
    assert (info["is_success"], info["shield"]["valid"]) == (False, False)


def test_a_file_gives_a_sensor(tmp_path):
    (tmp_path / "walk.toml").write_text("sensor = { low = [-0.1], high = [0.2] }\n" + WALK)
    assert ends(safe_envs.load(tmp_path / "walk.toml").sensor) == [-0.1, 0.2]


def test_what_no_reading_could_show_is_refused():
    with pytest.raises(InputError, match="sensor has shape"):
        replace(BLIND, sensor=Box([0, 0], [1, 1]))
    with pytest.raises(InputError, match="as wide as the safe set"):
        shield.certify(replace(BLIND, sensor=Box([-1], [1])))
    with pytest.raises(InputError, match="as wide as every goal"):
        shield.certify(angle(Box([1.0], [1.2])))
    with pytest.raises(InputError, match="must repeat"):
        shield.certify(angle(Box([1], [2]), lambda x, u: [x[0] / 2 + u[0]]))
    with pytest.raises(InputError, match="jump"):
        shield.certify(angle(Box([1], [2]), lambda x, u: [np.where(np.sin(x[0]) > 0, 1, u[0])]))
