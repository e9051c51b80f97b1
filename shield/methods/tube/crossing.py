"""Tail functions: how likely a face is to be crossed, given how high the state stands."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from safe_envs.support.arrays import Floats
from shield.core.proof import ROUNDING
from shield.methods.tube.noise_bounds import Law

_POINTS_PER_CELL = 16  # Noise is rounded up to a lattice this much finer than a table.
_AS_GOOD_AS_CERTAIN = 1 - 1e-4
_DIRECT_PRODUCTS = 500_000  # Past this many, a convolution is faster by FFT.


class Tail(NamedTuple):
    """A non-decreasing function of a height.

    It is 1 above `edge`, `values[i]` at `edge - i * step`, linear between these nodes and constant
    below the last. `step` is a power of two, so that finer lattices hold the same nodes.
    """

    edge: float
    step: float
    values: Floats


class Lattice(NamedTuple):
    """The points `top - j * step`, for `j` below `points`, that the noise was rounded up to."""

    top: float
    step: float
    points: int


def crossing(edge: float) -> Tail:
    """1 above `edge` and 0 below it."""
    return Tail(edge, math.inf, np.zeros(1))


def expected(
    tail: Tail, law: Law, window: tuple[float, float], cells: int, finest: float
) -> tuple[Tail, Lattice]:
    """A tail of at most `cells` cells that is at least `E[tail(height + noise)]` everywhere.

    It is 1 above `window`, and may be loose below it. No step is much below `finest`.
    """
    lowest, highest = window
    span = tail.step * (len(tail.values) - 1) if len(tail.values) > 1 else 0.0
    # From inside the window, noise beyond these limits reaches only the tail's flat parts.
    top = min(law.high, tail.edge - lowest)
    bottom = min(max(law.low, tail.edge - span - highest), top)
    step = _power_of_two(max((span + top - bottom) / (cells * _POINTS_PER_CELL), finest))
    lattice = Lattice(top, step, math.ceil((top - bottom) / step) + 1)
    fine = _convolved(_resampled(tail, span, step), law, lattice)
    edge = tail.edge - top + step * (lattice.points - 1)

    certain = int(np.count_nonzero(fine >= _AS_GOOD_AS_CERTAIN)) - 1
    first = max(certain, math.ceil((edge - highest) / step), 0)
    flat = int(np.count_nonzero(fine > fine[-1] + ROUNDING))
    last = min(flat, math.ceil((edge - lowest) / step))
    kept = fine[min(first, len(fine) - 1) : max(first, last) + 1]
    stride = int(_power_of_two(max((len(kept) - 1) / (cells - 1), 1)))
    return Tail(edge - first * step, stride * step, _coarsened(kept, stride)), lattice


def _resampled(tail: Tail, span: float, step: float) -> Floats:
    """Values at `edge - i * step`, from a 1 on, whose interpolation is at least `tail`."""
    depths = step * np.arange(math.ceil(span / step) + 2)
    if step > tail.step:
        depths -= step
    values = np.interp(depths / tail.step, np.arange(len(tail.values)), tail.values)
    values[0] = 1.0
    return values


def _convolved(values: Floats, law: Law, lattice: Lattice) -> Floats:
    """The expectation at each node, which is exact between nodes too. Noise past the top fails."""
    survival = law.survival(lattice.top - lattice.step * np.arange(lattice.points))
    masses = (np.append(survival[1:], 1.0) - survival)[::-1]
    drops = values[:-1] - values[1:]
    size = len(masses) + len(drops) - 1
    if len(masses) * len(drops) <= _DIRECT_PRODUCTS:
        falls = np.convolve(drops, masses)
    else:
        padded = int(_power_of_two(size))
        falls = np.fft.irfft(np.fft.rfft(drops, padded) * np.fft.rfft(masses, padded))[:size]
    floor = survival[0] + (1 - survival[0]) * values[-1] + ROUNDING
    return np.minimum(floor + np.append(np.maximum(falls, 0.0)[::-1].cumsum()[::-1], 0.0), 1.0)


def _coarsened(fine: Floats, stride: int) -> Floats:
    """Every `stride`-th value, raised until their interpolation is at least that of them all."""
    # One flat cell more, or a bulge at the end would raise the tail at every depth beyond it.
    fine = np.append(fine, np.full(-(len(fine) - 1) % stride + stride, fine[-1]))
    nodes = fine[::stride]
    chords = nodes[:-1, None] + np.diff(nodes)[:, None] * (np.arange(stride) / stride)
    bulges = (fine[:-1].reshape(-1, stride) - chords).max(axis=1)
    raised = nodes + np.maximum(np.append(bulges, 0.0), np.append(0.0, bulges))
    # Capping a node at 1 lowers the chord after it, so that chord must end higher.
    raised[1:] = np.where(raised[:-1] > 1, np.maximum(raised[1:], nodes[:-1]), raised[1:])
    return np.minimum(np.maximum.accumulate(raised[::-1])[::-1], 1.0)


def _power_of_two(least: float) -> float:
    return math.ldexp(1.0, math.ceil(math.log2(least)))
