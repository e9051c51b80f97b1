"""The masses that are claimed for boxes of noise, against their true masses."""

import numpy as np
import pytest
from scipy import stats

from safe_envs import Gaussian
from shield.methods.setvalued.cuts import CutPlan
from shield.methods.setvalued.gaussian import GaussianPieces
from shield.methods.setvalued.noise_boxes import MASS_BITS, NoiseBoxes
from shield.methods.setvalued.sampled import Sampled
from shield.methods.setvalued.tree import SampleTree
from tests.plants import SHAPES

ATOMS, WEIGHTS = np.array([-2.0, 0.0, 1.0]), np.array([0.15, 0.55, 0.3])
CDFS = {
    "gaussian": stats.norm.cdf,
    "skewed": lambda x: stats.expon.cdf(x + 1),
    "heavy-tailed": lambda x: stats.t.cdf(1.7 * x, 3),
    "bimodal": lambda x: (stats.norm.cdf(x, -1, 0.2) + stats.norm.cdf(x, 1, 0.2)) / 2,
    "tied": lambda x: (x[..., None] >= ATOMS) @ WEIGHTS,
}


def true_masses(shape, tree):
    below = np.nextafter(tree.low, -np.inf)
    return (CDFS[shape](tree.high) - CDFS[shape](below)).prod(axis=1)


def claimed_masses(tree):
    total = tree.masses()
    for node in range(len(total) - 1, 0, -1):
        total[tree.parents[node]] += total[node]
    return total


@pytest.mark.parametrize("shape", SHAPES)
def test_claimed_masses_hold_at_the_stated_confidence(shape):
    rng, risk, repeats = np.random.default_rng(0), 0.3, 150
    wrong = wrong_if_trusted = 0
    for _ in range(repeats):
        tree = Sampled(SHAPES[shape](rng, (200, 2)), risk).cover(np.full(2, 1e-9), 128).source
        truth = true_masses(shape, tree)
        wrong += (claimed_masses(tree) > truth).any()
        wrong_if_trusted += (tree.blocks / 201 > truth).any()
    assert tree.risk <= risk
    assert stats.binom.sf(wrong - 1, repeats, tree.risk) > 1e-3
    # Closed boxes round ties in our favour; otherwise the bounds are needed, and not slack.
    assert shape == "tied" or (wrong_if_trusted > 0.9 * repeats and wrong > repeats / 15)


@pytest.mark.parametrize("shape", ["gaussian", "skewed", "heavy-tailed", "bimodal"])
def test_claimed_shares_hold_at_the_stated_confidence(shape):
    rng, repeats, wrong = np.random.default_rng(1), 150, 0
    for _ in range(repeats):
        halves = Sampled(SHAPES[shape](rng, (120, 2)), 0.3).halves(np.ones(2))
        tree = halves.source
        truth = true_masses(shape, tree)
        shares = truth / np.append(1.0, truth[tree.parents[1:]])
        wrong += (halves.shares / 2**MASS_BITS > shares).any()
    assert halves.risk == pytest.approx(0.3)
    assert halves.risk <= 0.3
    assert wrong > repeats / 15
    assert stats.binom.sf(wrong - 1, repeats, tree.risk) > 1e-3


def test_a_tree_worked_by_hand():
    """Eleven samples make twelve blocks; the root keeps ten, and its one cut halves them."""
    samples = np.array([7.0, 2, 9, 4, 11, 1, 6, 3, 10, 5, 8])[:, None]
    tree = SampleTree.grow(samples, CutPlan(10, [0], 1), np.array([0.1, 0.05, 0.05]))
    assert np.hstack([tree.low, tree.high]).tolist() == [[1, 11], [1, 6], [6, 11]]
    half, whole = stats.beta.ppf(0.05, 5, 7), stats.beta.ppf(0.1, 10, 2)
    assert tree.masses() == pytest.approx([whole - 2 * half, half, half])
    assert tree.shares() == pytest.approx([whole, *[stats.beta.ppf(0.05, 5, 5)] * 2])


def test_the_order_of_tied_rows_does_not_bias_the_boxes():
    """Sorted rows must not let ties on one axis be broken by the other."""
    rng = np.random.default_rng(0)
    samples = np.column_stack([np.zeros(4000), np.sort(rng.random(4000))])
    tree = Sampled(samples, 0.01).cover(np.full(2, 1e-9), 128).source
    inner = tree.masses() @ (tree.low[:, 1] > 0.5)
    assert 0.2 < inner < 0.5


@pytest.mark.parametrize(
    "covariance",
    [[[1, 0], [0, 4]], [[1, 0.8], [0.8, 1]], [[1, 2], [2, 4]], [[0, 0], [0, 1]], [[0, 0], [0, 0]]],
)
def test_gaussian_boxes_never_claim_more_than_a_region_holds(covariance):
    noise, rng = Gaussian(covariance, mean=[0.5, -1]), np.random.default_rng(0)
    cover = NoiseBoxes.of(GaussianPieces.cut(noise, 1024), np.full(2, 0.05))
    draws = noise.sample(rng, 100_000)
    assert 0 <= cover.lost < 1e-6
    for normal in rng.standard_normal((20, 2)):
        edge = np.quantile(draws @ normal, 0.7) + 1e-6
        inside = np.maximum(cover.low * normal, cover.high * normal).sum(axis=1) <= edge
        claimed = cover.masses[inside].sum() / 2**MASS_BITS
        assert 0.5 < claimed <= (draws @ normal <= edge).mean() + 0.006
