import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.signal import cont2discrete

from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from safe_envs.model.plants.uncertainty import Parameter

INPUT = Box([-1], [1])


def test_one_matrix_is_shared_by_all_vertices():
    system = System([[[1]], [[2]]], [[3]], INPUT, offset=[4])
    assert system.vertices.tolist() == [[[1, 3, 4]], [[2, 3, 4]]]
    matrices = system.matrices(system.pin(system.nominal_point[None], {"weights": [0.25, 0.75]}))
    assert system.plant.step([[2.0]], [[-1.0]], matrices).tolist() == [[3.5 - 3 + 4]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2]], [[1]], INPUT), r"A has shape \(1, 2\)"),
        ((np.eye(2), [[1]], INPUT), r"B has shape \(1, 1\).*A has shape \(2, 2\)"),
        (([[[1]]] * 2, [[[1]]] * 3, INPUT), "different numbers of vertices"),
        (([[1]], [[1, 1]], INPUT), r"inputs has shape \(1,\), expected \(2,\)"),
        (([[1]], [[1]], Box([0], [np.inf])), "inputs must be bounded"),
        (([[1]], [[1]], (-1, 1)), "Box or a Polytope"),
        (([[1]], [[1]], INPUT, [1, 2]), "offset has shape"),
        (([[1]], [[1]], INPUT, None, Box([0, 0], [1, 1])), "disturbance has shape"),
        ((np.eye(501), np.ones((501, 1)), INPUT), "states is 501, past the limit of 500"),
        (([[1]], np.ones((1, 251)), INPUT), "inputs is 251, past the limit of 250"),
        ((np.ones((65_537, 1, 1)), [[1]], INPUT), "past the limit of 65,536"),
    ],
)
def test_bad_systems_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        System(*arguments)


def test_a_system_cannot_be_changed():
    with pytest.raises(AttributeError, match="immutable"):
        System([[1]], [[1]], INPUT).inputs = Box([-9], [9])


@pytest.mark.parametrize(
    "entry",
    [lambda a, b: a * b + 3 * a - b, lambda a, b: 1 - a / (2 * b), lambda a, b: 1 / (a * b)],
)
def test_multilinear_matrices_have_no_gap_and_are_exact_between_corners(entry):
    ranges = {"a": (1, 2), "b": (0.5, 3)}
    system = System.from_parameters(lambda a, b: ([[entry(a, b)]], [[1]]), ranges, INPUT)
    assert not system.gap.any()
    assert system.matrices(np.array([[1.3, 0.7]]))[0, 0, 0] == pytest.approx(entry(1.3, 0.7))


def test_the_gap_of_a_square_is_a_quarter_of_the_squared_width():
    system = System.from_parameters(lambda a: ([[a**2]], [[1]]), {"a": (-1, 2)}, INPUT)
    assert 2.25 <= system.gap[0, 0] <= 2.252
    task = Task(1, Box([-2], [1]), INPUT)
    assert 4.5 <= Problem(system, Gaussian([[0]]), task).disturbance_box.high[0] <= 4.504
    unbounded = Task(1, Box([-np.inf], [1]), INPUT)
    with pytest.raises(InputError, match="bound the safe set"):
        Problem(system, Gaussian([[0]]), unbounded, grid=INPUT)


@pytest.mark.parametrize("dt", [None, 0.3])
@pytest.mark.parametrize(
    "entry",
    [
        lambda a, b: -a * b,
        lambda a, b: a / (a + b),
        lambda a, b: a + 1 / a - b**3,
        lambda a, b: np.sqrt(a) * np.exp(-b),
        lambda a, b: np.sin(3 * a) * np.cos(b) + np.tan(b / 2),
        lambda a, b: np.log(a * b) - 2**a + a**b,
        # Equal at both ends and in the middle, where a spot check would look.
        lambda a, b: (a - 1) * (a - 1.25) * (a - 1.5),
    ],
)
def test_the_gap_covers_a_dense_sample_of_parameters(entry, dt):
    def matrices(a, b):
        return [[entry(a, b), 1], [-a, -0.5]], [[0], [1 / b]]

    def truth(a, b):
        A, B = map(np.array, matrices(a, b))
        return np.hstack(cont2discrete((A, B, np.eye(2), 0), dt)[:2] if dt else (A, B))

    system = System.from_parameters(matrices, {"a": (1, 1.5), "b": (0.8, 1.1)}, INPUT, dt=dt)
    points = np.array(list(itertools.product(np.linspace(1, 1.5, 21), np.linspace(0.8, 1.1, 11))))
    true = np.array([truth(*point) for point in points])
    np.testing.assert_allclose(system.matrices(points)[..., :3], true, atol=1e-12)
    in_hull = system.factors[0].mixed(points)[..., :3]
    missed = np.abs(true - in_hull).max(axis=0)
    assert (missed <= system.gap[:, :3] + 1e-14).all()
    assert system.gap.max() <= 100 * missed.max() + 1e-14


