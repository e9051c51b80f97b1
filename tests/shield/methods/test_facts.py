"""The three certificate facts and the shield's promise, for every method."""

import functools

import numpy as np
import pytest

import safe_envs
import shield
from tests import facts, plants

pytestmark = pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")


def made(problem, method, **arguments):
    arguments.setdefault("samples", 20_000)
    return shield.certify(problem, method=method, **arguments)


def both(problem):
    return shield.maximum(made(problem, "setvalued"), made(problem, "tube"))


WIDE = safe_envs.Gaussian([[0.09, 0.04], [0.04, 0.09]])
CASES = {
    "setvalued drone": lambda: made("drone", "setvalued", cells=(48, 40)),
    "setvalued spring": lambda: made("drone-spring", "setvalued", cells=(24, 20)),
    "setvalued room": lambda: made("room", "setvalued", cells=(15, 25)),
    "setvalued ledge tied": lambda: made(plants.ledge("tied"), "setvalued"),
    "setvalued maze": lambda: made(plants.maze(), "setvalued"),
    "setvalued maze exact": lambda: made(plants.maze(), "setvalued", samples="exact"),
    "setvalued chain": lambda: made(plants.chain(), "setvalued"),
    "smoothed parking": lambda: made("parking", "setvalued", cells=100),
    "smoothed parking exact": lambda: made("parking", "setvalued", cells=200, samples="exact"),
    "smoothed maze exact": lambda: made(plants.maze(WIDE), "setvalued", cells=120, samples="exact"),
    "smoothed ledge skewed": lambda: made(plants.ledge("skewed"), "setvalued"),
    "interval drone": lambda: made("drone", "interval"),
    "interval room": lambda: made("room", "interval", cells=(25, 35)),
    "interval pair": lambda: made(plants.pair("skewed"), "interval", cells=16),
    "tube anaesthesia": lambda: made("anaesthesia", "tube"),
    "tube exact": lambda: made(plants.pair(scale=0.15), "tube", samples="exact"),
    "tube building": lambda: made(safe_envs.load("building", rooms=3), "tube"),
    "parts": lambda: made(safe_envs.load("building", rooms=3), "setvalued", cells=(25, 35)),
}
for shape in ("skewed", "heavy-tailed"):
    for name, growth in (("stable", 0.85), ("unstable", 1.15)):
        problem = plants.pair(shape, growth, scale=0.07)
        CASES[f"tube {name} {shape}"] = functools.partial(made, problem, "tube")
        CASES[f"maximum {name} {shape}"] = functools.partial(both, problem)


@pytest.fixture(scope="module", params=CASES)
def certificate(request):
    return CASES[request.param]()


def test_values_are_probabilities_that_the_control_attains(certificate):
    facts.check_values_and_controls(certificate)


def test_q_is_below_the_simulated_next_value(certificate):
    assert facts.q_excess(certificate, count=20) <= 0


def test_the_riskiest_agent_keeps_the_promise_against_an_adversary(certificate):
    assert facts.keeps_promise(*facts.hostile_rate(certificate, 0.8))


def test_asking_for_enough_finds_the_same_first_input(certificate):
    problem, proof, rng = certificate.problem, certificate.proof, np.random.default_rng(0)
    states = facts.states_to_try(problem, rng, 300)
    steps = rng.integers(problem.task.horizon, size=300)
    inputs = problem.system.inputs.sample(rng, 300 * 6).reshape(300, 6, -1)
    full = proof.q_values(states, steps, inputs)
    enough = full[:, 3].copy()
    lazy = proof.q_values(states, steps, inputs, enough)
    assert (lazy <= full).all()
    first = (full >= enough[:, None]).argmax(axis=1)
    assert np.array_equal((lazy >= enough[:, None]).argmax(axis=1), first)


@pytest.fixture(scope="module")
def ledge():
    return shield.certify(plants.ledge(), method="setvalued", samples="exact", cells=2000)


def test_the_check_of_q_notices_five_points_too_many(ledge):
    assert facts.q_excess(ledge) <= 0 < facts.q_excess(ledge, inflation=0.05)


def test_slack_keeps_a_promise_that_the_plain_rule_breaks(ledge):
    successes, episodes, promise = facts.hostile_rate(ledge, 0.8, episodes=6000, inputs_tried=81)
    assert promise == pytest.approx(0.8)
    assert facts.keeps_promise(successes, episodes, promise)
    assert successes / episodes < 0.87, "the agent should be able to spend most of its slack"
    successes, episodes, _ = facts.hostile_rate(ledge, 0.8, inputs_tried=81, plain_rule=True)
    assert successes / episodes < 0.2
