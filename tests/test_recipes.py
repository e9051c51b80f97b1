"""The manual's recipes keep plants safe that are simulated without their extra states."""

from pathlib import Path

import numpy as np
import pytest

import shield
from tests.test_docs import BLOCK

PAGE = (Path(__file__).parents[1] / "docs" / "logs.md").read_text("utf-8")


@pytest.mark.parametrize("name", ["delayed", "slewed", "coloured"])
def test_a_recipe_holds_a_plant_that_is_pushed_at_its_edge(name):
    found, rng = {}, np.random.default_rng(0)
    exec("\n".join(text for kind, _, text in BLOCK.findall(PAGE) if kind == "python"), found)
    guard = shield.Shield(shield.certify(found[name], method="funnel"), 0.999)
    x, extra, drift, highest = np.zeros((4, 200))
    assert (guard.reset(np.c_[x, extra]) == 0.999).all()
    for _ in range(20):
        u, noise = guard.filter(np.c_[x, extra], np.ones(200)).input[:, 0], rng.normal(0, 0.02, 200)
        if name == "delayed":
            x, extra = x + extra + noise, u
        elif name == "slewed":
            extra = np.clip(extra + np.clip(u, -0.1, 0.1), -0.3, 0.3)
            x = x + extra + noise
        else:
            drift, before = 0.8 * drift + noise, x
            x = x + u + drift
            extra = x - before - u
        highest = np.maximum(highest, abs(x))
    assert (highest > 1).sum() <= 2
    assert highest.mean() > 0.6
    assert not guard.alarm.any()
