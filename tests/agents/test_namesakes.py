"""A user's own `agents` and ours, side by side."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MINE = ("dqn", "train", "cli", "training/ppo", "controllers/mpc", "nested/deep", "report/__init__")


def run(tmp_path, where, files, *arguments):
    """Python, with `files` in its folder or on its PYTHONPATH, ahead of our packages."""
    for name in files:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(f"MINE = {name!r}\n")
    (tmp_path / "elsewhere").mkdir()
    path = [tmp_path, ROOT] if where == "PYTHONPATH" else [ROOT]
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=tmp_path if where == "cwd" else tmp_path / "elsewhere",
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, path))},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("where", ["cwd", "PYTHONPATH"])
def test_their_modules_import_even_under_our_names(tmp_path, where):
    script = (
        "from agents import dqn, train, cli, report\n"
        "from agents.controllers import mpc\n"
        "import agents.nested.deep as deep\n"
        "print(*(each.MINE for each in (dqn, train, cli, mpc, deep, report)))\n"
    )
    printed = run(tmp_path, where, [f"agents/{name}" for name in MINE], "-c", script).split()
    assert printed == [f"agents/{name}" for name in MINE if name != "training/ppo"]


def test_our_functions_work_beside_theirs_or_name_the_clash(tmp_path):
    script = (
        "import agents, shield\n"
        "from agents.training.ppo import MINE\n"
        "print(MINE, agents.load_run.__name__, agents.simulate.__name__)\n"
        "try: agents.evaluate\n"
        "except ImportError as error: print(error)\n"
    )
    printed = run(tmp_path, "cwd", ["agents/training/ppo", "agents/evaluation"], "-c", script)
    assert printed.startswith("agents/training/ppo load_run simulate")
    assert f"{tmp_path / 'agents' / 'evaluation.py'} has the name of one" in printed


@pytest.mark.parametrize(
    ("where", "files"),
    [
        ("PYTHONPATH", ["agents/__init__", "agents/cli"]),
        ("cwd", ["agents/cli", "agents/support/output"]),
        ("cwd", ["agents"]),
    ],
)
def test_the_command_runs_beside_any_of_them(tmp_path, where, files):
    assert "safe_envs/Drone-v0" in run(tmp_path, where, files, "-m", "safe_envs", "list")
