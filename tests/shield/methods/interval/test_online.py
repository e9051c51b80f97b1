"""V, Q and the control law at single states, and the stored form."""

import pickle

import numpy as np
import pytest

from safe_envs import Box, InputError, Polytope
from shield.core.alerts import GuaranteeWarning
from shield.methods.interval import IntervalProof, online, solve
from shield.methods.interval.program import ControlProgram
from shield.verify.interval import check
from tests.shield.methods.interval.plants import (
    awkward_states,
    draws,
    line,
    open_ended,
    shuffled,
    solved,
    solved_varied,
)

CASES = ["drone", "drone-spring", "room", *range(24)]


def proof_of(case):
    return solved(case) if isinstance(case, str) else solved_varied(case)


@pytest.mark.parametrize("case", CASES)
def test_the_control_attains_the_value_exactly_even_as_a_float32_action(case):
    proof = shuffled(proof_of(case))
    problem, (states, steps) = proof.problem, awkward_states(proof, 2000)
    inputs = proof.controls(states, steps)
    applied = problem.inputs_from(problem.actions_from(inputs).astype(np.float64))
    assert problem.system.inputs.contains(inputs).all()
    q = proof.q_values(states, steps, np.stack([inputs, applied], axis=1))
    undecided = ~np.logical_or(*problem.task.outcome(states, steps))
    assert (q == proof.values(states, steps)[:, None])[undecided].all()
    assert "program" not in vars(proof), "the compiled law needed cvxpy's help"


@pytest.mark.parametrize("case", CASES[:18])
def test_the_compiled_law_lands_where_cvxpy_does(case):
    proof = shuffled(proof_of(case))
    own, (states, steps) = proof.abstraction, awkward_states(proof, 200)
    inputs, actions = proof.steer(states, steps)
    B, size = own.nominal[:, len(own.nominal) : -1], np.linalg.norm(proof.problem.domain.radius)
    rows = np.flatnonzero(actions >= 0)[:8]
    assert len(rows)
    for row in rows:
        target = own.targets[actions[row]] + np.outer([-1, 1], own.tolerance)
        expected = proof.program.solve(states[row], target)
        assert np.linalg.norm(B @ (inputs[row] - expected)) < 2e-4 * size


@pytest.mark.parametrize("far", [1e9, 1e17, 1e300])
def test_the_control_reaches_a_target_with_far_sides(far):
    problem = open_ended(2, [[1.0, 0.3, -0.4], [0.2, 1.0, 0.7]])
    target = Box([4.2, 4.2], [far, far / 7])
    proof = solve(problem, draws(problem), 0.01, cells=16, targets=target)
    states, steps = awkward_states(proof, 2000)
    values, inputs = proof.values(states, steps), proof.controls(states, steps)
    promised = (values > 0) & ~problem.task.outcome(states, steps)[0]
    assert promised.sum() > 20
    landed = states + inputs @ problem.system.split(problem.system.vertices[0])[1].T
    assert landed[promised].min() >= 4.2 - 1e-8
    assert "program" not in vars(proof)
    assert check(proof) == []


def test_with_no_action_the_control_is_admissible_though_the_inputs_centre_is_not():
    flat = Polytope([[-1, 0.1], [0, 0.1], [1, 0.1]])
    assert not flat.contains(flat.centre)
    problem = line(B=[[1.0, 0.0]], inputs=flat)
    proof = solve(problem, draws(problem), 0.01, targets=Box([50], [51]))
    assert flat.contains(proof.controls(*awkward_states(proof, 3))).all()


def test_the_law_by_hand():
    # The nearest point to the centre, u = 0.4, would miss the narrow side of the target.
    problem = solved("drone").problem
    proof = shuffled(solve(problem, draws(problem), 0.01, targets=Box([0.8, -5], [1.2, 5])))
    states, steps = np.zeros((1, 2)), np.zeros(1, dtype=np.int64)
    assert proof.controls(states, steps)[0] == pytest.approx([1.6])
    assert proof.program.solve(states[0], proof.abstraction.targets[0]) == pytest.approx([1.6])
    assert proof.program.solve(states[0] + 50, proof.abstraction.targets[0]) is None


def test_cvxpy_stands_in_where_the_compiled_law_misses_and_a_second_miss_warns(monkeypatch):
    compiled = online.control

    def broken(*arguments):
        compiled(*arguments)
        arguments[-2][:] = -5.0
        return 1

    monkeypatch.setattr(online, "control", broken)
    proof = shuffled(solved("drone"))
    states, steps = awkward_states(proof, 10)
    q = proof.q_values(states, steps, proof.controls(states, steps)[:, None])
    assert (q[:, 0] == proof.values(states, steps)).all()
    assert pickle.loads(pickle.dumps(proof)).mean() == proof.mean()
    monkeypatch.setattr(ControlProgram, "solve", lambda *_: None)
    with pytest.warns(GuaranteeWarning, match="no input was found"):
        proof.controls(states, steps)


