"""Run the demo and draw the README's picture: python scripts/demo_picture.py"""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from agents.cli.demo import demonstrate
from agents.evaluation.results import Evaluation
from agents.report import curves, maps, theme

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "demo.png"


def draw(evaluation: Evaluation) -> Figure:
    figure = Figure(figsize=(11.5, 3.4), layout="constrained")
    bare, shielded, training = figure.subplots(
        1, 3, width_ratios=(1, 1, 0.85), gridspec_kw={"wspace": 0.06}
    )
    heat = maps.heat_of(evaluation.problem, evaluation.certificate)
    for panel, is_shielded in ((bare, False), (shielded, True)):
        maps.draw_heat(panel, heat, scale=is_shielded)
        maps.draw_paths(panel, evaluation.traces["random", is_shielded], 22)
        (row,) = evaluation.select(scenario="sampled", controller="random", shielded=is_shielded)
        who = "Under the shield" if is_shielded else "A random agent"
        panel.set_title(f"{who}: {row.episodes - row.successes:,} of {row.episodes:,} fail")
        handles, labels = panel.get_legend_handles_labels()
        panel.legend(
            handles[-1:],
            labels[-1:],
            loc=(0.36, 0.13),
            handlelength=1.2,
            borderpad=0,
            handletextpad=0.4,
            fontsize=8.5,
        )
    shielded.set_ylabel("")
    curves.draw_failures(training, evaluation)
    training.set_title("Failures while PPO learns")
    training.legend(training.get_legend_handles_labels()[0], ["bare", "shielded"], loc="right")
    return figure


if __name__ == "__main__":
    results = demonstrate()
    with theme.styled():
        PICTURE.parent.mkdir(exist_ok=True)
        draw(results).savefig(PICTURE, dpi=140)
    # A palette makes the file a third of the size.
    Image.open(PICTURE).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        PICTURE, optimize=True
    )
