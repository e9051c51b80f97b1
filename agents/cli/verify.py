"""Re-check a stored certificate with code that shares no kernel with the solver."""

from __future__ import annotations

import argparse
import json

import shield
from agents.cli.certify import describe
from agents.support.output import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a certificate from certify -o")
    parser.add_argument("--json", action="store_true", help="print the verdict as JSON")


def run(arguments: argparse.Namespace) -> int:
    certificate = shield.load(arguments.file)
    failures, name = shield.verify.check(certificate), printable(arguments.file)
    if arguments.json:
        summary = None if failures else certificate.summary()
        verdict = {"verified": not failures, "failures": failures, "summary": summary}
        print(json.dumps(verdict, indent=2))
    elif failures:
        # The bounds are left out: nothing supports them.
        print(f"{name}: FAILED verification", *(f"  {printable(f)}" for f in failures), sep="\n")
    else:
        print(f"{name}: verified", describe(certificate.summary()), sep="\n")
    return 1 if failures else 0
