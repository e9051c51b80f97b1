import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import agents
import safe_envs
import shield
from agents.simulation.adversary import Adversary
from safe_envs import Box, Choices, Gaussian, Problem, System, Task
from safe_envs.benchmarks.classic_control import read_state
from safe_envs.model.plants.intervals import enclose
from shield.core.enclosure import Program, enclose_boxes
from shield.verify import check
from tests import facts, formulas

STILL = Gaussian([[0]])
ASTRIDE = (Box([2.6], [3.9]),)


def test_the_compiled_enclosure_holds_the_plain_one_and_no_more():
    rng = np.random.default_rng(4)
    for _ in range(150):
        tape = formulas.system(rng)[0].plant.enclosure
        centre, radius = rng.uniform(-1.5, 1.5, (30, 4)), 10 ** rng.uniform(-4, 0, (30, 4))
        boxes = np.stack([centre - radius, centre + radius], axis=1)
        plain = np.stack(enclose(tape, boxes[:, 0], boxes[:, 1]), axis=1)
        compiled = enclose_boxes(Program.of(tape), boxes)
        np.testing.assert_allclose(compiled, plain, rtol=1e-7, atol=1e-7)
        assert not ((compiled - plain) * [[1], [-1]] > 0).any()


def ring(noise=STILL, hold_from=None, goal=ASTRIDE):
    """An angle whose goal straddles the seam. The short way there is barred."""

    def step(x, u, gain):
        return [x[0] + 0.1 * np.sin(x[0]) + gain * (2 - gain) * u[0]]

    turn = {0: (-np.pi, np.pi)}
    system = System.from_function(step, 1, {"gain": (0.7, 1.2)}, Box([-0.5], [0.5]), periodic=turn)
    task = Task(16, Box([-4], [4]), Box([0.1], [0.3]), goal, [Box([0.6], [1.9])], hold_from)
    return Problem(system, noise, task, cells=[200])


def stored(certificate, tmp_path):
    certificate.save(tmp_path / "c.npz")
    return shield.load(tmp_path / "c.npz")


@pytest.mark.parametrize("task", [{}, {"hold_from": 10}, {"goal": ()}], ids=str)
@pytest.mark.parametrize("deviation", [0, 0.15])
def test_the_promise_holds_against_an_adversary(task, deviation, tmp_path):
    problem = ring(Gaussian([[deviation**2]]), **task)
    certificate = stored(shield.certify(problem, method="setvalued", samples="exact"), tmp_path)
    assert certificate.summary()["start_bound"] >= (0.85 if deviation else 1)
    assert certificate.bound([0.2 + 6 * np.pi]) == certificate.bound([0.2])
    assert shield.verify.check(certificate) == []
    facts.check_values_and_controls(certificate, 1000)
    options = {"certificate": certificate, "probability": 0.85, "episodes": 300}
    adversary = Adversary(problem, certificate)
    ends = agents.simulate(problem, lambda x, k, s: 0 * x + 0.5, adversary=adversary, **options)
    assert facts.keeps_promise(ends.successes, 300, 0.85 if deviation else 1)


def test_counts_of_steps_are_those_worked_by_hand():
    def walk(push, goal=()):
        system = System.from_function(lambda x, u: np.abs(x) + u, 1, {}, Choices([push]))
        task = Task(6, Box([0], [10]), Box([5], [5]), goal)
        certificate = shield.certify(Problem(system, STILL, task), cells=10)
        assert shield.verify.check(certificate) == []
        return "".join(f"{certificate.bound([x + 0.5]):.0f}" for x in range(10))

    # A cell's image meets two cells, and the worse of them counts.
    assert walk(1.5) == "0000000000"
    assert walk(0.5) == "1111000000"
    assert walk(0.5, [Box([8], [10])]) == "0000000011"
    assert walk(1.5, [Box([8], [10])]) == "0011111111"


