"""Re-check a `setvalued` proof from its record: in every cell and at every step, `V <= Q`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.model.region import Region
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.proof import INPUT_ROUNDING, Proof, Record
from shield.core.work import tracked
from shield.verify.axes import Axis
from shield.verify.geometry import (
    ROUNDING,
    RangeMinima,
    additive_box,
    boxes_clear_of,
    boxes_within,
    cast_gains,
    extent,
    points_within,
    sides,
)
from shield.verify.masses import MASS_UNIT, check_covers

_VALUE_UNIT = 2**30
_CHUNK = 2**14


def summarises(record: Record, rows: Floats) -> bool:
    """Whether each node of each noise tree holds the rows that part its blocks."""
    covers = [*record["covers"], *(each["beside"] for each in record["covers"] if "beside" in each)]
    for tree in (each["source"] for each in covers if each["source"]["kind"] == "samples"):
        held = {-1: rows}
        for node, parent in enumerate(tree["parents"].tolist()):
            inside = (held[parent] >= tree["low"][node]) & (held[parent] <= tree["high"][node])
            held[node] = held[parent][inside.all(axis=1)]
            if len(held[node]) < tree["blocks"][node] - 1:
                return False
    return True


def check(proof: Proof) -> list[str]:
    """The inequalities that fail."""
    problem, record = proof.problem, proof.record()
    is_counted = "latest" in record
    faults = [] if is_counted else list(check_covers(record["covers"], problem.noise, proof.risk))
    if not points_within(problem.system.inputs, record["inputs"]).all():
        faults.append("the policy holds an input that is not admissible")
    return faults + list((_check_counts if is_counted else _check_values)(problem, record))


def _check_counts(problem: Problem, record: dict[str, Any]) -> Iterator[str]:
    """A cell's value is 1 up to step `latest`, and wherever at most `stay` steps are left."""
    task, noise, edges = (
        problem.task,
        problem.noise.gaussian,
        [axis["edges"] for axis in record["axes"]],
    )
    if noise is None or noise.covariance.any():
        yield "counts of steps prove nothing where there is noise"
        return
    shape, latest, stay = tuple(len(each) - 1 for each in edges), record["latest"], record["stay"]
    safe, goal, bounded = _classify(task, edges, len(latest))
    deadline = task.horizon if task.hold_from is None else task.hold_from
    arrived = goal if task.ends_at_goal else stay >= task.horizon
    faults = [
        (((latest >= 0) | (stay >= 0)) & ~safe, "is 1 in a cell that is not all safe"),
        ((stay >= 0) & ~goal & bool(task.goal), "is 1 at the horizon, outside the goal"),
        (~arrived & (latest >= deadline), "is 1 at the deadline, before arriving"),
    ]
    axes, point = Axis.all_of(problem, edges), {"low": noise.mean[None], "high": noise.mean[None]}
    # One step on, `latest` must be one more, and `stay` at most one less.
    claims = (latest, (latest >= 0) & ~arrived, 1), (stay, stay > 0, -1)
    for policy, (counts, claimed, change) in zip(record["policy"], claims, strict=True):
        wrong, cells = claimed & ~bounded, np.flatnonzero(claimed & bounded)
        if len(cells):
            inputs = record["inputs"][policy[cells]]
            low, high, is_defined = _enclosed(problem, record, cells, inputs, point)
            minima = _minima_for(counts.reshape(shape), axes, point, low.T, high.T)
            least = _worst_values(minima, axes, point, low.T, high.T)(0)
            wrong[cells] = ~is_defined | (least < counts[cells] + change)
        faults.append((wrong, "is 1, but not at every successor under the stored input"))
    for wrong, cause in faults:
        if wrong.any():
            yield f"{_place('any', np.flatnonzero(wrong), shape)}: the value {cause}"


