"""What the experiments share."""

from __future__ import annotations

import io
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import shield
from safe_envs.model.problem import Problem
from safe_envs.support.arrays import Floats

METHODS = ("interval", "setvalued")
SAMPLES = 20_000
DRONE_CELLS = (24, 20)
COLOURS = {True: "#0072b2", False: "#d55e00"}
LABELS = {True: "robust", False: "baseline (unsafe)"}
BOUND_LABEL = "bound at step 0 (confidence 0.99)"


@dataclass
class Settings:
    folder: Path
    quick: bool
    contradictions: list[str] = field(default_factory=list)

    def save(self, figure: Figure, name: str) -> None:
        """As a PNG with a palette, which is a third of the size."""
        drawn = io.BytesIO()
        figure.savefig(drawn, format="png", dpi=110)
        image = Image.open(drawn).convert("RGB").quantize(256, dither=Image.Dither.NONE)
        image.save(self.folder / f"paper-{name}.png", optimize=True)


def certify(problem: Problem | str, method: str, **options: Any) -> shield.Certificate:
    """With the paper's number of samples, unless told otherwise."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the start box is certified")  # The tables show that.
        return shield.certify(problem, method=method, **{"samples": SAMPLES, **options})


def timed(problem: Problem | str, method: str, **options: Any) -> tuple[shield.Certificate, float]:
    began = time.perf_counter()
    certificate = certify(problem, method, **options)
    certificate.summary()
    return certificate, time.perf_counter() - began


def warm_up() -> None:
    """Compile or load the kernels, so that no timing includes that."""
    for method in METHODS:
        timed("room", method, cells=(15, 25))


def centres(problem: Problem, cells: Sequence[int]) -> Floats:
    """The centres of an even partition of the domain, of shape (*cells, n)."""
    shares = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / n for n in cells), indexing="ij"), -1)
    return np.asarray(problem.domain.low + 2 * problem.domain.radius * shares)


def grid_name(cells: Iterable[int]) -> str:
    return " x ".join(map(str, cells))
