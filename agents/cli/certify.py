"""Prove a lower bound on success, and optionally store the certificate."""

from __future__ import annotations

import argparse
import json
from typing import Any

from agents.cli.options import add_certify_options, certificate_from, check_outputs
from agents.support.output import aligned, printable
from shield.certification.certificate import shown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_certify_options(parser, stored=False)
    parser.add_argument("-o", "--output", metavar="FILE", help="store the certificate here")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def run(arguments: argparse.Namespace) -> int:
    check_outputs([] if arguments.output is None else [arguments.output], arguments)
    certificate = certificate_from(arguments)
    if arguments.output is not None:
        certificate.save(arguments.output)
    summary = certificate.summary()
    print(json.dumps(summary, indent=2) if arguments.json else describe(summary, arguments.output))
    return 0


def describe(summary: dict[str, Any], stored_in: str | None = None) -> str:
    """The summary for people: bounds rounded down, beside what they assume."""
    method = summary["method"] + ("" if summary["robust"] else " (UNSAFE BASELINE)")
    parts = summary.get("solved_parts", [summary])
    estimated = " (estimated)" * summary.get("mean_is_estimate", False)
    lines = {
        "problem": f"{summary['problem']}, {summary['horizon']} steps",
        "method": method,
        "choice": summary.get("choice"),
        "cells": "; ".join(filter(None, (_grid(part.get("cells")) for part in parts))),
        "pairs": summary.get("pairs") and f"{summary['pairs']:,}",
        "transitions": summary.get("transitions") and f"{summary['transitions']:,}",
        "start bound": f"{shown(summary['start_bound'])}, from anywhere in the start box",
        "endless": summary.get("endless") and _rate(summary),
        "mean bound": f"{shown(summary['mean_bound'])}, over the whole domain{estimated}",
        "decision": (work := summary["decision_work"]) and f"about {work:,} operations an input",
        "refinement": summary.get("refinement", {}).get("explanation"),
        "assuming": summary["assumptions"],
        "stored in": stored_in,
    }
    return aligned([(name, printable(str(text))) for name, text in lines.items() if text])


def _rate(summary: dict[str, Any]) -> str:
    """The factor makes up for rounding to three digits."""
    risk, hourly = 1 - summary["start_bound"], summary.get("risk_per_hour")
    text = f"a risk of at most {1.005 * risk:.2e} in {summary['horizon']:,} steps"
    return text if hourly is None else f"{text}, or {1.005 * hourly:.2e} an hour"


def _grid(cells: Any) -> str | None:
    is_grid = isinstance(cells, list | tuple) and all(isinstance(each, int) for each in cells)
    return " x ".join(map(str, cells)) if is_grid else None
