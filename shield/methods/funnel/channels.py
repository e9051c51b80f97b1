"""Bases in which the model's error has few entries that matter. Any bases are sound.

Everything here is in scaled units. A physical parameter tends to push along one direction, a
channel, in proportion to one function of the state and the input, a probe.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from safe_envs.support.arrays import Floats

_LEAST_NOVELTY = 0.05  # The share of a vector that must lie outside the span of those before it.
_WORST_CONDITION = 1e3
_SMALLEST_TERM = 0.01


def candidate_bases(deviations: Sequence[Floats]) -> tuple[list[Floats], list[Floats]]:
    """Bases of channels, one to a row, and of probes, whose last row is the constant 1."""
    n, size = deviations[0].shape[1:]
    channels, probes = [np.eye(n)], [np.eye(size)]
    for patterns in (_corner_patterns, _principal_patterns):
        terms = _rank_one_terms([each for own in deviations for each in patterns(own)])
        if terms:
            channels.append(_completed([left for left, _ in terms], n, []))
            probes.append(_completed([right for _, right in terms], size, [np.eye(size)[-1]])[::-1])
    return (
        [basis for basis in channels if np.linalg.cond(basis) <= _WORST_CONDITION],
        [basis for basis in probes if np.linalg.cond(basis) <= _WORST_CONDITION],
    )


def _corner_patterns(vertices: Floats) -> Floats:
    """What each parameter does, if the vertices are the corners of a box in the usual order."""
    count = len(vertices)
    if count & (count - 1):
        return _principal_patterns(vertices)
    signs = 2.0 * (np.arange(count) >> np.arange(count.bit_length() - 1)[:, None] & 1) - 1
    return np.tensordot(signs, vertices, axes=1) / count


def _principal_patterns(vertices: Floats) -> Floats:
    sizes, patterns = np.linalg.svd(vertices.reshape(len(vertices), -1), full_matrices=False)[1:]
    scaled = (sizes[:, None] * patterns / np.sqrt(len(vertices)))[: vertices.shape[1]]
    return np.asarray(scaled.reshape(-1, *vertices.shape[1:]))


def _rank_one_terms(patterns: list[Floats]) -> list[tuple[Floats, Floats]]:
    """Largest first."""
    found = []
    for pattern in patterns:
        # Without this tilt, equal effects on separate states would be mixed.
        tilt = 1 + 0.1 * np.linspace(0, 1, len(pattern))
        left, sizes, right = np.linalg.svd(tilt[:, None] * pattern, full_matrices=False)
        found += list(zip(sizes, left.T / tilt, right, strict=True))
    found.sort(key=lambda term: -term[0])
    return [(left, right) for size, left, right in found if size > _SMALLEST_TERM * found[0][0]]


def _completed(wanted: list[Floats], size: int, first: list[Floats]) -> Floats:
    """`first`, then those of `wanted` that add a direction, then axes."""
    basis, outside = [], np.eye(size)

    def add(vector: Floats) -> None:
        nonlocal outside
        novel = outside @ vector
        if novel @ novel >= _LEAST_NOVELTY**2 * (vector @ vector):
            basis.append(np.where(np.abs(vector) > 1e-9, vector, 0.0) / np.linalg.norm(vector))
            outside = outside - np.outer(novel, novel) / (novel @ novel)

    for vector in (*first, *wanted):
        add(vector)
    while len(basis) < size:
        add(np.eye(size)[np.diag(outside).argmax()])
    return np.array(basis)
