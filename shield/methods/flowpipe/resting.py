"""Resting sets: ellipsoids about equilibria, each proven by flowing all of it."""

from __future__ import annotations

import numpy as np

from safe_envs.support.arrays import Floats
from shield.methods.flowpipe.check import RestingSets
from shield.methods.flowpipe.equilibria import Equilibria
from shield.methods.flowpipe.given import Checker
from shield.methods.flowpipe.model import Model
from shield.methods.flowpipe.planner import Planner
from shield.methods.flowpipe.vectors import matrix_of
from shield.plans.backup import NO_PLAN

_RADII = 0.9 * np.cumprod(
    [1.0, *[0.85] * 12, *[0.6] * 4]
)  # As shares of what the linearised plant allows.
_SPARE = 1.02  # A larger set is proven than is used, so that `verify` need not be as tight.


def linear_norms(equilibria: Equilibria, gains: Floats) -> Floats:
    """`T` of the largest ellipsoid `|T e| <= 1` from which the linearised loop keeps its limits.

    That is a D-optimal design over the rows at each lag, found by multiplying its weights.
    """
    model, points, (A, B) = equilibria.model, equilibria.points, equilibria.slopes
    n, task, scale = model.n, model.problem.task, model.scale
    low, high = np.hstack(
        [
            [task.safe.bounding_box.low, task.safe.bounding_box.high],
            model.inputs.limits[:, : model.m],
        ]
    )
    rooms = np.minimum(np.minimum(points - low, high - points), 2 * scale)
    if task.goal:
        sides = np.array([[box.low, box.high] for box in task.goal_boxes])[:, :, None]
        depths = np.minimum(points[:, :n] - sides[:, 0], sides[:, 1] - points[:, :n])
        deepest = (depths / scale[:n]).min(axis=2).argmax(axis=0)
        rooms[:, :n] = np.minimum(rooms[:, :n], depths[deepest, np.arange(len(points))])
    identity = np.broadcast_to(np.eye(n), A.shape)
    rows = np.concatenate([identity, gains], axis=1) / np.maximum(rooms, 1e-9 * scale)[..., None]
    rows, power = rows[:, None] * scale[:n], (A + B @ gains) * scale[:n] / scale[:n, None]
    found, stride = [rows], 1
    while 4 * stride < task.horizon and 1e-2 < abs(power).max() < 1e3:
        for _ in range(3):
            found.append(found[-1] @ power[:, None])
        power, stride = power @ power, 2 * stride
    rows = np.concatenate(found, axis=1).reshape(len(points), -1, n).clip(-1e6, 1e6)
    weights = np.full(rows.shape[:2], 1 / rows.shape[1])
    for _ in range(16):
        moments = (rows * weights[..., None]).swapaxes(1, 2) @ rows
        moments += 1e-10 * np.eye(n) * np.trace(moments, axis1=1, axis2=2)[:, None, None]
        reaches = (rows @ np.linalg.inv(moments) * rows).sum(axis=2)
        weights *= reaches / n
    roots = np.linalg.cholesky(moments * reaches.max(axis=1)[:, None, None]).swapaxes(1, 2)
    return np.asarray(roots / scale[:n])


def resting_sets(model: Model, points: Floats, norms: Floats, rung: int) -> RestingSets:
    columns = matrix_of(norms.swapaxes(1, 2), model.width)
    return RestingSets(np.ascontiguousarray(points), columns, np.full(len(points), rung))


def proven_radii(
    model: Model,
    planner: Planner,
    points: Floats,
    norms: Floats,
    rung: int,
    work: float,
    most: float,
) -> Floats:
    """For each point, a radius at which `|T e| <= radius` is a resting set; or 0, as it is for all
    that remain when the `work` is spent. The planner gives the dynamics and the gains."""
    pipe, task, n = planner.pipe, model.problem.task, model.n
    own = resting_sets(model, points[:1].copy(), norms[:1], rung)
    # A set may be entered at any step, so it must keep to a goal throughout.
    limits = pipe.limits._replace(hold_from=0 if task.goal else pipe.limits.hold_from)
    planner = planner._replace(pipe=pipe._replace(limits=limits, resting=own), longest=task.horizon)
    checker, radii = Checker(model.problem, planner), np.zeros(len(points))
    first = int((most < _RADII).sum())
    for index, (point, norm) in enumerate(zip(points, norms, strict=True)):
        inverse, own.points[0] = np.linalg.inv(norm), point
        shape = inverse @ inverse.T
        for level in range(first, len(_RADII)):
            if checker.scratch.work[1] > work:
                return radii
            own.norms["entries"][:, :n] = norm.T / _RADII[level]
            larger = (_SPARE * _RADII[level]) ** 2 * shape
            checker.start_from(point[:n], larger, np.sqrt(np.diag(larger)))
            if checker.check(point[None], 0, rung).last != NO_PLAN:
                radii[index], first = _RADII[level], first if index else max(level - 1, 0)
                break
    return radii
