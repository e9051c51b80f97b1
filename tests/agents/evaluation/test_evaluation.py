import contextlib
import csv
import dataclasses
import io
import json

import numpy as np
import pytest

import agents
import shield
from agents.controllers.reference import NAMES, Certified
from agents.evaluation.evaluate import default_episodes
from agents.report.findings import SCENARIOS
from safe_envs import InputError
from safe_envs.benchmarks.catalogue import BUILT_IN, load
from tests.agents.toys import certified_walk, idle, walk


def evaluated(**options):
    defaults = {"certificate": certified_walk(), "probability": 0.9, "episodes": 300}
    return agents.evaluate(options.pop("problem", walk()), **defaults | options)


@pytest.mark.parametrize(("horizon", "episodes"), [(5, 1000), (100, 300), (2000, 20)])
def test_long_episodes_are_fewer_by_default(horizon, episodes):
    assert default_episodes(walk(horizon=horizon)) == episodes


def test_a_notebook_shows_progress_and_the_default_size_is_used(monkeypatch):
    labels, notebook = [], type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})
    certified_walk()
    monkeypatch.setattr("sys.stderr", notebook())
    monkeypatch.setattr(
        "tqdm.tqdm", lambda items, desc, **_: labels.append(desc) or contextlib.nullcontext(items)
    )
    monkeypatch.setattr("agents.evaluation.evaluate.default_episodes", lambda problem: 7)
    found = evaluated(controllers=["random"], scenarios=[], episodes=None)
    assert "evaluating" in labels
    assert {row.episodes for row in found.rows} == {7}


@pytest.fixture(scope="module")
def evaluation():
    return evaluated(controllers=[*NAMES, {"idle": idle, "twin": idle}])


def test_every_controller_runs_bare_and_shielded_in_every_scenario(evaluation):
    found = {(row.scenario, row.controller, row.shielded) for row in evaluation.rows}
    assert found == {
        (scenario, name, shielded)
        for scenario in SCENARIOS
        for name in (*NAMES, "idle", "twin")
        for shielded in (False, True)
        if shielded or scenario != "promise"
    }
    assert evaluation.comparisons > 200
    assert not evaluation.contradictions


def test_controllers_meet_the_same_random_numbers(evaluation):
    twins = [
        dataclasses.replace(r, controller="idle") for r in evaluation.select(controller="twin")
    ]
    assert twins == list(evaluation.select(controller="idle"))
    assert len({row.successes for row in twins}) > 10


def test_rows_are_what_simulate_and_the_certificate_give(evaluation):
    certificate = certified_walk()
    outcomes = agents.simulate(walk(), Certified(certificate), episodes=300)
    bare, shielded = evaluation.select(scenario="sampled", controller="certified")
    assert (bare.successes, bare.mean_return) == (outcomes.successes, outcomes.returns.mean())
    assert bare.bound == pytest.approx(certificate.bound(outcomes.starts).mean())
    assert shielded.bound == 0.9
    for row in evaluation.select(scenario="start", controller="random"):
        assert row.bound == (min(certificate.bound(row.start), 0.9) if row.shielded else None)


def test_a_higher_promise_buys_success_with_interventions(evaluation):
    rows = evaluation.select(scenario="promise", controller="random")
    assert [row.probability for row in rows] == [0.5, 0.8, 0.9, 0.95, 0.99]
    assert rows[0].rate < rows[-1].rate
    assert rows[0].intervention_rate < rows[-1].intervention_rate


def test_a_false_bound_is_contradicted():
    rough = walk(deviation=0.5)
    forged = dataclasses.replace(certified_walk(), problem=rough)
    result = evaluated(problem=rough, certificate=forged, controllers="certified", episodes=1000)
    assert {row.scenario for row in result.contradictions} == set(SCENARIOS)
    assert all(row.high < row.bound and row.in_range for row in result.contradictions)
    assert "CONTRADICTED" in str(result)
    outside = result.select(in_range=False)
    assert "broken outside assumptions" in {row.verdict for row in outside}


