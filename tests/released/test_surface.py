"""Programs written against release 0.1.0, and what they stored, keep working.

That release wrote the expected values. They are never rewritten.
"""

import json
import shutil
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
import safe_envs
import shield
from tests.released.surface import arguments_of, flags_of, resolve

RELEASED = json.loads((Path(__file__).parent / "surface-0.1.0.json").read_text())
# Every call still works. `evaluate` runs fewer long episodes unless it is given their number.
NEW_DEFAULTS = {("agents:evaluate", "episodes"): "None"}
STORED = Path(__file__).parents[1] / "shield" / "stored" / "v1"


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_name_takes_its_arguments(path):
    found, released = resolve(path), RELEASED["names"][path]
    if released is None:
        assert found is not None
        return
    now = arguments_of(found)
    released = [[*each[:2], NEW_DEFAULTS.get((path, each[0]), each[2])] for each in released]
    assert [each for each in now if each in released] == released
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [each for each in now if each not in released and each[2] is None] == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_takes_its_flags(command):
    now, released = flags_of(command), RELEASED["flags"][command]
    for flag, was in released.items():
        assert now[flag]["takes_a_value"] == was["takes_a_value"], flag
        assert now[flag]["takes_many"] >= was["takes_many"], flag
        assert not now[flag]["choices"] or set(now[flag]["choices"]) >= set(was["choices"]), flag
        assert was["choices"] or not now[flag]["choices"], flag
    required = {flag for flag in now if now[flag]["required"]}
    assert required <= {flag for flag in released if released[flag]["required"]}


@pytest.mark.parametrize("env_id", RELEASED["envs"])
def test_an_env_id_and_its_stored_spec_make_the_same_env(env_id):
    stored = gym.envs.registration.EnvSpec(env_id, **RELEASED["envs"][env_id])
    arguments = {} if stored.kwargs else {"problem": "room"}
    one, other = (gym.make(each, **arguments) for each in (env_id, stored))
    assert np.array_equal(one.reset(seed=0)[0], other.reset(seed=0)[0])
    assert gym.make_vec(stored, 2, **arguments).reset(seed=0)[0].shape[0] == 2


@pytest.mark.parametrize("name", RELEASED["problems"])
def test_a_built_in_problem_knows_its_arguments(name):
    with pytest.raises(safe_envs.InputError) as refusal:
        safe_envs.load(name, nonsense=1)
    assert all(each in str(refusal.value) for each in RELEASED["problems"][name])


def test_results_have_their_attributes():
    certificate = shield.load(STORED / "exact.npz")
    guard = shield.Shield(certificate, 0.5)
    guard.reset([-0.5, -0.5])
    decision = guard.filter([-0.5, -0.5], [0.0, 0.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", shield.GuaranteeWarning)
        evaluation = agents.evaluate(
            certificate.problem,
            certificate=certificate,
            controllers=["random"],
            scenarios=["sampled"],
            episodes=4,
        )
    simulation = agents.simulate(certificate.problem, lambda x, *_: 0 * x, episodes=4, traced=1)
    promised = [
        (certificate, "problem method confidence samples robust assumptions"),
        (guard, "promise slack step alarm"),
        (decision, "input intervened"),
        (evaluation, "rows contradictions comparisons problem certificate seed"),
        (simulation, "episodes successes rate interval promise starts succeeded returns lengths"),
        (simulation, "interventions promises in_range paths replaced"),
        (agents.load_run(STORED / "run"), "settings problem certificate episodes steps seconds"),
        (agents.load_run(STORED / "run"), "versions folder finished model"),
    ]
    assert [n for owner, names in promised for n in names.split() if not hasattr(owner, n)] == []


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
def test_a_shielded_run_opens_acts_and_resumes(tmp_path):
    expected = json.loads((STORED / "run.expected.json").read_text())
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    run, states = agents.load_run(folder), np.array(expected["states"])
    guard = shield.Shield(run.certificate, run.settings.probability)
    guard.reset(states)
    inputs = run.act(states, np.zeros(2, dtype=int), guard)
    assert inputs == pytest.approx(np.array(expected["inputs"]), abs=1e-6)
    assert shield.verify.check(run.certificate) == []
    assert len(run.episodes["step"]) == expected["episodes"]
    assert agents.resume(folder, steps=1088).steps >= 1088
