import numpy as np
import pytest

import shield
from agents.cli import main


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_stored_certificate_is_exported_with_its_bounds(tmp_path, certified, capsys):
    certificate = certified("drone", method="interval")
    certificate.save("drone.cert")
    assert main(["export", "--certificate", "drone.cert", "-o", "drone.drn"]) == 0
    rows = np.loadtxt("drone.states.csv", delimiter=",", skiprows=1)
    assert np.array_equal(rows[:, -1], certificate.bound((rows[:, 1:3] + rows[:, 3:5]) / 2))
    assert certificate.assumptions in (tmp_path / "drone.props").read_text()
    assert 'Pmax=? [ !"bad" U<=12 "goal" ]' in capsys.readouterr().out


def test_the_suffix_chooses_prism_and_the_baseline_is_labelled(tmp_path, capsys):
    assert main(["export", "room", "--cells", "15,25", "--unsafe-baseline", "-o", "room.tra"]) == 0
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"room.tra", "room.lab", "room.sta", "room.props", "room.states.csv"}
    for text in (capsys.readouterr().out, (tmp_path / "room.props").read_text()):
        assert "UNSAFE BASELINE" in text
        assert "were raised" in text
        assert "1 minus" in text


def test_identical_parts_are_exported_once(capsys):
    assert main(["export", "building", "--cells", "15,25", "-o", "part.drn"]) == 0
    assert "377 states, for one part" in capsys.readouterr().out


def test_parts_with_their_own_samples_need_choosing(capsys):
    samples = np.random.default_rng(0).normal(0, 0.05, (20_000, 10))
    shield.certify("building", method="interval", cells=(15, 25), samples=samples).save("b.cert")
    command = ["export", "--certificate", "b.cert", "-o", "part.drn"]
    assert main(command) == main([*command, "--part", "5"]) == 2
    assert "give --part, 0 to 4" in capsys.readouterr().err
    assert main([*command, "--part", "4"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("drone --method tube -o a.drn", "only the interval method"),
        ("--certificate other.props -o a.drn", "certify with --method interval"),
        ("--certificate other.props -o other.drn", "is an input"),
        ("drone --part 0 -o a.drn", "in parts"),
        ("drone -o missing/a.drn", "does not exist"),
        ("drone", "--output"),
    ],
)
def test_bad_requests_exit_2_and_write_nothing(tmp_path, certified, capsys, arguments, message):
    certified("drone", method="setvalued", cells=(24, 20), samples=20_000).save("other.props")
    assert main(["export", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["other.props"]
