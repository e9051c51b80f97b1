import numpy as np
import pytest

import shield
from agents.controllers.reference import NAMES, Certified, Riskiest, reference
from agents.simulation.adversary import Adversary
from agents.simulation.binomial import contradicts
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Gaussian, Polytope, Problem, System, Task
from tests.agents.toys import certified_walk, walk


def test_the_certified_controller_is_the_certificates_policy():
    states, steps = np.linspace([-0.8], [0.8], 9), np.arange(9) % 5
    inputs = Certified(certified_walk())(states, steps)
    assert inputs.tolist() == certified_walk().control(states, steps).tolist()


def test_the_baseline_claims_more_than_the_certificate():
    baseline = reference("baseline", walk(), certified_walk()).certificate
    assert not baseline.robust
    assert baseline.bound([0.9]) > certified_walk().bound([0.9])


def test_bare_the_riskiest_input_leads_outwards():
    inputs = Riskiest(certified_walk())(np.array([[0.3], [-0.3]]), np.zeros(2, dtype=np.int64))
    assert inputs.tolist() == [[0.5], [-0.5]]


def test_shielded_the_riskiest_input_is_allowed_and_about_as_bad_as_a_full_search_finds():
    guard = shield.Shield(certified_walk(), 0.7, false_alarm_rate=None)
    states = np.linspace([-0.6], [0.6], 20)
    guard.reset(states)
    inputs = Riskiest(certified_walk())(states, np.zeros(20, dtype=np.int64), guard)
    margins = guard.margins(states, inputs[:, None])[:, 0]
    searched = guard.margins(states, np.linspace([-0.5], [0.5], 201))
    assert (margins >= 0).all()
    assert (margins <= np.where(searched >= 0, searched, 1).min(axis=1) + 0.02).all()


def test_the_riskiest_agent_spends_its_slack_and_still_meets_the_promise():
    problem, certificate = walk(), certified_walk()
    options = {"episodes": 3000, "adversary": Adversary(problem, certificate)}
    outcomes = simulate(
        problem, Riskiest(certificate), certificate=certificate, probability=0.7, **options
    )
    assert outcomes.promise == 0.7
    assert outcomes.rate < 0.9
    assert not contradicts(outcomes.successes, outcomes.episodes, 0.7)
    assert outcomes.interventions.sum() == 0


@pytest.mark.parametrize("name", NAMES)
def test_inputs_are_admissible_in_a_polytope_and_for_rows_that_have_ended(name):
    triangle = Polytope([[-1, -1], [1, -1], [0, 1]])
    task = Task(3, Box([-2, -2], [2, 2]), Box([0, 0], [0, 0]))
    system = System([np.eye(2), 1.1 * np.eye(2)], np.eye(2), triangle)
    problem = Problem(system, Gaussian(0.01 * np.eye(2)), task, cells=12)
    certificate = shield.certify(problem, method="setvalued", samples=2000)
    states = Box([-2.5, -2.5], [2.5, 2.5]).sample(np.random.default_rng(0), 30)
    inputs = reference(name, problem, certificate)(states, np.arange(30) % 3, None)
    normals, offsets = triangle.halfspaces
    assert (inputs @ normals.T <= offsets + 1e-12).all()
