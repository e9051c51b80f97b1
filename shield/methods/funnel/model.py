"""The plant as a nominal model, and bounds on all that it leaves out.

A step is `x' = nominal [x; u; 1] + channels s + a disturbance + noise`, where
`|s| <= weights |rows [x; u] - origin|` entry by entry, for as long as `x` is in the region. With
finitely many inputs, the last channels are the columns of `B`, and carry the rounding to a choice.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_envs.model.choices import Choices
from safe_envs.model.problem import Problem
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Bools, Floats, Ints
from shield.core.proof import INPUT_ROUNDING, ROUNDING
from shield.core.regulator import Regulator, spaced_responses
from shield.methods.funnel.channels import candidate_bases
from shield.methods.funnel.rows import Rows, region_of

# Entries of the error that together take at most this share of any row's range are bounded once,
# over the whole region, and not along each plan.
_NEGLIGIBLE = 0.004
_ENDLESS_LOOKAHEAD = 2048
_INVERSION_ERROR = 1e-8  # Relative, for bases of bounded condition.


@dataclass(frozen=True, eq=False)
class ErrorModel:
    problem: Problem
    nominal: Floats  # With the centres of the disturbance and of the noise in its last column.
    rows: Rows
    channels: Floats  # (n, channels)
    weights: Floats  # (channels, rows)
    pushes: Floats  # (n, count): beside the problem's disturbance, each column times [-1, 1].
    rounding: Floats  # (m,): how far the nearest of finitely many inputs is from a command.
    choices: Floats  # (m, count): the values of each input, or no columns if they are not finite.
    regulator: Regulator
    bases: tuple[Floats, Floats]  # All the channels, one to a column, and all the probes.
    active: Bools  # Which of them are `channels`.
    dust: Floats  # Those of the `pushes` that are the casts of an input, and rounding.
    observer_gain: Floats | None = None  # With a sensor, the tuning sets it.

    @property
    def A(self) -> Floats:
        return self.nominal[:, : len(self.nominal)]

    @property
    def B(self) -> Floats:
        return self.nominal[:, len(self.nominal) : -1]

    @cached_property
    def largest_errors(self) -> Floats:
        """Of the model, on each channel, anywhere in the region."""
        return self.weights @ _largest_distances(self.rows, len(self.regulator.scale))

    @cached_property
    def drift_allowed(self) -> Floats:
        """How far from exact a resting point's equilibrium may be."""
        size = len(self.nominal) + len(self.rounding)
        return ROUNDING * (np.abs(self.nominal) @ _extent(self.rows, size))


def error_model(problem: Problem, noise_centre: Floats) -> ErrorModel:
    system, region = problem.system, region_of(problem)
    n, size = system.state_dimension, system.state_dimension + system.input_dimension
    choices, rounding, commands = _commands(problem)
    rows = Rows.of(problem, region, commands)
    deviation = _Deviation.of(problem, rows)
    nominal, channels = deviation.middle, deviation.channels
    nominal[:, -1] += system.disturbance.centre + noise_centre
    constant, weights, probes = _error_bounds(problem, rows, deviation)

    # The applied input differs from the command by the rounding to a choice, and by the cast to
    # float32, which happens twice if the shield lets through an input that was cast already.
    every = rows.with_probes(probes)
    cast = 2 * INPUT_ROUNDING * system.inputs.bounding_box.extent
    constant += weights @ (np.abs(every.matrix[:, n:]) @ (rounding + cast))

    largest = _largest_distances(every, size)
    dropped = _negligible(deviation.impacts[:, None] * weights * largest)
    constant += np.where(dropped, weights, 0.0) @ largest
    weights = np.where(dropped, 0.0, weights)
    used, active = weights.sum(axis=0) > 0, weights.sum(axis=1) > 0
    used[: len(rows.matrix)] = True

    # The rounding of float64, in a step and in the inverses of the bases.
    extent = _extent(rows, size)
    summed = np.abs(nominal) @ extent + system.disturbance.bounding_box.extent + abs(noise_centre)
    floating = 3 * ROUNDING * summed + deviation.inversion_error
    dust = np.hstack([nominal[:, n:-1] * cast, np.diag(floating)])
    pushes = np.hstack([channels * constant, dust])
    regulator = Regulator.of(problem, nominal[:, :n], nominal[:, n:-1])
    rounded = len(rounding) if choices.size else 0
    return ErrorModel(
        problem,
        nominal,
        rows.with_probes(probes[used[len(rows.matrix) :]]),
        np.ascontiguousarray(np.hstack([channels[:, active], nominal[:, n : n + rounded]])),
        np.ascontiguousarray(np.pad(weights[np.ix_(active, used)], ((0, rounded), (0, 0)))),
        pushes[:, pushes.any(axis=0)],
        rounding,
        choices,
        replace(regulator, horizon=lookahead(problem)),
        (channels, deviation.probes),
        active,
        dust,
    )


def lookahead(problem: Problem) -> int:
    """How many steps the searches look ahead, and a plan may have."""
    return max(problem.task.horizon, _ENDLESS_LOOKAHEAD * problem.task.endless)


