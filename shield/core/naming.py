"""Limits in the user's own names."""

from __future__ import annotations

import numpy as np

from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats


def inequality(problem: Problem, normal: Floats, offset: float) -> str:
    """`normal @ [x; u] <= offset`, as in "angle >= -0.21". `normal` may leave out the inputs."""
    names, axes = (*problem.state_names, *problem.input_names), np.flatnonzero(normal)
    if len(axes) == 1:
        factor = normal[axes[0]]
        return f"{names[axes[0]]} {'<=' if factor > 0 else '>='} {offset / factor + 0.0:.6g}"
    terms = " + ".join(f"{normal[axis]:.3g} {names[axis]}" for axis in axes)
    return f"{terms.replace('+ -', '- ')} <= {offset:.3g}"


def clear_of_hazard(index: int) -> str:
    return f"clear of hazard {index}"


def outside_obstacle(index: int) -> str:
    return f"outside obstacle {index}"


def goal_limit(problem: Problem) -> str:
    task = problem.task
    if task.hold_from is None:
        return f"in a goal by step {task.horizon}"
    return f"in a goal from step {task.hold_from}"
