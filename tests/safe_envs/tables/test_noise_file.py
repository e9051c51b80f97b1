import datetime
import io
import tracemalloc
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from safe_envs import InputError, SampleTable
from safe_envs.tables import delimited
from safe_envs.tables.noise_file import read_noise
from tests import plants

ROWS = [[0.5, -1.25], [-0.125, 1234.5], [0.0, 0.003]]
CLEAN = "0.5,-1.25\n-0.125,1234.5\n0,3e-3\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def labelled(*labels, text=CLEAN, delimiter=","):
    lines = zip(labels, text.splitlines(), strict=True)
    return "".join(f"{label}{delimiter}{line}\n" for label, line in lines)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def mat(version="5", **variables):
    stream = io.BytesIO()
    savemat(stream, variables, format=version)
    return stream.getvalue()


def xlsx(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


NOON = datetime.datetime(2024, 1, 5, 12)
SAME = {
    "date and time": "Date,Time,e1,e2\n" + labelled(*["05/01/2024,10:00:00"] * 3),
    "date and time between spaces": labelled(*["2024-01-05,10:00:00"] * 3).replace(",", " "),
    "index and stamp": labelled(*(f"{n},2024-01-05 10:00:0{n}" for n in range(3))),
    "pandas' index and time": ",time,a,b\n" + labelled("0,0.0", "1,0.1", "2,0.2"),
    "stamps with a unit": "Time,a,b\n" + labelled("0 sec", "0.1 sec", "0.2 sec"),
    "stamps with a unit and no header": labelled("0ms", "10ms", "20ms"),
    "timedeltas": labelled(*["0 days 10:00:00.100000"] * 3),
    "MATLAB's dates": labelled(*["05-Jan-2024 10:00:00.125"] * 3),
    "repeated seconds": "time,a,b\n" + labelled(7, 7, 8),
    "time with its unit": "Time (s),a,b\n" + labelled(0.5, 0.5, 0),
    "time at the end": "a,b,time_ms\n" + CLEAN.replace("\n", ",5\n"),
    "stamps at the end": CLEAN.replace("\n", ",2024-01-05\n"),
    "units with a 1": "a,b\nm,1/s\n" + CLEAN,
    "a remark that could be a label": "a,b,mode\n" + CLEAN.replace("\n", ",max\n"),
    "mat": mat(w=ROWS, dt=0.1, note="wind"),
    "mat with a time": mat(t=[0, 0.1, 0.2], w=ROWS),
    "mat with a struct": mat(log={"w": ROWS}),
    "xlsx": xlsx(ROWS),
    "xlsx as people make it": xlsx(
        [["See the next sheet"]],
        [["Wind"], [], [None, "When", "a", "b\n[m]"], *([None, NOON, *row] for row in ROWS)],
    ),
    "clean": CLEAN,
    "header": "a,b\n" + CLEAN,
    "title": "Wind log, run 7\n\nExported,2024-01-05\nRate,100\na,b\n" + CLEAN,
    "title with no header": "Wind log 2024\n" + CLEAN,
    "title padded by a spreadsheet": "Wind log,\n,\na,b\n" + CLEAN + ",\n,\n",
    "title with a stray quote": '"Wind log\n' + CLEAN,
    "units": "a,b\n-,m/s\n" + CLEAN,
    "comments": "# a,b\n" + CLEAN.replace("\n", "\n# 1,2\n", 1),
    "pandas": ",0,1\n" + labelled(0, 1, 2),
    "pandas without index": "0,1\n" + CLEAN,
    "pandas after filtering": ",a,b\n" + labelled(7, 3, 12),
    "R": '"a" "b"\n' + labelled('"1"', '"2"', '"3"', text=CLEAN.replace(",", " "), delimiter=" "),
    "index": labelled(1, 2, 3),
    "dates": labelled("2024-01-05 10:00", "2024-01-05 10:01", "2024-01-05 10:02"),
    "dates with a header": "time,a,b\n" + labelled("10:00", "10:01", "10:02"),
    "remarks": "a,b,note\n" + CLEAN.replace("\n", ',"fine, thanks"\n', 1),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  0.5   -1.25\n -0.125  1234.5\n  0  3D-3\n",
    "spaces after commas": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "empty first column": labelled("", "", ""),
    "semicolons": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "decimal commas between tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas between spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"0,5","-1,25"\n"-0,125","1234,5"\n0,"0,003"\n',
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "typographic minus": CLEAN.replace("-", "−"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n"),
    "no last line end": CLEAN.strip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": ("Température,°C\n" + CLEAN).encode("cp1252"),
    "npy": npy(ROWS),
    "npy in another order": npy(np.asfortranarray(ROWS).astype(">f8")),
}


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("noise") / "wind.csv"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("form", SAME)
def test_every_ordinary_form_gives_the_same_rows(form, write):
    assert SampleTable.from_file(write(SAME[form])).rows.tolist() == ROWS
    assert read_noise(write(SAME[form]), states=("x", "v")).tolist() == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n\n0.5,1\n0.5,\n0.1,2\n", r"line 4, cell 2 \('b'\): the cell is empty"),
        ("0.5,\n" + CLEAN, "line 1, cell 2: the cell is empty"),
        ("0.5\n" + CLEAN, "line 1: .* expected 2"),
        ("0.5,oops\n" + CLEAN, "line 1, cell 2: 'oops'"),
        ("oops,0.5\n" + CLEAN, "line 1, cell 1: 'oops'"),
        ("0.5,oops\na,b\n" + CLEAN, "line 1, cell 2: 'oops'"),
        ("a,b\nNaN,NaN\n" + CLEAN, "line 2, cell 1 .*'NaN'"),
        ("#N/A,1\n" + CLEAN, "line 1, cell 1: '#N/A'"),
        (CLEAN + "#DIV/0!,1\n", "line 4, cell 1: '#DIV/0!'"),
        (CLEAN + "####,1\n", "line 4, cell 1: '####'"),
        ("w\nabout 0.3\n0.1\n0.2\n", "line 2, cell 1 .*'about 0.3'"),
        ('w\n0.1\n""\n0.2\n', "line 3, .* empty"),
        (CLEAN + "1e999,0\n", "line 4, cell 1: '1e999' is not a finite"),
        (CLEAN + "1_0,0\n", "line 4, cell 1: '1_0'"),
        (CLEAN + "1,2,3\n", "line 4: .* 3 filled cells, expected 2"),
        ("1,2,3\n" + CLEAN, "line 2: .* expected 3"),
        (CLEAN * 200 + "a,b\n" + CLEAN, "line 601, cell 1: 'a'"),
        (EUROPEAN + "0.5;1\n", "line 4, cell 1: '0.5' does not use the file's decimal mark"),
        (EUROPEAN + "1.234;1\n", "line 4, cell 1: '1.234' is ambiguous"),
        ("1,234\t2,500\n3,000\t12\n", "line 1: '1,234' is ambiguous"),
        ("1.234;2.500\n3.000;12\n", "line 1: '1.234' is ambiguous"),
        ("0,25\n-1,5\n0,75\n", "line 1: '0,25' is ambiguous, since it may be one number or two"),
        ("0\n0.5\n0.25\n", "line 1: '0' is ambiguous"),
        ("".join(f"{t / 10},{t % 3}\n" for t in range(20)), "may be an index, a time"),
        ("t,a,b\n" + labelled(0, 1, "Total"), "line 4, cell 1"),
        (",a,b\n" + labelled(0, 1, "Total"), "line 4: .*'Total' seems to sum up"),
        (labelled("10:00", "10:01", "合计"), "line 3: .* sum up"),
        (labelled("10:00", "10:01", ""), "line 3: .* sum up"),
        (labelled("a", "b", "Mean:"), "line 3: .* sum up"),
        (labelled("10:00", "Subtotal", "10:01"), "line 2: .* sum up"),
        ("time,a,b\n" + labelled(0, 1, 2) * 4000 + "Total,0.4,0.3\n", "line 12002: .* sum up"),
        ("".join(f"{n % 2 - n / 64}\n" for n in range(1, 14)) + "5.578125", "sum of the others"),
        ("".join(f"{t // 5},{t % 3}.5\n" for t in range(20)), "may be an index, a time"),
        ("time\n1\n1\n2\n", "only numbers are those of 'time'"),
        (CLEAN.replace("\n", " s\n"), "line 1, cell 2"),
        (CLEAN * 4000 + "1,2,3\n4\n" + CLEAN, "line 12001: .* 3 filled cells"),
        (CLEAN * 4000 + '"1"2,3\n', "line 12001, cell 1"),
        (CLEAN * 4000 + '"1\n2",3\n', "line 12001"),
        (mat(a=[1.0, 2], b=[3.0, 4]), "variables a, b: say which"),
        (mat(w=[1j, 2j]), "no real vector or matrix"),
        (mat(w=ROWS)[:-9], "damaged"),
        (mat(w=ROWS).replace(b"MATLAB 5.0", b"MATLAB 7.3"), "-v7"),
        (xlsx(ROWS, ROWS), "'Sheet1', 'Sheet2' all hold numbers"),
        (xlsx([*ROWS, [1, None], [2, 3]]), "line 4, cell 2: .* empty|line 4: .* 1 filled"),
        (xlsx([*ROWS, [1, "#DIV/0!"]]), "line 4, cell 2"),
        (xlsx([["=1+1"]]), "no sheet has rows of numbers"),
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        ("0.5," * 30_000, "line 1 is past the limit of 100,000 characters"),
        (b"PK\x03\x04....", "spreadsheet"),
        (bytes(range(256)), "not a text file"),
        (npy([[1, 2], [np.nan, 1]]), "row 1 .* NaN"),
        (npy(np.array([{}, {}])), "holds object"),
        (npy([1j]), "holds complex"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(ROWS)[:-1], "truncated"),
        (npy(ROWS) * 2, "more after its array"),
        (npy(ROWS).replace(b"(3, 2), }" + b" " * 12, b"(3000000000000, 2), }"), "truncated"),
    ],
    # A workbook holds the time at which it was written, and workers must agree on the ids.
    ids=lambda value: ascii(value[: 8 if isinstance(value, bytes) else 24]),
)
def test_what_is_bad_or_ambiguous_is_refused_with_its_place(content, message, write):
    with pytest.raises(InputError, match=f"wind.csv: .*{message}"):
        read_noise(write(content))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("0,25\n-1,5\n", {"decimal": ","}, [[0.25], [-1.5]]),
        ("0,25\n-1,5\n", {"decimal": "."}, [[0, 25], [-1, 5]]),
        ("0,25\n-1,5\n", {"states": ["x"]}, [[0.25], [-1.5]]),
        ("wind\n0,25\n-1,5\n", {}, [[0.25], [-1.5]]),
        ("a,b\n0,25\n-1,5\n", {}, [[0, 25], [-1, 5]]),
        ("0,-25\n-1,5\n", {}, [[0, -25], [-1, 5]]),
        ("1,234\t2\n", {"decimal": ","}, [[1.234, 2]]),
        ("1,234\t2\n", {"decimal": "."}, [[1234, 2]]),
        ("0;0\n" * 400 + "0,5;1\n", {}, [[0, 0]] * 400 + [[0.5, 1]]),
        ("Log\nt,a,b\ns,m,m\n9,1.5,2\n", {"columns": ["b", 1]}, [[2, 1.5]]),
        ("# a b\n1.5 2\n", {"columns": ["b"]}, [[2]]),
        ("t,V,X\n9,1.5,2\n", {"states": ["x", "v"]}, [[2, 1.5]]),
        ("".join(f"{t / 10},0.5\n" for t in range(20)), {"states": ["x"]}, [[0.5]] * 20),
        ("t,a\n" + "".join(f"{t // 5},0.5\n" for t in range(20)), {}, [[0.5]] * 20),
        ("T,P\n1.5,2\n2.5,3\n", {}, [[1.5, 2], [2.5, 3]]),
        (
            "t,e\n9,1.5\n" + "".join(f"{t}0,1.5\n" for t in range(1, 12)),
            {"states": "T"},
            [[1.5]] * 12,
        ),
        ("".join(f"{t},{t / 8},0.5\n" for t in range(20)), {"states": ["x"]}, [[0.5]] * 20),
        ("x1,x2\n1.5,2\n", {"states": ["x0", "x1"]}, [[1.5, 2]]),
        ("x,x_dot\n1.5,2\n", {"states": ["x", "v"]}, [[1.5, 2]]),
        ("height_m,speed_m_s\n1.5,2\n", {"states": ["s", "v"]}, [[1.5, 2]]),
        ("Speed log\n1.5,2\n", {"states": ["position", "speed"]}, [[1.5, 2]]),
        ("Speed log\n1.5 2\n", {"states": ["position", "speed"]}, [[1.5, 2]]),
        ("v,x\n1.5,2\n", {"states": "xv", "columns": [0, 1]}, [[1.5, 2]]),
        ("a [m],B [m]\n1.5,2\n", {"columns": ["b"]}, [[2]]),
        (mat(v=[1.0, 2], x=[3.0, 4]), {"states": "xv"}, [[3, 1], [4, 2]]),
        (mat(w=ROWS, x=np.ones((3, 2))), {"columns": ["w"]}, ROWS),
        (npy([1, 2]), {}, [[1], [2]]),
        (npy([[np.nan, 2]]), {"columns": [1]}, [[2]]),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_options_and_context_settle_a_reading(content, options, expected, write):
    assert read_noise(write(content), **options).tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (npy(np.ones((2, 50))), {"states": "xv"}, r"\(2, 50\), expected \(N, 2\): transpose"),
        (labelled(0, 1, 2), {"states": "xyz"}, "may be an index"),
        ("wind,b\n" + CLEAN, {"columns": ["wnd"]}, "did you mean 'wind'"),
        ("a,a\n" + CLEAN, {"columns": ["a"]}, "several columns"),
        ("v,other\n" + CLEAN, {"states": "xv"}, "'v' names the state 'v', but stands in"),
        ("x_dot,x\n" + CLEAN, {"states": "xv"}, "names the state 'x'"),
        ("v,x\n" + CLEAN, {"states": "xv", "columns": ["v", "x"]}, "by position if"),
        ("x,v,w1,w2\n1,2,3.5,4\n", {"states": "xv"}, "'x' may be a state and 'w1' its noise"),
        ("x set,v set,p,q\n1,2,3.5,4\n", {"states": "xv"}, "say which columns"),
        ("time,a\n1,0.5\n1,0.25\n2,1\n", {"states": "xv"}, r"shape \(3, 1\)"),
        ("w2,w1\n" + CLEAN, {"states": "xv"}, "numbered out of order"),
        (CLEAN, {"columns": [2]}, "no column 2"),
        (CLEAN, {"columns": [0, 0]}, "twice"),
        (CLEAN, {"columns": "a"}, "must be a list"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_columns_that_do_not_fit_are_refused(content, options, message, write):
    with pytest.raises(InputError, match=message):
        read_noise(write(content), **options)


@pytest.mark.parametrize(
    "header",
    [
        "speed [m/s],position [m]",
        "speed,position\nrad/sec,rad",
        "speed,position\nfurlongs a fortnight,furlongs",
        "Speed (m/s), Position (m)",
        "'speed','position'",
        '"SPEED_mps","POSITION_m"',
        "w_speed,w_position",
        "speedNoise,positionNoise",
        "dspeed,dposition",
        "noise (speed),noise (position)",
        "speed m/s,pos m",
        "drone.speed,drone.position",
        "# speed position",
        "% columns: speed; position",
    ],
)
def test_a_header_orders_the_columns_however_it_names_the_states(header, write):
    states, path = ["position", "speed"], write(header + "\n" + CLEAN)
    assert read_noise(path, states=states)[:, ::-1].tolist() == ROWS
    with pytest.raises(InputError, match="names the state"):
        replace(plants.pair(), noise=SampleTable.from_file(path), state_names=states)
    replace(plants.pair(), noise=SampleTable.from_file(path), state_names=states[::-1])
    path = write(header + "\n" + CLEAN.replace(",", " "))
    assert read_noise(path, states=states)[:, ::-1].tolist() == ROWS


@pytest.mark.parametrize("form", [form for form in SAME if isinstance(SAME[form], str)])
def test_the_fast_parser_and_the_careful_one_agree(form, write, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 16)
    assert read_noise(write(SAME[form])).tolist() == ROWS
    monkeypatch.setattr(delimited, "_plain_numbers", lambda *arguments: None)
    assert read_noise(write(SAME[form])).tolist() == ROWS


def test_matlabs_oldest_format_is_known_by_its_name(tmp_path):
    (tmp_path / "wind.mat").write_bytes(mat("4", w=np.array(ROWS)))
    assert read_noise(tmp_path / "wind.mat").tolist() == ROWS


def test_a_missing_file_a_folder_and_a_huge_file_are_refused(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(2 * 10**9 + 1)
    for name, message in {"none.csv": "cannot be read", "": "folder", "huge.csv": "limit"}.items():
        with pytest.raises(InputError, match=message):
            read_noise(tmp_path / name)


def test_memory_is_a_small_multiple_of_the_numbers(write):
    path = write("0.123456789012345,-0.123456789012345\n" * 40_000)
    tracemalloc.start()
    rows = read_noise(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows.shape == (40_000, 2)
    assert peak < 2 * rows.nbytes


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda width: st.lists(st.tuples(*[NUMBERS] * width), min_size=1, max_size=6)
    ),
    style=st.sampled_from([",.", "\t.", " .", ";.", ";,", "\t,", "|."]),
    has_header=st.booleans(),
)
def test_a_written_table_is_read_back_exactly_or_refused(write, rows, style, has_header):
    delimiter, mark = style
    lines = [[f"w{column}" for column in range(len(rows[0]))]] * has_header
    lines += [[repr(number).replace(".", mark) for number in row] for row in rows]
    path = write("\n".join(map(delimiter.join, lines)))
    try:
        result = read_noise(path, states=["s"] * len(rows[0])).tolist()
    except InputError as error:
        result = str(error)
    assert result == list(map(list, rows)) or "ambiguous" in result or "an index" in result


PIECES = st.sampled_from(
    [*'01,,;.\t\n\n\r "#-|ae\0\x1a\ufeff', "1.5", "NaN", "sep=", "10:00", '""']
)


@settings(derandomize=True, deadline=None, max_examples=700, database=None)
@given(
    base=st.sampled_from([b"", *(each for name, each in SAME.items() if name[:3] != "mat")]),
    start=st.integers(0, 140),
    removed=st.integers(0, 9),
    added=st.lists(PIECES, max_size=12).map(lambda p: "".join(p).encode()) | st.binary(max_size=4),
    options=st.sampled_from([{}, {"states": "ab"}, {"decimal": ","}, {"columns": [1]}]),
)
def test_a_malformed_file_raises_only_our_error(write, base, start, removed, added, options):
    base = base.encode() if isinstance(base, str) else base
    start %= len(base) + 1
    try:
        rows = read_noise(write(base[:start] + added + base[start + removed :]), **options)
    except InputError:
        return
    assert rows.size
    assert np.isfinite(rows).all()
