"""What envs, proofs and controllers may ask of the dynamics."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, Protocol

from safe_envs.model.plants.intervals import Bounds
from safe_envs.model.plants.step_tape import StepTape
from safe_envs.model.plants.uncertainty import Factor, Parameter
from safe_envs.model.sets import Box
from safe_envs.support.arrays import Floats


class Plant(Protocol):
    """The step before disturbance and noise. A point fixes the uncertainty of all `factors`."""

    @property
    def factors(self) -> tuple[Factor, ...]: ...

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def dt(self) -> float | None:
        """How long a step lasts, if that was stated."""

    @property
    def assumption(self) -> str | None:
        """What a certificate must say about how the step was made."""

    @property
    def lacks_function(self) -> bool:
        """Whether the true step came from a function that a file has left out."""

    @property
    def version(self) -> int:
        """The earliest version of the formats that holds its record."""

    def doubt(self, starts: Box, domain: Box, inputs: Box) -> str | None:
        """A warning, if the step looks unlike what the user meant."""

    def coefficients(self, points: Floats) -> Floats:
        """What `step` needs at each point, which may lie outside the ranges."""

    def candidates(self, factor: Factor) -> Floats:
        """Points of one factor among which to search for the worst."""

    def step(self, states: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        """The successors of a batch, with coefficients for each row or one set for all."""

    def step_one(self, state: list[float], inputs: list[float], coefficients: Floats) -> Floats:
        """`step` for one state, to rounding, with the least overhead."""

    def step_tape(self, constant: Collection[str]) -> StepTape:
        """The step as one tape, given the names of the parameters that do not change."""

    def enclose(self, states: Bounds, inputs: Bounds) -> Bounds:
        """Boxes that hold every successor, whatever the parameters within their ranges."""

    def linearised(self, state: Floats, inputs: Floats, coefficients: Floats) -> Floats:
        """`[A | B | offset]` of the tangent at one state and input. It proves nothing."""

    def model_error(self, states: Box, inputs: Box) -> Floats:
        """How far a true successor may lie from those that the factors give."""

    def reading_effect(self, states: Box, inputs: Box, errors: Box) -> Bounds:
        """Holds `f(x, u) - f(x + e, u)`, where `x + e` is a reading of `x`."""

    def fixed_at(self, coefficients: Floats, push: Floats) -> tuple[Plant, Floats]:
        """The plant with no uncertainty, and what it leaves of a constant push."""

    def restricted(self, parameters: Sequence[Parameter]) -> Plant:
        """The same plant, with each parameter on a range within its own."""

    def matches(self, other: object) -> bool:
        """Whether a proof about this plant holds for the other."""

    def record(self) -> dict[str, Any]:
        """The plant as plain data."""
