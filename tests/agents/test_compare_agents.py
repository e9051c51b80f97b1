import pytest

from agents import simulate
from agents.training import load_run
from scripts.compare_agents import broken_promises, main
from tests.agents.short_runs import LEDGE_FILE


def test_the_tables_show_what_the_runs_hold(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ledge.toml").write_text(LEDGE_FILE)
    options = "--problems ledge.toml --sac ledge.toml --dqn --beside ledge -o out"
    options += " --seeds 2 --steps 640 --episodes 20"
    assert main(options.split()) == 0
    tables = [
        [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
        for table in capsys.readouterr().out.split("\n\n")
    ]
    _, returns, failures, controllers, alone = tables
    assert [line[:2] for line in returns] == [["ledge", "PPO"], ["ledge", "SAC"]]
    bare, shielded = (float(cell.split()[0]) for cell in returns[0][2:4])
    assert float(returns[0][4]) == pytest.approx(shielded - bare, abs=0.002)
    run = load_run("out/ledge/ppo-p0.95-seed1")
    assert alone[0][4].endswith(f", {simulate(run.problem, run.act, episodes=20).rate:.3f}")
    logs = [load_run(f"out/ledge/ppo-bare-seed{seed}").episodes["success"] for seed in (0, 1)]
    assert failures[0][2] == f"{sum((~log).sum() for log in logs):,} of {sum(map(len, logs)):,}"
    assert {"certified", "mpc", "ppo-bare", "sac-p0.95"} <= {line[1] for line in controllers}


@pytest.mark.parametrize(("failures", "broken"), [(55, []), (90, ["a in training"])])
def test_only_a_significant_excess_of_failures_breaks_a_promise(failures, broken):
    row = {"run": "a", "episodes": 1000, "failures": 50, "promise": 0.95}
    row |= {"training_episodes": 1000, "training_failures": failures, "training_promise": 0.95}
    assert broken_promises([row, row | {"promise": None, "training_promise": None}]) == broken
