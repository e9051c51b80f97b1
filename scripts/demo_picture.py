"""Draw the pictures of the README, the tutorial and the results: python scripts/demo_picture.py"""

from __future__ import annotations

import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import shield
from agents import evaluate
from agents.cli.demo import on_cart_pole
from agents.report import curves, maps, theme

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
_STEPS, _STEPS_TO_A_FRAME = 300, 2


def draw_demo() -> None:
    drone = evaluate("drone", controllers=["random"], scenarios=[], episodes=2000)
    pole = on_cart_pole()
    figure = Figure(figsize=(11.5, 3.4), layout="constrained")
    bare, shielded, training = figure.subplots(
        1, 3, width_ratios=(1, 1, 0.85), gridspec_kw={"wspace": 0.06}
    )
    heat = maps.heat_of(drone.problem, drone.certificate)
    for panel, is_shielded in ((bare, False), (shielded, True)):
        maps.draw_heat(panel, heat, scale=is_shielded)
        maps.draw_paths(panel, drone.traces["random", is_shielded], 22)
        (row,) = drone.select(scenario="sampled", controller="random", shielded=is_shielded)
        who = "Under the shield" if is_shielded else "A random drone"
        panel.set_title(f"{who}: {row.episodes - row.successes:,} of {row.episodes:,} fail")
        handles, labels = panel.get_legend_handles_labels()
        style = {"handlelength": 1.2, "borderpad": 0, "handletextpad": 0.4, "fontsize": 8.5}
        panel.legend(handles[-1:], labels[-1:], loc=(0.36, 0.13), **style)
    shielded.set_ylabel("")
    curves.draw_failures(training, pole)
    training.set_title("PPO learns CartPole-v1")
    training.legend(training.get_legend_handles_labels()[0], ["bare", "shielded"], loc="right")
    figure.savefig(path := IMAGES / "demo.png", dpi=140)
    # A palette makes the file a third of the size.
    picture = Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True)


def animate_cart_pole() -> None:
    """The same random actions, bare and shielded."""
    figure = Figure(figsize=(7, 1.7), dpi=100)
    canvas: Any = FigureCanvasAgg(figure)
    panels = figure.subplots(1, 2, gridspec_kw={"left": 0.01, "right": 0.99, "top": 0.85})
    episodes = _random_steps(gym.make("CartPole-v1")), _random_steps(shield.make("CartPole-v1"))
    frames = []
    for moments in list(zip(*episodes, strict=True))[::_STEPS_TO_A_FRAME]:
        for panel, name, moment in zip(panels, ("Bare", "Shielded"), moments, strict=True):
            (position, _, angle, _), falls, is_down = moment
            colour = theme.SHIELDED if name == "Shielded" else theme.BARE
            panel.clear()
            panel.set(xlim=(-2.6, 2.6), ylim=(-0.2, 1.6), aspect="equal")
            panel.set_title(f"{name}: {falls} {'fall' if falls == 1 else 'falls'}", loc="center")
            panel.axis("off")
            panel.plot([-2.4, 2.4], [0, 0], "|-", color=theme.MUTED, linewidth=1)
            tip = [position, position + 1.4 * np.sin(angle)], [0, 1.4 * np.cos(angle)]
            panel.plot(*tip, color=theme.FAILED if is_down else colour, linewidth=5)
            panel.plot([position - 0.2, position + 0.2], [0, 0], color=theme.INK, linewidth=11)
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]).quantize(32))
    options: Any = {"save_all": True, "append_images": frames[1:], "loop": 0, "optimize": True}
    frames[0].save(IMAGES / "cart-pole.gif", duration=20 * _STEPS_TO_A_FRAME, **options)


def _random_steps(env: Any) -> Iterator[tuple[Any, int, bool]]:
    """The state, the falls so far, and whether the pole is down, which pauses the film."""
    env.reset(seed=0)
    falls = pause = 0
    for action in np.random.default_rng(0).integers(2, size=_STEPS):
        if pause == 1:
            env.reset()
        if pause:
            pause -= 1
        elif env.step(action)[2]:
            falls, pause = falls + 1, 12
        yield tuple(env.unwrapped.state), falls, pause > 0


def draw_tutorial() -> None:
    """Its own code draws them."""
    text = (IMAGES.parent / "tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    draw_tutorial()
    with theme.styled():
        animate_cart_pole()
        draw_demo()
