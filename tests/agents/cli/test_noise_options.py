import pytest

from agents.cli import build_parser
from agents.cli.options import certificate_from, problem_from
from safe_envs import InputError

PROBLEM = """\
[system]
A = 0.5
B = 1
inputs = { low = [-1], high = [1] }
[noise]
file = "log.csv"
[task]
horizon = 2
safe = { low = [-1], high = [1] }
initial = { low = [0], high = [0] }
"""


def parsed(line):
    return build_parser(["certify"]).parse_args(["certify", *line.split()])


@pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")
def test_columns_and_decimal_reach_either_noise_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.toml").write_text(PROBLEM)
    (tmp_path / "log.csv").write_text("a;b;c\n1,500;2,250;0\n3,000;1,125;0\n")
    for choice in ("b", "1"):
        problem = problem_from(parsed(f"plant.toml --columns {choice} --decimal ,"))
        assert problem.noise.rows.tolist() == [[2.25], [1.125]]
    (tmp_path / "wide.csv").write_text("a,b,c\n" + "0.5,9,0.25\n" * 4)
    certificate = certificate_from(parsed("drone --cells 4 --samples wide.csv --columns c,0"))
    assert certificate.noise_quantiles.low.ravel().tolist() == [0.25, 0.5]
    with pytest.raises(InputError, match="--columns needs --samples FILE"):
        problem_from(parsed("drone --columns a,b"))
