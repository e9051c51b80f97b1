"""Robust value iteration.

The worst distribution within an action's intervals gives every successor its lower bound, and the
rest to the least valued successors first. All actions share that order, so a step sorts the states
once and then makes one pass over the transitions, grouped by successor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints, Ints32
from safe_envs.support.limits import require_memory
from shield.core.compiled import kernel
from shield.core.work import tracked
from shield.methods.interval.abstraction import Abstraction
from shield.methods.interval.intervals import Transitions

_ROUNDING_PER_ENTRY = 2.0**-49


class _BySuccessor(NamedTuple):
    """The transitions into state `s` are the entries `starts[s] : starts[s + 1]`."""

    starts: Ints
    actions: Ints32
    masses: Floats  # An interval's lower end, and its width.
    spare: Floats  # For each action, the mass that its lower ends leave.


def value_iteration(abstraction: Abstraction, model: Transitions) -> Floats:
    """The worst-case value of each action at each step, of shape (horizon, actions)."""
    horizon, actions = abstraction.problem.task.horizon, len(abstraction.targets)
    require_memory(
        8 * horizon * (actions + abstraction.grid.size),
        "the values of all steps",
        "use fewer cells or a shorter horizon",
    )
    starts = np.cumsum(np.bincount(model.states + 1, minlength=abstraction.state_count + 1))
    masses = np.empty((len(model.states), 2))
    columns = _BySuccessor(starts, np.empty_like(model.states), masses, np.ones(actions))
    _transpose(model, starts.copy(), columns)
    rounding = _ROUNDING_PER_ENTRY * (np.diff(model.starts) + 1)

    action_values = np.zeros((horizon, actions))
    cells, states = final_values(abstraction), np.zeros(abstraction.state_count)
    for step in tracked(range(horizon - 1, -1, -1), "robust value iteration"):
        states[abstraction.states] = cells
        row = action_values[step]
        _worst_case(states, np.argsort(states), columns._replace(spare=columns.spare.copy()), row)
        np.clip(row - rounding, 0.0, 1.0, out=row)
        cells = cell_values(abstraction, row)
    return action_values


def final_values(abstraction: Abstraction) -> Floats:
    succeeded = abstraction.goal if abstraction.problem.task.goal else abstraction.live
    return succeeded.astype(np.float64)


def cell_values(abstraction: Abstraction, action_values: Floats) -> Floats:
    """1 in a goal cell, the best enabled action's value in a live one, and otherwise 0."""
    values = abstraction.goal.astype(np.float64)
    _best(action_values, abstraction.live, abstraction.starts, abstraction.enabled, values)
    return values


@kernel
def _transpose(model: Transitions, free: Ints, columns: _BySuccessor) -> None:
    (starts, states, lower, upper), (_, actions, masses, spare) = model, columns
    for action in range(len(spare)):
        for entry in range(starts[action], starts[action + 1]):
            slot = free[states[entry]]
            free[states[entry]] += 1
            actions[slot] = action
            masses[slot, 0], masses[slot, 1] = lower[entry], upper[entry] - lower[entry]
            spare[action] -= lower[entry]


@kernel
def _worst_case(values: Floats, order: Ints, columns: _BySuccessor, totals: Floats) -> None:
    starts, actions, masses, spare = columns
    for state in order:
        value = values[state]
        for slot in range(starts[state], starts[state + 1]):
            action = actions[slot]
            extra = min(masses[slot, 1], spare[action])
            spare[action] -= extra
            totals[action] += (masses[slot, 0] + extra) * value


@kernel
def _best(
    action_values: Floats, live: Bools, starts: Ints, enabled: Ints32, values: Floats
) -> None:
    for cell in range(len(live)):
        if live[cell]:
            best = 0.0
            for pair in range(starts[cell], starts[cell + 1]):
                best = max(best, action_values[enabled[pair]])
            values[cell] = best
