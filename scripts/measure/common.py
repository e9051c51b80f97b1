"""What the measurements share."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

Line = tuple[str, ...]  # Of a table. A section yields its header first.

CONTRADICTED = "CONTRADICTED"


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """After one run that is not timed, which compiles or loads the kernels."""
    work()
    return sorted(seconds(work) for _ in range(repeats))[repeats // 2]


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def apart(quick: bool, function: Callable[..., Line], *arguments: Any) -> Line:
    """In a process of its own, so that the peak memory is its own."""
    if quick:
        return function(*arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> str:
    # On Linux `getrusage` starts from the parent's peak.
    if sys.platform == "linux":
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak / 1e6:.0f}"
