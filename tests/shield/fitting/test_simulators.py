import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest

import safe_envs
import shield
from agents.cli import main
from safe_envs import Box, Choices, Hazards, InputError, Polytope, Simulator, Task, fit
from safe_envs.files.problem_record import save_problem

UNIT, START = Box([-1], [1]), Box([-0.1], [0.1])
TASK = Task(30, UNIT, START)


def curved(x, u, gain=0.2):
    return 1.05 * x + 0.03 * np.tan(x) + gain * u


def assert_bounded(problem, step, **parameters):
    """On a grid, which the fit never saw."""
    system, edges = problem.system, problem.fit.region
    x, u = (g.reshape(-1, 1) for g in np.meshgrid(*np.linspace(edges.low, edges.high, 150).T))
    point = system.pin(system.nominal_point[None], parameters)
    predicted = system.plant.step(x, u, system.plant.coefficients(point)[0])
    assert abs(predicted - step(x, u, **parameters)).max() <= system.disturbance.high[0]


@pytest.fixture(scope="module")
def problem():
    return fit(Simulator(curved, UNIT, {"gain": (0.18, 0.22)}, constant=True), TASK)


def test_the_bound_holds_for_every_parameter_and_is_small(problem):
    for gain in (0.18, 0.2, 0.22):
        assert_bounded(problem, curved, gain=gain)
    assert problem.fit.error_bound < 1e-3
    assert not problem.noise.covariance.any()
    assert problem.system.constant == ("gain",)


def test_a_linear_simulator_gives_matrices():
    found = fit(Simulator(lambda x, u: 0.9 * x + 0.5 * u + 0.1, Choices([-1, 0, 1])), TASK)
    assert found.system.vertices[0, 0] == pytest.approx([0.9, 0.5, 0.1])
    assert found.is_discrete


def test_a_task_with_hazards_is_fitted():
    task = replace(TASK, hazards=Hazards(1, 0.1, [0]))
    found = fit(Simulator(lambda x, u: x + 0.1 * u, UNIT), task)
    plant_shield = shield.Shield(shield.certify(found), 1.0)
    assert plant_shield.reset([0.0], hazards=[[0.15]]) == 1
    assert plant_shield.filter([0.0], [1.0]).input[0] < 0.5


def test_all_that_shows_a_bound_says_that_the_model_is_measured(problem, tmp_path, capsys):
    save_problem(problem, stored := str(tmp_path / "fitted.npz"))
    assert str(safe_envs.load(stored).fit) == str(problem.fit)
    proof, page = str(tmp_path / "proof.npz"), tmp_path / "report.html"
    assert main(["certify", stored, "-o", proof]) == 0
    assert main(["verify", proof]) == 0
    assert capsys.readouterr().out.count("measured and not proven") == 2
    assert shield.load(proof).summary()["model"] == "measured"
    assert main(["evaluate", "--certificate", proof, "--episodes", "5", "-o", str(page)]) == 0
    for words in ("measured and not proven", "Predictions of x0", "The covered region"):
        assert words in page.read_text()


def test_a_fitted_system_cannot_be_taken_beyond_its_region(problem):
    with pytest.raises(InputError, match="measured only for 'x0' from -1 to 1"):
        replace(problem, task=replace(TASK, safe=Box([-1], [1.2])))
    assert replace(problem, task=replace(TASK, safe=Box([-0.5], [1]))).fit is problem.fit
    with pytest.raises(InputError, match="measured only for 'u0' from -1 to 1"):
        problem.system.with_inputs(Choices([-1, 1.5]))
    assert problem.system.with_inputs(Box([-0.5], [1])).fit is problem.fit


@pytest.mark.parametrize("horizon", [30, 100_000])
def test_the_monitor_alarms_on_the_first_step_beyond_the_bound(horizon):
    found = fit(Simulator(lambda x, u: 0.5 * x + u + 1e-4 * np.sign(x), UNIT), TASK)
    certificate = shield.certify(
        replace(found, task=replace(TASK, horizon=horizon)), method="funnel"
    )
    for share in (0.95, 1.05):
        guard = shield.Shield(certificate)
        guard.reset([0.0])
        guard.filter([0.0], [0.0])
        with warnings.catch_warnings(action="ignore"):
            guard.observe(found.system.vertices[0, :, -1] + share * found.fit.error_bound)
        assert guard.alarm == (share > 1)


def test_a_stop_is_kept_out_of_the_region():
    def stopped(x, u):
        return np.where(x > 0.7, -0.5 * x, x + 0.1 * u)

    found = fit(Simulator(stopped, UNIT), replace(TASK, safe=Polytope([[-1], [1]])))
    assert found.fit.region.low.tolist() == [-1, -1]
    assert 0.5 < found.task.safe.bounding_box.high[0] <= 0.7
    assert_bounded(found, stopped)
    assert "keeps 'x0' to less than was asked" in str(found.fit)


def test_an_unbounded_safe_set_is_cut_to_where_the_plant_goes():
    found = fit(
        Simulator(lambda x, u: 0.5 * x + u, UNIT), replace(TASK, safe=Box([-np.inf], [1.5]))
    )
    assert -2.3 < found.task.safe.low[0] < -1.5
    assert found.task.safe.high[0] == 1.5


def test_noise_is_told_from_the_models_error():
    rng = np.random.default_rng(0)
    found = fit(Simulator(lambda x, u: curved(x, u) + 0.01 * rng.normal(), UNIT), TASK)
    assert 0.011 <= found.noise.deviation[0] < 0.014
    assert found.fit.error_bound < 0.006
    assert_bounded(found, curved)
    assert "no more harm than a Gaussian" in found.fit.assumption
    assert "with no assumed tail, it is 0.9" in str(found.fit)


def filtered(noise):
    held, rng = np.zeros(1), np.random.default_rng(0)

    def step(x, u):
        held[:] = 0.5 * held + 0.5 * u
        return 0.9 * x + 0.1 * held + noise * rng.normal()

    return step


def clocked():
    clock = itertools.count()
    return lambda x, u: 0.9 * x + 0.1 * u + 0.01 * np.sin(next(clock) / 300)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (filtered(0), "hidden state"),
        (filtered(0.01), "hidden state"),
        (clocked(), "hidden state"),
        (lambda x, u, rng=np.random.default_rng(0): x + u * rng.random(), "noise of 'x0' depends"),  # noqa: B008
        (lambda x, u: [1, 2], "returns 2 values for 1 states"),
        (lambda x, u: x / 2 if x < 0.5 else 1 / 0, r"fails at x = \[.*ZeroDivisionError"),
        (lambda x, u: x * np.nan, "NaN"),
        (lambda x, u: 2 * x + 0.01 * u, "cannot certify the start box"),
        (lambda x, u: np.sign(np.sin(300 * x)), "no smooth model follows the step of 'x0'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_cause(step, message):
    with pytest.raises(InputError, match=message):
        fit(Simulator(step, UNIT), TASK)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (curved, {}, "a function in Simulator"),
        (Simulator(curved, UNIT), {"every": 2}, "are for a log"),
        (Simulator(curved, UNIT), {"columns": ["x"]}, "columns is for a log file"),
        (Simulator(curved, UNIT), {"inputs": Box([-2], [2])}, "within the simulator's"),
    ],
)
def test_bad_arguments(source, options, message):
    with pytest.raises(InputError, match=message):
        fit(source, TASK, **options)
