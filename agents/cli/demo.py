"""Certify the drone, train PPO bare and shielded, and compare them in a table and a report."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING

from agents.cli import say
from agents.cli.options import whole_number
from agents.support.output import printable, writable
from safe_envs.support.errors import InputError, as_count

if TYPE_CHECKING:
    from agents.evaluation.results import Evaluation

STEPS = 100_000
EPISODES = 2000
_PROBABILITY = 0.95


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="safe-envs-demo.html",
        metavar="FILE",
        help="the HTML report (default: %(default)s)",
    )
    for flag, default, meaning in (
        ("--steps", STEPS, "of training, for each of the two agents"),
        ("--episodes", EPISODES, "of evaluation, for each line of the table"),
        ("--seed", 0, "of all random draws"),
    ):
        explained = f"{meaning} (default: {default:,})"
        parser.add_argument(flag, type=whole_number, default=default, metavar="N", help=explained)


def run(arguments: argparse.Namespace) -> int:
    if writable(arguments.output).suffix.lower() != ".html":
        raise InputError(f"{arguments.output}: the report's name must end in .html")
    evaluation = demonstrate(arguments.steps, arguments.episodes, arguments.seed)
    from agents.report.tables import as_text

    try:
        _announce("drawing the report")
        evaluation.save(arguments.output)
    finally:
        print(as_text(evaluation, stresses=False))
    print(f"Report: {printable(arguments.output)}")
    return 1 if evaluation.contradictions else 0


def demonstrate(steps: int = STEPS, episodes: int = EPISODES, seed: int = 0) -> Evaluation:
    from agents.training.extras import require_extra
    from agents.training.settings import settings_from

    settings_from(steps=steps, seed=seed)
    as_count(episodes, "episodes")
    require_extra("rl")
    import shield
    from agents.evaluation.evaluate import evaluate
    from agents.training import train

    _announce("certifying the drone (the first run also compiles the solver)")
    certificate = shield.certify("drone", seed=seed)
    problem = certificate.problem
    _announce("training PPO bare")
    bare = train(problem, steps=steps, seed=seed)
    _announce("training PPO under the shield")
    shielded = train(
        problem, certificate=certificate, probability=_PROBABILITY, steps=steps, seed=seed
    )
    _announce("evaluating")
    return evaluate(
        problem,
        certificate=certificate,
        controllers=("certified", "random"),
        runs=(bare, shielded),
        probability=_PROBABILITY,
        episodes=episodes,
        seed=seed,
    )


def _announce(stage: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        say(stage)
