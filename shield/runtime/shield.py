"""The shield: a filter on inputs under which any agent keeps the promise."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from safe_envs.support.errors import InputError, as_floats, as_probability
from shield.certification.certificate import Certificate, shown
from shield.core.alerts import GuaranteeWarning
from shield.core.noise_source import samples_for, unseen_loss
from shield.runtime.ledger import BAD_INPUT, BAD_STATE, Ledger, thresholds
from shield.runtime.monitor import Monitor
from shield.runtime.search import Search

FALSE_ALARM_RATE = 1e-6
_NO_EPISODE = "the shield has no episode: call reset(x0), for all rows, first"


class Decision(NamedTuple):
    """The input to apply, and whether it differs from the one proposed."""

    input: Floats
    intervened: Any


class Shield:
    """Keeps the probability of success at or above a promise, whatever inputs are proposed.

    An episode starts with the slack `b = max(0, V_0(x0) - probability)`. An input is allowed if
    `Q_k(x, u) >= V_k(x) - b / (K - k)`, and then `b` changes by `Q_k(x, u) - V_k(x)`.

    States and inputs are physical: one vector, or a batch with one episode to a row.

    Args:
        certificate: From `certify` or `load`.
        probability: The promise, wherever the start is certified that high.
        false_alarm_rate: How often, at most, the monitor may doubt a plant that fits the model,
            for each horizon's worth of steps. None turns the monitor off.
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
        self._rate = false_alarm_rate
        self._task, self._inputs = certificate.problem.task, certificate.problem.system.inputs
        self._is_box, self._search = isinstance(self._inputs, Box), Search(self._inputs)
        self._shape: tuple[int, ...] | None = None
        self._warned: set[str] = set()
        if not certificate.robust:
            self._warn("baseline", f"this shield assumes that {certificate.assumptions}")

    def reset(self, x0: ArrayLike, mask: ArrayLike | None = None) -> Any:
        """Start episodes at `x0`, or only the rows in `mask`, and return the promise.

        It is `probability`, or the start's bound where that is lower; the first time, that is
        also a warning.
        """
        if mask is None:
            self._prepare_for(as_floats(x0, "the state").shape)
        book = self._load(x0, mask)
        rows = book.mask.nonzero()[0]
        starts = book.x.take(rows, axis=0)
        if not np.isfinite(starts).all():
            raise InputError("the state is NaN or infinite")
        succeeded, failed = self._task.outcome(starts, 0)
        values = self.certificate.proof.values(starts, np.zeros(len(rows), dtype=np.int64))
        decided = succeeded | failed
        values = np.where(decided, succeeded, values)
        promise = np.minimum(values, self.probability)
        book.promise[rows], book.slack[rows] = promise, values - promise
        book.steps[rows], book.ended[rows] = 0, decided
        book.waiting[rows] = book.alarm[rows] = False
        if "short" not in self._warned and (promise < self.probability).any():
            self._warn(
                "short",
                f"a start is certified at only {shown(promise.min())}, so that is the promise in "
                f"place of {self.probability:g}{self._sample_hint()}",
            )
        return self.promise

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
        certified control. Rows whose task has ended, or that are not in `mask`, get any
        admissible input, and their clock and slack do not move.
        """
        proof, book = self.certificate.proof, self._load(x, mask)
        _write(book.u, u, self._input_shape, "the input")
        found = book.take()
        if found or not self._is_box:
            self._make_admissible(found)
        if book.is_unwatched:
            self._watch(mask)
        book.is_unwatched = True
        book.values[...] = proof.values(book.states, book.steps)
        if book.price():
            decided = book.open & np.logical_or(*self._task.outcome(book.states, book.steps))
            book.ended |= decided
            book.open &= ~decided
        book.q[...] = proof.q_values(book.states, book.steps, book.inputs, book.enough)
        if book.settle():
            book.changed |= book.open
            self._search.replace(proof, book)
            if book.settle():
                raise InputError("the certificate does not allow its own control: run verify on it")
        if self._is_single:
            return Decision(book.inputs.flatten(), book.changed.item())
        return Decision(book.inputs[:, 0].copy(), book.changed.copy())

    def _make_admissible(self, found: int) -> None:
        book = self._book
        if found & BAD_STATE:
            raise InputError("the state is NaN or infinite")
        if not self._is_box:
            outside = ~self._inputs.contains(book.inputs[:, 0])
            book.inputs[outside] = self._inputs.nearest(book.inputs[outside])
            book.changed |= outside & book.mask
        if found & BAD_INPUT:
            rows = ~np.isfinite(book.u).all(axis=1)
            book.inputs[rows, 0] = self.certificate.unchecked_controls(
                book.states[rows], book.steps[rows]
            )

    def margins(self, x: ArrayLike, inputs: ArrayLike) -> Floats:
        """How far each input's Q is above the least that `filter` would accept now.

        `inputs` has shape (count, m), or (batch, count, m) for a batch. An input is allowed if its
        margin is not negative; an inadmissible one has margin -inf. Nothing moves.
        """
        book, given, size = self._load(x, None), as_floats(inputs, "inputs"), self._inputs.dimension
        states, steps = book.x, book.steps
        if given.ndim < 2 or given.shape[-1] != size or given.shape[:-2] not in ((), steps.shape):
            raise InputError(
                f"inputs has shape {given.shape}, expected (count, {size}) or "
                f"({len(states)}, count, {size})"
            )
        if not np.isfinite(states[~book.ended]).all():
            raise InputError("the state is NaN or infinite")
        states = np.where(book.ended[:, None], 0.0, states)
        live = ~(book.ended | np.logical_or(*self._task.outcome(states, steps)))
        candidates = np.array(np.broadcast_to(given, (len(states), *given.shape[-2:])), order="C")
        admissible = self._inputs.contains(candidates)
        candidates[~admissible] = self._inputs.centre
        proof, enough = self.certificate.proof, np.empty(len(states))
        values = proof.values(states, steps)
        thresholds(values, book.slack, steps, self._task.horizon, live, enough)
        q = proof.q_values(states, steps, candidates)
        margins = np.where(admissible, q - enough[:, None], -np.inf)
        return margins[0] if self._is_single else margins

    def observe(self, x: ArrayLike, mask: ArrayLike | None = None) -> None:
        """Show the monitor where the last input led. `filter` does this too, a step later."""
        self._load(x, mask)
        self._watch(mask)

    @property
    def promise(self) -> Any:
        """The probability of success that is promised, under the certificate's assumptions."""
        return self._each("promise")

    @property
    def slack(self) -> Any:
        """The probability that the agent may still gamble with."""
        return self._each("slack")

    @property
    def step(self) -> Any:
        """The step that the next `filter` decides; it stops at the last one."""
        return self._each("steps")

    @property
    def alarm(self) -> Any:
        """Whether this episode's transitions have contradicted the model, voiding the promise."""
        return self._each("alarm")

    def _each(self, name: str) -> Any:
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        array = getattr(self._book, name)
        return array.item() if self._is_single else array.copy()

    def _watch(self, mask: ArrayLike | None) -> None:
        self._book.is_unwatched &= mask is not None
        if self._monitor and self._monitor.update():
            self._warn(
                "alarm",
                "the plant's transitions do not fit the certified model and noise, so the promise "
                f"does not hold (false alarms: at most {self._rate:g} in {self._task.horizon} "
                "steps)",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, GuaranteeWarning, stacklevel=3)

    def _prepare_for(self, shape: tuple[int, ...]) -> None:
        size, inputs = self._task.safe.dimension, self._inputs.dimension
        if len(shape) not in (1, 2) or shape[-1] != size:
            raise InputError(f"the state has shape {shape}, expected ({size},) or (batch, {size})")
        if shape == self._shape:
            return
        self._shape, self._input_shape = shape, (*shape[:-1], inputs)
        self._is_single = len(shape) == 1
        self._book = Ledger(self.certificate.problem, 1 if self._is_single else shape[0])
        model, tails = self.certificate.proof.problem, self.certificate.noise_quantiles
        self._monitor = (
            None if self._rate is None else Monitor(model, tails, self._rate, self._book)
        )

    def _forget(self) -> None:
        """Drop the monitor's evidence, so that a seed alone decides what happens next."""
        if self._shape is not None and self._monitor:
            self._monitor.forget()

    def _load(self, x: ArrayLike, mask: ArrayLike | None) -> Ledger:
        """The ledger, with these states and this mask written to it."""
        if self._shape is None:
            raise InputError(_NO_EPISODE)
        book = self._book
        _write(book.x, x, self._shape, "the state")
        if mask is not None:
            chosen = np.array(mask, ndmin=1)
            if chosen.dtype != np.bool_ or chosen.shape != book.mask.shape:
                raise InputError(f"mask must hold {len(book.mask)} booleans")
            book.mask[...] = chosen
        elif book.is_masked:
            book.mask[...] = True
        book.is_masked = mask is not None
        return book


def _write(rows: Floats, value: ArrayLike, shape: tuple[int, ...], field: str) -> None:
    """The last axis may be left out where it has one entry."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{field} must be an array of numbers, got {value!r}") from None
    if array.shape == shape:
        rows[...] = array
    elif (*array.shape, 1) == shape:
        rows[:, 0] = array
    else:
        raise InputError(f"{field} has shape {array.shape}, expected {shape}")