def _enclosed(
    problem: Problem, record: dict[str, Any], cells: Ints, inputs: Floats, noise: Any
) -> tuple[Floats, Floats, Bools]:
    """`_successors` for a formula plant, and whether they are sure to be defined."""
    system, edges = problem.system, [axis["edges"] for axis in record["axes"]]
    plant: Any = system.plant
    limits = np.array(sides(system.inputs))
    limits, cast = (
        np.vstack([limits, limits.astype(np.float32)]),
        INPUT_ROUNDING * extent(system.inputs),
    )
    applied = np.clip([inputs - cast, inputs + cast], limits.min(axis=0), limits.max(axis=0))
    if problem.is_discrete:  # A choice arrives as it is, or as its cast.
        applied = np.sort([inputs, inputs.astype(np.float32)], axis=0)
    found = [
        plant.enclose(
            _corners(edges, cells[at : at + _CHUNK]), applied[:, at : at + _CHUNK], record["splits"]
        )
        for at in range(0, len(cells), _CHUNK)
    ]
    low, high = np.concatenate(found, axis=1)
    least, most = sides(system.disturbance)
    grid = np.array([np.abs(own[1:-1]).max() for own in edges])
    is_added_to = np.vstack([least, most, noise["low"], noise["high"]]).any(axis=0)
    pad = is_added_to * ROUNDING * (extent(system.disturbance) + grid)
    is_defined = np.asarray(np.isfinite(high - low).all(axis=1))
    return np.nan_to_num(low + least - pad), np.nan_to_num(high + most + pad), is_defined


