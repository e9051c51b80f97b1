"""Re-check a `tube` proof from its record, term by term. docs/tube.md numbers the inequalities."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, erfc

from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.core.proof import INPUT_ROUNDING, Proof, Record
from shield.core.work import tracked
from shield.verify.geometry import ROUNDING, additive_box, cast_gains, extent, sides

_KINDS = ("deadline", "first-passage")
_MOST_POINTS = 2**20
_FARTHEST = 1000.0  # Q is 0 more than this many widths beyond the domain and the starts.
_UNDERFLOW = 1e-250


class _Tail(NamedTuple):
    edge: float
    step: float
    values: Floats

    @property
    def nodes(self) -> Floats:
        return self.edge - self.step * np.arange(len(self.values))

    def at(self, heights: Floats) -> Floats:
        depths = (self.edge - heights) / self.step
        return np.interp(depths, np.arange(len(self.values)), self.values, left=1.0)


def summarises(record: Record, rows: Floats) -> bool:
    """Whether the box holds the rows, and fewer than its rank lie above each quantile."""
    noise = record["noise"]
    return bool(((rows >= noise["low"]) & (rows <= noise["high"])).all()) and all(
        (np.sort(rows @ axis)[-noise["ranks"]] <= quantiles).all()
        for axis, quantiles in zip(noise["axes"], noise["quantiles"], strict=True)
    )


def check(proof: Proof) -> list[str]:
    """The inequalities that fail: those of the noise, and the first of each chain."""
    problem, record = proof.problem, proof.record()
    noise = record["noise"]
    with np.errstate(all="ignore"):
        faults = list(_check_ranks(record) if proof.samples else _check_gaussian(problem, record))
        for index, tube in enumerate(record["tubes"]):
            own = list(_check_region(problem, tube))
            chains = list(itertools.product(range(2), range(len(tube["offsets"]))))
            moved = _input_error(problem, tube)
            for kind, face in tracked(chains, "verifying"):
                own += itertools.islice(_check_chain(problem, noise, tube, moved, kind, face), 1)
            faults += [f"plan {index}: {fault}" for fault in own]
    return faults


def _check_ranks(record: Record) -> Iterator[str]:
    noise = record["noise"]
    count, size = noise["samples"], len(noise["low"])

    def chance_above(blocks: Any, mass: Any) -> Any:
        return np.where(mass >= 1, 0.0, betainc(count + 1 - blocks, blocks, 1 - mass))

    if len(noise["axes"]) > noise["directions"]:
        yield "the noise was measured along more directions than the risk was split over"
    each = chance_above(noise["ranks"], noise["levels"]).sum()
    spent = chance_above(2 * size, record["leak"]) + noise["directions"] * each
    if not spent <= record["risk"]:
        yield f"the noise bounds spend a risk of {spent}, above the stated {record['risk']}"
    if (np.diff(noise["quantiles"]) * np.diff(noise["ranks"]) > 0).any():
        yield "the noise's order statistics are out of order"


def _check_gaussian(problem: Problem, record: Record) -> Iterator[str]:
    noise, stated = record["noise"], problem.noise.gaussian
    if stated is None:
        yield "the proof takes the noise to be Gaussian, and the problem's is not"
    elif (noise["mean"] != stated.mean).any() or (noise["covariance"] != stated.covariance).any():
        yield "the proof's Gaussian is not the problem's"
    else:
        deviation = np.sqrt(np.diag(stated.covariance))
        rooms = (noise["high"] - stated.mean, stated.mean - noise["low"])
        outside = sum(_normal_above(room, deviation).sum() for room in rooms)
        if not outside <= record["leak"]:
            yield f"a mass of {outside} is outside the noise box, above the stated {record['leak']}"


def _normal_above(heights: Floats, deviation: Any) -> Floats:
    return np.where(deviation > 0, erfc(heights / deviation / np.sqrt(2)) / 2, heights < 0)


def _highest(problem: Problem, tube: Record, slopes: Floats) -> Any:
    """At least `slope · x` on the safe part of the tube's box."""
    safe = problem.task.convex.safe
    on_box = np.maximum(slopes * tube["low"], slopes * tube["high"]).sum(axis=-1)
    return (
        on_box if isinstance(safe, Box) else np.minimum(on_box, (slopes @ safe.vertices.T).max(-1))
    )


def _outer_box(problem: Problem) -> tuple[Floats, Floats]:
    """The states at which Q may be above 0."""
    (least, most), domain, initial = (
        sides(problem.task.convex.safe),
        problem.domain,
        problem.task.initial,
    )
    low = np.min([domain.low, initial.low, most], axis=0)
    high = np.max([domain.high, initial.high, least], axis=0)
    margin = _FARTHEST * (high - low)
    return np.maximum(least, low - margin), np.minimum(most, high + margin)


