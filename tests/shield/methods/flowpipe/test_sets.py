"""The sets along a given plan, against values worked by hand and against true paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safe_envs import Box, Choices, Gaussian, Polytope, Problem, Region, System, Task
from safe_envs.benchmarks.textbook import about_zero
from safe_envs.model.plants.formula import FormulaPlant
from safe_envs.model.plants.tape import OPERANDS, Node, Tape
from safe_envs.model.plants.uncertainty import Parameter
from shield.verify.flowpipe.sets import Sets
from tests.shield.methods.flowpipe.flows import boxes_along, checker_for

pytestmark = pytest.mark.xdist_group("flowpipe")
EVERYWHERE, STILL = Box([-np.inf], [np.inf]), [[0.0, 0.0, 0]]


def scalar(function, ranges=None, noise=0.0, horizon=2, inputs=None, task=None, **options):
    system = System.from_function(function, 1, ranges or {}, inputs or about_zero(1), **options)
    sets = {"safe": about_zero(10), "initial": about_zero(0.1)} | (task or {})
    return Problem(system, Gaussian([[noise**2]]), Task(horizon, **sets))


def last_box(problem, centre=0.0, radius=0.0, plan=STILL, **options):
    boxes, passes = boxes_along(checker_for(problem, **options)[0], plan, [centre], [radius])
    assert passes
    return boxes[-1, :, 0]


def test_the_noise_takes_its_quantile_over_six_claims():
    # The rung 0.5 leaves 1/12 to each claim, which is 1.7317 deviations. Those add to √1.25.
    problem = scalar(lambda x, u: [x[0] + u[0]], noise=0.1)
    assert last_box(problem, gain=-0.5) == pytest.approx([-0.19361, 0.19361], abs=3e-5)


@pytest.mark.parametrize(("constant", "reach"), [(True, 0.0), (False, 0.2)])
def test_a_constant_push_cancels_itself_and_a_switching_one_does_not(constant, reach):
    problem = scalar(lambda x, u, push: [push - x[0]], {"push": (-0.1, 0.1)}, constant=constant)
    assert last_box(problem) == pytest.approx([-reach, reach], abs=1e-5)


def test_pieces_shrink_what_is_lost_to_a_square():
    # p² on [0, 1] in one piece is 1/4 + δ/2 + δ²/4, and in the lower of two 1/16 + δ/8 + δ²/16.
    problem = scalar(lambda x, u, p: [p**2], {"p": (0, 1)}, horizon=1, constant=True)
    assert last_box(problem) == pytest.approx([-1 / 4, 1], abs=1e-9)
    assert last_box(problem, pieces=2) == pytest.approx([-1 / 16, 1], abs=1e-9)


@pytest.mark.parametrize(
    ("function", "centre", "radius", "box"),
    [
        (np.sin, 0, 0.3, [-0.3 - 0.027 / 6 * 1, 0.3 + 0.027 / 6]),
        (np.exp, 0, 0.1, [0.895 - np.exp(0.1) / 6000, 1.105 + np.exp(0.1) / 6000]),
        # The slope, the quadratic, and a rest of 0.01 * 0.1 / 0.9.
        (lambda x: 1 / x, 1, 0.1, [0.89 - 1 / 900, 1 / 0.9]),
        (lambda x: np.maximum(x, 0), -0.1, 0.3, [0, 0.2]),
        (lambda x: np.minimum(x, 1e30), 0.1, 0.3, [-0.2, 0.4]),
        (abs, 0.1, 0.3, [0, 0.4]),
        (lambda x: np.where(x > 0, 2.0, -1.0), 0, 0.1, [-1, 2]),
        (lambda x: np.where(x > 0, np.sqrt(x), 3.0), -1, 0.1, [3, 3]),
        (lambda x: np.tanh(1000 * x), 0, 0.1, [-1, 1]),
    ],
)
def test_one_operation_by_hand(function, centre, radius, box):
    problem = scalar(lambda x, u: [function(x[0])], horizon=1, task={"initial": Box([1], [1])})
    assert last_box(problem, centre, radius) == pytest.approx(box, abs=1e-9)


@pytest.mark.parametrize("function", [np.log, np.sqrt, lambda x: 1 / x, lambda x: np.tan(x + 1.55)])
def test_a_step_that_may_be_undefined_fails_even_if_its_value_counts_for_nothing(function):
    start = {"initial": Box([1], [1])}
    problem = scalar(lambda x, u: [u[0] * function(x[0])], horizon=1, task=start)
    checker = checker_for(problem)[0]
    assert [boxes_along(checker, STILL, [x], [0.1])[1] for x in (1.0, 0.05)] == [True, False]


def passes_from(problem, starts, radius=0.1, plan=STILL, **options):
    checker = checker_for(problem, **options)[0]
    return [boxes_along(checker, plan, [x], [radius])[1] for x in starts]


def stays(x, u):
    return [x[0] + u[0]]


@pytest.mark.parametrize(
    ("task", "low", "high"),
    [
        ({"safe": Box([-1], [2])}, -0.9, 1.9),
        ({"safe": Polytope([[-1], [2]])}, -0.9, 1.9),
        ({"safe": Region(lambda x: x[0] ** 2 - 1, about_zero(5))}, -0.9, 0.9),
        ({"obstacles": [Box([-3], [-1]), Box([2], [3])]}, -0.9, 1.9),
        ({"obstacles": [Region(lambda x: 1 - abs(x[0]), EVERYWHERE)]}, -0.9, 0.9),
        ({"goal": [Box([1], [2])]}, 1.1, 1.9),
        ({"goal": [Box([1], [2])], "hold_from": 1}, 1.1, 1.9),
    ],
)
def test_a_plan_passes_from_just_the_starts_worked_by_hand(task, low, high):
    starts = low - 1e-4, low + 1e-4, high - 1e-4, high + 1e-4
    assert passes_from(scalar(stays, task=task), starts) == [False, True, True, False]


def test_the_feedback_must_fit_within_the_inputs():
    problem = scalar(stays, horizon=1)
    passes = [passes_from(problem, [0], plan=[[0, v, 0]], gain=-2)[0] for v in (0.7999, 0.8001)]
    assert passes == [True, False]


def test_a_command_is_one_choice_or_else_may_be_rounded_either_way():
    problem = scalar(stays, horizon=1, inputs=Choices([-1, 0, 1]))
    assert last_box(problem, 0, 0.1, [[0, 0.8, 0]], gain=-1) == pytest.approx([0.9, 1.1])
    assert last_box(problem, 0, 0.1, [[0, 0.5, 0]], gain=-1) == pytest.approx([0, 1], abs=1e-5)


def test_a_set_may_cross_a_seam_only_if_the_formulas_repeat():
    def crosses(push, **task):
        task = {"safe": about_zero(np.pi)} | task
        problem = scalar(
            lambda x, u: [x[0] + 0.01 * push(x[0])], task=task, periodic={0: (-np.pi, np.pi)}
        )
        return passes_from(problem, [3.1], plan=[[3.1, 0, 0]])[0]

    assert crosses(np.sin)
    assert not crosses(lambda x: np.sin(x / 2))
    assert crosses(np.sin, goal=[Box([2.9], [3.3])], obstacles=[Box([-1], [1])])
    assert not crosses(np.sin, goal=[Box([2.9], [3.19])])
    assert not crosses(np.sin, obstacles=[Box([-3.1], [-3])])


@pytest.mark.parametrize(
    ("function", "repeats"),
    [
        (lambda v, angle: [v * angle, angle], False),
        (lambda v, angle: [v * angle**2, angle], False),
        (lambda v, angle: [v / (angle + 10), angle], False),
        (lambda v, angle: [np.where(v > 0, angle, 0.0), angle], False),
        (lambda v, angle: [np.where(v > 0, 0.0, angle), angle], False),
        (lambda v, angle: [np.where(v > 0, angle, angle + 1), angle], False),
        (lambda v, angle: [v, np.where(v > 0, angle, angle / 2)], False),
        (lambda v, angle: [v * np.sin(angle), np.where(v > 0, angle, angle + v)], True),
    ],
)
def test_an_angle_breaks_the_repetition_through_any_operand(function, repeats):
    system = System.from_function(
        lambda x, u: function(*x), 2, {}, about_zero(1), periodic={1: (-np.pi, np.pi)}
    )
    task = Task(1, about_zero(10, np.pi), about_zero(0.1, 0.1))
    assert (
        checker_for(Problem(system, Gaussian(np.zeros((2, 2))), task))[1].limits.repeats == repeats
    )


def test_a_product_with_an_angle_is_not_carried_across_the_seam():
    # From 3.12 the angle goes to 3.15, which wraps to -3.13. The product is then negative.
    system = System.from_function(
        lambda x, u: [x[0] * x[1], x[1] + 0.03], 2, {}, about_zero(1), periodic={1: (-np.pi, np.pi)}
    )
    task = Task(2, Box([0, -np.pi], [20, np.pi]), Box([1, 3.08], [1, 3.12]))
    checker = checker_for(Problem(system, Gaussian(np.zeros((2, 2))), task))[0]
    assert not boxes_along(checker, [[1, 3.1, 0, 0]], [1, 3.1], [0, 0.02])[1]
    assert boxes_along(checker, [[1, 3.0, 0, 0]], [1, 3.0], [0, 0.02])[1]


def random_problem(rng):
    """Two states and an input, under a random tape with a constant and a switching parameter."""
    names, nodes = [name for name in OPERANDS if name != "constant"], []
    for _ in range(3):
        nodes.append(Node("constant", (), rng.choice([-1.5, 0.5, 2.0])))
    for name in rng.choice(names + ["multiply", "add"] * 3, 9):
        slots = 5 + len(nodes)
        operands = (slots - 1 - rng.integers(3), *rng.integers(slots, size=OPERANDS[name] - 1))
        number = rng.choice([-2, -1, 0.5, 1.5, 2, 3]) * (name == "power")
        nodes.append(Node(str(name), tuple(map(int, operands)), float(number)))
    last = 5 + len(nodes) - 1
    nodes.append(Node("constant", (), 0.2))
    for axis in range(2):
        nodes.append(Node("multiply", (last - axis, last + 1)))
        nodes.append(Node("add", (axis, 5 + len(nodes) - 1)))
    tape = Tape(5, tuple(nodes), (last + 3, last + 5))
    ranges = Parameter("fixed", 0.8, 1.2, 1.0), Parameter("free", 0.45, 0.55, 0.5)
    system = System(np.eye(2), np.ones((2, 1)), about_zero(50), disturbance=about_zero(1e-3, 0))
    system = system.with_plant(FormulaPlant(tape, ranges)).with_constant(["fixed"])
    noise = Gaussian(1e-5 * np.array([[2, 1], [1, 1]]))
    return Problem(system, noise, Task(5, about_zero(1e3, 1e3), about_zero(1, 1))), tape


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_every_path_whose_noise_is_within_the_event_stays_within_its_sets(seed):
    """Both for the kernels and for `verify`. Noise of a total size within the claims' radius keeps
    every claim, and most paths are extreme."""
    rng, paths = np.random.default_rng(seed), 400
    problem, tape = random_problem(rng)
    gain, centre, radius = rng.normal(size=(1, 2)), rng.uniform(-1, 2, 2), 0.2 * rng.random(2) ** 2
    checker, model = checker_for(problem, gain, pieces=2)
    plan = np.column_stack([np.tile(centre, (5, 1)), rng.uniform(-1, 1, 5), np.zeros(5)])
    boxes = boxes_along(checker, plan, centre, radius)[0]

    def extreme(*shape):
        return np.clip(rng.uniform(-3, 3, shape), -1, 1)

    noise = rng.normal(size=(5, paths, 2)) * rng.random((5, paths, 1)) ** 4
    noise = noise / np.linalg.norm(noise, axis=(0, 2), keepdims=True) * 0.9999
    noise = noise @ np.linalg.cholesky(model.noise.shapes[0]).T
    states, fixed = centre + radius * extreme(paths, 2), 1 + 0.2 * extreme(paths, 1)
    record = {"noise": model.noise._asdict(), "flow": {"metrics": [np.eye(2)] * 2, "period": 1}}
    first = (
        centre[None],
        2 * np.diag(radius**2)[None],
        np.array([[centre - radius, centre + radius]]),
    )
    slow = Sets(problem, record, [2], 0, first)
    for lag, (low, high) in enumerate(boxes):
        assert ((low <= states) & (states <= high)).all()
        with np.errstate(all="ignore"):
            slow.cut_box()
            assert not (states < slow.box[:, 0].min(0) - 1e-12).any()
            assert not (states > slow.box[:, 1].max(0) + 1e-12).any()
            if lag + 1 < len(boxes):
                inputs = plan[lag, 2] + (states - centre) @ gain.T
                states = tape.at(np.hstack([states, inputs, fixed, 0.5 + 0.05 * extreme(paths, 1)]))
                states += noise[lag] + [1e-3, 0] * extreme(paths, 2)
                middle, gains = plan[lag, 2] + (slow.centre - centre) @ gain.T, np.array([gain] * 2)
                slow.advance(
                    lag, middle, gains, 0 * middle, middle + [[[-1]], [[1]]] * slow.reach(gains)
                )


def test_most_random_tapes_are_followed_to_the_end():
    """Else the test above would say little."""
    lengths = []
    for rng in map(np.random.default_rng, range(30)):
        checker = checker_for(random_problem(rng)[0])[0]
        lengths.append(len(boxes_along(checker, [[1, 1, 0.5, 0]], [1, 1], [0.05, 0.05])[0]))
    assert np.mean(np.equal(lengths, 6)) > 0.4


def test_the_set_holds_what_floating_point_makes_of_a_sum_that_cancels():
    problem = scalar(lambda x, u: [(x[0] + 1e8) - 1e8], horizon=1)
    low, high = last_box(problem, 0.1)
    assert low <= 0.1 <= high
    assert low <= (0.1 + 1e8) - 1e8 <= high  # That is 6e-9 less.
