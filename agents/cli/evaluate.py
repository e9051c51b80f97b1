"""Measure controllers, bare and shielded, against the bounds; exit 1 on a contradiction."""

from __future__ import annotations

import argparse

from agents.cli import say
from agents.cli.options import (
    add_certify_options,
    certificate_from,
    check_outputs,
    problem_from,
    whole_number,
)
from agents.evaluation.results import Evaluation, as_json, suffix_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_certify_options(parser)
    parser.add_argument(
        "--controllers",
        type=_names,
        metavar="NAME[,NAME...]",
        help="any of certified, baseline, mpc, random, riskiest; or none (default: all)",
    )
    parser.add_argument(
        "--runs",
        nargs="+",
        action="extend",
        default=[],
        metavar="FOLDER",
        help="trained agents: run folders, or folders of them",
    )
    parser.add_argument(
        "--probability",
        type=float,
        default=0.95,
        metavar="P",
        help="what the shield is asked to promise (default: 0.95)",
    )
    parser.add_argument(
        "--scenarios",
        type=_names,
        metavar="NAME[,NAME...]",
        help="any of sampled (always run), nominal, worst-corner, adversary, parameter, start, "
        "promise (default: all)",
    )
    parser.add_argument(
        "--parameters",
        type=_names,
        metavar="NAME[,NAME...]",
        help="what the parameter scenario varies (default: each one, or all of many at once)",
    )
    parser.add_argument(
        "--episodes",
        type=whole_number,
        metavar="N",
        help="for each row of the tables; fewer for each point of a curve (default: 1000, or "
        "fewer where an episode has more than 30 steps)",
    )
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help="write a .json, .csv or .html file; may be repeated",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of the tables")


def run(arguments: argparse.Namespace) -> int:
    for path in arguments.output:
        suffix_of(path)
    check_outputs(arguments.output, arguments)
    problem = problem_from(arguments)
    from agents.evaluation.evaluate import Plan

    plan = Plan(
        problem,
        arguments.controllers,
        arguments.runs,
        arguments.probability,
        arguments.scenarios,
        arguments.parameters,
        arguments.episodes,
        arguments.seed,
    )
    evaluation = plan.carry_out(certificate_from(arguments))
    return finish(evaluation, arguments.output, arguments.json)


def finish(evaluation: Evaluation, paths: list[str], prints_json: bool = False) -> int:
    """Write the files, print the results, and return the exit status."""
    try:
        for path in paths:
            evaluation.save(path)
    finally:
        # A disk that is full must not cost the results as well.
        print(as_json(evaluation).rstrip() if prints_json else evaluation)
    if paths and not prints_json:
        print(f"Wrote {', '.join(paths)}")
    if count := len(evaluation.contradictions):
        say(f"a bound is contradicted within its assumptions in {count} of the comparisons")
        return 1
    return 0


def _names(text: str) -> list[str]:
    return [] if text == "none" else [name.strip() for name in text.split(",")]
