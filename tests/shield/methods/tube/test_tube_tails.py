"""Tail tables and noise bounds against slow, obvious versions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import beta, expon

from shield.methods.tube.crossing import crossing, expected
from shield.methods.tube.noise_bounds import Law, SampledNoise


def read(tail, heights):
    depths = (tail.edge - heights) / tail.step
    values = np.interp(depths, np.arange(len(tail.values)), tail.values)
    return np.where(heights > tail.edge, 1.0, values)


def law_of(atoms):
    return Law(lambda heights: (atoms > heights[:, None]).mean(axis=1), atoms.min(), atoms.max())


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([4, 32, 256]))
def test_each_table_is_above_the_exact_expectation_of_the_last(seed, cells):
    rng = np.random.default_rng(seed)
    tail = crossing(1.0)
    for _ in range(4):
        atoms = rng.standard_cauchy(rng.integers(1, 12)) * 10 ** rng.uniform(-5, 1)
        window = tuple(np.sort(rng.uniform(-3, 3, 2)))
        following, _ = expected(tail, law_of(atoms), window, cells, 1e-9)
        nodes = following.edge - following.step * rng.uniform(-2, cells + 2, 2000)
        heights = np.concatenate([nodes, rng.uniform(-9, 9, 500)])
        truth = read(tail, heights[:, None] + atoms - 1e-11).mean(axis=1)
        assert (read(following, heights) >= truth - 1e-15).all()
        assert (read(following, heights[heights > window[1]]) == 1).all()
        assert len(following.values) <= cells + 1
        assert (np.diff(following.values) <= 0).all()
        tail = following


def test_a_table_falls_to_nothing_past_the_largest_noise():
    atoms = np.random.default_rng(0).exponential(size=50)
    tail, _ = expected(crossing(0.0), law_of(atoms), (-99.0, 99.0), 256, 1e-9)
    assert tail.values[-1] < 1e-10


def test_order_statistics_bound_a_skewed_tail_as_often_as_promised():
    rng, heights, misses = np.random.default_rng(0), np.linspace(0, 12, 600), 0
    for _ in range(100):
        noise = SampledNoise(rng.exponential(size=(300, 1)), 0.1, 1)
        (source,) = noise.measure(np.array([[2.0]]))
        bound = noise.law(np.array([2.0]), source).survival(2 * heights)
        inside = np.maximum(expon.sf(heights) - expon.sf(noise.box.high[0]), 0)
        outside = expon.cdf(noise.box.low[0]) + expon.sf(noise.box.high[0])
        misses += (bound < inside).any() or noise.leak < outside
        assert (bound < inside + 0.25).all()
    assert misses <= 10


def test_each_level_is_a_beta_quantile_at_its_order_statistic():
    noise = SampledNoise(np.arange(20.0)[:, None], 0.1, 7)
    (source,) = noise.measure(np.ones((1, 1)))
    survival = noise.law(np.ones(1), source).survival(np.array([-0.5, 15.5, 16.0, 19.5]))
    # Four samples lie above 15.5, so the fifth largest is the first below it.
    fifth = beta.isf(0.075 / (7 * 20), 5, 16)
    assert survival == pytest.approx([1, fifth, fifth, 0], rel=1e-6)
