"""Logs as rigs, programs and people write them give the steps of the clean file."""

import contextlib
import csv
import io
import warnings
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import safe_envs
from safe_envs import Box, Gaussian, InputError, Log, Problem, System, Task
from safe_envs.files.formulas import evaluated
from safe_envs.tables.noise_file import read_noise

SQUARE = Box([-99, -99], [99, 99])
PROBLEM = Problem(
    System(np.eye(2), [[0], [1]], Box([-1], [1])),
    Gaussian(np.eye(2)),
    Task(19, SQUARE, SQUARE),
    state_names=["x", "v"],
)


def run(rng):
    rows, state = [], rng.uniform(-9, 9, 2)
    for u in rng.uniform(-1, 1, 20):
        rows.append([*state, u])
        state = 0.9 * state + [0.1 * state[1], 0.3 * u] + 0.01 * rng.normal(size=2)
    return np.round(rows, 4)


RUNS = [run(np.random.default_rng(seed)) for seed in range(6)]
ROWS, EPISODE, STEP = np.vstack(RUNS), np.arange(120) // 20, np.arange(120) % 20
STEPS = np.vstack([np.hstack([each[:-1], each[1:, :2]]) for each in RUNS])
LINES = [",".join(f"{value:.4f}" for value in row) for row in ROWS]


def read(path, content=None, **options):
    """The steps, and all that was said of them."""
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings(record=True, action="always") as said:
        log = Log.from_file(path, PROBLEM, **options)
    steps = np.hstack([log.states, log.inputs, log.successors])
    return steps, " ".join(str(each.message) for each in said)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def beside(heading, column, lines=LINES):
    rows = (f"{cell},{line}\n" for cell, line in zip(column, lines, strict=False))
    return f"{heading},x,v,u\n" + "".join(rows)


SPARE = {
    **dict.fromkeys(["millis", "stamp", "seq", "zz"], 50 * STEP + 9000 * EPISODE),
    "tout": STEP / 10,
    **dict.fromkeys(["session", "eps_id", "batch"], EPISODE),
    "operator": np.array(list("ababcd"))[EPISODE],
    **dict.fromkeys(["dones", "over"], STEP == 19),
    **dict.fromkeys(["episode_start", "fresh"], 1 * (STEP == 0)),
}


@pytest.mark.parametrize("heading", SPARE)
def test_a_column_that_marks_runs_is_used_whatever_its_heading(path, heading):
    assert np.array_equal(read(path, beside(heading, SPARE[heading]))[0], STEPS)


def test_a_column_that_may_mark_runs_is_named_where_the_log_cannot_tell(path):
    assert "'batch' may mark episodes" in read(path, beside("batch", EPISODE[:25]))[1]


@pytest.mark.parametrize("column", [np.arange(120) // 7 % 2, np.sin(np.arange(120)), [3] * 120])
def test_a_spare_signal_cuts_nothing(path, column):
    text = beside("episode,lamp", [f"{a},{b}" for a, b in zip(EPISODE, column, strict=True)])
    steps, said = read(path, text)
    assert (np.array_equal(steps, STEPS), said) == (True, "")


@pytest.mark.parametrize("between", [",", ",,", "", "# episode 2", "Run 2", "x,v,u", "# reset"])
def test_a_line_between_runs_is_a_counted_break(path, between):
    runs = ["\n".join(LINES[at : at + 20]) for at in range(0, 120, 20)]
    steps, said = read(path, "x,v,u\n" + f"\n{between}\n".join(runs) + "\n")
    assert np.array_equal(steps, STEPS)
    assert "5 found, the first after row 20" in said


NIGHT = [datetime(2025, 1, 1, 23, 59, 50) + timedelta(0, int(s)) for s in STEP + 99 * EPISODE]
NUMBERED = beside("episode", EPISODE)
VECTORS = [f'{e},"[{x}, {v}]",[{u}]' for e, (x, v, u) in zip(EPISODE, ROWS, strict=True)]
FORMS = {
    **{
        f"done as {no}": beside("done", np.where(STEP == 19, yes, no))
        for no, yes in (("0.00000", "1.00000"), ("0.0e+00", "1.0e+00"), ("F", "T"))
    },
    "two files joined": NUMBERED.replace("\n3,", "\nepisode,x,v,u\n3,", 1),
    "no last input": NUMBERED[: NUMBERED.rindex(",")] + "\n",
    "a last line cut off": NUMBERED + "5,1.2",
    "a note of two lines": beside("note,episode", [f'"ok,\nsaid ""B""",{e}' for e in EPISODE]),
    "an empty note": beside("note,episode", [f",{e}" for e in EPISODE]).replace("u\n", "f\n", 1),
    "pasted from a chat": f"```csv\n{NUMBERED}```\n",
    "vectors": "\n".join(["episode,obs,action", *VECTORS, ""]),
    "midnight": beside("time", [f"{each:%T}" for each in NIGHT]),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_untidy_file_reads_as_the_clean_one(path, form):
    assert np.array_equal(read(path, FORMS[form])[0], STEPS)


def test_a_number_that_is_cut_off_is_not_read(path):
    text = "episode,u,x,v\n" + "".join(f"0,{u:.4f},{x:.4f},{v:.4f}\n" for x, v, u in RUNS[0])
    steps, said = read(path, text[:-4])
    assert np.array_equal(steps, STEPS[:18])
    assert "1 found" in said


def test_a_sheet_whose_rows_end_in_blank_cells(path):
    book = openpyxl.Workbook()
    book.active.append(["episode", "x", "v", "u"])
    for episode, step, row in zip(EPISODE.tolist(), STEP, ROWS.tolist(), strict=True):
        book.active.append([episode, *row[: 2 if step == 19 else 3]])
    book.save(path)
    assert np.array_equal(read(path)[0], STEPS)


def structs(**fields):
    array = np.empty(len(next(iter(fields.values()))), [(name, object) for name in fields])
    for name, values in fields.items():
        for at, value in enumerate(values):
            array[name][at] = value
    return array


X, U, TIME = RUNS[0][:, :2], RUNS[0][:, 2:], np.arange(20.0)[:, None] / 10
SCOPE = structs(values=[X[:, :1], X[:, 1:], U], label=["x", "v", "u"])
MATLAB = {
    "fields": {"log": {"t": TIME, "x": X[:, :1], "v": X[:, 1:], "u": U}},
    "a scope": {"ScopeData": {"time": TIME, "signals": SCOPE, "blockName": "rig/Scope"}},
    "a signal to a row": {"state": X.T, "u": U.T},
    "a shorter input": {"state": X, "u": U[:-1], "A": np.eye(2), "dt": 0.1},
    "runs": {"run": structs(state=[r[:, :2] for r in RUNS], u=[r[:-1, 2:] for r in RUNS])},
}


@pytest.mark.parametrize("form", MATLAB)
def test_matlab_logs(path, form):
    savemat(path, MATLAB[form], appendmat=False)
    assert np.array_equal(read(path)[0], STEPS if form == "runs" else STEPS[:19])


def test_noise_in_a_struct_array_is_not_passed_over(path):
    savemat(path, {"run": structs(w=[X, -X]), "A": np.eye(2)}, appendmat=False)
    with pytest.raises(InputError, match="variables run.w, A"):
        read_noise(path)
    assert np.array_equal(read_noise(path, columns=["w"]), np.vstack([X, -X]))


DIALECTS = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " ."]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "line end": st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "digits": st.sampled_from(["", ".4f", "+.6f", ".8e", ".8E"]),
        "heading": st.sampled_from([str, str.upper, "{} [°]".format, "{} (m)".format]),
        "runs": st.sets(st.sampled_from(["episode", "time", "step", "done"]), min_size=1),
        "title": st.sampled_from(["", "# made by the rig", "Bench log"]),
        "order": st.randoms(use_true_random=False),
    }
)


