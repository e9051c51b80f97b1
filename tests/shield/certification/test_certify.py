import json
from dataclasses import replace

import numpy as np
import pytest

import safe_envs
import shield
from safe_envs import Box, InputError, SampleTable
from shield.certification.certificate import shown
from tests import plants


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("drone", "setvalued"),
        ("room", "setvalued"),
        ("building", "tube"),
        ("anaesthesia", "tube"),
    ],
)
def test_auto_says_what_it_chose(certified, name, method):
    summary = json.loads(json.dumps(certified(name).summary()))
    assert summary["method"] == method
    assert method in summary["choice"]
    assert (summary["confidence"], summary["samples"]) == (0.99, 200_000)
    assert certified(name).proof.risk <= 0.01


def test_auto_turns_to_tube_where_the_grid_is_too_coarse():
    certificate = shield.certify(replace(safe_envs.load("room"), cells=(6, 6)))
    assert certificate.method in ("tube", "maximum")
    assert certificate.summary()["start_bound"] > 0.99
    assert certificate.proof.risk <= 0.01


def test_the_seed_decides_the_samples():
    means = [
        shield.certify(
            plants.pair(scale=0.2), method="setvalued", samples=9000, seed=seed, cells=20
        ).summary()["mean_bound"]
        for seed in (1, 1, 2)
    ]
    assert means[0] == means[1] != means[2]


def test_a_table_is_used_as_it_is_and_never_resampled():
    problem = plants.pair()
    rows = problem.noise.sample(np.random.default_rng(0), 9000)
    logged = replace(problem, noise=SampleTable(rows))
    from_table, from_array = (
        shield.certify(logged, cells=20),
        shield.certify(problem, samples=rows, cells=20),
    )
    assert from_table.summary() == from_array.summary()
    assert from_table.samples == 9000
    with pytest.raises(InputError, match="has 9,000 rows"):
        shield.certify(logged, samples=9001)


def test_few_or_dependent_samples_are_warned_of():
    problem, rng = plants.ledge(), np.random.default_rng(0)
    with pytest.warns(shield.GuaranteeWarning, match="100 noise samples are too few"):
        shield.certify(problem, samples=100, cells=20)
    smooth = np.convolve(rng.standard_normal(20_000), np.full(9, 0.03), "valid")
    with pytest.warns(shield.GuaranteeWarning, match="correlat"):
        shield.certify(problem, samples=smooth, cells=20)


def test_the_baseline_claims_more_than_the_robust_certificate(certified):
    robust, baseline = (certified("drone", cells=(24, 20), robust=each) for each in (True, False))
    assert baseline.summary()["mean_bound"] > robust.summary()["mean_bound"] + 0.01
    assert baseline.summary()["robust"] is False


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("room", {"method": "setvalue"}, "did you mean 'setvalued'"),
        ("room", {"confidence": 1}, "confidence"),
        ("room", {"cells": (3, 4, 5)}, r"cells has shape \(3,\)"),
        ("room", {"cells": 0}, "cells"),
        ("room", {"cells": 100_000}, "GB"),
        ("room", {"samples": 3, "cells": 5}, "too few"),
        ("room", {"samples": 10**12}, "GB"),
        ("room", {"samples": 2.5}, "samples"),
        ("room", {"samples": "all"}, "exact"),
        ("room", {"samples": np.zeros((50, 3))}, r"expected \(N, 2\)"),
        ("room", {"samples": [[0, np.nan]] * 9}, "NaN"),
        ("room", {"samples": "exact", "method": "interval"}, "counts samples"),
        ("room", {"seed": -1}, "seed"),
        ("room", {"robust": "no"}, "robust"),
        ("room", {"target": 2}, "target"),
        ("room", {"target": 0.9, "time_limit": 0}, "time_limit"),
        ("room", {"merge_radius": 0.1}, "belongs to method interval"),
        ("room", {"method": "tube", "cells": 5}, "not tube"),
        ("room", {"method": "interval", "nominal": {"mass": 1}}, "unknown parameter"),
        ("drone", {"method": "tube"}, "setvalued"),
    ],
)
def test_bad_arguments_name_their_cause(name, arguments, cause):
    with pytest.raises(InputError, match=cause):
        shield.certify(name, **arguments)


def test_a_problem_that_no_method_takes_says_why():
    building = safe_envs.load("building", rooms=51)
    task = replace(building.task, goal=[Box([22, 39] * 51, [23, 46] * 51)])
    with pytest.raises(InputError, match="102 states are too many for a grid.*goal.*funnel"):
        shield.certify(replace(building, task=task), samples=1000)


def test_bound_takes_one_state_or_many(certified):
    drone = certified("drone")
    states = np.array([[-4.0, 0.0], [8.0, 10.0], [9.0, 10.5], [0.0, 0.0]])
    assert drone.bound(states, [0, 0, 0, 12]).tolist() == [drone.bound(states[0]), 1, 0, 0]
    for state, step, cause in (
        ([1, 2, 3], 0, "shape"),
        ([0, 0], 13, "0 to 12"),
        ([0, 0], 0.5, "step"),
        ([np.nan, 0], 0, "NaN"),
    ):
        with pytest.raises(InputError, match=cause):
            drone.bound(state, step)
    with pytest.raises(InputError, match="0 to 11"):
        drone.control([0, 0], 12)


def test_bounds_are_shown_rounded_down():
    shown_as = [shown(each) for each in (0.99999, 0.95, 0.29, np.nextafter(0.95, 0), 1.0, 0.0)]
    assert shown_as == ["0.9999", "0.9500", "0.2900", "0.9499", "1.0000", "0.0000"]
