import pytest

from agents.training import extras, load_run


def test_a_release_that_runs_pickles_is_refused(monkeypatch):
    monkeypatch.setattr(extras, "version", lambda name: "2.7.1")
    with pytest.raises(extras.MissingExtra, match="2.7.1 would run any code"):
        load_run("tests/agents/stored_run").model.predict([0.0])
    monkeypatch.setattr(extras, "version", lambda name: "2.10.0a1")
    extras.require_extra("rl")
