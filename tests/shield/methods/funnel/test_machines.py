"""Endless tasks and observers."""

import functools
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

import agents
import safe_envs
import shield
from safe_envs import Box, Gaussian, InputError, Problem, SampleTable, Sensor, System, Task
from safe_envs.vector import PlantVectorEnv
from shield.methods.funnel.model import error_model
from shield.methods.funnel.noise import GaussianTail
from shield.methods.funnel.responses import Responses
from shield.methods.funnel.tables import build_funnel, noise_margins
from shield.verify import check
from shield.verify.funnel.plans import plan_fault
from shield.verify.funnel.statement import Statement

POSITION = Sensor([[1, 0]], error=Box([-1e-3], [2e-3]), noise=Gaussian([[1e-6]]))


def line(noise=1e-4, push=0.0, **options):
    system = System([[1.0]], [[1.0]], Box([-0.3], [0.3]), disturbance=Box([-push], [push]))
    task = Task(10, Box([-1], [1]), Box([-0.1], [0.1]), endless=True)
    return Problem(system, Gaussian([[noise]]), task, **options)


def cart(sensor=POSITION, noise=None, endless=True):
    system = System.from_parameters(
        lambda gain: ([[0, 1], [0, 0]], [[0], [gain]]), {"gain": (0.8, 1.2)}, Box([-1], [1]), dt=0.1
    )
    task = Task(40, Box([-1, -1], [1, 1]), Box([-0.2, -0.1], [0.2, 0.1]), endless=endless)
    noise = noise or Gaussian(np.diag([1e-7, 1e-5]))
    return Problem(system, noise, task, sensor=sensor, state_names=["position", "speed"])


@functools.cache
def certified(name):
    if name == "sampled":
        rows = np.random.default_rng(0).uniform(-1, 1, (20_000, 2)) * [3e-4, 3e-3]
        return shield.certify(cart(Sensor([[1, 0]]), SampleTable(rows), endless=False))
    box = cart(Box([-0.01, -0.02], [0.02, 0.02]), endless=False)
    return shield.certify({"line": line(), "cart": cart(), "box": box}[name], method="funnel")


def tables_of(problem, observer_gain=None):
    """Under `u = -0.5 e`, at the rung 0.9."""
    model, gain = error_model(problem, np.zeros(1)), np.array([[-0.5]])
    model = replace(model, observer_gain=observer_gain)
    responses = Responses.of(model, gain, 11)
    noise = noise_margins(model, responses, GaussianTail(problem.noise), np.array([0.9]))
    return build_funnel(model, gain, responses, noise, np.zeros((1, 2)), 10, 1), len(responses.lags)


def test_endless_margins_are_those_worked_by_hand():
    funnel, lags = tables_of(line(push=0.01))
    quantile = norm.isf(0.1 / (2 * 2 * lags * 10))
    lasting = quantile * 0.01 / np.sqrt(0.75) + 0.01 / 0.5
    assert funnel.margins[0, [1, -1], 1, 0] == pytest.approx([0.01 * (quantile + 1), lasting], 1e-3)


def test_a_box_of_errors_telescopes():
    """With `L = 1`, `e' = 0.5 e + 0.5 ε` and `|ε| <= 0.01`: `e` never passes 0.01."""
    funnel, _ = tables_of(line(0.0, sensor=Box([-0.01], [0.01])), np.eye(1))
    total = (
        funnel.margins[0, :11, 1, 0]
        + funnel.estimate_response[:, 0] @ funnel.estimate_errors[0, -1]
    )
    assert total == pytest.approx(np.full(11, 0.01), rel=1e-3)


def test_an_observers_tables_are_the_worst_case_of_a_plain_simulation():
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.0], [0.1]])
    F, L, error, push = np.array([[-2.0, -3.0]]), np.array([[0.6], [1.5]]), 0.01, 0.002
    system = System(A, B, Box([-1], [1]), disturbance=Box([0, -push], [0, push]))
    sensor = Sensor([[1, 0]], error=Box([-error], [error]))
    problem = Problem(system, Gaussian(np.zeros((2, 2))), cart(endless=False).task, sensor=sensor)
    model = replace(error_model(problem, np.zeros(2)), observer_gain=L)
    responses = Responses.of(model, F, 13)
    noise = noise_margins(model, responses, GaussianTail(problem.noise), np.ones(1))
    funnel = build_funnel(model, F, responses, noise, np.zeros((1, 3)), 12, 1)
    # One run for each cause, alone and at its largest: the first reading's error, the hidden
    # speed, and each step's push and reading error. The plan is 0 throughout.
    causes = np.eye(2 + 2 * 12)
    x, estimate = np.array([error * causes[0], 0.1 * causes[1]]), np.zeros((2, len(causes)))
    for lag in range(12):
        u = F @ estimate
        spread = funnel.margins[0, lag, 1] + funnel.estimate_response[lag, :-1] @ [error, 0.1]
        assert spread == pytest.approx(np.abs(np.vstack([x, u])).sum(axis=1), abs=1e-5)
        assert funnel.estimate_errors[0, lag] == pytest.approx(abs(x - estimate).sum(1), abs=1e-5)
        x, predicted = A @ x + B @ u + [[0], [push]] * causes[2 + lag], A @ estimate + B @ u
        estimate = predicted + L * (x[0] + error * causes[14 + lag] - predicted[0])


