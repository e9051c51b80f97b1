"""Whether a log lacks the steps that ended its episodes, whose noise is what ended them."""

from __future__ import annotations

import numpy as np

from safe_envs.model.log_checks.idle import is_apart
from safe_envs.model.log_checks.setting import Setting
from safe_envs.model.periodic import shortest, wrapped
from safe_envs.support.arrays import Floats, Ints
from safe_envs.tables.steps import Steps, keys_of

_LOST = 0.25  # Times the root of the steps, so many could shift a sum by 6% of its band.
_FEWEST_EXITS = 20  # That a fit must expect, for none to be a sign.
_HARM = "what is learnt from the log is biased and its confidence does not hold"


def lost_endings(steps: Steps, setting: Setting) -> str | None:
    last, lengths = _ends(steps)
    most = max(1, _LOST * len(steps.states) ** 0.5)
    if 2 * len(last) > len(steps.states) and (count := _missing_exits(steps, setting)) > most:
        return (
            f"no step of the log leaves the safe set, where about {count:,} would by the others' "
            f"spread. If they were left out, {_HARM}: keep every step"
        )
    if len(last) > 0.9 * len(steps.states):  # Separate trials, some of which meet by chance.
        return None
    # The episodes that were under way when the log stopped take up its last rows.
    is_open = last + np.arange(len(last), 0, -1) < len(steps.states)
    is_open &= lengths < lengths.max(initial=0)
    if steps.is_last is not None:
        is_open &= ~steps.is_last[last]
    if is_open.sum() <= most:
        return None
    ends, starts = (
        wrapped(each, setting.periods) for each in (steps.successors[last], steps.states)
    )
    low, high = starts.min(axis=0), starts.max(axis=0)
    # An episode that stops far from any edge was not ended by its next step.
    reach = abs(shortest(steps.successors - steps.states, setting.periods)).max(axis=0)
    is_near = (((ends - reach < low) | (ends + reach > high)) & (low < high)).any(axis=1)
    if (task := setting.task) is not None:
        is_near |= setting.may_end(ends, reach)
        is_open &= ~setting.may_end(ends)
        is_open &= ~np.logical_or(*task.outcome(ends, np.minimum(lengths, task.horizon - 1)))
    else:
        # Without a task, an episode is over where no step starts.
        is_open &= ((ends >= low) & (ends <= high)).all(axis=1)
        is_open &= not (is_open.any() and is_apart(ends[is_open], starts))
    if (count := int(np.count_nonzero(is_open & is_near))) <= most:
        return None
    cure = "add each episode's last step"
    if steps.rows is not None:
        cure = "add a row with each last state. If not, leave those inputs blank"
    elif task is None:
        cure += ". If they ended in success or failure, give task="
    return (
        f"{count:,} episodes stop early, on an input whose successor is missing. If they ended for "
        f"where it led, {_HARM}: {cure}"
    )


def _ends(steps: Steps) -> tuple[Ints, Ints]:
    """The last step of each episode, and how many it has. Episodes may be interleaved."""
    last = np.flatnonzero(np.append(~steps.goes_on(), True))
    first = np.append(0, last[:-1] + 1)
    starts, ends = keys_of(steps.states[first]), keys_of(steps.successors[last])
    order = np.argsort(ends, kind="stable")
    before = order[np.minimum(ends[order].searchsorted(starts), len(order) - 1)]
    is_linked = (ends[before] == starts) & (before != np.arange(len(first)))
    # Rounded states meet by chance, and interleaved episodes nearly always.
    is_linked &= is_linked.mean() > 0.5 and len(np.unique(ends)) > 0.9 * len(ends)
    is_end = np.ones(len(first), dtype=np.bool_)
    is_end[before[is_linked]] = False
    # Each round doubles how far back the lengths reach. The last entry stands for no stretch.
    lengths, before = np.append(last - first + 1, 0), np.append(np.where(is_linked, before, -1), -1)
    for _ in range(len(first).bit_length()):
        lengths, before = lengths + lengths[before], before[before]
    return last[is_end], lengths[:-1][is_end]


def _missing_exits(steps: Steps, setting: Setting) -> int:
    """If no trial leaves the safe set, how many would with a linear fit's errors shuffled."""
    task, successors = setting.task, steps.successors
    if task is None or not setting.is_linear or not task.is_safe(successors, successors).all():
        return 0
    features = np.column_stack([steps.states, steps.inputs, np.ones(len(successors))])
    scaled = features / (abs(features).max(axis=0) + 1e-300)
    fitted: Floats = scaled @ np.linalg.lstsq(scaled, successors)[0]
    others = fitted + np.random.default_rng(0).permutation(successors - fitted)
    count = np.count_nonzero(~task.is_safe(others, others))
    return int(count) if count >= _FEWEST_EXITS else 0
