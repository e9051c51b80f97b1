"""What axes that wrap round mean for a task's sets."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safe_envs.model.periodic import Period
from safe_envs.model.region import Region
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.errors import InputError


def within_ranges(box: Box, periods: Sequence[Period], field: str) -> Box:
    """`box`, cut to the range on each periodic axis where it spans a whole turn or is unbounded."""
    low, high = np.array(box.low), np.array(box.high)
    for axis, start, end in periods:
        low[axis] = start if low[axis] == -np.inf else low[axis]
        high[axis] = end if high[axis] == np.inf else high[axis]
        if high[axis] - low[axis] >= end - start:
            low[axis], high[axis] = start, end
        elif not start <= low[axis] <= high[axis] <= end:
            raise InputError(
                f"{field} crosses an end of the periodic range ({start:g}, {end:g}) on axis "
                f"{axis}: shift the range so that it holds {field}"
            )
    return Box(low, high)


def periodic_task(task: Task, periods: Sequence[Period]) -> Task:
    """The same task for wrapped states. Applying this again changes nothing."""
    safe, box = task.safe, within_ranges(task.safe.bounding_box, periods, "the safe set")
    if isinstance(safe, Box | Region):
        safe = box if isinstance(safe, Box) else Region(safe.tape, box)
    goal, obstacles = (
        [piece for region in regions for piece in _pieces(region, periods)]
        for regions in (task.goal, task.obstacles)
    )
    return replace(
        task,
        safe=safe,
        initial=within_ranges(task.initial, periods, "the start box"),
        goal=goal,
        obstacles=obstacles,
    )


def _pieces(region: Any, periods: Sequence[Period]) -> list[Any]:
    """A box that straddles the seam becomes two, each unbounded on the seam's side."""
    if not isinstance(region, Box):
        within_ranges(region.bounding_box, periods, "a goal or an obstacle that is not a Box")
        if isinstance(region, Region):
            return [Region(region.tape, box) for box in _pieces(region.box, periods)]
        return [region]
    sides = [[ends] for ends in zip(region.low, region.high, strict=True)]
    for axis, start, end in periods:
        ((low, high),), turn = sides[axis], end - start
        if not np.isfinite(high - low):
            if high < start or low > end:
                raise InputError(
                    f"a goal or an obstacle from {low:g} to {high:g} on axis {axis} misses the "
                    f"periodic range ({start:g}, {end:g}): give both of its ends"
                )
        elif high - low >= turn:
            # The seam too, which an obstacle's boundary would leave out.
            sides[axis] = [(-np.inf, np.inf)]
        elif not start <= low <= high <= end:
            shift = np.floor((low - start) / turn) * turn
            low, high = min(low - shift, end), high - shift
            split = [(low, np.inf), (-np.inf, max(high - turn, start))]
            sides[axis] = split if high > end else [(low, high)]
    return [Box(*zip(*ends, strict=True)) for ends in itertools.product(*sides)]
