"""The benchmark's command line."""

from __future__ import annotations

import argparse
import itertools
import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import psutil

from scripts.measure import (
    arch_comp,
    bounds,
    flowpipes,
    growth,
    gymnasium_envs,
    in_c,
    plants,
    rivals,
    scale,
    speed,
)
from scripts.measure.common import CONTRADICTED

_SECTIONS = {
    "plants": plants.defaults,
    "nonlinear": plants.nonlinear,
    "flowpipes": flowpipes.decisions,
    "mazes": plants.mazes,
    "obstacles": plants.agents_among_obstacles,
    "gymnasium": gymnasium_envs.rows,
    "bounds": bounds.rows,
    "arch": arch_comp.rows,
    "c": in_c.rows,
    "rivals": rivals.rows,
    "speed": speed.rows,
    "growth": growth.rows,
    "scale": scale.rows,
}


def main(argv: Sequence[str] | None = None) -> int:
    """1 if a simulation contradicts a bound."""
    parser = argparse.ArgumentParser(description="Print the tables of docs/benchmarks.md.")
    parser.add_argument("--only", nargs="+", choices=_SECTIONS, default=list(_SECTIONS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    arguments = parser.parse_args(argv)
    print(_hardware())
    status = 0
    for section in arguments.only:
        lines = _SECTIONS[section](arguments.quick)
        header = next(lines)
        print(f"\n{section}:\n")
        for line in itertools.chain([header, ("---",) * len(header)], lines):
            print(f"| {' | '.join(line)} |", flush=True)
            status |= any(CONTRADICTED in cell for cell in line)
    return status


def _hardware() -> str:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "gymnasium"))
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"{libraries}. Confidence 0.99, seed 0."
    )
