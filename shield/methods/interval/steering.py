"""The control program, compiled: the admissible input that lands in a target, nearest its centre.

One input has a closed form. For several, a change of variables turns the program into finding the
shortest vector in a polyhedron, which Goldfarb and Idnani's dual method does in a few pivots.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.support.arrays import Floats, Ints
from shield.core.compiled import inner

# Inputs that B hardly tells apart are drawn to the middle of their range with this weight.
_LEAST_GAIN = 1e-4
_VIOLATION = 1e-13
_INDEPENDENT = 1e-22


class Whitened(NamedTuple):
    """The program after the substitution `u = u* + W v`, with `u*` the free optimum.

    The rows of `frame` are the inputs' low ends, their high ends, `W` transposed, and the
    pseudo-inverse of B transposed. `faces` has a row for each constraint, the target's first:
    its normal in `u`, its offset, the length of its normal in `v` and the violation to overlook.
    `normals` are the unit normals in `v`.
    """

    frame: Floats
    normals: Floats
    faces: Floats


# A number for each face, rows of shape (2m + 3, m), and the m active faces.
Scratch = tuple[Floats, Floats, Ints]


def whitened(B: Floats, inputs: InputSet) -> Whitened:
    box = inputs.bounding_box
    _, gains, turn = np.linalg.svd(B * box.radius)
    gains = np.append(gains, np.zeros(len(turn) - len(gains)))
    gains = np.maximum(gains, _LEAST_GAIN * gains[0]) if gains[0] else np.ones(len(turn))
    W = box.radius[:, None] * turn.T / gains
    own, offsets = inputs.halfspaces
    rows = np.vstack([B, -B, own])
    lengths = np.linalg.norm(rows @ W, axis=1)
    normals = rows @ W / np.where(lengths > 0, lengths, 1.0)[:, None]
    offsets = np.append(np.zeros(2 * len(B)), offsets)
    faces = np.column_stack([rows, offsets, lengths, _VIOLATION * np.abs(rows) @ box.extent])
    frame = np.vstack([box.low, box.high, W.T, B @ W @ W.T])
    return Whitened(*map(np.ascontiguousarray, (frame, normals, faces)))


@inner
def steer_one(drift: Floats, target: Floats, B: Floats, frame: Floats, result: Floats) -> None:
    low, high, along, norm = -np.inf, np.inf, 0.0, 0.0
    for axis in range(len(drift)):
        gain = B[axis, 0]
        if gain != 0:
            first = (target[0, axis] - drift[axis]) / gain
            second = (target[1, axis] - drift[axis]) / gain
            low, high = max(low, min(first, second)), min(high, max(first, second))
            along += gain * ((target[0, axis] + target[1, axis]) / 2 - drift[axis])
            norm += gain * gain
    best = min(max(along / norm if norm > 0 else 0.0, low), high)
    result[0] = min(max(best, frame[0, 0]), frame[1, 0])


@inner
def steer_several(
    drift: Floats, target: Floats, B: Floats, program: Whitened, result: Floats, scratch: Scratch
) -> None:
    frame, faces, limits = program.frame, program.faces, scratch[0]
    n, m = B.shape
    for j in range(m):
        result[j] = (frame[0, j] + frame[1, j]) / 2
    for axis in range(n):
        miss = (target[0, axis] + target[1, axis]) / 2 - drift[axis]
        for j in range(m):
            miss -= B[axis, j] * (frame[0, j] + frame[1, j]) / 2
        for j in range(m):
            result[j] += frame[2 + m + axis, j] * miss
        limits[axis] = target[1, axis] - drift[axis]
        limits[n + axis] = drift[axis] - target[0, axis]
    for face in range(2 * n, len(faces)):
        limits[face] = faces[face, m]

    count = 0
    for _ in range(20 * (m + n)):
        worst, distance = -1, 0.0
        for face in range(len(faces)):
            excess, length = _dot(result, faces[face]) - limits[face], faces[face, m + 1]
            if length > 0 and excess > faces[face, m + 2] and excess / length > distance:
                worst, distance = face, excess / length
        if worst < 0:
            break
        count = _enforce(worst, distance, program, result, scratch, count)
        if count < 0:
            break
    for j in range(m):
        result[j] = min(max(result[j], frame[0, j]), frame[1, j])


@inner
def _enforce(
    face: int, distance: float, program: Whitened, result: Floats, scratch: Scratch, count: int
) -> int:
    """Move onto `face` along the `count` active ones. Returns their new number, or -1 if stuck."""
    m, (frame, normals, _), (_, work, active) = len(result), program, scratch
    direction, shares, multipliers = work[2 * m], work[2 * m + 1], work[2 * m + 2]
    own = 0.0
    while True:
        _split(normals, face, active, count, work)
        norm = _dot(direction, direction) if count < m else 0.0
        step, released = distance / norm if norm > _INDEPENDENT else np.inf, -1
        for i in range(count):
            if shares[i] > 0 and multipliers[i] / shares[i] < step:
                step, released = multipliers[i] / shares[i], i
        if not step < np.inf:
            return -1
        if norm > _INDEPENDENT:
            distance -= step * norm
            for i in range(m):
                for j in range(m):
                    result[j] -= step * direction[i] * frame[2 + i, j]
        for i in range(count):
            multipliers[i] -= step * shares[i]
        own += step
        if released < 0:
            active[count], multipliers[count] = face, own
            return count + 1
        count -= 1
        active[released], multipliers[released] = active[count], multipliers[count]


@inner
def _split(normals: Floats, face: int, active: Ints, count: int, work: Floats) -> None:
    """Write a normal as `shares` of the active ones plus a `direction` at right angles to them."""
    m = normals.shape[1]
    basis, triangle, direction, shares = work[:m], work[m : 2 * m], work[2 * m], work[2 * m + 1]
    for i in range(count + 1):
        vector = basis[i] if i < count else direction
        parts = triangle[i] if i < count else shares
        for j in range(m):
            vector[j], parts[j] = normals[active[i] if i < count else face, j], 0.0
        # Gram-Schmidt keeps its accuracy if it is done twice.
        for _ in range(2):
            for earlier in range(i):
                part = _dot(vector, basis[earlier])
                parts[earlier] += part
                for j in range(m):
                    vector[j] -= part * basis[earlier, j]
        if i < count:
            parts[i] = np.sqrt(_dot(vector, vector))
            for j in range(m):
                vector[j] /= parts[i]
    for i in range(count - 1, -1, -1):
        for later in range(i + 1, count):
            shares[i] -= triangle[later, i] * shares[later]
        shares[i] /= triangle[i, i]


@inner
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total
