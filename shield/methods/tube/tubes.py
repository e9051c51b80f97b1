"""A tube: one plan, with a tail function for each step of each of its chains."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from shield.core.proof import ROUNDING
from shield.core.work import tracked
from shield.methods.tube.chains import Chains
from shield.methods.tube.crossing import crossing, expected
from shield.methods.tube.mean_model import MeanModel
from shield.methods.tube.noise_bounds import NoiseBounds
from shield.methods.tube.plans import Plan

DEADLINE, PASSAGE = 0, 1


@dataclass(frozen=True, eq=False)
class Tube:
    """Term `[kind, s, face]` looks `s + 1` steps ahead.

    In V its table hangs from `v_edges` and is read at `directions[kind, s + 1, face] · x`. In Q it
    hangs from `q_edges` and is read at the highest `directions[kind, s, face] · successor`.
    """

    plan: Plan
    directions: Floats  # (2, length + 1, faces, n)
    v_edges: Floats  # (2, length, faces)
    q_edges: Floats
    steps: Floats
    tables: Floats  # (2, length, faces, cells + 1)
    # Only a verifier needs the rest.
    references: Floats
    sources: Ints  # Which order statistics each term used.
    lattices: Floats  # (2, length, faces, 3)


def table_cells(length: int) -> int:
    """Rounding adds up along a chain, so longer ones get finer tables."""
    return 256 if length <= 64 else 512 if length <= 256 else 1024


def noise_directions(chains: Chains) -> Floats:
    """The direction along which each term meets the noise, up to a positive factor."""
    directions = chains.directions[:, :-1].copy()
    directions[PASSAGE] = chains.directions[PASSAGE, 0]
    return directions.reshape(-1, directions.shape[-1])


def build_tube(
    model: MeanModel, plan: Plan, chains: Chains, noise: NoiseBounds, sources: Ints, cells: int
) -> Tube:
    shape = chains.excesses.shape
    sources = sources.reshape(shape)
    before, after = chains.directions[:, :-1], chains.directions[:, 1:]
    pushes = model.push(before)
    shifts = pushes + chains.excesses
    lowest, highest = (heights + shifts for heights in _windows(plan, chains))
    magnitudes = np.abs(before) @ (model.reach + noise.box.extent)
    roundings = ROUNDING * (magnitudes + np.abs(after) @ model.outer.extent + np.abs(shifts))
    roundings += 1e-200  # For products that underflow.
    walls = plan.offsets - ROUNDING * np.abs(plan.normals) @ (model.reach + noise.box.extent)

    v_edges, q_edges, steps = np.empty(shape), np.empty(shape), np.empty(shape)
    tables, lattices = np.empty((*shape, cells + 1)), np.empty((*shape, 3))
    tails = {(kind, face): crossing(wall) for kind in (0, 1) for face, wall in enumerate(walls)}
    for depth in tracked(range(shape[1]), "tabulating tails"):
        for kind, face in itertools.product((DEADLINE, PASSAGE), range(shape[2])):
            term, previous = (kind, depth, face), tails[kind, face]
            rounding = roundings[term] + ROUNDING * abs(previous.edge)
            law = noise.law(before[term], sources[term])
            window = (lowest[term], highest[term])
            tail, lattices[term] = expected(previous, law, window, cells, rounding)
            rounding += ROUNDING * abs(tail.edge)
            q_edges[term] = tail.edge - pushes[term] - rounding
            v_edges[term] = q_edges[term] - chains.excesses[term] - rounding
            steps[term] = tail.step
            tables[term] = tail.values[-1]
            tables[term][: len(tail.values)] = tail.values
            tails[kind, face] = tail._replace(edge=v_edges[term] - rounding)
    terms = chains.directions, v_edges, q_edges, steps, tables
    return Tube(plan, *terms, chains.references, sources, lattices)


def _windows(plan: Plan, chains: Chains) -> tuple[Floats, Floats]:
    """The heights `g · x` that each term's table should resolve."""
    after = chains.directions[:, 1:]
    middles, radii = after @ plan.box.centre, np.abs(after) @ plan.box.radius
    highest = middles + radii + np.maximum(radii, np.abs(plan.normals) @ plan.box.radius)
    # This makes a first-passage term 1 beyond its face, which its soundness rests on.
    powers = np.abs(after[PASSAGE]).max(axis=-1) / np.abs(plan.normals).max(axis=-1)
    highest[PASSAGE] = powers * plan.offsets
    return np.minimum(middles - 1.5 * radii, highest), highest
