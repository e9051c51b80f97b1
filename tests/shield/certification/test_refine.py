from dataclasses import replace

import numpy as np
import pytest

import safe_envs
import shield
from safe_envs import Box, Gaussian, Problem, System, Task
from shield.core import work
from tests import facts, plants

NO_HURRY = 3600.0


def missed(problem, **arguments):
    with pytest.warns(shield.GuaranteeWarning, match="short of"):
        summary = shield.certify(problem, **{"time_limit": NO_HURRY, **arguments}).summary()
    assert not summary["refinement"]["reached"]
    return summary


@pytest.mark.parametrize("cells", [(15, 25), (8, 12)])
def test_the_coarse_room_gets_to_its_target(certified, cells):
    assert certified("room", cells=cells, samples=20_000).summary()["start_bound"] < 0.99
    certificate = shield.certify(
        "room", cells=cells, samples=20_000, target=0.99, time_limit=NO_HURRY
    )
    summary = certificate.summary()
    assert summary["start_bound"] >= 0.99
    assert summary["refinement"]["reached"]
    assert np.prod(summary["cells"]) < 30 * 50, "not every interval should have been halved"
    facts.check_values_and_controls(certificate)


def test_more_samples_are_drawn_where_they_can_be():
    certificate = shield.certify(
        "drone", cells=(24, 20), samples=500, target=0.99, time_limit=NO_HURRY
    )
    assert certificate.samples > 500
    assert certificate.summary()["start_bound"] >= 0.99
    assert certificate.proof.risk < 0.01 / 2, "each set of samples has only a share of the risk"


def test_parts_and_tubes_are_refined_too():
    rooms = safe_envs.load("building", rooms=2)
    for arguments in ({"cells": (15, 25)}, {"method": "tube", "samples": 2000}):
        summary = shield.certify(rooms, target=0.99, time_limit=NO_HURRY, **arguments).summary()
        assert summary["start_bound"] >= 0.99
        assert summary["refinement"]["attempts"] > 1


def test_the_interval_method_moves_to_finer_partitions():
    summary = shield.certify(
        "drone", method="interval", cells=(12, 10), target=0.9, time_limit=NO_HURRY
    ).summary()
    assert summary["start_bound"] >= 0.9
    assert summary["cells"][0] > 12


def test_a_short_log_is_named_with_a_count_that_would_do():
    problem, rng = plants.ledge(), np.random.default_rng(0)
    verdict = missed(
        problem, method="setvalued", cells=20, samples=problem.noise.sample(rng, 1000), target=0.99
    )["refinement"]
    assert verdict["limited_by"] == "samples"
    for share, is_enough in ((1.2, True), (0.5, False)):
        samples = problem.noise.sample(rng, int(share * verdict["samples_needed"]))
        start = shield.certify(problem, method="setvalued", cells=40, samples=samples).summary()[
            "start_bound"
        ]
        assert (start >= 0.99) == is_enough


def test_a_memory_limit_leaves_the_grid_to_blame():
    summary = missed("room", cells=(8, 10), samples="exact", target=0.99, memory_limit=4e5)
    assert summary["refinement"]["limited_by"] == "grid"
    assert "memory limit" in summary["refinement"]["explanation"]


def test_a_wide_range_is_named():
    system = System([[0.5]], [[1.0]], Box([-1], [1]), disturbance=Box([-0.85], [0.85]))
    summary = missed(
        replace(plants.ledge(), system=system),
        method="setvalued",
        cells=50,
        samples="exact",
        target=0.99,
    )
    assert summary["refinement"]["limited_by"] == "parameter range"


def test_parking_is_limited_by_the_plant():
    summary = missed("parking", cells=50, samples="exact", target=0.99, memory_limit=3e8)
    assert summary["refinement"]["limited_by"] == "plant"
    assert summary["mean_bound"] > 0.35


def test_a_start_box_that_is_not_safe_is_named():
    task = Task(3, safe=Box([-1], [1]), initial=Box([0], [2]))
    problem = Problem(System([[0.5]], [[1.0]], Box([-1], [1])), Gaussian([[0.0]]), task)
    assert "unsafe states" in missed(problem, cells=8, target=0.5)["refinement"]["explanation"]


def test_with_no_time_the_first_attempt_is_returned():
    summary = missed("room", cells=(15, 25), samples="exact", target=0.9999, time_limit=1e-9)
    assert summary["cells"] == [15, 25]
    assert "time limit" in summary["refinement"]["explanation"]


def test_a_deadline_stops_work_between_pieces(monkeypatch):
    clock, done = iter(range(100)), []
    monkeypatch.setattr(work, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with work.time_limit(3.5), pytest.raises(work.OutOfTime):
        work.in_parallel(lambda start, stop: done.append(start), 10, 1)
    assert len(done) == 3


@pytest.mark.parametrize(
    ("initial", "goal", "cause"),
    [(Box([0], [2]), (), "unsafe states"), (Box([0], [0.5]), Box([2], [3]), "Every goal")],
)
def test_a_task_that_cannot_succeed_is_named_without_a_target(initial, goal, cause):
    system, task = System([[0.5]], [[1.0]], Box([-1], [1])), Task(3, Box([-1], [1]), initial, goal)
    with pytest.warns(shield.GuaranteeWarning, match=f"certified at 0. .*{cause}"):
        shield.certify(Problem(system, Gaussian([[0.0]]), task), cells=8)


def test_a_tube_blames_a_short_log_and_not_a_calm_plant():
    system, rng = System([[0.5]], [[1.0]], Box([-1], [1])), np.random.default_rng(0)
    problem = Problem(system, Gaussian([[1e-4]]), Task(10, Box([-1], [1]), Box([-0.1], [0.1])))
    log = problem.noise.sample(rng, 2000)
    verdict = missed(problem, method="tube", samples=log, target=0.999)["refinement"]
    assert verdict["limited_by"] == "samples"
    for share, is_enough in ((1.0, True), (0.5, False)):
        log = problem.noise.sample(rng, int(share * verdict["samples_needed"]))
        start = shield.certify(problem, method="tube", samples=log).summary()["start_bound"]
        assert (start >= 0.999) == is_enough
