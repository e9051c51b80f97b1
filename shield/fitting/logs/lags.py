"""A log's steps with their past, as states that a model can take.

With `p` readings and `q` past inputs, the state is the reading, its last `p - 1` changes and the
last `q` inputs. Changes, unlike past readings, have a small box of their own at rest.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from safe_envs.tables.steps import Steps
from shield.fitting.logs.held_out import HeldOut, folds_of

MOST_LAGS = 8
_MOST_STATES = 24
_PRICE = 0.02  # A lag must lower the logarithm of the held-out squared error by this much.
_SHORTLIST, _NEARLY = 6, 0.25  # How many lags are compared further, and within what cost.
_ROWS_A_TERM, _SWITCHED = 20, 200


class Lags(NamedTuple):
    readings: int
    inputs: int  # Those before the present one.

    @property
    def reach(self) -> int:
        """How many earlier steps a state needs."""
        return max(self.readings - 1, self.inputs)

    def names(self, readings: Sequence[str], inputs: Sequence[str]) -> list[str]:
        changes = [f"{name} change -{k}" for k in range(1, self.readings) for name in readings]
        past = [f"{name} -{k}" for k in range(1, self.inputs + 1) for name in inputs]
        return [*readings, *changes, *past]

    def advanced(
        self, state: Sequence[Any], inputs: Sequence[Any], change: Sequence[Any]
    ) -> list[Any]:
        """The next state, entry by entry, if the reading moves by `change`."""
        size, split = len(change), len(change) * self.readings
        readings = [old + own for old, own in zip(state, change, strict=False)]
        changes = [*change, *state[size:split]][: split - size]
        return [*readings, *changes, *[*inputs, *state[split:]][: len(state) - split]]

    def lasting_signals(self, points: Floats, size: int) -> Floats:
        """What an agent can hold: readings, speeds and inputs. One change alone is mostly noise."""
        readings, changes, inputs = np.split(points, [size, size * self.readings], axis=1)
        speeds = changes.reshape(len(points), -1, size).sum(axis=1) if changes.size else changes
        return np.hstack([readings, speeds, inputs])

    def __str__(self) -> str:
        return f"the last {self.readings} readings and {self.inputs + 1} inputs"


@dataclass(frozen=True, eq=False)
class Series:
    """Steps in unbroken runs.

    Attributes:
        ages: How many steps of its run come before each.
        places: Where each begins in the log.
    """

    readings: Floats
    inputs: Floats
    changes: Floats
    ages: Ints
    places: Ints

    @classmethod
    def of(cls, steps: Steps, every: int) -> Series:
        """One step for each `every` in a row, under their mean input."""
        goes_on, places = steps.goes_on(), np.arange(len(steps.states))
        if steps.rows is not None:  # Rounded readings may agree across a break.
            goes_on &= abs(np.diff(steps.rows)) == 1
        ages = places - np.maximum.accumulate(places * np.append(True, ~goes_on))
        last = np.flatnonzero(ages % every == every - 1)
        if not len(last):
            raise InputError(f"no run of the log has {every:,} steps in a row: lower every")
        first = last - every + 1
        inputs = np.mean([steps.inputs[first + at] for at in range(every)], axis=0)
        readings = steps.states[first]
        return cls(readings, inputs, steps.successors[last] - readings, ages[first] // every, first)

    def points(self, rows: Ints, lags: Lags) -> Floats:
        """Rows `[state; input]`, for steps that are old enough."""
        changes = [self.changes[rows - k] for k in range(1, lags.readings)]
        past = [self.inputs[rows - k] for k in range(1, lags.inputs + 1)]
        return np.hstack([self.readings[rows], *changes, *past, self.inputs[rows]])

    def likely_lags(self, rows: Ints, rng: np.random.Generator) -> list[Lags]:
        """Those that predict held-out steps about as well as any, for their number.

        An agent may switch its inputs at any step, so lags that a smooth log cannot tell apart cost
        the variance that they would then add.
        """
        n, m = self.readings.shape[1], self.inputs.shape[1]
        affordable = len(rows) // (_ROWS_A_TERM * (n + m))
        most = max(min(MOST_LAGS, int(np.median(self.ages[rows])) + 1, affordable), 1)
        rows = rows[self.ages[rows] >= most - 1]
        points = self.points(rows, Lags(most, most - 1))
        points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
        columns = np.column_stack([points, np.ones(len(rows))])
        held_out = HeldOut(columns, self.changes[rows], folds_of(self.runs[rows]))
        switched, pushes = (
            columns[rng.integers(len(rows), size=_SWITCHED)],
            columns[:, n * most : -1],
        )
        switched[:, n * most : -1] = Box(pushes.min(axis=0), pushes.max(axis=0)).sample(
            rng, _SWITCHED
        )

        def cost(lags: Lags) -> float:
            kept = np.r_[: n * lags.readings, n * most : n * most + m * lags.inputs, -m - 1 : 0]
            errors = held_out.squared_errors(kept) * (1 + held_out.leverage(switched, kept).mean())
            return float(np.log(errors).mean()) + _PRICE * sum(lags)

        choices = itertools.starmap(Lags, itertools.product(range(1, most + 1), range(most)))
        fitting = [each for each in choices if n * each.readings + m * each.inputs <= _MOST_STATES]
        ranked = sorted((cost(each), each) for each in fitting or [Lags(1, 0)])[:_SHORTLIST]
        return [lags for own, lags in ranked if own <= ranked[0][0] + _NEARLY]

    @property
    def runs(self) -> Ints:
        return np.cumsum(self.ages == 0)
