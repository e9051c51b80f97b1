"""A funnel certificate, cut down to what a small machine carries: one rung, and shorter plans."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate, shown
from shield.core.batch import Batch
from shield.core.lattice import spread_over
from shield.methods.compose.covered import Covered
from shield.methods.funnel.check import Funnel
from shield.methods.funnel.planner import Planner
from shield.methods.funnel.proof import FunnelProof
from shield.methods.funnel.responses import PADDING
from shield.methods.funnel.starts import tracking
from shield.plans.backup import NO_PLAN
from shield.plans.planner import first_lags, plan_from, search
from shield.plans.starts import StartPlan, Starts

_SURVEYED = 2048
_SHARE_OF_PLANS, _SPARE_LENGTH = 0.99, 1.5


@dataclass(frozen=True, eq=False)
class OneRung:
    certificate: Certificate
    whole: FunnelProof  # The certificate's funnel, with all its rungs.
    rung: int
    proof: FunnelProof  # With the very tables that the C has.

    @classmethod
    def of(cls, certificate: Certificate, probability: float) -> OneRung:
        """At the lowest rung that meets `probability` on the whole start box."""
        whole = _funnel_in(certificate)
        _require_no_circles(whole.planner)
        start = whole.lowest(whole.problem.task.initial)
        if not (start > 0 and start >= probability):
            lower = f"ask for a probability of at most {start!r}, or " * (start > 0)
            raise InputError(
                f"the start box is certified at only {shown(start)}, so the C cannot promise "
                f"{probability!r}: {lower}raise the bound (see the summary's diagnosis)"
            )
        for rung in range(int(np.searchsorted(whole.bounds, probability)), whole.start_rung + 1):
            longest = _longest_needed(whole, rung)
            funnel = _cut(whole.planner.funnel, rung, longest)
            planner = whole.planner._replace(funnel=funnel, longest=longest)
            if starts := _starts_again(whole, planner):
                own = planner._replace(starts=starts)
                proof = replace(whole, planner=own, bounds=whole.bounds[[rung]], start_rung=0)
                return cls(certificate, whole, rung, proof)
        raise InputError("the start box's plans do not pass their check: run safe-envs verify")

    @property
    def promise(self) -> float:
        return float(self.proof.bounds[0])

    @property
    def error_memory(self) -> Floats:
        """(n, steps back · channels): an observer's, or with no columns."""
        n, memory = len(self.proof.planner.funnel.nominal), self.proof.observer_memory
        return np.zeros((n, 0)) if memory is None else memory.transpose(1, 0, 2).reshape(n, -1)

    @property
    def as_certificate(self) -> Certificate:
        """For a Python shield that decides as the C does. Its witnesses are of no use."""
        outer = self.certificate.proof
        proof = replace(outer, inner=self.proof) if isinstance(outer, Covered) else self.proof
        return replace(self.certificate, proof=proof)


def _funnel_in(certificate: Certificate) -> FunnelProof:
    if not isinstance(certificate, Certificate):
        raise InputError(f"export_c takes a certificate, got {type(certificate).__name__}")
    proof = certificate.proof
    proof = proof.inner if isinstance(proof, Covered) else proof
    if not isinstance(proof, FunnelProof):
        raise InputError(
            f"only the funnel method's shield can be written as C, and this certificate's method "
            f'is {certificate.method}: certify with method="funnel" (--method funnel), or run '
            "shield.Shield in Python"
        )
    return proof


def _require_no_circles(planner: Planner) -> None:
    """The bound on a call's work rests on it, and a certificate may come from any file."""
    ahead = planner.roadmap.following
    for _ in range(len(ahead).bit_length()):
        ahead = np.where(ahead < 0, -1, ahead[ahead])
    if (ahead >= 0).any():
        raise InputError("the certificate's roadmap runs in a circle: certify again")


