import functools
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import sympy
from numpy import array, maximum
from scipy.integrate import odeint, solve_ivp
from scipy.interpolate import interp1d
from scipy.spatial.transform import Rotation

from safe_envs import Box, Gaussian, InputError, Problem, System, Task
from safe_envs.files.problem_record import load_problem, save_problem, version_of
from safe_envs.model.plants.calculus import jacobian, tightened
from safe_envs.model.plants.calling import traced
from safe_envs.model.plants.composites import ON_NUMBERS
from safe_envs.model.plants.intervals import enclose

INPUT = Box([-1], [1])
KNOTS, LEVELS = [-2, -0.5, 0.3, 2], [1, -1, 0.5, 0.2]


def mass_matrix(x, size):
    matrix = np.zeros((size, size))
    for row in range(size):
        matrix[row, row] = 3 + row + np.cos(x[0])
        matrix[row, row - 1] = matrix[row - 1, row] = np.sin(row * x[1])
    return matrix


def lambdified():
    a, b = sympy.symbols("a b")
    pieces = sympy.Piecewise((a**2, (a > 0) & (b < 1)), (sympy.Max(a, b, 0.2), True))
    partial = sympy.Piecewise((b, a <= 0.5), (-b, (a > 0.5) & (a < 1e9)))
    matrix = sympy.Matrix([pieces, partial, sympy.Heaviside(a) * sympy.sign(b), 1])
    function = sympy.lambdify((a, b), matrix)
    return lambda x: np.abs(function(*x))


class Model:
    def step(self, scale, x):
        return np.tanh(np.array([scale * x[0], 1.0], dtype=float))


ARRAYS = {
    "clip": lambda x: np.clip(np.array([x[1], x[0], 3]), -0.5, [0.5, 1, 2]),
    "method": lambda x: np.array([x[1], 2 * x[0]]).clip(-0.5, 0.5),
    "maximum": lambda x: np.maximum(np.array([x[1], 0.3]), np.array([0.1, x[0]])),
    "imported": lambda x: maximum(array([x[1], 0.3]), 0.0),
    "sign": lambda x: np.sign(np.asarray([x[0], -2.0])),
    "where": lambda x: np.where(np.array([x[1], 1.0]) > 0, np.sin([x[0], 2]), 0.0),
    "bound": functools.partial(Model().step, 2.0),
    "joined": lambda x: np.cos(np.concatenate([[x[0]], np.r_[x[1], 1], np.hstack([x, 2.0])])),
    "block": lambda x: np.exp(np.block([[np.diag([x[0], 1]), np.ones((2, 1))]])).sum(axis=0),
    "product": lambda x: np.abs(np.minimum(np.eye(2) @ [x[0], 1.0], 0.5)),
    "extremes": lambda x: [x.max(), np.min([x[0], 0.2]), np.ptp(x), np.outer(x, x).max()],
    "sort": lambda x: [
        *np.sort([x[0], 0.5, x[1], -1]),
        np.median([*x, 0]),
        *np.sort(np.outer(x, [1, -1, 2]))[1],
    ],
    "any": lambda x: [1.0 * np.any(x > 0), 1.0 * np.all([x[0] > 0, x[1] < 1])],
    "casts": lambda x: (x > 0).astype(int) * np.asarray(x, np.float64) + (x[0] > 0).astype(float),
    "norms": lambda x: [np.linalg.norm([*x, 1], order) for order in (None, 1, 3, np.inf)],
    "cross": lambda x: np.sin(np.cross([x[0], 1, 0], np.array([0, x[1], 2]))),
    "polyval": lambda x: [np.polyval([1, 2, 3], x[0]), np.mean(x), np.prod(x), np.array(2.0)],
    "solve 2": lambda x: np.linalg.solve(np.array([[0, 2 + x[0] ** 2], [1, x[1]]]), [x[0], 1]),
    "solve 4": lambda x: np.linalg.solve(mass_matrix(x, 4), np.tile(x, 2)),
    "solve 6": lambda x: scipy.linalg.solve(mass_matrix(x, 6), np.tile(x, 3)),
    "solve known": lambda x: np.linalg.solve([[2, 1], [1, 3]], x),
    "inv": lambda x: np.linalg.inv(mass_matrix(x, 3)) @ np.array([x[0], 1, 2]),
    "det": lambda x: [np.linalg.det(mass_matrix(x, 5))],
    "interp": lambda x: [np.interp(x[0], KNOTS, LEVELS), *np.interp([x[1], 0], KNOTS, LEVELS)],
    "interp ends": lambda x: np.interp(x, [-1, 0, 0, 1], x[0] * np.array(LEVELS), left=5, right=7),
    "select": lambda x: np.select([x < -1, x < 1], [x**2, 3], default=-x),
    "piecewise": lambda x: np.piecewise(x, [x < 1, x < 0], [np.sin, 2.0, lambda v: v**2]),
    "lambdify": lambdified(),
}


def on_numbers(name):
    function = getattr(np, name, None) or getattr(scipy.special, name)
    defined_at = 1.5 if name == "arccosh" else 0.5
    return lambda x: [
        1.0 * function(*x[: function.nin]),
        *function(*np.array([[x[1], defined_at], [x[0], -1]])[: function.nin]),
    ]


