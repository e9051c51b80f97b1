import numpy as np
import pytest
from scipy import stats

from agents.simulation.binomial import clopper_pearson, contradicts, mean_bound
from safe_envs import InputError


def test_an_interval_with_no_failure_matches_the_closed_form():
    assert clopper_pearson(100, 100, 0.95) == pytest.approx((0.025**0.01, 1.0))
    assert clopper_pearson(0, 100, 0.95) == pytest.approx((0.0, 1 - 0.025**0.01))


@pytest.mark.parametrize(("successes", "episodes"), [(1, 2), (7, 20), (950, 1000), (1, 10**6)])
def test_intervals_match_scipy(successes, episodes):
    exact = stats.binomtest(successes, episodes).proportion_ci(0.99)
    assert clopper_pearson(successes, episodes) == pytest.approx(tuple(exact), abs=1e-10)


@pytest.mark.parametrize("arguments", [(3, 2), (-1, 2), (0, 0), (1.5, 2), (1, 2, 1.0)])
def test_impossible_counts_are_refused(arguments):
    with pytest.raises(InputError):
        clopper_pearson(*arguments)


def test_a_rate_below_the_bound_is_not_yet_a_contradiction():
    assert not contradicts(940, 1000, 0.95)
    assert contradicts(925, 1000, 0.95)
    assert not contradicts(925, 1000, 0.95, comparisons=100)
    assert contradicts(900, 1000, 0.95, comparisons=100)


def test_one_failure_contradicts_certainty_and_nothing_contradicts_zero():
    assert contradicts(999, 1000, 1.0, comparisons=1000)
    assert not contradicts(1000, 1000, 1.0)
    assert not contradicts(0, 1000, 0.0)


@pytest.mark.parametrize(
    "bounds",
    [
        [0.95] * 200,
        [0.0] * 50 + [0.99] * 150,
        np.linspace(0, 1, 200),
        # The plain binomial test rejects a single failure here, which happens in 5.1% of runs.
        [0.949] + [1.0] * 199,
    ],
)
def test_tight_bounds_that_vary_by_episode_are_rarely_contradicted(bounds):
    exact = np.ones(1)
    for bound in bounds:
        exact = np.convolve(exact, [1 - bound, bound])
    mean = mean_bound(np.array(bounds))
    rejected = [contradicts(count, 200, mean, level=0.9) for count in range(201)]
    assert any(rejected)
    assert exact[rejected].sum() <= 0.05


def test_equal_bounds_keep_their_value():
    assert all(mean_bound(np.full(count, 0.95)) == 0.95 for count in range(1, 200))
