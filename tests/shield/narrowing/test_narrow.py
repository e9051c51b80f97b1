import math
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

import safe_envs
import shield
from agents.cli import main
from safe_envs import Box, Gaussian, InputError, Log, Problem, Sampler, SampleTable, System, Task
from safe_envs.files.problem_record import save_problem
from safe_envs.model.log_checks.rounding import rounding_of
from scripts.measure.logs import lost_truths
from shield.narrowing.noise import of_samples, sub_gaussian
from shield.narrowing.residuals import Affine, Readings, Residuals
from tests.plants import SHAPES

UNIT, TASK = Box([-1], [1]), Task(4, Box([-2], [2]), Box([-0.1], [0.1]))
QUIET = Gaussian([[0.01]])


def gain(noise=QUIET, **options):
    system = System.from_parameters(lambda b: ([[0.5]], [[b]]), {"b": (0, 2)}, UNIT, **options)
    return Problem(system, noise, TASK, cells=[50])


def logged(problem, truth, count=1000, seed=0):
    rng, system = np.random.default_rng(seed), problem.system
    x, u = problem.domain.sample(rng, count), system.inputs.sample(rng, count)
    true = system.plant.coefficients(system.pin(system.nominal_point[None], truth))[0]
    moved = system.plant.step(x, u, true) + problem.noise.sample(rng, count)
    return Log(x, u, system.wrap(moved))


def after(problem, log, **options):
    return shield.narrow(problem, log, **options).system.narrowing.after


def assert_narrowed(problem, log, truth, share):
    found = shield.narrow(problem, log).system.narrowing
    for name, (low, high) in found.after.items():
        assert low <= truth[name] <= high
        assert high - low <= share * np.ptp(found.before[name])


def test_the_range_is_the_normal_mixtures_worked_by_hand():
    # Each of 100 steps has the weight 1 / 0.01, so the sum has a slope and a variance of 10,000.
    low, high = after(gain(), Log(np.zeros(100), np.ones(100), np.full(100, 1.2)))["b"]
    reach = math.sqrt(10_030 * (math.log(10_030 / 30) - 2 * math.log(0.45 * 0.01))) / 10_000
    assert reach <= 1.2 - low <= reach + 2e-4
    assert reach <= high - 1.2 <= reach + 2e-4


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
@pytest.mark.parametrize("is_skewed", [False, True])
def test_closed_loop_logs_keep_the_truth(is_skewed):
    lost, share = lost_truths(10, is_skewed)
    assert lost <= 1
    assert share < 0.8


def pendulum(x, u, mass, drag):
    return [x[1], (u[0] - drag * x[1]) / mass - 9.8 * np.sin(x[0])]


def swinging(**options):
    ranges = {"mass": (0.1, 5), "drag": (0, 2)}
    system = System.from_function(pendulum, 2, ranges, UNIT, dt=0.05, periodic={0: (-np.pi, np.pi)})
    task = Task(9, Box([-np.inf, -4], [np.inf, 4]), Box([0, 0], [0, 0]))
    return Problem(system, Gaussian(1e-5 * np.eye(2)), task, **options)


def test_a_formula_plant_with_wide_ranges_and_an_angle():
    truth = {"mass": 0.7, "drag": 0.3}
    assert_narrowed(swinging(), logged(swinging(), truth, 500), truth, 0.03)


@pytest.mark.parametrize(
    "noise",
    [
        Gaussian([[1.5**2]]),
        Gaussian([[0.9**2]]),
        Gaussian([[1.0]], [0.7]),
        Sampler(lambda rng, count: rng.exponential(1.0, (count, 1)) - 1),
    ],
)
def test_noise_that_may_pass_half_a_turn(noise):
    system = System.from_function(
        lambda x, u, w: [x[0] + w + u[0]], 1, {"w": (1, 2)}, UNIT, periodic={0: (-np.pi, np.pi)}
    )
    problem = Problem(system, noise, Task(9, Box([-np.inf], [np.inf]), UNIT))
    assert_narrowed(problem, logged(problem, {"w": 1.8}), {"w": 1.8}, 0.9)


def test_a_parameter_that_moves_a_jump():
    system = System.from_function(
        lambda x, u, edge: [np.where(x[0] > edge, 1.0, 0.0) + u[0]], 1, {"edge": (-1, 1)}, UNIT
    )
    problem = Problem(system, Gaussian([[1e-4]]), TASK)
    assert_narrowed(problem, logged(problem, {"edge": 0.3}), {"edge": 0.3}, 0.2)