FUNCTIONS = ARRAYS | {name: on_numbers(name) for name in ON_NUMBERS}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_traced_function_has_numpys_values_within_its_intervals_and_slopes(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    tape = traced(function, [2])
    assert isinstance(np, type(warnings))  # This module has its own NumPy back.
    centres, radii = rng.uniform(-2.5, 2.5, (80, 2)), 10 ** rng.uniform(-4, -0.5, (80, 2))
    first, second = centres + radii * rng.uniform(-1, 1, (2, 80, 2))
    with np.errstate(all="ignore"):
        one, other = (np.array([np.ravel(function(x)) for x in xs]) for xs in (first, second))
    np.testing.assert_allclose(tape.at(first), one, rtol=1e-11, atol=1e-13)

    low, high = enclose(tightened(tape), centres - radii, centres + radii)
    assert not ((one < low - 1e-13) | (one > high + 1e-13)).any()
    assert not (np.isnan(one) & ~np.isnan(low)).any()
    assert np.isfinite(low).sum() > 0.85 * np.isfinite(one).sum()
    # The mean-value theorem: a chord's rise lies within the slopes times its run.
    slopes = np.reshape(
        enclose(jacobian(tape, range(2)), centres - radii, centres + radii), (2, 80, -1, 2)
    )
    rises = slopes * (second - first)[:, None]
    least, most = rises.min(axis=0).sum(axis=2), rises.max(axis=0).sum(axis=2)
    assert not ((other - one < least - 1e-11) | (other - one > most + 1e-11)).any()
    assert np.isfinite(least).sum() > 0.7 * np.isfinite(one).sum()


def test_angles_are_defined_on_the_axes_and_at_the_ends_of_their_ranges():
    tape = traced(lambda x: [np.arctan2(*x), np.arcsin(x[0]), np.arccos(x[1])], [2])
    y, x = np.array(np.meshgrid([-1.0, 0, 1], [-1.0, 0, 1])).reshape(2, -1)
    expected = np.column_stack([np.arctan2(y, x), np.arcsin(y), np.arccos(x)])
    assert tape.at(np.column_stack([y, x])) == pytest.approx(expected, abs=1e-15)
    assert np.isfinite(enclose(tape, -np.ones(2), np.ones(2))).all()


def test_matrices_may_come_from_an_inverse_and_be_filled_in():
    def matrices(mass):
        inertia = np.eye(2)
        inertia[0] = [2 + mass, np.tanh(mass)]
        inverse = np.linalg.inv(inertia)
        return -inverse * np.arctan(mass), inverse[:, :1]

    system = System.from_parameters(matrices, {"mass": (1, 1.5)}, INPUT)
    for mass in np.linspace(1, 1.5, 7):
        true, point = np.hstack([*matrices(mass), [[0], [0]]]), np.array([[mass]])
        assert system.matrices(point)[0] == pytest.approx(true)
        assert (abs(system.factors[0].mixed(point)[0] - true) <= system.gap + 1e-15).all()
    assert system.gap.max() < 0.05


def masked(x, u):
    x[x < 0] = 0
    return x


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x, u: solve_ivp(lambda t, y: u - y, (0, 0.1), x).y[:, -1], "solve_ivp.*give dt="),
        (lambda x, u: odeint(lambda y, t: u - y, x, [0, 0.1])[-1], "odeint.*give dt="),
        (lambda x, u: interp1d(KNOTS, LEVELS)(x), "write np.interp"),
        (lambda x, u: np.linalg.eigvals(np.array([[x[0]]])), "only solve, inv"),
        (lambda x, u: np.interp(x, KNOTS[::-1], LEVELS), "xp to increase"),
        (lambda x, u: np.mod(x, 6.28), "periodic axis"),
        (lambda x, u: x.astype(int), "rounding is not among"),
        (lambda x, u: Rotation.from_euler("z", x[0]).apply([1, 0, 0])[:1], "write the matrix"),
        (masked, "write np.where"),
    ],
)
def test_what_cannot_be_traced_gets_advice(function, advice):
    with pytest.raises(InputError, match=advice):
        System.from_function(function, 1, {}, INPUT)
    assert isinstance(np, type(warnings))


def fast_lag(**options):
    system = System.from_function(lambda x, u: (u - x) / 0.002, 1, {}, INPUT, dt=0.01, **options)
    return Problem(system, Gaussian([[0]]), Task(9, Box([-2], [2]), Box([0], [1])))


def test_a_step_that_is_too_long_is_named_and_substeps_mend_it(tmp_path):
    with pytest.warns(UserWarning, match="too long.*about 0.002.*substeps=5"):
        fast_lag()
    with warnings.catch_warnings(action="error"):
        problem = fast_lag(substeps=5)
    save_problem(problem, tmp_path / "lag.npz")
    plant = load_problem(tmp_path / "lag.npz").system.plant
    # One step of one time constant keeps 1 - 1 + 1/2 - 1/6 + 1/24.
    assert plant.step_one([1.0], [0.0], np.zeros(0)) == pytest.approx([0.375**5])
    assert plant.assumption == "a step is exactly 5 Runge-Kutta steps of 0.002"
    assert version_of(problem) == 3
    with pytest.raises(InputError, match="substeps needs dt"):
        System.from_function(lambda x, u: x, 1, {}, INPUT, substeps=2)
