"""Whether the stored margins, memory and resting balls are at least as cautious as they must be."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from safe_envs.support.arrays import Bools, Floats
from shield.core.proof import ROUNDING, Record
from shield.verify.funnel.noise import claim_risks, gaussian_margins, noise_centre, noise_margins
from shield.verify.funnel.observer import check_estimates
from shield.verify.funnel.statement import Statement


def check_margins(statement: Statement) -> Iterator[str]:
    problem, record, stored = statement.problem, statement.record, statement.funnel.margins
    answers, noises = statement.answers, record["witnesses"]["noise"]
    if not sum(abs(noise.get("risk", 0.0)) for noise in noises) <= record["risk"] * (1 + 1e-12):
        yield "the summaries of the samples spend more risk than the proof states"
    if not ((np.diff(stored, axis=0) >= 0).all() and (np.diff(stored, axis=1) >= 0).all()):
        yield "the margins fall from one rung or lag to the next"
    sources = np.array(record["witnesses"]["sources"]).reshape(len(stored))
    for source in np.unique(sources):
        rungs = np.flatnonzero((sources == source) & (record["bounds"] > 0))
        risks = claim_risks(problem, noises[source], answers, record["bounds"][rungs])
        needed = _noise_margins(statement, noises[source], risks)
        needed += _bounded_margins(statement, noise_centre(problem, noises[source]))
        # The solver's values of θ depend on the answer at the horizon too, which no margin holds.
        needed = needed[:, : None if problem.task.endless else problem.task.horizon + 1]
        lags = np.minimum(np.arange(needed.shape[1]), stored.shape[1] - 1)
        for rung, risk, own in zip(rungs.tolist(), risks, needed, strict=True):
            for lag, _, row in np.argwhere(~(own[..., : statement.rows] <= stored[rung, lags]))[:1]:
                yield f"rung {rung}, lag {lag}: the margin of row {row} is too small"
            if problem.sensor is not None:
                yield from check_estimates(statement, rung, risk, own[..., statement.rows :])


def _noise_margins(statement: Statement, noise: Record, risks: Floats) -> Floats:
    """(risks, lags, side, rows). An endless task has one more lag, for plans of any age."""
    problem, answers, loop = statement.problem, statement.answers, statement.loop
    margins = noise_margins(problem, noise, answers @ loop.plant, risks)
    if (sensor := problem.readout) and sensor.is_noisy:
        entry = loop.estimate @ statement.record["observer_gain"] @ sensor.noise.factor
        own = gaussian_margins(answers @ entry, risks)
        margins = np.hypot(margins, own) if noise["kind"] == "gaussian" else margins + own
    if not problem.task.endless:
        return margins
    older = statement.older(margins.max(axis=(1, 2))[:, statement.axes], slice(1))
    return np.concatenate([margins, margins[:, -1:] + older[:, None, None]], axis=1)


def _bounded_margins(statement: Statement, centre: Floats) -> Floats:
    problem, loop, drift = statement.problem, statement.loop, statement.drift
    disturbance, casts = problem.system.disturbance, statement.B * statement.cast
    on_plant = np.hstack([statement.basis * statement.constant_error(centre), casts])
    pushes = [loop.plant @ on_plant, loop.plant * 2 * drift]
    if sensor := problem.readout:
        gain = statement.record["observer_gain"]
        rounding = drift + np.abs(gain) @ (np.abs(sensor.C) @ drift + ROUNDING * abs(sensor.offset))
        pushes += [loop.known @ casts, loop.known * 2 * drift, loop.estimate * rounding]
        pushes += [loop.estimate @ gain * sensor.error.radius]
    each, answers = (
        np.abs(statement.answers @ np.hstack(pushes)).sum(2),
        statement.answers @ loop.plant,
    )
    margins = np.zeros((len(answers) + 1, 2, answers.shape[1]))
    for side, own in enumerate((-answers, answers)):
        margins[1:, side] = (each + disturbance.support(own) - own @ disturbance.centre).cumsum(0)
    if not problem.task.endless:
        return margins
    box = disturbance.bounding_box
    furthest = np.maximum(box.high - disturbance.centre, disturbance.centre - box.low)
    sizes = np.abs(np.hstack(pushes)).sum(axis=1) + np.abs(loop.plant) @ furthest
    return np.concatenate([margins, margins[-1:] + statement.older(sizes)])


def check_memory(statement: Statement) -> Iterator[str]:
    funnel, longest = statement.funnel, statement.record["longest"]
    each = statement.with_norm(statement.answers[:longest] @ statement.channels)
    block = funnel.block
    memory = funnel.memory.reshape(len(funnel.recent), longest // block, funnel.recent.shape[1])
    # An error of `ago` steps back is in the block that is `back` blocks before the one under way.
    for back in range(longest // block + 1):
        stored = memory[:, -back] if back else funnel.recent
        for phase in range(block):
            ago = slice(max((back - 1) * block + phase, 0), back * block + phase)
            if not (each[ago].sum(axis=0) <= stored + 1e-12 * each.max(axis=0)).all():
                yield f"the model's error of {back} blocks ago is remembered too lightly"
                return


def _lasting(statement: Statement) -> tuple[Floats, Floats]:
    """What a lasting error of the model adds to each row, and what a resting ball's radius does."""
    answers = statement.answers
    inverse, rows = np.linalg.inv(statement.norm), statement.rows
    gains = np.abs(answers @ statement.channels).sum(axis=0)
    gains = (gains + statement.older(np.abs(statement.channels.T)).T)[:rows]
    reach = np.linalg.norm(answers @ inverse, axis=2).max(axis=0)
    reach = np.maximum(reach, statement.older(np.linalg.norm(inverse, axis=1)))[:rows]
    return gains, reach