def _longest_needed(proof: FunnelProof, rung: int) -> int:
    """Memory grows with the longest plan, and work with its square. Few plans are long, and to
    refuse those is always sound."""
    problem, planner = proof.problem, proof.planner
    batch = Batch.at(problem, spread_over(problem.domain, _SURVEYED)[0], 0)
    if (observer := proof.observer) and not problem.task.goal:
        # Plans are the most varied once the observer has settled.
        memory, largest = observer.model_error.memory, observer.model_error.largest
        batch.steps[:], batch.relief[:] = len(observer.errors) - 1, memory.sum(axis=0) @ largest
    kept = first_lags(planner, len(batch.states))
    kept.rung[:] = rung
    search(planner, batch, np.arange(len(batch.states)), kept)
    starts = np.diff(planner.starts.first).max()
    usual = np.quantile([starts, *kept.last[kept.last != NO_PLAN]], _SHARE_OF_PLANS)
    return min(int(_SPARE_LENGTH * max(usual, starts)), planner.longest)


def _cut(funnel: Funnel, rung: int, longest: int) -> Funnel:
    lags = np.minimum(np.arange(longest + 1), funnel.margins.shape[1] - 1)
    if len(funnel.hazards.axes):  # A free rest reads the last margins, which stand for all lags.
        lags = np.append(lags, -1)
    first = funnel.error_response.shape[1] - longest // funnel.block * len(funnel.weights)
    return funnel._replace(
        margins=_rounded_up(funnel.margins[[rung]][:, lags]),
        error_response=_rounded_up(funnel.error_response[:, first:]),
        estimate_response=_rounded_up(funnel.estimate_response[: longest + 1]),
        resting_radii=funnel.resting_radii[[rung]],
        resting_errors=funnel.resting_errors[[rung]],
        estimate_errors=funnel.estimate_errors[[rung]],
    )


@np.errstate(over="ignore")
def _rounded_up(values: Floats) -> Floats:
    """To numbers that a float32 holds, which halves the tables that grow with a plan's length."""
    single = values.astype(np.float32)
    single = np.where(single < values, np.nextafter(single, np.float32(np.inf)), single)
    # Some processors read subnormal numbers as 0.
    single = np.where(values > 0, np.maximum(single, np.finfo(np.float32).tiny), single)
    return np.ascontiguousarray(single, dtype=np.float64)


def _starts_again(proof: FunnelProof, planner: Planner) -> Starts | None:
    """The start box's plans, checked for their whole boxes on the new tables; None if one fails."""
    starts, (m, n), pieces = planner.starts, planner.funnel.gain.shape, []
    for index, (low, high) in enumerate(starts.boxes):
        plan = starts.plans[starts.first[index] : starts.first[index + 1]]
        piece = StartPlan(Box(low, high), starts.gains[index], plan, starts.rests[index])
        radius = np.maximum(high - plan[0, :n], plan[0, :n] - low)
        scratch = planner.scratch()._replace(offsets=_offsets(planner, piece.gain, radius))
        batch = Batch.at(proof.problem, plan[:1, :n], 0)
        if not (found := plan_from(tracking(planner, piece), scratch, batch, 0)):
            return None
        pieces.append(piece._replace(plan=found[0], rest=found[1]))
    return Starts.of(pieces, n, m, n + m)


@np.errstate(over="ignore", invalid="ignore")
def _offsets(planner: Planner, gain: Floats, radius: Floats) -> Floats:
    """How far tracking with `gain` from within `radius` of a plan moves each row, and the norm."""
    funnel, feedback = planner.funnel, np.vstack([np.eye(len(radius)), gain])
    away, offsets = np.diag(radius), []
    for _ in range(planner.longest + 1):
        size = np.linalg.norm(funnel.norm @ away, axis=0).sum()
        offsets.append([*np.abs(funnel.matrix @ feedback @ away).sum(axis=1), size])
        away = funnel.nominal[:, :-1] @ feedback @ away
    return np.asarray(np.nan_to_num(PADDING * np.array(offsets), nan=np.inf))
