"""From a gain and the noise to the tables that the check reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.proof import INPUT_ROUNDING
from shield.methods.funnel.check import NEVER, Funnel
from shield.methods.funnel.model import ErrorModel
from shield.methods.funnel.noise import GaussianTail, Tail, count_claims, risk_of_each
from shield.methods.funnel.observers import estimate_errors
from shield.methods.funnel.responses import PADDING, Responses, bounded_margins, in_blocks
from shield.methods.funnel.resting import free_rests, goals_of, resting_balls, resting_norm
from shield.plans.hazards import HazardLimits

_NOISE_PADDING = 1 + 1e-4


class NoiseMargins(NamedTuple):
    """At each rung."""

    margins: Floats  # (rungs, lags, side, rows)
    risks: Floats  # Of one claim.


def noise_margins(
    model: ErrorModel, responses: Responses, tail: Tail, bounds: Floats
) -> NoiseMargins:
    problem, sensor = model.problem, model.problem.readout
    risks = risk_of_each(
        bounds, tail.unseen, problem.task.horizon, count_claims(problem, responses)
    )
    margins = tail.margins(responses, risks)
    if sensor and sensor.is_noisy:
        misread = responses.through(responses.loop.reading, problem.reading_domain.radius)
        # Independent Gaussians add up to one.
        join = np.hypot if isinstance(tail, GaussianTail) else np.add
        margins = join(margins, GaussianTail(sensor.noise).margins(misread, risks))
    if problem.task.endless:
        # Noise that is older than the lags is cut into runs, each of which keeps a claim.
        for own in margins:
            own[-1] += responses.whole.beyond(own.max(axis=(0, 1))[responses.loop.axes])
    return NoiseMargins(_NOISE_PADDING * margins, risks)


def build_funnel(
    model: ErrorModel,
    gain: Floats,
    responses: Responses,
    noise: NoiseMargins,
    points: Floats,
    longest: int,
    block: int,
) -> Funnel:
    """For plans of at most `longest` steps that may rest at `points`."""
    task, rows, loop, n = model.problem.task, model.rows, responses.loop, len(model.A)
    every = PADDING * (noise.margins + bounded_margins(model, responses))
    # A plan that passes at one rung must pass at those below, and the last lag stands for the rest.
    every = np.maximum.accumulate(np.maximum.accumulate(every, axis=0), axis=1)
    margins = np.concatenate([every[:, : longest + 2], every[:, -1:]], axis=1)
    margins = np.ascontiguousarray(margins[..., : loop.own_rows])
    estimates = np.zeros((len(margins), 1, 0))
    if loop.start.size:
        estimates = estimate_errors(model, responses, every[..., -n:], noise.risks)
        estimates = np.maximum.accumulate(estimates, axis=0)
    norm = resting_norm(model, responses)

    def answers(directions: Floats) -> Floats:
        """(lags, rows + 1, directions): of each row, and then of the norm."""
        pushed = responses.whole.lags[: longest + 1] @ directions
        sizes = np.linalg.norm(norm @ pushed[:, loop.axes], axis=1)[:, None]
        return np.hstack([np.abs(pushed[:, : loop.own_rows]), sizes])

    blocks = PADDING * in_blocks(answers(loop.channels), block, longest // block)
    horizon = NEVER if task.endless else task.horizon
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
        horizon=horizon,
        hold_from=horizon + 1 if task.hold_from is None else task.hold_from,
        must_reach=must_reach,
        choices=model.choices,
        rounding=model.rounding,
        cast=INPUT_ROUNDING * model.problem.system.inputs.bounding_box.extent,
        weights=model.weights,
        margins=margins,
        block=block,
        error_response=blocks[:0:-1].transpose(1, 0, 2).reshape(blocks.shape[1], -1).copy(),
        recent_response=blocks[0].copy(),
        norm=norm[:n, :n].copy(),
        resting_points=points,
        resting_radii=radii,
        resting_errors=errors,
        estimate_errors=estimates,
        estimate_response=np.ascontiguousarray(PADDING * answers(loop.start)),
        hazards=HazardLimits.of(task.hazards),
        free_rests=free_rests(model, responses, norm),
    )
