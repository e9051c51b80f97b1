"""Checking a log against its problem. Every use of a log goes through `checked`."""

from __future__ import annotations

import numpy as np

from safe_envs.model.log_checks.endings import lost_endings
from safe_envs.model.log_checks.idle import real_steps
from safe_envs.model.log_checks.inputs import foreign_inputs
from safe_envs.model.log_checks.period import at_period
from safe_envs.model.log_checks.setting import Setting
from safe_envs.support.arrays import Ints
from safe_envs.support.errors import require_shape
from safe_envs.tables.steps import Steps


def checked(steps: Steps, setting: Setting) -> tuple[Steps, Ints, list[str]]:
    """The steps to learn from, their places among those given, and what to warn of."""
    count = len(steps.states)
    require_shape(steps.states, (count, setting.states), "the log's states")
    require_shape(steps.inputs, (count, setting.inputs.dimension), "the log's inputs")
    with np.errstate(all="ignore"):
        steps, places, notes = at_period(steps, setting.dt)
        is_real, note = real_steps(steps, setting)
        if not is_real.all():
            steps, places = steps.part(is_real), places[is_real]
        found = [*notes, note, foreign_inputs(steps, setting), lost_endings(steps, setting)]
    return steps, places, [each for each in found if each]
