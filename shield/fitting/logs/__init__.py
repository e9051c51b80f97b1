"""A certified model of a log, on the region that the log covers."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from safe_envs.model.choices import InputSet
from safe_envs.model.log import Log
from safe_envs.model.log_checks.setting import Setting
from safe_envs.model.sets import Box
from safe_envs.model.task import Task
from safe_envs.support.arrays import Floats, Ints
from safe_envs.support.errors import InputError, as_count
from safe_envs.support.limits import require_memory
from safe_envs.tables.log_file import read_steps
from safe_envs.tables.steps import Steps
from shield.certification.certificate import Certificate
from shield.fitting.logs.lags import MOST_LAGS, Lags, Series
from shield.fitting.logs.model import Model
from shield.fitting.logs.problem import Subject, problem_of
from shield.fitting.regions import core_of, cut_to, hull, inputs_within, joined
from shield.fitting.verdict import GOOD, concluded, quietly_certified, refusal, start_bound

_FEWEST_STEPS, _ROWS_A_TERM = 100, 10
_RARE = 0.002  # The share of the rows at each end of a range that does not count as covering it.
# As shares of the data's range: how far beyond it a start or an input may lie; how far beyond the
# safe set a row is still used; and the room that a start at its edge may get, in turn.
_NEAR, _RELEVANT, _ROOMS = 0.05, 0.25, (0.1, 0.2)
_PRICE = 0.05  # A lag must lower the logarithm of the margins by this much.
_IDLE_ROOM = 0.5
_CLEAR_NOISE, _MOST_JOINED = 0.25, 1000  # Noise, as a share of the change that a model explains.
_OUTLIER, _HARMLESS = 8.0, 1.1  # Times the typical error.


def from_log(
    source: Log | str | os.PathLike[str],
    task: Task,
    inputs: InputSet | None,
    every: int,
    lags: int | None,
    rng: np.random.Generator,
    reading: Mapping[str, Any],
) -> Certificate:
    size = task.safe.dimension
    log, names = _read(source, size, inputs, reading)
    inputs = inputs or _range(log.inputs, 0)
    steps = log.checked(Setting(size, inputs, task)).steps
    width = size + inputs.dimension
    require_memory(64 * MOST_LAGS * width * len(steps.states), "fitting", "use a shorter log")
    series = Series.of(steps, every)
    covered, rows = _covered(series, task, names)
    linear = _linear_model(series, rows, lags, task.horizon, rng)
    linear.require_free_inputs(names[size:])
    subject = Subject(
        "log" if isinstance(source, Log) else Path(source).stem,
        names,
        task,
        joined(task.safe.bounding_box, inputs.bounding_box),
        _range(np.hstack([series.readings, series.inputs]), 0),
        _period(steps, every),
    )
    inputs, tried = _inputs_covered(inputs, linear.points[:, -inputs.dimension :]), []
    for model in filter(None, (linear.curved(), linear)):
        reach = model.reach(covered, inputs, task.horizon, rng)
        for readings in _regions(covered, _range(series.readings, _RARE), reach, task):
            tried.append(
                (quietly_certified(problem_of(model, subject, readings, inputs, rng)), model)
            )
            if start_bound(tried[-1][0]) >= GOOD:
                break
        if start_bound(tried[-1][0]) >= GOOD:
            break
    certificate, model = max(tried, key=lambda pair: start_bound(pair[0]))
    if not start_bound(certificate):
        assert certificate.problem.fit is not None
        raise refusal(certificate, *_causes(model, steps, every), *certificate.problem.fit.findings)
    samples = model.residuals @ model.channels.T
    return concluded(certificate, samples, *_findings(certificate, model, covered, every))


def _read(
    source: Any, size: int, inputs: InputSet | None, reading: Mapping[str, Any]
) -> tuple[Log, tuple[str, ...]]:
    """Also the names of the readings and the inputs. `reading` may hold `names` to look for."""
    options, columns = dict(reading), reading.get("columns")
    width = inputs.dimension if inputs else max(np.size(columns or 0) - size, 1)
    width = source.inputs.shape[1] if isinstance(source, Log) else width
    plain = (*(f"x{axis}" for axis in range(size)), *(f"u{index}" for index in range(width)))
    names = options.pop("names", plain)
    if not isinstance(source, Log):
        steps, notes = read_steps(source, names[:size], names[size:], **options)
        for note in notes:
            warnings.warn(f"{os.fspath(source)}: {note}", stacklevel=5)
        source = Log.of(steps)
    trios = zip(names, plain, source.steps.headings or plain, strict=False)
    return source, tuple(name if name != default else own or name for name, default, own in trios)


def _range(values: Floats, rare: float) -> Box:
    return Box(*np.quantile(values, [rare, 1 - rare], axis=0))


def _period(steps: Steps, every: int) -> float | None:
    ticks = steps.ticks
    if ticks is None or ticks.is_guess:
        return None
    return float(f"{every * ticks.lengths.mean() * (ticks.unit or 1):.3g}")


def _covered(series: Series, task: Task, names: tuple[str, ...]) -> tuple[Box, Ints]:
    """The part of the safe set's box that the log covers, and the rows in it or near it."""
    seen, core = _range(series.readings, 0), core_of(task)
    near = 2 * _NEAR * seen.radius
    for axis in np.flatnonzero(
        (core.low < seen.low - near) | (core.high > seen.high + near) | (near == 0)
    ):
        raise InputError(
            f"the log covers {names[axis]!r} only from {seen.low[axis]:.4g} to "
            f"{seen.high[axis]:.4g}, and the task needs {core.low[axis]:.4g} to "
            f"{core.high[axis]:.4g} for its starts and its goal: log runs that go there"
        )
    covered = cut_to(_range(series.readings, _RARE), task.safe.bounding_box)
    room = 2 * _RELEVANT * covered.radius
    return covered, np.flatnonzero(
        Box(covered.low - room, covered.high + room).contains(series.readings)
    )


