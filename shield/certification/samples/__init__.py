"""Checks that noise samples are what proofs assume: independent draws of the plant's noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.model.noise import Gaussian, Noise
from safe_envs.support.arrays import Floats
from shield.certification.samples.dependence import dependence_in
from shield.certification.samples.repeats import resampling_in
from shield.certification.samples.spread import wider
from shield.core.noise_source import NoiseSource, is_array

_DRAWS, _NUMBERS = 100_000, 2_000_000
_CALLS, _DRAWS_A_CALL = 256, 8


def doubts_about(noise: Noise, samples: Any, source: NoiseSource) -> list[str]:
    """Each sign that the proof's assumptions fail, with its cure. `samples` is `certify`'s."""
    evidence, rng = source.evidence, np.random.default_rng(0)
    if isinstance(evidence, Gaussian) or source.known_gaussian:
        return []
    count, found = min(_DRAWS, _NUMBERS // noise.dimension), []
    own = evidence if noise.logged is None else noise.logged
    if noise.logged is None and noise.can_draw:
        own = evidence if source.origin and len(evidence) >= count else noise.sample(rng, count)
        found += [] if noise.gaussian else [_depends_on_the_call(noise, own, rng)]
    if is_array(samples) and not np.array_equal(own, evidence):
        found += [dependence_in(evidence), resampling_in(evidence), _quieter(evidence, own)]
    if not noise.gaussian:
        found += [dependence_in(own), resampling_in(own)]
    return [doubt for doubt in dict.fromkeys(found) if doubt]


def _quieter(samples: Floats, own: Floats) -> str | None:
    place = wider(own, samples)
    return place and (
        f"the samples are quieter than the problem's own noise, which its envs draw: {place}. "
        "Leave out samples=, or make them the problem's noise: SampleTable(rows), or noise.file"
    )


def _depends_on_the_call(noise: Noise, at_once: Floats, rng: np.random.Generator) -> str | None:
    """A bias or a scale that is drawn once for each call does not show within one."""
    by_calls = np.array([noise.sample(rng, _DRAWS_A_CALL)[0] for _ in range(_CALLS)])
    place = wider(by_calls, at_once) or wider(at_once, by_calls)
    return place and (
        f"the sampler's rows are not independent: many calls and one long call differ, as {place}. "
        "Draw every row anew, and model a bias as a disturbance"
    )
