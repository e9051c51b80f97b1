import itertools
import math
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from safe_envs.model.matching import difference
from safe_envs.model.plants.linear_cover import LinearCover, Uncoverable
from tests import formulas

INPUT = Box([-1], [1])


def step(system, x, u, parameters=()):
    return system.plant.step(np.array([x], float), np.array([u], float), np.array(parameters))[0]


def test_numpy_code_traces_as_it_runs():
    def function(x, u, k):
        A = np.array([[1, k], [0.5, -1]])
        y = A @ x + np.where(x > 0, np.sin(x), 2.0) * np.clip(u, -0.5, np.inf)
        y += np.maximum(x, 0.1) - np.dot(x, x) + np.sum(np.exp(np.array([x[0], k])))
        y[0] = y[0] + ((x[0] < k) & ~(x[1] >= 0)) * np.linalg.norm(x) + np.clip(x[0], None, 0)
        return np.concatenate([y[:1] ** 2 / (1 + abs(u)), [np.arctan(y[1]) * np.sign(k)]])

    system, rng = System.from_function(function, 2, {"k": (-1, 1)}, INPUT), np.random.default_rng(0)
    for *x, u, k in rng.uniform(-1, 1, (20, 4)):
        assert step(system, x, [u], [k]) == pytest.approx(function(np.array(x), np.array([u]), k))


def branching(x, u):
    return [x[0] if x[0] > 0 else u[0]]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (branching, r"test_formula.py, `return \[x\[0\] if x\[0\] > 0 else u\[0\]\]`.*np.where"),
        (lambda x, u: [math.sin(x[0])], r"math.sin\(x\[0\]\).*write np.sin"),
        (lambda x, u: [max(x[0], 0)], "np.maximum"),
        (lambda x, u: [x[0] % 6.28], "periodic axis"),
        (lambda x, u: [np.floor(x[0])], "floor is not among the operations"),
        (lambda x, u: [x[1]], "IndexError"),
        (lambda x, u: [x[0], u[0]], "returns 2 values for 1 states"),
        (lambda x, u: None, "NoneType where a number"),
        (lambda x, u, mass: [x[0]], "must take x, u and the parameters"),
        (lambda x, u: [x[0] * np.nan], "NaN or infinite"),
    ],
)
def test_what_cannot_be_traced_is_shown_with_its_line(function, message):
    with pytest.raises(InputError, match=message):
        System.from_function(function, 1, {}, INPUT)


def forgiving(x, u):
    try:
        return [max(x[0], 0)]
    except TypeError:
        return [x[0]]


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, u: x + u + random.gauss(0, 1e-4), "random terms as the noise"),
        (lambda x, u, clock=itertools.count(): x + np.sin(next(clock)), "a clock"),  # noqa: B008
        (lambda x, u: [x[0] if np.isscalar(x[0]) else u[0]], "test types"),
        (lambda x, u: [1.0 * ((x[0] > 0) + (x[0] > -1))], "add comparisons"),
        (forgiving, "catch errors"),
        (lambda x, u: np.divide(1, x, out=0 * x, where=x < 1e9), "passes where="),
    ],
)
def test_a_function_that_differs_from_its_tape_is_refused(function, cause):
    with pytest.raises(InputError, match=cause):
        System.from_function(function, 1, {}, INPUT)


def test_a_clip_in_place_is_kept_and_rounding_is_no_difference():
    def function(x, u):
        np.clip(u, -0.5, 0.5, out=u)
        return np.add((x + 1e6) - 1e6, u, dtype=np.float32)

    assert step(System.from_function(function, 1, {}, INPUT), [2], [1]) == 2.5


def test_an_obstacle_on_a_periodic_axis_is_never_lost():
    def blocked(low, high, angles):
        system = System.from_function(lambda x, u: x + u, 1, {}, INPUT, periodic={0: (0, 6)})
        task = Task(5, Box([0], [6]), Box([1], [2]), obstacles=[Box([low], [high])])
        task = Problem(system, Gaussian([[0.0]]), task).task
        return task.outcome(system.wrap(np.array(angles)[:, None]), 0)[1].tolist()

    assert blocked(0, 6, [0.0, 3, 6]) == [True] * 3
    assert blocked(-1e-17, 1, [0.5, 2]) == [True, False]
    for ends in ((-np.inf, -0.5), (6.5, np.inf)):
        with pytest.raises(InputError, match="misses the periodic range"):
            blocked(*ends, [0.0])


def test_with_dt_the_plant_is_a_fourth_order_step():
    def rates(x, u):
        return [x[1], -np.sin(x[0]) + u[0]]

    errors = []
    for dt in (0.2, 0.1):
        true = solve_ivp(lambda t, x: rates(x, [0.3]), (0, dt), [1, 0.5], rtol=1e-13, atol=1e-13)
        system = System.from_function(rates, 2, {}, INPUT, dt=dt)
        errors.append(np.abs(step(system, [1, 0.5], [0.3]) - true.y[:, -1]).max())
    assert errors[0] / errors[1] == pytest.approx(2**5, rel=0.2)


