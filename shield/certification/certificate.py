"""A proof, with what it assumes, behind checked arguments."""

from __future__ import annotations

import copy
import math
import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.matching import difference
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, as_floats
from shield.certification import storage
from shield.core.alerts import GuaranteeWarning
from shield.core.noise_source import rounded_up
from shield.core.slack.guard import ValueProof
from shield.methods.compose.proofs import Maximum

_HOUR = 3600  # In seconds, which `dt` is taken to be in.


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(storage.Contents):
    """Lower bounds on success, and a controller that attains them. Made by `certify` or `load`.

    States are physical: one of shape (n,), or a batch of shape (batch, n). A step is one number,
    or one for each state. Where the problem has a sensor, its readings stand for the states.
    Where it hides states, give a first reading, or an estimate of the whole state at that step.

    Attributes:
        problem: What was certified.
        confidence: The probability, over the noise samples and any log, that every bound holds.
        samples: How many noise samples the proof used, or "exact".
        robust: False for the unsafe baseline, which ignores uncertainty and disturbance.
    """

    @property
    def method(self) -> str:
        return self.proof.method

    @property
    def is_exact(self) -> bool:
        """Whether the proof takes the noise's law exactly, and so rests on no samples."""
        return isinstance(self.samples, str)

    @property
    def doubts(self) -> list[str]:
        """What `certify` saw in the samples that goes against the assumptions."""
        return list(self.notes.get("doubts", ()))

    @property
    def assumptions(self) -> str:
        """What the bounds assume, to be shown wherever they are."""
        fit, stated = self.problem.fit, self._stated_assumptions
        return f"{fit.assumption}; {stated}" if fit else stated

    @property
    def _stated_assumptions(self) -> str:
        noise = (
            "the noise is exactly the stated Gaussian, independent at each step"
            if self.is_exact
            else f"the noise is independent at each step and distributed like the {self.samples:,} "
            f"samples (confidence {self.confidence:.10g})"
        )
        if bound := self.problem.noise.bound:
            noise += f", and never leaves the box {bound.low.tolist()} to {bound.high.tolist()}"
        noise += "".join(f" (IN DOUBT: {doubt.partition(':')[0]})" for doubt in self.doubts)
        if step := self.problem.system.plant.assumption:
            noise = f"{step}, and {noise}"
        if self.robust and (constancy := self.problem.system.constancy):
            noise = f"{constancy}, and {noise}"
        if narrowing := self.problem.system.narrowing:
            noise += f"; {narrowing.assumption}, for a confidence of {self.confidence:.10g} in all"
        if self.robust and (sensor := self.problem.readout):
            noise = f"{sensor.assumption}, and {noise}"
        if hazards := self.problem.task.hazards:
            noise += (
                f"; {hazards.assumption}. The certificate's own bounds are with no hazard present: "
                "a shield makes each promise at reset, from the layout at hand"
            )
        if self.robust:
            return f"parameters and disturbance stay within their stated ranges, and {noise}"
        return (
            "the plant is exactly the nominal one, with no disturbance (UNSAFE BASELINE: not a "
            f"guarantee for the uncertain plant), and {noise}"
        )

    def bound(self, x: ArrayLike, step: ArrayLike = 0) -> Any:
        """A lower bound on the probability of success from `x` at `step`, under a shield."""
        states, steps, single = self._read(x, step, self.problem.task.horizon)
        values = self.unchecked_bounds(states, steps)
        return float(values[0]) if single else values

    def control(self, x: ArrayLike, step: ArrayLike = 0) -> Floats:
        """The certified input. Where the bound is 0 it is a best effort, with a warning."""
        states, steps, single = self._read(x, step, self.problem.task.horizon - 1)
        if not self.unchecked_bounds(states, steps).all():
            message = "the bound is 0 at this state: the control is a best effort, with no promise"
            warnings.warn(message, GuaranteeWarning, stacklevel=2)
        if not isinstance(self.proof, ValueProof) and "control" not in self._warned:
            self._warned.add("control")
            message = (
                f"under the {self.method} method only Shield.control carries the bound: it "
                "remembers a plan, which Certificate.control must search for anew and may not find"
            )
            warnings.warn(message, GuaranteeWarning, stacklevel=2)
        inputs = self.proof.best_controls(states, steps)
        return inputs[0] if single else inputs

    @cached_property
    def _warned(self) -> set[str]:
        return set()

    def summary(self) -> dict[str, Any]:
        """JSON-ready facts. `start_bound` holds on the whole start box."""
        return copy.deepcopy(self._summary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file, atomically. `shield.load` reads it."""
        storage.write(self, path)

    def recipe(self) -> dict[str, Any]:
        """Arguments of `certify` for the same method, grid and kind of noise evidence."""
        summary, is_single = self._summary, self.method != Maximum.method
        parts = summary.get("solved_parts", [summary])
        return {
            "method": self.method if is_single else "auto",
            "cells": parts[0].get("cells") if is_single and len(parts) == 1 else None,
            "samples": self.samples if self.is_exact else None,
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> Certificate:
        return self

    def __repr__(self) -> str:
        baseline = "" if self.robust else ", UNSAFE BASELINE"
        measured = ", measured model" if self.problem.fit else ""
        return f"Certificate({self.problem.name!r}, method={self.method!r}{measured}{baseline})"

    @cached_property
    def _summary(self) -> dict[str, Any]:
        solved = self.proof.problem  # With a sensor, its start box is wider and its domain smaller.
        share = np.prod(solved.domain.radius / self.problem.domain.radius)
        return {
            "problem": self.problem.name,
            "method": self.method,
            "robust": self.robust,
            "model": "measured" if self.problem.fit else "stated",
            "confidence": self.confidence,
            "samples": self.samples,
            "horizon": self.problem.task.horizon,
            "mean_bound": min(self.proof.mean(), 1.0) * min(float(share), 1.0),
            "start_bound": self.proof.lowest(solved.task.initial),
            **self._endless_facts(solved.task.initial),
            "decision_work": rounded_up(self.proof.decision_work),
            **self.proof.details(),
            **self.notes,
            "assumptions": self.assumptions,
        }

    def _endless_facts(self, start: Box) -> dict[str, Any]:
        task, dt = self.problem.task, self.problem.system.plant.dt
        if not (task.endless and dt):
            return {"endless": True} if task.endless else {}
        stretches = math.ceil(_HOUR / (dt * task.horizon))
        return {
            "endless": True,
            "risk_per_hour": min(stretches * (1 - self.proof.lowest(start)), 1),
        }

    def unchecked_bounds(self, states: Floats, steps: Ints) -> Floats:
        succeeded, failed = self.proof.judge.outcome(states, steps)
        return np.where(succeeded | failed, succeeded, self.proof.values(states, steps))

    def _read(self, x: ArrayLike, step: ArrayLike, last: int) -> tuple[Floats, Ints, bool]:
        states, size = as_floats(x, "the state"), self.problem.system.state_dimension
        # At step 0 it is a first reading, and at later steps the observer's estimate.
        observer = None if np.any(step) else self.proof.observer
        if observer and states.shape[-1:] == observer.offset.shape:
            states = observer.first_estimates(states)
        if states.ndim not in (1, 2) or states.shape[-1] != size:
            raise InputError(
                f"the state has shape {states.shape}, expected ({size},) or (batch, {size})"
            )
        batch, steps = self.problem.system.wrap(np.array(states, ndmin=2)), np.asarray(step)
        if steps.dtype.kind not in "iu" or ((steps < 0) | (steps > last)).any():
            raise InputError(f"step must be a whole number from 0 to {last}, got {step!r}")
        if steps.shape not in ((), (len(batch),)):
            raise InputError(f"step has shape {steps.shape}, expected () or ({len(batch)},)")
        return batch, np.full(len(batch), steps, dtype=np.int64), states.ndim == 1


def load(path: str | os.PathLike[str]) -> Certificate:
    """Read a file that `Certificate.save` wrote. No code in it is run.

    Checksums catch damage, not forgery: `shield.verify.check` re-checks the proof itself.
    """
    return Certificate(**vars(storage.read(path)))


def require_certificate_for(problem: Problem, certificate: Certificate) -> None:
    if not isinstance(certificate, Certificate):
        raise InputError(f"certificate must come from certify or load, got {certificate!r}")
    if what := difference(certificate.problem, problem.as_now()):
        if what == "dynamics" and certificate.problem.system.narrowing:
            what += ". For a narrowed certificate, use certificate.problem, with parameters= pinned"
        raise InputError(
            f"the certificate is for another problem ({certificate.problem.name!r}, not "
            f"{problem.name!r}): they differ in the {what}"
        )


def shown(bound: float, digits: int = 4) -> str:
    """A lower bound as text, rounded down."""
    scale = 10**digits
    units = math.floor(bound * scale)
    # The float nearest to 0.95 lies just below it, and still stands for 0.95.
    units += (units + 1) / scale <= bound
    units -= units / scale > bound
    return f"{units / scale:.{digits}f}"