class _Deviation(NamedTuple):
    """Every model of the plant is `middle + channels Θ probes`, with `|Θ| <= entries`.

    Any invertible bases are sound. They are chosen to make the margins small.
    """

    middle: Floats
    channels: Floats  # (n, n), one to a column.
    probes: Floats  # Affine functions of `[x; u]`, one to a row. The last is the constant 1.
    entries: Floats
    axes: Ints  # For each probe but the last: the one axis that it reads, or -1 if several.
    gap: Floats  # The plant's gap from a linear one, along each channel.
    impacts: Floats  # The largest share of a range that a lasting unit push on a channel takes.
    inversion_error: Floats

    @classmethod
    def of(cls, problem: Problem, rows: Rows) -> _Deviation:
        system = problem.system
        n, size = system.state_dimension, system.state_dimension + system.input_dimension
        mean = np.sum([factor.mean for factor in system.factors], axis=0)
        regulator = Regulator.of(problem, mean[:, :n], mean[:, n:-1])
        gain, scale = regulator.gain(), regulator.scale[:n]
        responses, spans = spaced_responses(
            rows.under(gain)[:size], mean[:, :n] + mean[:, n:-1] @ gain, lookahead(problem)
        )
        responses = responses / regulator.scale[:, None]

        def impacts(directions: Floats) -> Floats:
            return np.asarray(np.tensordot(spans, np.abs(responses @ directions), 1).max(axis=0))

        # From [x; u; 1] to units in which each is of order 1 about the origin.
        to_scaled = np.diag(np.append(1 / regulator.scale, 1.0))
        to_scaled[:-1, -1] = -rows.origin[:size] / regulator.scale
        from_scaled = np.linalg.inv(to_scaled)
        scaled = [
            (factor.vertices - factor.mean) @ from_scaled / scale[:, None]
            for factor in system.factors
        ]
        scaled_gap = system.gap * np.diag(from_scaled) / scale[:, None]

        def cost(bases: tuple[Floats, Floats]) -> float:
            low, high = _entry_ranges(scaled, bases[0].T, bases[1])
            widths = high - low + 2 * np.abs(np.linalg.inv(bases[0].T)) @ scaled_gap
            return float(impacts(scale[:, None] * bases[0].T) @ widths.sum(axis=1))

        left, right = min(itertools.product(*candidate_bases(scaled)), key=cost)
        low, high = _entry_ranges(scaled, left.T, right)
        channels, probes = scale[:, None] * left.T, right @ to_scaled
        largest = sum(np.abs(each).max(axis=0) for each in scaled)
        spread = largest @ (np.abs(to_scaled) @ _extent(rows, size))
        is_axis = np.count_nonzero(right[:-1], axis=1) == 1
        return cls(
            mean + channels @ (low / 2 + high / 2) @ probes,
            channels,
            probes,
            high / 2 - low / 2,
            np.where(is_axis, np.abs(right[:-1]).argmax(axis=1), -1),
            np.abs(np.linalg.inv(left.T)) @ (system.gap / scale[:, None]),
            impacts(channels),
            _INVERSION_ERROR * scale * spread.max(),
        )


def _error_bounds(
    problem: Problem, rows: Rows, deviation: _Deviation
) -> tuple[Floats, Floats, Floats]:
    """`constant`, `weights` and `probes`: each channel's push is within `constant + weights d`,
    where `d` is the distance from its origin of each row, and then of each of the probes."""
    _, _, probes, entries, axes, gap, *_ = deviation
    size = len(axes)
    # The gap scales with each axis's distance from its own origin, which may not be the rows'.
    apart = np.abs(rows.origin[:size] - problem.system.linear.gap_origin)
    constant = entries[:, -1] + gap @ np.append(apart, 1.0)
    weights = np.zeros((len(gap), len(rows.matrix)))
    weights[:, :size] = gap[:, :-1]
    # A probe that reads one axis needs no row of its own.
    for probe in np.flatnonzero(axes >= 0):
        weights[:, axes[probe]] += entries[:, probe] * abs(probes[probe, axes[probe]])
    return constant, np.hstack([weights, entries[:, :-1][:, axes < 0]]), probes[:-1][axes < 0]


def _largest_distances(rows: Rows, size: int) -> Floats:
    """How far each row can be from its origin, within the limits of `[x; u]`."""
    box = Box(*rows.limits[:, :size])
    return np.maximum(
        box.support(rows.matrix) - rows.origin, box.support(-rows.matrix) + rows.origin
    )


def _negligible(shares: Floats) -> Bools:
    """The smallest entries, for as long as their sum stays negligible."""
    ordered = np.sort(shares, axis=None)
    least_kept = ordered[min((ordered.cumsum() <= _NEGLIGIBLE).sum(), ordered.size - 1)]
    return np.asarray((shares < least_kept) | (shares.sum() <= _NEGLIGIBLE))


def _entry_ranges(
    deviations: list[Floats], channels: Floats, probes: Floats
) -> tuple[Floats, Floats]:
    """The range of each entry of `Θ`, where a deviation from the mean is `channels Θ probes`."""
    entries = [np.linalg.inv(channels) @ each @ np.linalg.inv(probes) for each in deviations]
    low, high = (np.sum([side(each, axis=0) for each in entries], 0) for side in (np.min, np.max))
    return low, high


def _extent(rows: Rows, size: int) -> Floats:
    return np.append(np.abs(rows.limits[:, :size]).max(axis=0), 1.0)


def _commands(problem: Problem) -> tuple[Floats, Floats, Box]:
    """The choices on each axis, the distance to the nearest, and the box on which that holds."""
    inputs = problem.system.inputs
    box = inputs.bounding_box
    if not isinstance(inputs, Choices):
        return np.zeros((box.dimension, 0)), np.zeros(box.dimension), box
    axes = [np.unique(column) for column in inputs.points.T]
    rounding = np.array([np.diff(axis).max(initial=0.0) / 2 for axis in axes])
    most = max(map(len, axes))
    choices = np.array([np.pad(axis, (0, most - len(axis)), mode="edge") for axis in axes])
    return choices, rounding, Box(box.low - rounding, box.high + rounding)
