"""The kernel cache notices every change that a kernel inlines, and the package runs without it."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import shield

SOURCES = {
    "far/constants.py": "GAIN = 2\nSHIFT = 100\n",
    "far/pairs.py": "from typing import NamedTuple\nclass Pair(NamedTuple):\n a: int\n b: int\n",
    "far/steps.py": (
        "from far.constants import GAIN\nfrom shield.core.compiled import inner\n"
        "@inner\ndef scaled(x):\n return GAIN * x\ndef unrelated():\n return 1\n"
    ),
    "near/main.py": (
        "from __future__ import annotations\nfrom far import constants, pairs\n"
        "from far.steps import scaled\nfrom shield.core.compiled import inner, kernel\n"
        "@kernel\ndef run(pair: pairs.Pair):\n return later(pair.a) + constants.SHIFT\n"
        "@inner\ndef later(x):\n return scaled(x)\n"
    ),
}


def test_a_kernel_is_compiled_again_exactly_when_what_it_inlines_changes(tmp_path, monkeypatch):
    for name, text in SOURCES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def after(name, old, new):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        try:
            main = importlib.import_module("near.main")
            return main.run(main.pairs.Pair(a=3, b=5)), bool(main.run.stats.cache_hits)
        finally:
            for module in [each for each in sys.modules if each.split(".")[0] in ("far", "near")]:
                del sys.modules[module]

    assert after("far/steps.py", "", "") == (106, False)
    assert after("far/steps.py", "return 1", "return 12") == (106, True)
    assert after("far/steps.py", "GAIN * x", "GAIN + x") == (105, False)
    assert after("far/constants.py", "GAIN = 2", "GAIN = 4") == (107, False)
    assert after("far/constants.py", "SHIFT = 100", "SHIFT = 200") == (207, False)
    assert after("far/pairs.py", "a: int\n b: int", "b: int\n a: int") == (207, False)


PROGRAM = """
import json, numpy as np, shield
from tests import plants
found = []
for method, cells in [("setvalued", 6), ("interval", 6), ("tube", None)]:
    problem = plants.pair()
    certificate = shield.certify(problem, method=method, cells=cells, samples=2000)
    states = problem.domain.sample(np.random.default_rng(0), 4) * 0.7
    guard = shield.Shield(certificate, 0.9)
    guard.reset(states)
    inputs = np.ones((4, problem.system.input_dimension))
    found += [*certificate.bound(states, 0), *guard.filter(states, inputs).input.ravel()]
print(json.dumps(found))
"""


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
def test_kernels_give_the_same_results_when_interpreted(capsys):
    root = str(Path(shield.__file__).parents[1])
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1", "PYTHONPATH": root}
    command = [sys.executable, "-c", PROGRAM]
    interpreted = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert interpreted.returncode == 0, interpreted.stderr
    exec(PROGRAM)
    compiled = json.loads(capsys.readouterr().out)
    assert len(set(compiled)) > 5
    assert json.loads(interpreted.stdout) == pytest.approx(compiled, abs=1e-9)
