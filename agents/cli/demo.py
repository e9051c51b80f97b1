"""Train PPO bare and shielded, on the robot and on CartPole-v1, and write a report."""

from __future__ import annotations

import argparse
import math
import sys
from typing import TYPE_CHECKING, Any

from agents.cli import say
from agents.cli.options import whole_number
from agents.support.output import printable, writable
from safe_envs.support.atomic import replacing
from safe_envs.support.errors import InputError, as_count

if TYPE_CHECKING:
    from agents.evaluation.results import Evaluation

STEPS = 80_000
EPISODES = 150
_PROBABILITY = 0.95
_CART_POLE_SHARE = 0.4  # Of the steps: it learns sooner.
_CART_POLE_ENVS = 16  # Few, so that each gets through several of its long episodes.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="safe-envs-demo.html",
        metavar="FILE",
        help="the HTML report (default: %(default)s)",
    )
    for flag, default, meaning in (
        ("--steps", STEPS, "of training, for each of the robot's two agents"),
        ("--episodes", EPISODES, "of evaluation, for each line of the table"),
        ("--seed", 0, "of all random draws"),
    ):
        explained = f"{meaning} (default: {default:,})"
        parser.add_argument(flag, type=whole_number, default=default, metavar="N", help=explained)


def run(arguments: argparse.Namespace) -> int:
    if writable(arguments.output).suffix.lower() != ".html":
        raise InputError(f"{arguments.output}: the report's name must end in .html")
    evaluation = demonstrate(arguments.steps, arguments.episodes, arguments.seed)
    from agents.report.page import page
    from agents.report.tables import as_text

    try:
        pole = on_cart_pole(arguments.steps, arguments.seed)
        _announce("drawing the report")
        with replacing(writable(arguments.output)) as stream:
            stream.write(page(evaluation, [pole]).encode())
    finally:
        print(as_text(evaluation, stresses=False))
    bare, shielded = (f"{run.failures:,} times" for run in pole.trainings)
    print(f"While PPO learnt CartPole-v1, the pole fell {bare} bare and {shielded} shielded.")
    print(f"Report: {printable(arguments.output)}")
    return 1 if evaluation.contradictions or pole.contradictions else 0


def demonstrate(steps: int = STEPS, episodes: int = EPISODES, seed: int = 0) -> Evaluation:
    from agents.training.extras import require_extra
    from agents.training.settings import settings_from

    settings_from(steps=steps, seed=seed)
    as_count(episodes, "episodes")
    require_extra("rl")
    options = {"controllers": ("certified", "random"), "scenarios": ["adversary"]}
    training = {"steps": steps, "seed": seed}
    return _compared("robot", _PROBABILITY, training, episodes=episodes, **options)


def on_cart_pole(steps: int = STEPS, seed: int = 0) -> Evaluation:
    training = {"steps": math.ceil(_CART_POLE_SHARE * steps), "seed": seed, "envs": _CART_POLE_ENVS}
    return _compared("CartPole-v1", 1.0, training, controllers=(), scenarios=(), episodes=2)


def _compared(
    name: str, probability: float, training: dict[str, Any], **options: Any
) -> Evaluation:
    import shield
    from agents.evaluation.evaluate import evaluate
    from agents.training import train

    _announce(f"certifying {name} (the first run also compiles the solver)")
    seed = training["seed"]
    certificate = shield.certify(name, seed=seed)
    problem = certificate.problem
    shielding: dict[str, Any] = {"certificate": certificate, "probability": probability}
    _announce("training PPO bare")
    bare = train(problem, **training)
    _announce("training PPO under the shield")
    shielded = train(problem, **training, **shielding)
    _announce("evaluating")
    return evaluate(problem, runs=(bare, shielded), seed=seed, **shielding, **options)


def _announce(stage: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        say(stage)
