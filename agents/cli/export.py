"""Write a funnel's shield as C, or the interval method's MDP for Storm or PRISM."""

from __future__ import annotations

import argparse
from typing import Any

from agents.cli.options import add_certify_options, certificate_from, check_outputs
from agents.support.output import aligned, printable
from safe_envs.support.errors import InputError, as_probability
from shield.export import folder, header
from shield.export.one_rung import OneRung
from shield.methods.funnel.proof import FunnelProof
from shield.methods.interval import IntervalProof
from shield.methods.interval.export import PRISM_FLOOR, export, paths_for, query
from shield.methods.interval.method import Interval


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_certify_options(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="PATH",
        help="a folder for C; or the model, as in room.drn or room.tra, which names the others",
    )
    parser.add_argument(
        "--format",
        choices=("drn", "prism", "c"),
        help="Storm's DRN, PRISM's explicit files, or C (default: prism for a .tra file, else drn)",
    )
    parser.add_argument(
        "--probability", type=float, metavar="P", help="for C, which needs it: the least to promise"
    )
    parser.add_argument(
        "--prefix", metavar="NAME", help="for C: of its files and names (default: shield)"
    )
    parser.add_argument(
        "--part",
        type=int,
        metavar="N",
        help="for a problem in parts that differ: which one, from 0",
    )


def run(arguments: argparse.Namespace) -> int:
    is_c = arguments.format == "c"
    for name in ("part",) if is_c else ("probability", "prefix"):
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name} is {'not' if is_c else 'only'} for --format c")
    print(aligned(_write_c(arguments) if is_c else _write_mdp(arguments)))
    return 0


def _write_c(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    if arguments.method not in (None, "auto", FunnelProof.method):
        raise InputError(
            f"only the funnel method's shield can be written as C, not {arguments.method}'s: "
            "leave out --method"
        )
    if arguments.probability is None:
        raise InputError("--format c needs --probability, as in 0.999: the C is for one promise")
    probability = as_probability(arguments.probability, "--probability")
    if arguments.certificate is None:
        arguments.method = FunnelProof.method
    prefix = "shield" if arguments.prefix is None else arguments.prefix
    paths = folder.paths_for(arguments.output, prefix)
    check_outputs([str(path) for path in paths if path.parent.is_dir()], arguments)
    cut = OneRung.of(certificate_from(arguments), probability)
    return [
        ("promise", header.promise_of(cut)),
        ("assuming", cut.certificate.assumptions),
        ("memory", f"{header.memory_of(cut):,} bytes, beside the stack and the constant tables"),
        *(("wrote", printable(str(path))) for path in folder.write(cut, paths)),
    ]


def _write_mdp(arguments: argparse.Namespace) -> list[tuple[str, str]]:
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
    return [
        ("model", f"{proof.abstraction.state_count:,} states" + ", for one part" * is_part),
        ("property", query(task, form)),
        ("bound", "the property's value" if task.goal else "1 minus the property's value"),
        ("assuming", assumptions),
        *[("note", f"lower bounds of 0 were raised to {PRISM_FLOOR}, as PRISM needs")]
        * (form == "prism"),
        *(("wrote", printable(str(path))) for path in paths),
    ]


def _interval_proof(proof: Any, part: int | None) -> IntervalProof:
    if proof.method != Interval.name:
        raise InputError(
            f"only the interval method has an MDP to export, and this certificate's method is "
            f"{proof.method}: certify with --method interval"
            + ", or give --format c"
            * (proof.method == FunnelProof.method)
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