def _check_values(problem: Problem, record: dict[str, Any]) -> Iterator[str]:
    task, edges = problem.task, [axis["edges"] for axis in record["axes"]]
    shape = tuple(len(each) - 1 for each in edges)
    values, (*smoothing, last) = record["values"], record["covers"]
    safe, goal, bounded = _classify(task, edges, values.shape[1])
    axes = Axis.all_of(problem, edges)
    if smoothing and problem.reactive_disturbance:
        yield "the values are smoothed, as if the disturbance could not see the noise"
    if smoothing and problem.system.periods:
        yield "values cannot be smoothed across a periodic axis"
    once = np.ones(task.horizon, dtype=np.int64)
    timeline = record.get("timeline", {"repeats": once, "ratios": once * MASS_UNIT})
    repeats, ratios = timeline["repeats"], timeline["ratios"]
    if repeats.sum() != task.horizon or repeats.min() < 1 or len(repeats) != len(values) - 1:
        yield "the tables do not serve each step once"
        return
    if ratios.min() < 0 or ratios.max() > MASS_UNIT:
        yield "a table is scaled by a ratio that is not between 0 and 1"
        return
    last_steps = [*(repeats.cumsum() - 1).tolist(), task.horizon]
    for row in tracked(range(len(values) - 1, -1, -1), "verifying"):
        here, step = values[row], last_steps[row]
        is_last = step == task.horizon
        positive = here > 0
        undecided = positive & safe & ~(goal & (task.hold_from is None or is_last))
        is_held = task.hold_from is not None and step >= task.hold_from
        for wrong, cause in (
            ((here < 0) | (here > _VALUE_UNIT), "is not a probability"),
            (positive & ~safe, "is above 0 in a cell that is not all safe"),
            (
                undecided & bool(is_last and task.goal),
                "is above 0 at the deadline, outside the goal",
            ),
            (positive & ~goal & is_held, "is above 0 outside the goal, which must be held"),
            (undecided & ~bounded & (not is_last), "is above 0 in an unbounded cell"),
        ):
            if wrong.any():
                yield f"{_place(step, np.flatnonzero(wrong), shape)}: the value {cause}"
        cells = np.flatnonzero(undecided & bounded)
        if is_last or not len(cells):
            continue
        inputs = record["inputs"][record["policy"][row, cells]]
        if problem.system.is_linear:
            (low, high), is_defined = _successors(problem, edges, cells, inputs), np.array(True)
        else:
            low, high, is_defined = _enclosed(problem, record, cells, inputs, last)
        # Q scales with the values, so a row that serves many steps is checked once against itself.
        claimed = -(-here[cells].astype(np.int64) * ratios[row] // MASS_UNIT)
        for earlier in range(min(repeats[row], 2)):
            following = values[row + 1 - earlier].reshape(shape)
            for cover in smoothing:
                following = _smoothed(following, edges, cover)
            q = is_defined * _expectation(following, axes, last, low, high, claimed)
            wrong = claimed > q
            if wrong.any():
                yield (
                    f"{_place(step - earlier, cells[wrong], shape)}: the value "
                    f"{claimed[wrong][0] / _VALUE_UNIT:.10f} is above Q = "
                    f"{q[wrong][0] / _VALUE_UNIT:.10f} under the stored input"
                )


def _place(step: int | str, cells: Ints, shape: tuple[int, ...]) -> str:
    index = tuple(int(each) for each in np.unravel_index(cells[0], shape))
    others = f" and {len(cells) - 1:,} more" if len(cells) > 1 else ""
    return f"step {step}, cell {index}{others}"


def _corners(edges: list[Floats], cells: Ints) -> tuple[Floats, Floats]:
    indices = np.unravel_index(cells, [len(each) - 1 for each in edges])
    low, high = (
        np.transpose([own[index + side] for own, index in zip(edges, indices, strict=True)])
        for side in (0, 1)
    )
    return low, high


def _within_region(region: Region, low: Floats, high: Floats) -> Bools:
    """By the intervals that the solver used too, so a corner is also tried on plain numbers."""
    return region.contains_boxes(low, high) & region.contains(low)


def _classify(task: Task, edges: list[Floats], size: int) -> tuple[Bools, Bools, Bools]:
    """Which cells are all safe, lie in one goal, and are bounded."""
    safe, goal, bounded = np.zeros((3, size), dtype=np.bool_)
    for cells in np.array_split(np.arange(size), size // _CHUNK + 1):
        low, high = _corners(edges, cells)
        if isinstance(task.safe, Region):
            safe[cells] = _within_region(task.safe, low, high)
        else:
            safe[cells] = boxes_within(task.safe, low, high)
        for region in (each for each in task.goal if isinstance(each, Region)):
            goal[cells] |= _within_region(region, low, high)
        for obstacle in task.obstacles:
            if isinstance(obstacle, Region):
                safe[cells] &= ~obstacle.overlaps_boxes(low, high)
                safe[cells] &= ~obstacle.overlaps_boxes(low, low)
            elif not isinstance(obstacle, Box):
                safe[cells] &= boxes_clear_of(obstacle, low, high)
        bounded[cells] = np.isfinite(low).all(axis=1) & np.isfinite(high).all(axis=1)
    shape = [len(each) - 1 for each in edges]
    for box in (each for each in task.obstacles if isinstance(each, Box)):
        meets = [
            (e[1:] > a) & (e[:-1] < b) for e, a, b in zip(edges, box.low, box.high, strict=True)
        ]
        safe.reshape(shape)[np.ix_(*meets)] = False
    for box in (each for each in task.goal if isinstance(each, Box)):
        held = [
            (e[:-1] >= a) & (e[1:] <= b) for e, a, b in zip(edges, box.low, box.high, strict=True)
        ]
        goal.reshape(shape)[np.ix_(*held)] = True
    return safe, goal, bounded


def _successors(
    problem: Problem, edges: list[Floats], cells: Ints, inputs: Floats
) -> tuple[Floats, Floats]:
    """The box around each cell's successors before the noise, for its input or a float32 cast."""
    system = problem.system
    corner, opposite = _corners(edges, cells)
    cast = INPUT_ROUNDING * extent(system.inputs)
    ones = np.ones((len(cells), 1))
    centre = np.hstack([corner / 2 + opposite / 2, inputs, ones])
    radius = np.hstack([opposite / 2 - corner / 2, 0 * inputs, 0 * ones])
    radius += ROUNDING * (np.abs(centre) + radius)
    low, high = np.full(corner.shape, np.inf), np.full(corner.shape, -np.inf)
    for vertex in system.vertices:
        middle, reach = centre @ vertex.T, radius @ np.abs(vertex).T
        reach += cast_gains(problem, vertex) @ cast
        low, high = np.minimum(low, middle - reach), np.maximum(high, middle + reach)
    least, most = additive_box(problem)
    grid = np.array([np.abs(own[1:-1]).max() for own in edges])
    pad = ROUNDING * (np.maximum(np.abs(least), np.abs(most)) + grid)
    # An overflow leaves NaN, which must stand for anywhere.
    return np.fmax(low + least - pad, -np.inf), np.fmin(high + most + pad, np.inf)


def _minima_for(values: Any, axes: list[Axis], cover: Any, low: Any, high: Any) -> RangeMinima:
    """`low` and `high` hold one array of sides for each axis."""
    least, most = cover["low"].min(axis=0), cover["high"].max(axis=0)
    spans = (own.span(low[a] + least[a], high[a] + most[a]) for a, own in enumerate(axes))
    for index, axis in enumerate(axes):
        values = axis.unrolled(values, index)
    return RangeMinima(values, [(last - first).max() + 1 for first, last in spans])


def _worst_values(
    minima: RangeMinima, axes: list[Axis], boxes: Any, low: Any, high: Any, own: Any = None
) -> Callable[[int], Ints]:
    """The function that gives the least value that `[low, high]` plus one of `boxes` meets.

    `own` has the indices, on each axis, of the cells that `low` and `high` are padded sides of.
    """

    @functools.lru_cache(maxsize=256)
    def windows(axis: int, least: float, most: float) -> list[Ints]:
        # Where nothing is added nothing is rounded, and a point stays in its cell.
        if own is not None and least == most == 0:
            return minima.windows(axis, own[axis], own[axis])
        return minima.windows(axis, *axes[axis].span(low[axis] + least, high[axis] + most))

    def worst(box: int) -> Ints:
        pairs = enumerate(zip(boxes["low"][box], boxes["high"][box], strict=True))
        return np.asarray(minima.least([windows(a, *ends) for a, ends in pairs]), dtype=np.int64)

    return worst


def _sum_over_boxes(
    minima: RangeMinima, axes: list[Axis], cover: Any, low: Any, high: Any, own: Any = None
) -> Ints:
    """`Σ mass · min of the values that [low, high] + box meets`, rounded down."""
    worst = _worst_values(minima, axes, cover, low, high, own)
    alike_together = np.lexsort([*cover["high"].T, *cover["low"].T])
    return np.asarray(sum(worst(box) * cover["masses"][box] for box in alike_together) // MASS_UNIT)


def _join_halves(cover: Any, worst: Callable[[int], Ints]) -> Ints:
    """Each half has at least its share of its parent's mass; the rest goes to the worse half."""
    shares, parents = cover["shares"], cover["source"]["parents"].tolist()
    halves = {parents[lower]: (lower, lower + 1) for lower in range(1, len(parents), 2)}
    bounds: dict[int, Ints] = {}
    waiting = [0]
    while waiting:
        node = waiting[-1]
        if node not in halves:
            bounds[waiting.pop()] = worst(node)
        elif halves[node][0] not in bounds:
            waiting += halves[node]
        else:
            own = {half: bounds.pop(half) for half in halves[node]}
            least = np.minimum(*own.values())
            gain = sum(shares[half] * (bound - least) for half, bound in own.items())
            bounds[waiting.pop()] = least + gain // MASS_UNIT
    return np.asarray(shares[0] * bounds[0] // MASS_UNIT)


def _expectation(
    values: Any, axes: list[Axis], cover: Any, low: Floats, high: Floats, enough: Ints
) -> Ints:
    """Q for each box of successors, or a lower bound on it that already reaches `enough`."""
    minima = _minima_for(values, axes, cover, low.T, high.T)
    whole = {
        "low": cover["low"].min(axis=0)[None],
        "high": cover["high"].max(axis=0)[None],
        "masses": cover["masses"].sum()[None],
    }
    q = _sum_over_boxes(minima, axes, whole, low.T, high.T)
    short = np.flatnonzero(q < enough)
    for start in range(0, len(short), _CHUNK):
        rows = short[start : start + _CHUNK]
        q[rows] = _sum_over_boxes(minima, axes, cover, low[rows].T.copy(), high[rows].T.copy())
    return q


def _smoothed(values: Any, edges: list[Floats], cover: Any) -> Any:
    """For each cell, a lower bound on `E[values(y + term)]` at every `y` in it."""
    boxes = cover["source"] if cover["kind"] == "halves" else cover
    pads = [ROUNDING * np.abs(each[1:-1]).max() for each in edges]
    low = np.ix_(*(each[:-1] - pad for each, pad in zip(edges, pads, strict=True)))
    high = np.ix_(*(each[1:] + pad for each, pad in zip(edges, pads, strict=True)))
    own = np.ix_(*map(np.arange, values.shape))
    axes = [Axis(each) for each in edges]
    minima = _minima_for(values, axes, boxes, low, high)
    if cover["kind"] == "halves":
        worst = _worst_values(minima, axes, boxes, low, high, own)
        joined = _join_halves(cover, worst).astype(values.dtype)
        return np.maximum(joined, _smoothed(values, edges, cover["beside"]))
    return _sum_over_boxes(minima, axes, cover, low, high, own).astype(values.dtype)
