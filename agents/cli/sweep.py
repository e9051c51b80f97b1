"""Train every combination of problem, algorithm, promise and seed."""

from __future__ import annotations

import argparse
from typing import Any

import shield
from agents.cli import say
from agents.cli.options import whole_number
from agents.cli.train import add_training_options, training_options
from agents.support.output import aligned, printable
from agents.sweeps.combinations import EPISODES, sweep
from agents.training.settings import ALGORITHMS
from safe_envs.support.errors import InputError
from shield.certification.certificate import shown

_PASSED_ON = ("algorithms", "probabilities", "seeds", "episodes", "workers", "scheduler")
_HEADER = ("run", "return", "failures", "promise", "failures in training")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problems", metavar="PROBLEM", nargs="*", help="a built-in name or a TOML file"
    )
    parser.add_argument(
        "--certificate",
        dest="certificates",
        action="append",
        default=[],
        metavar="FILE",
        help="one more problem, with this stored certificate; may be repeated",
    )
    parser.add_argument(
        "-o", "--output", metavar="FOLDER", required=True, help="jobs finished in it are skipped"
    )
    group = parser.add_argument_group("jobs")
    group.add_argument("--algorithms", nargs="+", choices=ALGORITHMS, help="default: ppo")
    group.add_argument(
        "--probabilities",
        nargs="+",
        type=_probability,
        metavar="P|bare",
        help="the promises to ask for (default: bare 0.95)",
    )
    group.add_argument("--seeds", nargs="+", type=whole_number, metavar="N", help="default: 0 1 2")
    group.add_argument(
        "--episodes", type=whole_number, metavar="N", help=f"to score on (default: {EPISODES})"
    )
    add_training_options(group)
    place = parser.add_argument_group("where").add_mutually_exclusive_group()
    place.add_argument(
        "--workers", type=whole_number, metavar="N", help="processes on this machine (default: 1)"
    )
    place.add_argument(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:8786"
    )


def run(arguments: argparse.Namespace) -> int:
    problems = [*arguments.problems, *map(shield.load, arguments.certificates)]
    if not problems:
        raise InputError("give a PROBLEM (a built-in name or a TOML file), or --certificate FILE")
    rows = sweep(problems, arguments.output, **training_options(arguments, *_PASSED_ON))
    print(aligned([_HEADER, *(_cells(row) for row in rows if row["error"] is None)]))
    for problem, assumptions in {
        row["problem"]: row["assumptions"] for row in rows if row["assumptions"]
    }.items():
        print(printable(f"The promises on {problem} assume that {assumptions}."))
    failed = [row for row in rows if row["error"] is not None]
    for row in failed:
        say(f"{row['run']} failed: {row['error']}")
    return 1 if failed else 0


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    return (
        row["run"],
        f"{row['return']:.3f}",
        f"{row['failures']:,} of {row['episodes']:,}",
        "none" if row["promise"] is None else shown(row["promise"]),
        f"{row['training_failures']:,} of {row['training_episodes']:,}",
    )


def _probability(text: str) -> float | None:
    try:
        return None if text == "bare" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or 'bare', got {text!r}") from None