def test_an_endless_shield_guards_on_and_promises_again_after_an_excursion():
    certificate, rng = certified("line"), np.random.default_rng(0)
    assert certificate.summary()["start_bound"] == 1 - 1e-12
    guard, x = shield.Shield(certificate, 1 - 1e-9, false_alarm_rate=None), np.zeros(1)
    guard.reset(x)
    for _ in range(2000):
        x = x + guard.filter(x, [0.3]).input + 0.01 * rng.normal()
        assert (x[0] <= 1, guard.status, guard.promise) == (True, "guarding", 1 - 1e-9)
    with pytest.warns(shield.GuaranteeWarning, match="does its best"):
        assert guard.filter([1.2], [0.3]).input < -0.2
    assert (guard.status, guard.promise) == ("unproven", 0)
    assert guard.filter([0.9], [0.3]).intervened
    assert (guard.status, guard.promise) == ("guarding", 1 - 1e-9)


def test_with_bounded_noise_the_bound_is_one_for_ever():
    assert shield.certify(line(0.0, 0.01)).summary()["start_bound"] == 1


def test_the_summary_has_the_risk_for_each_hour():
    summary = certified("cart").summary()
    assert summary["risk_per_hour"] == pytest.approx(900 * (1 - summary["start_bound"]), abs=0)


@pytest.mark.parametrize("method", ["setvalued", "interval", "tube"])
def test_other_methods_say_what_they_cannot_take(method):
    with pytest.raises(InputError, match=r"endless.*funnel"):
        shield.certify(line(), method=method)
    with pytest.raises(InputError, match=r"has no observer.*funnel"):
        shield.certify(cart(endless=False), method=method)


def test_a_poor_sensor_is_named_by_the_diagnosis():
    problem = cart(Sensor([[1, 0]], noise=Gaussian([[0.1]])), endless=False)
    with pytest.warns(shield.GuaranteeWarning, match="there, the sensor's error in position takes"):
        shield.certify(problem)


def test_a_state_that_cannot_be_observed_is_named():
    with pytest.raises(InputError, match="cannot observe position:"):
        shield.certify(cart(Sensor([[0, 1]])))


@pytest.mark.parametrize("name", ["cart", "box", "sampled"])
def test_the_true_error_of_the_estimate_and_of_each_plan_is_within_its_bound(name):
    """The plant, its parameter and the sensor's errors are simulated here, at their extremes."""
    certificate, rng, count = certified(name), np.random.default_rng(0), 64
    problem, sensor = certificate.problem, certificate.problem.readout
    guard, x = shield.Shield(certificate, 0.98), problem.task.initial.sample_corners(rng, count)
    statement = Statement(problem, certificate.proof.record())
    readings, asked = x @ sensor.C.T + sensor.sample(rng, count, True), np.ones((count, 1))
    assert (guard.reset(readings) == 0.98).all()
    errors, furthest, most_used = certificate.proof.observer.errors, 0.0, 0.0
    for step in range(39):
        relief = guard._batch.relief.copy()
        u, kept = guard.filter(readings, asked).input, guard.guard.kept
        used = np.abs(x - guard.estimate) / (errors[min(step, len(errors) - 1)] - relief)
        most_used = max(most_used, used[:, 1].max() * (step > 5))
        assert used.max() <= 1
        if kept.lag[0] == 1 and step:
            plan = kept.plans[0, : kept.last[0] + 1]
            assert not plan_fault(
                statement, plan, kept.rest[0], kept.rung[0], None, step, relief[0]
            )
        gain = np.where(np.arange(count) % 3 == 0, rng.choice([0.8, 1.2], count), 1.2)[:, None]
        x = x @ [[1, 0], [0.1, 1]] + gain * u * [0.005, 0.1] + problem.noise.sample(rng, count)
        readings, furthest = (
            x @ sensor.C.T + sensor.sample(rng, count, True),
            max(furthest, x.max()),
        )
    assert 0.8 < furthest <= 1
    assert most_used > 0.3
    assert (guard.status == "guarding").all()


