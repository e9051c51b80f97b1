"""What is read of the state, and with what errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.noise import Gaussian
from safe_envs.model.sets import Box, require_box
from safe_envs.support.arrays import Bools, Floats
from safe_envs.support.errors import InputError, as_floats


@dataclass(frozen=True, eq=False, init=False)
class Sensor:
    """Readings are `C x`, plus an error from a box, plus Gaussian noise.

    Args:
        C: A row for each reading, and a column for each state.
        error: Holds an error that may be anything within it, and may depend on anything.
        noise: Drawn anew for each reading, independently of the plant's noise.
    """

    C: Floats
    error: Box
    noise: Gaussian

    def __init__(
        self, C: ArrayLike, *, error: Box | None = None, noise: Gaussian | None = None
    ) -> None:
        matrix = as_floats(C, "the sensor's C")
        matrix = matrix[None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.size == 0:
            raise InputError(
                f"the sensor's C has shape {matrix.shape}, expected a row for each reading"
            )
        for row in np.flatnonzero(~matrix.any(axis=1)):
            raise InputError(f"row {row} of the sensor's C is all zeros, and so reads nothing")
        count = len(matrix)
        error = Box(*np.zeros((2, count))) if error is None else error
        require_box(error, "the sensor's error", count, bounded=True)
        noise = Gaussian(np.zeros((count, count))) if noise is None else noise
        if not isinstance(noise, Gaussian) or noise.dimension != count:
            raise InputError(f"the sensor's noise must be a Gaussian on its {count} readings")
        for name, value in (("C", matrix), ("error", error), ("noise", noise)):
            object.__setattr__(self, name, value)

    @property
    def is_noisy(self) -> bool:
        return bool(self.noise.covariance.any())

    @property
    def offset(self) -> Floats:
        """The middle of the errors and of the noise."""
        return self.error.centre + self.noise.mean

    @cached_property
    def box(self) -> Box | None:
        """The errors, if they are bounded and the readings are the states."""
        is_whole = np.array_equal(self.C, np.eye(self.C.shape[1]))
        return self.error if is_whole and not (self.is_noisy or self.noise.mean.any()) else None

    @property
    def assumption(self) -> str:
        errors = f"{self.error.low.tolist()} to {self.error.high.tolist()}"
        if self.box:
            return f"every reading errs by no more than {errors}"
        noise = "exactly the sensor's stated Gaussian, independent at each step"
        parts = [f"no more than {errors}"] * bool(self.error.extent.any()) + [noise] * self.is_noisy
        exactness = f"errs by {' plus '.join(parts)}" if parts else "is exact"
        return f"every reading {exactness}, what is not read starts within the start box"

    def sample(self, rng: np.random.Generator, count: int, corners: bool = False) -> Floats:
        """Draws of `reading - C x`."""
        errors = (self.error.sample_corners if corners else self.error.sample)(rng, count)
        return errors if self.box else errors + self.noise.sample(rng, count)

    def image(self, states: Box) -> Box:
        """Holds `C x` for these states."""
        return states if self.box else Box(-states.support(-self.C), states.support(self.C))

    def first_gain(self, start: Box) -> Floats:
        """`L`: a first reading `y` gives the estimate `c + L (y - offset - C c)`, for the start
        box's centre `c`. It explains the reading by the least move, in units of that box."""
        if self.box:
            return np.eye(start.dimension)
        widths = start.radius + 1e-6 * (start.radius.max() or 1.0)
        sizes = np.linalg.norm(self.C * widths, axis=1)
        gain = widths[:, None] * np.linalg.pinv(self.C * widths / sizes[:, None], 1e-10) / sizes
        return np.asarray(gain)

    def unread(self, start: Box) -> Floats:
        """`I - L C`: the part of a start that the first reading does not show."""
        return np.eye(start.dimension) - self.first_gain(start) @ self.C

    def hides_no_more_than(self, start: Box, states: Floats) -> Bools:
        """Whether what is not read of each state is as in the start box."""
        unread, away = self.unread(start), states - start.centre
        dust = 1e-12 * (np.abs(away) + start.radius)
        return np.asarray((np.abs(away @ unread.T) <= np.abs(unread) @ start.radius + dust).all(1))

    def record(self) -> dict[str, Any]:
        if self.box:
            return self.box.record()
        return {"C": self.C, **self.error.record(), **self.noise.arrays}


def sensor_from_record(record: dict[str, Any]) -> Box | Sensor:
    error = Box(record["low"], record["high"])
    if "C" not in record:
        return error
    return Sensor(record["C"], error=error, noise=Gaussian(record["covariance"], record["mean"]))
