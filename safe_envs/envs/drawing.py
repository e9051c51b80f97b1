"""A task, paths and funnels on one, two or three state axes. Imported only to draw."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.patches import Ellipse, PathPatch, Polygon
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import ConvexHull, QhullError

from safe_envs.envs.layouts import goal_radius
from safe_envs.model.problem import Problem
from safe_envs.model.region import Region, TaskSet, convex_cover
from safe_envs.model.sets import Box, Inequalities, Polytope
from safe_envs.support.arrays import Bools, Floats

SAFE, GOAL, OBSTACLE, PATH, FUNNEL = "#eef3f8", "#8fd19e", "#e08f8f", "#1f5fa8", "#8d5bd0"
View = tuple[int, ...]  # The state axes of a panel.

_MOST_VIEWS, _PIXELS, _DEPTHS = 6, 121, 24
_CUBE = np.array(list(itertools.product((0, 1), repeat=3)))
_CUBE_FACES = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]


def views_of(problem: Problem) -> list[View]:
    """The space in which the obstacles lie, and then the other states in pairs."""
    domain, states = problem.domain, problem.system.state_dimension
    is_spatial = np.zeros(states, dtype=np.bool_)
    for obstacle in problem.task.obstacles:
        is_spatial |= _restricted(obstacle, domain)
    if hazards := problem.task.hazards:
        is_spatial[list(hazards.axes)] = True
    order = np.argsort(~is_spatial, kind="stable").tolist()
    first = 3 if is_spatial.sum() == 3 else 0
    pairs = [(order[a], order[a + 1 if a + 1 < states else a - 1]) for a in range(first, states, 2)]
    return ([tuple(order[:3])] * bool(first) + pairs)[:_MOST_VIEWS]


def points_of(states: Floats, view: View, first_step: int = 0) -> Floats:
    """Paths, (..., steps, n), as points of a picture. A single state goes against time."""
    if states.shape[-1] > 1:
        return states[..., list(view)]
    times = first_step + np.arange(states.shape[-2])[:, None]
    return np.concatenate([np.broadcast_to(times, states.shape), states], axis=-1)


def draw_task(
    panel: Any,
    problem: Problem,
    view: View = (0, 1),
    *,
    filled: bool = True,
    through: Floats | None = None,
) -> None:
    """The task's sets, projected. With `through`, only those that the slice through it meets."""
    task, domain = problem.task, problem.domain
    frame = Box(domain.low - 0.1 * domain.radius, domain.high + 0.1 * domain.radius)
    layers: list[tuple[TaskSet, str, str, str]] = [
        (box, GOAL, "#1d7a35", "-") for box in task.goal if is_shown(box, domain, view, through)
    ]
    sets: list[tuple[TaskSet, str, str, str]] = [*layers, (task.initial, "none", "#666666", "--")]
    sets[:0] = [
        (o, OBSTACLE, "#a32a2a", "-") for o in task.obstacles if is_shown(o, domain, view, through)
    ]
    names = [problem.state_names[axis % domain.dimension] for axis in view]
    if len(view) == 3:
        _draw_in_space(panel, sets, domain, view)
    else:
        for region, face, edge, style in [(task.safe, SAFE, "#47617a", "-"), *sets]:
            colours: Any = {"facecolor": face if filled else "none", "edgecolor": edge}
            if isinstance(region, Region):
                _draw_region(panel, problem, region, view, through, linestyle=style, **colours)
                continue
            outline = _outline(problem, region, frame, view)
            panel.add_patch(Polygon(outline, linestyle=style, linewidth=1.3, **colours))
        corners = _outline(problem, frame, frame, view)
        panel.set(xlim=(corners[0, 0], corners[2, 0]), ylim=(corners[0, 1], corners[2, 1]))
    if domain.dimension == 1:
        names[0] = "step"
        panel.set_xlim(-0.03 * task.horizon, 1.03 * task.horizon)
        panel.locator_params(axis="x", integer=True)
    for letter, name in zip("xyz", names, strict=False):
        getattr(panel, f"set_{letter}label")(name, parse_math=False)


def is_shown(region: TaskSet, domain: Box, view: View, through: Floats | None) -> bool:
    """A projection leaves out a set that would fill it, and a slice one that it misses."""
    box, is_seen = region.bounding_box, np.isin(range(domain.dimension), view)
    if through is None:
        return bool(_restricted(region, domain)[is_seen].any())
    return bool(((box.low <= through) & (through <= box.high))[~is_seen].all())


def _restricted(region: TaskSet, domain: Box) -> Bools:
    """The axes of the faces that cut the domain."""
    normals, limits = convex_cover(region).halfspaces
    cuts = normals @ domain.centre + np.abs(normals) @ domain.radius > limits + 1e-9 * abs(limits)
    is_used = np.isin(range(domain.dimension), region.axes if isinstance(region, Region) else [])
    return np.asarray((normals[cuts] != 0).any(axis=0) | is_used)


