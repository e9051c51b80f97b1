"""How `auto` shares the risk, and what it weighs."""

from dataclasses import replace

import numpy as np
import pytest

import safe_envs
import shield
from safe_envs import Box, Gaussian, InputError, Part, Problem, SampleTable, System, Task
from shield.verify import check
from tests import plants


def within(*radius):
    return Box(-np.array(radius), radius)


def skewed(problem, count):
    draws = plants.SHAPES["skewed"](np.random.default_rng(0), (count, problem.noise.dimension))
    return replace(problem, noise=SampleTable(draws * problem.noise.deviation))


def curved():
    def step(x, u):
        return [x[0] + 0.02 * x[1], x[1] + 0.02 * (np.sin(x[0]) + x[2]), 0.8 * x[2] + u[0]]

    system = System.from_function(step, 3, {}, within(2))
    task = Task(300, within(1, 2, 5), within(0.05, 0.05, 0.05))
    return Problem(system, Gaussian(1e-8 * np.eye(3)), task, cells=(6, 6, 6))


@pytest.mark.parametrize("build", [lambda: safe_envs.load("lane"), curved], ids=["lane", "cover"])
def test_unseen_noise_costs_little_more_than_the_floor(build):
    problem, count = skewed(build(), 200_000), 200_000
    certificate = shield.certify(problem)
    unit, loss = problem.task.horizon / count, 1 - certificate.summary()["start_bound"]
    # With less, a plant that fails on noise rarer than that would be seen too seldom.
    assert 1 - 0.01**unit <= loss <= 5.2 * unit
    assert certificate.proof.risk <= 0.01
    assert certificate.proof.version == 3


def test_all_proofs_that_may_be_tried_keep_within_the_risk(monkeypatch):
    from shield.methods.funnel.method import Funnels
    from shield.methods.setvalued.method import SetValued

    requests = []
    for method, name in ((Funnels, "solve"), (SetValued, "attempt")):
        real = getattr(method, name)
        monkeypatch.setattr(
            method, name, lambda self, one, real=real: requests.append(one) or real(self, one)
        )
    problem = skewed(curved(), 2000)
    with pytest.warns(shield.GuaranteeWarning, match="too few"):
        shield.certify(replace(problem, task=replace(problem.task, horizon=30)))
    hulls = {(each.hull.risk, *each.hull.scale) for each in requests if each.hull}
    assert len(requests) > 2
    assert len(hulls) == 1
    assert 0.008 < sum(each.risk for each in requests) + hulls.pop()[0] <= 0.01


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
@pytest.mark.parametrize("method", ["setvalued", "interval", "tube", "funnel"])
def test_verify_reads_the_stored_table_again(method):
    rows = np.random.default_rng(0).normal(0, 0.05, (4000, 1))
    problem = replace(plants.ledge(horizon=5), noise=SampleTable(rows), cells=[50])
    for samples in (4000, 3000, rows[::2] * 1.001, None):
        certificate = shield.certify(problem, method=method, samples=samples)
        assert check(certificate) == []

    def stored_with(table, **changes):
        other = replace(problem, noise=SampleTable(table))
        proof = type(certificate.proof).from_record(other, certificate.proof.record())
        return check(replace(certificate, problem=other, proof=proof, **changes))

    assert "reaches further" in stored_with(10 * rows)[0]
    tails = type(certificate.noise_quantiles).of(1.01 * rows)
    assert "not that of the stored table" in stored_with(1.01 * rows, noise_quantiles=tails)[0]


def test_a_proof_that_decides_slowly_gives_way_to_one_as_good():
    A = [[0.999722422, 3.30956139e-4], [-1.58625117, 0.918967817]]
    system = System(
        A, [[2.52343342e-4], [1.44204652]], within(1), disturbance=within(2.5e-12, 5.5e-10)
    )
    task = Task(1200, within(1, 1), within(0.01, 0.01))
    summary = shield.certify(Problem(system, Gaussian(np.zeros((2, 2))), task)).summary()
    assert (summary["method"], summary["start_bound"]) == ("funnel", 1)
    assert "times the work for a decision" in summary["choice"]
    assert 0 < summary["decision_work"] < 1e5


def test_one_part_may_have_noise_and_another_none():
    system = System(0.5 * np.eye(2), np.eye(2), within(1, 1))
    task, parts = Task(5, within(1, 1), within(0.1, 0.1)), [Part([0], [0]), Part([1], [1])]
    problem = Problem(system, Gaussian(np.diag([1e-4, 0])), task, parts=parts)
    certificate = shield.certify(problem, cells=[16])
    assert certificate.summary()["start_bound"] > 0.99
    assert check(certificate) == []


def chain(states, horizon, **more):
    system = System(
        0.9 * np.eye(states) + 0.02 * np.eye(states, k=1), np.eye(states, 4), within(*[1] * 4)
    )
    task = Task(horizon, within(*[1] * states), within(*[0.1] * states), **more)
    return Problem(system, Gaussian(1e-4 * np.eye(states)), task)


@pytest.mark.parametrize("method", ["tube", "auto"])
def test_too_much_work_is_refused_before_it_is_begun(method, monkeypatch):
    monkeypatch.setattr("shield.methods.tube.solver.candidate_plans", None)
    monkeypatch.setattr("shield.methods.tube.selection.candidate_plans", None)
    with pytest.raises(InputError, match=r"would take about [\d,]+ s .* raise time_limit"):
        shield.certify(chain(500, 100), method=method, samples="exact")


def test_a_funnel_refuses_long_tables_and_many_obstacles(monkeypatch):
    monkeypatch.setattr("shield.methods.funnel.solver.solve", None)
    slow = replace(
        chain(100, 100_000), system=System(np.eye(100), np.eye(100, 4), within(*[1] * 4))
    )
    walls = [Box([0.5 + i * 1e-5] * 2, [0.6 + i * 1e-5] * 2) for i in range(10_000)]
    for problem in (slow, chain(2, 50, obstacles=walls)):
        with pytest.raises(InputError, match="the funnel method would take about"):
            shield.certify(problem, method="funnel")