@pytest.mark.parametrize("name", ["balance", "building", "swinging"])
def test_the_affine_form_holds_the_noise_at_every_parameter(name):
    problem = swinging() if name == "swinging" else safe_envs.load(name)
    system, rng, log = problem.system, np.random.default_rng(0), logged(problem, {}, 50)
    ranges = np.array([(p.low, p.nominal) for p in system.parameters])
    box = Box(ranges.mean(axis=1), ranges[:, 1])
    form = Residuals(system)(Readings.of(log, problem), box)
    for point in [*box.sample(rng, 20), *box.sample_corners(rng, 20)]:
        pins = {p.name: value for p, value in zip(system.parameters, point, strict=True)}
        noise = log.residuals(system, system.pin(system.nominal_point[None], pins)[0])
        fitted = form.value - form.slope @ ((point - box.centre) / box.radius)
        assert (abs(noise - fitted) <= form.curvature_error + form.bounded_error).all()


def test_clipping_an_affine_form():
    rng = np.random.default_rng(0)
    form = Affine(*(2 * rng.normal(size=(99, 1, *s)) for s in ((), (2,))), *rng.random((2, 99, 1)))
    clipped = form.clipped(UNIT)
    for d, side in zip(rng.uniform(-1, 1, (50, 2)), rng.choice([-1, 1], 50), strict=True):
        true = np.clip(
            form.value - form.slope @ d + side * (form.curvature_error + form.bounded_error), -1, 1
        )
        room = clipped.curvature_error + clipped.bounded_error + 1e-12
        assert (abs(true - clipped.value + clipped.slope @ d) <= room).all()


@pytest.mark.parametrize("variance", [0.001, 0.1, 0.8])
def test_the_proxy_is_just_that_of_the_worst_two_values(variance):
    s, chance = np.linspace(0.01, 30, 3000), variance / (1 + variance)
    needed = 2 * np.log(chance * np.exp(s) + (1 - chance) * np.exp(-variance * s)) / s**2
    assert needed.max() <= sub_gaussian(variance, 1.0) <= 1.001 * needed.max()


@pytest.mark.parametrize("shape", SHAPES)
def test_facts_from_samples_hold_on_fresh_draws(shape):
    rng = np.random.default_rng(0)
    facts = of_samples(SHAPES[shape](rng, (2000, 2)), None, np.full(2, 1e-6), 0.01)
    fresh = SHAPES[shape](rng, (100_000, 2))
    clipped = facts.clip.nearest(fresh)
    assert (abs(clipped.mean(axis=0) - facts.centre) <= facts.centre_error).all()
    assert np.mean(~facts.usual.contains(fresh)) <= facts.rate
    for g in rng.normal(size=(5, 2)):
        assert (
            np.log(np.exp((clipped - clipped.mean(axis=0)) @ g).mean()) <= g @ facts.proxy @ g / 2
        )


def test_a_disturbance_that_mimics_the_parameter_cannot_hide_it():
    problem = gain(Gaussian([[1e-6]]), disturbance=Box([-0.1], [0.1]))
    log = logged(problem, {"b": 1.0})
    assert_narrowed(
        problem, Log(log.states, log.inputs, log.successors + 0.1 * log.inputs), {"b": 1.0}, 0.15
    )


def test_errors_of_the_sensor_that_mimic_the_parameter():
    problem = replace(gain(Gaussian([[1e-6]])), sensor=Box([-0.05], [0.05]))
    log = logged(problem, {"b": 1.0})
    error = 0.05 * np.sign(log.inputs)
    read = Log(log.states - error, log.inputs, log.successors + error)
    assert_narrowed(problem, read, {"b": 1.0}, 0.1)


