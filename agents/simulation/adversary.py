"""An opponent that picks the parameters and the disturbance anew at every step."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from safe_envs.envs.episodes import Episodes
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box, ConvexSet
from safe_envs.support.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from shield.certification.certificate import Certificate

_MOST_OPTIONS = 32
# Small enough to matter only between successors of equal bound.
_TIE_BREAK = 1e-9


class Adversary:
    """Steers each successor towards the lowest certified bound, then towards failure.

    It sees the state and the applied input, but not the step's noise. It settles one independent
    source of uncertainty at a time, so its work grows with their number and not with the number of
    corners. It is a strong opponent, not a provably worst one.
    """

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self._certificate = certificate
        self._factors = [f.vertices[some_of(len(f.vertices))] for f in problem.system.factors]
        self._pushes = pushes_of(problem.system.disturbance)
        self._drift = np.median(problem.noise.sample(np.random.default_rng(0), 1001), axis=0)

    def choose(self, batch: Episodes, inputs: Floats, running: Bools) -> None:
        """Set the matrices and disturbances that the `running` rows meet on this step."""
        rows = np.flatnonzero(running)
        system, steps = batch.problem.system, batch.steps[rows] + 1
        extended = np.hstack([batch.states[rows], inputs[rows], np.ones((len(rows), 1))])
        # What each option of each source adds to the successor: (rows, options, n).
        effects = [np.einsum("vij,bj->bvi", vertices, extended) for vertices in self._factors]
        effects += [np.broadcast_to(push, (len(rows), *push.shape)) for push in self._pushes]
        successors = self._drift + sum(effect.mean(axis=1) for effect in effects)
        picks = []
        for effect in effects:
            options = (successors - effect.mean(axis=1))[:, None] + effect
            picks.append(self._worst(options, steps))
            successors = options[np.arange(len(rows)), picks[-1]]
        chosen = [
            source[pick] for source, pick in zip(self._factors + self._pushes, picks, strict=True)
        ]
        batch.matrices[rows] = sum(chosen[: len(system.factors)])
        batch.disturbances[rows] = sum(chosen[len(system.factors) :])

    def _worst(self, options: Floats, steps: Ints) -> Ints:
        rows, count, size = options.shape
        if count == 1:
            return np.zeros(rows, dtype=np.int64)
        states = np.ascontiguousarray(np.nan_to_num(options.reshape(-1, size)))
        values = self._certificate.unchecked_bounds(states, np.repeat(steps, count))
        scores = values - _TIE_BREAK * _closeness_to_failure(self._certificate.problem, states)
        return np.asarray(scores.reshape(rows, count).argmin(axis=1))


def some_of(count: int) -> Ints:
    """Indices of all options or, where there are many, of a fixed sample with both ends."""
    if count <= _MOST_OPTIONS:
        return np.arange(count)
    inner = np.random.default_rng(0).choice(count - 2, _MOST_OPTIONS - 2, replace=False) + 1
    return np.concatenate([[0], np.sort(inner), [count - 1]])


def pushes_of(disturbance: ConvexSet) -> list[Floats]:
    """Lists of vectors such that one from each adds up to a corner of the disturbance."""
    if not isinstance(disturbance, Box):
        return [disturbance.vertices[some_of(len(disturbance.vertices))]]
    wide = disturbance.low < disturbance.high
    pushes = [np.where(wide, 0.0, disturbance.low)[None]]
    for axis in np.flatnonzero(wide):
        pushes.append(np.zeros((2, disturbance.dimension)))
        pushes[-1][:, axis] = disturbance.low[axis], disturbance.high[axis]
    return pushes


def _closeness_to_failure(problem: Problem, states: Floats) -> Floats:
    """Grows near the faces of the safe set, near obstacles, and away from the goal."""
    task, scale = problem.task, problem.domain.radius
    normals, offsets = task.safe.halfspaces
    beyond = (states @ normals.T - offsets) / (np.abs(normals) @ scale)
    peril = np.exp(4 * np.minimum(beyond, 1)).sum(axis=1)

    def distance(box: Box) -> Floats:
        return np.asarray(np.abs((states - box.nearest(states)) / scale).sum(axis=1))

    for obstacle in task.obstacles:
        peril += np.exp(-4 * distance(obstacle))
    if task.goal:
        peril += np.minimum(np.min([distance(goal) for goal in task.goal], axis=0), 10)
    return np.asarray(peril)
