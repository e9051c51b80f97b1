import re

from scripts.measure.command import main


def test_the_benchmark_prints_a_table_for_every_section(capsys, sharing):
    assert main(["--quick"]) == 0
    hardware, *tables = re.split(r"\n\n\w+:\n\n", capsys.readouterr().out)
    assert "cores" in hardware
    for table in tables:
        widths = [line.count("|") for line in table.splitlines()]
        assert len(widths) > 2
        assert len(set(widths)) == 1
    for what in ("24 x 20 | 20,000 | 0.", "Storm", "predictive", "Pendulum", "4 of 4", "1 of 1"):
        assert what in "".join(tables)
