"""A log is checked against its problem, whatever it came from."""

import numpy as np
import pytest

import shield
from safe_envs import Box, Choices, Gaussian, InputError, Log, Problem, SampleTable, System, Task

pytestmark = pytest.mark.filterwarnings("error")

UNIT, WIDE = Box([-1], [1]), Task(50, Box([-50], [50]), Box([-0.1], [0.1]))
LEAK = Problem(
    System.from_function(lambda x, u, b: [-0.1 * x[0] + b * u[0]], 1, {"b": (0, 2)}, UNIT, dt=0.1),
    Gaussian([[1e-6]]),
    WIDE,
)


def holds(problem, log, truth):
    ((low, high),) = shield.narrow(problem, log).system.narrowing.after.values()
    return low <= truth <= high


def leak_file(path, period, heading="time [s]", unit=1.0, hold=1, jitter=0.0):
    rng, x, lines = np.random.default_rng(0), 0.0, [f"{heading},x,u"]
    for step, u in enumerate(rng.uniform(-1, 1, 300).repeat(hold)):
        lines.append(f"{(step + jitter * rng.uniform(-1, 1)) * period / unit:.6f},{x},{u}")
        x += (10 * u - x) * -np.expm1(-0.1 * period) + 1e-3 * rng.normal() / hold**0.5
    (path / "log.csv").write_text("\n".join(lines) + "\n")
    return path / "log.csv"


def test_a_plant_that_sticks_keeps_its_stuck_rows():
    rng, system = np.random.default_rng(0), System([[1]], [[1]], Box([-1e-3], [1e-3]), offset=[1])
    x = rng.uniform(0, 2, 4000)
    log = Log(x, 0 * x, np.where(rng.random(4000) < 0.3, x, x + 1 + 0.01 * rng.normal(size=4000)))
    task = Task(3, Box([-1], [5]), Box([0], [0]), [Box([2.5], [5])])
    with pytest.warns(UserWarning, match="does not move, and they count as steps"):
        assert len(SampleTable.from_log(log, system).rows) == 4000
    rows = SampleTable.from_log(log, system, task=task).rows
    assert np.mean(rows < -0.5) == pytest.approx(0.3, abs=0.02)
    problem = Problem(system, SampleTable(rows), task, cells=[120])
    with pytest.warns(shield.GuaranteeWarning, match="certified at only"):
        assert 0.1 < shield.certify(problem, method="setvalued").bound([0.0]) <= 0.343


@pytest.mark.parametrize(("heading", "unit"), [("time [s]", 1), ("t_ms", 1e-3), ("tout", 1)])
def test_the_period_is_that_of_the_model(tmp_path, heading, unit):
    assert holds(LEAK, leak_file(tmp_path, 0.1, heading, unit, jitter=0.1), 1)
    with pytest.raises(InputError, match=r"takes 0.08.*dt is 0.1"):
        shield.narrow(LEAK, leak_file(tmp_path, 0.08, heading, unit))


def test_a_faster_log_is_thinned_if_its_inputs_are_held(tmp_path):
    with pytest.warns(UserWarning, match="1,199 steps are joined, 4 at a time, into 299"):
        assert holds(LEAK, leak_file(tmp_path, 0.025, hold=4), 1)
    with pytest.raises(InputError, match="not held for 4 rows"):
        shield.narrow(LEAK, leak_file(tmp_path, 0.025))


def test_a_log_that_was_read_for_one_model_is_checked_against_the_next(tmp_path):
    slower = System.from_function(lambda x, u, b: [b * u[0]], 1, {"b": (0, 2)}, UNIT, dt=0.15)
    log = Log.from_file(leak_file(tmp_path, 0.1), LEAK)
    with pytest.raises(InputError, match="dt is 0.15"):
        SampleTable.from_log(log, slower, {"b": 1})


@pytest.mark.parametrize("inputs", [UNIT, Choices([[-1.0], [1.0]])])
def test_actions_from_before_they_were_clipped(inputs):
    system = System.from_parameters(lambda b: ([[0.5]], [[b]]), {"b": (0, 2)}, inputs)
    x, asked = np.random.default_rng(0).normal(size=(2, 200))
    log = Log(x, asked, 0.5 * x + 0.8 * asked.clip(-1, 1))
    with pytest.warns(UserWarning, match="inputs are outside the input set"):
        shield.narrow(Problem(system, Gaussian([[0.04]]), WIDE), log)
    with pytest.warns(UserWarning, match="inputs are outside the input set"):
        SampleTable.from_log(log, system, {"b": 0.8})


def test_a_limit_that_is_rounded_in_the_log_is_within_the_set():
    system, inputs = System([[0]], [[1]], Box([-2 / 3], [2 / 3])), np.array([0.667, -0.667, 0.1])
    assert len(SampleTable.from_log(Log([0, 1, 2], inputs, inputs), system).rows) == 3


@pytest.mark.parametrize("length", [1, 200])
def test_steps_that_left_the_safe_set_are_missed(length):
    system = System.from_parameters(lambda a: ([[a]], [[1]]), {"a": (0.5, 1.5)}, UNIT)
    problem = Problem(system, Gaussian([[0.04]]), Task(200, UNIT, UNIT))
    rng, rows = np.random.default_rng(0), []
    while len(rows) < 3000:
        x = rng.uniform(-1, 1)
        for _ in range(length):
            rows.append([x, 0, x := 1.05 * x + 0.2 * rng.normal()])
            if abs(x) > 1:
                break
    rows = np.array(rows)
    assert holds(problem, Log(*rows.T), 1.05)
    with pytest.warns(shield.GuaranteeWarning, match="biased"):
        shield.narrow(problem, Log(*rows[abs(rows[:, 2]) <= 1].T))
