"""The shield: a filter on inputs under which any agent keeps the promise."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.choices import Choices
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_floats, as_probability
from shield.certification.certificate import Certificate, shown
from shield.core.alerts import GuaranteeWarning
from shield.core.batch import BAD_INPUT, BAD_STATE, Batch, admit, advance
from shield.core.compiled import Binding, bind_arguments
from shield.core.noise_source import samples_for, unseen_loss
from shield.runtime.best_effort import BestEffort
from shield.runtime.estimator import Estimator, InnovationMonitor
from shield.runtime.explanation import Explanation, by_rollouts, of_inadmissible
from shield.runtime.monitor import Monitor

FALSE_ALARM_RATE = 1e-6
# An alarm withdraws the promise until a reset, which a plant that runs on may never have.
_ALARMS_SHARE, _LEAST_RISK = 5e-7, 1e-13
_BAD_STATE = "the state is NaN or infinite"
_THOROUGH_RESETS = 64  # One reset of this many looks for a change in rare noise too.
_FLOAT = np.dtype(np.float64)
_NO_EPISODE = "the shield has no episode: call reset(x0), for all rows, first"
_DOES_ITS_BEST = "From here on the shield does its best, with no promise"

_GUARDING, _SUCCEEDED, _UNPROVEN = range(3)
_STATUSES = ("guarding", "succeeded", "unproven")
_STATUS_ARRAY = np.array(_STATUSES)


class Decision(NamedTuple):
    """The input to apply, and whether it differs from the one proposed."""

    input: Floats
    intervened: Any


class Shield(Binding):
    """Keeps the probability of success at or above a promise, whatever inputs are proposed.

    States and inputs are physical: one vector, or a batch with one episode to a row. Where the
    problem has a sensor, pass its readings as the states.

    Past the horizon, after a failure or an alarm, or where the bound is 0, nothing is proven. The
    shield then still protects the plant as well as it can, sets `status`, and warns once.

    Args:
        certificate: From `certify` or `load`.
        probability: The promise, wherever the start is certified that high.
        false_alarm_rate: How often, at most, the monitor may doubt a plant that fits the model,
            for each horizon's worth of steps. An endless task lowers it to far below the promise's
            risk. None turns the monitor off.
    """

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

    def reset(self, x0: ArrayLike, mask: ArrayLike | None = None) -> Any:
        """Start episodes at `x0`, or only the rows in `mask`, and return the promise.

        It is `probability`, or the start's bound where that is lower; the first time, that is
        also a warning.
        """
        if mask is None:
            self._prepare_for(as_floats(x0, "the state").shape)
        self._check_sampler()
        batch = self._load(x0, mask)
        if self._estimator:
            self._estimator.start(batch.mask)
        if self._is_machine:
            self._first_readings[batch.mask] = self._readings[batch.mask]
            self._is_fresh |= batch.mask
        is_alone = self._is_single and mask is None
        lowest = self._start_one(batch) if is_alone else self._start_rows(batch)
        if "short" not in self._warned and lowest < self.probability:
            self.warn_once(
                "short",
                f"a start is certified at only {shown(lowest)}, so that is the promise in "
                f"place of {self.probability:g}{self._sample_hint()}"
                + ("" if lowest else f". {_DOES_ITS_BEST}"),
            )
        return self.promise

    def _start_rows(self, batch: Batch) -> float:
        """Returns the lowest promise."""
        rows = batch.mask.nonzero()[0]
        starts = batch.x.take(rows, axis=0)
        if not np.isfinite(starts).all():
            raise InputError(_BAD_STATE)
        succeeded, failed = self._judge.outcome(np.asfortranarray(starts), 0)
        bounds, undecided = succeeded.astype(np.float64), ~(succeeded | failed)
        batch.states[rows], batch.steps[rows] = starts, 0
        batch.unwatched[rows] = self._alarm[rows] = self._is_over[rows] = False
        bounds[undecided] = self.guard.start(rows[undecided], self.probability)
        self._promise[rows] = self._first_promise[rows] = np.minimum(bounds, self.probability)
        self.guard.set_slack(rows[~undecided], bounds[~undecided], self.probability)
        batch.ended[rows] = succeeded | (bounds == 0)
        self._status[rows] = _SUCCEEDED * succeeded + _UNPROVEN * (bounds == 0)
        return float(min(bounds.min(initial=1.0), self.probability))

    def _start_one(self, batch: Batch) -> float:
        """`_start_rows` for one finite state, with no rows to sort out if it is undecided."""
        if any(self._judge.outcome_of_one(batch.x[0].tolist(), 0)):
            return self._start_rows(batch)
        batch.states[...], batch.steps[0] = batch.x, 0
        batch.unwatched[0] = self._alarm[0] = self._is_over[0] = False
        start: float = self.guard.start(np.zeros(1, dtype=np.int64), self.probability).item()
        self._promise[0] = self._first_promise[0] = promise = min(start, self.probability)
        batch.ended[0], self._status[0] = not start, _GUARDING if start else _UNPROVEN
        return promise

    def _check_sampler(self) -> None:
        """A function may read settings that change. The monitor misses a slight change."""
        noise = self.certificate.problem.noise
        if not self.is_doubted:
            self.is_doubted = noise.has_changed(thoroughly=self._resets % _THOROUGH_RESETS == 0)
            self._resets += 1
            if self.is_doubted:
                self.warn_once(
                    "sampler",
                    "the sampler draws other noise than when it was certified, so the promise "
                    "does not hold: certify again",
                )

    def _sample_hint(self) -> str:
        problem, count = self.certificate.problem, self.certificate.samples
        risk = 1 - self.certificate.confidence
        if isinstance(count, str) or unseen_loss(problem, count, risk) <= 1 - self.probability:
            return ""
        needed = samples_for(problem, self.probability, risk)
        return f" ({count:,} noise samples are too few: it takes about {needed:,} or more)"

    def filter(self, x: ArrayLike, u: ArrayLike, mask: ArrayLike | None = None) -> Decision:
        """Decide one step. The returned input must then be applied.

        A refused input is replaced by an allowed one near it, and a NaN or infinite one by the
        certified control. Rows that are not in `mask` get any admissible input, and their clock
        and slack do not move.
        """
        batch = self._load(x, mask)
        _write(batch.u, u, self._input_shape, "the input")
        if self._is_machine and self._is_fresh.any():
            self._start_again(x, mask)
        found = self._admit()
        if found or not self._is_box:
            self._make_admissible(found)
        if self._is_unwatched:
            self._watch(mask)
        self._is_unwatched = True
        if self._has_alarmed:
            self._has_alarmed = bool(self._alarm.any())
            self.guard.look_again(self._alarm & batch.pending)
        self.guard.commit()
        if self._advance():
            self._do_best()
        if self._estimator:
            self._estimator.note_step()
        if self._is_single:
            return Decision(batch.inputs[0].copy(), batch.changed.item())
        return Decision(batch.inputs.copy(), batch.changed.copy())

    def _start_again(self, x: ArrayLike, mask: ArrayLike | None) -> None:
        """A machine may read its sensors again after the reset, whose plan then proves nothing."""
        first = self._is_fresh & self._batch.mask
        if (moved := first & (self._readings != self._first_readings).any(axis=1)).any():
            self.reset(x, moved)
            self._load(x, mask)
        self._is_fresh &= ~first

    def _do_best(self) -> None:
        """Decide the rows that the guard has left alone."""
        batch = self._batch
        rows = batch.mask & ~batch.pending
        self._settle(rows)
        batch.pending[...] = rows
        if self._task.endless:
            batch.pending[...] = resumed = self._resume(rows)
            self.guard.commit()
            batch.pending[...], rows = rows, rows & ~resumed
        if rows.any():
            inputs = self._best_inputs(rows, batch.inputs[rows])
            batch.changed[rows] |= (inputs != batch.inputs[rows]).any(axis=1)
            batch.inputs[rows], self._promise[rows] = inputs, 0.0
        self._advance()
        # An alarm, and a start with no bound, have had their warnings.
        if (news := rows & ~self._alarm & (self._first_promise > 0)).any():
            reason = self._why_unproven(int(news.argmax()))
            self.warn_once("unproven", f"{reason}. {_DOES_ITS_BEST}", 4)

    def _best_inputs(self, rows: Bools, proposals: Floats) -> Floats:
        batch, has_succeeded = self._batch, self._has_succeeded()[rows]
        steps = np.where(self._is_over, 0, batch.steps)[rows]
        return self._best_effort.inputs(
            self.guard, batch.states[rows], steps, proposals, has_succeeded
        )

    def _has_succeeded(self) -> Bools:
        return np.asarray(self._status == _SUCCEEDED)

    def _why_unproven(self, row: int) -> str:
        if self._is_over[row]:
            advice = "" if self._task.goal else " (for a plant that runs on, use endless=True)"
            return f"the certificate covers {self._task.horizon} steps, and they are over{advice}"
        if self._status[row] == _SUCCEEDED:
            return "the goal is reached, and the certificate covers no later step"
        return "the state has left all that is certified"

    def _settle(self, rows: Bools) -> None:
        """Update the status of `rows` from their states, and end those whose task is decided."""
        batch, status = self._batch, self._status
        succeeded, failed = self._judge.outcome(batch.x, batch.steps + self._is_over)
        ends = rows & (status == _GUARDING) & (succeeded | failed | batch.ended)
        if ends.any():
            status[ends], batch.ended[ends] = np.where(succeeded, _SUCCEEDED, _UNPROVEN)[ends], True
        if (won := rows & ~ends & (status == _SUCCEEDED)).any():
            status[won & self._judge.outcome(batch.x, -1)[1]] = _UNPROVEN

    def _resume(self, rows: Bools) -> Bools:
        """Promise again, in an endless task, where a plan passes. It rests on later noise alone."""
        batch, proof = self._batch, self.certificate.proof
        resumed = rows & ~self._alarm & ~self._judge.outcome(batch.states, 0)[1]
        # An observer's error is bounded only from the reset on, and for as long as all went well.
        if proof.observer or not resumed.any():
            return np.zeros_like(rows)
        bounds = np.zeros(len(rows))
        bounds[resumed] = self.guard.start(resumed.nonzero()[0], self.probability)
        wanted = min(self.probability, proof.lowest(self._task.initial))
        resumed &= (bounds > 0) & (bounds >= wanted)
        self._promise[resumed] = np.minimum(bounds[resumed], self.probability)
        self._status[resumed], batch.ended[resumed] = _GUARDING, False
        return resumed

    def control(self, x: ArrayLike, mask: ArrayLike | None = None) -> Floats:
        """Decide one step with no agent, and return the certified input. It must be applied."""
        self._load(x, mask)
        return self.filter(x, np.full(self._input_shape, np.nan), mask).input

    def certified_input(self, x: ArrayLike, mask: ArrayLike | None = None) -> Floats:
        """What `control` would return. Nothing moves."""
        live, batch = self._look_at(x, mask), self._batch
        inputs = np.tile(self._inputs.nearest(self._inputs.centre), (len(live), 1))
        inputs[batch.mask] = self.guard.fallback(batch.mask)
        if (lapsed := batch.mask & ~live).any():
            inputs[lapsed] = self._best_inputs(lapsed, inputs[lapsed])
        return inputs[0] if self._is_single else inputs

    def _make_admissible(self, found: int) -> None:
        batch = self._batch
        if found & BAD_STATE:
            raise InputError(_BAD_STATE)
        is_choice = self._is_single and tuple(batch.inputs[0].tolist()) in self._choices
        if not (self._is_box or is_choice):
            outside = ~self._inputs.contains(batch.inputs)
            batch.inputs[outside] = self._inputs.nearest(batch.inputs[outside])
            batch.changed[outside & batch.mask] = True
        if found & BAD_INPUT:
            rows = np.asarray(~np.isfinite(batch.u).all(axis=1))
            batch.inputs[rows] = self.guard.fallback(rows)

    def margins(self, x: ArrayLike, inputs: ArrayLike, mask: ArrayLike | None = None) -> Floats:
        """How comfortably `filter` would accept each input now.

        `inputs` has shape (count, m), or (batch, count, m) for a batch. An input is allowed if its
        margin is not negative; an inadmissible one has margin -inf. Where nothing is proven, a
        margin is 1 or -1. Rows that are not in `mask` allow all admissible inputs. Nothing moves.
        """
        live, size = self._look_at(x, mask), self._inputs.dimension
        given = as_floats(inputs, "inputs")
        if given.ndim < 2 or given.shape[-1] != size or given.shape[:-2] not in ((), live.shape):
            raise InputError(
                f"inputs has shape {given.shape}, expected (count, {size}) or "
                f"({len(live)}, count, {size})"
            )
        candidates = np.array(np.broadcast_to(given, (len(live), *given.shape[-2:])), order="C")
        margins = self._margins(live, candidates)
        return margins[0] if self._is_single else margins

    def _margins(self, live: Bools, candidates: Floats) -> Floats:
        admissible = self._inputs.contains(candidates) & np.isfinite(candidates).all(axis=2)
        candidates[~admissible] = self._inputs.nearest(self._inputs.centre)
        margins = self.guard.margins(live, candidates)
        if (lapsed := self._batch.mask & ~live).any():
            for column, own in enumerate(candidates[lapsed].transpose(1, 0, 2)):
                passes = (self._best_inputs(lapsed, own.copy()) == own).all(axis=1)
                margins[lapsed, column] = np.where(passes, 1.0, -1.0)
        return np.where(admissible, margins, -np.inf)

    def explain(self, x: ArrayLike, u: ArrayLike, mask: ArrayLike | None = None) -> Any:
        """Whether `filter` would let `u` pass and, if not, which limit is at stake and when.

        It returns an `Explanation` or, for a batch, a list of them. Nothing moves.
        """
        live, batch, problem = self._look_at(x, mask), self._batch, self.certificate.problem
        inputs = np.empty_like(batch.u)
        _write(inputs, u, self._input_shape, "the input")
        margins = self._margins(live, inputs[:, None].copy())[:, 0]
        found, unnamed = [Explanation(True)] * len(live), []
        for row in np.flatnonzero(batch.mask & (margins < 0)).tolist():
            if margins[row] == -np.inf:
                found[row] = of_inadmissible(problem, inputs[row])
            elif live[row] and (broken := self.guard.broken_limit(row, inputs[row])):
                found[row] = Explanation(False, *broken)
            else:
                unnamed.append(row)
        if unnamed:
            steps = np.where(self._is_over | self._has_succeeded(), -1, batch.steps)
            refused = batch.states[unnamed], steps[unnamed], inputs[unnamed]
            named = by_rollouts(problem, self._best_effort.rescue, *refused)
            for row, each in zip(unnamed, named, strict=True):
                found[row] = each
        return found[0] if self._is_single else found

    def observe(self, x: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Show where the last input led, to the monitor and for `status`. `filter` does this too,
        a step later."""
        batch = self._load(x, mask)
        self._watch(mask)
        is_quiet = self._is_single and not batch.ended.item()
        if not is_quiet or any(self._judge.outcome_of_one(batch.x[0].tolist(), batch.steps.item())):
            self._settle(batch.mask)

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

    def _watch(self, mask: ArrayLike | None) -> None:
        self._is_unwatched &= mask is not None
        if self._monitor and self._monitor.update():
            # The guard goes on, or a false alarm would add to the risk that was promised.
            self._status[self._alarm], self._promise[self._alarm] = _UNPROVEN, 0.0
            self._has_alarmed = True
            self.warn_once(
                "alarm",
                "the plant's transitions do not fit the certified model and noise, so the promise "
                f"does not hold (false alarms: at most {self._rate:g} in {self._task.horizon} "
                f"steps). {_DOES_ITS_BEST}",
                4,
            )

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
        self._is_machine = self._task.endless or self._estimator is not None
        self._readings = self._estimator.state.readings if self._estimator else batch.x
        self._first_readings, self._is_fresh = np.zeros((count, size)), np.zeros(count, np.bool_)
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

    def _load(self, x: ArrayLike, mask: ArrayLike | None) -> Batch:
        """The batch, with these states and this mask written to it."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        batch = self._batch
        if self._estimator:
            _write(self._estimator.state.readings, x, self._shape, "the reading")
            self._estimator.update()
        else:
            _write(batch.x, x, self._shape, "the state")
            if self._system.periods:
                batch.x[...] = self._system.wrap(batch.x)
        if mask is not None:
            chosen = np.array(mask, ndmin=1)
            if chosen.dtype != np.bool_ or chosen.shape != batch.mask.shape:
                raise InputError(f"mask must hold {len(batch.mask)} booleans")
            batch.mask[...] = chosen
        else:
            batch.mask.fill(True)
        return batch

    def _look_at(self, x: ArrayLike, mask: ArrayLike | None) -> Bools:
        """Show the guard these states, and say which rows of the mask it would decide."""
        batch = self._load(x, mask)
        if not np.isfinite(batch.x[batch.mask & ~batch.ended]).all():
            raise InputError(_BAD_STATE)
        batch.states[...] = np.where(np.isfinite(batch.x), batch.x, 0.0)
        is_decided = np.logical_or(*self._judge.outcome(batch.states, batch.steps))
        return self.guard.has_bound(batch.mask & ~(batch.ended | is_decided))


def _write(rows: Floats, value: ArrayLike, shape: tuple[int, ...], field: str) -> None:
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
