"""The shield: a filter on inputs under which any agent keeps the promise."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_floats
from shield.certification.certificate import shown
from shield.core.batch import BAD_INPUT, BAD_STATE, Batch
from shield.core.noise_source import samples_for, unseen_loss
from shield.runtime.explanation import Explanation, by_rollouts, of_inadmissible
from shield.runtime.hazards import HARMED, JUMPED
from shield.runtime.state import (
    FALSE_ALARM_RATE,
    GUARDING,
    SUCCEEDED,
    UNPROVEN,
    ShieldState,
    write_rows,
)

__all__ = ["FALSE_ALARM_RATE", "Decision", "Shield"]

_BAD_STATE = "the state is NaN or infinite"
_THOROUGH_RESETS = 64  # One reset of this many looks for a change in rare noise too.
_DOES_ITS_BEST = "From here on the shield does its best, with no promise"


class Decision(NamedTuple):
    """The input to apply, and whether it differs from the one proposed."""

    input: Floats
    intervened: Any


class Shield(ShieldState):
    """Keeps the probability of success at or above a promise, whatever inputs are proposed.

    States and inputs are physical: one vector, or a batch with one episode to a row. Where the
    problem has a sensor, pass its readings as the states.

    Where the task has hazards, `hazards` takes their centres now: a row for each, or such a layout
    for each episode. `reset` needs them. Later calls use the last that `reset`, `observe` or
    `filter` was given, unless the hazards may have moved since.

    Past the horizon, after a failure or an alarm, or where the bound is 0, nothing is proven. The
    shield then still protects the plant as well as it can, sets `status`, and warns once.

    Args:
        certificate: From `certify` or `load`.
        probability: The promise, wherever the start is certified that high.
        false_alarm_rate: How often, at most, the monitor may doubt a plant that fits the model,
            for each horizon's worth of steps. An endless task lowers it to far below the promise's
            risk. None turns the monitor off.
    """

    def reset(
        self, x0: ArrayLike, mask: ArrayLike | None = None, *, hazards: ArrayLike | None = None
    ) -> Any:
        """Start episodes at `x0`, or only the rows in `mask`, and return the promise.

        It is `probability`, or the start's bound where that is lower; the first time, that is
        also a warning.
        """
        if hazards is None and self._task.hazards:
            raise InputError("the task has hazards, so reset needs hazards=, their centres")
        if mask is None:
            self._prepare_for(as_floats(x0, "the state").shape)
        self._check_sampler()
        batch = self._load(x0, mask, hazards)
        if self._estimator:
            self._estimator.start(batch.mask)
        if self._is_machine:
            self._first_readings[batch.mask] = self._readings[batch.mask]
            self._is_fresh |= batch.mask
        if self._hazards:
            self._hazards.start()
        is_alone = self._is_single and mask is None and not self._hazards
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
        if self._hazards:
            failed = failed | self._hazards.seen.harmed[rows]
            succeeded = succeeded & ~failed
        bounds, undecided = succeeded.astype(np.float64), ~(succeeded | failed)
        batch.states[rows], batch.steps[rows] = starts, 0
        batch.unwatched[rows] = self._alarm[rows] = self._is_over[rows] = False
        bounds[undecided] = self.guard.start(rows[undecided], self.probability)
        self._promise[rows] = self._first_promise[rows] = np.minimum(bounds, self.probability)
        self.guard.set_slack(rows[~undecided], bounds[~undecided], self.probability)
        batch.ended[rows] = succeeded | (bounds == 0)
        self._status[rows] = SUCCEEDED * succeeded + UNPROVEN * (bounds == 0)
        return float(min(bounds.min(initial=1.0), self.probability))

    def _start_one(self, batch: Batch) -> float:
        """`_start_rows` for one finite state, with no rows to sort out if it is undecided."""
        if any(self._judge.outcome_of_one(batch.x[0].tolist(), 0)):
            return self._start_rows(batch)
        batch.states[...], batch.steps[0] = batch.x, 0
        batch.unwatched[0] = self._alarm[0] = self._is_over[0] = False
        start: float = self.guard.start(np.zeros(1, dtype=np.int64), self.probability).item()
        self._promise[0] = self._first_promise[0] = promise = min(start, self.probability)
        batch.ended[0], self._status[0] = not start, GUARDING if start else UNPROVEN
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

    def filter(
        self,
        x: ArrayLike,
        u: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        hazards: ArrayLike | None = None,
    ) -> Decision:
        """Decide one step. The returned input must then be applied.

        A refused input is replaced by an allowed one near it, and a NaN or infinite one by the
        certified control. Rows that are not in `mask` get any admissible input, and their clock
        and slack do not move.
        """
        batch = self._load(x, mask, hazards)
        write_rows(batch.u, u, self._input_shape, "the input")
        if self._is_machine and np.count_nonzero(self._is_fresh):
            self._start_again(x, mask)
        if self._hazards and (news := self._hazards.inspect_and_step()):
            self._note_hazards(news)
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
        """Sensors and hazards may be read again after the reset, whose plan then proves nothing."""
        first = self._is_fresh & self._batch.mask
        moved = (self._readings != self._first_readings).any(axis=1)
        hazards = None
        if self._hazards:
            hazards = self._batch.hazards[0 if self._is_single else slice(None)].copy()
            moved |= self._hazards.has_changed()
        if (moved := first & moved).any():
            self.reset(x, moved, hazards=hazards)
            self._load(x, mask, hazards)
        self._is_fresh &= ~first

    def _note_hazards(self, news: int) -> None:
        assert self._hazards
        if news & HARMED:
            harmed = self._hazards.seen.harmed & self._batch.mask
            self._status[harmed], self._batch.ended[harmed] = UNPROVEN, True
        if news & JUMPED:
            self._raise_alarm(
                "hazards",
                "a hazard has appeared, or has moved further in a step than its stated speed, so "
                "the promise does not hold",
            )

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
            self.guard, batch.states[rows], steps, proposals, has_succeeded, batch.hazards[rows]
        )

    def _has_succeeded(self) -> Bools:
        return np.asarray(self._status == SUCCEEDED)

    def _why_unproven(self, row: int) -> str:
        if self._is_over[row]:
            advice = "" if self._task.goal else " (for a plant that runs on, use endless=True)"
            return f"the certificate covers {self._task.horizon} steps, and they are over{advice}"
        if self._status[row] == SUCCEEDED:
            return "the goal is reached, and the certificate covers no later step"
        return "the state has left all that is certified"

    def _settle(self, rows: Bools) -> None:
        """Update the status of `rows` from their states, and end those whose task is decided."""
        batch, status = self._batch, self._status
        succeeded, failed = self._judge.outcome(batch.x, batch.steps + self._is_over)
        ends = rows & (status == GUARDING) & (succeeded | failed | batch.ended)
        if ends.any():
            status[ends], batch.ended[ends] = np.where(succeeded, SUCCEEDED, UNPROVEN)[ends], True
        if (won := rows & ~ends & (status == SUCCEEDED)).any():
            status[won & self._judge.outcome(batch.x, -1)[1]] = UNPROVEN

    def _resume(self, rows: Bools) -> Bools:
        """Promise again, in an endless task, where a plan passes. It rests on later noise alone."""
        batch, proof = self._batch, self.certificate.proof
        resumed = rows & ~self._alarm & ~self._judge.outcome(batch.states, 0)[1]
        if self._hazards:
            resumed &= ~self._hazards.seen.harmed
        # An observer's error is bounded only from the reset on, and for as long as all went well.
        if proof.observer or not resumed.any():
            return np.zeros_like(rows)
        bounds = np.zeros(len(rows))
        bounds[resumed] = self.guard.start(resumed.nonzero()[0], self.probability)
        wanted = min(self.probability, proof.lowest(self._task.initial))
        resumed &= (bounds > 0) & (bounds >= wanted)
        self._promise[resumed] = np.minimum(bounds[resumed], self.probability)
        self._status[resumed], batch.ended[resumed] = GUARDING, False
        return resumed

    def control(
        self, x: ArrayLike, mask: ArrayLike | None = None, *, hazards: ArrayLike | None = None
    ) -> Floats:
        """Decide one step with no agent, and return the certified input. It must be applied."""
        self._load(x, mask, hazards)
        return self.filter(x, np.full(self._input_shape, np.nan), mask, hazards=hazards).input

    def certified_input(
        self, x: ArrayLike, mask: ArrayLike | None = None, *, hazards: ArrayLike | None = None
    ) -> Floats:
        """What `control` would return. Nothing moves."""
        live, batch = self._look_at(x, mask, hazards), self._batch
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

    def margins(
        self,
        x: ArrayLike,
        inputs: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        hazards: ArrayLike | None = None,
    ) -> Floats:
        """How comfortably `filter` would accept each input now.

        `inputs` has shape (count, m), or (batch, count, m) for a batch. An input is allowed if its
        margin is not negative; an inadmissible one has margin -inf. Where nothing is proven, a
        margin is 1 or -1. Rows that are not in `mask` allow all admissible inputs. Nothing moves.
        """
        live, size = self._look_at(x, mask, hazards), self._inputs.dimension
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

    def explain(
        self,
        x: ArrayLike,
        u: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        hazards: ArrayLike | None = None,
    ) -> Any:
        """Whether `filter` would let `u` pass and, if not, which limit is at stake and when.

        It returns an `Explanation` or, for a batch, a list of them. Nothing moves.
        """
        live, batch, problem = (
            self._look_at(x, mask, hazards),
            self._batch,
            self.certificate.problem,
        )
        inputs = np.empty_like(batch.u)
        write_rows(inputs, u, self._input_shape, "the input")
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
            refused = batch.states[unnamed], steps[unnamed], inputs[unnamed], batch.hazards[unnamed]
            named = by_rollouts(problem, self._best_effort.rescue, *refused)
            for row, each in zip(unnamed, named, strict=True):
                found[row] = each
        return found[0] if self._is_single else found

    def observe(
        self, x: ArrayLike, mask: ArrayLike | None = None, *, hazards: ArrayLike | None = None
    ) -> None:
        """Show where the last input led, to the monitor and for `status`. `filter` does this too,
        a step later."""
        batch = self._load(x, mask, hazards)
        self._watch(mask)
        if self._hazards and (news := self._hazards.inspect()):
            self._note_hazards(news)
        is_quiet = self._is_single and not batch.ended.item()
        if not is_quiet or any(self._judge.outcome_of_one(batch.x[0].tolist(), batch.steps.item())):
            self._settle(batch.mask)

    def _watch(self, mask: ArrayLike | None) -> None:
        self._is_unwatched &= mask is not None
        if self._monitor and self._monitor.update():
            self._raise_alarm(
                "alarm",
                "the plant's transitions do not fit the certified model and noise, so the promise "
                f"does not hold (false alarms: at most {self._rate:g} in {self._task.horizon} "
                "steps)",
            )

    def _raise_alarm(self, kind: str, reason: str) -> None:
        # The guard goes on, or a false alarm would add to the risk that was promised.
        self._status[self._alarm], self._promise[self._alarm] = UNPROVEN, 0.0
        self._has_alarmed = True
        self.warn_once(kind, f"{reason}. {_DOES_ITS_BEST}", 5)

    def _look_at(self, x: ArrayLike, mask: ArrayLike | None, hazards: ArrayLike | None) -> Bools:
        """Show the guard these states, and say which rows of the mask it would decide."""
        batch = self._load(x, mask, hazards)
        if not np.isfinite(batch.x[batch.mask & ~batch.ended]).all():
            raise InputError(_BAD_STATE)
        batch.states[...] = np.where(np.isfinite(batch.x), batch.x, 0.0)
        is_decided = np.logical_or(*self._judge.outcome(batch.states, batch.steps))
        if hazards_of_task := self._task.hazards:
            is_decided |= hazards_of_task.harms(batch.states, batch.hazards)
        return self.guard.has_bound(batch.mask & ~(batch.ended | is_decided))
