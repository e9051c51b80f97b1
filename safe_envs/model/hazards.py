"""Obstacles whose places are given at run time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.sets import Box, require_box
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_count, as_floats, require_shape

_MOST_HAZARDS = 10_000
_START_CLEARANCE = 0.16  # Of the domain's half-width, between a start and a drawn hazard's edge.
_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Hazards:
    """Balls whose centres are given at run time. It is failure to be inside one, unless harmless.

    Centres have a row for each hazard, in any order, and a column for each of `axes`. There may be
    fewer rows than `count`, and an infinite row stands for no hazard. None may appear later.

    Args:
        count: The most that there are at once.
        radius: Of each. Add the robot's own.
        axes: The states, by index, in whose space they lie.
        speed: The furthest that a centre moves in one step.
        harmless: A box of states, such as "nearly still", in which contact is no failure. Hazards
            that move need one, since nothing keeps them from a robot that has stopped.
    """

    count: int
    radius: float
    axes: Sequence[int]
    speed: float = field(default=0.0, kw_only=True)
    harmless: Box | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        count = as_count(self.count, "the hazards' count", most=_MOST_HAZARDS)
        object.__setattr__(self, "count", count)
        for name in ("radius", "speed"):
            value = as_floats(getattr(self, name), f"the hazards' {name}")
            require_shape(value, (), f"the hazards' {name}")
            object.__setattr__(self, name, float(value))
        if not (self.radius > 0 and self.speed >= 0):
            raise InputError("the hazards' radius must be above 0, and their speed at least 0")
        given: Any = self.axes.tolist() if isinstance(self.axes, np.ndarray) else self.axes
        if not isinstance(given, list | tuple | range) or not given:
            raise InputError("the hazards' axes must be a list of one or more indices of states")
        axes = tuple(as_count(axis, "each of the hazards' axes", least=0) for axis in given)
        if len(set(axes)) < len(axes):
            raise InputError(f"the hazards' axes must all differ, got {list(axes)}")
        object.__setattr__(self, "axes", axes)
        if self.speed and self.harmless is None:
            raise InputError(
                "hazards that move need harmless=, a Box of states such as those that are nearly "
                "still: nothing keeps them from a robot that has stopped"
            )

    @property
    def shape(self) -> tuple[int, int]:
        """Of one layout's centres."""
        return self.count, len(self.axes)

    def require_states(self, states: int) -> None:
        if max(self.axes) >= states:
            raise InputError(f"the hazards' axes must be below {states}, got {list(self.axes)}")
        if self.harmless is not None:
            require_box(self.harmless, "harmless", states)

    @property
    def assumption(self) -> str:
        moves = f"move at most {self.speed:g} a step" if self.speed else "stay still"
        text = f"the hazards' centres are given exactly, {moves}, and none appears after the reset"
        return text + "; contact in a harmless state is no failure" * (self.harmless is not None)

    def centres_from(self, given: ArrayLike, batch: tuple[int, ...] = ()) -> Floats:
        """With shape `batch + shape`, from one layout or one for each row. It may not be a copy."""
        try:
            centres = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"hazards must be an array of centres, got {given!r}") from None
        count, size = self.shape
        if centres.shape == (*batch, count, size) and not np.count_nonzero(np.isnan(centres)):
            return centres
        centres = centres.reshape(0, size) if centres.shape == (0,) else centres
        fits = centres.ndim >= 2 and centres.shape[:-2] in ((), batch)
        if not (fits and centres.shape[-1] == size and centres.shape[-2] <= count):
            raise InputError(
                f"hazards has shape {centres.shape}, expected {(*batch, count, size)} or fewer "
                "hazards: a row for each centre"
            )
        if np.count_nonzero(np.isnan(centres)):
            raise InputError("a hazard's centre is NaN (for one that is absent, give infinity)")
        filled = np.full((*batch, count, size), np.inf)
        filled[..., : centres.shape[-2], :] = centres
        return filled

    @np.errstate(over="ignore", invalid="ignore")
    def distances(self, states: Floats, centres: Floats) -> Floats:
        """From states, (..., n), to their layouts' centres, (..., count, axes)."""
        away = centres - states.take(self.axes, axis=-1)[..., None, :]
        return np.asarray(np.sqrt(np.square(away).sum(axis=-1)))

    def harms(self, states: Floats, centres: Floats) -> Bools:
        """Whether each state fails by its layout."""
        touches = (self.distances(states, centres) < self.radius).any(axis=-1)
        if self.harmless is None:
            return np.asarray(touches)
        return np.asarray(touches & ~self.harmless.contains(states))

    def sample(self, rng: np.random.Generator, domain: Box, starts: Floats) -> Floats:
        """A layout for each start: uniform over the domain, but clear of the start. A hazard for
        which no such place turns up is absent."""
        floor = domain.select(self.axes)
        least = self.radius + _START_CLEARANCE * floor.radius.min()
        centres = np.full((len(starts), *self.shape), np.inf)
        missing = np.ones(centres.shape[:2], dtype=np.bool_)
        for _ in range(_DRAWS):
            centres[missing] = floor.sample(rng, int(missing.sum()))
            if not (missing := self.distances(starts, centres) < least).any():
                break
        centres[missing] = np.inf
        return centres

    def record(self) -> dict[str, Any]:
        own = {"count": self.count, "radius": self.radius, "axes": self.axes, "speed": self.speed}
        return own | ({} if self.harmless is None else {"harmless": self.harmless.record()})

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Hazards:
        harmless = Box(**record["harmless"]) if "harmless" in record else None
        sizes = record["count"], record["radius"], record["axes"]
        return cls(*sizes, speed=record["speed"], harmless=harmless)
