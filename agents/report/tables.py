"""The tables and sentences that the terminal and the page share."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from agents.report import findings
from agents.report.findings import HEADLINES, Findings, Row
from agents.simulation.binomial import LEVEL
from agents.support.output import aligned, printable
from shield.certification.certificate import shown

INTERVAL = f"{LEVEL:.0%} interval"
_MARKS = {findings.CONTRADICTED: " !!", findings.BROKEN: " !"}
_MOST_LISTED = 10
_MOST_CAUSES = 4


class Table(NamedTuple):
    header: list[str]
    lines: list[list[str]]
    rows: list[Row]  # The measurement behind each line.


def main_table(evaluation: Findings) -> Table:
    """The "sampled" scenario: bound, measured rate, return and failures in training."""
    failures = {(r.controller, r.shielded): f"{r.failures:,}" for r in evaluation.trainings}
    header = ["controller", "shield", "bound", "measured", INTERVAL, "return", "replaced"]
    header += ["failed in training"] * bool(failures)
    rows = list(evaluation.select(scenario="sampled"))
    lines = [
        [
            *_who(row),
            bound_of(row),
            rate_of(row),
            interval_of(row),
            f"{row.mean_return:.3f}",
            "-" if row.intervention_rate is None else f"{row.intervention_rate:.1%}",
            *([failures.get((row.controller, row.shielded), "-")] if failures else []),
        ]
        for row in rows
    ]
    return Table(header, lines, rows)


def stress_table(evaluation: Findings) -> Table | None:
    """The measured rate in the other headline scenarios, and the lowest within the ranges."""
    columns: dict[str, dict[str, object]] = {name: {"scenario": name} for name in HEADLINES[1:]}
    columns["lowest in range"] = {"scenario": "parameter", "in_range": True}
    columns["lowest outside"] = {"scenario": "parameter", "in_range": False}
    found = {name: hits for name, key in columns.items() if (hits := evaluation.select(**key))}
    if not found:
        return None
    rows, lines = list(evaluation.select(scenario="sampled")), []
    for row in rows:
        own = [[each for each in column if _who(each) == _who(row)] for column in found.values()]
        lines.append([*_who(row), *(rate_of(min(each, key=lambda r: r.rate)) for each in own)])
    return Table(["controller", "shield", *found], lines, rows)


def causes_table(evaluation: Findings) -> Table | None:
    """For each shielded controller, the limits that most often had an input replaced."""
    lines, rows = [], []
    for row in evaluation.select(scenario="sampled", shielded=True):
        counts = Counter(filter(None, evaluation.traces[row.controller, True].causes.flat))
        for limit, count in counts.most_common(_MOST_CAUSES):
            lines.append([row.controller, limit, f"{count / counts.total():.0%}", f"{count:,}"])
            rows.append(row)
    return Table(["controller", "limit", "share", "inputs"], lines, rows) if lines else None


def bound_of(row: Row) -> str:
    return "-" if row.bound is None else shown(row.bound) + "*" * row.unsafe_baseline


def rate_of(row: Row) -> str:
    return shown(row.rate) + _MARKS.get(row.verdict, "")


def interval_of(row: Row) -> str:
    return f"[{shown(row.low)}, {math.ceil(row.high * 10_000) / 10_000:.4f}]"


def condition_of(row: Row) -> str:
    if row.parameter is not None:
        return f"{row.parameter} = {row.value:.4g}"
    if row.start is not None:
        return f"start ({_numbers(row.start)})"
    if row.corner is not None:
        values = {**row.corner["parameters"]}
        if any(row.corner["disturbance"]):
            values["disturbance"] = row.corner["disturbance"]
        return "; ".join(f"{name} = {_numbers(value)}" for name, value in values.items())
    return f"promise {row.probability}" if row.scenario == "promise" else row.scenario


def verdict(evaluation: Findings) -> str:
    count, comparisons = len(evaluation.contradictions), evaluation.comparisons
    if count:
        return (
            f"CONTRADICTED: in {count:,} of {comparisons:,} comparisons the measured rate is below "
            "a bound that should hold. The certificate is wrong, or its noise samples do not "
            "match the noise that was simulated."
        )
    if not comparisons:
        return "Nothing was tested: no bound is above 0 within its assumptions."
    return f"No bound is contradicted in {comparisons:,} comparisons within the assumptions."


def shortfall(rows: Sequence[Row]) -> str | None:
    """A warning if the shield promised less in the "sampled" scenario than it was asked for."""
    row = next(row for row in rows if row.shielded and row.scenario == "sampled")
    if row.bound is None or row.probability is None or row.bound >= row.probability:
        return None
    return (
        f"some starts are certified below {row.probability}: the shield promises "
        f"{shown(row.bound)} on average"
    )


def contradictions(evaluation: Findings) -> list[str]:
    return [
        f"{row.controller}, {'shielded' if row.shielded else 'bare'}, {condition_of(row)}: bound "
        f"{bound_of(row)}, measured {shown(row.rate)} {interval_of(row)}"
        for row in evaluation.contradictions
    ]


def notes(evaluation: Findings, *tables: Table | None) -> list[str]:
    """What the bounds assume, and what each mark in `tables` means."""
    cells = [cell for table in tables if table for line in table.lines for cell in line[2:]]
    meanings = {
        "*": "UNSAFE BASELINE: a claim about the nominal plant only, not a guarantee.",
        " !": "Below the bound, where the bound's assumptions do not hold.",
        " !!": "Below the bound, within its assumptions.",
    }
    used = [mark for mark in meanings if any(cell.endswith(mark) for cell in cells)]
    assumed = f"The bounds assume that {evaluation.certificate.assumptions}."
    return [assumed, *(f"{mark.strip()} {meanings[mark]}" for mark in used)]


def cast(evaluation: Findings) -> list[str]:
    """How each group of trained agents was trained, since its name is terse."""
    how = {}
    for run in evaluation.trainings:
        promise = run.settings["probability"]
        how[run.group] = f"under a shield that promised {promise}" if run.shielded else "unshielded"
    sentence = "; ".join(f"{group} was trained {way}" for group, way in how.items())
    return [f"{sentence}."] if how else []


def as_text(evaluation: Findings, *, stresses: bool = True) -> str:
    main, stress = main_table(evaluation), stress_table(evaluation) if stresses else None
    blocks = [
        f"{printable(evaluation.problem.name)}: success in {main.rows[0].episodes:,} episodes with "
        f"sampled parameters (method {evaluation.certificate.method}, seed {evaluation.seed})",
        _text_table(main),
    ]
    if stress:
        blocks += ["Measured success under stress", _text_table(stress)]
    sentences = [*cast(evaluation), *notes(evaluation, main, stress), verdict(evaluation)]
    lines = [textwrap.fill(sentence, 100) for sentence in sentences]
    listed = contradictions(evaluation)
    lines += [f"  {printable(line)}" for line in listed[:_MOST_LISTED]]
    if len(listed) > _MOST_LISTED:
        lines.append(f"  and {len(listed) - _MOST_LISTED:,} more")
    return "\n\n".join([*blocks, "\n".join(lines)])


def _text_table(table: Table) -> str:
    lines = [[printable(cell) for cell in line] for line in (table.header, *table.lines)]
    ragged = ("return", "replaced", "failed in training")
    return aligned(lines, right={i for i, name in enumerate(table.header) if name in ragged})


def _who(row: Row) -> list[str]:
    return [row.controller, "on" if row.shielded else "off"]


def _numbers(value: object) -> str:
    values = value if isinstance(value, list | tuple) else [value]
    return ", ".join(f"{each:.4g}" for each in values)