def _check_region(problem: Problem, tube: Record) -> Iterator[str]:
    """The region lies in its box and in the safe set, and the plan is admissible on it."""
    safe, inputs = problem.task.convex.safe, problem.system.inputs
    normals, offsets, low, high = (tube[key] for key in ("normals", "offsets", "low", "high"))
    (least, most), (lowest, highest) = sides(safe), _outer_box(problem)
    if (low < lowest).any() or (high > highest).any():
        yield "its box holds states where Q is 0"

    def is_a_face(normal: Floats, offset: float) -> bool:
        errors = np.abs(normals - normal) @ extent(safe)
        # Only a face that is nearly parallel stands for this one far from the safe set too.
        parallel = 4 * errors <= offset - normal @ safe.centre
        return bool((parallel & (offsets + errors <= offset)).any())

    identity = np.eye(len(low))
    for normal, offset, limit in zip(
        [*identity, *-identity], [*high, *-low], [*most, *-least], strict=True
    ):
        own = ((normals == normal).all(axis=1) & (offsets <= min(offset, limit))).any()
        if not (own or (not isinstance(safe, Box) and limit <= offset)):
            yield "its region is not within its box and the safe set"
            return
    if not isinstance(safe, Box) and not all(map(is_a_face, *safe.halfspaces)):
        yield "its region is not within the safe set"
    slack = 2e-12 * extent(inputs) + ROUNDING * _input_sizes(tube)
    if not (_overshoots(problem, tube) <= np.abs(inputs.halfspaces[0]) @ slack).all():
        yield "its input is not admissible on all of its region"


def _input_sizes(tube: Record) -> Any:
    return np.abs(tube["u0"]) + np.abs(tube["gain"]) @ np.maximum(-tube["low"], tube["high"])


def _overshoots(problem: Problem, tube: Record) -> Floats:
    """At least how far the plan's input passes each face of the input set, on the region."""
    states, found = np.maximum(-tube["low"], tube["high"]), []
    for normal, offset in zip(*problem.system.inputs.halfspaces, strict=True):
        slope = normal @ tube["gain"]
        by_faces = (tube["offsets"] + np.abs(tube["normals"] - slope) @ states).min()
        found.append(min(_highest(problem, tube, slope), by_faces) - (offset - normal @ tube["u0"]))
    return np.array(found)


def _input_error(problem: Problem, tube: Record) -> Any:
    """At least what rounding, and being moved into the input set, change the plan's input by."""
    inputs, rounding = problem.system.inputs, 4 * ROUNDING * _input_sizes(tube)
    if isinstance(inputs, Box):
        return rounding
    (normals, offsets), radius = inputs.halfspaces, inputs.bounding_box.radius
    scale = np.where(radius > 0, radius, 1.0)
    _, spreads, axes = np.linalg.svd((inputs.vertices - inputs.centre) / scale, full_matrices=False)
    # Faces within the set's own span may meet at a sharp corner. The others are square to them.
    lengths = np.linalg.norm(normals * scale, axis=1)
    slanted = np.linalg.norm(normals * scale @ axes[spreads > 1e-10].T, axis=1) > lengths / 2
    depths = np.where(slanted, offsets - normals @ inputs.centre, 1.0)
    slack = ROUNDING * np.abs(normals) @ (_input_sizes(tube) + extent(inputs))
    growth = np.maximum((_overshoots(problem, tube) + slack) / depths, 0.0).max()
    return rounding + 6 * np.sqrt(len(radius)) * growth * radius