def test_a_log_with_no_noise_but_few_digits():
    problem = gain(Gaussian([[0.0]]))
    log = logged(problem, {"b": 1.23456})
    assert_narrowed(problem, log, {"b": 1.23456}, 1e-5)
    coarse = Log(log.states.round(2), log.inputs.round(2), log.successors.round(2))
    assert_narrowed(problem, coarse, {"b": 1.23456}, 0.01)
    values = np.array([[float(f"{v:.3g}")] for v in np.geomspace(0.011, 77, 30)])
    assert rounding_of(values)[[0, -1], 0] == pytest.approx([5e-5, 5e-2], rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("levels", [3, 30])
def test_rounding_shows_in_a_state_that_hovers_and_through_float32(levels, dtype):
    values = (20 + np.arange(levels)[:, None] / 10).round(1).astype(dtype).astype(np.float64)
    assert rounding_of(values) == pytest.approx(0.05, rel=1e-3)


def test_settings_are_not_taken_for_rounded():
    assert rounding_of(np.array([[-0.3], [0], [0.3]])).max() < 1e-7
    assert rounding_of(np.array([[-1.0], [0], [1]]), are_chosen=True).max() < 2e-7


@pytest.mark.parametrize("sensor", [None, Box([-0.01], [0.01])])
def test_an_episode_that_starts_in_the_goal_is_no_step(sensor):
    task = Task(4, TASK.safe, Box([-0.6], [0.6]), [Box([-0.4], [0.4])])
    problem, rng, rows = replace(gain(), task=task, sensor=sensor), np.random.default_rng(0), []
    env = gym.make("safe_envs/Custom-v0", problem=problem, parameters={"b": 1.5}).unwrapped
    env.reset(seed=0)
    for u in rng.uniform(-1, 1, (600, 1)):
        before, ended = env.reading, env.step(u)[2]
        rows.append([before, u, env.reading])
        if ended:
            env.reset()
    log = Log(*np.swapaxes(rows, 0, 1))
    with pytest.warns(UserWarning, match="of the log's 600 rows are left out"):
        assert_narrowed(problem, log, {"b": 1.5}, 0.1)
    with pytest.warns(UserWarning, match="of the log's 600 rows are left out"):
        noise = SampleTable.from_log(log, problem.system, {"b": 1.5}, task=task).rows
    assert noise.std() == pytest.approx(0.1, rel=0.1)


def test_a_plant_that_pauses_on_its_way_is_not_idle():
    log = Log([1, 2, 2, 7, 3], np.zeros(5), [2, 2, 3, 7, 3])
    assert log.idle().tolist() == [False, False, False, True, False]


def test_vertices_are_cut_to_those_that_fit():
    corners = [([[a]], [[b]]) for a, b in ((0.2, 0.5), (0.9, 0.5), (0.2, 1.5))]
    problem = Problem(System(*zip(*corners, strict=True), UNIT), QUIET, TASK)
    result = shield.narrow(problem, logged(problem, {"weights": [0.0, 0.5, 0.5]}))
    assert list(result.system.narrowing.after) == ["A[0, 0]", "B[0, 0]"]
    points = result.system.vertices[:, 0, :2]
    assert np.ptp(points, axis=0).max() < 0.06
    assert ((points[:, 0] - 0.2) / 0.7 + points[:, 1] - 0.5).max() < 1 + 1e-6
    mix = np.vstack([points.T, np.ones(len(points))])
    assert linprog(0 * mix[0], A_eq=mix, b_eq=[0.55, 1.0, 1.0]).success


def test_a_still_log_says_which_range_it_leaves():
    system = System.from_parameters(lambda a, b: ([[a]], [[b]]), {"a": (0, 1), "b": (0, 2)}, UNIT)
    x = np.linspace(-1, 1, 200)
    with pytest.warns(shield.GuaranteeWarning, match="to narrow 'b'$"):
        found = shield.narrow(Problem(system, QUIET, TASK), Log(x, 0 * x, x / 2)).system.narrowing
    assert (found.unchanged, found.after["b"]) == (["b"], (0, 2))


def test_a_misfit_says_where_it_lies():
    with pytest.raises(
        InputError, match=r"'b' past the upper end of \(0, 2\), towards about 2.[12]"
    ):
        shield.narrow(gain(), logged(gain(), {"b": 2.2}))
    with pytest.raises(InputError, match=r"'x0' errs by (1\.9|2)\S* times"):
        shield.narrow(gain(), logged(gain(Gaussian([[0.04]])), {"b": 1}))
    log = logged(gain(), {"b": 1})
    with pytest.raises(InputError, match="the worst is step 7 "):
        shield.narrow(
            gain(), Log(log.states, log.inputs, log.successors + 3 * np.eye(1000)[:, [7]])
        )


@pytest.mark.parametrize(
    ("problem", "log", "message"),
    [
        (gain(), [1, 2], "must be a safe_envs.Log"),
        (gain(), Log([[1, 2]], [1], [[1, 2]]), "states has shape"),
        (gain(SampleTable(np.arange(50.0))), Log([1], [1], [1]), "at least 400 noise samples"),
        (Problem(System([[1]], [[1]], UNIT), QUIET, TASK), Log([1], [1], [1]), "no uncertain"),
    ],
)
def test_bad_input(problem, log, message):
    with pytest.raises(InputError, match=message):
        shield.narrow(problem, log)


def test_samples_that_narrow_are_not_used_again():
    rows = 0.1 * SHAPES["skewed"](np.random.default_rng(0), (4000, 1))
    problem = gain(SampleTable(rows))
    assert len(shield.narrow(problem, logged(problem, {"b": 1})).noise.rows) == 3000
    problem = gain(Sampler(QUIET.sample))
    both = problem, shield.narrow(problem, logged(problem, {"b": 1}))
    first, second = (shield.certify(p, method="setvalued", samples=5000) for p in both)
    assert second.confidence == pytest.approx(0.98)
    assert not np.array_equal(first.noise_quantiles.high, second.noise_quantiles.high)
    # The second shield may have made another log of the same length.
    again = shield.narrow(problem, logged(problem, {"b": 1}, seed=1))
    third = shield.certify(again, method="setvalued", samples=5000)
    assert not np.array_equal(third.noise_quantiles.high, second.noise_quantiles.high)


@pytest.mark.filterwarnings("ignore:the log is too short")
def test_the_risk_goes_wherever_the_system_does(tmp_path):
    log = logged(gain(), {"b": 1})
    twice = shield.narrow(shield.narrow(gain(), log, confidence=0.9), log)
    problem = Problem(twice.system, QUIET, replace(TASK, horizon=2), cells=[50])
    shield.certify(problem, samples="exact").save(tmp_path / "proof.npz")
    certificate = shield.load(tmp_path / "proof.npz")
    assert certificate.confidence == pytest.approx(0.89)
    assert "logged steps" in certificate.assumptions
    assert not shield.verify.check(certificate)
    assert "confidence" in shield.verify.check(replace(certificate, confidence=1.0))[0]


def test_the_env_of_a_narrowed_problem_is_one_plant():
    result = shield.narrow(gain(), logged(gain(), {"b": 1.5}))
    env, seen = gym.make("safe_envs/Custom-v0", problem=result).unwrapped, set()
    for seed in (0, None, 1):
        assert env.reset(seed=seed)[1]["in_range"]
        seen.add(env.parameters["b"])
    assert len(seen) == 1
    assert not env.reset(options={"parameters": {"b": 1.0}})[1]["in_range"]


def test_a_narrowed_shield_promises_nothing_outside_its_ranges():
    result = shield.narrow(gain(), logged(gain(), {"b": 1.5}))
    certificate = shield.certify(result, method="setvalued", samples="exact")
    with pytest.raises(InputError, match="For a narrowed certificate"):
        shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=gain()), certificate)
    env = shield.ShieldWrapper(gym.make("safe_envs/Custom-v0", problem=result), certificate)
    assert env.reset(options={"parameters": {"b": 1.5}})[1]["shield"]["valid"]
    assert not env.reset(options={"parameters": {"b": 1.0}})[1]["shield"]["valid"]


