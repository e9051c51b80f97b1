"""What counts as success."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from safe_envs.model.hazards import Hazards
from safe_envs.model.region import Region, TaskSet, convex_cover
from safe_envs.model.sets import Box, ConvexSet, require_box, require_set
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_count
from safe_envs.support.limits import MAX_BOXES, MAX_HORIZON

_PAIRS = 2**20  # Of a box and a goal or an obstacle, compared at once.
_Sides = list[tuple[int, float, float]]  # Of a box: each axis with its two ends.
_FEW_BOXES = 64  # Beyond so many, arrays test one state sooner than a loop does.


class ConvexSets(NamedTuple):
    safe: ConvexSet
    goal: Sequence[Box]
    obstacles: Sequence[ConvexSet]


@dataclass(frozen=True, eq=False)
class Task:
    """Reach a goal within `horizon` steps while safe or, with no goal, stay safe that long.

    The safe set and the goals include their boundaries; obstacles do not. Only the states at the
    steps count, not the path between them.

    Args:
        horizon: The number of steps.
        safe: Leaving this set is failure.
        initial: The box that starts are drawn from.
        goal: Boxes or regions; reaching any one, while safe, is success.
        obstacles: Boxes, polytopes or regions; entering any one is failure.
        hold_from: If given, reaching a goal ends nothing. The state must be in a goal at every
            step from this one to the horizon, and safe throughout.
        endless: Stay safe with no end. A bound is then for each stretch of `horizon` steps, and
            `outcome` judges one stretch.
        hazards: Balls whose centres are given at run time. `outcome` and `is_safe` know no layout,
            and leave them to `Hazards.harms`.
    """

    horizon: int
    safe: TaskSet
    initial: Box
    goal: Sequence[Box | Region] = ()
    obstacles: Sequence[TaskSet] = ()
    hold_from: int | None = None
    endless: bool = False
    hazards: Hazards | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", as_count(self.horizon, "horizon", most=MAX_HORIZON))
        if not isinstance(self.safe, TaskSet):
            raise InputError(
                f"safe must be a Box or a Polytope, or a Region, got {type(self.safe).__name__}"
            )
        if not (self.safe.bounding_box.low < self.safe.bounding_box.high).all():
            raise InputError("safe must have some width on every axis")
        require_box(self.initial, "initial", self.safe.dimension, bounded=True)
        for field, kind, names in (
            ("goal", Box | Region, "Boxes or Regions"),
            ("obstacles", TaskSet, "Boxes or Polytopes, or Regions"),
        ):
            given = getattr(self, field)
            boxes = (given,) if isinstance(given, kind) else () if given is None else given
            if not isinstance(boxes, Sequence) or not all(isinstance(box, kind) for box in boxes):
                raise InputError(f"{field} must be a list of {names}")
            as_count(len(boxes), f"the number of boxes in {field}", least=0, most=MAX_BOXES)
            for index, box in enumerate(boxes):
                require_set(convex_cover(box), f"{field}[{index}]", self.safe.dimension)
                if box.is_flat:
                    raise InputError(
                        f"{field}[{index}] must have some width on every axis, and not be flat"
                    )
            object.__setattr__(self, field, tuple(boxes))
        if self.hold_from is not None:
            first = as_count(self.hold_from, "hold_from", least=0, most=self.horizon)
            object.__setattr__(self, "hold_from", first)
            if not self.goal:
                raise InputError("hold_from needs a goal to stay in")
        if not isinstance(self.endless, bool | np.bool_):
            raise InputError(f"endless must be True or False, got {self.endless!r}")
        object.__setattr__(self, "endless", bool(self.endless))
        if self.endless and self.goal:
            raise InputError("an endless task has no goal: to stay in a box, make it the safe set")
        if self.hazards is not None:
            if not isinstance(self.hazards, Hazards):
                raise InputError(f"hazards must be a Hazards, got {type(self.hazards).__name__}")
            self.hazards.require_states(self.safe.dimension)

    @property
    def ends_at_goal(self) -> bool:
        """Whether success comes on reaching a goal, rather than at the horizon."""
        return bool(self.goal) and self.hold_from is None

    @cached_property
    def has_regions(self) -> bool:
        return any(isinstance(each, Region) for each in (self.safe, *self.goal, *self.obstacles))

    @property
    def convex(self) -> ConvexSets:
        """The sets, for code that needs their faces."""
        if self.has_regions:
            raise InputError("this needs boxes and polytopes, and the task has a Region")
        return ConvexSets(*cast("Any", (self.safe, self.goal, self.obstacles)))

    @property
    def goal_boxes(self) -> list[Box]:
        """A box around each goal. Unless `has_regions`, they are the goals."""
        return [each.bounding_box for each in self.goal]

    def is_safe(self, low: Floats, high: Floats) -> Bools:
        """Whether all of each box is safe. A point is a box with `low = high`."""
        safe = self.safe.contains(low) if low is high else self.safe.contains_boxes(low, high)
        if not self.obstacles:
            return safe
        for obstacle in self._other_obstacles:
            safe = safe & ~obstacle.overlaps_boxes(low, high)
        return safe & ~_any_box(self._obstacles, np.less, high, low)

    def is_goal(self, low: Floats, high: Floats) -> Bools:
        """Whether each box lies within one goal."""
        found = _any_box(self._goals, np.less_equal, low, high)
        for region in self._other_goals:
            found = found | region.contains_boxes(low, high)
        return found

    def may_be_goal(self, low: Floats, high: Floats) -> Bools:
        """Whether each box may touch a goal."""
        found = _any_box(self._goals, np.less_equal, high, low)
        for region in self._other_goals:
            found = found | region.overlaps_boxes(low, high)
        return found

    @cached_property
    def _goals(self) -> Floats:
        return np.array([(box.low, box.high) for box in self.goal if isinstance(box, Box)])

    @cached_property
    def _other_goals(self) -> list[Region]:
        return [each for each in self.goal if isinstance(each, Region)]

    @cached_property
    def _obstacles(self) -> Floats:
        return np.array([(box.low, box.high) for box in self.obstacles if isinstance(box, Box)])

    @cached_property
    def _other_obstacles(self) -> list[TaskSet]:
        return [each for each in self.obstacles if not isinstance(each, Box)]

    def outcome(self, states: Floats, steps: Ints | int) -> tuple[Bools, Bools]:
        """`(succeeded, failed)` for episodes that are at `states` after `steps` steps."""
        safe = self.is_safe(states, states)
        over = np.greater_equal(steps, self.horizon)
        if self.hold_from is not None:
            safe = safe & (np.less(steps, self.hold_from) | self.is_goal(states, states))
        if not self.ends_at_goal:
            return safe & over, ~safe
        succeeded = safe & self.is_goal(states, states)
        return succeeded, ~safe | (over & ~succeeded)

    def outcome_of_one(self, state: list[float], steps: int) -> tuple[bool, bool]:
        """`outcome`, which is asked only where the episode may have ended."""
        until, safe, ends = self._open_ground
        if steps < until and _is_within(safe, state):
            for box in ends:
                if _is_within(box, state):
                    break
            else:
                return False, False
        succeeded, failed = self.outcome(np.array(state), steps)
        return bool(succeeded), bool(failed)

    @cached_property
    def _open_ground(self) -> tuple[int, _Sides, list[_Sides]]:
        """Before this step, no episode ends within the first box and outside all the others."""
        ends = [each.bounding_box for each in self.obstacles]
        ends += self.goal_boxes if self.ends_at_goal else ()
        if not isinstance(self.safe, Box) or len(ends) > _FEW_BOXES:
            return 0, [], []
        until = self.horizon if self.hold_from is None else self.hold_from
        return until, _sides_of(self.safe), [_sides_of(box) for box in ends]


def _sides_of(box: Box) -> _Sides:
    return list(zip(range(box.dimension), box.low.tolist(), box.high.tolist(), strict=True))


def _is_within(sides: _Sides, state: list[float]) -> bool:
    for axis, low, high in sides:  # noqa: SIM110 (a generator takes twice as long)
        if not low <= state[axis] <= high:
            return False
    return True


def _any_box(boxes: Floats, below: Callable[..., Bools], first: Floats, second: Floats) -> Bools:
    """Whether, for some box, its low corner is `below` `first` and `second` is `below` its high."""
    found, chunk = np.zeros(first.shape[:-1], dtype=np.bool_), _PAIRS // (first.size + 1) + 1
    if len(boxes) <= 2 * first.shape[-1]:  # The shorter of the two loops.
        for at in range(len(boxes)):
            found |= np.logical_and.reduce(
                below(boxes[at, 0], first) & below(second, boxes[at, 1]), axis=-1
            )
        return found
    for start in range(0, len(boxes), chunk):
        some, holds = boxes[start : start + chunk].T, np.ones(1, dtype=np.bool_)
        for axis, (low, high) in enumerate(some):
            holds = (
                holds & below(low, first[..., axis, None]) & below(second[..., axis, None], high)
            )
        found |= holds.any(axis=-1)
    return found
