"""Each compiled step against a slow and obvious version."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shield
from shield.core.cells import CellIndex, values_at
from shield.core.grid import Grid
from shield.methods.setvalued import model as model_module
from shield.methods.setvalued.noise_boxes import MASS_BITS, ONE
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.smoothing import Smoothing
from tests import facts, plants


def slow_minimum(grid, values, low, high):
    meets = [(e[1:] > lo) & (e[:-1] <= hi) for e, lo, hi in zip(grid.edges, low, high, strict=True)]
    return int(values.reshape(grid.shape)[np.ix_(*meets)].min())


def slow_q(proof, state, step, u):
    problem, cover = proof.problem, proof.cover
    landed = problem.system.vertices @ [*state, *u, 1]
    low = landed.min(axis=0) + problem.system.disturbance.bounding_box.low
    high = landed.max(axis=0) + problem.system.disturbance.bounding_box.high
    worst = [
        slow_minimum(proof.grid, proof.table[step + 1], low + below, high + above)
        for below, above in zip(cover.low, cover.high, strict=True)
    ]
    return cover.masses / 2**MASS_BITS @ worst / ONE


@pytest.mark.parametrize("entries", [2**26, 1], ids=["all levels", "no levels"])
@pytest.mark.parametrize("problem", [plants.ledge(), plants.maze(), plants.chain()])
def test_q_is_the_weighted_worst_cell(problem, entries, monkeypatch):
    monkeypatch.setattr(model_module, "_TABLE_ENTRIES", entries)
    proof = shield.certify(problem, method="setvalued", samples=5000, cells=14).proof
    rng = np.random.default_rng(0)
    states, inputs = problem.domain.sample(rng, 25), problem.system.inputs.sample(rng, 25)
    steps = rng.integers(problem.task.horizon, size=25)
    expected = [slow_q(proof, *each) for each in zip(states, steps, inputs, strict=True)]
    assert len(set(expected)) > 5
    got = proof.q_values(states, steps, inputs[:, None].copy())[:, 0]
    assert got == pytest.approx(expected, abs=1e-9)


@settings(max_examples=40)
@given(st.sets(st.floats(-1e3, 1e3).map(lambda x: round(x, 9)), min_size=2, max_size=30))
def test_points_are_located_exactly_on_uneven_edges(finite):
    edges = np.array(sorted(finite))
    grid = Grid((np.array([-np.inf, *edges, np.inf]),))
    points = np.concatenate([edges, np.nextafter(edges, -np.inf), [-1e308, 1e308]])
    expected = [(edges <= point).sum() for point in points]
    rising, steps = (
        np.arange(grid.size, dtype=np.int32)[None],
        np.zeros(len(points), dtype=np.int64),
    )
    found = values_at(CellIndex.of(grid), rising, 1.0, points[:, None], steps, np.empty(len(steps)))
    assert found.tolist() == expected


@pytest.mark.parametrize(
    ("problem", "cells"), [(plants.pair(), [9, 7]), (plants.chain(), [4, 3, 5])]
)
def test_smoothing_matches_a_sum_and_a_recursion_over_boxes(problem, cells):
    rng, grid = np.random.default_rng(0), Grid.uniform(problem, cells)
    halves = Sampled(0.3 * rng.standard_normal((100, len(cells))), 0.5).halves(
        np.full(len(cells), 0.2)
    )
    values = rng.integers(ONE // 2, ONE, size=grid.shape, dtype=np.int32).ravel()
    tree, cover, shares = halves.source, halves.beside, halves.shares / 2**MASS_BITS

    def by_halves(node, low, high):
        children = np.flatnonzero(tree.parents == node)
        if not len(children):
            return slow_minimum(grid, values, low + tree.low[node], high + tree.high[node])
        bounds = np.array([by_halves(child, low, high) for child in children])
        return shares[children] @ bounds + (1 - shares[children].sum()) * bounds.min()

    flat, best = Smoothing(grid, [cover])(values), Smoothing(grid, [halves])(values)
    for index in itertools.islice(np.ndindex(*cells), 0, None, 4):
        cell = np.ravel_multi_index(np.add(index, 1), grid.shape)
        low, high = (corner[0] for corner in grid.corners(np.array([cell])))
        boxes = zip(low + cover.low, high + cover.high, strict=True)
        summed = cover.masses / 2**MASS_BITS @ [slow_minimum(grid, values, *box) for box in boxes]
        assert summed - 2 <= flat[cell] <= summed + 1e-3
        expected = max(summed, shares[0] * by_halves(0, low, high))
        assert expected - 20 <= best[cell] <= expected + 1e-3
    assert (best > flat).any()


def test_the_result_does_not_depend_on_the_number_of_threads(monkeypatch):
    import numba

    tables = []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        tables.append(shield.certify("room", cells=(25, 35), samples=20_000).proof.table)
    assert np.array_equal(*tables)


def test_a_settled_table_is_reused_soundly():
    """With no noise V stops changing, and the remaining steps are copied."""
    problem = plants.pair(growth=1.6, scale=0)
    longer = type(problem)(
        problem.system,
        problem.noise,
        type(problem.task)(60, problem.task.safe, problem.task.initial),
    )
    certificate = shield.certify(longer, cells=40)
    table = certificate.proof.table
    assert np.array_equal(table[0], table[1])
    assert not np.array_equal(table[0], table[-2])
    facts.check_values_and_controls(certificate)
    assert facts.q_excess(certificate, draws=1000) <= 0
