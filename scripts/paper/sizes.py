"""The abstractions of the paper's cases, beside those of the authors' tool."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import fmean
from typing import Any

import safe_envs
from agents.support.output import markdown
from scripts.paper.common import DRONE_CELLS, Settings, certify, grid_name
from shield.certification.certificate import shown

# Each case with the pairs and the mean bound from DynAbs (commit 617cc96), where it was run.
_CASES: tuple[Any, ...] = (
    ("drone, friction 0.05", "drone", {"friction": 0.05}, DRONE_CELLS, "7,913", "0.791"),
    ("drone", "drone", {}, DRONE_CELLS, "", ""),
    ("drone-spring", "drone-spring", {}, DRONE_CELLS, "", ""),
    ("room", "room", {}, (15, 25), "4,086", "0.505"),
    ("room", "room", {}, (25, 35), "12,486", "0.793"),
    ("room", "room", {}, (35, 45), "46,081", "0.561"),
    ("room", "room", {}, (50, 70), "113,473", "0.848"),
)


def run(settings: Settings) -> Iterator[str]:
    rows, seeds = [], range(1 if settings.quick else 10)
    for label, name, variation, cells, *theirs in _CASES[:4] if settings.quick else _CASES:
        problem = safe_envs.load(name, **variation)
        ours = [certify(problem, "interval", cells=cells, seed=seed).summary() for seed in seeds]
        others = [certify(problem, "setvalued", cells=cells, seed=seed).summary() for seed in seeds]
        means = [[summary["mean_bound"] for summary in each] for each in (ours, others)]
        cells_text = [
            f"{shown(fmean(each), 3)} ({shown(min(each), 3)} to {shown(max(each), 3)})"
            for each in means
        ]
        rows.append([label, grid_name(cells), *theirs, f"{ours[0]['pairs']:,}", *cells_text])
    header = ["DynAbs pairs", "DynAbs mean", "`interval` pairs", "`interval` mean"]
    yield markdown(["Problem", "Partition", *header, "`setvalued` mean"], rows)
