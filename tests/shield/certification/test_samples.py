"""Samples that are not what the proof assumes are doubted, and honest ones are not."""

import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.signal import lfilter

import shield
from safe_envs import Gaussian, InputError, Sampler, SampleTable
from shield import GuaranteeWarning
from shield.certification.samples import doubts_about
from shield.certification.samples.dependence import dependence_in
from shield.core.noise_source import NoiseSource
from tests import plants


def normal(rng, count):
    return rng.normal(size=(count, 2))


def bursts(rng, count, length=6):
    spells = np.convolve(rng.random(count) < 1e-3, np.ones(length))[:count] > 0
    return (0.01 * normal(rng, count) + 0.3 * spells[:, None]).round(1)


def resampled(size, digits):
    log = normal(np.random.default_rng(5), size).round(digits)
    return lambda rng, count: log[rng.integers(size, size=count)]


def jittered(size, jitter):
    log = np.random.default_rng(5).standard_t(3, (size, 2))
    return lambda rng, count: log[rng.integers(size, size=count)] + jitter * normal(rng, count)


def doubts(noise, samples=None):
    problem = replace(plants.pair(), noise=noise)
    return " ".join(doubts_about(noise, samples, NoiseSource.of(problem, samples, 20_000, 0)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda z: lfilter([1], [1, -0.2], z), "values in column 1 .* at lag 1"),
        (lambda z: z + np.roll(z, 3), "values in column 1 .* at lag 3"),
        (lambda z: z * np.repeat([1, 5], len(z) // 2), "sizes in column 1"),
        (np.sort, "correlation of 1.00"),
    ],
)
def test_a_correlation_is_placed(make, message):
    first, second = np.random.default_rng(0).normal(size=(2, 4000))
    assert re.search(message, dependence_in(np.column_stack([first, make(second)])))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng, n: lfilter([1], [1, -0.95], normal(rng, n), axis=0), "autocorrelated"),
        (lambda rng, n: np.lib.stride_tricks.sliding_window_view(rng.random(n + 1), 2), "follow"),
        (
            lambda rng, n: (z := rng.random(n))[:, None] * [1, 0] + np.roll(z, 3)[:, None] * [0, 1],
            "follow",
        ),
        (lambda rng, n: (z := normal(rng, n)) + np.roll(z, 7, axis=0), "at lag 7"),
        (
            lambda rng, n: normal(rng, n) + 0.1 * normal(rng, n // 200 + 1).repeat(200, axis=0)[:n],
            "drifts",
        ),
        (bursts, "bursts"),
        (lambda rng, n: -bursts(rng, n, 2), "bursts"),
        (lambda rng, n: bursts(rng, n, 3) + 0.01 * normal(rng, n), "bursts"),
        (resampled(200, 15), "resampled from about 200"),
        (resampled(200, 3), "resampled"),
        (resampled(200, 1), "resampled"),
        (resampled(40_000, 15), "resampled"),
        (jittered(200, 0.001), "resampled from about 2"),
        (jittered(200, 0.01), "resampled"),
        (jittered(1000, 0.001), "resampled"),
    ],
)
def test_a_flaw_is_found_in_a_table_and_in_a_sampler(draw, message):
    assert message in doubts(SampleTable(draw(np.random.default_rng(0), 40_000)))
    assert message in doubts(Sampler(draw))


def test_a_bias_that_is_drawn_once_a_call_is_found():
    assert "many calls" in doubts(Sampler(lambda rng, n: rng.normal() + normal(rng, n) / 2))


@pytest.mark.parametrize(
    "own",
    [Gaussian(np.eye(2)), Sampler(normal), SampleTable(normal(np.random.default_rng(1), 30_000))],
)
def test_samples_must_reach_as_far_as_the_problems_noise(own):
    rows = normal(np.random.default_rng(2), 20_000)
    for quieter in (0.8 * rows, rows + 0.3, rows.clip(-2, 2), rows[:, [0, 0]]):
        assert "quieter" in doubts(own, quieter)
    for honest in (rows, rows[:50], 1.3 * rows, rows.round(1)):
        assert not doubts(own, honest)


HONEST = {
    "normal": normal,
    "heavy tails": lambda rng, n: rng.standard_cauchy((n, 2)),
    "skewed": lambda rng, n: np.exp(2 * normal(rng, n)),
    "coarse": lambda rng, n: normal(rng, n).round(),
    "rounded": lambda rng, n: normal(rng, n).round(2),
    "half precision": lambda rng, n: normal(rng, n).astype(np.float16),
    "a converter's steps, printed": lambda rng, n: (rng.integers(200, size=(n, 2)) * 0.0023).round(
        3
    ),
    "rounded, then turned": lambda rng, n: (
        (3 * normal(rng, n)).round() @ [[0.8, -0.61], [0.57, 0.83]]
    ),
    "rounded, with jitter": lambda rng, n: rng.integers(99, size=(n, 2)) + normal(rng, n) / 99,
    "a few modes": lambda rng, n: rng.integers(12, size=(n, 2)) ** 2 + normal(rng, n) / 99,
    "two values": lambda rng, n: np.sign(normal(rng, n)),
    "a few odd values": lambda rng, n: rng.choice(np.sqrt(np.arange(12)), (n, 2)),
    "rare spikes": lambda rng, n: 0.3 * (rng.random((n, 2)) < 0.003),
    "mostly zero": lambda rng, n: normal(rng, n) * (rng.random((n, 2)) < 0.1),
    "saturated": lambda rng, n: normal(rng, n).clip(-1, 1),
    "a constant column": lambda rng, n: normal(rng, n) * [1, 0],
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_noise_is_not_doubted(kind):
    rng = np.random.default_rng(0)
    for count in [1, 5, *[30, 200, 2000] * 4, 30_000]:
        assert not doubts(SampleTable(HONEST[kind](rng, count)))
    assert not doubts(Sampler(HONEST[kind]))


def certified(problem, **options):
    return shield.certify(problem, method="setvalued", cells=12, **{"samples": 5000, **options})


def shielded(problem, certificate):
    env = gym.make("safe_envs/Custom-v0", problem=problem)
    return shield.ShieldWrapper(env, certificate, probability=0.5)


def test_a_doubt_is_a_warning_and_stays_with_the_certificate(tmp_path):
    problem = plants.pair()
    with pytest.warns(GuaranteeWarning, match="quieter"):
        doubted = certified(problem, samples=0.02 * normal(np.random.default_rng(0), 5000))
    shield.maximum(certified(problem), doubted).save(tmp_path / "c")
    with pytest.warns(GuaranteeWarning, match="IN DOUBT: the samples are quieter"):
        env = shielded(problem, shield.load(tmp_path / "c"))
    assert not env.reset(seed=0)[1]["shield"]["valid"]


def test_a_sampler_that_changes_loses_its_certificate():
    deviation = [0.04]
    problem = replace(plants.pair(), noise=Sampler(lambda rng, n: deviation[0] * normal(rng, n)))
    before = certified(problem)
    env = shielded(problem, before)
    assert env.reset(seed=0)[1]["shield"]["valid"]
    deviation[0] = 0.05
    with pytest.warns(GuaranteeWarning, match="other noise than when it was certified"):
        assert not env.reset(seed=0)[1]["shield"]["valid"]
    with pytest.raises(InputError, match="differ in the noise"):
        shielded(problem, before)
    assert shielded(problem, certified(problem)).reset(seed=0)[1]["shield"]["valid"]
