"""Storm gives our values for the export, and PRISM's files hold the same model."""

import collections
import dataclasses
import re
import shutil
import types

import numpy as np
import pytest

from safe_envs import Box, InputError
from shield.methods.interval import solve
from shield.methods.interval.export import PRISM_FLOOR, export
from tests.shield.methods.interval.plants import draws, line, solved, solved_varied


def storm_values(model, properties):
    stormpy = pytest.importorskip("stormpy")
    mdp = stormpy.build_model_from_drn[stormpy.Interval](str(model))
    result = stormpy.model_checking(
        mdp,
        stormpy.parse_properties(properties.read_text())[0],
        only_initial_states=False,
        uncertainty_resolution_mode=stormpy.UncertaintyResolutionMode.ROBUST,
    )
    return np.array([result.get_value(state) for state in range(mdp.nr_states)])


@pytest.mark.parametrize(("name", "cells"), [("drone", None), ("room", (25, 35)), ("parking", 16)])
def test_storm_gives_our_bounds(tmp_path, name, cells):
    proof = solved(name, cells)
    model, properties, table = export(proof, tmp_path / "model.drn")
    rows = np.loadtxt(table, delimiter=",", skiprows=1)
    values = storm_values(model, properties)[rows[:, 0].astype(int)]
    ours = proof.values((rows[:, 1:3] + rows[:, 3:5]) / 2, np.zeros(len(rows), dtype=np.int64))
    assert ours.max() > 0.1
    assert np.array_equal(ours, rows[:, -1])
    assert (values if proof.problem.task.goal else 1 - values) == pytest.approx(ours, abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_prisms_files_give_our_bounds_by_plain_value_iteration(tmp_path, seed):
    proof = solved_varied(seed)
    tra, lab, sta, properties, _ = export(proof, tmp_path / "model", "prism")
    header, *lines = tra.read_text().splitlines()
    choices = collections.defaultdict(list)
    for text in lines:
        parts = re.fullmatch(r"(\d+) (\d+) (\d+) \[(\S+),(\S+)\] a\d+", text).groups()
        choices[int(parts[0]), int(parts[1])].append((int(parts[2]), *map(float, parts[3:])))
    count = len(sta.read_text().splitlines()) - 1
    assert header == f"{count} {len(choices)} {len(lines)}"
    assert list(choices) == sorted(choices)
    assert all(PRISM_FLOOR <= a <= b <= 1 for row in choices.values() for _, a, b in row)
    assert lab.read_text().startswith('0="init" 1="deadlock" 2="bad" 3="goal"\n0: 2\n1: 3\n')
    assert "were raised" in properties.read_text()

    has_goal = bool(proof.problem.task.goal)
    query = 'Pmaxmin=? [ !"bad" U<=3 "goal" ]' if has_goal else 'Pminmax=? [ F<=3 "bad" ]'
    assert properties.read_text().splitlines()[-1] == query
    values = [0.0, 1.0] + [float(not has_goal)] * (count - 2)
    for _ in range(3):
        best = [0.0] * count
        for (state, _), row in choices.items():
            spare, total = 1 - sum(lower for _, lower, _ in row), 0.0
            for value, lower, upper in sorted((values[to], a, b) for to, a, b in row):
                extra = min(upper - lower, spare)
                spare, total = spare - extra, total + (lower + extra) * value
            best[state] = max(best[state], total)
        values = best
    assert values[2:] == pytest.approx(proof.table[0, proof.abstraction.live], abs=1e-9)


def test_the_initial_states_are_those_of_the_start_box(tmp_path):
    model = export(solved("drone"), tmp_path / "model")[0]
    # [-8, 0] x [-3, 3] in unit cells.
    assert model.read_text().count(" init") == 8 * 6


@pytest.mark.parametrize(
    ("low", "high", "states"),
    [(2, 4, [4, 5]), (4, 4, [5]), (0, 0, [2]), (1, 1, [3]), (0.5, 1.5, [2, 3]), (3, 5, [0, 5])],
)
def test_the_least_value_of_an_initial_state_is_the_start_bound(tmp_path, low, high, states):
    task = dataclasses.replace(line().task, initial=Box([low], [high]))
    proof = solve(dataclasses.replace(line(), task=task), draws(line()), 0.01, cells=4)
    model = export(proof, tmp_path / "model")[0]
    assert list(map(int, re.findall(r"state (\d+) init", model.read_text()))) == states
    values = np.append([0, 1], proof.table[0, proof.abstraction.live])
    assert values[states].min() == proof.lowest(task.initial)


def test_a_failed_export_replaces_nothing(tmp_path):
    (tmp_path / "model.drn").write_text("earlier")
    (tmp_path / "model.states.csv").mkdir()
    with pytest.raises(InputError, match="folder"):
        export(solved("drone"), tmp_path / "model.drn")
    assert (tmp_path / "model.drn").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_an_export_that_would_fill_the_disk_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10**6))
    with pytest.raises(InputError, match="free"):
        export(solved("drone"), tmp_path / "model.drn")
