"""Sizes past which we refuse at once, rather than run out of memory or time."""

from __future__ import annotations

from pathlib import Path

from safe_envs.support.errors import InputError

MAX_HORIZON = 100_000
MAX_BOXES = 10_000  # Goals, and likewise obstacles.
MAX_STATES = 500
MAX_INPUTS = 250
MAX_VERTICES = 65_536
MAX_POLYTOPE_DIMENSION = 8
# By dimension, since the number of faces can grow as vertices^(dimension / 2).
MAX_POLYTOPE_VERTICES = {1: 4096, 2: 4096, 3: 4096, 4: 2048, 5: 512, 6: 256, 7: 128, 8: 128}
MAX_INEQUALITIES = 10_000
MAX_GRID_DIMENSION = 8
MAX_CELLS_PER_AXIS = 1_000_000
MAX_PROBLEM_FILE_BYTES = 64 * 10**6
MAX_NOISE_FILE_BYTES = 2 * 10**9
MAX_ARCHIVE_BYTES = 64 * 10**9
MAX_HEADER_BYTES = 64 * 10**6
MAX_LINE_LENGTH = 100_000

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_budget() -> int:
    """Bytes that one job may take: half of the machine's memory, or of its container's."""
    import psutil

    total = int(psutil.virtual_memory().total)
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total // 2


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work whose estimated size in bytes is past `memory_budget`."""
    if needed < 2**26:
        return
    budget = memory_budget()
    if needed > budget:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB, past the limit of {budget / 1e9:,.1f} GB "
            f"(half of this machine's memory): {advice}"
        )
