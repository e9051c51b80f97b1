"""Options that several commands share: a problem, its certificate, and where output goes."""

from __future__ import annotations

import argparse
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import safe_envs
import shield
from agents.support.output import writable
from safe_envs.benchmarks.catalogue import BUILT_IN
from safe_envs.model.problem import Problem
from safe_envs.support.errors import InputError
from shield.certification.certificate import Certificate, require_certificate_for
from shield.core.noise_source import EXACT
from shield.methods.table import METHODS

# Passed to `shield.certify` where given, so that the defaults are stated there alone.
_PASSED_ON = ("method", "cells", "samples", "confidence", "target", "time_limit")


def add_problem_options(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        nargs="?" if optional else None,
        help="a built-in name (see safe-envs list), a TOML file or the output of narrow",
    )
    parser.add_argument(
        "--set",
        dest="variations",
        action="append",
        default=[],
        type=_variation,
        metavar="NAME=VALUE",
        help="vary a built-in problem, as in rooms=20 or mass=0.9,1.1; may be repeated",
    )


def add_certify_options(parser: argparse.ArgumentParser, *, stored: bool = True) -> None:
    """PROBLEM, `--seed` and how to certify. With `stored`, `--certificate` can stand for them."""
    add_problem_options(parser, optional=stored)
    parser.add_argument(
        "--seed", type=whole_number, default=0, metavar="N", help="of all random draws (default: 0)"
    )
    group = parser.add_argument_group("certification")
    if stored:
        group.add_argument(
            "--certificate", metavar="FILE", help="use a stored certificate; PROBLEM may be omitted"
        )
    group.add_argument("--method", choices=("auto", *METHODS), help="default: auto")
    group.add_argument(
        "--cells", type=_cells, metavar="N[,N...]", help="grid cells on every axis, or on each"
    )
    group.add_argument(
        "--samples",
        type=_samples,
        metavar="N|exact|FILE",
        help="how many noise samples to draw, 'exact' for a known Gaussian, or a file of samples",
    )
    group.add_argument(
        "--columns",
        type=column_list,
        metavar="NAME[,NAME...]",
        help="of a noise file, in the states' order: headings, or positions from 0",
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="of a noise file")
    group.add_argument(
        "--confidence", type=float, metavar="P", help="of the whole certificate (default: 0.99)"
    )
    group.add_argument(
        "--target", type=float, metavar="P", help="refine towards this bound on the start box"
    )
    group.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="for --target (default: 60)"
    )
    group.add_argument(
        "--unsafe-baseline",
        action="store_true",
        help="ignore parameter uncertainty and disturbance: NOT a guarantee for the plant",
    )


def add_log_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the log, by heading or by position from 0")
    group.add_argument(
        "--columns", type=column_list, metavar="NAME[,NAME...]", help="the states, then the inputs"
    )
    group.add_argument("--episode", type=column, metavar="NAME", help="names each row's episode")
    group.add_argument("--time", type=column, metavar="NAME", help="the clock")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")


def log_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("columns", "episode", "time", "decimal")}


def problem_from(arguments: argparse.Namespace) -> Problem:
    """PROBLEM or, where it is omitted, the stored certificate's."""
    if arguments.problem is not None:
        if "loaded_problem" not in arguments:
            arguments.loaded_problem = _load(arguments)
        return arguments.loaded_problem  # type: ignore[no-any-return]
    if getattr(arguments, "certificate", None) is None:
        raise InputError("give a PROBLEM (a built-in name or a TOML file), or --certificate FILE")
    if arguments.variations:
        raise InputError("--set needs a built-in PROBLEM")
    return _stored(arguments).problem


def certificate_from(arguments: argparse.Namespace) -> Certificate:
    """The stored certificate, checked against PROBLEM; or else a new one."""
    problem = problem_from(arguments)
    if getattr(arguments, "certificate", None) is not None:
        require_certificate_for(problem, _stored(arguments))
        return _stored(arguments)
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    options = {name: value for name, value in options.items() if value is not None}
    if "time_limit" in options and "target" not in options:
        raise InputError("--time-limit limits refinement, so it needs --target")
    if _has_samples_file(arguments):
        from safe_envs.tables.noise_file import read_noise

        reading = _reading(arguments)
        options["samples"] = read_noise(arguments.samples, states=problem.state_names, **reading)
    robust = not arguments.unsafe_baseline
    return shield.certify(problem, seed=arguments.seed, robust=robust, **options)