def _draw_region(
    panel: Any, problem: Problem, region: Region, view: View, through: Floats | None, **style: Any
) -> None:
    """The slice through a point or, as a projection, the union of some slices."""
    domain = problem.domain
    shown = Box(*domain.nearest(np.array([region.box.low, region.box.high])))
    others = shown.sample(np.random.default_rng(0), _DEPTHS) if through is None else through[None]
    others = others if set(region.axes) - set(view) else others[:1]
    first, _, last, _ = _outline(problem, shown, domain, view)
    # The outermost pixels lie outside, which closes the outline.
    pixels = np.meshgrid(
        *np.linspace(first, last, _PIXELS).T.take([0, *range(_PIXELS), -1], axis=1)
    )
    points = np.tile(others[:, None, None], (1, _PIXELS, _PIXELS, 1))
    for axis, values in zip(view, pixels, strict=True):
        points[..., axis % domain.dimension] = values[1:-1, 1:-1]
    excess = np.nan_to_num(region.values(points).max(axis=-1), nan=1.0).min(axis=0)
    if (excess < 0).any():
        padded = np.pad(excess, 1, constant_values=1.0)
        inside = panel.contourf(*pixels, padded, levels=[excess.min() - 1, 0])
        inside.remove()  # As a patch it is drawn as the other sets are.
        panel.add_patch(PathPatch(inside.get_paths()[0], linewidth=1.3, **style))


def draw_funnel(panel: Any, boxes: Floats, view: View, first_step: int = 0) -> list[Any]:
    """Boxes, (steps, side, n), and the line through their centres. Returns what was added."""
    if not len(boxes):
        return []
    low, high = points_of(boxes.transpose(1, 0, 2), view, first_step)
    style: Any = {"facecolors": FUNNEL, "edgecolors": FUNNEL, "linewidths": 0.4, "alpha": 0.15}
    if len(view) == 3:
        corners = np.where(_CUBE[:, None], high, low).transpose(1, 0, 2)
        shapes = Poly3DCollection(corners[:, _CUBE_FACES].reshape(-1, 4, 3), **style)
    else:
        corners = np.where(_CUBE[_CUBE_FACES[0], None, 1:], high, low).transpose(1, 0, 2)
        shapes = PolyCollection(list(corners), **style)  # type: ignore[assignment]
    panel.add_collection(shapes, autolim=False)
    line = panel.plot(*((low + high) / 2).T, color=FUNNEL, linewidth=1, label="plan and funnel")
    return [shapes, *line]


def draw_layout(
    panel: Any, problem: Problem, view: View, centres: Floats, goals: Floats
) -> list[Any]:
    """Hazards and discs to visit, if the view has their axes. Returns what was added."""
    hazards, added = problem.task.hazards, list[Any]()
    if hazards is None or not set(view) & set(hazards.axes):
        return added
    layers = [(centres, hazards.radius, OBSTACLE, "#a33a3a")]
    layers += [(goals, goal_radius(problem), GOAL, "#1d7a35")]
    for points, radius, face, edge in layers:
        for centre in points[np.isfinite(points).all(axis=1)]:
            # On an axis that is not theirs, they fill the picture.
            middle, reach = problem.domain.centre.copy(), 1e3 * problem.domain.radius
            middle[list(hazards.axes)], reach[list(hazards.axes)] = centre, radius
            if len(view) == 3:
                added += panel.plot(*middle[list(view)], "o", color=face, markersize=12)
                continue
            if len(middle) == 1:
                ends = middle[0] - radius, middle[0] + radius
                added.append(panel.axhspan(*ends, facecolor=face, edgecolor=edge))
                continue
            shape = Ellipse(tuple(middle[list(view)]), *2 * reach[list(view)])
            shape.set(facecolor=face, edgecolor=edge, linewidth=1.3)
            added.append(panel.add_patch(shape))
    return added


def _draw_in_space(
    panel: Any, sets: list[tuple[TaskSet, str, str, str]], domain: Box, view: View
) -> None:
    panel.computed_zorder = False  # Paths stay in sight behind the translucent walls.
    for region, face, edge, _ in sets:
        box = region.bounding_box
        low, high = domain.nearest(np.array([box.low, box.high]))[:, list(view)]
        faces = np.where(_CUBE, high, low)[_CUBE_FACES]
        if isinstance(region, Polytope) and len(points := _shadow(region, domain, view)):
            try:
                faces = points[ConvexHull(points).simplices]
            except QhullError:
                faces = points[None]  # A flat one is its own face.
        colours = {
            "facecolors": (edge if face == "none" else face, 0.2),
            "edgecolors": (edge, 0.35),
        }
        panel.add_collection(Poly3DCollection(faces, linewidths=0.5, **colours), autolim=False)
    shown = domain.select(view)
    for letter, low, high in zip("xyz", shown.low, shown.high, strict=True):
        getattr(panel, f"set_{letter}lim")(low, high)
    panel.set_box_aspect(np.maximum(shown.radius / shown.radius.max(), 0.3))
    panel.view_init(elev=24, azim=-68)
    panel.locator_params(nbins=4)


def _shadow(region: Polytope, frame: Box, view: View) -> Floats:
    seen = region.clipped(frame) if isinstance(region, Inequalities) else region
    return np.empty((0, len(view))) if seen is None else seen.shadow(view)


def _outline(problem: Problem, region: TaskSet, frame: Box, view: View) -> Floats:
    if isinstance(region, Polytope) and region.dimension > 1:
        if not len(shadow := _shadow(region, frame, view)):
            return shadow
        turns = np.linspace(0, 2 * np.pi, 720, endpoint=False)
        scaled = shadow / frame.radius[list(view)]
        return np.asarray(shadow[(scaled @ [np.cos(turns), np.sin(turns)]).argmax(axis=0)])
    low, high = frame.nearest(region.bounding_box.low), frame.nearest(region.bounding_box.high)
    if region.dimension == 1:
        last = 0 if region is problem.task.initial else problem.task.horizon
        left, right, bottom, top = 0, last, low[0], high[0]
    else:
        left, right, bottom, top = low[view[0]], high[view[0]], low[view[1]], high[view[1]]
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], dtype=np.float64)
