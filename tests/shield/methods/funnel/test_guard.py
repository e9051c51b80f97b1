"""The shield under a funnel."""

import copy
import pickle

import numpy as np
import pytest
from scipy.stats import binom

import agents
import shield
from agents.controllers.reference import Certified, Random, Riskiest
from agents.simulation.adversary import Adversary
from safe_envs import Box, Gaussian, Problem, System, Task
from tests.shield.methods.funnel.plants import edge_states, funnel_of


def walk(guard, states, seed=0, steps=25):
    """The inputs that a random agent gets, on the mean plant."""
    problem, rng, taken = guard.certificate.problem, np.random.default_rng(seed), []
    for _ in range(steps):
        taken.append(
            guard.filter(states, np.full((*states.shape[:-1], 1), rng.uniform(0, 1))).input
        )
        known = np.concatenate([states, taken[-1], np.ones_like(taken[-1])], axis=-1)
        states = known @ problem.system.vertices.mean(axis=0).T
    return np.array(taken)


@pytest.mark.parametrize("count", [3, 300])
def test_a_batch_decides_as_its_rows_would_alone(count):
    certificate = funnel_of("gaussian")
    states = certificate.problem.task.initial.sample(np.random.default_rng(0), count)
    batch, alone = shield.Shield(certificate), shield.Shield(certificate)
    batch.reset(states)
    together = walk(batch, states)
    assert together.min() < 0
    for row in (0, count - 1):
        alone.reset(states[row])
        assert walk(alone, states[row]) == pytest.approx(together[:, row], abs=1e-9)


@pytest.mark.parametrize("name", ["gaussian", "choices", "obstacle"])
def test_margins_say_what_filter_would_do_and_move_nothing(name):
    certificate = funnel_of(name)
    states, tried = edge_states(certificate), np.array([[-1.0], [0.0], [1.0]])
    guard = shield.Shield(certificate, 0.0)
    guard.reset(states)
    allowed = guard.margins(states, tried) >= 0
    assert 0 < allowed.mean() < 1
    for column, value in enumerate(tried):
        decision = copy.deepcopy(guard).filter(states, np.tile(value, (len(states), 1)))
        assert np.array_equal(decision.intervened, ~allowed[:, column])


def test_a_replacement_lies_between_the_proposal_and_the_certified_input():
    certificate = funnel_of("gaussian")
    guard, states = (
        shield.Shield(certificate),
        np.array([[1.0 + 0.006 * k, 1.0] for k in range(200)]),
    )
    states = states[certificate.bound(states) >= 0.95]
    guard.reset(states)
    certified = guard.certified_input(states)
    decision = guard.filter(states, np.ones((len(states), 1)))
    replaced = decision.intervened
    assert (decision.input[replaced] < 1).all()
    assert (decision.input >= certified).all()
    assert (decision.input[replaced] > certified[replaced]).any()


def test_a_stored_certificate_and_a_pickled_shield_go_on_alike(tmp_path):
    certificate, start = funnel_of("skewed"), np.array([0.2, 0.1])
    certificate.save(tmp_path / "c.npz")
    loaded = shield.load(tmp_path / "c.npz")
    assert loaded.summary() == certificate.summary()
    one, other = shield.Shield(certificate), shield.Shield(loaded)
    assert one.reset(start) == other.reset(start) == 0.95
    assert np.array_equal(walk(one, start), walk(pickle.loads(pickle.dumps(other)), start))


def test_a_looser_promise_leaves_the_agent_more_room():
    certificate = funnel_of("gaussian")
    states, passed = np.array([[1.0 + 0.005 * k, 1.0] for k in range(100)]), []
    for probability in (0.5, 0.999999):
        guard = shield.Shield(certificate, probability)
        guard.reset(states)
        passed.append(int((guard.margins(states, [[1.0]]) >= 0).sum()))
    assert passed[0] > passed[1]


def test_with_no_plan_nothing_is_promised_and_the_shield_does_its_best():
    guard, lost = shield.Shield(funnel_of("gaussian"), false_alarm_rate=None), [2.9, 1.9]
    with pytest.warns(shield.GuaranteeWarning, match="only 0.0000"):
        assert guard.reset(lost) == 0
    assert (guard.filter(lost, [1.0]).input, guard.status) == ([-1.0], "unproven")
    assert guard.control(lost) == [-1.0]


