"""What a shield remembers of its episodes, and how a caller's arrays get there."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.choices import Choices
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_probability
from shield.certification.certificate import Certificate
from shield.core.alerts import GuaranteeWarning
from shield.core.batch import Batch, admit, advance
from shield.core.compiled import Binding, bind_arguments
from shield.runtime.best_effort import BestEffort
from shield.runtime.estimator import Estimator, InnovationMonitor
from shield.runtime.hazards import HazardWatch
from shield.runtime.monitor import Monitor

FALSE_ALARM_RATE = 1e-6
# An alarm withdraws the promise until a reset, which a plant that runs on may never have.
_ALARMS_SHARE, _LEAST_RISK = 5e-7, 1e-13
_FLOAT = np.dtype(np.float64)
_NO_EPISODE = "the shield has no episode: call reset(x0), for all rows, first"

GUARDING, SUCCEEDED, UNPROVEN = range(3)
_STATUSES = ("guarding", "succeeded", "unproven")
_STATUS_ARRAY = np.array(_STATUSES)


class ShieldState(Binding):
    """The base of `Shield`, which documents the arguments."""

    def __init__(
        self,
        certificate: Certificate,
        probability: float = 0.95,
        *,
        false_alarm_rate: float | None = FALSE_ALARM_RATE,
    ) -> None:
        if not isinstance(certificate, Certificate):
            raise InputError(f"a shield takes a certificate, got {type(certificate).__name__}")
        self.certificate = certificate
        self.probability = as_probability(probability, "probability")
        if false_alarm_rate is not None:
            as_probability(false_alarm_rate, "false_alarm_rate", closed=False)
        if false_alarm_rate is not None and certificate.problem.task.endless:
            risk = max(1 - self.probability, _LEAST_RISK)
            false_alarm_rate = min(false_alarm_rate, _ALARMS_SHARE * risk)
        self._rate = false_alarm_rate
        self._task, self._inputs = certificate.proof.problem.task, certificate.problem.system.inputs
        self._system, self._judge = certificate.problem.system, certificate.proof.judge
        self._best_effort = BestEffort(certificate, self.probability)
        self._is_box = isinstance(self._inputs, Box)
        points = self._inputs.points.tolist() if isinstance(self._inputs, Choices) else []
        self._choices = set(map(tuple, points))
        self._shape: tuple[int, ...] | None = None
        self._is_unwatched = False  # Whether the monitor may have a transition still to see.
        self._has_alarmed = False
        self._warned: set[str] = set()
        self.is_doubted = bool(certificate.doubts)  # Whether the noise seems not to be as assumed.
        self._resets = 0
        if not certificate.robust or self.is_doubted:
            self.warn_once("baseline", f"this shield assumes that {certificate.assumptions}")

    @property
    def status(self) -> Any:
        """ "guarding" while the promise stands; "succeeded" once the task is won, and for as long
        as the plant then stays safe; else "unproven". It is as of the last state that was seen."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        return _STATUSES[self._status.item()] if self._is_single else _STATUS_ARRAY[self._status]

    @property
    def estimate(self) -> Floats:
        """The state as the shield last saw it: from its observer, if the certificate has one."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        return self._batch.x[0].copy() if self._is_single else self._batch.x.copy()

    @property
    def first_promise(self) -> Any:
        """What `reset` returned."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        return self._first_promise.item() if self._is_single else self._first_promise.copy()

    @property
    def promise(self) -> Any:
        """The probability of success that is promised, under the certificate's assumptions.

        It is 0 once a step has been decided with nothing proven.
        """
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        return self._promise.item() if self._is_single else self._promise.copy()

    @property
    def slack(self) -> Any:
        """The probability that the agent may still gamble with."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        return self.guard.slack.item() if self._is_single else self.guard.slack.copy()

    @property
    def step(self) -> Any:
        """The step that the next `filter` decides; it stops at the last one."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        return self._batch.steps.item() if self._is_single else self._batch.steps.copy()

    @property
    def alarm(self) -> Any:
        """Whether this episode's transitions have contradicted the model, voiding the promise."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        return self._alarm.item() if self._is_single else self._alarm.copy()

    def warn_once(self, kind: str, message: str, stacklevel: int = 3) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, GuaranteeWarning, stacklevel=stacklevel)

    def _prepare_for(self, shape: tuple[int, ...]) -> None:
        solved, inputs = self.certificate.proof.problem, self._inputs.dimension
        size = solved.reading_domain.dimension
        if len(shape) not in (1, 2) or shape[-1] != size:
            seen = "reading" if solved.needs_observer else "state"
            raise InputError(f"the {seen} has shape {shape}, expected ({size},) or (batch, {size})")
        if shape == self._shape:
            return
        self._shape, self._input_shape = shape, (*shape[:-1], inputs)
        self._is_single = len(shape) == 1
        proof, count = self.certificate.proof, 1 if self._is_single else shape[0]
        self._batch = batch = Batch.of(proof.problem, count)
        self.guard = proof.guard(batch)
        self._promise, self._first_promise = np.zeros((2, count))
        self._alarm, self._is_over = np.zeros((2, count), dtype=np.bool_)
        self._status = np.zeros(count, dtype=np.int64)
        self._estimator = Estimator(proof.observer, batch) if proof.observer else None
        self._is_machine = bool(self._task.endless or self._estimator or self._task.hazards)
        self._readings = self._estimator.state.readings if self._estimator else batch.x
        self._first_readings, self._is_fresh = np.zeros((count, size)), np.zeros(count, np.bool_)
        hazards = self._task.hazards
        self._hazards = hazards and HazardWatch(
            hazards, shape[:-1], batch, self._is_fresh, self._alarm
        )
        self._monitor: Monitor | InnovationMonitor | None = None
        if self._rate is not None and self._estimator:
            self._monitor = InnovationMonitor(self._estimator, self._rate, batch, self._alarm)
        elif self._rate is not None:
            quantiles = self.certificate.noise_quantiles
            self._monitor = Monitor(proof.problem, quantiles, self._rate, batch, self._alarm)
        self._bind()

    def _bind(self) -> None:
        if self._shape is not None:
            box = self._inputs.bounding_box
            self._admit = bind_arguments(admit, self._batch, box.low.copy(), box.high.copy())
            clock = self._task.horizon, not self._task.endless, self._is_over
            self._advance = bind_arguments(advance, self._batch, *clock)

    def forget_evidence(self) -> None:
        """Drop the monitor's evidence, so that a seed alone decides what happens next."""
        if self._shape is not None and self._monitor:
            self._monitor.forget()

    def _load(self, x: ArrayLike, mask: ArrayLike | None, hazards: ArrayLike | None) -> Batch:
        """The batch, with these states, this mask and these centres written to it."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        batch = self._batch
        if self._estimator:
            write_rows(self._estimator.state.readings, x, self._shape, "the reading")
            self._estimator.update()
        else:
            write_rows(batch.x, x, self._shape, "the state")
            if self._system.periods:
                batch.x[...] = self._system.wrap(batch.x)
        if mask is not None:
            chosen = np.array(mask, ndmin=1)
            if chosen.dtype != np.bool_ or chosen.shape != batch.mask.shape:
                raise InputError(f"mask must hold {len(batch.mask)} booleans")
            batch.mask[...] = chosen
        else:
            batch.mask.fill(True)
        if self._hazards:
            self._hazards.load(hazards)
        elif hazards is not None:
            raise InputError("the certificate's task has no hazards: give the Task hazards=")
        return batch


def write_rows(rows: Floats, value: ArrayLike, shape: tuple[int, ...], field: str) -> None:
    """The last axis may be left out where it has one entry."""
    try:
        array = np.asarray(value, _FLOAT)
    except (TypeError, ValueError):
        raise InputError(f"{field} must be an array of numbers, got {value!r}") from None
    if array.shape == shape:
        rows[...] = array
    elif (*array.shape, 1) == shape:
        rows[:, 0] = array
    else:
        raise InputError(f"{field} has shape {array.shape}, expected {shape}")