def test_the_baselines_claim_is_tested_on_the_nominal_plant_alone():
    problem = walk(deviation=0.3)
    baseline = shield.certify(problem, method="setvalued", cells=400, samples="exact", robust=False)
    options = {"controllers": "riskiest", "scenarios": ["nominal", "adversary"], "episodes": 2000}
    result = evaluated(problem=problem, certificate=baseline, probability=0.8, **options)
    verdicts = {row.scenario: row.verdict for row in result.select(shielded=True)}
    assert verdicts["nominal"] == "consistent"
    assert verdicts["adversary"] == "broken outside assumptions"
    assert result.comparisons == 1
    assert "UNSAFE BASELINE" in str(result)


def test_a_promise_below_the_one_asked_for_warns_once():
    with pytest.warns(shield.GuaranteeWarning, match="certified below 0.999999") as caught:
        evaluated(controllers=["random", "certified"], scenarios=[], probability=0.999999)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
@pytest.mark.parametrize("name", [name for name in BUILT_IN if load(name).task.horizon < 100])
def test_every_short_built_in_problem_is_evaluated_without_a_contradiction(certified, name):
    result = agents.evaluate(
        name,
        certificate=certified(name, cells=180) if name == "parking" else certified(name),
        controllers=["mpc", "riskiest"],
        scenarios=["worst-corner", "adversary", "parameter", "start"],
        episodes=30,
    )
    bare, shielded = result.select(scenario="sampled", controller="riskiest")
    assert bare.rate < shielded.rate
    assert result.comparisons > 20
    assert not result.contradictions


def test_json_and_csv_hold_every_row(evaluation, tmp_path):
    evaluation.save(tmp_path / "a.json")
    evaluation.save(tmp_path / "a.CSV")
    stored = json.loads((tmp_path / "a.json").read_text())
    lines = list(csv.DictReader((tmp_path / "a.CSV").open()))
    assert stored["format_version"] == 1
    for row, entry, line in zip(evaluation.rows, stored["rows"], lines, strict=True):
        assert row.mean_return == entry["mean_return"] == float(line["mean_return"])
        assert row.bound == entry["bound"] == (float(line["bound"]) if line["bound"] else None)
        assert bool(line["assumptions"]) == (row.bound is not None)
        assert ("UNSAFE" in line["assumptions"]) == (
            row.controller == "baseline" and not row.shielded
        )


def test_names_are_not_formulas_in_csv(tmp_path):
    result = evaluated(problem=walk(name="=1+1"), controllers={"@x,\r\n-y": idle}, scenarios=[])
    result.save(tmp_path / "a.csv")
    line = next(csv.DictReader((tmp_path / "a.csv").open()))
    assert (line["problem"], line["controller"]) == ("'=1+1", "'@x, -y")


def test_a_controller_cannot_change_the_simulation_through_its_arguments():
    def meddling(states, steps, guard):
        states[:], steps[:] = 0, 0
        return np.zeros(len(states))

    result = evaluated(controllers={"idle": idle, "meddling": meddling}, scenarios=[])
    assert [row.successes for row in result.rows[:2]] == [row.successes for row in result.rows[2:]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controllers": ["mcp"]}, "did you mean 'mpc'"),
        ({"controllers": [idle]}, "a dict from names"),
        ({"controllers": {"mpc": idle}}, "is taken"),
        ({"controllers": []}, "nothing to evaluate"),
        ({"scenarios": ["adversery"]}, "did you mean 'adversary'"),
        ({"parameters": ["mass"]}, "unknown parameter 'mass'"),
        ({"parameters": ["disturbance"], "scenarios": []}, "left out"),
        ({"probability": 95}, "probability"),
        ({"episodes": 0}, "episodes"),
        ({"runs": [3]}, "a run is"),
        ({"runs": "no-such-folder"}, "no-such-folder"),
    ],
)
def test_bad_arguments_are_refused_before_certifying(monkeypatch, options, message):
    monkeypatch.setattr(shield, "certify", None)
    with pytest.raises(InputError, match=message):
        agents.evaluate(walk(), **options)
