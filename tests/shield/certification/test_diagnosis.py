"""Each problem is hopeless in one way. The diagnosis must name it, and its advice must work."""

import re
from dataclasses import replace

import numpy as np
import pytest

import shield
from safe_envs import Box, Gaussian, Problem, SampleTable, System, Task
from shield import GuaranteeWarning


def within(*radius):
    return Box(-np.array(radius), radius)


def level(*, growth=1.0, deviation=0.002, push=0.0, gain=0.01, start=0.1, limit=0.2, **more):
    """A level that a pump holds within ±1, unless the arguments spoil it."""
    system = System.from_parameters(
        lambda flow: ([[growth]], [[flow]]),
        {"flow": (1 - gain, 1 + gain)},
        within(limit),
        disturbance=within(push),
    )
    sensor = more.pop("sensor", None)
    task = Task(more.pop("horizon", 60), within(1), within(start), **more)
    names = {"state_names": ["level"], "input_names": ["pump"]}
    return Problem(system, Gaussian([[deviation**2]]), task, sensor=sensor, **names)


def bent(start):
    def step(x, u):
        return [x[0] + 3 * x[0] ** 3 + u[0]]

    system = System.from_function(step, 1, {}, within(0.2))
    task = Task(60, within(1), within(start))
    return Problem(system, Gaussian([[0.0]]), task, state_names=["level"])


def loose(shrink=1):
    spread = 1.2 / shrink
    system = System([[1.3]], [[[1 - spread]], [[1 + spread]]], within(1))
    return Problem(system, Gaussian([[1e-6]]), Task(60, within(1), within(0.1)))


def leaky(shrink):
    system = System.from_parameters(
        lambda leak, flow: ([[1.0]], [[flow]], [leak]),
        {"leak": (-0.5 / shrink, 0.5 / shrink), "flow": (0.99, 1.01)},
        within(0.2),
    )
    return Problem(system, Gaussian([[1e-6]]), Task(60, within(1), within(0.1)))


FAR = [Box([0.7], [0.9])]
# The problem after a change by some factor, the cause that is named, and the advice.
HOPELESS = {
    "noise": (lambda k: level(deviation=0.6 / k), "there, noise on level", "noise"),
    "disturbance": (lambda k: level(push=0.4 / k), "there, the disturbance on", "a disturbance"),
    "parameter": (leaky, "there, the parameter leak", "the range of leak"),
    "vertices": (loose, "the uncertainty of the matrices", "vertices"),
    "sensor": (
        lambda k: level(growth=1.5, sensor=within(0.35 / k)),
        "there, the sensor's error in level",
        "a sensor that errs",
    ),
    "inputs": (lambda k: level(growth=1.2, limit=0.01 * k), "pump [<>]= -?0.01", "input limits"),
    "start": (lambda k: level(growth=1.5, start=0.9 / k), "there, the start box's", "a start box"),
    "curvature": (lambda k: bent(0.9 / k), "curvature in the formula for level", "a start box"),
    "horizon": (
        lambda k: level(limit=0.05, horizon=int(8 * k), goal=FAR),
        "level has furthest to go",
        "a horizon",
    ),
    "goal": (
        lambda k: level(push=0.05, goal=[Box([0.5 - 0.005 * k], [0.5 + 0.005 * k])]),
        "the goal's level [<>]= .* the disturbance",
        "a goal",
    ),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_the_cause_is_named_and_the_advice_gives_a_bound(name):
    build, cause, advice = HOPELESS[name]
    with pytest.warns(GuaranteeWarning, match="certified at only"):
        summary = shield.certify(build(1)).summary()
    assert summary["start_bound"] < 0.1
    assert re.search(cause, summary["diagnosis"])
    factor = float(re.search(rf"{advice} ([\d.]+) times", summary["diagnosis"])[1])
    assert shield.certify(build(factor)).summary()["start_bound"] >= 0.99


def test_a_sensor_is_not_called_a_disturbance():
    with pytest.warns(GuaranteeWarning, match="sensor") as caught:
        shield.certify(HOPELESS["sensor"][0](1))
    assert "disturbance" not in str(caught[0].message)


@pytest.mark.parametrize("method", ["setvalued", "interval", "tube", "funnel"])
def test_every_method_has_a_diagnosis(method):
    with pytest.warns(GuaranteeWarning, match="the disturbance on level"):
        summary = shield.certify(level(push=0.4, horizon=10), method=method).summary()
    assert re.search("tightest limit is (level|pump) [<>]=", summary["diagnosis"])


def test_coarse_cells_a_state_beyond_the_inputs_and_few_samples_are_named():
    with pytest.warns(GuaranteeWarning, match="there, the width of the cells in level"):
        shield.certify(level(growth=1.1, limit=0.03), cells=4)
    system = System(np.diag([0.5, 1.2]), [[1], [0]], within(1))
    task = Task(40, within(1, 1), within(0.1, 0.1))
    with pytest.warns(GuaranteeWarning, match="x1 [<>]= -?1, on which no input acts"):
        shield.certify(Problem(system, Gaussian(1e-6 * np.eye(2)), task), method="tube")
    table = SampleTable(np.random.default_rng(0).normal(0, 0.002, 300))
    with pytest.warns(GuaranteeWarning):
        summary = shield.certify(replace(level(), noise=table)).summary()
    assert "300 noise samples are too few" in summary["diagnosis"]


def test_a_start_that_is_certified_alone_gets_a_warning(recwarn):
    def problem(limit):
        system = System(1.3 * np.eye(2), np.eye(2), within(limit, limit))
        task = Task(60, within(1, 1), within(0.01, 0.01))
        return Problem(system, Gaussian(1e-10 * np.eye(2)), task)

    # An input of u holds |x| <= u / 0.3 on each axis: 44% of the safe set, or 0.16%.
    assert "diagnosis" not in shield.certify(problem(0.2), method="funnel").summary()
    assert not recwarn.list
    with pytest.warns(GuaranteeWarning, match="under 1% of the safe states.* u[01] [<>]="):
        assert shield.certify(problem(0.012), method="funnel").summary()["start_bound"] > 0.99
