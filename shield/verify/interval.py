"""Recheck an interval proof from its record, in plain NumPy that shares no code with the solver."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.special import betaincinv

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.proof import INPUT_ROUNDING, ROUNDING, Proof, Record
from shield.core.work import tracked
from shield.verify.geometry import cast_gains

_FAILURE, _GOAL = -1, -2  # Any other state is a live cell's flat index.
_ROUNDING = 1e-13  # Relative: several times what float64 loses on a successor.
# The control law aims within 2 rounding margins of a target, so it must be reachable within
# fewer, and Q must accept more.
_REACHED, _ACCEPTED = 1.5, 2.5


def summarises(record: Record, rows: Floats) -> bool:
    """Whether, on each axis, the merged boxes in order hold the rows in order."""
    boxes = np.sort(record["noise"].repeat(record["weights"], axis=0), axis=0)
    ordered = np.sort(rows, axis=0)
    return bool(((boxes[:, 0] <= ordered) & (ordered <= boxes[:, 1])).all())


@np.errstate(over="ignore", invalid="ignore")  # An overflow fails the inequality that it is in.
def check(proof: Proof) -> list[str]:
    """The inequalities that fail, each kind once, at the first place where it does."""
    record = _Record(proof.problem, proof.record())
    if record.misplaced.any():
        return [f"cell {record.misplaced.argmax()} has actions, but is unbounded or not safe"]
    if not np.isfinite(record.magnitude).all():
        return ["the nominal model overflows on the grid"]
    kinds = (_refused_controls, _unreachable_targets, _uncovered_successors, _excess_values)
    return [failure for kind in kinds for failure in itertools.islice(kind(record), 1)]


class _Record:
    def __init__(self, problem: Problem, record: dict[str, Any]) -> None:
        self.problem, self.stored = problem, record
        self.edges = [axis["edges"] for axis in record["axes"]]
        self.shape = [len(edges) - 1 for edges in self.edges]
        self.low = np.array(list(itertools.product(*(edges[:-1] for edges in self.edges))))
        self.high = np.array(list(itertools.product(*(edges[1:] for edges in self.edges))))
        safe = problem.task.is_safe(self.low, self.high)
        bounded = np.isfinite(self.high - self.low).all(axis=1)
        self.goal = safe & problem.task.is_goal(self.low, self.high)
        self.goal &= bounded | (not record["enclosed"])
        self.live = safe & bounded & ~self.goal
        states = np.where(self.live, np.arange(len(safe)), np.where(self.goal, _GOAL, _FAILURE))
        self.states = states.reshape(self.shape)
        self.actions = np.split(record["enabled"], record["starts"][1:-1])
        active = np.diff(record["starts"]) > 0
        self.active, self.misplaced = np.flatnonzero(active).tolist(), active & ~(safe & bounded)
        # On each axis, more than the terms of any successor add up to.
        furthest = np.array([max(-edges[1], edges[-2]) for edges in self.edges])
        sizes = np.concatenate([furthest, problem.system.inputs.bounding_box.extent, [1.0]])
        entries = np.abs(problem.system.vertices).max(axis=0) + np.abs(record["nominal"])
        self.magnitude = entries @ sizes + furthest + problem.disturbance_box.extent

    def corners(self, cell: int) -> Floats:
        return np.array(list(itertools.product(*zip(self.low[cell], self.high[cell], strict=True))))


def _refused_controls(record: _Record) -> Iterator[str]:
    """Q must accept wherever the control lands, after rounding and the float32 cast."""
    system, stored = record.problem.system, record.stored
    B = np.abs(system.split(stored["nominal"])[1])
    cast = B @ (INPUT_ROUNDING * system.inputs.bounding_box.extent)
    needed = _ACCEPTED * ROUNDING * record.magnitude + cast
    for axis in np.flatnonzero(~(needed <= stored["tolerance"])):
        yield f"the tolerance on axis {axis} is too small for Q to accept the control"


def _unreachable_targets(record: _Record) -> Iterator[str]:
    """Each corner of a cell must be able to reach the target of each of the cell's actions."""
    system, stored = record.problem.system, record.stored
    A, B, offset = system.split(stored["nominal"])
    slack = _REACHED * ROUNDING * record.magnitude
    try:
        normals = _normals(B, system.inputs, slack)
    except QhullError:
        yield "the faces of the backward reachable sets cannot be found"
        return
    # A side beyond any successor is brought in, or its rounding would swamp the others.
    low = np.maximum(stored["targets"][:, 0], -record.magnitude) - slack
    high = np.minimum(stored["targets"][:, 1], record.magnitude) + slack
    limits = high @ np.maximum(normals, 0).T + low @ np.minimum(normals, 0).T
    limits += system.inputs.support(-normals @ B)
    limits[~np.isfinite(limits)] = np.nan
    for cell in record.active:
        furthest = ((record.corners(cell) @ A.T + offset) @ normals.T).max(axis=0)
        for action in record.actions[cell][~(furthest <= limits[record.actions[cell]]).all(axis=1)]:
            yield f"cell {cell} is not within the backward reachable set of its action {action}"


