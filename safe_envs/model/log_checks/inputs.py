"""Whether a log's inputs are those that the plant was given."""

from __future__ import annotations

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.log_checks.rounding import rounding_of
from safe_envs.model.log_checks.setting import Setting
from safe_envs.support.arrays import Floats
from safe_envs.tables.steps import Steps

_SLACK = 0.005  # Of the inputs' range, for a limit such as 2/3 that is logged as 0.667.
_NUMBERS = 2**22  # That are compared at once.


def foreign_inputs(steps: Steps, setting: Setting) -> str | None:
    inputs, logged, box = setting.inputs, steps.inputs, setting.inputs.bounding_box
    slack = _SLACK * box.radius + np.minimum(rounding_of(logged, are_chosen=True), box.radius / 10)
    slack += 1e-6 * box.extent

    def is_outside(some: Floats, room: Floats) -> Floats:
        if isinstance(inputs, Choices):
            return np.asarray((abs(some - inputs.nearest(some)) > room).any(axis=1))
        normals, offsets = inputs.halfspaces
        return np.asarray((some @ normals.T - room @ abs(normals).T > offsets).any(axis=1))

    rivals = inputs.points if isinstance(inputs, Choices) else inputs.halfspaces[0]
    chunks = np.array_split(np.arange(len(logged)), len(logged) * rivals.size // _NUMBERS + 1)
    outside = np.flatnonzero(np.concatenate([is_outside(logged[at], slack[at]) for at in chunks]))
    if len(outside):
        shown = ", ".join(f"{each:.4g}" for each in logged[outside[0]][:6])
        return (
            f"{len(outside):,} of the log's {len(logged):,} inputs are outside the input set, the "
            f"first being [{shown}] in {steps.place_of(outside[0])}. If they are an agent's "
            "actions, from before they were clipped, scaled or looked up, what is learnt from the "
            "log is wrong: log the inputs as they were applied"
        )
    spans_one = (abs(np.abs([logged.min(axis=0), logged.max(axis=0)]) - 0.99) <= 0.0101).all()
    is_action = any(name.casefold().startswith("act") for name in steps.headings[setting.states :])
    if is_action and spans_one and logged.min() < 0 and (box.extent > 1.05).any():
        return (
            "the log's actions run from -1 to 1, and the input set is wider. If they are an env's "
            "scaled actions, what is learnt from the log is wrong: log them in physical units"
        )
    return None