@pytest.mark.parametrize(
    "entry",
    [abs, math.exp, lambda a: max(a, 1), lambda a: 2 if a == 1 else a, lambda a: 1 / (a - 1)],
)
def test_what_cannot_be_bounded_is_refused(entry):
    with pytest.raises(InputError, match="cannot bound the matrices between the ends of 'a'"):
        System.from_parameters(lambda a: ([[entry(a)]], [[1]]), {"a": (0.5, 2)}, INPUT)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"mass": (2, 1)}, {}, "low < high"),
        ({"mass": 1}, {}, "range of 'mass'"),
        ({"mass": (0, 1)}, {}, "fails at an end"),
        ({"mas": (1, 2)}, {}, "must take just the parameters"),
        ([(1, 2)], {}, "a dict"),
        ({"mass": (1, 2)}, {"nominal": {"mas": 1}}, "did you mean 'mass'"),
        ({"mass": (1, 2)}, {"nominal": {"mass": 3}}, "nominal value between"),
        ({"mass": (1, 2)}, {"dt": 0}, "dt must be"),
        ({f"p{i}": (1, 2) for i in range(13)}, {}, "past the limit of 12"),
    ],
)
def test_bad_parameters_are_refused(ranges, options, message):
    with pytest.raises(InputError, match=message):
        System.from_parameters(lambda mass: ([[1 / mass]], [[1]]), ranges, INPUT, **options)


def test_a_system_from_a_lambda_survives_pickling():
    system = System.from_parameters(lambda a: ([[a**2]], [[1]]), {"a": (0, 1)}, INPUT)
    assert pickle.loads(pickle.dumps(system)).matrices(np.array([[0.5]]))[0, 0, 0] == 0.25


def test_a_linear_enclosure_is_the_hull_over_vertices_and_corners():
    system = System([[[1.0]], [[2.0]]], [[-1.0]], Box([-1], [1]), offset=[0.5])
    states, inputs = np.array([[[-1.0]], [[3.0]]]), np.array([[[0.0]], [[1.0]]])
    low, high = system.plant.enclose(states, inputs)
    assert (low.item(), high.item()) == pytest.approx((-2 - 1 + 0.5, 6 + 0.5))
    assert low.item() < -2.5 < 6.5 < high.item()


GAIN = 1.0


@pytest.mark.parametrize("dt", [None, np.array(0.1)])
def test_nothing_outside_a_built_system_changes_its_plant(dt, monkeypatch):
    table, settings, guess = np.array([[-1.0]]), {"drag": 0.5}, np.array(1.5)

    def matrices(mass):
        return table * settings["drag"] * np.exp(mass), [[GAIN / mass]]

    inputs, points = Box([-1], [1]), np.array([[1.2], [1.9]])
    system = System.from_parameters(
        matrices, {"mass": (1, 2)}, inputs, nominal={"mass": guess}, dt=dt
    )
    before = system.matrices(points)
    monkeypatch.setitem(globals(), "GAIN", -3.0)
    table[:], settings["drag"], guess[...] = 7, 9, 1.1
    if dt is not None:
        dt[...] = 0.2
    assert (system.matrices(points) == before).all()
    assert system.nominal_point == [1.5]
    narrower = system.plant.restricted([Parameter("mass", 1.2, 1.9, 1.5)])
    assert (narrower.vertices == before).all()


def test_matrices_that_change_between_calls_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="depend on its arguments alone"):
        System.from_parameters(
            lambda k: ([[k + rng.random()]], [[1]]), {"k": (1, 2)}, Box([0], [1])
        )
