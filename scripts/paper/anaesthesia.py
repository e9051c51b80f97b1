"""The anaesthesia bounds under each method, as slices through the safe set."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import shield
from agents.support.output import markdown
from scripts.paper.common import BOUND_LABEL, Settings, grid_name, timed
from shield.certification.certificate import shown

# Method, cells, samples, and whether to draw it.
_CASES = (
    ("interval", (20, 20, 20), 20_000, True),
    ("setvalued", (20, 20, 20), 20_000, False),
    ("setvalued", (10, 100, 100), 200_000, True),
    ("tube", None, 20_000, False),
    ("tube", None, 200_000, True),
)
_QUICK_CASES = (("interval", (8, 8, 8), 20_000, True), ("tube", None, 20_000, True))
_HEIGHTS = (0.6, 3.5, 6.5, 9.4)
_PIXELS = 40


def run(settings: Settings) -> Iterator[str]:
    rows, drawn = [], {}
    for method, cells, samples, draw in _QUICK_CASES if settings.quick else _CASES:
        certificate = timed("anaesthesia", method, cells=cells, samples=samples)[0]
        summary, grid = certificate.summary(), grid_name(cells) if cells else "no grid"
        mean, start = (shown(summary[key], 3) for key in ("mean_bound", "start_bound"))
        rows.append([f"`{method}`", grid, f"{samples:,}", mean, start])
        if draw:
            drawn[f"{method}, {grid}\nmean {mean}"] = certificate
    figure, colours = Figure(figsize=(11, 4.3)), ScalarMappable(Normalize(0, 1))
    panels = figure.subplots(1, len(drawn), subplot_kw={"projection": "3d"})
    figure.subplots_adjust(left=0, right=0.87, bottom=0.08, top=0.9, wspace=0.08)
    for panel, (title, certificate) in zip(panels, drawn.items(), strict=True):
        _draw(panel, certificate, colours)
        panel.set_title(title, fontsize=11)
    figure.colorbar(colours, cax=figure.add_axes((0.92, 0.18, 0.015, 0.62)), label=BOUND_LABEL)
    settings.save(figure, "anaesthesia")
    yield markdown(["Method", "Partition", "Samples", "Mean", "Start box"], rows)


def _draw(panel: Any, certificate: shield.Certificate, colours: ScalarMappable) -> None:
    domain, names = certificate.problem.domain, certificate.problem.state_names
    x, y = np.meshgrid(*np.linspace(domain.low[:2], domain.high[:2], _PIXELS + 1).T)
    middles = [(each[1:, 1:] + each[:-1, :-1]).ravel() / 2 for each in (x, y)]
    for height in _HEIGHTS:
        bounds = certificate.bound(np.column_stack([*middles, np.full(_PIXELS**2, height)]))
        faces = colours.to_rgba(bounds.reshape(_PIXELS, _PIXELS))
        z = np.full_like(x, height)
        panel.plot_surface(x, y, z, facecolors=faces, rstride=1, cstride=1, shade=False)
    panel.set(
        xlabel=names[0], ylabel=names[1], zlabel=names[2], zlim=(domain.low[2], domain.high[2])
    )
    panel.set_box_aspect((1, 1, 1.3))
    panel.view_init(elev=14, azim=-60)
    panel.tick_params(labelsize=8, pad=0)
