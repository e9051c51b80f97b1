"""The room on five partitions: sizes, times and heat maps."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from matplotlib.figure import Figure

import safe_envs
import shield
from agents.support.output import markdown
from scripts.paper.common import (
    BOUND_LABEL,
    METHODS,
    Settings,
    centres,
    certify,
    grid_name,
    timed,
    warm_up,
)
from shield.certification.certificate import shown

# Table 1 of the paper: transitions and seconds, without and with uncertainty.
_PUBLISHED = {
    (15, 25): ((84_539, 5.64), (100_994, 5.68)),
    (25, 35): ((308_845, 10.47), (463_173, 11.49)),
    (35, 45): ((2_103_986, 25.05), (2_932_224, 30.06)),
    (50, 70): ((6_149_432, 62.50), (9_520_698, 80.49)),
    (70, 100): ((51_742_285, 308.08), (81_763_143, 475.35)),
}
_DRAWN = ((25, 35), (50, 70), (70, 100))
_HEADER = (
    "Uncertainty",
    "Partition",
    "Published transitions",
    "Published s",
    "`interval` states",
    "`interval` transitions",
    "`interval` s",
    "`interval` mean",
    "`setvalued` s",
    "`setvalued` mean",
)


def run(settings: Settings) -> Iterator[str]:
    room, rows = safe_envs.load("room"), []
    partitions = list(_PUBLISHED)[: 2 if settings.quick else None]
    warm_up()
    for robust in (False, True):
        for cells in partitions:
            transitions, seconds = _PUBLISHED[cells][robust]
            row = [
                "yes" if robust else "no",
                grid_name(cells),
                f"{transitions:,}",
                f"{seconds:.1f}",
            ]
            for method in METHODS:
                certificate, seconds = timed(room, method, cells=cells, robust=robust)
                summary = certificate.summary()
                if method == "interval":
                    states = certificate.proof.abstraction.state_count  # type: ignore[attr-defined]
                    row += [f"{states:,}", f"{summary['transitions']:,}"]
                row += [f"{seconds:.2f}", shown(summary["mean_bound"], 3)]
            rows.append(row)
    variants = {
        "interval, authors' targets": (room, "interval"),
        "interval, automatic targets": (dataclasses.replace(room, partitions=()), "interval"),
        "setvalued": (room, "setvalued"),
    }
    drawn = partitions if settings.quick else _DRAWN
    maps = {
        name: [certify(*variant, cells=cells) for cells in drawn]
        for name, variant in variants.items()
    }
    settings.save(_heat_maps(maps), "room")
    yield markdown(_HEADER, rows)


def _heat_maps(maps: dict[str, list[shield.Certificate]]) -> Figure:
    figure = Figure(figsize=(9, 8), layout="constrained")
    panels = figure.subplots(len(maps), len(maps["setvalued"]), sharex=True, sharey=True)
    for line, (name, certificates) in zip(panels, maps.items(), strict=True):
        for panel, certificate in zip(line, certificates, strict=True):
            problem, summary = certificate.problem, certificate.summary()
            cells, domain = summary["cells"], problem.domain
            bounds = certificate.bound(centres(problem, cells).reshape(-1, 2)).reshape(cells)
            extent = (domain.low[0], domain.high[0], domain.low[1], domain.high[1])
            image = panel.imshow(
                bounds.T, origin="lower", extent=extent, vmin=0, vmax=1, aspect="auto"
            )
            mean = shown(summary["mean_bound"], 3)
            panel.set_title(f"{name}\n{grid_name(cells)}, mean {mean}", fontsize=10)
        line[0].set_ylabel(problem.state_names[1])
    for panel in panels[-1]:
        panel.set_xlabel(problem.state_names[0])
    figure.colorbar(image, ax=panels, label=BOUND_LABEL, shrink=0.6)
    return figure
