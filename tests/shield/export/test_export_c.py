"""What is written, and what is refused."""

import fnmatch
import re
import subprocess
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shield
from agents.cli import main
from safe_envs import InputError, Simulator, fit
from scripts.measure.in_c import STRICT
from shield.export.one_rung import OneRung
from shield.export.syntax import comment, number
from tests.shield.export.machines import SMALL
from tests.shield.methods.funnel.plants import PUSH, STAY, A, B


@pytest.fixture
def cart(certified):
    return certified(SMALL["gaussian"], method="funnel")


def prose(path):
    return " ".join(path.read_text("utf-8").replace("\n *", " ").split())


@pytest.mark.parametrize(
    ("name", "probability", "promise"),
    [
        ("gaussian", 0.97, "stays safe for 60 steps with probability at least 0.99."),
        ("obstacle", 0.5, "reaches a goal safely within 40 steps with probability at least 1.0."),
        ("hold", 1, "and in a goal from step 30 on,"),
        ("endless, from readings", 0.9999999, "at most 1 - 0.999999999 for each 60 steps"),
    ],
)
def test_the_header_states_the_promise_and_its_assumptions(
    certified, tmp_path, name, probability, promise
):
    certificate = certified(SMALL[name], method="funnel")
    text = prose(shield.export_c(certificate, tmp_path, probability=probability)[0])
    assert promise in text
    assert certificate.assumptions in text


def test_a_fitted_models_header_says_that_it_is_measured(tmp_path):
    problem = fit(Simulator(lambda x, u: A @ x + B @ u, PUSH), STAY)
    certificate = shield.certify(problem, method="funnel")
    text = prose(shield.export_c(certificate, tmp_path, probability=0.9)[0])
    assert "measured and not proven" in text


def test_the_unsafe_baseline_warns_and_says_so_in_the_header(certified, tmp_path):
    baseline = certified(SMALL["gaussian"], method="funnel", robust=False)
    with pytest.warns(shield.GuaranteeWarning, match="UNSAFE BASELINE"):
        assert "UNSAFE BASELINE" in prose(shield.export_c(baseline, tmp_path, probability=0.9)[0])


def test_the_tables_are_rounded_up_to_floats(certified):
    cut = OneRung.of(certified(SMALL["endless, from readings"], method="funnel"), 0.99)
    own, whole, lags = cut.proof.planner.funnel, cut.whole.planner.funnel, cut.proof.planner.longest
    for short, exact in (
        (own.margins[0], whole.margins[cut.rung, : lags + 1]),
        (own.error_response, whole.error_response[:, -own.error_response.shape[1] :]),
        (own.estimate_response, whole.estimate_response[: lags + 1]),
    ):
        assert (short == short.astype(np.float32)).all()
        assert ((exact <= short) & (short <= exact * (1 + 2**-22) + 1e-37)).all()


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_are_exact(value):
    assert float.fromhex(number(value)) == value


@given(st.text("*/?\\\n\r \u202eaθ", max_size=300))
def test_any_text_stays_within_its_comment(text):
    inner = comment(["A name:", text])[2:-2]
    assert not re.search(r"\*/|/\*|\?\?|[\r\u202e]", inner.replace("\\\n", ""))


@pytest.mark.usefixtures("cc")
def test_names_stay_text_and_two_shields_link_together(cart, tmp_path):
    names = ["θ */\n#error out\n/* shield_x", "??/\n*\\\n/ %s \0"]
    odd = replace(cart, problem=replace(cart.problem, name="*/ /* SIZES */", state_names=names))
    assert "state[0]: θ * /\\n#error out\\n/ * shield_x" in prose(
        shield.export_c(odd, tmp_path, probability=0.9, prefix="left")[0]
    )
    shield.export_c(cart, tmp_path, probability=0.9, prefix="Right2")
    (tmp_path / "both.c").write_text(
        '#include "left.h"\n#include "Right2.h"\n'
        "int main(void) { static left_t a; static Right2_t b; double x[LEFT_READINGS] = {0, 0};\n"
        "return left_reset(&a, x) != LEFT_GUARDING || Right2_reset(&b, x) != RIGHT2_GUARDING; }\n"
    )
    subprocess.run(["cc", *STRICT, "left.c", "Right2.c", "both.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run(tmp_path / "a.out").returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": 1 - 1e-9}, "ask for a probability of at most 0.999999"),
        ({"probability": 2}, "probability"),
        ({"prefix": "../up"}, "prefix must be a letter"),
        ({"prefix": "a\n"}, "prefix must be a letter"),
        ({"prefix": "math"}, "clashes with the C library"),
        ({"folder": "taken"}, "is a file"),
        ({"folder": "taken/below"}, "cannot be written"),
        ({"folder": None}, "path of a folder"),
        ({"certificate": "lane"}, "takes a certificate"),
    ],
)
def test_bad_requests_write_nothing(cart, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    Path("taken").touch()
    with pytest.raises(InputError, match=message):
        shield.export_c(**{"certificate": cart, "folder": "c", "probability": 0.9} | options)
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_other_methods_and_unproven_starts_are_refused_with_the_way_out(certified, cart, tmp_path):
    with pytest.raises(InputError, match='is interval: certify with method="funnel"'):
        shield.export_c(certified("drone", method="interval"), tmp_path, probability=0.5)
    uncovered = replace(cart, proof=replace(cart.proof, start_rung=-1))
    with pytest.raises(InputError, match="certified at only 0.0000"):
        shield.export_c(uncovered, tmp_path, probability=0)


def test_a_roadmap_with_a_circle_is_refused(cart, tmp_path):
    planner = cart.proof.planner
    following = planner.roadmap.following.copy()
    following[:2] = 1, 0
    planner = planner._replace(roadmap=planner.roadmap._replace(following=following))
    forged = replace(cart, proof=replace(cart.proof, planner=planner))
    with pytest.raises(InputError, match="circle"):
        shield.export_c(forged, tmp_path, probability=0.9)


def test_the_command_writes_the_same_files_from_a_stored_certificate(cart, tmp_path, capsys):
    cart.save(stored := tmp_path / "cart.npz")
    command = f"export --certificate {stored} --format c --probability 0.99 --prefix cart -o"
    assert main([*command.split(), str(tmp_path / "new" / "c")]) == 0
    assert "probability at least 0.99" in " ".join(capsys.readouterr().out.split())
    for path in shield.export_c(cart, tmp_path, probability=0.99, prefix="cart"):
        assert path.read_bytes() == (tmp_path / "new" / "c" / path.name).read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--format c", "needs --probability"),
        ("--format c --probability 0.9 --method tube", "leave out --method"),
        ("--format c --probability 0.9 --part 0", "--part is not for --format c"),
        ("--probability 0.9", "--probability is only for --format c"),
    ],
)
def test_the_command_refuses_flags_that_do_not_go_together(tmp_path, capsys, arguments, message):
    assert main(["export", "lane", *arguments.split(), "-o", str(tmp_path / "c")]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_runtime_is_package_data():
    root = Path(shield.__file__).parents[1]
    settings = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    names = [f"c/{path.name}" for path in (root / "shield" / "export" / "c").iterdir()]
    patterns = settings["package-data"]["shield.export"]
    assert {name for each in patterns for name in fnmatch.filter(names, each)} == set(names)
