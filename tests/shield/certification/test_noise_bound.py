import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import shield
from safe_envs import Box, InputError, Sampler, SampleTable
from safe_envs.model.matching import difference
from tests import plants

BOUND = Box([-0.1, -0.2], [0.1, 0.2])


def uniform(rng, count):
    return rng.uniform(-0.1, 0.1, (count, 2))


ROWS = uniform(np.random.default_rng(0), 5000)
KINDS = [lambda **bound: SampleTable(ROWS, **bound), lambda **bound: Sampler(uniform, **bound)]


@pytest.mark.parametrize("make", KINDS)
def test_a_bound_is_kept_compared_stored_and_listed(make, tmp_path):
    assert make().bound is None
    assert make(bound=BOUND).select([1]).bound.high.tolist() == [0.2]
    plain, bounded = (replace(plants.pair(), noise=each) for each in (make(), make(bound=BOUND)))
    assert difference(plain, bounded) == "noise's bound"
    for version, problem in enumerate([plain, bounded], 1):
        shield.certify(problem, method="setvalued", cells=6, samples=5000).save(tmp_path / "c")
        loaded = shield.load(tmp_path / "c")
        assert difference(loaded.problem, problem) is None
        assert ("never leaves" in loaded.assumptions) == (problem is bounded)
        with zipfile.ZipFile(tmp_path / "c") as archive:
            assert json.loads(archive.read("header.json"))["version"] == version


@pytest.mark.parametrize("make", KINDS)
def test_a_bound_that_does_not_fit_is_refused(make):
    with pytest.raises(InputError, match="on axis 1, outside the bound"):
        make(bound=Box([-1, -0.09], [1, 1]))
    with pytest.raises(InputError, match="bound must be a Box"):
        make(bound=0.1)
    with pytest.raises(InputError, match="bound"):
        make(bound=Box([-1], [1]))
    with pytest.raises(InputError, match="outside the bound"):
        shield.certify(replace(plants.pair(), noise=make(bound=BOUND)), samples=2 * ROWS)
