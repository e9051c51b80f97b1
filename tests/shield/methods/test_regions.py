from dataclasses import replace

import numpy as np
import pytest

import shield
from agents.simulation.adversary import Adversary
from agents.simulation.montecarlo import simulate
from safe_envs import Box, Gaussian, InputError, Problem, Region, System, Task
from shield.certification.jumps import jump_warning
from shield.verify import check

PLANE = Box([-2, -2], [2, 2])


def disc(centre, radius):
    return Region(lambda x: np.sum((x - centre) ** 2) - radius**2, PLANE)


def ring(hole=0.5):
    gains = [0.25 * np.eye(2), 0.3 * np.eye(2)]
    system = System(np.eye(2), gains, Box([-1, -1], [1, 1]), constant=True)
    start = Box([-1.3, -0.1], [-1.2, 0.1])
    task = Task(25, disc(0, 2), start, [disc([1.3, 0], 0.4)], [disc(0, hole)])
    return Problem(system, Gaussian(np.zeros((2, 2))), task)


def test_a_grid_steers_round_a_disc(tmp_path):
    problem = ring()
    shield.certify(problem, cells=40).save(tmp_path / "ring.npz")
    certificate = shield.load(tmp_path / "ring.npz")
    assert certificate.summary()["start_bound"] == 1
    assert certificate.bound([[0, 0.4], [1.5, 1.5], [0.55, 0.55]]).tolist() == [0, 0, 1]
    assert "nothing changes the matrices within an episode" in certificate.assumptions
    assert check(certificate) == []
    options = {"certificate": certificate, "adversary": Adversary(problem, certificate)}
    runs = simulate(problem, lambda x, *_: -np.sign(x), episodes=50, probability=1, **options)
    assert runs.succeeded.all()
    wider = replace(problem, task=ring(0.7).task)
    record = certificate.proof.record()
    forged = type(certificate.proof).from_record(wider, record)
    assert check(replace(certificate, problem=wider, proof=forged))


@pytest.mark.parametrize("method", ["funnel", "tube", "interval"])
def test_a_method_that_needs_faces_says_so(method):
    with pytest.raises(InputError, match=r"the task has a Region; try the method .*setvalued"):
        shield.certify(ring(), method=method)


def test_a_disc_that_one_step_can_cross_is_named():
    assert jump_warning(ring()) is None
    assert "obstacles[0]" in jump_warning(ring(0.1))
