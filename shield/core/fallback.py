"""What to do where nothing is promised: head for a state where something is."""

from __future__ import annotations

from typing import Any

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.lattice import input_lattice
from shield.core.proof import ValueFunctions

_LANDMARKS = 4096
_CHUNK = 4096


class BestEffort:
    """The input with the best Q or, if all are 0, that leads nearest to a certified state."""

    def __init__(self, proof: ValueFunctions) -> None:
        self._proof, problem = proof, proof.problem
        system, rng = problem.system, np.random.default_rng(0)
        self._lattice = input_lattice(system.inputs, 17 if system.input_dimension == 1 else 81)
        self._domain = problem.domain
        self._landmarks = np.vstack(
            [self._domain.sample(rng, _LANDMARKS), problem.task.initial.sample(rng, 64)]
        )
        self._trees: dict[int, Any] = {}

    def controls(self, states: Floats, steps: Ints) -> Floats:
        spans = (slice(start, start + _CHUNK) for start in range(0, len(states), _CHUNK))
        return self._lattice[np.concatenate([self._choose(states[s], steps[s]) for s in spans])]

    def _choose(self, states: Floats, steps: Ints) -> Ints:
        q = self._proof.q_values(states, steps, np.tile(self._lattice, (len(states), 1, 1)))
        choices, hopeless = q.argmax(axis=1), ~q.any(axis=1)
        reach = 1e6 * (self._domain.extent + 1)
        for step in np.unique(steps[hopeless]).tolist():
            rows = hopeless & (steps == step)
            moved = self._successors(np.clip(states[rows], -reach, reach)) / self._domain.radius
            choices[rows] = self._tree(step + 1).query(moved)[0].argmin(axis=1)
        return choices

    def _successors(self, states: Floats) -> Floats:
        """Of the nominal plant, for each state and each input of the lattice."""
        system, lattice = self._proof.problem.system, self._lattice
        pairs = states.repeat(len(lattice), axis=0), np.tile(lattice, (len(states), 1))
        moved = system.plant.step(*pairs, system.nominal_coefficients) + system.disturbance.centre
        return (
            np.nan_to_num(system.wrap(moved), nan=1e100)
            .clip(-1e100, 1e100)
            .reshape(len(states), len(lattice), -1)
        )

    def _tree(self, step: int) -> Any:
        if step not in self._trees:
            from scipy.spatial import KDTree

            points, task = self._landmarks, self._proof.problem.task
            certified = self._proof.values(points, np.full(len(points), step)) > 0
            goals = [goal.nearest(points[:256]) for goal in task.goal_boxes]
            aims = np.vstack([points[certified], *goals])
            aims = aims if len(aims) else self._domain.centre[None]
            if len(self._trees) >= 256:
                self._trees.clear()
            self._trees[step] = KDTree(aims / self._domain.radius)
        return self._trees[step]