def check_free_rests(statement: Statement) -> Iterator[str]:
    """Among hazards the check works out a ball about any equilibrium, from these tables."""
    if "free_rests" not in statement.record:
        return
    funnel, tables = statement.funnel, statement.record["free_rests"]
    gains, reach = _lasting(statement)
    if not (tables["growth"] >= np.column_stack([gains, reach])).all():
        yield "a free rest's ball moves the rows further than is allowed for"
    # The error that is allowed for must cover the error that it brings about.
    floor = np.zeros(len(funnel.weights))
    if funnel.choices.size:
        floor[-len(statement.rounding) :] = statement.rounding
    settled = tables["settled"]
    needed = np.column_stack([funnel.weights, floor]) + funnel.weights @ gains @ settled
    dust = 1e-13 * np.abs(needed).max(axis=0, initial=0.0)
    if not ((settled >= needed - dust) & (settled >= 0)).all():
        yield "a free rest allows for too small an error of the model"
    if not (tables["drift"] <= 1.001 * statement.drift).all():
        yield "a free rest may be no equilibrium"
    if funnel.must_reach:
        yield "free rests are used for a task that does not end at rest"


def check_rests(statement: Statement) -> Iterator[str]:
    funnel, n, (gains, reach) = statement.funnel, statement.n, _lasting(statement)
    if not np.array_equal(statement.norm[:, :n], np.eye(len(statement.norm), n) @ funnel.norm):
        yield "the resting balls are in another norm than the plans are checked in"
    for rung, radii in enumerate(funnel.resting_radii):
        used = radii >= 0
        points, errors = funnel.resting_points[used], funnel.resting_errors[rung, used]
        values, wide = points @ funnel.matrix.T, np.outer(radii[used], reach) + errors @ gains.T
        low = values - wide - funnel.margins[rung, -1, 0]
        high = values + wide + funnel.margins[rung, -1, 1]
        moved = points @ funnel.nominal[:, :-1].T + funnel.nominal[:, -1]
        needed = statement.errors(low, high, statement.rounding)
        faults = {
            "is no equilibrium": (np.abs(moved - points[:, :n]) > 1.001 * statement.drift).any(
                axis=1
            ),
            "allows for too small an error of the model": (needed > errors).any(axis=1),
            "is not safe": ~is_safe(statement, low, high),
            "needs inputs past their limits": ~is_within(statement, low, high, slice(None)),
            "is not in a goal": ~is_in_goal(statement, low, high) & (len(funnel.goals) > 0),
            "is used for a task that does not end at rest": np.full(len(points), funnel.must_reach),
        }
        yield from (
            f"rung {rung}: a resting ball {text}" for text, bad in faults.items() if bad.any()
        )


def is_within(statement: Statement, low: Floats, high: Floats, rows: slice | list[int]) -> Bools:
    limits = statement.funnel.limits
    return np.asarray(((low >= limits[0]) & (high <= limits[1]))[:, rows].all(axis=1))


def is_safe(statement: Statement, low: Floats, high: Floats) -> Bools:
    funnel = statement.funnel
    safe = is_within(
        statement, low, high, [*range(statement.n), *range(statement.size, funnel.state_rows)]
    )
    row, side = funnel.faces.T
    clear = np.where(
        side == 1, low[:, row] >= funnel.face_limits, high[:, row] <= funnel.face_limits
    )
    for first, stop in zip(funnel.obstacles[:-1], funnel.obstacles[1:], strict=True):
        safe &= clear[:, first:stop].any(axis=1)
    return safe


def is_in_goal(statement: Statement, low: Floats, high: Floats) -> Bools:
    goals, n = statement.funnel.goals, statement.n
    inside = (low[:, None, :n] >= goals[:, 0]) & (high[:, None, :n] <= goals[:, 1])
    return np.asarray(inside.all(axis=2).any(axis=1))
