"""Random formulas, as text that Python can also evaluate by itself."""

import numpy as np

from safe_envs import Box, InputError, System
from safe_envs.files.formulas import function_of

NAMES = ("x0", "x1", "u0", "p")
# Some are undefined in places, and some jump.
FORMS = (
    *("({} + {})", "({} - {})", "({} * {})", "({} * {})", "({} / (2 + {} ** 2))", "({} / {})"),
    *("sin(3 * {})", "cos({})", "tan({} / 2)", "tanh({})", "atan({})", "exp({} / 2)", "(-{})"),
    *("log(2 + {})", "sqrt(1.5 + {})", "abs({})", "({} ** 3)", "((3 + {}) ** -0.5)", "(2 ** {})"),
    *("min({}, {})", "max({}, {})", "clip({}, -0.5, 0.3)", "({} if {} > 0.1 else {})"),
    *("where({} <= 0 or not {} < 1, {}, 0.5)", "({} ** -2)", "sign({})"),
)
PLAIN = {
    name: getattr(np, name)
    for name in ["sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt", "abs", "sign"]
}
PLAIN |= {"min": np.minimum, "max": np.maximum, "clip": np.clip, "where": np.where}


def formula(rng, depth):
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(NAMES) if rng.random() < 0.85 else f"({rng.normal():.2f})"
    form = rng.choice(FORMS)
    return form.format(*(formula(rng, depth - 1) for _ in range(form.count("{}"))))


def by_python(text, values):
    with np.errstate(all="ignore"):
        return eval(text, PLAIN | dict(zip(NAMES, map(np.float64, values), strict=True)))


def system(rng, depth=3, dt=None):
    """Two states, an input and a parameter; with its formulas."""
    texts = [f"{name} + {formula(rng, depth)}" for name in NAMES[:2]]
    function = function_of("next", texts, NAMES[:2], ["u0"], {}, {})
    low = rng.uniform(-1, 1)
    ranges = {"p": (low, low + rng.uniform(0.01, 0.6))}
    try:
        return System.from_function(function, 2, ranges, Box([-0.7], [1]), dt=dt), texts
    except InputError:  # A constant such as 1 / sign(0).
        return system(rng, depth, dt)


def steps_within(system, states, inputs, rng, count=300):
    """True steps from corners and inner points of two boxes."""
    x, u = (
        np.vstack([b.sample(rng, count), b.sample_corners(rng, count)]) for b in (states, inputs)
    )
    points = rng.permutation(
        np.vstack([system.sample_points(rng, count, c) for c in (True, False)])
    )
    return x, u, points, system.plant.step(x, u, points)