def test_a_variable_that_is_used_twice_is_not_counted_twice():
    system = System.from_function(lambda x, u: [x[0] - 0.9 * np.sin(x[0])], 1, {}, INPUT)
    low, high = system.plant.enclose(np.array([[[-0.1]], [[0.1]]]), np.zeros((2, 1, 1)))
    assert 0.01015 < high.item() == -low.item() < 0.0105  # Plain intervals give 0.19.


def test_no_true_successor_lies_outside_its_enclosure():
    rng, defined = np.random.default_rng(0), 0
    for case in range(300):
        system, _ = formulas.system(rng, dt=0.3 if case % 10 == 0 else None)
        centre, radius = rng.uniform(-1, 1, 3), 10 ** rng.uniform(-4, 0, 3)
        box = Box(centre - radius, centre + radius)
        states, inputs = box.select([0, 1]), box.select([2])
        sides = (np.array([[each.low], [each.high]]) for each in (states, inputs))
        low, high = system.plant.enclose(*sides, [1 + case % 3])
        moved = formulas.steps_within(system, states, inputs, rng)[-1]
        assert ((low <= moved) & (moved <= high) | np.isnan(low)).all()
        defined += np.isfinite(low).all()
    assert defined > 200


def test_no_true_successor_lies_outside_the_linear_cover():
    rng, covered, rough = np.random.default_rng(1), 0, 0
    for _ in range(60):
        system, _ = formulas.system(rng, depth=2)
        centre, radius = rng.uniform(-0.7, 0.7, 2), rng.uniform(0.05, 1, 2)
        states, plant = Box(centre - radius, centre + radius), system.plant
        try:
            origin = np.append(states.sample(rng, 1), system.inputs.sample(rng, 1))
            cover = LinearCover.of(plant.tape, plant.parameters, states, system.inputs, origin)
        except Uncoverable:
            continue
        x, u, points, moved = formulas.steps_within(system, states, system.inputs, rng)
        z = np.column_stack([np.hstack([x, u]) - cover.origin, np.ones(len(x))])
        fitted = np.einsum("bij,bj->bi", cover.fit[0].mixed(points), z)
        assert (np.abs(moved - fitted) <= np.abs(z) @ cover.radius.T).all()
        # One mix of the vertices must explain all the states at once.
        linear, known = cover.plant(), np.concatenate([x[0], u[0], [1]])
        ends, gap = (linear.vertices @ known).T, linear.gap @ np.abs(z[0])
        limits = np.vstack([ends, -ends]), np.append(gap + moved[0], gap - moved[0])
        assert linprog(0 * ends[0], *limits, np.ones((1, len(ends.T))), [1]).success
        low, high = linear.enclose((x, x), (u, u))
        assert ((low <= moved) & (moved <= high)).all()
        covered, rough = covered + 1, rough + cover.rough.any()
    assert covered > 40
    assert 3 < rough < covered / 2


def test_the_cover_of_a_sine_has_the_slopes_of_its_chords():
    system = System.from_function(
        lambda x, u, mass: [np.sin(x[0]) + u[0] / mass], 1, {"mass": (0.5, 2)}, INPUT
    )
    linear = LinearCover.of(system.plant.tape, system.parameters, Box([-1], [1]), INPUT).plant()
    slope, gap = linear.vertices[0, 0, 0], linear.gap[0]
    assert (slope - gap[0], slope + gap[0]) == pytest.approx((np.sin(1), 1), abs=0.005)
    assert linear.vertices[:, 0, 1] == pytest.approx([2, 0.5])
    assert gap[1:].max() < 0.02


def turning(goal, obstacles=(), initial=(0, 0)):
    system = System.from_function(lambda x, u: x + u, 1, {}, INPUT, periodic={0: (-2, 2)})
    task = Task(9, Box([-np.inf], [np.inf]), Box(*initial), goal, obstacles)
    return Problem(system, Gaussian([[0]]), task)


def test_an_angle_wraps_and_sets_may_straddle_the_seam():
    problem = turning([Box([1.8], [2.3])], [Box([-3.6], [-3.4])])
    states = np.array([[1.7], [1.9], [2], [-2], [-1.75], [-1.6], [0.5]])
    succeeded, failed = problem.task.outcome(states, 1)
    assert (succeeded.tolist(), failed.tolist()) == ([0, 1, 1, 1, 1, 0, 0], [0] * 6 + [1])
    assert difference(problem, Problem(problem.system, problem.noise, problem.task)) is None
    env = pickle.loads(pickle.dumps(gym.make("safe_envs/Custom-v0", problem=problem).unwrapped))
    assert env.reset(options={"state": [5.5]})[1]["state"] == pytest.approx([1.5])
    assert env.step([1.0])[4]["state"] == pytest.approx([-1.5])
    with pytest.raises(InputError, match="the start box crosses an end of the periodic range"):
        turning([], initial=(1.5, 2.5))