def test_a_stored_problem_narrows_without_its_function(tmp_path):
    problem, truth = safe_envs.load("balance"), {"cart": 1.05, "length": 0.47}
    log = logged(problem, truth)
    save_problem(replace(problem, name="mine"), tmp_path / "mine.npz")
    assert safe_envs.load(tmp_path / "mine.npz").system.lacks_function
    assert_narrowed(tmp_path / "mine.npz", log, truth, 0.15)
    save_problem(shield.narrow(problem, log), tmp_path / "built-in.npz")
    assert not safe_envs.load(tmp_path / "built-in.npz").system.lacks_function


def test_the_command_writes_a_problem_that_others_take(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log = logged(safe_envs.load("drone"), {"mass": 1.1}, 2000)
    names = safe_envs.load("drone").state_names
    header = ",".join([*names, "force", *(f"next {name}" for name in names)])
    rows = np.hstack([log.states, log.inputs, log.successors])
    np.savetxt("log.csv", rows, delimiter=",", header=header, comments="")
    assert main(["narrow", "drone", "log.csv", "-o", "log.csv"]) == 2
    assert main(["narrow", "drone", "log.csv", "-o", "mine.npz"]) == 0
    (mass,) = safe_envs.load("mine.npz").system.parameters
    assert 1.05 < mass.low < 1.1 < mass.high < 1.15
    assert f"{mass.low} to {mass.high}" in capsys.readouterr().out
    assert main(["certify", "mine.npz", "--cells", "8", "--samples", "exact", "-o", "c.npz"]) == 0
    assert main(["verify", "c.npz"]) == 0
    assert "confidence of 0.99 in all" in capsys.readouterr().out
