"""A method that is written here alone, and that has no Q and a guard of its own."""

from dataclasses import dataclass, replace

import gymnasium as gym
import numpy as np
import pytest

import shield
from agents.cli import main
from agents.controllers.reference import baseline_of
from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from shield.core.method import Method, Rank
from shield.core.proof import Proof
from shield.methods import table

# x' = x + u with no noise: whoever is safe stays so by holding still.
LINE = Problem(
    System([[1.0]], [[1.0]], Box([-1], [1])),
    Gaussian([[0.0]]),
    Task(8, safe=Box([-2], [2]), initial=Box([-1], [1])),
)


@dataclass
class StillProof(Proof):
    problem: Problem
    reach: float
    method, risk = "still", 0.0

    def values(self, states, steps):
        return 1.0 * (np.abs(states[:, 0]) <= self.reach)

    def best_controls(self, states, steps):
        return np.zeros((len(states), 1))

    def guard(self, batch):
        return StillGuard(self, batch)

    def lowest(self, box):
        return float(box.extent[0] <= self.reach)

    def mean(self):
        return self.reach / 2

    def details(self):
        return {"reach": self.reach}

    def record(self):
        return {"kind": self.method, "reach": self.reach}

    @classmethod
    def from_record(cls, problem, record):
        return cls(problem, record["reach"])


class StillGuard:
    def __init__(self, proof, batch):
        self.proof, self.batch, self.slack = proof, batch, np.zeros(len(batch.x))

    def start(self, rows, probability):
        return self.proof.values(self.batch.states[rows], 0)

    def margins(self, live, inputs):
        return self.proof.reach - np.abs(self.batch.states + inputs[..., 0])

    def commit(self):
        batch = self.batch
        refused = batch.pending & (self.margins(batch.pending, batch.inputs[:, None])[:, 0] < 0)
        batch.inputs[refused], batch.changed[refused] = 0.0, True

    def fallback(self, rows):
        return self.proof.best_controls(self.batch.states[rows], 0)


class Still(Method):
    name, proof, checker, is_automatic = "still", StillProof, f"{__name__}:check", True

    def solve(self, request):
        return StillProof(request.problem, 1.5)

    def refusal(self, problem):
        return "holding still reaches no goal" if problem.task.goal else None

    def rank(self, request):
        return Rank(4, "the plant is at rest")

    def default_samples(self, noise):
        return 0


class Further(Still):
    name, reach = "further", 0.0

    def solve(self, request):
        return StillProof(request.problem, self.reach)

    def rank(self, request):
        return Rank(3, "it is tried second")


def check(proof):
    return [] if proof.reach <= proof.problem.task.safe.high[0] else ["it reaches too far"]


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(table.METHODS, "still", f"{__name__}:Still")
    monkeypatch.delitem(table.METHODS, "funnel")


def test_it_certifies_stores_loads_verifies_and_shields(tmp_path):
    shield.certify(LINE, method="still").save(tmp_path / "still.npz")
    certificate = shield.load(tmp_path / "still.npz")
    assert (certificate.method, certificate.summary()["start_bound"]) == ("still", 1.0)
    assert shield.verify.check(certificate) == []
    forged = replace(certificate, proof=StillProof(LINE, 3.0))
    assert shield.verify.check(forged) == ["it reaches too far"]
    assert baseline_of(LINE, certificate).method == "still"

    env = shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=LINE), certificate)
    env.reset(options={"state": [0.25]})
    infos = [env.step([1.0])[4] for _ in range(8)]
    assert [info["shield"]["intervened"] for info in infos] == [False] + [True] * 7
    assert (infos[-1]["state"][0], infos[-1]["is_success"]) == (pytest.approx(1.25), True)


def test_auto_and_the_command_line_know_it(capsys):
    # So few samples leave the proofs by values no hope, and they come first.
    task = replace(LINE.task, horizon=5000)
    certificate = shield.certify(replace(LINE, task=task, noise=Gaussian([[1e-30]])))
    assert certificate.summary()["choice"].startswith("still: the plant is at rest")
    assert (certificate.samples, certificate.confidence) == ("exact", 1.0)
    assert main(["certify", "drone", "--method", "still"]) == 2
    assert "reaches no goal; try the method setvalued or interval" in capsys.readouterr().err


def test_it_is_refined_and_diagnosed():
    wide = replace(LINE, task=replace(LINE.task, initial=Box([-1.8], [1.8])))
    with pytest.warns(shield.GuaranteeWarning, match="as far as still can tell"):
        shield.certify(wide, method="still", target=0.9)
    assert shield.certify(wide).method == "setvalued"


def test_a_proof_with_no_q_joins_no_maximum():
    still, grid = shield.certify(LINE, method="still"), shield.certify(LINE, cells=20)
    with pytest.raises(InputError, match="a still proof .* cannot be combined"):
        shield.maximum(grid, still)
    with pytest.raises(InputError, match="cannot be combined"):
        table.restore(LINE, {"kind": "maximum", "members": [still.proof.record()]})


@pytest.mark.parametrize(("reach", "taken"), [(1.6, "still"), (1.99, "further")])
def test_auto_takes_a_second_planner_only_where_it_covers_clearly_more(reach, taken, monkeypatch):
    monkeypatch.setitem(table.METHODS, "further", f"{__name__}:Further")
    monkeypatch.setattr(Further, "reach", reach)
    task = replace(LINE.task, horizon=5000)
    certificate = shield.certify(replace(LINE, task=task, noise=Gaussian([[1e-30]])))
    assert certificate.summary()["choice"].startswith(taken)