def in_dialect(dialect):
    (delimiter, mark), digits = dialect["marks"], dialect["digits"]
    columns = {
        dialect["heading"](name): [f"{value:{digits}}".replace(".", mark) for value in own.tolist()]
        for name, own in zip("xvu", ROWS.T, strict=True)
    }
    times = [f"{each / 20:.2f}".replace(".", mark) for each in STEP]
    marks = {"episode": EPISODE, "time": times, "step": STEP, "done": STEP == 19}
    columns |= {name: marks[name] for name in sorted(dialect["runs"])}
    names, text, end = list(columns), io.StringIO(newline=""), dialect["line end"]
    dialect["order"].shuffle(names)
    text.write(dialect["title"] and dialect["title"] + end)
    writer = csv.writer(text, delimiter=delimiter, quoting=dialect["quoting"], lineterminator=end)
    writer.writerows([names, *zip(*map(columns.get, names), strict=True)])
    return text.getvalue().encode(dialect["encoding"])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(DIALECTS)
def test_any_dialect_reads_back(tmp_path_factory, dialect):
    steps, said = read(tmp_path_factory.getbasetemp() / "dialect.csv", in_dialect(dialect))
    assert (np.array_equal(steps, STEPS), said) == (True, "")


SCRAPS = [*'",;\t\n\r []()#=.-e:*\\\0é²', "nan", "1e999", "9" * 400, "\n\n", "[1, 2]", "10:61", "x"]
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(["", *SCRAPS])), max_size=5
)
PROBLEM_FILE = """
state_names = ["x"]
[system]
next = ["0.5 * x + b * u0"]
parameters = {b = [0.9, 1.1]}
inputs = {low = [-1], high = [1]}
[noise]
covariance = [[0.01]]
[task]
horizon = 9
safe = {low = [-1], high = [1]}
initial = {low = [0], high = [0]}
"""


def damaged(text, damage):
    for share, length, scrap in damage:
        at = int(share * len(text))
        text = text[:at] + scrap + text[at + length :]
    return text


@settings(max_examples=120, derandomize=True, deadline=None)
@given(st.sampled_from(sorted(FORMS)), DAMAGE)
def test_damaged_text_gives_a_result_or_an_input_error(tmp_path_factory, form, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(damaged(FORMS[form][:400], damage).encode())
    path.with_suffix(".toml").write_bytes(damaged(PROBLEM_FILE, damage).encode())
    with contextlib.suppress(InputError):
        assert np.isfinite(read(path)[0]).all()
    with contextlib.suppress(InputError):
        assert np.isfinite(read_noise(path)).all()
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        assert safe_envs.load(path.with_suffix(".toml")).task.horizon > 0
    formula = damaged("where(x < 1, sin(x) ** 2, -max(x, 2e-1) / (x + 3))", damage)
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        assert np.ndim(evaluated(formula, {"x": 0.5})) == 0


def test_the_text_to_damage_is_sound(tmp_path):
    (tmp_path / "whole.toml").write_text(PROBLEM_FILE)
    assert safe_envs.load(tmp_path / "whole.toml").task.horizon == 9
