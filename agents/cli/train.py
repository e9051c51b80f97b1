"""Train an agent under a shield, or bare, and keep the run in a folder."""

from __future__ import annotations

import argparse
import json
from typing import Any

from agents.cli import say
from agents.cli.options import (
    add_certify_options,
    certificate_from,
    certify_flags_given,
    problem_from,
    whole_number,
)
from agents.simulation.binomial import mean_bound
from agents.support.output import aligned, printable
from agents.training import folder as files
from agents.training.extras import require_extra
from agents.training.learning import Interrupted, resume, start
from agents.training.run import Run, load_run
from agents.training.settings import (
    ALGORITHMS,
    ENVS,
    OBSERVE_SLACK,
    PENALTY,
    STEPS,
    settings_from,
)
from safe_envs.support.errors import InputError
from shield.certification.certificate import shown

_SHARED = ("steps", "penalty", "observe_slack", "envs")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_certify_options(parser)
    parser.set_defaults(seed=None)  # So that --resume can tell whether one was given.
    parser.add_argument("-o", "--output", metavar="FOLDER", required=True, help="the run's folder")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace a run that is there")
    existing.add_argument(
        "--resume", action="store_true", help="go on with the run that is there, up to --steps"
    )
    group = parser.add_argument_group("training")
    group.add_argument("--algorithm", choices=ALGORITHMS, help="default: ppo")
    shielding = group.add_mutually_exclusive_group()
    shielding.add_argument(
        "--probability", type=float, metavar="P", help="the promise to ask for (default: 0.95)"
    )
    shielding.add_argument("--bare", action="store_true", help="train with no shield")
    group.add_argument(
        "--choices",
        type=whole_number,
        metavar="N",
        help="most discrete actions, for maskable-ppo and dqn",
    )
    group.add_argument(
        "--narrow-every",
        type=whole_number,
        metavar="STEPS",
        help="train on one plant, narrowing its ranges and certifying again this often",
    )
    group.add_argument(
        "--parameter",
        dest="parameters",
        action="append",
        type=_parameter,
        metavar="NAME=VALUE",
        help="a true parameter of the plant, hidden from agent and shield; may be repeated",
    )
    add_training_options(group)


def add_training_options(group: Any) -> None:
    """The options that `train` and `sweep` share."""
    group.add_argument(
        "--steps", type=whole_number, metavar="N", help=f"env steps in all (default: {STEPS})"
    )
    group.add_argument(
        "--penalty",
        type=_penalty,
        metavar="X",
        help=f"for the shield's corrections (default: {PENALTY}, which is tuned to the rewards)",
    )
    group.add_argument(
        "--observe-slack",
        action=argparse.BooleanOptionalAction,
        help=f"show the shield's slack to the agent (default: {'yes' if OBSERVE_SLACK else 'no'})",
    )
    group.add_argument(
        "--envs", type=whole_number, metavar="N", help=f"episodes side by side (default: {ENVS})"
    )
    group.add_argument(
        "--hyperparameter",
        dest="hyperparameters",
        action="append",
        default=[],
        type=_hyperparameter,
        metavar="NAME=VALUE",
        help="as in learning_rate=3e-4 or net_arch=256,256; may be repeated",
    )


def training_options(arguments: argparse.Namespace, *more: str) -> dict[str, Any]:
    """The shared options and `more`, where given."""
    options = {name: getattr(arguments, name) for name in (*_SHARED, *more)}
    options["hyperparameters"] = dict(arguments.hyperparameters)
    return {name: value for name, value in options.items() if value is not None}


def run(arguments: argparse.Namespace) -> int:
    require_extra("rl")
    given = training_options(
        arguments, "algorithm", "probability", "seed", "choices", "narrow_every"
    )
    if arguments.parameters:
        given["parameters"] = dict(arguments.parameters)
    try:
        trained = _resume(arguments, given) if arguments.resume else _start(arguments, given)
    except Interrupted as interruption:
        steps = interruption.run.steps
        say(f"{arguments.output} keeps the model after {steps:,} steps: go on with --resume")
        raise
    print(_describe(trained))
    return 0


