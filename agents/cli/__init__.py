"""The `safe-envs` command. Exit status: 0 done, 1 a check failed, 2 bad input, 130 interrupted."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from agents.cli.lists import ListParser
from agents.support.output import printable

# Each is a submodule, so here the name `list` does not mean the built-in.
COMMANDS = (
    "demo",
    "list",
    "fit",
    "narrow",
    "certify",
    "verify",
    "export",
    "evaluate",
    "train",
    "sweep",
)

_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141
_DESCRIPTION = "Certify an uncertain plant, shield any agent, and measure how it fares."


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if argv is None:
        # The process is ours. Collecting garbage while numba loads, and again on exit, would take
        # a sixth of a short command's time.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        with _plain_warnings():
            status = _dispatch(sys.argv[1:] if argv is None else argv)
        if sys.stdout is not None:
            sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _BROKEN_PIPE
    except MemoryError:
        say("error: out of memory: ask for fewer cells, samples or episodes")
        return _BAD_INPUT
    except OSError as error:
        place = "" if error.filename is None else f"{error.filename}: "
        say(f"error: {place}{error.strerror or error}")
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return _BAD_INPUT


def say(message: str) -> None:
    """One line on standard error."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"safe-envs: {printable(message)}", file=sys.stderr)


def build_parser(commands: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    parser = _Parser(prog="safe-envs", description=_DESCRIPTION, allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name in commands:
        module = importlib.import_module(f"agents.cli.{name}")
        summary = (module.__doc__ or "").strip().partition("\n")[0]
        own = choices.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(own)
    return parser


def _dispatch(argv: Sequence[str]) -> int:
    from safe_envs.support.errors import InputError, unknown

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names such as °C, on any terminal.
    try:
        named = argv[:1] if argv and not argv[0].startswith("-") else []
        if named and named[0] not in COMMANDS:
            raise unknown("command", named[0], COMMANDS)
        # Only the command that runs is imported.
        parser = build_parser(named or COMMANDS)
        try:
            arguments = parser.parse_args(argv or ["--help"])
        except SystemExit as finished:
            return int(finished.code or 0)
        if arguments.command is None:
            raise InputError(f"give a command: {', '.join(COMMANDS)}")
        return int(importlib.import_module(f"agents.cli.{arguments.command}").run(arguments))
    except InputError as error:
        say(f"error: {error}")
        return _BAD_INPUT


class _Parser(ListParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(_BAD_INPUT)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"safe-envs {version('safe-envs')}")
        parser.exit()


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as a line with no source location."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _drop_output() -> None:
    """Python flushes standard output again on exit, and would complain of the same fault."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