@pytest.mark.parametrize("case", CASES[:15])
def test_q_is_below_the_expected_next_value_at_every_vertex(case):
    proof, rng = proof_of(case), np.random.default_rng(1)
    problem, (states, steps) = proof.problem, awkward_states(proof, 400)
    system, count = problem.system, 2000
    inputs = np.stack([proof.controls(states, steps), system.inputs.sample(rng, 400)], axis=1)
    q = proof.q_values(states, steps, inputs)
    promised = np.argwhere(q > 0)
    assert len(promised)
    for row, column in rng.permutation(promised)[:10]:
        noise, after = problem.noise.sample(rng, count), np.full(count, steps[row] + 1)
        x, u = np.tile(states[row], (count, 1)), np.tile(inputs[row, column], (count, 1))
        for vertex in system.vertices:
            for push in (system.disturbance.low, system.disturbance.high):
                moved = system.plant.step(x, u, vertex) + push + noise
                values = np.maximum(
                    proof.values(moved, after), problem.task.outcome(moved, after)[0]
                )
                assert q[row, column] <= values.mean() + 4 * values.std() / np.sqrt(count)


def test_q_takes_the_best_target_that_holds_the_successor_and_stops_when_it_has_enough():
    targets = [Box([1.2], [1.8]), Box([1.6], [2.2]), Box([3.5], [4.0])]
    proof = shuffled(solve(line(), draws(line()), 0.01, cells=4, targets=targets))
    proof.action_values[0] = [0.5, 0.7, 0.9]
    states, steps = np.array([[1.5]]), np.zeros(1, dtype=np.int64)
    inputs = np.array([[[-0.5], [0.0], [0.2], [0.6], [0.8]]])
    assert proof.q_values(states, steps, inputs).tolist() == [[0, 0.5, 0.7, 0.7, 0]]
    assert proof.q_values(states, steps, inputs, np.array([0.6])).tolist() == [[0, 0.5, 0.7, 0, 0]]


def test_a_state_gets_the_best_cell_that_holds_it_and_0_after_failure():
    proof = solved("parking", 20)
    rng = np.random.default_rng(0)
    states = np.vstack([rng.integers(-12, 13, (2000, 2)), [[1e300, -1e300]]])
    steps = rng.integers(11, size=len(states))
    values = proof.values(states, steps)
    around = [proof.grid.locate(states + shift) for shift in Box([-0.1] * 2, [0.1] * 2).vertices]
    assert np.array_equal(values, proof.table[steps, around].max(axis=0))
    assert not values[proof.problem.task.outcome(states, steps)[1]].any()
    assert values.max() == 1


def test_a_start_box_may_touch_every_face_of_the_safe_set():
    proof = solve(line(), draws(line()), 0.01, cells=20)
    ends = proof.values(np.array([[0.0], [4.0]]), np.zeros(2, dtype=np.int64))
    assert ends.min() >= proof.lowest(Box([0], [4])) > 0.9


def test_a_record_restores_the_proof():
    proof = solved("drone")
    states, steps = awkward_states(proof, 100)
    restored = IntervalProof.from_record(proof.problem, proof.record())
    assert np.array_equal(restored.table, proof.table)
    assert np.array_equal(restored.controls(states, steps), proof.controls(states, steps))
    assert restored.details() == proof.details()


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("enabled", lambda a: a + 1),
        ("enabled", lambda a: a - 1),
        ("enabled", lambda a: a.astype(np.int64)),
        ("starts", lambda a: a[::-1]),
        ("starts", lambda a: a[1:]),
        ("values", lambda a: a[1:]),
        ("values", lambda a: a + 0.5),
        ("targets", lambda a: a[:, ::-1]),
        ("successors", lambda a: a[1:]),
        ("successors", lambda a: a * np.nan),
        ("noise", lambda a: a[:, ::-1]),
        ("weights", lambda a: a - 1),
        ("weights", lambda a: a * 10**6),
        ("nominal", lambda a: a[:, 1:]),
        ("tolerance", lambda a: -a),
        ("axes", lambda a: a[:1]),
        ("risk", lambda _: 0),
        ("enclosed", lambda _: None),
        ("transitions", lambda _: "many"),
    ],
)
def test_a_damaged_record_is_refused(name, damage):
    proof = solved("drone")
    record = proof.record()
    with pytest.raises(InputError, match=name):
        IntervalProof.from_record(proof.problem, {**record, name: damage(record[name])})
