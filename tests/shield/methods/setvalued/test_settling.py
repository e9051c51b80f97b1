"""Long horizons, over which one table serves many steps."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import norm

import shield
from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from safe_envs.files.archive import read_archive
from shield.methods.setvalued import iteration
from shield.methods.setvalued.timeline import WHOLE, Timeline
from tests import facts, plants

pytestmark = pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")


def line(kind, horizon):
    goal = [] if kind == "safety" else [Box([0.1], [0.9])]
    held = horizon // 2 if kind == "hold" else None
    task = Task(horizon, Box([-1], [1]), Box([-0.6], [-0.4]), goal, hold_from=held)
    system = System([[[1.0]], [[1.1]]], [[1.0]], Box([-0.25], [0.25]))
    return Problem(system, Gaussian([[0.07**2]]), task, cells=[60])


@pytest.mark.parametrize("samples", ["exact", 50_000])
@pytest.mark.parametrize("kind", ["safety", "reach", "hold"])
def test_a_settled_proof_holds_and_is_as_good_as_a_table_for_each_step(
    kind, samples, tmp_path, monkeypatch
):
    problem, path = line(kind, 800), tmp_path / "long.npz"
    shield.certify(problem, method="setvalued", samples=samples).save(path)
    settled = shield.load(path)
    assert len(settled.proof.table) < 200
    assert shield.verify.check(settled) == []
    facts.check_values_and_controls(settled)
    assert facts.q_excess(settled, count=10) <= 0
    with pytest.raises(InputError, match="newer release"), read_archive(path, "certificate", 1):
        pass
    monkeypatch.setattr(iteration, "LONG", 1000)
    plain = shield.certify(problem, method="setvalued", samples=samples)
    assert plain.proof.timeline is None
    states = np.linspace(-0.7, 0.7, 50)[:, None]
    assert plain.bound(states).min() > 0.7
    for step in (0, 350, 450):
        assert settled.bound(states, step) == pytest.approx(plain.bound(states, step), abs=3e-3)


def test_the_longest_horizon_loses_each_steps_chance():
    task = Task(100_000, Box([-1], [1]), Box([0], [0]))
    problem = Problem(System([[0]], [[0]], Box([0], [1])), Gaussian([[0.22**2]]), task)
    certificate = shield.certify(problem, method="setvalued", samples="exact")
    for left in (100_000, 40_000):
        exact = (2 * norm.cdf(1 / 0.22) - 1) ** left
        assert 0.95 * exact < certificate.bound([0.0], 100_000 - left) <= exact
    assert certificate.summary()["start_bound"] == certificate.bound([0.0])
    assert len(certificate.proof.table) < 50


def test_a_shield_keeps_its_promise_on_a_settled_table():
    certificate = shield.certify(plants.ledge(horizon=300), method="setvalued", cells=60)
    assert certificate.proof.timeline
    assert facts.keeps_promise(*facts.hostile_rate(certificate, 0.7, 200, inputs_tried=4))


def test_verify_checks_a_repeated_table_against_itself():
    certificate = shield.certify(line("safety", 800), method="setvalued", samples=50_000)
    proof, (repeats, ratios) = certificate.proof, certificate.proof.timeline.record().values()

    def faults(**changes):
        return shield.verify.check(replace(certificate, proof=replace(proof, **changes)))

    assert "is above Q" in faults(timeline=Timeline(repeats, np.full_like(ratios, WHOLE)))[0]
    # The last step's table follows from the horizon's, but not from itself.
    (fault,) = faults(timeline=Timeline(repeats[::-1], np.append(ratios[:-1], WHOLE)))
    assert fault.startswith("step 798")
    assert "each step once" in faults(timeline=Timeline(repeats + 1, ratios))[0]
    with pytest.raises(InputError, match="expected 801"):
        Timeline.from_record(proof.timeline.record(), 801)


def test_scales_are_rounded_down_at_every_step():
    timeline = Timeline(np.array([2, 900, 1, 300, 2]), np.array([4, 1, 4, 3.99, 4]) * 2**30 // 1)
    for step, row in enumerate(timeline.rows[:-1]):
        own, following = map(Fraction, timeline.scales[step : step + 2])
        q = Fraction(timeline.q_scales[step])
        assert own <= q * int(timeline.ratios[row]) / WHOLE
        assert q <= following
    assert timeline.scales[-4] == pytest.approx(0.9975)
    assert timeline.scales[0] == 0


def test_skipping_cells_whose_successors_barely_rose_is_sound_and_costs_little(monkeypatch):
    full = shield.certify(plants.maze(), method="setvalued", samples=20_000, cells=30)
    monkeypatch.setattr(iteration, "_LARGE_WORK", 0)
    brief = shield.certify(plants.maze(), method="setvalued", samples=20_000, cells=30)
    assert not np.array_equal(brief.proof.table, full.proof.table)
    assert brief.proof.mean() == pytest.approx(full.proof.mean(), abs=0.01)
    assert shield.verify.check(brief) == []