def _normals(B: Floats, inputs: Any, least: Floats) -> Floats:
    """The face normals of any box minus `B U`, found on a box with half-widths from `least` up."""
    n, scale = len(B), np.maximum(np.abs(B) @ inputs.bounding_box.radius, least)
    axes = np.vstack([np.eye(n), -np.eye(n)])
    if n == 1:
        return axes
    if isinstance(inputs, Box):
        sums = [np.outer([1, -1], column) for column in (B * inputs.radius).T]
    else:
        sums = [(inputs.centre - inputs.vertices) @ B.T]
    points = np.array(list(itertools.product((-1.0, 1.0), repeat=n)))
    for steps in sums:
        hull = ConvexHull([point + step / scale for point in points for step in steps])
        points = hull.points[hull.vertices]
    return np.unique(np.vstack([axes, hull.equations[:, :-1].round(14)]), axis=0) / scale


def _uncovered_successors(record: _Record) -> Iterator[str]:
    """An action's box must hold all that can follow a nominal successor which Q accepts."""
    problem, stored = record.problem, record.stored
    system, disturbance = problem.system, problem.disturbance_box
    A, B, offset = system.split(system.vertices - stored["nominal"])
    largest, extent = np.abs(system.vertices).max(axis=0), system.inputs.bounding_box.extent
    cast = cast_gains(problem, largest) @ (INPUT_ROUNDING * extent)
    least, most = offset - system.inputs.support(-B), offset + system.inputs.support(B)
    margin = stored["tolerance"] + cast + _ROUNDING * record.magnitude
    for cell in record.active:
        corners, actions = record.corners(cell), record.actions[cell]
        errors = np.einsum("vij,cj->cvi", A, corners)
        low = (errors + least).min(axis=(0, 1)) + disturbance.low - margin
        high = (errors + most).max(axis=(0, 1)) + disturbance.high + margin
        targets, boxes = stored["targets"][actions], stored["successors"][actions]
        covered = (boxes[:, 0] <= targets[:, 0] + low) & (targets[:, 1] + high <= boxes[:, 1])
        for action in actions[~covered.all(axis=1)]:
            yield f"action {action} has successors from cell {cell} outside its successor box"


def _excess_values(record: _Record) -> Iterator[str]:
    """No action may claim more than its worst-case expectation of the next step's values."""
    claimed = record.stored["values"]
    # Two columns past the cells', so that the goal's and failure's indices find 1 and 0.
    values = np.zeros((len(claimed) + 1, len(record.live) + 2))
    values[:, _GOAL] = 1.0
    if not record.problem.task.goal:
        values[-1, np.flatnonzero(record.live)] = 1.0
    for cell in np.flatnonzero(record.live):
        values[:-1, cell] = claimed[:, record.actions[cell]].max(axis=1, initial=0.0)
    for action in tracked(range(claimed.shape[1]), "verifying"):
        states, lower, upper = _intervals(record, action)
        following = values[1:, states]
        order = following.argsort(axis=1)
        # The mass beyond the lower bounds fills the least valued states first.
        filled = np.minimum(np.cumsum((upper - lower)[order], axis=1), 1 - lower.sum())
        masses = lower[order] + np.diff(filled, axis=1, prepend=0.0)
        worst = (masses * np.take_along_axis(following, order, axis=1)).sum(axis=1)
        for step in np.flatnonzero(~(claimed[:, action] <= np.maximum(worst, 0.0))):
            yield (
                f"action {action} claims {float(claimed[step, action])!r} at step {step}, "
                f"above its worst-case expectation {float(worst[step])!r}"
            )


def _intervals(record: _Record, action: int) -> tuple[Ints, Floats, Floats]:
    """The states that an action may reach, failure first, with their probability intervals."""
    stored, n = record.stored, len(record.shape)
    total = int(stored["weights"].sum())
    beta = stored["risk"] / (2 * (record.live.sum() + 2) * len(stored["targets"]))
    boxes = stored["successors"][action] + stored["noise"]
    spans = np.stack(
        [np.searchsorted(e[1:-1], boxes[..., i], side="right") for i, e in enumerate(record.edges)]
    )
    flat = [np.ravel_multi_index(spans[..., side], record.shape) for side in (0, 1)]
    _, firsts, groups = np.unique(
        flat[0] * len(record.live) + flat[1], return_index=True, return_inverse=True
    )

    def met(first: Any, last: Any) -> set[int]:
        block = record.states[tuple(slice(a, b + 1) for a, b in zip(first, last, strict=True))]
        return set(block.ravel().tolist())

    inside: Counter[int] = Counter()
    touching: Counter[int] = Counter()
    weights = np.bincount(groups, stored["weights"]).astype(int).tolist()
    for (first, last), weight in zip(
        spans[:, firsts].transpose(1, 2, 0).tolist(), weights, strict=True
    ):
        states = met(first, last)
        for state in states:
            touching[state] += weight
            inside[state] += weight * (len(states) == 1)
    window = met(spans[..., 0].min(axis=1), spans[..., 1].max(axis=1))
    listed = [_FAILURE, *sorted(window - {_FAILURE})]

    def scenario(count: int) -> float:
        return float(betaincinv(count, total + 1 - count, beta / total)) if count > 0 else 0.0

    def hoeffding(count: int) -> float:
        if count == 0:
            return 1 - math.pow(beta, 1 / total)
        return min(count / total + math.sqrt(math.log(1 / beta) / (2 * total)), 1.0)

    lower = np.array([scenario(inside[state]) for state in listed])
    upper = np.array([hoeffding(touching[state]) for state in listed])
    upper[0] = 1 - scenario(total - touching[_FAILURE] - 2 * n)
    return np.array(listed), lower, upper
