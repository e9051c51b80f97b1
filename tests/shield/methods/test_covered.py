import contextlib
from dataclasses import replace

import numpy as np
import pytest

import agents
import shield
from agents.simulation.adversary import Adversary
from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from safe_envs.model.plants.linear_cover import Uncoverable
from shield.methods.compose.covered import cover_of, covered_problem
from shield.methods.compose.regions import operating_point, regions_to_try
from shield.verify.cover import check_cover
from shield.verify.geometry import additive_box
from tests import facts, formulas


def tank(low=2.0):
    """Its level is held far from 0, and drains as a square root."""

    def rate(x, u, outlet):
        return [u[0] - outlet * np.sqrt(x[0])]

    system = System.from_function(rate, 1, {"outlet": (0.45, 0.55)}, Box([0], [3]), dt=0.8)
    return Problem(system, Gaussian([[0.01]]), Task(12, Box([low], [6]), Box([3.5], [4.5])))


@pytest.mark.parametrize("method", ["tube", "interval", "funnel"])
def test_each_linear_method_keeps_its_promise_on_the_true_plant(method, tmp_path):
    problem = tank()
    shield.certify(problem, method=method, samples=None if method == "funnel" else 20_000).save(
        tmp_path / "c.npz"
    )
    certificate = shield.load(tmp_path / "c.npz")
    assert (certificate.method, shield.verify.check(certificate)) == (method, [])
    assert certificate.summary()["start_bound"] > 0.9
    options = {"certificate": certificate, "probability": 0.9, "episodes": 200}
    adversary = Adversary(problem, certificate)
    ends = agents.simulate(problem, lambda x, k, s: 0 * x, adversary=adversary, **options)
    assert ends.interventions.all()
    assert facts.keeps_promise(ends.successes, 200, 0.9)


def test_a_cast_that_leaves_the_inputs_box_counts_in_the_covers_error(monkeypatch):
    centre, radius = 1024.0, 2.6 * 2**-13  # The upper limit is cast to 3 * 2**-13 from the centre.

    def step(x, u):
        return [((u[0] - centre) / radius) ** 2]

    system = System.from_function(step, 1, {}, Box([centre - radius], [centre + radius]))
    problem = Problem(system, Gaussian([[1e-8]]), Task(1, Box([-5], [1.25]), Box([0], [0])))
    assert step(None, [float(np.float32(centre + radius))])[0] > 1.3
    at = np.zeros((1, 1)), np.zeros(1, dtype=np.int64), np.array([[[centre + radius]]])
    assert shield.certify(problem, method="tube", samples="exact").proof.q_values(*at) == 0
    monkeypatch.setattr("shield.methods.tube.mean_model.cast_margin", lambda *_: np.full(1, 1e-9))
    careless = shield.certify(problem, method="tube", samples="exact")
    assert careless.proof.q_values(*at) > 0.99
    assert shield.verify.check(careless)


def test_the_region_shrinks_to_where_the_formulas_are_defined():
    certificate = shield.certify(tank(low=-1.0), method="tube", samples="exact")
    assert certificate.summary()["linear_cover"] == {"low": [1.25], "high": [5.25]}
    assert certificate.bound([[1.0], [4.0]]) == pytest.approx([0, 1], abs=1e-3)
    assert shield.verify.check(certificate) == []
    with pytest.raises(InputError, match=r"may be undefined.*try the method .*setvalued"):
        shield.certify(tank(low=-300.0), method="tube")


def test_the_cover_is_exact_where_the_plant_rests():
    problem = tank()
    assert operating_point(problem) == pytest.approx([4, 0.5 * np.sqrt(4)], abs=0.01)
    linear = covered_problem(problem, cover_of(problem))
    plant = linear.system.linear
    # Levels lie within 2 of the point, and so do inflows.
    error = plant.gap[0] @ [2, 2, 1]
    assert linear.model_error == pytest.approx([error], rel=0.01)
    assert np.ravel(additive_box(linear)) == pytest.approx([-error, error], rel=0.01)
    assert plant.gap[0, -1] < 0.05 * error
    with pytest.raises(InputError, match="cannot be stored alone"):
        plant.record()


def test_a_region_shrinks_most_where_the_plant_bends_most():
    def step(x, u):
        return [x[0] + u[0], x[1] + x[1] ** 2, x[2] + x[2] ** 2 / 4]

    system, start = System.from_function(step, 3, {}, Box([-1], [1])), Box([0] * 3, [0] * 3)
    problem = Problem(system, Gaussian(np.eye(3)), Task(5, Box([-1] * 3, [1] * 3), start))
    radii = np.array([region.radius for region in regions_to_try(problem)])
    assert radii[:3] == pytest.approx(np.array([[1, 1, 1], [1, 0.5, 1], [1, 0.2, 0.4]]))


def test_verify_accepts_random_covers_and_refuses_narrower_ones():
    rng, refused = np.random.default_rng(5), []
    box = Box([-0.5, 0.2], [0.6, 0.9])
    for _ in range(12):
        system = formulas.system(rng, depth=2)[0]
        problem = Problem(system, Gaussian(np.eye(2)), Task(1, box, box))
        with contextlib.suppress(Uncoverable):
            cover = cover_of(problem)
            assert list(check_cover(problem, cover, covered_problem(problem, cover))) == []
            narrow = replace(cover, radius=0.99 * cover.radius)
            if cover.radius.max() > 1e-3:
                refused.append(any(check_cover(problem, narrow, covered_problem(problem, narrow))))
    assert len(refused) >= 8
    assert all(refused)


def test_verify_refuses_a_cover_of_too_few_inputs_or_a_proof_of_another_plant():
    certificate = shield.certify(tank(), method="tube", samples="exact")
    cover = certificate.proof.cover
    for changed, message in (
        (replace(cover, region=Box([2, 0], [6, 2.9])), "leaves out"),
        (replace(cover, radius=2 * cover.radius), "not about the linear cover"),
    ):
        forged = replace(certificate, proof=replace(certificate.proof, cover=changed))
        assert message in " ".join(shield.verify.check(forged))


def test_gymnasiums_cart_pole_is_certain(certified):
    certificate = certified("CartPole-v1")
    assert (certificate.method, certificate.summary()["start_bound"]) == ("funnel", 1)
    assert shield.verify.check(certificate) == []


def test_a_plant_that_bends_too_much_is_told_so_and_not_to_draw_more_samples():
    def step(x, u):
        return [x[0] + 0.1 * np.sin(40 * x[0]) + u[0]]

    system = System.from_function(step, 1, {}, Box([-0.01], [0.01]))
    task = Task(1000, Box([-0.05], [0.05]), Box([-0.04], [0.04]))
    with pytest.warns(shield.GuaranteeWarning, match="nearer to linear|input limits") as caught:
        shield.certify(Problem(system, Gaussian([[1e-8]]), task, cells=(50,)))
    assert "samples" not in str(caught[0].message)