def _check_chain(
    problem: Problem, noise: Record, tube: Record, input_error: Floats, kind: int, face: int
) -> Iterator[str]:
    system = problem.system
    normal, offset = tube["normals"][face], tube["offsets"][face]
    directions, name = tube["directions"][kind, :, face], f"face {face}, {_KINDS[kind]} term"
    if (directions[0] != normal).any():
        yield f"{name} 0: its direction is not the face's normal"
    states = np.abs(_outer_box(problem)).max(axis=0)
    matrices = np.sum([np.abs(factor.vertices).max(axis=0) for factor in system.factors], axis=0)
    low, high = additive_box(problem)
    model_error = high - sides(system.disturbance)[1]
    cast_error = INPUT_ROUNDING * cast_gains(problem, matrices) @ extent(system.inputs)
    plan_error = cast_error + matrices[:, len(states) : -1] @ input_error
    successors = matrices @ np.concatenate([states, extent(system.inputs), [1.0]]) + states
    successors += np.maximum(-low, high) + np.maximum(-noise["low"], noise["high"])

    previous = _Tail(offset - ROUNDING * np.abs(normal) @ successors, np.inf, np.zeros(1))
    for depth, (before, after) in enumerate(itertools.pairwise(directions)):
        term, place = (kind, depth, face), f"{name} {depth + 1}"
        q_edge, v_edge, table = tube["q_edges"][term], tube["v_edges"][term], tube["tables"][term]
        rounding = ROUNDING * (np.abs(before) @ successors + np.abs(after) @ states + abs(q_edge))
        rounding += _UNDERFLOW
        if (np.diff(table) > 0).any():
            yield f"{place}: its table is not monotone"
        if kind == 1:
            scale = np.abs(after).max() / np.abs(normal).max()
            askew = np.abs(after - scale * normal) @ successors
            if not v_edge + askew <= scale * offset:
                yield f"{place}: it is not 1 beyond its face (3)"

        reference = tube["references"][0 if kind else depth, face]
        excess = _excess(problem, tube, before, after, reference) + np.abs(before) @ plan_error
        if not v_edge + excess + rounding <= q_edge:
            yield f"{place}: V is above Q under the plan's own input (1)"

        push = system.disturbance.support(before) + np.abs(before) @ (model_error + cast_error)
        current = _Tail(q_edge + push + rounding, tube["steps"][term], table)
        top, step, points = tube["lattices"][term]
        if not (step > 0 and 1 <= points <= _MOST_POINTS - _span(previous) / step):
            yield f"{place}: its noise lattice is empty or too large"
            return
        heights = top - step * np.arange(int(points))
        survival = _survival(problem, noise, before, tube["sources"][term], heights)
        if not _dominates(current, previous, survival, top, step):
            yield f"{place}: its table is below the expectation of the term before it (2)"
        previous = _Tail(v_edge - rounding, tube["steps"][term], table)


def _excess(
    problem: Problem, tube: Record, before: Floats, after: Floats, reference: Floats
) -> Any:
    """At least `before · (A x + B u + offset) - after · x`, under the plan and on its region."""
    size, total, residual = len(before), 0.0, -after
    for factor, (one, other, *weights) in zip(problem.system.factors, reference, strict=True):
        rows = before @ factor.vertices
        slopes = rows[:, :size] + rows[:, size:-1] @ tube["gain"]
        shifts = rows[:, size:-1] @ tube["u0"] + rows[:, -1]
        mean = slopes.mean(axis=0)
        chosen = mean + weights @ (slopes[[int(one), int(other)]] - mean)
        total += (_highest(problem, tube, slopes - chosen) + shifts).max()
        residual = residual + chosen
    return total + _highest(problem, tube, residual)


def _survival(
    problem: Problem, noise: Record, direction: Floats, source: int, heights: Floats
) -> Floats:
    """At least the chance that the noise is in its box and above each height along `direction`."""
    sizes = np.maximum(-noise["low"], noise["high"])
    heights = heights - ROUNDING * np.abs(direction) @ sizes
    if "ranks" not in noise:
        if (law := problem.noise.gaussian) is None:
            return np.ones(len(heights))
        deviation = np.hypot.reduce(np.append(direction @ law.factor, 0.0))
        return _normal_above(heights - direction @ law.mean, deviation)
    axis, scale = noise["axes"][source], np.abs(direction).max()
    quantiles = scale * noise["quantiles"][source] + np.abs(direction - scale * axis) @ sizes
    top = np.maximum(direction * noise["low"], direction * noise["high"]).sum()
    known, levels = np.append(quantiles, [top, -np.inf]), np.append(noise["levels"], [0.0, 1.0])
    order = np.argsort(known)
    best = np.minimum.accumulate(levels[order])
    return best[np.searchsorted(known[order], heights, side="right") - 1]


def _span(tail: _Tail) -> float:
    """How far below its edge a tail still changes."""
    cells = np.count_nonzero(tail.values > tail.values[-1])
    return float(cells * tail.step) if cells else 0.0


def _dominates(current: _Tail, previous: _Tail, survival: Floats, top: float, step: float) -> bool:
    """Whether `current(h) >= E[previous(h + Y)]` for all `h`, with `Y` rounded up to its lattice.

    Both sides are piecewise linear, so their nodes decide.
    """
    from scipy.signal import convolve

    masses, points = np.diff(np.append(survival, 1.0)), len(survival)
    nodes = np.arange(1 - points, int(_span(previous) / step) + points + 3)
    # Where `previous` bends between nodes, each node takes the value of the one above.
    depths: Any = step * (nodes if previous.step % step == 0 else nodes - 1)
    values = np.where(nodes <= 0, 1.0, previous._replace(edge=0.0).at(-depths))
    expectation = survival[0] + convolve(values, masses[::-1], mode="valid")
    start = previous.edge - top + step * (points - 1)
    start -= ROUNDING * (abs(previous.edge) + abs(top) + step * (points - 1))
    needed = _Tail(start, step, np.minimum(expectation, 1.0))
    # Each side gives its own values at its own nodes, whose heights rounding may have merged.
    return bool(
        (current.values >= needed.at(current.nodes)).all()
        and (current.at(needed.nodes) >= needed.values).all()
    )
