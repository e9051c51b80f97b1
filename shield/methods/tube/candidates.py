"""Plans worth trying. They depend on the plant and the task alone, never on the noise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats
from shield.core.regulator import Regulator
from shield.methods.tube.mean_model import MeanModel, bounded_safe_box
from shield.methods.tube.plans import Plan, input_axes, input_faces, make_plan, support

_INPUT_PRICES = (0.01, 0.3, 3.0, 30.0)  # Of the scaled input against the scaled state, in LQR.
_SHRINKS = (0.5, 0.25, 0.1)
_SLAB, _MOST_AXES_NARROWED = 0.4, 6
_MOST_CORNERS = 16


def candidate_plans(model: MeanModel) -> list[Plan]:
    """Constant inputs, LQR as it is, and LQR fitted inside the input limits."""
    problem = model.problem
    plans: dict[bytes, Plan] = {}
    for u0, gain, box in _laws(model):
        key = np.concatenate([u0, gain.ravel(), box.low, box.high])
        if np.isfinite(key).all():
            plans.setdefault(key.tobytes(), make_plan(problem, u0, gain, box))
    return [plan for plan in plans.values() if plan.normals.any(axis=1).all()]


def narrowed(model: MeanModel, plan: Plan) -> list[Plan]:
    """The plan on a slab along each side of its box, where uncertain matrices cost less."""
    box = plan.box
    if not model.spreads or box.dimension > _MOST_AXES_NARROWED:
        return []
    cuts = np.diag(2 * (1 - _SLAB) * box.radius)
    slabs = [Box(box.low, box.nearest(box.high - cut)) for cut in cuts]
    slabs += [Box(box.nearest(box.low + cut), box.high) for cut in cuts]
    return [make_plan(model.problem, plan.u0, plan.gain, slab) for slab in slabs]


def regions(model: MeanModel) -> list[Box]:
    """The safe set's box or, where it runs far past the domain, a near and a far part of it."""
    near, far = bounded_safe_box(model.problem, 0.5), model.outer
    same = (near.low == far.low).all() and (near.high == far.high).all()
    return [near] if same else [near, far]


def _laws(model: MeanModel) -> Iterator[tuple[Floats, Floats, Box]]:
    problem = model.problem
    inputs, boxes = problem.system.inputs, regions(model)
    near, anchors = boxes[0], _anchors(problem)
    steady = [_steady_input(model, anchor, near) for anchor in anchors]
    no_gain = np.zeros((inputs.dimension, near.dimension))
    for u0 in [*steady, *_constants(inputs)]:
        yield from ((u0, no_gain, box) for box in boxes)
    for gain in _lqr_gains(model, near):
        for anchor, held in zip(anchors, steady, strict=True):
            # A smaller region loses states, but uncertain matrices move the rest less.
            inner = [_shrunk(near, anchor, share) for share in _SHRINKS if model.spreads]
            yield from ((held - gain @ anchor, gain, box) for box in [*boxes, *inner])
            yield _fitted(problem, held, gain, anchor, near)
        for shape in (gain, _strongest(gain, near)):
            yield _fitted(problem, inputs.centre, shape, anchors[0], near)


def _anchors(problem: Problem) -> list[Floats]:
    """States to steer to: the middle of the safe set, and of the starts if that is elsewhere."""
    safe, box = problem.task.convex.safe, bounded_safe_box(problem, 0.0)
    middle = box.centre if isinstance(safe, Box) else box.nearest(safe.centre)
    start = box.nearest(problem.task.initial.centre)
    return [middle, start] if (np.abs(start - middle) > box.radius / 4).any() else [middle]


def _constants(inputs: InputSet) -> list[Floats]:
    if not isinstance(inputs, Box):
        corners = inputs.vertices[:: -(-len(inputs.vertices) // _MOST_CORNERS)]
    elif 2**inputs.dimension <= _MOST_CORNERS:
        corners = inputs.vertices
    else:
        corners = np.array([inputs.low, inputs.high])
    halfway = list(corners / 2 + inputs.centre / 2) if len(corners) <= 4 else []
    return [inputs.centre, *corners, *halfway]


def _steady_input(model: MeanModel, state: Floats, box: Box) -> Floats:
    """The admissible input that about holds the mean plant at `state`."""
    system = model.problem.system
    A, B, offset = system.split(model.mean)
    centre, axes = system.inputs.centre, input_axes(system.inputs)
    drift = (A @ state + B @ centre + offset + system.disturbance.centre - state) / box.radius
    effect = B @ axes / box.radius[:, None]
    if not (np.isfinite(drift).all() and np.isfinite(effect).all()):
        return centre
    wanted = centre - axes @ np.linalg.lstsq(effect, drift)[0]
    return system.inputs.nearest(wanted) if np.isfinite(wanted).all() else centre


def _lqr_gains(model: MeanModel, box: Box) -> Iterator[Floats]:
    """In units of the box and of the axes of the input set, which may be flat."""
    system = model.problem.system
    A, B, _ = system.split(model.mean)
    axes = input_axes(system.inputs)
    n, radius = len(A), box.radius[:, None]
    scale = np.ones(n + axes.shape[1])
    regulator = Regulator(
        A * box.radius / radius, B @ axes / radius, scale, model.problem.task.horizon
    )
    for price in _INPUT_PRICES:
        gain = regulator.gain(np.log(np.where(np.arange(len(scale)) < n, 1.0, price)))
        if gain.any() and np.isfinite(gain).all():
            yield axes @ gain / box.radius


def _strongest(gain: Floats, box: Box) -> Floats:
    """Each input's feedback from the states that move it most: the rest use up its range."""
    shares = np.abs(gain) * box.radius
    return np.where(shares >= shares.max(axis=1, keepdims=True) / 2, gain, 0.0)


def _fitted(
    problem: Problem, held: Floats, gain: Floats, anchor: Floats, box: Box
) -> tuple[Floats, Floats, Box]:
    """`held + scale * gain @ (x - anchor)` with the largest scale that is admissible on `box`."""
    normals, room, tolerance = input_faces(problem, held)
    slopes = normals @ gain
    needed = support(problem.task.convex.safe, box, slopes) - slopes @ anchor
    scales = np.where(needed > tolerance / 2, (1 - 1e-9) * np.maximum(room, 0) / needed, np.inf)
    # Each input of a box has two faces of its own, and so a scale of its own.
    separate = isinstance(problem.system.inputs, Box)
    scale = scales.reshape(2, -1, 1).min(axis=0) if separate else scales.min()
    gain = gain * np.where(np.isfinite(scale), scale, 0.0)
    return held - gain @ anchor, gain, box


def _shrunk(box: Box, anchor: Floats, share: float) -> Box:
    low, high = anchor + share * (box.low - anchor), anchor + share * (box.high - anchor)
    return Box(box.nearest(low), box.nearest(high))