def certify_flags_given(arguments: argparse.Namespace) -> list[str]:
    """The flags that would shape a new certificate."""
    given = [name for name in _PASSED_ON if getattr(arguments, name) is not None]
    given += _reading(arguments)
    given += ["unsafe_baseline"] * arguments.unsafe_baseline
    return [f"--{name.replace('_', '-')}" for name in given]


def check_outputs(paths: Iterable[str], arguments: argparse.Namespace) -> None:
    """Refuse, before any long work, a path that cannot be written or that the command reads."""
    for path in paths:
        writable(path)
        if os.path.exists(path) and any(
            os.path.isfile(each) and os.path.samefile(path, each) for each in _inputs(arguments)
        ):
            raise InputError(f"{path}: is an input of this command: write to another file")


def whole_number(text: str) -> int:
    """As in 200000, 200_000 or 2e5."""
    if re.fullmatch(r"-?\d{1,30}(_\d{3})*", text):
        return int(text)
    if re.fullmatch(r"\d{1,9}(\.\d+)?[eE]\+?\d\d?", text) and float(text).is_integer():
        return int(float(text))
    raise argparse.ArgumentTypeError(f"expected a whole number, got {text!r}")


def _load(arguments: argparse.Namespace) -> Problem:
    """`--columns` and `--decimal` are for the file of `--samples`, or else for the problem's."""
    from safe_envs.files.problem_file import noise_file_of, read_problem

    source, reading = arguments.problem, _reading(arguments)
    if not reading or _has_samples_file(arguments):
        return safe_envs.load(source, **dict(arguments.variations))
    if source in BUILT_IN or arguments.variations or not noise_file_of(source):
        raise InputError(
            f"--{next(iter(reading))} needs --samples FILE, or a problem file with a noise file"
        )
    return read_problem(source, **reading)


def _reading(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in ("columns", "decimal")}
    return {name: value for name, value in given.items() if value is not None}


def _has_samples_file(arguments: argparse.Namespace) -> bool:
    return isinstance(arguments.samples, str) and arguments.samples != EXACT


def _inputs(arguments: argparse.Namespace) -> Iterator[str | Path]:
    """What the command may read: the files that it names, and those that they lead to."""
    from agents.training.folder import FILES, runs_under
    from safe_envs.files.problem_file import noise_file_of

    problem, *others = (
        getattr(arguments, name, None) for name in ("problem", "certificate", "samples", "log")
    )
    yield from (each for each in (problem, *others) if isinstance(each, str))
    is_file = problem is not None and problem not in BUILT_IN and os.path.isfile(problem)
    if is_file and (log := noise_file_of(arguments.problem)):
        yield log
    for folder in getattr(arguments, "runs", ()):
        yield from (run / name for run in runs_under(folder) for name in FILES)


def _stored(arguments: argparse.Namespace) -> Certificate:
    if flags := certify_flags_given(arguments):
        raise InputError(f"{flags[0]} shapes a new certificate: it cannot go with --certificate")
    if "loaded_certificate" not in arguments:
        arguments.loaded_certificate = shield.load(arguments.certificate)
    return arguments.loaded_certificate  # type: ignore[no-any-return]


def _cells(text: str) -> int | tuple[int, ...]:
    try:
        counts = tuple(whole_number(part.strip()) for part in re.split("[,x×]", text))
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"expected counts such as 96,80, got {text!r}") from None
    return counts[0] if len(counts) == 1 else counts


def column(text: str) -> str | int:
    """A heading, or a position."""
    return int(text) if re.fullmatch("[0-9]{1,9}", text) else text


def column_list(text: str) -> list[str | int]:
    return [column(part.strip()) for part in text.split(",")]


def _samples(text: str) -> int | str:
    looks_numeric = re.fullmatch(r"[-+]?\d[\d_,.]*([eE][-+]?\d+)?", text)
    return whole_number(text) if looks_numeric else text


def _variation(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        numbers = json.loads(f"[{value}]")
    except (ValueError, RecursionError):
        numbers = []
    if not numbers or not all(type(each) in (int, float) for each in numbers):
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER or NAME=LOW,HIGH, got {text!r}")
    return name, numbers[0] if len(numbers) == 1 else tuple(numbers)
