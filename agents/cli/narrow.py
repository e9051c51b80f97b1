"""Narrow a problem's parameter ranges from a log of the real plant."""

from __future__ import annotations

import argparse
import json

import shield
from agents.cli.options import add_log_options, add_problem_options, check_outputs, log_options
from agents.support.output import aligned, printable
from safe_envs import Log, load
from safe_envs.files.problem_record import save_problem
from safe_envs.model.plants.narrowing import Narrowing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_options(parser)
    parser.add_argument("log", metavar="LOG", help="a table with a state and an input on each row")
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="store the result, which any command takes as PROBLEM",
    )
    parser.add_argument(
        "--confidence", type=float, default=0.99, metavar="P", help="of the ranges (default: 0.99)"
    )
    parser.add_argument("--json", action="store_true", help="print the ranges as JSON")
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> int:
    check_outputs([] if arguments.output is None else [arguments.output], arguments)
    problem = load(arguments.problem, **dict(arguments.variations))
    log = Log.from_file(arguments.log, problem, **log_options(arguments))
    result = shield.narrow(problem, log, confidence=arguments.confidence)
    if arguments.output is not None:
        save_problem(result, arguments.output)
    found = result.system.narrowing
    assert found is not None
    if arguments.json:
        facts = ("steps", "risk", "before", "after", "unchanged")
        print(json.dumps({name: getattr(found, name) for name in facts}, indent=2))
        return 0
    lines = [
        ("problem", problem.name),
        *range_lines(found),
        (
            "assuming",
            f"{found.assumption}; the model is right within its original ranges, and its noise is "
            "independent at each step",
        ),
        ("stored in", arguments.output),
    ]
    print(aligned([(printable(name), printable(text)) for name, text in lines if text]))
    return 0


def range_lines(found: Narrowing) -> list[tuple[str, str]]:
    lines = []
    for name, (low, high) in found.after.items():
        old_low, old_high = found.before[name]
        change = f"{100 * (high - low) / (old_high - old_low):.3g}% of {old_low:g} to {old_high:g}"
        lines.append(
            (name, f"{low!r} to {high!r}, {'as it was' if name in found.unchanged else change}")
        )
    return lines