def _start(arguments: argparse.Namespace, given: dict[str, Any]) -> Run:
    given = {"probability": None if arguments.bare else 0.95, **given}
    settings_from(**given)  # Before the problem, which may take long to read.
    if arguments.bare and (flags := _certificate_flags(arguments)):
        raise InputError(f"{flags[0]} is for the shield: it cannot go with --bare")
    problem = problem_from(arguments)
    settings = settings_from(**given, problem=problem)
    files.require_free(files.as_folder(arguments.output), arguments.overwrite)
    arguments.seed = settings.seed
    certificate = None if arguments.bare else certificate_from(arguments)
    return start(problem, certificate, settings, arguments.output, arguments.overwrite)


def _resume(arguments: argparse.Namespace, given: dict[str, Any]) -> Run:
    """The command that started the run may be repeated, but none of its settings changed."""
    settings = load_run(arguments.output).settings
    steps = given.pop("steps", None)
    kept = vars(settings) | settings.hyperparameters
    asked = given.pop("hyperparameters") | given | ({"probability": None} if arguments.bare else {})
    for name, value in asked.items():
        if kept.get(name) != value:
            raise InputError(
                f"{arguments.output} has {name} {kept.get(name)}, not {value}: a resumed run keeps "
                "its settings"
            )
    if flags := _certificate_flags(arguments):
        say(f"a resumed run keeps its certificate: ignoring {', '.join(flags)}")
    named = arguments.problem is not None or arguments.variations
    return resume(arguments.output, steps=steps, problem=problem_from(arguments) if named else None)


def _certificate_flags(arguments: argparse.Namespace) -> list[str]:
    return ["--certificate"] * (arguments.certificate is not None) + certify_flags_given(arguments)


def _describe(trained: Run) -> str:
    log, count = trained.episodes, len(trained.episodes["step"])
    lines = {
        "run": f"{trained.settings.label} on {trained.problem.name}, seed {trained.settings.seed}",
        "trained": f"{trained.steps:,} steps in {trained.seconds:.0f} CPU seconds",
        "failures": f"{(~log['success']).sum():,} of {count:,} episodes",
    }
    if count:
        last = slice(-max(count // 10, 1), None)
        lines["return"] = f"{log['return'][last].mean():.3f} in the last tenth, while exploring"
        if trained.certificate is not None:
            rate = log["interventions"][last].sum() / log["length"][last].sum()
            lines["interventions"] = f"{rate:.1%} of the steps in the last tenth"
            lines["promise"] = f"{shown(mean_bound(log['promise']))} on average"
            lines["assuming"] = str(trained.assumptions)
    if learnt := trained.safe_learning:
        first, last_stage = learnt.stages[0], learnt.stages[-1]
        lines["ranges"] = ", ".join(
            f"{name} {low!r} to {high!r}" for name, (low, high) in last_stage.ranges.items()
        )
        lines["mean bound"] = f"{shown(first.mean_bound)}, now {shown(last_stage.mean_bound)}"
    lines["stored in"] = str(trained.folder)
    return aligned([(name, printable(text)) for name, text in lines.items()])


def _penalty(text: str) -> float | str:
    try:
        return text if text == PENALTY else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or {PENALTY}, got {text!r}") from None


def _parameter(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        numbers = [float(each) for each in value.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, got {text!r}") from None
    return name, numbers if len(numbers) > 1 else numbers[0]


def _hyperparameter(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        numbers = json.loads(f"[{value.strip('[]')}]")
    except (ValueError, RecursionError):
        numbers = []
    if name == "net_arch" and numbers:
        return name, numbers
    if len(numbers) != 1:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, got {text!r}")
    (number,) = numbers
    return name, int(number) if isinstance(number, float) and number.is_integer() else number
