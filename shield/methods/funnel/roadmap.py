"""Equilibria to rest at or, for a task with a goal, routes along them that lead to it."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.methods.funnel.equilibria import Equilibria
from shield.methods.funnel.resting import clearance, depth_in, goals_of
from shield.methods.funnel.steering import Roadmap

_RESTS, _RESTS_AMONG_OBSTACLES = 32, 512
_NODES = {0: 1, 1: 64, 2: 1500}  # By dimension.
_MOST_NODES = 3000
_NEIGHBOURS = 14
_CHECKS_TO_AN_EDGE = 4


def build_roadmap(equilibria: Equilibria, margins: Floats) -> Roadmap:
    """`margins`, one for each row, are about what a plan must keep from every limit."""
    roadmap = _sampled_roadmap(equilibria, margins, 1)
    return _sampled_roadmap(equilibria, margins, 4) if _misses(equilibria, roadmap) else roadmap


def is_cut_off(equilibria: Equilibria, roadmap: Roadmap) -> bool:
    """Whether there are routes to a goal, but obstacles keep the start from all of them."""
    return len(roadmap.last) > 0 and _misses(equilibria, roadmap)


def _misses(equilibria: Equilibria, roadmap: Roadmap) -> bool:
    """Whether no node can be seen from the start."""
    task = equilibria.model.problem.task
    if not (task.goal and task.obstacles):
        return False
    place = equilibria.locator(np.eye(task.initial.dimension)) @ np.append(task.initial.centre, 1)
    near = roadmap.places.T[np.linalg.norm(roadmap.places.T - place, axis=1).argsort()[:16]]
    ways = place + np.linspace(0, 1, 64)[:, None, None] * (near - place)
    none = np.zeros(len(equilibria.model.rows.matrix))
    room = _room(equilibria, ways.reshape(64 * len(near), len(place)), none).reshape(64, len(near))
    return not (room >= np.linalg.norm(near - place, axis=1) / 126).all(axis=0).any()


def _sampled_roadmap(equilibria: Equilibria, margins: Floats, density: int) -> Roadmap:
    problem, rng = equilibria.model.problem, np.random.default_rng(0)
    task, domain = problem.task, problem.domain
    if not task.goal:
        places = equilibria.sample(
            domain, _RESTS_AMONG_OBSTACLES if task.obstacles else _RESTS, rng
        )
        room = _room(equilibria, places, margins)
        kept = np.flatnonzero(room >= min(0.2 * room.max(initial=0.0), room.max(initial=-np.inf)))
        return _roadmap(places[kept], room[kept], np.full(len(kept), -1))
    count = density * _NODES.get(equilibria.dimension, _MOST_NODES) // (1 if task.obstacles else 4)
    near = [goal.nearest(np.array([domain.low, domain.high])) for goal in task.convex.goal]
    seen = np.vstack([*near, domain.low, domain.high, task.initial.low, task.initial.high])
    beyond = np.where(np.isfinite(task.safe.bounding_box.extent), 0.0, domain.radius)
    view = Box(seen.min(axis=0) - beyond, seen.max(axis=0) + beyond)
    boxes = [Box(view.nearest(goal.low), view.nearest(goal.high)) for goal in task.convex.goal]
    places = np.vstack(
        [equilibria.sample(view, count + 1, rng)]
        + [equilibria.sample(box, 1 + count // (50 * len(boxes)), rng) for box in boxes]
    )
    places = places[_room(equilibria, places, 0 * margins) > 0]
    room = _room(equilibria, places, margins)
    n = domain.dimension
    states = equilibria.points(places)[:, :n]
    rates = np.linalg.norm(equilibria.directions[:n], axis=1)
    depth = depth_in(
        goals_of(equilibria.model),
        states,
        states,
        np.where(rates > 1e-9 * domain.radius, rates, 0.0),
    )
    depth = np.minimum(depth, np.minimum(_room(equilibria, places, 0 * margins), 1.0))
    ends = np.flatnonzero(depth > 0)
    if not len(ends) or equilibria.drifts:
        return _roadmap(places[:0], room[:0], ends[:0])
    following = _routes(equilibria, places, margins, ends, depth[ends])
    kept = np.flatnonzero(following >= -1)
    renumbered = np.append(np.cumsum(following >= -1) - 1, -1)
    return _roadmap(places[kept], room[kept], renumbered[following[kept]])


def _routes(
    equilibria: Equilibria, places: Floats, margins: Floats, ends: Ints, depths: Floats
) -> Ints:
    """The next node from each: -1 at the end of a route, and less where there is none."""
    count = len(places)
    if count == 1 or not equilibria.dimension:
        return np.where(np.arange(count) == ends[0], -1, -2)
    neighbours = KDTree(places).query(places, min(_NEIGHBOURS + 1, count))[1][:, 1:]
    pairs = np.column_stack([np.arange(count).repeat(neighbours.shape[1]), neighbours.ravel()])
    one, other = np.unique(np.sort(pairs, axis=1), axis=0).T
    lengths = np.linalg.norm(places[one] - places[other], axis=1)
    shares = (np.arange(_CHECKS_TO_AN_EDGE)[:, None, None] + 0.5) / _CHECKS_TO_AN_EDGE
    between = (places[one] + shares * (places[other] - places[one])).reshape(-1, places.shape[1])
    free, room = (
        _room(equilibria, between, kept).reshape(_CHECKS_TO_AN_EDGE, -1)
        for kept in (0 * margins, margins)
    )
    is_free = free.min(axis=0) >= lengths / (2 * _CHECKS_TO_AN_EDGE)
    # Narrow places are slow to pass, and those narrower than the margins may not pass at all.
    wide = np.quantile(np.clip(free, 0.0, 1.0), 0.75) + 1e-12
    costs = lengths * np.mean(1 + wide / np.maximum(room, 0.01 * wide), axis=0) + 1e-12
    # One more node stands for success. A shallow end is dear, so that routes go deep into a goal.
    arrival = 4 * depths.max() * (depths.max() / depths)
    graph = coo_array(
        (
            np.append(costs[is_free], arrival),
            (np.append(one[is_free], ends), np.append(other[is_free], np.full(len(ends), count))),
        ),
        shape=(count + 1, count + 1),
    )
    following = dijkstra(graph.tocsr(), directed=False, indices=count, return_predecessors=True)[1]
    return np.where(following == count, -1, following)[:count].astype(np.int64)


def _room(equilibria: Equilibria, places: Floats, margins: Floats) -> Floats:
    """The distance from each place to where a limit or an obstacle is within `margins`."""
    rows, scale = equilibria.model.rows, equilibria.model.regulator.scale
    values = equilibria.points(places) @ rows.matrix.T
    rates = np.linalg.norm(rows.matrix @ equilibria.directions, axis=1)
    moves = rates > 1e-9 * (np.abs(rows.matrix) @ scale)
    margins = np.where(moves, margins, 0.0)
    return np.minimum(clearance(rows, values - margins, values + margins, rates * moves), 10.0)


def _roadmap(places: Floats, room: Floats, following: Ints) -> Roadmap:
    last = np.where(following < 0, np.arange(len(following)), following)
    for _ in range(len(last).bit_length()):
        last = last[last]
    return Roadmap(places.T.copy(), np.maximum(room, 0.0), following.astype(np.int64), last)
