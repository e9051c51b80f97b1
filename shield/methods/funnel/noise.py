"""What the noise adds to each row's margin, at each rung of a ladder of promises."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy.special import ndtri

from safe_envs.model.noise import Gaussian
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats
from shield.core.proof import Record
from shield.methods.funnel.responses import Responses
from shield.plans import rungs


class Tail(Protocol):
    """Bounds on weighted sums of the noise less its centre."""

    @property
    def unseen(self) -> float:
        """The chance, at each step, of noise for which the margins do not hold."""

    @property
    def is_bounded(self) -> bool:
        """Whether there are margins for a risk of 0."""

    def margins(self, responses: Responses, risks: Floats) -> Floats:
        """(risks, lags, side, rows), with lags as in `Responses.accumulated`."""

    def record(self) -> Record: ...


@dataclass(frozen=True, eq=False)
class GaussianTail:
    noise: Gaussian
    unseen: ClassVar[float] = 0.0

    @property
    def is_bounded(self) -> bool:
        return not self.noise.covariance.any()

    def margins(self, responses: Responses, risks: Floats) -> Floats:
        factor = self.noise.factor
        variances = responses.accumulated(np.square(responses.lags @ factor).sum(2), 0 * factor[0])
        deviations = np.sqrt(variances)
        deviations[-1] += responses.beyond(self.noise.deviation)
        quantiles = np.zeros_like(risks) if self.is_bounded else np.maximum(-ndtri(risks), 0.0)
        return np.repeat((quantiles[:, None, None] * deviations)[:, :, None], 2, axis=2)

    def record(self) -> Record:
        return {"kind": "gaussian"}


@dataclass(frozen=True, eq=False)
class TuningNoise(GaussianTail):
    """About the margins that samples will give, to tune gains on. It proves nothing.

    Beside a Gaussian's, they hold the answer to one large sample, the size of `jumps`' columns.
    """

    jumps: Floats

    @classmethod
    def exactly(cls, noise: Gaussian) -> TuningNoise:
        return cls(noise, np.zeros((noise.dimension, 1)))

    def margins(self, responses: Responses, risks: Floats) -> Floats:
        peaks = np.maximum.accumulate(np.linalg.norm(responses.lags @ self.jumps, axis=2))
        peaks = np.vstack([0 * peaks[0], peaks, peaks[-1]])
        return super().margins(responses, risks) + peaks[:, None]


def ladder(tail: Tail, problem: Problem) -> Floats:
    """The bounds that may be promised, rising."""
    lost = rungs.lost_to_unseen(tail.unseen, problem.task.horizon)
    is_bounded = tail.is_bounded and not _has_noisy_sensor(problem)
    if isinstance(tail, GaussianTail) and is_bounded:
        return np.ones(1)
    return np.append(rungs.ladder(lost, problem.task.endless), [1.0] * (is_bounded and not lost))


def risk_of_each(bounds: Floats, unseen: float, horizon: int, claims: int) -> Floats:
    """What is left of each bound for one of the `claims` that are made in `horizon` steps."""
    return (1 - bounds - rungs.lost_to_unseen(unseen, horizon)) * (1 - 1e-6) / claims


def count_claims(problem: Problem, responses: Responses) -> int:
    """One for each side of a row, each step, and each age that a plan may have at that step.

    A sensor's noise has claims of its own, and so has each entry of the first reading.
    """
    (lags, rows, _), horizon = responses.lags.shape, problem.task.horizon
    if _has_noisy_sensor(problem):
        rows = 2 * rows + responses.loop.reading.shape[1]
    return rows * horizon * (2 * lags if problem.task.endless else horizon + 1)


def _has_noisy_sensor(problem: Problem) -> bool:
    return problem.readout is not None and problem.readout.is_noisy
