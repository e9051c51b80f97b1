"""From a problem and its noise to a planner."""

from __future__ import annotations

import numpy as np

from shield.core.proof import Record
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.planner import Planner
from shield.methods.flowpipe.routes import routes_to_goals
from shield.methods.flowpipe.starts import with_starts
from shield.methods.flowpipe.tuning import tuned_planner

_START_OPERATIONS = 1.5e9  # For each rung at which the start box is tried.


@np.errstate(all="ignore")  # A gain that is tried may be unstable, and a formula undefined.
def solve(model: Model, effort: float = 1.0) -> tuple[Planner, Record]:
    """Also what `verify` needs to know."""
    planner, design = tuned_planner(model, routes_to_goals(model, effort), effort)
    planner = with_starts(model, planner, effort * _START_OPERATIONS / model.lag_work)
    if model.problem.task.hazards:  # Among them no plan may rest.
        planner = planner._replace(longest=model.problem.task.horizon)
    return planner, {"resting_splits": list(design.resting_splits)}
