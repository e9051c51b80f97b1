"""A problem from a simulator or a log."""

from __future__ import annotations

import os
from collections.abc import Sequence

from safe_envs.model.choices import InputSet
from safe_envs.model.log import Log
from safe_envs.model.problem import Problem
from safe_envs.model.simulator import Simulator
from safe_envs.model.task import Task


def fit(
    source: Simulator | Log | str | os.PathLike[str],
    task: Task,
    *,
    inputs: InputSet | None = None,
    columns: Sequence[str | int] | None = None,
    every: int = 1,
    lags: int | None = None,
    seed: int = 0,
    episode: str | int | None = None,
    time: str | int | None = None,
    decimal: str | None = None,
) -> Problem:
    """A problem whose model is fitted to `source`. Its error is measured, and not proven.

    The safe set and the inputs are cut to where that error is known and small enough to certify
    the start box. `problem.fit` says how well the model fits, and where. If no start can be
    certified, an `InputError` gives the cause.

    Args:
        source: A `Simulator`, a `Log`, or the path of a log file.
        task: On the simulator's state or the log's readings. Its safe set may be unbounded.
        inputs: The admissible inputs: by default the simulator's, or the range of the log's.
        columns: A log file's readings and then its inputs, by heading or by position from 0.
        every: One step of the model lasts this many of the log's.
        lags: On how many of the latest readings and inputs a log's next reading depends. By
            default the held-out error decides.
        seed: For all that is drawn.
        episode: As for `Log.from_file`.
        time: Likewise.
        decimal: Likewise.
    """
    # Fitting certifies, to choose its region, so it lives above this package.
    from shield.fitting import certified_fit

    reading = {"columns": columns, "episode": episode, "time": time, "decimal": decimal}
    return certified_fit(source, task, inputs, every, lags, seed, reading).problem
