import pickle

import numpy as np
import pytest

from safe_envs import Gaussian, InputError, Sampler, SampleTable


@pytest.mark.parametrize(
    "covariance", [[[4, 0], [0, 1e-8]], [[4, -1], [-1, 1]], [[1, 2], [2, 4]], [[0, 0], [0, 1]]]
)
def test_gaussian_draws_have_the_stated_moments(covariance):
    noise = Gaussian(covariance, [1, -2])
    draws = noise.sample(np.random.default_rng(0), 50_000)
    np.testing.assert_allclose(draws.mean(axis=0), [1, -2], atol=0.03)
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert (np.abs(np.cov(draws.T) - covariance) <= 0.03 * scale).all()
    np.testing.assert_allclose(noise.factor @ noise.factor.T, covariance, atol=1e-12)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([1, 1], "square"),
        ([[-1]], "semidefinite"),
        ([[1e-12, 2e-12], [2e-12, 1e-12]], "semidefinite"),
        ([[0, 1e-3], [1e-3, 1]], "semidefinite"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "semidefinite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
    ],
)
def test_a_bad_covariance_is_refused(covariance, message):
    with pytest.raises(InputError, match=message):
        Gaussian(covariance)


def test_a_table_draws_whole_rows():
    draws = SampleTable([[1, 10], [2, 20]]).sample(np.random.default_rng(0), 50)
    assert set(map(tuple, draws.tolist())) == {(1, 10), (2, 20)}
    assert SampleTable([1, 2, 3]).rows.shape == (3, 1)


def test_a_lambda_sampler_survives_pickling():
    sampler = pickle.loads(pickle.dumps(Sampler(lambda rng, count: rng.random((count, 2)))))
    expected = np.random.default_rng(3).random((4, 2))
    assert (sampler.sample(np.random.default_rng(3), 4) == expected).all()


def test_bad_samplers_are_refused():
    own = np.random.default_rng(0)
    with pytest.raises(InputError, match="all its randomness"):
        Sampler(lambda rng, count: own.random((count, 1)))
    with pytest.raises(InputError, match=r"shape \(2, 256\)"):
        Sampler(lambda rng, count: rng.random((2, count)))
    with pytest.raises(InputError, match="files do not store"):
        Sampler.from_probe([[1.0]]).sample(own, 1)
