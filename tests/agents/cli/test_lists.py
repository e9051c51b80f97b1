import pytest

from agents.cli import build_parser


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("certify drone --cells 96{}80", {"cells": (96, 80), "problem": "drone"}),
        ("certify --cells 96{}80 drone", {"cells": (96, 80), "problem": "drone"}),
        ("certify --cells=96{}80 a,b.toml", {"cells": (96, 80), "problem": "a,b.toml"}),
        ("certify --cells 96{}80 --json drone", {"cells": (96, 80), "json": True}),
        ("certify --set mass=-1{}-0.5 mine", {"variations": [("mass", (-1, -0.5))]}),
        ("certify a,b.toml --columns radiator{}room", {"columns": ["radiator", "room"]}),
        ("narrow drone --columns 0{}x a,b.toml", {"columns": [0, "x"], "log": "a,b.toml"}),
        ("evaluate --controllers mpc{}random", {"controllers": ["mpc", "random"], "problem": None}),
        ("evaluate --runs one{}two a,b --json", {"runs": ["one", "two", "a,b"]}),
        ("sweep drone{}room -o x", {"problems": ["drone", "room"]}),
        ("sweep drone -o x --probabilities bare{}0.9", {"probabilities": [None, 0.9]}),
        ("sweep drone -o x --algorithms ppo{}sac", {"algorithms": ["ppo", "sac"]}),
        ("sweep drone -o x --seeds 3{}4", {"seeds": [3, 4]}),
    ],
)
def test_a_list_takes_commas_spaces_or_both(line, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a,b.toml").touch()
    (tmp_path / "a,b").mkdir()
    for between in (",", " ", ", "):
        words = line.format(between).split()
        parsed = vars(build_parser(words[:1]).parse_args(words))
        assert {name: parsed[name] for name in expected} == expected
