"""A tube record means what it says; damaged, it is refused, and forged, it fails verification."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest

from safe_envs import Box, Gaussian, InputError, Problem, System, Task, load
from shield.methods.tube import TubeProof, solve
from shield.verify.tube import check

STICK = Box([-1], [1])
PROBLEM = Problem(
    System([[[1.0]], [[1.1]]], [[0.5]], STICK, disturbance=Box([-0.02], [0.02])),
    Gaussian([[0.02]]),
    Task(3, STICK, Box([-0.1], [0.1])),
)


@pytest.fixture(scope="module")
def sampled():
    return solve(PROBLEM, PROBLEM.noise.sample(np.random.default_rng(0), 2000), 0.01).record()


def changed(record, part, name, change):
    record = copy.deepcopy(record)
    holder = {"proof": record, "noise": record["noise"], "tube": record["tubes"][0]}[part]
    holder[name] = change(holder[name])
    return record


def faults(record, problem=PROBLEM):
    return "\n".join(check(TubeProof.from_record(problem, record)))


def test_an_honest_record_passes(sampled):
    assert faults(sampled) == ""


@pytest.mark.parametrize(
    ("part", "name", "change", "message"),
    [
        ("proof", "risk", lambda risk: risk * 0.99, "spend a risk"),
        ("proof", "leak", lambda leak: leak * 0.99, "spend a risk"),
        ("noise", "levels", lambda levels: levels * 0.999, "spend a risk"),
        ("noise", "ranks", lambda ranks: np.minimum(ranks + 1, 2000), "spend a risk"),
        ("noise", "directions", lambda _: 1, "more directions"),
        ("noise", "quantiles", lambda quantiles: quantiles[:, ::-1], "out of order"),
        ("noise", "quantiles", lambda quantiles: quantiles + 1e-3, "(2)"),
        ("noise", "high", lambda high: high + 0.1, "(2)"),
        ("tube", "v_edges", lambda edges: edges + 1e-5, "(1)"),
        ("tube", "q_edges", lambda edges: edges + 1e-5, "(2)"),
        ("tube", "tables", lambda tables: tables * (1 - 1e-6), "(2)"),
        ("tube", "tables", lambda tables: tables[..., ::-1], "not monotone"),
        ("tube", "steps", lambda steps: steps / 2, "(2)"),
        ("tube", "lattices", lambda lattices: lattices * [1, 1, 1e9], "too large"),
        ("tube", "directions", lambda directions: directions * 1.01, "not the face's normal"),
        ("tube", "gain", lambda gain: gain * 0.9, "(1)"),
        ("tube", "u0", lambda u0: u0 + 1, "not admissible"),
        ("tube", "offsets", lambda offsets: offsets + 1e-9, "not within"),
        ("tube", "high", lambda high: high - 0.1, "not within"),
    ],
)
def test_a_forged_number_fails(sampled, part, name, change, message):
    assert message in faults(changed(sampled, part, name, change))


def test_a_first_passage_term_must_be_1_beyond_its_face(sampled):
    assert "(3)" in faults(changed(sampled, "tube", "v_edges", lambda edges: edges + 1))


def test_a_proof_fails_for_a_harder_problem(sampled):
    wider = System([[[1.0]], [[1.101]]], [[0.5]], STICK, disturbance=Box([-0.02], [0.02]))
    pushed = System([[[1.0]], [[1.1]]], [[0.5]], STICK, disturbance=Box([-0.02], [0.0201]))
    assert "(1)" in faults(sampled, replace(PROBLEM, system=wider))
    assert "(2)" in faults(sampled, replace(PROBLEM, system=pushed))


def test_an_exact_proof_fails_for_other_noise():
    record = solve(PROBLEM, PROBLEM.noise, 0.0).record()
    assert faults(record) == ""
    louder = faults(record, replace(PROBLEM, noise=Gaussian([[0.0201]])))
    assert "not the problem's" in louder
    assert "(2)" in louder
    assert "outside the noise box" in faults(changed(record, "noise", "high", lambda h: h / 2))


def test_every_field_is_checked_for_type_shape_and_nan(sampled):
    parts = {"noise": sampled["noise"], "tube": sampled["tubes"][0]}
    for part, name in [(part, name) for part, fields in parts.items() for name in fields]:
        changes = [lambda _: None, lambda value: np.array([value]), lambda value: value * np.nan]
        for change in changes:
            with pytest.raises(InputError):
                faults(changed(sampled, part, name, change))


@pytest.mark.parametrize(
    ("part", "name", "change"),
    [
        ("proof", "tubes", lambda _: []),
        ("proof", "noise", lambda _: None),
        ("proof", "leak", lambda _: -1e-3),
        ("noise", "ranks", lambda ranks: ranks + 1),
        ("tube", "sources", lambda sources: sources + 10_000),
        ("tube", "references", lambda references: references + 2),
        ("tube", "references", lambda references: references * [1, 1, 0, 0] + [0, 0, 1e300, 0]),
        ("noise", "low", lambda low: low + 9),
        ("tube", "tables", lambda tables: tables - 1),
        ("tube", "tables", lambda tables: tables[..., :0]),
        ("tube", "steps", lambda steps: 0 * steps),
    ],
)
def test_values_out_of_range_are_refused(sampled, part, name, change):
    with pytest.raises(InputError):
        TubeProof.from_record(PROBLEM, changed(sampled, part, name, change))


def plain_terms(tube, depths):
    terms, nodes = np.empty(depths.shape), np.arange(tube["tables"].shape[-1])
    for term in np.ndindex(depths.shape):
        terms[term] = np.interp(depths[term] / tube["steps"][term], nodes, tube["tables"][term], 1)
    return terms


@pytest.mark.parametrize("name", ["two factors", "fading"])
def test_the_kernels_compute_the_formula_over_every_vertex(name):
    if name == "fading":
        system = System([[[0.1]], [[0.2]]], [[0.0]], STICK, offset=[0.1])
        problem = Problem(system, Gaussian([[0.09]]), replace(PROBLEM.task, horizon=14))
    else:
        problem = load("building", rooms=2)
        problem = replace(problem, noise=Gaussian(0.2 * np.eye(4)))
    proof, rng = solve(problem, problem.noise, 0.0), np.random.default_rng(0)
    record, system = proof.record(), problem.system
    states, inputs = problem.domain.sample(rng, 14), system.inputs.sample(rng, 14)
    steps, values, q = np.arange(14), np.zeros(14), np.zeros(14)
    for tube, step in itertools.product(record["tubes"], steps):
        state, left = states[step], problem.task.horizon - step
        successors = system.vertices @ np.concatenate([state, inputs[step], [1]])
        in_v = plain_terms(tube, tube["v_edges"] - tube["directions"][:, 1:] @ state)
        in_q = plain_terms(
            tube, tube["q_edges"] - (tube["directions"][:, :-1] @ successors.T).max(-1)
        )
        length, kept = in_v.shape[1], 1 - left * record["leak"]
        inside = (tube["normals"] @ state <= tube["offsets"]).all()
        for best, terms, counts in ((values, in_v, inside), (q, in_q, True)):
            losses = terms[0, :left].sum(axis=0) + max(left - length, 0) * in_v[0, -1]
            losses = np.minimum(losses, terms[1, left - 1] if left <= length else 1)
            best[step] = max(best[step], counts * (kept - losses.sum()))
    assert (length < 14) == (name == "fading")
    assert ((q > 0.1) & (q < 0.999)).sum() > 5
    assert proof.values(states, steps) == pytest.approx(values, abs=1e-9)
    assert proof.q_values(states, steps, inputs[:, None])[:, 0] == pytest.approx(q, abs=1e-9)
