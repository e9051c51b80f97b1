"""What ten times the cells, the samples or the horizon costs, on the room."""

from __future__ import annotations

import tracemalloc
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import safe_envs
import shield
from scripts.measure.common import Line, median_seconds

_BASES = {"setvalued": ((50, 70), 200_000), "tube": (None, 200_000), "interval": ((25, 35), 20_000)}


def rows(quick: bool) -> Iterator[Line]:
    yield "Method", "Ten times the", "Time", "Memory"
    for method, (cells, samples) in ({"setvalued": ((5, 7), 2000)} if quick else _BASES).items():
        seconds, memory = _cost(method, cells, samples, 15)
        larger: dict[str, Any] = {
            "samples": (cells, 10 * samples, 15),
            "horizon": (cells, samples, 150),
        }
        if cells:
            larger["cells"] = (tuple(round(count * 10**0.5) for count in cells), samples, 15)
        for what, sizes in larger.items():
            more_seconds, more_memory = _cost(method, *sizes)
            ratios = more_seconds / seconds, more_memory / memory
            yield f"`{method}`", what, *(f"{ratio:.1f} times" for ratio in ratios)


def _cost(
    method: str, cells: tuple[int, ...] | None, samples: int, horizon: int
) -> tuple[float, int]:
    """Seconds, and the peak of the bytes allocated."""
    room = safe_envs.load("room")
    problem = replace(room, task=replace(room.task, horizon=horizon))

    def certify() -> None:
        with warnings.catch_warnings(action="ignore", category=shield.GuaranteeWarning):
            shield.certify(problem, method=method, cells=cells, samples=samples).summary()

    seconds = median_seconds(certify, 3)
    tracemalloc.start()
    try:
        certify()
        return seconds, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
