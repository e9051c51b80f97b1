"""Fit a model to a log of a plant, for a task that is stated on its readings."""

from __future__ import annotations

import argparse
import os
from dataclasses import replace

from agents.cli.options import add_log_options, check_outputs, log_options, whole_number
from agents.support.output import printable
from safe_envs.files.problem_file import read_brief
from safe_envs.files.problem_record import save_problem
from safe_envs.support.errors import InputError
from shield.fitting import certified_fit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a table with readings and inputs on each row")
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        help="a TOML file with the task and the inputs, and no dynamics",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="store the result, which any command takes as PROBLEM",
    )
    parser.add_argument(
        "--certificate", dest="proof", metavar="FILE", help="store its certificate, for a shield"
    )
    parser.add_argument(
        "--every", type=whole_number, default=1, metavar="N", help="rows to a step (default: 1)"
    )
    parser.add_argument(
        "--lags",
        type=whole_number,
        metavar="N",
        help="how many of the latest readings and inputs to use (default: by the held-out error)",
    )
    parser.add_argument("--seed", type=whole_number, default=0, metavar="N", help="(default: 0)")
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> int:
    outputs = [each for each in (arguments.output, arguments.proof) if each is not None]
    check_outputs(outputs, arguments)
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise InputError("the problem and its certificate need a file each")
    brief = read_brief(arguments.problem)
    reading = {**log_options(arguments), "names": brief.names}
    settings = arguments.every, arguments.lags, arguments.seed
    certificate = certified_fit(arguments.log, brief.task, brief.inputs, *settings, reading)
    problem = replace(certificate.problem, name=brief.name)
    if arguments.output is not None:
        save_problem(problem, arguments.output)
    if arguments.proof is not None:
        replace(certificate, problem=problem).save(arguments.proof)
    stored = [f"Stored in {' and '.join(outputs)}."] * bool(outputs)
    print(*map(printable, [*str(problem.fit).split("\n"), *stored]), sep="\n")
    return 0
