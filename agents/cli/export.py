"""Write the interval method's MDP for the model checker Storm or PRISM."""

from __future__ import annotations

import argparse
from typing import Any

from agents.cli.options import add_certify_options, certificate_from, check_outputs
from agents.support.output import aligned, printable
from safe_envs.support.errors import InputError
from shield.methods.interval import IntervalProof
from shield.methods.interval.export import PRISM_FLOOR, export, paths_for, query
from shield.methods.interval.method import Interval


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_certify_options(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="the model, as in room.drn or room.tra; the other files are named after it",
    )
    parser.add_argument(
        "--format",
        choices=("drn", "prism"),
        help="Storm's DRN or PRISM's explicit files (default: prism for a .tra file, else drn)",
    )
    parser.add_argument(
        "--part",
        type=int,
        metavar="N",
        help="for a problem in parts that differ: which one, from 0",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.method not in (None, "auto", Interval.name):
        raise InputError(f"only the interval method has an MDP to export, not {arguments.method}")
    if arguments.certificate is None:
        arguments.method = Interval.name
    form = arguments.format or ("prism" if arguments.output.endswith(".tra") else "drn")
    check_outputs([arguments.output, *map(str, paths_for(arguments.output, form))], arguments)
    certificate = certificate_from(arguments)
    proof = _interval_proof(certificate.proof, arguments.part)
    assumptions = certificate.assumptions
    paths = export(proof, arguments.output, form, f"The intervals assume that {assumptions}.")

    task = proof.problem.task
    is_part = proof.problem.system.state_dimension < certificate.problem.system.state_dimension
    lines = [
        ("model", f"{proof.abstraction.state_count:,} states" + ", for one part" * is_part),
        ("property", query(task, form)),
        ("bound", "the property's value" if task.goal else "1 minus the property's value"),
        ("assuming", assumptions),
        *[("note", f"lower bounds of 0 were raised to {PRISM_FLOOR}, as PRISM needs")]
        * (form == "prism"),
        *(("wrote", printable(str(path))) for path in paths),
    ]
    print(aligned(lines))
    return 0


def _interval_proof(proof: Any, part: int | None) -> IntervalProof:
    if proof.method != Interval.name:
        raise InputError(
            f"only the interval method has an MDP to export, and this certificate's method is "
            f"{proof.method}: certify with --method interval"
        )
    if isinstance(proof, IntervalProof):
        if part is not None:
            raise InputError("--part needs a problem that was certified in parts")
        return proof
    if part is None and len(proof.proofs) == 1:
        part = 0
    if part is None or not 0 <= part < len(proof.which):
        raise InputError(f"each part has its own MDP: give --part, 0 to {len(proof.which) - 1}")
    return _interval_proof(proof.proofs[proof.which[part]], None)
