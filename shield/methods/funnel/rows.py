"""The linear functions of `[x; u]` that a plan is checked on, and what the task asks of each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats, Ints
from shield.core.proof import ROUNDING

# An unbounded safe set is cut off this many widths of the domain away, so that rounding is bounded.
_FURTHEST = 1000


@dataclass(frozen=True, eq=False)
class Rows:
    """In order: the states, the inputs, faces of the safe set and of obstacles, faces of the
    inputs, and probes of the model's error.

    An obstacle is avoided if one of its `faces`, `(row, side)`, is beyond its `face_limits`: above
    it for side 1, and below it for side 0. Obstacle `i` has the faces from `obstacles[i]` on.
    """

    matrix: Floats
    limits: Floats  # (2, rows): the least and the most that each may be.
    origin: Floats  # Where a row's magnitude is measured from.
    state_rows: int  # Where the faces of the inputs begin.
    faces: Ints
    face_limits: Floats
    obstacles: Ints

    @classmethod
    def of(cls, problem: Problem, region: Box, inputs: Box) -> Rows:
        """`region` and `inputs` bound the states and the commanded inputs."""
        n, m = region.dimension, inputs.dimension
        matrix = list(np.eye(n + m))
        low, high = [*region.low, *inputs.low], [*region.high, *inputs.high]
        known: dict[bytes, int] = {}

        def row_for(normal: Floats, first: int) -> tuple[int, float]:
            """The row that is parallel to `normal`, and the factor between them."""
            axes = np.flatnonzero(normal)
            if len(axes) == 1:
                return first + int(axes[0]), float(normal[axes[0]])
            sign, row = float(np.sign(normal[axes[0]])), np.zeros(n + m)
            row[first : first + len(normal)] = sign * normal + 0.0
            if known.setdefault(row.tobytes(), len(matrix)) == len(matrix):
                matrix.append(row)
                low.append(-np.inf)
                high.append(np.inf)
            return known[row.tobytes()], sign

        def keep_within(normals: Floats, offsets: Floats, box: Box, first: int) -> None:
            for normal, offset in zip(normals, offsets, strict=True):
                row, factor = row_for(normal, first)
                limit = (offset - ROUNDING * (np.abs(normal) @ box.extent)) / factor
                if factor > 0:
                    high[row] = min(high[row], limit)
                else:
                    low[row] = max(low[row], limit)

        task, faces, face_limits, obstacles = problem.task, [], [], [0]
        if not isinstance(task.safe, Box):
            keep_within(*task.convex.safe.halfspaces, region, 0)
        for obstacle in task.convex.obstacles:
            for normal, offset in zip(*obstacle.halfspaces, strict=True):
                row, factor = row_for(normal, 0)
                faces.append((row, int(factor > 0)))
                face_limits.append((offset + ROUNDING * (np.abs(normal) @ region.extent)) / factor)
            obstacles.append(len(faces))
        state_rows = len(matrix)
        if not isinstance(problem.system.inputs, Box | Choices):
            keep_within(*problem.system.inputs.halfspaces, inputs, n)
        # The model's error is bounded by a multiple of the distance from an origin. An uncertain
        # coefficient makes no error at 0, so that is the origin wherever it is in range.
        seen = [problem.domain, inputs]
        origin = [np.where((box.low <= 0) & (box.high >= 0), 0.0, box.centre) for box in seen]
        if problem.system.linear.is_cover:  # A cover is exact at the point that it was made at.
            origin = [problem.system.linear.gap_origin]
        return cls(
            np.array(matrix),
            np.array([low, high]),
            np.concatenate([*origin, np.zeros(len(matrix) - n - m)]),
            state_rows,
            np.array(faces, dtype=np.int64).reshape(-1, 2),
            np.array(face_limits, dtype=np.float64),
            np.array(obstacles, dtype=np.int64),
        )

    def with_probes(self, probes: Floats) -> Rows:
        """`probes` are affine functions of `[x; u]`, with their constants last."""
        free = np.repeat([[-np.inf], [np.inf]], len(probes), axis=1)
        return replace(
            self,
            matrix=np.vstack([self.matrix, probes[:, :-1]]),
            limits=np.hstack([self.limits, free]),
            origin=np.concatenate([self.origin, -probes[:, -1]]),
        )

    def under(self, gain: Floats) -> Floats:
        """Each row as a function of a state's error `e`, whose input is `gain @ e`."""
        states = gain.shape[1]
        return self.matrix[:, :states] + self.matrix[:, states:] @ gain


def region_of(problem: Problem) -> Box:
    """A bounded box that no plan leaves."""
    safe, domain = problem.task.safe.bounding_box, problem.domain
    # What the model's error does to an estimate is bounded over the whole region.
    is_exact = problem.system.vertex_count == 1 and not problem.system.gap.any()
    reach = 2 * _FURTHEST * domain.radius * (is_exact or not problem.needs_observer)
    low = np.where(np.isfinite(safe.low), safe.low, np.minimum(domain.low, safe.high) - reach)
    return Box(
        low, np.where(np.isfinite(safe.high), safe.high, np.maximum(domain.high, low) + reach)
    )
