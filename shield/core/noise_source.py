"""Where a proof's knowledge of the noise comes from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainccinv

from safe_envs.model.noise import Gaussian, Noise, SampleTable
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError, as_count
from safe_envs.support.limits import require_memory
from safe_envs.tables.headings import require_order
from shield.core.proof import Evidence

EXACT = "exact"  # In place of a count of samples, where users and files give one.
BYTES_PER_NUMBER = 48  # A sample's entry, with the copies that sorting makes.


@dataclass(frozen=True, eq=False)
class NoiseSource:
    """`evidence`, and the `origin` that it was drawn from if more can be drawn."""

    evidence: Evidence
    origin: Noise | None = None
    seed: int = 0

    @classmethod
    def of(cls, problem: Problem, samples: Any, default: int, seed: int) -> NoiseSource:
        """Interpret `certify`'s `samples`. The default is a table's rows, or `default` draws."""
        noise = problem.noise
        if isinstance(samples, str) or (samples is None and not default):
            return cls(_exact(noise, samples or EXACT))
        if is_array(samples) or noise.logged is not None:
            return cls(_logged(problem, samples))
        count = as_count(default if samples is None else samples, "samples")
        return cls(np.zeros((0, noise.dimension)), noise, seed).redrawn(count)

    @property
    def count(self) -> int:
        """How many samples there are: 0 if the law is taken exactly."""
        return count_of(self.evidence)

    @property
    def known_gaussian(self) -> Gaussian | None:
        law = self.origin.gaussian if self.origin else None
        return self.evidence if isinstance(self.evidence, Gaussian) else law

    def redrawn(self, count: int) -> NoiseSource:
        if self.origin is None:
            raise InputError("no more noise samples can be drawn")
        needed = BYTES_PER_NUMBER * count * self.origin.dimension
        require_memory(needed, f"drawing {count:,} noise samples", "use fewer")
        # A stream of its own, so that an env with the same seed does not replay these samples.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(0x5AFE,)))
        return NoiseSource(self.origin.sample(rng, count), self.origin, self.seed)

    def scaled(self, factor: float) -> NoiseSource:
        """Stretched about its mean, for estimates."""
        if isinstance(known := self.evidence, Gaussian):
            return NoiseSource(Gaussian(known.covariance * factor**2, known.mean))
        return NoiseSource(factor * known + (1 - factor) * known.mean(axis=0))

    def select(self, axes: list[int]) -> NoiseSource:
        known = self.evidence
        evidence = known.select(axes) if isinstance(known, Gaussian) else known.take(axes, axis=1)
        return NoiseSource(evidence, self.origin and self.origin.select(axes), self.seed)


def is_array(samples: Any) -> bool:
    return isinstance(samples, list | tuple | SampleTable) or np.ndim(samples) > 0


def count_of(evidence: Evidence) -> int:
    return 0 if isinstance(evidence, Gaussian) else len(evidence)


def as_gaussian(evidence: Evidence) -> Gaussian:
    """The Gaussian with its mean and covariance, for estimates."""
    if isinstance(evidence, Gaussian):
        return evidence
    return Gaussian(np.atleast_2d(np.cov(evidence.T, bias=True)), evidence.mean(axis=0))


def default_samples(noise: Noise) -> int:
    return 0 if noise.is_constant else 200_000


def unseen_loss(problem: Problem, count: int, risk: float) -> float:
    """About what a bound loses over the horizon to noise beyond all `count` samples."""
    outside = 2 * problem.system.state_dimension
    if count < outside:
        return 1.0 if count else 0.0
    each_step = float(betainccinv(outside, count + 1 - outside, risk / 2))
    return 1 - (1 - each_step) ** problem.task.horizon


def samples_for(problem: Problem, bound: float, risk: float) -> int:
    """About the fewest samples whose `unseen_loss` leaves room for `bound`."""
    count = 10.0
    while unseen_loss(problem, int(count), risk) > 1 - bound and count < 1e14:
        count *= 1.05
    return rounded_up(count)


def rounded_up(count: float) -> int:
    """To two significant digits."""
    unit = 10 ** max(len(str(int(count))) - 2, 0)
    return int(-(-count // unit) * unit)


def _exact(noise: Noise, samples: str) -> Gaussian:
    if samples != EXACT:
        raise InputError(f'samples must be a count, an array or "exact", got {samples!r}')
    if noise.gaussian is None:
        raise InputError('samples="exact" needs Gaussian noise; this noise is known by samples')
    return noise.gaussian


def _logged(problem: Problem, samples: Any) -> Evidence:
    table: Any = samples if is_array(samples) else problem.noise
    table = table if isinstance(table, SampleTable) else SampleTable(table)
    rows = table.rows
    if rows.shape[1] != problem.noise.dimension:
        raise InputError(f"samples has shape {rows.shape}, expected (N, {problem.noise.dimension})")
    require_order(table.headers, problem.state_names)
    if is_array(samples) and problem.noise.bound:
        SampleTable(rows, problem.noise.bound)
    if is_array(samples) or samples is None:
        return rows
    count = as_count(samples, "samples")
    if count > len(rows):
        raise InputError(
            f"samples is {count:,}, but the noise table has {len(rows):,} rows: drawing them again "
            "would prove nothing more"
        )
    # The first rows of a table that happens to be sorted would not be typical.
    return rows[np.random.default_rng(0).permutation(len(rows))[:count]]
