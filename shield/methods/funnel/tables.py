"""From a gain and the noise to the tables that the check reads."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.proof import INPUT_ROUNDING
from shield.methods.funnel.check import Funnel
from shield.methods.funnel.model import ErrorModel
from shield.methods.funnel.noise import Tail, risk_of_each
from shield.methods.funnel.responses import PADDING, Responses, bounded_margins, in_blocks
from shield.methods.funnel.resting import goals_of, resting_balls, resting_norm

_NOISE_PADDING = 1 + 1e-4


def noise_margins(model: ErrorModel, responses: Responses, tail: Tail, bounds: Floats) -> Floats:
    risks = risk_of_each(bounds, tail.unseen, model.problem.task.horizon, len(model.rows.matrix))
    return _NOISE_PADDING * tail.margins(responses, risks)


def build_funnel(
    model: ErrorModel,
    gain: Floats,
    responses: Responses,
    noise: Floats,
    points: Floats,
    longest: int,
    block: int,
) -> Funnel:
    """For plans of at most `longest` steps that may rest at `points`. `noise` has its margins."""
    task, rows = model.problem.task, model.rows
    margins = PADDING * (noise + bounded_margins(model, responses))
    # A plan that passes at one rung must pass at those below, and the last lag stands for the rest.
    margins = np.maximum.accumulate(np.maximum.accumulate(margins, axis=0), axis=1)
    margins = np.concatenate([margins[:, : longest + 2], margins[:, -1:]], axis=1)
    norm = resting_norm(model, responses)
    n, hold_from = len(norm), task.hold_from
    pushed = responses.lags[: longest + 1] @ model.channels
    sizes = np.linalg.norm(norm @ pushed[:, :n], axis=1)[:, None]
    blocks = PADDING * in_blocks(np.hstack([np.abs(pushed), sizes]), block, longest // block)
    must_reach = task.ends_at_goal
    radii, errors = resting_balls(
        model, responses, norm, margins[:, -1], points[: 0 if must_reach else None]
    )
    if must_reach:
        radii = np.full((len(margins), len(points)), -1.0)
        errors = np.zeros((*radii.shape, len(model.weights)))
    return Funnel(
        nominal=model.nominal,
        gain=gain,
        matrix=rows.matrix,
        limits=rows.limits,
        origin=rows.origin,
        state_rows=rows.state_rows,
        faces=rows.faces,
        face_limits=rows.face_limits,
        obstacles=rows.obstacles,
        goals=goals_of(model),
        horizon=task.horizon,
        hold_from=task.horizon + 1 if hold_from is None else hold_from,
        must_reach=must_reach,
        choices=model.choices,
        rounding=model.rounding,
        cast=INPUT_ROUNDING * model.problem.system.inputs.bounding_box.extent,
        weights=model.weights,
        margins=margins,
        block=block,
        error_response=blocks[:0:-1].transpose(1, 0, 2).reshape(blocks.shape[1], -1).copy(),
        recent_response=blocks[0].copy(),
        norm=norm,
        resting_points=points,
        resting_radii=radii,
        resting_errors=errors,
    )
