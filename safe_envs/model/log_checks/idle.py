"""Rows that are no steps: an env does not move in an episode that starts decided.

A plant that sticks makes such rows too, and leaving those out would hide it. So a row is left out
for where it starts, along with every other that starts there, and never for where it led.
"""

from __future__ import annotations

import numpy as np

from safe_envs.model.log_checks.rounding import rounding_of
from safe_envs.model.log_checks.setting import Setting
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError
from safe_envs.tables.steps import Steps

_MARGIN = 0.05  # Of a box's radius, for the readings near its faces.
_FEWEST_MISSED = 20  # Points that a box would hold by chance, for an empty one to mean something.


def real_steps(steps: Steps, setting: Setting) -> tuple[Bools, str | None]:
    """Which rows to keep, and what to say of the others."""
    states, is_lone = steps.states, steps.is_lone()
    is_still, is_out = (states == steps.successors).all(axis=1), np.zeros_like(is_lone)
    if setting.task is not None:
        is_over = setting.may_end(states, rounding_of(states) if is_still.any() else 0.0)
        # A vector env resets in the step after the last.
        is_reset = setting.task.initial.contains(steps.successors) & ~setting.may_end(
            steps.successors
        )
        is_false = (is_still | is_reset)[is_over]
        if is_lone[is_over].any() or (len(is_false) > 2 and is_false.mean() > 0.9):
            # Errors of reading may put such rows just outside.
            is_out = is_over | _still_region(states, is_lone, is_still)
        where = "where the task may be decided already, and an env stands still or resets"
    else:
        is_out = _still_region(states, is_lone, is_still)
        where = (
            "in a region from which no step moves, as in an env's goal. If the plant sticks there, "
            "give task= to keep them"
        )
    if is_out.all():
        raise InputError(f"all the log's rows start {where}")
    if is_out.any():
        return ~is_out, (
            f"{is_out.sum():,} of the log's {len(states):,} rows are left out, the first being "
            f"{steps.place_of(int(is_out.argmax()))}. They start {where}"
        )
    if setting.task is None and is_lone.any():
        return ~is_out, (
            f"in {is_lone.sum():,} of the log's {len(states):,} rows the state does not move, and "
            "they count as steps. If they are an env's episodes that started decided, give task="
        )
    return ~is_out, None


def _still_region(states: Floats, is_lone: Bools, is_still: Bools) -> Bools:
    """The rows that start within the box about the lone ones, if no step moves from there."""
    if is_lone.any() and is_apart(states[is_lone], states[~is_still]):
        return _within(states, states[is_lone])
    return np.zeros_like(is_lone)


def is_apart(points: Floats, others: Floats) -> bool:
    """Whether the box about `points` holds none of `others`, and too surely for chance."""
    if not len(others) or _within(others, points, -_MARGIN).any():
        return False
    some = others[np.random.default_rng(0).permutation(len(others))[: len(points)]]
    is_spread = bool(np.ptp(points, axis=0).any()) or len(points) > _FEWEST_MISSED
    return is_spread and _within(others, some, -_MARGIN).sum() >= min(
        len(points) + _FEWEST_MISSED, len(others) / 2
    )


def _within(points: Floats, corners: Floats, margin: float = 0.0) -> Bools:
    low, high = corners.min(axis=0), corners.max(axis=0)
    room = margin * (high - low) / 2
    return np.asarray(((points >= low - room) & (points <= high + room)).all(axis=1))
