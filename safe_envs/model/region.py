"""Sets given by formulas. Every method takes a batch along the leading axes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_envs.model.boxes import Box
from safe_envs.model.plants.calculus import jacobian, tightened
from safe_envs.model.plants.calling import traced
from safe_envs.model.plants.intervals import Bounds, enclose
from safe_envs.model.plants.tape import Tape
from safe_envs.model.plants.tracing import EXPRESSIONS, Recorder
from safe_envs.model.sets import ConvexSet, Inequalities, Polytope
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count

_MOST_ENTRIES = 256
_FAR = 1e30  # Stands for an unbounded side, where interval arithmetic needs a number.


@dataclass(frozen=True, eq=False, init=False)
class Region:
    """The points of a box where every entry of `function(x)` is at most 0.

    It may be a safe set, a goal or an obstacle, and need not be convex. As an obstacle it leaves
    out its boundary. Where the function is undefined, a state is not safe and not at the goal.

    Args:
        function: Returns a number or a list, and is traced as a plant's is. On a periodic axis it
            gets the value within the periodic range.
        box: Its sides may be infinite.
    """

    tape: Tape
    box: Box

    def __init__(self, function: Callable[..., Any] | Tape, box: Box) -> None:
        if not (isinstance(box, Box) and (callable(function) or isinstance(function, Tape))):
            raise InputError("a Region takes a function of the state, then a Box")
        tape = traced(function, [box.dimension], what="the region's function")
        count = as_count(len(tape.outputs), "the number of a region's entries", most=_MOST_ENTRIES)
        for entry in filter(tape.is_truth, range(count)):
            raise InputError(
                f"entry {entry} of the region's function is a comparison, but must be a number "
                "that is at most 0 inside: in place of a <= b return a - b"
            )
        vars(self).update(tape=tape, box=box)

    def __repr__(self) -> str:
        return f"Region(<{len(self.tape.outputs)} formulas>, {self.box})"

    @property
    def dimension(self) -> int:
        return self.box.dimension

    @property
    def bounding_box(self) -> Box:
        return self.box

    @property
    def is_bounded(self) -> bool:
        return self.box.is_bounded

    @property
    def is_flat(self) -> bool:
        return self.box.is_flat

    @cached_property
    def axes(self) -> list[int]:
        """Those that the function depends on."""
        return sorted(set[int]().union(*(self.tape.sources[slot] for slot in self.tape.outputs)))

    def values(self, points: Floats) -> Floats:
        """The function's entries, along the last axis."""
        return self.tape.at(points)

    def contains(self, points: Floats) -> Bools:
        return self.contains_boxes(points, points)

    def contains_boxes(self, low: Floats, high: Floats) -> Bools:
        """Whether each box is shown to lie within. Exact for points, where `low is high`."""
        is_within = (self._ranges(low, high)[1] <= 0).all(axis=-1)
        return np.asarray(is_within & self.box.contains_boxes(low, high))

    def overlaps_boxes(self, low: Floats, high: Floats) -> Bools:
        """Whether each closed box may meet the interior. Exact for points, where `low is high`."""
        is_apart = (self._ranges(low, high)[0] >= 0).any(axis=-1)
        return np.asarray(~is_apart & self.box.overlaps_boxes(low, high))

    def _ranges(self, low: Floats, high: Floats) -> Bounds:
        if low is high:
            return (values := self.values(low)), values
        return enclose(self._enclosure, self.box.nearest(low), self.box.nearest(high))

    @cached_property
    def _enclosure(self) -> Tape:
        return tightened(self.tape)

    def largest_change(self, reach: Floats) -> Floats:
        """Bounds each entry's change from a point of the box to one within `reach` of it."""
        moving = np.flatnonzero(reach)
        sides = np.clip([self.box.low - reach, self.box.high + reach], -_FAR, _FAR)
        slopes = np.abs(enclose(jacobian(self.tape, tuple(moving.tolist())), *sides)).max(axis=0)
        if not (slopes < _FAR**0.5).all():
            raise InputError(
                "a sensor's error has no bounded effect on a Region: its formulas jump, or grow "
                "ever steeper, within its box. Smooth them, square a root away, or bound the box"
            )
        return np.asarray(slopes.reshape(len(self.tape.outputs), -1) @ reach[moving] * (1 + 1e-9))

    def shifted(self, offsets: Floats, box: Box) -> Region:
        """With `offsets` added to the entries, and in another box."""
        recorder = Recorder(self.dimension)
        entries = zip(self.tape.run(EXPRESSIONS, recorder.variables), offsets.tolist(), strict=True)
        return Region(recorder.tape([entry + offset for entry, offset in entries]), box)

    def record(self) -> dict[str, Any]:
        return {"tape": self.tape.record(), **self.box.record()}


TaskSet = ConvexSet | Region


def set_from_record(record: dict[str, Any]) -> Any:
    if "tape" in record:
        return Region(Tape.from_record(record["tape"]), Box(record["low"], record["high"]))
    if "H" in record:
        return Inequalities(**record)
    return Polytope(**record) if "vertices" in record else Box(**record)


def convex_cover(given: TaskSet) -> ConvexSet:
    """A convex set that holds it. In place of a safe set or a goal, that proves nothing."""
    return given.box if isinstance(given, Region) else given