def test_a_visit_is_timed_where_the_goal_cannot_be_held_for_good():
    system = System.from_function(lambda x, u: np.abs(x) + u, 1, {}, Choices([1.0]))
    task = Task(6, Box([0], [10]), Box([1.5], [1.5]), [Box([6], [9])], hold_from=5)
    certificate = shield.certify(Problem(system, STILL, task), cells=200, method="setvalued")
    assert certificate.bound([[0.9], [1.5], [2.5], [3.1]]).tolist() == [0, 1, 1, 0]
    assert shield.verify.check(certificate) == []


@pytest.mark.parametrize("deviation", [0, 0.01])
def test_a_step_that_may_be_undefined_is_worth_nothing(deviation):
    system = System.from_function(lambda x, u: [np.tanh(1 / x[0]) + u[0]], 1, {}, Choices([0.0]))
    task = Task(1, Box([-2], [2]), Box([1], [1]), [Box([-np.inf], [np.inf])], hold_from=1)
    problem = Problem(system, Gaussian([[deviation**2]]), task, cells=[41])
    certificate = shield.certify(problem, samples="exact")
    assert certificate.bound([[0.01], [0.2]]) == pytest.approx([0, 1], abs=1e-5)
    assert shield.verify.check(certificate) == []


def test_a_clipped_state_may_rest_on_the_edge_of_the_safe_set():
    system = System.from_function(lambda x, u: np.clip(3 * x + u, -1, 1), 1, {}, Box([0], [0.1]))
    certificate = shield.certify(Problem(system, STILL, Task(50, Box([-1], [1]), Box([-1], [1]))))
    assert certificate.summary()["start_bound"] == 1
    assert shield.verify.check(certificate) == []


@pytest.mark.parametrize("deviation", [0, 0.15])
def test_verify_refuses_the_proof_for_a_slightly_other_plant(deviation):
    problem = ring(Gaussian([[deviation**2]]), hold_from=10)
    certificate = shield.certify(problem, method="setvalued", samples="exact")
    pushed = System.from_formulas(
        problem.system.plant, problem.system.inputs, Box([-0.02], [0]), {0: (-np.pi, np.pi)}
    )
    sooner = replace(problem.task, hold_from=9)
    for other in (replace(problem, system=pushed), replace(problem, task=sooner)):
        forged = replace(
            certificate, problem=other, proof=replace(certificate.proof, problem=other)
        )
        assert shield.verify.check(forged)


@pytest.mark.parametrize(("mass", "alarm"), [(0.9, False), (1.1, False), (1.3, True)])
def test_gymnasiums_pendulum_is_swung_up_whatever_the_agent(swing_up, mass, alarm, recwarn):
    env, guard = gym.make("Pendulum-v1").unwrapped, shield.Shield(swing_up, 1.0)
    env.m, angles = mass, []
    env.reset(seed=int(10 * mass))
    assert guard.reset(read_state(env)) == 1
    for _ in range(200):
        env.step(guard.filter(read_state(env), [2.0]).input.astype(np.float32))
        angles.append(env.state[0])
    assert guard.alarm == alarm
    assert alarm or (np.cos(angles[99:]) >= np.cos(0.3)).all()


@pytest.fixture(scope="module")
def swing_up():
    return shield.certify("Pendulum-v1", cells=210)


def test_the_default_grid_grows_until_the_mountain_is_climbed():
    certificate = shield.certify(safe_envs.load("MountainCar-v0"))
    assert (certificate.summary()["start_bound"], certificate.confidence) == (1, 1)
    assert shield.verify.check(certificate) == []


@pytest.mark.parametrize(("gentle", "bound"), [(0.1, 0), (0.125, 1)])
def test_a_choice_is_proven_for_its_float32_cast_too(gentle, bound):
    def step(x, u):
        return [np.where(u[0] <= gentle, x[0] / 2, x[0] + 5)]

    system = System.from_function(step, 1, {}, Choices([gentle, 1]))
    problem = Problem(system, STILL, Task(3, Box([-1], [1]), Box([0], [0.1])))
    with warnings.catch_warnings(action="ignore"):
        certificate = shield.certify(problem, method="setvalued", cells=20)
    assert certificate.bound([0.05]) == bound
    assert (step([0.0], [float(np.float32(gentle))])[0] == 0) == bound
    assert check(certificate) == []
