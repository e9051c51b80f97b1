"""What envs, proofs and controllers may ask of the dynamics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

from safe_envs.model.plants.uncertainty import Factor
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats

if TYPE_CHECKING:
    from safe_envs.model.plants.linear import LinearPlant

Bounds = tuple[Floats, Floats]  # The low and high corners of boxes, one box to a row.


class Plant(Protocol):
    """The step before disturbance and noise. A point fixes the uncertainty of all `factors`."""

    @property
    def factors(self) -> tuple[Factor, ...]: ...

    def coefficients(self, points: Floats) -> Floats:
        """What `step` needs at each point, which may lie outside the ranges."""

    def candidates(self, factor: Factor) -> Floats:
        """Points of one factor among which to search for the worst."""

    def step(self, states: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        """The successors of a batch, with coefficients for each row or one set for all."""

    def step_one(self, state: list[float], inputs: list[float], coefficients: Floats) -> Floats:
        """`step` for one state, to rounding, with the least overhead."""

    def enclose(self, states: Bounds, inputs: Bounds) -> Bounds:
        """Boxes that hold every successor, whatever the parameters within their ranges."""

    def linearised(self, state: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        """`[A | B | offset]` of the tangent at one state and input. It proves nothing."""

    def linear_cover(self, states: Box, inputs: Box) -> LinearPlant:
        """A linear plant that can make every step that this one can from these boxes."""

    def record(self) -> dict[str, Any]:
        """The plant as plain data."""