def _linear_model(
    series: Series, rows: Ints, given: int | None, horizon: int, rng: np.random.Generator
) -> Model:
    if given is not None:
        given = as_count(given, "lags", most=4 * MOST_LAGS)
    width, least = series.readings.shape[1] + series.inputs.shape[1], given or 1
    count, needed = (series.ages[rows] >= least - 1).sum(), _ROWS_A_TERM * (least * width + 1)
    if count < (needed := max(needed, _FEWEST_STEPS)):
        raise InputError(
            f"the log has {count:,} steps near the safe set"
            + f" with {least - 1} before them" * (least > 1)
            + f", and a fit needs {needed:,} or more"
        )

    def model_of(own: Ints, lags: Lags) -> Model:
        return Model(series, own[series.ages[own] >= lags.reach], lags)

    def candidates(own: Ints) -> list[Lags]:
        return series.likely_lags(own, rng) if given is None else [Lags(given, given - 1)]

    def cost(lags: Lags) -> float:
        margins = model_of(rows, lags).margins(horizon, rng)
        return float(np.log(margins).mean()) + _PRICE * sum(lags)

    # Rows far from the safe set help, unless the plant behaves otherwise there.
    likely = candidates(everything := np.arange(len(series.ages)))
    far, near = (model_of(own, likely[0]).typical_error for own in (everything, rows))
    rows, likely = (
        (rows, candidates(rows)) if (far > _HARMLESS * near).any() else (everything, likely)
    )
    # Lags that predict one step equally well may differ greatly in how their errors add up.
    return model_of(rows, min(likely, key=cost) if len(likely) > 1 else likely[0])


def _inputs_covered(inputs: InputSet, logged: Floats) -> InputSet:
    seen, box = _range(logged, _RARE), inputs.bounding_box
    near = 2 * _NEAR * seen.radius
    low = np.where(box.low >= seen.low - near, box.low, seen.low)
    return inputs_within(
        inputs, Box(low, np.where(box.high <= seen.high + near, box.high, seen.high))
    )


def _regions(covered: Box, seen: Box, reach: Box, task: Task) -> Iterator[Box]:
    """Logs often begin at the edge of their own range, where a start needs room for its margins.

    A side that no input can take the model past gets more, since no agent can use it.
    """
    core, safe, last = core_of(task), task.safe.bounding_box, None
    width = 2 * seen.radius
    low = covered.low - _IDLE_ROOM * width * (reach.low > covered.low - _NEAR * width)
    high = covered.high + _IDLE_ROOM * width * (reach.high < covered.high + _NEAR * width)
    for share in _ROOMS:
        room = Box(core.low - share * width, core.high + share * width)
        region = cut_to(hull(Box(low, high), room), safe)
        if last is None or (region.radius > last.radius).any():
            yield (last := region)


def _causes(model: Model, steps: Steps, every: int) -> Iterator[str]:
    sizes = (abs(model.residuals) / (model.typical_error + 1e-300)).max(axis=1)
    if sizes.max() > _OUTLIER:
        place = steps.place_of(int(model.series.places[model.rows[sizes.argmax()]]))
        yield f"{place} errs by {sizes.max():.0f} times the typical error (a reset, or a glitch?)"
    explained = np.sqrt(np.maximum(model.changes.var(axis=0) - model.typical_error**2, 1e-300))
    if 2 < (longer := (model.typical_error / explained).max() / _CLEAR_NOISE) < _MOST_JOINED:
        advice = f"every={math.ceil(longer) * every}"
        yield f"a step's change is largely noise, so try longer steps, as with {advice} or --every"


def _findings(certificate: Certificate, model: Model, covered: Box, every: int) -> Iterator[str]:
    fit, count = certificate.problem.fit, len(model.series.ages)
    assert fit is not None
    if every > 1:
        yield f"a step is {every} of the log's, under their mean input"
    if left := count - len(model.rows):
        yield f"{left:,} of {count:,} steps lack a past or lie far outside, and are not used"
    is_beyond = fit.region.radius[: fit.states] > (1 + _NEAR) * covered.radius
    if names := ", ".join(repr(fit.names[axis]) for axis in np.flatnonzero(is_beyond)):
        yield f"the region reaches beyond the data in {names}, to leave room for margins"
