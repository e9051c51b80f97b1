"""Additive noise, independent and identically distributed over the steps."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from safe_envs.model.plants.system import System
from safe_envs.model.sets import Box, require_box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats, are_close, loop_order
from safe_envs.support.errors import InputError, as_floats, require_shape, unknown
from safe_envs.support.portable import Portable

_PROBE_DRAWS, _SUMMARY_DRAWS = 256, 2**14


class Noise(ABC):
    """What envs, proofs and files may ask of the noise."""

    kind: str  # Its name in files.
    bound: Box | None = None  # The user's word that the noise never leaves this box.
    headers: Sequence[Sequence[str]] = ()  # What the columns were called where they came from.
    can_draw = True  # A sampler that was read from a file cannot.
    is_constant = False  # Whether it is known not to vary at all.

    @property
    def gaussian(self) -> Gaussian | None:
        """Its law, if that is known exactly."""
        return None

    @property
    def logged(self) -> Floats | None:
        """All the samples that there are, if no fresh ones can be drawn."""
        return None

    @property
    @abstractmethod
    def arrays(self) -> dict[str, Floats]:
        """What a file keeps of it. Each has a column for each state."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats: ...

    @abstractmethod
    def select(self, axes: list[int]) -> Noise:
        """The noise on some axes."""

    @cached_property
    def dimension(self) -> int:
        return int(next(iter(self.arrays.values())).shape[-1])

    def has_changed(self, thoroughly: bool = True) -> bool:
        """Whether it now draws other noise than when it was made."""
        return False

    def as_now(self) -> Noise:
        """This noise or, if it has changed, the noise of now."""
        return self

    def matches(self, other: Noise) -> bool:
        return self.kind == other.kind and are_close(
            list(self.arrays.values()), list(other.arrays.values())
        )

    def record(self) -> dict[str, Any]:
        bound = {"bound": self.bound.record()} if self.bound else {}
        return {"kind": self.kind, **self.arrays, **bound}

    @staticmethod
    def from_record(record: dict[str, Any]) -> Noise:
        bound = Box(**record["bound"]) if "bound" in record else None
        match record["kind"]:
            case Gaussian.kind:
                return Gaussian(record["covariance"], record["mean"])
            case SampleTable.kind:
                return SampleTable(record["rows"], bound)
            case Sampler.kind:
                return Sampler.from_probe(record["probe"], bound)
        raise unknown("kind of noise", record["kind"], ("gaussian", "table", "sampler"))


@runtime_checkable
class Steps(Protocol):
    """A `Log`, which is read against a problem and so cannot be imported here."""

    def noise(self, system: System, parameters: Any, disturbance: Any, task: Any) -> Floats: ...


@dataclass(frozen=True, eq=False, init=False)
class Gaussian(Noise):
    """Normal noise. The covariance may be singular; all zeros means no noise."""

    covariance: Floats
    mean: Floats
    kind = "gaussian"

    def __init__(self, covariance: ArrayLike, mean: ArrayLike | None = None) -> None:
        matrix = as_floats(covariance, "covariance")
        if matrix.ndim != 2 or matrix.size == 0 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"covariance has shape {matrix.shape}, expected a square matrix")
        centre = as_floats(np.zeros(len(matrix)) if mean is None else mean, "mean")
        require_shape(centre, (len(matrix),), "mean")
        object.__setattr__(self, "covariance", matrix)
        object.__setattr__(self, "mean", centre)
        object.__setattr__(self, "is_constant", not matrix.any())
        with np.errstate(all="ignore"):
            correlation = self._correlation
        if (np.diag(matrix) < 0).any() or not (np.abs(correlation) <= 1 + 1e-9).all():
            raise InputError("covariance must be positive semidefinite")
        if np.abs(correlation - correlation.T).max() > 1e-9:
            raise InputError("covariance must be symmetric")
        if np.linalg.eigvalsh(correlation).min() < -1e-9 or matrix[self.deviation == 0].any():
            raise InputError("covariance must be positive semidefinite")

    @property
    def gaussian(self) -> Gaussian:
        return self

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"covariance": self.covariance, "mean": self.mean}

    @property
    def deviation(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    @cached_property
    def is_independent(self) -> bool:
        return not (self.covariance - np.diag(np.diag(self.covariance))).any()

    @property
    def _correlation(self) -> Floats:
        scale = np.where(self.deviation > 0, self.deviation, 1.0)
        return self.covariance / scale / scale[:, None]

    @cached_property
    def factor(self) -> Floats:
        """`L` such that the noise is `mean + L z` for a standard normal `z`."""
        if self.is_independent:
            return np.diag(self.deviation)
        # The symmetric root is unique, so that a seed gives the same draws on every machine.
        variances, axes = np.linalg.eigh(self._correlation)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        return np.asarray(self.deviation[:, None] * root)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        draws, order = rng.standard_normal((count, self.dimension)), loop_order(self.dimension)
        if self.is_independent:
            np.multiply(draws, self.deviation, out=draws, order=order)
        else:
            draws = draws @ self.factor.T
        return np.add(draws, self.mean, out=draws, order=order)

    def select(self, axes: list[int]) -> Gaussian:
        return Gaussian(self.covariance[np.ix_(axes, axes)], self.mean[axes])


@dataclass(frozen=True, eq=False, init=False)
class SampleTable(Noise):
    """Logged noise, one sample to a row. Proofs use the rows; envs draw from them at random.

    `bound` is your word that the noise never leaves a box.
    """

    rows: Floats
    bound: Box | None
    kind = "table"

    def __init__(self, rows: ArrayLike, bound: Box | None = None) -> None:
        table = as_floats(rows, "the noise samples")
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or table.size == 0:
            raise InputError(f"the noise samples have shape {table.shape}, expected (N, states)")
        if bound is not None:
            _require_within(table, bound)
        object.__setattr__(self, "rows", table)
        object.__setattr__(self, "bound", bound)
        names = [str(name) for name in getattr(rows, "columns", ())]  # As a data frame has them.
        object.__setattr__(self, "headers", [names] if len(names) == table.shape[1] else [])

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        columns: Sequence[str | int] | None = None,
        decimal: str | None = None,
        bound: Box | None = None,
    ) -> SampleTable:
        """Read delimited text, or an `.xlsx`, `.mat` or `.npy` file.

        Args:
            path: The file, with one sample to a row.
            columns: Which to use, by name or by position from 0; by default all but the clocks.
            decimal: "." or ",", for a file that leaves its decimal mark in doubt.
            bound: A box that the noise never leaves.
        """
        from safe_envs.tables.noise_file import noise_columns

        rows, headers = noise_columns(path, columns, decimal)
        table = cls(rows, bound)
        object.__setattr__(table, "headers", headers)
        return table

    @classmethod
    def from_log(
        cls,
        log: Steps,
        system: System,
        parameters: Mapping[str, Any] | None = None,
        *,
        disturbance: ArrayLike | None = None,
        task: Task | None = None,
    ) -> SampleTable:
        """What a log's steps leave unexplained.

        Args:
            log: Steps of the plant, with its true states.
            system: Its model.
            parameters: The true value of each parameter while the log was made.
            disturbance: Its true value, or one for each step, if the system leaves it open.
            task: What ended the log's episodes, if the log was not read for a problem.
        """
        if not isinstance(log, Steps):
            raise InputError(f"log must be a safe_envs.Log, got {type(log).__name__}")
        return cls(log.noise(system, parameters, disturbance, task))

    @property
    def logged(self) -> Floats:
        return self.rows

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"rows": self.rows}

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.rows[rng.integers(len(self.rows), size=count)]

    def select(self, axes: list[int]) -> SampleTable:
        return SampleTable(self.rows[:, axes], self.bound and self.bound.select(axes))


