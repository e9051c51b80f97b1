"""Robust value iteration.

The worst distribution within an action's intervals gives every successor its lower bound, and the
rest to the least valued successors first. All actions share that order, so a step sorts the states
once and then makes one pass over the transitions, grouped by successor.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.support.arrays import Floats
from safe_envs.support.limits import require_memory
from shield.core.compiled import kernel
from shield.core.work import tracked
from shield.methods.interval.abstraction import Abstraction
from shield.methods.interval.intervals import Transitions

_ROUNDING_PER_ENTRY = 2.0**-49


def value_iteration(abstraction: Abstraction, model: Transitions) -> Floats:
    """The worst-case value of each action at each step, of shape (horizon, actions)."""
    horizon, actions = abstraction.problem.task.horizon, len(abstraction.targets)
    require_memory(
        8 * horizon * (actions + abstraction.grid.size),
        "the values of all steps",
        "use fewer cells or a shorter horizon",
    )
    columns = np.cumsum(np.bincount(model.states + 1, minlength=abstraction.state_count + 1))
    owners, masses = np.empty_like(model.states), np.empty((len(model.states), 2))
    spare = np.ones(actions)
    _transpose(*model, columns.copy(), owners, masses, spare)
    rounding = _ROUNDING_PER_ENTRY * (np.diff(model.starts) + 1)

    action_values = np.zeros((horizon, actions))
    cells, states = final_values(abstraction), np.zeros(abstraction.state_count)
    for step in tracked(range(horizon - 1, -1, -1), "robust value iteration"):
        states[abstraction.states] = cells
        row = action_values[step]
        _worst_case(states, np.argsort(states), columns, owners, masses, spare.copy(), row)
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
def _transpose(
    starts: Any,
    states: Any,
    lower: Any,
    upper: Any,
    free: Any,
    owners: Any,
    masses: Any,
    spare: Any,
) -> None:
    for action in range(len(spare)):
        for entry in range(starts[action], starts[action + 1]):
            slot = free[states[entry]]
            free[states[entry]] += 1
            owners[slot] = action
            masses[slot, 0], masses[slot, 1] = lower[entry], upper[entry] - lower[entry]
            spare[action] -= lower[entry]


@kernel
def _worst_case(
    values: Any, order: Any, columns: Any, owners: Any, masses: Any, spare: Any, totals: Any
) -> None:
    for state in order:
        value = values[state]
        for slot in range(columns[state], columns[state + 1]):
            action = owners[slot]
            extra = min(masses[slot, 1], spare[action])
            spare[action] -= extra
            totals[action] += (masses[slot, 0] + extra) * value


@kernel
def _best(action_values: Any, live: Any, starts: Any, enabled: Any, values: Any) -> None:
    for cell in range(len(live)):
        if live[cell]:
            best = 0.0
            for pair in range(starts[cell], starts[cell + 1]):
                best = max(best, action_values[enabled[pair]])
            values[cell] = best
