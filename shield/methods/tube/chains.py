"""Each face of a plan's region, carried back through the uncertain dynamics.

A chain is directions `g_0` (the face's normal), `g_1`, ... and excesses with

    g_s · (A x + B (u0 + F x) + offset)  <=  g_{s+1} · x + excess_s

for all matrices, and all `x` in the region. Nothing here depends on the noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.work import tracked
from shield.methods.tube.mean_model import MeanModel
from shield.methods.tube.plans import Plan, input_error, support

# Chains end once they are this much shorter, or longer, than they began.
_FADED, _EXPLODED = 1e-6, 1e12
_LARGEST = 1e150


class Chains(NamedTuple):
    """The first axis is the kind of chain: for deadlines, then for first passage."""

    directions: Floats  # (2, length + 1, faces, n)
    excesses: Floats  # (2, length, faces)
    # The matrices that carried each direction back: for each factor, two vertices and the weights
    # of their deviations from its mean. First passage uses those of step 0 throughout.
    references: Floats  # (length, faces, factors, 4)


def follow(model: MeanModel, plan: Plan, most: int) -> Chains:
    """Chains of at most `most` steps. If deadline chains fade, their last direction is 0."""
    loop, (faces, size) = _ClosedLoop(model, plan), plan.normals.shape
    first = np.abs(plan.normals) @ plan.box.radius
    directions, excesses, references = [plan.normals], [], []
    for _ in tracked(range(most), "following a plan"):
        following, excess, reference = loop.step(directions[-1])
        widths = np.abs(following) @ plan.box.radius
        magnitudes = np.abs(following) @ (model.reach + 1) + np.abs(excess)
        if not ((widths <= _EXPLODED * first) & (magnitudes < _LARGEST)).all():
            break
        faded = (widths <= _FADED * first).all()
        directions.append(np.zeros((faces, size)) if faded else following)
        excesses.append(excess + loop.support(following - directions[-1]))
        references.append(reference)
        if faded:
            break
    length = len(excesses)
    passage, passage_excesses = _first_passage(loop, length)
    return Chains(
        np.stack([np.array(directions), passage]),
        np.stack([np.reshape(excesses, (length, faces)), passage_excesses]),
        np.reshape(references, (length, faces, loop.factors, 4)),
    )


def _first_passage(loop: _ClosedLoop, length: int) -> tuple[Floats, Floats]:
    """Chains that stay parallel to their face, and take all other states as a disturbance."""
    normals, radius = loop.plan.normals, loop.plan.box.radius
    following, excess, _ = loop.step(normals)
    scaled = normals * radius
    rate = (following * radius * scaled).sum(axis=1) / (scaled * scaled).sum(axis=1)
    # Any positive rate is sound. These limits keep its powers far from overflow and underflow.
    limit = min(1e30 ** (1 / max(length, 1)), 100.0)
    rate = np.fmin(np.fmax(rate, 1 / limit), limit)
    excess = excess + loop.support(following - rate[:, None] * normals)
    powers = rate ** np.arange(length + 1)[:, None]
    return powers[:, :, None] * normals, powers[:-1] * excess


class _ClosedLoop:
    def __init__(self, model: MeanModel, plan: Plan) -> None:
        self.plan, self.safe = plan, model.problem.task.convex.safe
        self.factors = len(model.problem.system.factors)
        size = plan.box.dimension
        # Takes `[x, 1]` to `[x, u, 1]`.
        lift = np.insert(np.eye(size + 1), size, np.column_stack([plan.gain, plan.u0]), axis=0)
        self.mean = model.mean @ lift
        self.spreads = [
            spread._replace(deviations=spread.deviations @ lift) for spread in model.spreads
        ]
        self.input_error = model.cast_error + model.input_gain @ input_error(model.problem, plan)

    def support(self, directions: Floats) -> Floats:
        return support(self.safe, self.plan.box, directions)

    def step(self, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """The next directions, their excesses, and the reference that each factor took."""
        mean = directions @ self.mean
        following, excess = mean[:, :-1], mean[:, -1] + np.abs(directions) @ self.input_error
        references = np.zeros((len(directions), self.factors, 4))
        for factor, rows, deviations in self.spreads:
            moved = directions[:, rows] @ deviations
            slope, above, references[:, factor] = self._envelope(moved[..., :-1], moved[..., -1])
            following, excess = following + slope, excess + above
        return following, excess, references

    def _envelope(self, slopes: Floats, shifts: Floats) -> tuple[Floats, Floats, Floats]:
        """For each face, one affine function above those of all vertices, and low at the centre.

        Its slope lies between that of the vertex that is highest at the centre and that of the one
        that rises farthest above it, where both need the same excess. Or it is the mean's, 0.
        """
        box, faces = self.plan.box, np.arange(slopes.shape[1])
        heights = slopes @ box.centre + shifts
        top = heights.argmax(axis=0)
        distances = np.abs(slopes - slopes[top, faces]) @ box.radius
        rival = (heights + distances).argmax(axis=0)
        lead, distance = heights[top, faces] - heights[rival, faces], distances[rival, faces]
        share = np.fmax(0.5 - 0.5 * lead / distance, 0.0)
        slope = slopes[top, faces] + share[:, None] * (slopes[rival, faces] - slopes[top, faces])
        above = (self.support(slopes - slope) + shifts).max(axis=0)
        above_mean = (self.support(slopes) + shifts).max(axis=0)
        better = slope @ box.centre + above < above_mean
        reference = np.column_stack([top, rival, better * (1 - share), better * share])
        return better[:, None] * slope, np.where(better, above, above_mean), reference
