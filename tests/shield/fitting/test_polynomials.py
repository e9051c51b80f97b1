import numpy as np
import pytest

from safe_envs import Box
from safe_envs.model.periodic import Period
from shield.fitting.polynomials import Polynomials, Size, factors_for

BOX = Box([-2, 1, -0.1], [2, 1.5, 0.3])
POINTS = BOX.sample(np.random.default_rng(0), 500)


def fitted(function, factors=None, noise=0.0):
    targets = function(*POINTS.T) + noise * np.random.default_rng(1).normal(size=len(POINTS))
    factors = factors or factors_for(BOX, 1)
    return Polynomials.selected(factors, POINTS, targets[:, None], [1e-9], Size(30, 7))


@pytest.mark.parametrize(
    ("function", "angles"),
    [
        (lambda x, y, z: 3 * x**3 * z - y, 0),
        (lambda x, y, z: np.sin(x) * y + z**2, 1),
        (lambda x, y, z: x**5, 0),
    ],
)
def test_a_sparse_function_is_found_and_its_formulas_agree(function, angles):
    found, far = fitted(function, factors_for(BOX, angles)), 1.5 * POINTS[:20]
    assert found(far)[:, 0] == pytest.approx(function(*far.T), abs=1e-6)
    assert found.formulas(list(far.T))[0] == pytest.approx(function(*far.T), abs=1e-6)
    assert len(found.terms[0]) <= 6


def test_noise_adds_no_terms_to_a_linear_function():
    found = fitted(lambda x, y, z: 2 * x - 3 * y + 1, noise=0.01)
    assert found.is_linear(3)
    assert not found.is_linear(1)
    assert found.matrix(3)[0] == pytest.approx([2, -3, 0, 1], abs=0.03)


def test_a_periodic_axis_gives_a_periodic_model():
    found = fitted(lambda x, y, z: np.sin(np.pi * x) * z, factors_for(BOX, 1, [Period(0, -2, 2)]))
    assert found(POINTS + np.array([4, 0, 0])) == pytest.approx(found(POINTS))
    assert found(POINTS)[:, 0] == pytest.approx(
        np.sin(np.pi * POINTS[:, 0]) * POINTS[:, 2], abs=1e-6
    )
