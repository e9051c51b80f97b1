"""The independent check accepts true proofs and catches each kind of false one."""

import dataclasses

import numpy as np
import pytest

import safe_envs
from safe_envs import Box
from shield.methods.interval import IntervalProof, solve
from shield.verify.interval import check
from tests.shield.methods.interval.plants import draws, line, open_ended, solved, solved_varied


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7, 9, 10, 13, 16])
def test_awkward_proofs_pass(seed):
    assert check(solved_varied(seed)) == []


def test_the_papers_proofs_and_an_empty_one_pass():
    empty = solve(line(), draws(line()), 0.01, targets=Box([50], [51]))
    assert check(solved("drone")) == check(solved("room", (15, 25))) == check(empty) == []


def raised(values):
    values = values.copy()
    values[0, values[0].argmax()] += 1e-7
    return values


@pytest.mark.parametrize(
    ("name", "forge", "message"),
    [
        ("values", raised, "above its worst-case expectation"),
        ("risk", lambda risk: risk / 2, "above its worst-case expectation"),
        ("noise", lambda boxes: boxes * 1000, "above its worst-case expectation"),
        ("weights", np.ones_like, "above its worst-case expectation"),
        ("successors", lambda boxes: boxes + np.array([[1e-6], [0]]), "outside its successor box"),
        ("tolerance", lambda margin: 2 * margin, "outside its successor box"),
        ("tolerance", lambda margin: 0 * margin + [0, 1e-3], "outside its successor box"),
        ("tolerance", lambda margin: margin / 1000, "too small for Q to accept the control"),
        ("nominal", lambda model: np.full_like(model, 1e308), "overflows"),
        ("enabled", lambda actions: np.roll(actions, 1), "backward reachable set"),
        ("starts", lambda starts: np.append(starts[:1], np.maximum(starts[1:], 1)), "not safe"),
    ],
)
def test_a_forged_proof_fails(name, forge, message):
    proof = solved("drone")
    record = proof.record()
    forged = IntervalProof.from_record(proof.problem, {**record, name: forge(record[name])})
    assert any(message in failure for failure in check(forged))


@pytest.mark.parametrize("far", [6.0, 1e9, 1e18, 1e308])
def test_a_far_side_of_a_target_neither_hides_a_false_action_nor_fails_a_true_one(far):
    problem = open_ended()
    record = solve(problem, draws(problem), 0.01, cells=8, targets=Box([4.5], [6])).record()
    record["targets"][:, 1], record["successors"][:, 1] = far, far + 1
    # Of the cells, half a unit wide, only [3.5, 4] can reach 4.5.
    assert np.diff(record["starts"]).tolist() == [0] * 8 + [1, 0]
    assert check(IntervalProof.from_record(problem, record)) == []
    record["starts"][-3:], record["enabled"] = [1, 2, 2], np.zeros(2, dtype=np.int32)
    assert check(IntervalProof.from_record(problem, record)) == [
        "cell 7 is not within the backward reachable set of its action 0"
    ]


def test_a_proof_fails_for_a_harder_problem():
    proof = solved("drone")
    wider = safe_envs.load("drone", mass=(0.74, 1.26))
    assert check(IntervalProof.from_record(wider, proof.record()))
    further = dataclasses.replace(proof.problem.task, goal=[Box([9, -10], [np.inf, 10])])
    harder = dataclasses.replace(proof.problem, task=further)
    assert check(IntervalProof.from_record(harder, proof.record()))
