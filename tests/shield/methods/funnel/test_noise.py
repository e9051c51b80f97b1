"""Margins from samples, against the known distributions that the samples came from."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import beta

import shield
from safe_envs import Box, SampleTable
from shield.methods.funnel.model import error_model
from shield.methods.funnel.responses import Responses
from shield.methods.funnel.sampled import SampledTail
from shield.plans.pilot import Pilot
from tests.shield.methods.funnel.plants import NOISY, funnel_of, scalar_problem

PROBLEM = NOISY["gaussian"]
DRAWS = {
    "skewed": lambda rng, n: rng.exponential([2e-3, 0.01], (n, 2)),
    "one direction": lambda rng, n: rng.normal(size=(n, 1)) * [1e-3, 0.01],
    "rare jumps": lambda rng, n: (rng.random((n, 2)) < 0.01) * [0, -0.1],
}


@pytest.mark.parametrize("kind", DRAWS)
def test_sums_of_fresh_noise_stay_within_the_margins_and_come_near(kind):
    rng, risk, lags = np.random.default_rng(0), 2e-3, 12
    pilot = Pilot.of(DRAWS[kind](rng, 50_000), PROBLEM.domain.radius)
    model = error_model(PROBLEM, pilot.centre)
    responses = Responses.of(model, model.regulator.gain(), lags)
    tail = SampledTail.of(pilot, responses, 0.001, 0.009, None)
    margins = tail.margins(responses, np.array([risk]))[0, lags]
    fresh = DRAWS[kind](rng, 40_000 * lags).reshape(-1, lags, 2) - pilot.centre
    sums = np.einsum("jrn,bjn->br", responses.lags[:lags], fresh)
    reached = np.quantile(np.stack([-sums, sums]), 1 - risk, axis=1)
    assert (reached <= margins).all()
    assert (margins.max(axis=0) < 2.2 * reached.max(axis=0)).all()


def test_the_unseen_mass_is_that_beyond_the_largest_sample():
    noise = funnel_of("skewed").proof.witnesses["noise"][0]
    assert noise["count"] == 38_000 - 1
    unseen = beta.isf(0.9 * 0.01, 1, 38_000)
    top = funnel_of("skewed").summary()["rungs"][-1]
    assert 1 - 1.03 * 60 * unseen < top < 1 - 60 * unseen


def test_a_stated_bound_on_the_noise_saves_the_unseen_mass():
    rows = np.random.default_rng(0).uniform(-0.01, 0.01, (1000, 2))
    stated = SampleTable(rows, bound=Box([-0.01] * 2, [0.01] * 2))
    certificate = shield.certify(replace(PROBLEM, noise=stated), method="funnel")
    assert certificate.summary()["start_bound"] >= 0.999
    assert shield.verify.check(certificate) == []
    with pytest.warns(shield.GuaranteeWarning, match="samples"):
        plain = shield.certify(replace(PROBLEM, noise=SampleTable(rows)), method="funnel")
    assert plain.summary()["start_bound"] < 0.75


@pytest.mark.parametrize("high", [np.inf, 1e300])
def test_a_bound_that_is_open_on_one_side_counts_as_none(high, tmp_path):
    rows = np.random.default_rng(0).exponential(0.01, 5000)
    certificate = shield.certify(
        scalar_problem(noise=SampleTable(rows, bound=Box([0], [high]))), method="funnel"
    )
    plain = shield.certify(scalar_problem(noise=SampleTable(rows)), method="funnel")
    assert certificate.summary()["rungs"] == plain.summary()["rungs"]
    certificate.save(tmp_path / "c.npz")
    assert shield.verify.check(shield.load(tmp_path / "c.npz")) == []
