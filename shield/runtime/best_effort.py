"""What the shield does where nothing is proven."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from safe_envs.support.arrays import Bools, Floats, Ints
from shield.certification.certificate import Certificate
from shield.core.guard import Guard
from shield.runtime.rescue import Rescue

_RARE = 1e-6  # The rescue keeps its distance from noise that is this likely.


class BestEffort:
    """Decides as if an episode began here or, where the proof has nothing to say, by `Rescue`."""

    def __init__(self, certificate: Certificate, probability: float) -> None:
        self._certificate, self._probability = certificate, probability

    def inputs(
        self,
        guard: Guard,
        states: Floats,
        steps: Ints,
        proposals: Floats,
        has_succeeded: Bools,
        hazards: Floats,
    ) -> Floats:
        """An admissible input for each state: its proposal, if that passes. Nothing moves."""
        proof, chosen = self._certificate.proof, proposals.copy()
        task, is_open = proof.problem.task, np.ones(len(states), dtype=np.bool_)
        # A goal is still sought by its deadline. A safety task looks a whole horizon ahead.
        for clock in [steps] * bool(task.goal) + [0 * steps]:
            # The proof of reaching a goal says nothing of what follows.
            is_over = np.logical_or(*proof.judge.outcome(states, clock))
            rows = np.flatnonzero(is_open & ~(is_over | (has_succeeded & task.ends_at_goal)))
            if len(rows):
                found, inputs = guard.afresh(
                    states[rows], clock[rows], proposals[rows], self._probability, hazards[rows]
                )
                chosen[rows[found]], is_open[rows[found]] = inputs[found], False
        if is_open.any():
            chosen[is_open] = self.rescue.inputs(
                states[is_open], proposals[is_open], hazards[is_open]
            )
        return chosen

    @cached_property
    def rescue(self) -> Rescue:
        problem, noise = self._certificate.problem, self._certificate.noise_quantiles
        level = min(int((noise.levels > _RARE).sum()), len(noise.levels) - 1)
        low, high, disturbance = (
            noise.low[:, level],
            noise.high[:, level],
            problem.system.disturbance,
        )
        pushes = high - low + 2 * disturbance.bounding_box.radius
        if observer := self._certificate.proof.observer:
            pushes = pushes + observer.errors[-1]
        elif problem.readout and problem.readout.box:
            pushes = pushes + 2 * problem.readout.box.extent
        return Rescue(problem, pushes, disturbance.centre + (noise.low + noise.high)[:, 0] / 2)
