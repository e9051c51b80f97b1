import numpy as np
import pytest

import safe_envs
from safe_envs import InputError
from safe_envs.files.formulas import evaluated, function_of
from safe_envs.files.problem_record import load_problem, save_problem
from safe_envs.model.matching import difference
from tests import formulas

FILE = """
state_names = ["angle", "speed"]
input_names = ["torque"]
[system]
parameters = { mass = [0.9, 1.1], g = 9.81 }
definitions = { pull = "g * sin(angle)" }
next = ["angle + 0.1 * speed", "speed + 0.1 * (pull + torque / mass)"]
periodic = { angle = [-3.0, 3.0] }
inputs = { low = [-4], high = [4] }
[noise]
covariance = [[0, 0], [0, 0]]
[task]
horizon = 5
safe = { low = [-inf, -2], high = [inf, 2] }
initial = { low = [0, 0], high = [0, 0] }
"""


def load(tmp_path, text):
    (tmp_path / "swing.toml").write_text(text, "utf-8")
    return safe_envs.load(tmp_path / "swing.toml")


def test_a_file_gives_the_plant_and_an_archive_keeps_it(tmp_path):
    problem = load(tmp_path, FILE)
    save_problem(problem, tmp_path / "p.npz")
    stored = load_problem(tmp_path / "p.npz")
    moved = stored.system.plant.step(np.array([[1.0, 2.0]]), np.array([[3.0]]), np.array([1.5]))
    assert moved[0] == pytest.approx([1.2, 2 + 0.981 * np.sin(1) + 0.2])
    assert difference(stored, problem) is None
    for old, new in (("9.81", "9.8"), ("1.1]", "1.2]"), ("3.0]", "3.5]"), ("sin", "tan")):
        assert difference(stored, load(tmp_path, FILE.replace(old, new))) == "dynamics"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "pull + torque",
            "pull + torqe",
            r"next\[1\]: unknown name 'torqe': did you mean 'torque'",
        ),
        ("sin(angle)", "angle ^ 2", r"definitions.pull: .*write \*\* for a power"),
        ("sin(angle)", "np.sin(angle)", "leave out np."),
        ("sin(angle)", "sin(angle, 2)", "sin takes 1 arguments"),
        ("sin(angle)", "__import__('os')", "unknown function"),
        ("sin(angle)", "angle.real", "not allowed"),
        ("sin(angle)", "1e999", "not allowed"),
        ("sin(angle)", "(1 / 0)", "NaN or infinite"),
        ("sin(angle)", "2 speed", "cannot read"),
        ("sin(angle)", "-" * 150 + "angle", "nested over 100 deep"),
        ("sin(angle)", "(" * 900 + "1" + ")" * 900, "cannot read"),
        ("sin(angle)", "1+" * 1000 + "1", "past the limit of 2,000"),
        ("g = 9.81", "speed = 9.81", "'speed' is given twice"),
        ("g = 9.81", "lambda = 9.81", "cannot use the name 'lambda'"),
        ("[0.9, 1.1]", "[0.9]", "range of 'mass'"),
        ("{ angle =", "{ angel =", "did you mean 'angle'"),
        ("next =", "derivative =", "needs system.dt"),
        ("next =", "A = 1\nnext =", "one of: A and B; next; derivative"),
        ('["torque"]', '["a", "b"]', "input_names has shape"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, FILE.replace(old, new))


def test_random_formulas_mean_what_they_do_in_python():
    rng, compared = np.random.default_rng(2), 0
    for _ in range(300):
        system, texts = formulas.system(rng)
        values = rng.uniform(-1, 1, 4)
        moved = system.plant.step(values[None, :2], values[None, 2:3], values[3:])[0]
        expected = np.array([formulas.by_python(text, values) for text in texts])
        known = np.isfinite(expected) & np.isfinite(moved)
        assert moved[known] == pytest.approx(expected[known], rel=1e-9, abs=1e-9)
        compared += known.sum()
    assert compared > 550


def test_damaged_text_gives_a_number_or_an_input_error():
    rng, refused = np.random.default_rng(3), 0
    scraps = [*"()[]{},.:;'\"\\#*+-=<>@~%j1e_\0\n\ud800é", " lambda ", " for ", " is ", "**", ":="]
    for _ in range(3000):
        text = formulas.formula(rng, 2)
        at = rng.integers(len(text) + 1)
        text = text[:at] + scraps[rng.integers(len(scraps))] + text[at + rng.integers(3) :]
        try:
            assert isinstance(evaluated(text, dict.fromkeys(formulas.NAMES, 0.4)), float | bool)
        except InputError:
            refused += 1
    assert 1500 < refused < 2950


def test_tables_angles_and_substeps_are_read(tmp_path):
    text = "interp(a, [0, 1, 2], [0, 2 * pi, 0]) + atan2(a, -a) + asin(a / 3) + log10(a / 1.5)"
    assert evaluated(text, {"a": 1.5, "pi": np.pi}) == pytest.approx(np.pi * (1 + 3 / 4 + 1 / 6))
    with pytest.raises(InputError, match="interp needs xp and fp to be lists of one length"):
        evaluated("interp(1, [0, 1], [2])", {})
    cut = FILE.replace("next =", "dt = 0.1\nsubsteps = 2\nderivative =")
    assert "2 Runge-Kutta steps of 0.05" in load(tmp_path, cut).system.plant.assumption


@pytest.mark.parametrize(
    ("count", "formula", "limit"),
    [
        (200_000, "d{}", "number of constants and definitions"),
        (9000, "d{}" + " + 1" * 20, "length"),
    ],
)
def test_a_flood_of_definitions_is_refused_before_it_is_read(count, formula, limit):
    chain = {f"d{index + 1}": formula.format(index) for index in range(count)}
    with pytest.raises(InputError, match=limit):
        function_of("next", [f"d{count}"], ["d0"], ["u"], {}, chain)
