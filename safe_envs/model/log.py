"""Steps that a plant was seen to take."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.periodic import shortest
from safe_envs.model.plants.system import System, per_row
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Bools, Floats, Ints
from safe_envs.support.errors import InputError, as_floats, require_shape

if TYPE_CHECKING:
    from safe_envs.tables.log_file import Steps

_LOST_ENDINGS = 0.25  # Times the root of the steps, so many could shift a sum by 6% of its band.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """Steps of one plant under any controller, one to a row, in the order that they happened.

    Keep every step: leaving some out for where they led biases what is learnt.

    Args:
        states: (steps, n), in physical units.
        inputs: (steps, m), as they were applied.
        successors: (steps, n), where each step led.
    """

    states: Floats
    inputs: Floats
    successors: Floats
    rows: Ints | None = None  # Of the file, counting its samples from 1.

    def __init__(self, states: ArrayLike, inputs: ArrayLike, successors: ArrayLike) -> None:
        for name, given in (("states", states), ("inputs", inputs), ("successors", successors)):
            array = as_floats(given, f"the log's {name}")
            array = array[:, None] if array.ndim == 1 else array
            if array.ndim != 2 or array.size == 0:
                raise InputError(f"the log's {name} have shape {array.shape}: give a row a step")
            object.__setattr__(self, name, array)
        require_shape(self.inputs, (len(self), self.inputs.shape[1]), "the log's inputs")
        require_shape(self.successors, self.states.shape, "the log's successors")

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        problem: Problem,
        *,
        columns: Sequence[str | int] | None = None,
        episode: str | int | None = None,
        time: str | int | None = None,
        decimal: str | None = None,
    ) -> Log:
        """Read delimited text, or an `.xlsx`, `.mat` or `.npy` file.

        A row holds a state and the input applied there, and the next row its successor. No step is
        made across a change of episode, a gap in time or a missing value.

        Args:
            path: The file.
            problem: Gives the names of the states and the inputs.
            columns: The states and then the inputs, by heading or by position from 0.
            episode: The column that names the episode, if its heading does not say so.
            time: Likewise the clock.
            decimal: "." or ",", for a file that leaves its decimal mark in doubt.
        """
        from safe_envs.tables.log_file import read_steps

        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, as safe_envs.load gives, got {problem!r}")
        names = problem.state_names, problem.input_names
        steps = read_steps(path, *names, columns, episode, time, decimal)
        if len(steps.gaps):
            warnings.warn(
                f"{os.fspath(path)}: no step is made across a gap in time or a missing value "
                f"({len(steps.gaps):,} found, the first after row {steps.gaps[0]:,} of the data)",
                stacklevel=2,
            )
        _warn_of_lost_endings(path, problem, steps)
        log = cls(steps.states, steps.inputs, steps.successors)
        object.__setattr__(log, "rows", steps.rows)
        return log

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"Log(steps={len(self)}, states={self.states.shape[1]})"

    def place_of(self, step: int) -> str:
        if self.rows is None:
            return f"step {step:,} (counting from 0)"
        return f"the step from row {self.rows[step]:,} of the data"

    def idle(self) -> Bools:
        """The rows that are no steps: an env ends an episode that starts decided without moving.

        A plant that only seems to stand still has moved to that state, or moves on from it.
        """
        still = np.asarray((self.states == self.successors).all(axis=1))
        if still.any():
            visited = np.vstack([self.states[~still], self.successors[~still]])
            still[still] = ~np.isin(_as_keys(self.states[still]), _as_keys(visited))
        return still

    def residuals(self, system: System, point: Floats) -> Floats:
        """Each successor less the plant's step at `point`; on a periodic axis, the short way."""
        coefficients = system.plant.coefficients(point[None])[0]
        moved = system.plant.step(system.wrap(self.states), self.inputs, coefficients)
        return shortest(self.successors - moved, system.periods)

    def noise(self, system: System, parameters: Any, disturbance: Any) -> Floats:
        """The rows of `SampleTable.from_log`, which documents the arguments."""
        require_log(self, system)
        given = {} if parameters is None else parameters
        point = system.pin(system.nominal_point[None], given)[0]
        missing = [each.name for each in system.parameters if each.name not in given]
        if missing or (system.vertex_count > 1 and not given):
            raise InputError(
                f"parameters must give {', '.join(missing) or 'vertex or weights'}: the error of "
                "a guess would pass for noise"
            )
        if system.lacks_function:
            raise InputError("a file has left out the system's function: use the original system")
        if disturbance is None and system.disturbance.bounding_box.radius.any():
            raise InputError(
                "disturbance must give its value while the log was made, or it would pass for "
                "noise and cancel part of its own range. If it is independent from step to step, "
                "leave it out of the system"
            )
        push = system.disturbance.centre if disturbance is None else disturbance
        noise = self.residuals(system, point) - per_row(push, self.states.shape, "disturbance")
        return np.asarray(noise[~self.idle()])


def _as_keys(rows: Floats) -> Any:
    return np.ascontiguousarray(rows + 0.0).view(f"V{rows.itemsize * rows.shape[1]}").ravel()


def _warn_of_lost_endings(path: str | os.PathLike[str], problem: Problem, steps: Steps) -> None:
    """Rows of (state, action, done) lack each last step, whose noise is what ended the episode."""
    at = np.minimum(steps.open_lengths, problem.task.horizon - 1)
    count = np.count_nonzero(
        ~np.logical_or(*problem.task.outcome(problem.system.wrap(steps.open_ends), at))
    )
    if count > max(1, _LOST_ENDINGS * len(steps.states) ** 0.5):
        warnings.warn(
            f"{os.fspath(path)}: {count:,} episodes stop early, on an input whose successor is "
            "missing. If they ended for where it led, what is learnt from the log is biased and "
            "its confidence does not hold: add a row with each last state. If not, leave those "
            "inputs blank",
            stacklevel=3,
        )


def require_log(log: Any, system: Any) -> None:
    if not isinstance(log, Log):
        raise InputError(f"log must be a safe_envs.Log, got {type(log).__name__}")
    if not isinstance(system, System):
        raise InputError(f"system must be a System, got {type(system).__name__}")
    require_shape(log.states, (len(log), system.state_dimension), "the log's states")
    require_shape(log.inputs, (len(log), system.input_dimension), "the log's inputs")