def test_the_monitor_watches_the_innovations():
    guard = shield.Shield(certified("cart"))
    guard.reset([0.0])
    for _ in range(20):
        guard.filter([0.0], [0.0])
    copy = pickle.loads(pickle.dumps(guard))
    with pytest.warns(shield.GuaranteeWarning, match="do not fit"):
        guard.observe([0.3])
    copy.observe([0.001])
    assert (guard.status, copy.status) == ("unproven", "guarding")


@pytest.mark.parametrize("name", ["line", "cart", "box", "sampled"])
def test_they_are_stored_and_verified(name, tmp_path):
    certified(name).save(tmp_path / "file")
    loaded = shield.load(tmp_path / "file")
    assert loaded.summary() == certified(name).summary()
    assert check(loaded) == []


@pytest.mark.parametrize(
    ("field", "factor", "fault"),
    [
        ("estimate_errors", 0.99, "may err by more"),
        ("estimate_response", 0.99, "too little room"),
        ("margins", 0.99, "margin of row"),
        ("resting_radii", 1.01, "resting ball"),
        ("horizon", 0, "horizon or goals"),
        ("observer_gain", 0.8, "may err by more"),
        ("observer_memory", 1.01, "takes more off"),
    ],
)
def test_verify_sees_a_table_that_is_too_bold(field, factor, fault):
    certificate = certified("cart")
    proof, funnel = certificate.proof, certificate.proof.planner.funnel
    if field in funnel._fields:
        funnel = funnel._replace(**{field: getattr(funnel, field) * factor})
        proof = replace(proof, planner=proof.planner._replace(funnel=funnel))
    else:
        proof = replace(proof, **{field: getattr(proof, field) * factor})
    assert fault in " ".join(check(replace(certificate, proof=proof)))


def test_an_endless_env_truncates_shows_readings_and_can_be_stepped_on():
    certificate = certified("cart")
    env = gym.make("safe_envs/Custom-v0", problem=cart())
    env = shield.ShieldWrapper(env, certificate, 1 - 1e-9, observe_estimate=True)
    envs = shield.VectorShieldWrapper(PlantVectorEnv(2, cart()), certificate, observe_estimate=True)
    env.reset(seed=0), envs.reset(seed=0)
    steps = [env.step([1.0]) for _ in range(100)]
    assert [index + 1 for index, step in enumerate(steps) if step[2] or step[3]] == [40, 80]
    observation, *_, info = steps[-1]
    assert observation == pytest.approx([*info["reading"], *info["state"]], abs=0.1)
    assert (info["shield"]["status"], info["shield"]["valid"]) == ("guarding", True)
    observations, _, terminated, truncated, _ = [envs.step(np.ones((2, 1))) for _ in range(40)][-1]
    assert (observations.shape, terminated.any(), truncated.all()) == ((2, 3), False, True)


def test_a_start_whose_hidden_part_is_not_in_the_start_box_is_out_of_range():
    env = gym.make("safe_envs/Custom-v0", problem=cart())
    ranges = [env.reset(options={"state": x})[1]["in_range"] for x in ([0.9, 0.1], [0.0, 0.11])]
    assert ranges == [True, False]


def test_evaluation_takes_both_and_reports_the_limits(tmp_path):
    scenarios = ["adversary", "start"]
    result = agents.evaluate(cart(), certificate=certified("cart"), episodes=8, scenarios=scenarios)
    assert not result.contradictions
    assert all(row.rate == 1 for row in result.select(scenario="sampled", shielded=True))
    result.save(tmp_path / "report.html")
    assert "position &lt;= 1" in (tmp_path / "report.html").read_text()


def test_a_problem_file_holds_both(tmp_path):
    (tmp_path / "cart.toml").write_text("""
        system = {A = [[1, 0.1], [0, 1]], B = [[0], [0.1]], inputs = {low = [-1], high = [1]}}
        noise = {covariance = [[0, 0], [0, 1e-6]]}
        sensor = {C = [[1, 0]], covariance = [[1e-6]], low = [-0.01], high = [0.01]}
        [task]
        horizon = 10
        endless = true
        safe = {low = [-1, -1], high = [1, 1]}
        initial = {low = [0, 0], high = [0, 0]}
    """)
    problem = safe_envs.load(tmp_path / "cart.toml")
    sensor = problem.sensor
    assert (problem.task.endless, sensor.C.tolist()) == (True, [[1, 0]])
    assert (sensor.error.high[0], sensor.noise.deviation[0]) == (0.01, 1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sensor([[1, 0], [0, 0]]), "row 1 .* reads nothing"),
        (lambda: Sensor([[1, 0]], noise=Gaussian(np.eye(2))), "Gaussian on its 1 readings"),
        (lambda: cart(Sensor([[1, 0, 0]])), r"C has shape \(1, 3\), expected \(1, 2\)"),
        (lambda: replace(line().task, goal=[Box([0], [1])]), "endless task has no goal"),
        (lambda: shield.Shield(certified("cart")).reset([0, 0]), "reading has shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
