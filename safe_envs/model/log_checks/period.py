"""Whether a log's steps take as long as its model's."""

from __future__ import annotations

import math

import numpy as np

from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError
from safe_envs.tables.steps import Steps, Ticks

_SAME, _NEAR = 0.002, 0.02  # As shares of `dt`: to pass in silence, and with a warning.
_LONG_UNITS = {"minutes": 60.0, "hours": 3600.0, "days": 86_400.0}


def at_period(steps: Steps, dt: float | None) -> tuple[Steps, Ints, list[str]]:
    """The steps, joined to last `dt` if that is a whole multiple; where each began; any notes.

    A model's `dt` has no unit. It is taken as seconds, unless only a longer unit fits.
    """
    ticks, everything = steps.ticks, np.arange(len(steps.states))
    if dt is None or ticks is None:
        return steps, everything, []
    period, slack = _period(ticks, dt)
    shown = f"{period * ticks.unit:.4g} s" if ticks.unit else f"{period:.4g}"
    facts = f"by column {ticks.name} a step of the log takes {shown}, and the model's dt is {dt:g}"

    def fits(scale: float, share: float = _SAME) -> bool:
        return abs(period * scale - dt) <= share * dt + slack * scale

    scales = [ticks.unit] if ticks.unit else [1.0, 1e-3, 1e-6, 1e-9]
    if any(map(fits, scales)):
        return steps, everything, []
    count = round(min(dt / (period * scales[0]), len(everything)))
    if count > 1 and fits(count * scales[0]) and not ticks.is_guess:
        if found := _thinned(steps, count):
            return *found, [
                f"{facts}: its {len(everything):,} steps are joined, {count} at a time, into "
                f"{len(found[1]):,}"
            ]
        facts += f", and the inputs are not held for {count} rows at a time"
    doubt = None
    for name, seconds in _LONG_UNITS.items():
        doubt = f"dt is taken to be in {name}" if fits(scales[0] / seconds) else doubt
    if any(fits(scale, _NEAR) for scale in scales):
        doubt = "what is learnt of rates and gains is off by that ratio"
    elif ticks.is_guess:
        doubt = "if that column is the clock, what is learnt from the log is wrong"
    elif not ticks.unit and (ticks.lengths == 1).all():
        doubt = doubt or "the column is taken to count steps. Head it 'step' if it does"
    if doubt:
        return steps, everything, [f"{facts}: {doubt}"]
    raise InputError(
        f"{facts}: give the model the log's period, or log at the model's. If the clock's unit is "
        "the cause, put it in the heading, as in 'time [ms]'"
    )


def _period(ticks: Ticks, dt: float) -> tuple[float, float]:
    """The mean length of a step, and how far the stamps' jitter and rounding may have moved it."""
    lengths, count = ticks.lengths, len(ticks.lengths)
    period = float(lengths.mean())
    # Within a run the stamps' errors cancel, but for those of the first and the last.
    slack = 2 * float(np.ptp(lengths)) * math.sqrt(ticks.runs) / count
    # A clock with too few digits shows one step as 0.01 and the next as 0.02, as if after a gap.
    digit = 10.0 ** math.floor(math.log10(1.001 * period)) if period > 0 else 0.0
    is_blunt = ticks.has_gaps and any(math.isclose(period, n * digit, rel_tol=1e-3) for n in (1, 2))
    return period, max(slack, 0.5 * digit * is_blunt)


def _thinned(steps: Steps, count: int) -> tuple[Steps, Ints] | None:
    """One step for each `count` in a row, if each input is held that long."""
    size = len(steps.states)
    starts = np.flatnonzero(np.append(True, ~steps.goes_on()))
    changes = np.flatnonzero((steps.inputs[1:] != steps.inputs[:-1]).any(axis=1)) + 1
    firsts, is_last = [], np.ones(size, dtype=np.bool_)
    for start, end in zip(starts, [*starts[1:], size], strict=True):
        own = changes[changes.searchsorted(start, "right") : changes.searchsorted(end)]
        phase = own[0] if len(own) else start
        if ((own - phase) % count).any():
            return None
        firsts.append(np.arange(start + (phase - start) % count, end - count + 1, count))
        is_last[start:end] = steps.is_last is not None and steps.is_last[end - 1]
    if not len(first := np.concatenate(firsts)):
        return None
    assert steps.ticks is not None
    lengths: Floats = count * steps.ticks.lengths
    return steps.part(first)._replace(
        successors=steps.successors[first + count - 1],
        is_last=is_last[first],
        ticks=steps.ticks._replace(lengths=lengths),
    ), first
