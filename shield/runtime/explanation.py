"""Why an input would be replaced, in the user's names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats, Ints
from shield.core.naming import goal_limit, inequality
from shield.runtime.rescue import Rescue


@dataclass(frozen=True)
class Explanation:
    """What `Shield.filter` would do with an input. It prints as a sentence.

    Attributes:
        passes: Whether the input would be applied as it is.
        limit: The limit at stake, such as "angle <= 0.21"; None if the input passes.
        steps_ahead: When it is at stake. 0 is now, as for a limit of the input itself.
    """

    passes: bool
    limit: str | None = None
    steps_ahead: int | None = None

    def __str__(self) -> str:
        if self.passes:
            return "The input passes."
        if not self.steps_ahead:
            return f'The input is replaced: "{self.limit}" is at stake now.'
        ahead = f"{self.steps_ahead} step{'s' * (self.steps_ahead > 1)} ahead"
        return f'The input is replaced: after it, "{self.limit}" is at stake {ahead}.'


def of_inadmissible(problem: Problem, inputs: Floats) -> Explanation:
    admissible = problem.system.inputs
    if not np.isfinite(inputs).all():
        return Explanation(
            False, f"{problem.input_names[int(np.isfinite(inputs).argmin())]} is finite", 0
        )
    normals, offsets = admissible.halfspaces
    excess = normals @ inputs - offsets
    if isinstance(admissible, Choices) and excess.max() <= 0:
        return Explanation(False, "the input is one of the choices", 0)
    face = (excess / (np.abs(normals) @ admissible.bounding_box.radius + 1e-300)).argmax()
    normal = np.append(np.zeros(problem.system.state_dimension), normals[face])
    return Explanation(False, inequality(problem, normal, offsets[face]), 0)


def by_rollouts(
    problem: Problem, rescue: Rescue, states: Floats, steps: Ints, inputs: Floats, hazards: Floats
) -> list[Explanation]:
    """For refusals that the proof does not explain itself. A step of -1 has no deadline."""
    task, found = problem.task, []
    if not rescue.limits.names:
        return [Explanation(False, "within the certified region", 1)] * len(states)
    for step, limit, ahead, depth in zip(
        steps, *rescue.tightest(states, inputs, hazards), strict=True
    ):
        if task.goal and depth < 0 <= step:
            deadline = task.horizon if task.hold_from is None else task.hold_from
            found.append(Explanation(False, goal_limit(problem), max(deadline - int(step), 1)))
        else:
            found.append(Explanation(False, rescue.limits.names[limit], int(ahead)))
    return found
