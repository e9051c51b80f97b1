import re

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import safe_envs
from safe_envs import InputError
from safe_envs.model.matching import difference

PLANT = """\
version = 1
state_names = ["position", "speed"]

[system]  # At 20 °C.
A = [[[1.0, 1.0], [0.0, 0.87]], [[1.0, 1.0], [0.0, 0.92]]]
B = [[0.5], [1]]
offset = [0.0, 0.25]
inputs = { vertices = [[-5], [4]] }
disturbance = { low = [0, -0.1], high = [0, 0.1] }

[noise]
covariance = [[0.01, 0.0], [0.0, 0.04]]

[task]
horizon = 12
safe = { low = [-inf, -10], high = [inf, 10] }
goal = [{ low = [8, -10], high = [inf, 10] }]
obstacles = [{ low = [2, 8], high = [3, 9] }]
initial = { low = [-8, -3], high = [0, 3] }

[grid]
low = [-10, -10]
high = [14, 10]
cells = [96, 80]

[[parts]]
states = [0, 1]
inputs = [0]
"""
COVARIANCE = "covariance = [[0.01, 0.0], [0.0, 0.04]]"


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("plant") / "plant.toml"

    def write(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return write


def test_every_field_arrives(write):
    problem = gym.make("safe_envs/Custom-v0", problem=str(write(PLANT))).unwrapped.problem
    system, task = problem.system, problem.task
    assert system.vertices[1].tolist() == [[1, 1, 0.5, 0], [0, 0.92, 1, 0.25]]
    assert system.inputs.vertices.tolist() == [[-5], [4]]
    assert system.disturbance.low.tolist() == [0, -0.1]
    assert problem.noise.deviation.tolist() == [0.1, 0.2]
    assert (task.horizon, task.safe.high.tolist()) == (12, [np.inf, 10])
    assert (task.goal[0].low.tolist(), task.obstacles[0].low.tolist()) == ([8, -10], [2, 8])
    assert (task.initial.high.tolist(), problem.grid.high.tolist()) == ([0, 3], [14, 10])
    assert (problem.name, problem.state_names) == ("plant", ("position", "speed"))
    assert (problem.cells, problem.parts[0].states) == ((96, 80), (0, 1))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(write, encoding, line_end):
    clean = safe_envs.load(write(PLANT))
    assert difference(clean, safe_envs.load(write(PLANT.replace("\n", line_end), encoding))) is None


def test_a_noise_file_is_found_beside_the_problem_and_matched_by_name(write):
    path = write(PLANT.replace(COVARIANCE, 'file = "log.csv"'))
    (path.parent / "log.csv").write_text("speed,position\n0.5,1\n0.25,2\n")
    assert safe_envs.load(path).noise.rows.tolist() == [[1, 0.5], [2, 0.25]]
    (path.parent / "log.csv").write_text("0.5,1\n0.25,x\n")
    with pytest.raises(InputError, match="plant.toml: noise.file: .*log.csv: line 2, cell 2"):
        safe_envs.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "task: unknown key 'horizn': did you mean 'horizon'?"),
        ("[noise]", "[nois]", "unknown key 'nois': did you mean 'noise'?"),
        ("B =", "b =", "system: unknown key 'b': did you mean 'B'?"),
        ("low = [-8", "lo = [-8", "task.initial: unknown key 'lo': did you mean 'low'?"),
        ("cells", 'name = "a"\ncells', "grid: the key 'name' belongs at the top"),
        ("horizon = 12", "", "task.horizon is missing"),
        ("[[0.5], [1]]", "[[0.5, 1]]", "system: B has shape (1, 2), expected (2, m)"),
        ("[-8, -3]", "[-8]", "task.initial.low has shape (1,), expected (2,)"),
        (COVARIANCE, "covariance = [1, 1]", "noise.covariance has shape (2,), expected (2, 2)"),
        ("[96, 80]", "[96]", "grid: cells has shape (1,), expected (2,)"),
        ("0.87", "0,87", "system.A has rows of different lengths: 2, 3"),
        ("0.87", "true", "system.A must hold numbers only, got True"),
        ("0.87", "\"__import__('os')\"", "system.A must hold numbers only"),
        ("0.87", "nan", "system.A contains NaN"),
        ("[3, 9]", "[1, 9]", "task.obstacles[0]: the box is empty on axis 0"),
        (COVARIANCE, COVARIANCE + '\nfile = "a"', "noise needs either covariance or file"),
        (COVARIANCE, 'file = "a"\nmean = [0, 0]', "noise.mean goes only with noise.covariance"),
        ("= 12", "= 1000000", "task: horizon is 1,000,000, past the limit"),
        ("= 12", "= = 12", "not valid TOML: Invalid value (at line 15"),
        ("= 12", "= " + "[" * 5000, "not valid TOML"),
        ("= 12", "= 12.5", "task: horizon must be a whole number"),
        ("[[0.5], [1]]", "[0.5, 1, 2]", "system: B has shape (3,)"),
        ("B =", "dt = 0\nB =", "system.dt must be a positive number"),
        (COVARIANCE, r'file = "logs\noise.csv"', r"noise.file reads as 'logs\noise.csv': write"),
        ("version = 1", "version = 4\nfuture = 1", "the file has version 4"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_file_the_field_and_the_cause(write, old, new, message):
    with pytest.raises(InputError, match=re.escape(f"plant.toml: {message}")):
        safe_envs.load(write(PLANT.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("-inf", "-Inf", "infinity as inf"),
        ("-inf", "-np.inf", "infinity as inf"),
        ("0.87", ".87", "both sides of a point"),
        ("0.87", "1.", "both sides of a point"),
        ("[[0.5], [1]]", "[1 1; 0 1]", "a list for each row"),
        ("[[0.5], [1]]", "[0.5 -1]", "write commas"),
        ('"speed"', "“speed”", "straight quotes"),
        ('"speed"', "speed", "text in quotes"),
        ("{ low = [-8, -3], ", "{\n low = [-8, -3],\n", "on one line"),
        ("[-8, -3], ", "[-8, -3],\n", "on one line"),
        ("[0, 3] }", "[0, 3], }", "no comma at its end"),
        (COVARIANCE, r'file = "C:\Users\me\log.csv"', "single quotes"),
        ("-8", "−8", "a minus"),
        ("= 12", "= 12;", "leave out the ;"),
        ("= 12", "= 12 % steps", "comment with #"),
        ("horizon =", "horizon:", "key = value"),
        ("0.87", "7/8", "nothing is calculated"),
        ("[96, 80]", "(96, 80)", "square brackets"),
    ],
)
def test_what_is_not_toml_gets_advice(write, old, new, advice):
    with pytest.raises(InputError, match=f"not valid TOML: .*{advice}"):
        safe_envs.load(write(PLANT.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new"), [("[[0.5], [1]]", "[0.5, 1]"), ("= 12", "= 12.0"), ("[96,", "[9.6e1,")]
)
def test_other_spellings_give_the_same_problem(write, old, new):
    clean, other = (safe_envs.load(write(text)) for text in (PLANT, PLANT.replace(old, new)))
    assert (difference(clean, other), other.cells) == (None, clean.cells)


def in_continuous_time(write, A):
    text = re.sub("A = .*", f"dt = 0.5\nA = {A}", PLANT).replace("inf", "20")
    return safe_envs.load(write(text.replace("[[0.5], [1]]", "[0, 1]"))).system


def test_dt_holds_the_input(write):
    held = in_continuous_time(write, [[0, 1], [0, 0]]).vertices[0]
    assert held == pytest.approx(np.array([[1, 0.5, 1 / 8, 1 / 32], [0, 1, 0.5, 1 / 8]]))


def test_dt_covers_every_mix_of_the_vertices(write):
    A = np.array([[[0, 1], [-k, -c]] for k, c in [(1, 0.1), (3, 0.2), (2, 1.0)]])
    system, missed = in_continuous_time(write, A.tolist()), []
    for weights in np.random.default_rng(0).dirichlet(np.ones(3), 30):
        block = np.zeros((4, 4))
        block[:2, :2], block[1, 2:] = np.tensordot(weights, A, 1), [1, 0.25]
        shares = weights[1:] / weights.cumsum()[1:]
        missed.append(np.abs(expm(block / 2)[:2] - system.factors[0].mixed(shares[None])[0]))
    assert (np.max(missed, axis=0) <= system.gap).all()
    assert np.max(missed) > system.gap.max() / 10


def test_a_bound_on_the_noise_arrives(write):
    path = write(PLANT.replace(COVARIANCE, 'file = "b.csv"\nbound = {low=[0, 0], high=[1, 2]}'))
    (path.parent / "b.csv").write_text("0.5,1\n0.25,2\n")
    assert safe_envs.load(path).noise.bound.high.tolist() == [1, 2]


VALUES = st.recursive(
    st.sampled_from(
        [
            *["0", "1", "-1", "0.5", "1e308", "inf", "-inf", "nan", "true", "2024-01-01", "{}"],
            '"a"',
            '"\\u0000"',
            "9" * 400,
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.tuples(inner, inner).map(lambda pair: "{{ low = {}, high = {} }}".format(*pair))
        | inner.map(lambda value: f"{{ vertices = {value} }}")
    ),
    max_leaves=6,
)
LOGGED = PLANT.replace(COVARIANCE, 'file = "rows.csv"\ncolumns = [0, 1]\ndecimal = "."')
PLACES = [
    (text, found.span(1))
    for text in (PLANT, 'name = "a"\ncost = "none"\n' + LOGGED)
    for pattern in (r"= (.*)", r"(\[[^][]*\])", r"(-?\d[\d.]*)")
    for found in re.finditer(pattern, text)
]


@settings(derandomize=True, deadline=None, max_examples=600, database=None)
@given(
    place=st.sampled_from(PLACES), value=VALUES | st.text(st.characters(codec="utf-8"), max_size=4)
)
def test_a_malformed_file_raises_only_our_error(write, place, value):
    text, (start, stop) = place
    path = write(text[:start] + value + text[stop:])
    (path.parent / "rows.csv").write_text("0.5,1\n0.25,2\n")
    try:
        outcome = safe_envs.load(path)
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, safe_envs.Problem) or outcome.startswith(f"{path}: ")
    assert "\n" not in str(outcome)