def test_far_off_its_funnel_the_input_is_still_within_a_polytope():
    certificate, corners = funnel_of("faces of the inputs"), Box([-2.9, -1.9], [2.9, 1.9]).vertices
    guard = shield.Shield(certificate, false_alarm_rate=None)
    guard.reset(0 * corners)
    guard.control(0 * corners)
    given = guard.certified_input(corners), guard.filter(corners, np.full((4, 2), -1.0)).input
    assert certificate.problem.system.inputs.contains(np.vstack(given)).all()
    assert certificate.problem.system.inputs.contains(guard.control(corners)).all()


def test_the_stateless_control_warns_once():
    certificate = copy.copy(funnel_of("vertices"))
    with pytest.warns(shield.GuaranteeWarning, match="only Shield.control") as caught:
        inputs = [certificate.control([1.0, 1.0]) for _ in range(2)]
    assert len(caught) == 1
    assert inputs[0] < 0


@pytest.mark.parametrize("seed", range(4))
def test_where_failures_show_no_opponent_breaks_the_promise(seed):
    """Random plants over few steps, with noise that is wide beside the room that there is."""
    rng, square = np.random.default_rng(seed), Box([-1, -1], [1, 1])
    A = np.eye(2) + 0.15 * rng.normal(size=(2, 2)) + 0.02 * rng.normal(size=(3, 2, 2))
    B = np.eye(2) + 0.2 * rng.normal(size=(2, 2)) + 0.02 * rng.normal(size=(3, 2, 2))
    system = System(A, B, square, disturbance=Box([-0.01] * 2, [0.01] * 2))
    problem = Problem(
        system, Gaussian(0.01 * np.eye(2)), Task(3, square, Box([-0.3] * 2, [0.3] * 2))
    )
    certificate = shield.certify(problem, method="funnel")
    found = agents.simulate(
        problem,
        Riskiest(certificate),
        episodes=3000,
        certificate=certificate,
        probability=0.5,
        adversary=Adversary(problem, certificate),
    )
    assert found.promise == pytest.approx(0.5)
    assert found.rate < 1
    # Each of the 3 steps can fail at 4 faces, with the 96th part of the risk that each is given.
    assert binom.cdf(found.successes, found.episodes, 1 - 12 * 0.5 / 96) > 1e-4


def test_the_adversary_presses_harder_than_chance():
    certificate = funnel_of("gaussian")
    problem = certificate.problem

    def widest(adversary):
        found = agents.simulate(
            problem,
            Certified(certificate),
            episodes=20,
            certificate=certificate,
            adversary=adversary,
            traced=20,
            pins={"state": [1.0, 1.0]},
        )
        assert found.rate == 1
        return found.paths[:, :, 0].max(axis=1).mean()

    assert widest(Adversary(problem, certificate)) > widest(None) + 0.05


def test_it_is_evaluated_without_a_contradiction():
    certificate = funnel_of("gaussian")
    result = agents.evaluate(certificate.problem, certificate=certificate, episodes=12)
    assert {row.rate for row in result.select(scenario="adversary", controller="certified")} == {1}
    bare, shielded = result.select(scenario="sampled", controller="riskiest")
    assert bare.rate < shielded.rate == 1
    assert not result.contradictions


@pytest.mark.parametrize("agent", ["random", "still", "at the obstacle"])
@pytest.mark.parametrize("mass", [0.85, 1.15])
def test_any_robot_reaches_its_goal(certified, agent, mass):
    certificate = certified("robot")
    controller = {
        "random": Random(certificate.problem),
        "still": lambda x, *_: -2 * x[:, 2:],
        "at the obstacle": lambda x, *_: 5 - x[:, :2],
    }[agent]
    found = agents.simulate(
        "robot",
        controller,
        episodes=20,
        certificate=certificate,
        pins={"parameters": {"mass": mass}},
        traced=20,
    )
    assert found.rate == 1
    if agent == "still":
        # The way takes some 50 steps, so most of the 200 are the agent's own.
        assert not found.replaced[:, :100].any()


@pytest.mark.parametrize("side", [0, 1])
def test_the_agent_chooses_its_side_of_an_obstacle(certified, side):
    def controller(x, *_):
        aim = np.where(x[:, [side]] < 7, np.roll([8.5, 2.0], side), 8.5)
        return 0.8 * (aim - x[:, :2]).clip(-1.5, 1.5) - x[:, 2:]

    found = agents.simulate("robot", controller, episodes=5, certificate=certified("robot"))
    assert found.rate == 1
    assert found.interventions.sum() == 0