class Sampler(Noise):
    """Noise from `function(rng, count)`, which returns `count` independent rows.

    The function must take all its randomness from `rng`: its draws under a fixed seed are how a
    certificate recognises it. `bound` is your word that the noise never leaves a box.
    """

    kind = "sampler"

    def __init__(
        self, function: Callable[[np.random.Generator, int], ArrayLike], bound: Box | None = None
    ) -> None:
        if not callable(function):
            raise InputError("a Sampler takes a function of (rng, count)")
        self._function: Portable | None = Portable(function)
        self.bound = bound
        first = self._draw(np.random.default_rng(0), _PROBE_DRAWS)
        if not np.array_equal(first, self._draw(np.random.default_rng(0), _PROBE_DRAWS)):
            raise InputError("the sampler must take all its randomness from the rng that it gets")
        self.probe = first
        # It is taken now, since the function may read settings that change later.
        self.probe = self._probe_now()

    @classmethod
    def from_probe(cls, probe: ArrayLike, bound: Box | None = None) -> Sampler:
        """What a file keeps of a sampler: enough to recognise it, but no code."""
        sampler = cls.__new__(cls)
        sampler._function, sampler.bound = None, bound  # noqa: SLF001
        sampler.probe, sampler.can_draw = SampleTable(probe).rows, False
        SampleTable(sampler.probe[:_PROBE_DRAWS], bound)
        return sampler

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"probe": self.probe}

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        draws = self._draw(rng, count)
        require_shape(draws, (count, self.dimension), "the sampler's result")
        return draws

    def has_changed(self, thoroughly: bool = True) -> bool:
        if self._function is None:
            return False
        now = self._probe_now() if thoroughly else self._first_draws()
        return not np.allclose(now, self.probe[: len(now)], rtol=1e-13, atol=0)

    def as_now(self) -> Sampler:
        function = self._function
        return Sampler(function.function, self.bound) if function and self.has_changed() else self

    def _first_draws(self) -> Floats:
        return self.sample(np.random.default_rng(0), _PROBE_DRAWS)

    def _probe_now(self) -> Floats:
        """Rare events show in a summary of many draws."""
        many = np.ascontiguousarray(self.sample(np.random.default_rng(1), _SUMMARY_DRAWS).T)
        summary = many.min(axis=1), many.max(axis=1), abs(many).mean(axis=1)
        return np.vstack([self._first_draws(), *summary])

    def select(self, axes: list[int]) -> Sampler:
        selected = Sampler.from_probe(self.probe[:, axes], self.bound and self.bound.select(axes))
        if self._function is not None:
            selected._function = Portable(lambda rng, count: self.sample(rng, count)[:, axes])  # noqa: SLF001
            selected.can_draw = True
        return selected

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        if self._function is None:
            raise InputError(
                "this problem's noise came from a Python function, which files do not store: "
                "use the original problem to draw from it"
            )
        draws = SampleTable(self._function(rng, count), self.bound).rows
        require_shape(draws, (count, draws.shape[1]), "the sampler's result")
        return draws


def _require_within(rows: Floats, bound: Box) -> None:
    require_box(bound, "bound", rows.shape[1])
    for row, axis in np.argwhere((rows < bound.low) | (rows > bound.high))[:1]:
        raise InputError(
            f"noise sample {row} is {rows[row, axis]} on axis {axis}, outside the bound from "
            f"{bound.low[axis]} to {bound.high[axis]}: widen the bound, or leave it out"
        )
